"""Users' text in C: it stays text, whatever it holds."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from glmgen.errors import DataError

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
# A bundle of one of these names would hide a header or a module that it needs itself.
_RESERVED = {"features", "float", "limits", "math", "numpy", "stddef", "stdio", "stdlib", "string"}
_KEYWORDS = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await co_return co_yield
    compl complex concept const const_cast consteval constexpr constinit continue decltype default delete do double
    dynamic_cast else enum errno explicit export extern false far float for friend goto i386 if inline int interface
    linux long math_errhandling mutable namespace near new noexcept not not_eq nullptr operator or or_eq private
    protected public register reinterpret_cast requires restrict return short signed sizeof small static static_assert
    static_cast stderr stdin stdout struct sun switch template this thread_local throw true try typedef typeid typename
    typeof union unix unsigned using virtual void volatile wchar_t while xor xor_eq""".split()  # noqa: SIM905
)
_MACRO = re.compile(
    r"NAN|NULL|EOF|INFINITY|HUGE|HUGE_VAL[FL]?|BUFSIZ|DOMAIN|OVERFLOW|UNDERFLOW|MAXFLOAT|DECIMAL_DIG"
    r"|(M|FP|DBL|FLT|LDBL|MATH|SEEK|EXIT)_\w+|\w+_(MAX|MIN)"
)


def identifier(name: str) -> str:
    """The prefix of a bundle's files and symbols. Spaces and hyphens become underscores."""
    prefix = re.sub(r"[ -]+", "_", name)
    if not _IDENTIFIER.fullmatch(prefix) or prefix.lower() in _RESERVED:
        raise DataError(
            f"{name!r} cannot name C files and functions. Give another name= (--name): a letter, then letters, digits "
            "or underscores, and not that of a standard header."
        )
    return prefix


def member(column: str, prefix: str) -> str:
    """A column's name as a struct's member, in C and C++."""
    name = column if _IDENTIFIER.fullmatch(column) else re.sub(r"[^A-Za-z0-9]+", "_", column).strip("_")
    name = (name if name[:1].isalpha() else f"x{name}")[:100]
    return f"{name}_" if name in _KEYWORDS or _MACRO.fullmatch(name) or name.startswith(prefix) else name


def comment(text: object, indent: str = " * ", hanging: int = 0) -> str:
    """Lines for the inside of a block comment, each with its indent."""
    lines = []
    for line in str(text).splitlines():
        printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        harmless = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)
        lines += textwrap.wrap(harmless, 116, initial_indent=indent, subsequent_indent=indent + " " * hanging)
    return "\n".join(line + " ." * line.endswith("\\") for line in lines)  # A final backslash would join two lines.


def utf8(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def string(text: str) -> str:
    """A literal of the text's UTF-8 bytes. Escaping `?` rules out trigraphs."""
    return '"' + "".join(chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in utf8(text)) + '"'


def number(value: float) -> str:
    value = float(value)
    return repr(value) if math.isfinite(value) else "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def numbers(values: object) -> str:
    """The inside of an array's braces. C has no empty array."""
    return ", ".join(map(number, values)) or "0"  # type: ignore[call-overload]


def rows(items: Iterable[str]) -> str:
    """The inside of a long array's braces, in indented lines."""
    lines = ["   "]
    for item in items:
        if len(lines[-1]) + len(item) > 118 and lines[-1].strip():
            lines.append("   ")
        lines[-1] += f" {item},"
    return "\n".join(lines) if lines[0].strip() else "    0,"


def table(values: Any, spell: Callable[[Any], str] = number) -> str:
    return rows(map(spell, np.ravel(values).tolist()))
