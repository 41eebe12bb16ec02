"""From a column of cells to numbers or labels. Where two readings differ, the user must choose."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmgen.errors import DataError
from glmgen.tables.layout import tidy

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", ".", "?", "-", "--", "–", "—"}
# Among labels, these may well be levels.
_MISSING_NUMBERS = {"none", "nil", "missing"}
_TRUTH = {"true": 1.0, "false": 0.0}
_DECORATION = re.compile(r"""^'|^="|"$|\s*[$€£¥]\s*""")
_PLAIN_DIGITS = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_ACCOUNTANTS = re.compile(r"\(([0-9][0-9.,]+)\)|([0-9][0-9.,]*)-")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<by>[{other}\s'’])(?:[0-9]{{2,3}}(?P=by))*[0-9]{{3}})(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_MANY_LEVELS = 30


@dataclass
class Conventions:
    """How a file writes its values.

    Attributes:
        decimal: The decimal mark, if the user gave one.
        likely_decimal: The one to take where a column could have either, or None to refuse such a column.
        missing: The spellings of a missing value, if the user gave them.
    """

    note: Callable[[str], None]
    decimal: str | None = None
    likely_decimal: str | None = "."
    missing: Collection[str] = ()

    def is_missing(self, cell: Any, among_numbers: bool) -> bool:
        if not isinstance(cell, str):
            return cell != cell
        if self.missing:
            return cell == "" or cell in self.missing
        return cell.lower() in _MISSING or (among_numbers and cell.lower() in _MISSING_NUMBERS)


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


def read_column(name: str, cells: list[Any], places: list[str], style: Conventions, role: str) -> Any:
    """`role` is "text", "either" for a column that the formula makes a factor, or "infer"."""
    if role != "text" and (plain := _plain_numbers(cells, style)) is not None:
        return plain
    codes, raw = pd.factorize(np.array(cells, object), use_na_sentinel=False)
    values = [tidy(cell) for cell in raw]
    present = [not style.is_missing(value, among_numbers=True) for value in values]
    if role == "text":
        return _labels(name, values, codes, style, quiet=True)
    if all(str(value).lower() in _TRUTH for value, has in zip(values, present, strict=True) if has):
        truths = np.array([_TRUTH.get(str(value).lower(), np.nan) for value in values])[codes]
        return truths.astype(bool) if all(present) else truths
    readings = {
        mark: [number(value, mark) if has else np.nan for value, has in zip(values, present, strict=True)]
        for mark in style.decimal or ".,"
    }
    whole = {mark: np.array(reading, float) for mark, reading in readings.items() if None not in reading}

    def first(flags: Any) -> str:
        row = int(np.asarray(flags)[codes].argmax())
        return f"{values[codes[row]]!r} on {places[row]}"

    if len(whole) == 2 and (differs := np.nan_to_num(whole["."]) != np.nan_to_num(whole[","])).any():
        if style.likely_decimal is None:
            raise DataError(
                f"{name} has {first(differs)}, where the mark could be a decimal one or could group thousands. "
                "Say which is the decimal mark: --decimal . or --decimal ,"
            )
        return whole[style.likely_decimal][codes]
    if whole:
        return next(iter(whole.values()))[codes]
    if role == "infer":
        best = min(readings.values(), key=lambda reading: np.array([x is None for x in reading])[codes].sum())
        is_text, advice = np.array([x is None for x in best]), f"if it is a factor, write C({name})"
        is_number = np.array(present) & ~is_text
        if is_number[codes].sum() >= is_text[codes].sum() or is_number.sum() > 2:
            raise DataError(
                f"{name} holds numbers, but also {first(is_text)}. Correct such cells, or list them with "
                f"--missing; {advice}."
            )
        if all(_is_percentage(value) for value, text in zip(values, is_text, strict=True) if text):
            raise DataError(
                f"{name} has {first(is_text)}. Save it as plain numbers, in the unit that you mean; {advice}."
            )
        if is_number.any():
            style.note(f"{name} is read as a factor, though it has numbers such as {first(is_number)}.")
    return _labels(name, values, codes, style, quiet=role != "infer")


def _plain_numbers(cells: list[Any], style: Conventions) -> Any:
    """The quick way, for a column that Python reads as it stands and that could mean nothing else."""
    try:
        values = np.array([np.nan if cell == "" else float(cell) for cell in cells], float)
    except (TypeError, ValueError):
        return None
    text = "".join(cell for cell in cells if isinstance(cell, str))
    is_doubtful = "_" in text or ("." in text and (style.decimal or style.likely_decimal) != ".")
    return None if is_doubtful or style.missing or (cells and isinstance(cells[0], bool)) else values


def _is_percentage(cell: str) -> bool:
    return cell.endswith("%") and any(number(cell[:-1].strip(), mark) is not None for mark in ".,")


def _labels(name: str, values: list[Any], codes: Any, style: Conventions, quiet: bool) -> pd.Categorical:
    has_signs = "+" in values
    texts = [
        None if style.is_missing(value, among_numbers=False) and not (has_signs and value == "-") else _as_text(value)
        for value in values
    ]
    levels = sorted({text for text in texts if text is not None})
    if spelled := sorted({value for value, text in zip(values, texts, strict=True) if text is None} - {""}, key=str):
        style.note(f"in {name}, {' and '.join(map(repr, spelled))} is read as missing. --missing sets other spellings.")
    if "None" in levels and not quiet and not style.missing:
        style.note(f"in {name}, 'None' is read as a level. If it means a missing value, give --missing None.")
    folded = [level.casefold() for level in levels]
    if len(set(folded)) < len(levels) and not quiet:
        twins = pd.Index(levels)[pd.Index(folded).duplicated(keep=False)].tolist()
        style.note(f"{name} has levels that differ only in case, which are kept apart: {twins[:6]}.")
    if len(levels) > max(_MANY_LEVELS, len(codes) / 10) and not quiet:
        style.note(f"{name} is text, such as {levels[0]!r}, so it is a factor with {len(levels)} levels.")
    return pd.Categorical(texts, levels)[codes]


def _as_text(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
