"""Pieces of messages."""

import difflib
from collections.abc import Iterable


def suggestion(name: object, names: Iterable[object]) -> str:
    spellings = {str(other).strip().lower(): other for other in names}
    if close := difflib.get_close_matches(str(name).lower(), spellings, 1):
        return f"Did you mean {spellings[close[0]]!r}?"
    return f"There are: {listed(spellings.values())}."


def listed(values: Iterable[object], most: int = 12) -> str:
    return joined(map(repr, values), most) or "none"


def joined(texts: Iterable[str], most: int) -> str:
    shown = list(texts)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(number: float, noun: str) -> str:
    return f"{number:,.12g} {noun}{'s' * bool(number != 1)}"
