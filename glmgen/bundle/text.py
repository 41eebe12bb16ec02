"""Users' text in C: it stays text, whatever it holds."""

import math
import re
import textwrap

from glmgen.errors import DataError

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
# A bundle of one of these names would hide a header or a module that it needs itself.
_RESERVED = {"features", "float", "limits", "math", "numpy", "stddef", "stdio", "stdlib", "string"}


def identifier(name: str) -> str:
    """The prefix of a bundle's files and symbols. Spaces and hyphens become underscores."""
    prefix = re.sub(r"[ -]+", "_", name)
    if not _IDENTIFIER.fullmatch(prefix) or prefix.lower() in _RESERVED:
        raise DataError(
            f"{name!r} cannot name C files and functions. Give another name= (--name): a letter, then letters, digits "
            "or underscores, and not that of a standard header."
        )
    return prefix


def comment(text: object, indent: str = " * ", hanging: int = 0) -> str:
    """Lines for the inside of a block comment, each with its indent."""
    lines = []
    for line in str(text).splitlines():
        printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        harmless = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)
        lines += textwrap.wrap(harmless, 116, initial_indent=indent, subsequent_indent=indent + " " * hanging)
    return "\n".join(line + " ." * line.endswith("\\") for line in lines)  # A final backslash would join two lines.


def string(text: str) -> str:
    """A literal of the text's UTF-8 bytes. Escaping `?` rules out trigraphs."""
    encoded = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in encoded) + '"'


def number(value: float) -> str:
    value = float(value)
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def numbers(values: object) -> str:
    """The inside of an array's braces. C has no empty array."""
    return ", ".join(map(number, values)) or "0"  # type: ignore[call-overload]
