"""Put a bundle's prefix on the names in C that glmgen also runs itself, so that bundles link together."""

import re
from collections.abc import Iterable

_DEFINED = r"^(?:__attribute__\(\(\w+\)\) )?(?:static|INLINE|LARGE) [^(\[=]*?(\w+)[(\[]|^#define (\w+)"


def prefixed(source: str, prefix: str, others: Iterable[str]) -> str:
    """Its static functions, tables and macros are found. `others` are patterns for its types and constants."""
    names = dict.fromkeys(a or b for a, b in re.findall(_DEFINED, source, re.MULTILINE))
    code_or_comment = rf"/\*.*?\*/|(?<![\w.])({'|'.join([*names, *others])})\b"
    return re.sub(code_or_comment, lambda found: prefix * bool(found[1]) + found[0], source, flags=re.DOTALL)
