"""How a file spells its numbers and its missing values."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", ".", "?", "-", "--", "–", "—"}
# Among labels, these may well be levels.
_MISSING_NUMBERS = {"none", "nil", "missing"}
_DECORATION = re.compile(r"""^'|^="|"$|\s*[$€£¥]\s*""")
_PLAIN_DIGITS = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_ACCOUNTANTS = re.compile(r"\(([0-9][0-9.,]*)\)|([0-9][0-9.,]*)-")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<by>[{other}\s'’])(?:[0-9]{{2,3}}(?P=by))*[0-9]{{3}})(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass
class Conventions:
    """What is known of one file.

    Attributes:
        decimal: The decimal mark, if the user gave one.
        missing: The spellings of a missing value, if the user gave them.
        evidence: The decimal marks of those cells, in any column, that can be read in one way only.
        favours_point: Whether the kind of file makes a decimal point the likelier. Semicolons do not.
    """

    note: Callable[[str], None]
    decimal: str | None = None
    missing: Collection[str] = ()
    evidence: set[str] = field(default_factory=set)
    favours_point: bool = True

    def mark_for(self, doubtful: str) -> str | None:
        """The decimal mark of a cell such as 1.234 or 1,234, or None if that cannot be told."""
        if self.decimal:
            return self.decimal
        if "." in doubtful and self.favours_point:
            return None if self.evidence == {","} else "."
        return next(iter(self.evidence)) if len(self.evidence) == 1 else None

    def is_missing(self, cell: Any, among_numbers: bool) -> bool:
        if cell == "" or cell != cell:
            return True
        if self.missing:
            return cell in self.missing or any(number(cell, mark) in self.missing_numbers for mark in ".,")
        return isinstance(cell, str) and (
            cell.lower() in _MISSING or (among_numbers and cell.lower() in _MISSING_NUMBERS)
        )

    @property
    def missing_numbers(self) -> list[float]:
        """Codes such as -999, which match by value."""
        return [value for text in self.missing if (value := number(text, self.decimal or ".")) is not None]


def number(cell: Any, mark: str) -> float | None:
    """The number that a cell spells with this decimal mark, thousands grouped or not."""
    if not isinstance(cell, str):
        return float(cell)
    text = _DECORATION.sub("", cell.translate(_PLAIN_DIGITS))
    if negative := _ACCOUNTANTS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if found := _NUMBER[mark].fullmatch(text):
        return float((text.replace(found["by"], "") if found["by"] else text).replace(mark, "."))
    return float(text) if text.lower().lstrip("+-") in ("inf", "infinity") else None


def decimal_evidence(cells: Iterable[Any]) -> set[str]:
    """The marks of those cells that are numbers with one mark only."""
    readings = ([mark for mark in ".," if number(cell, mark) is not None] for cell in cells if isinstance(cell, str))
    return {marks[0] for marks in readings if len(marks) == 1}
