"""From a column of cells to numbers or labels. Where two readings differ, the user must choose."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmgen.data.files.layout import tidy
from glmgen.data.files.notation import Conventions, number
from glmgen.errors import DataError

_TRUTH = {"true": 1.0, "false": 0.0}
_LEADING_ZERO = re.compile(r"0[0-9]+")
_GAPS: Any = {"": "nan", "NA": "nan"}
_MANY_LEVELS = 30


@dataclass(frozen=True)
class Places:
    """Where each row is in its file, as "line 7"."""

    unit: str
    numbers: Sequence[int]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, row: int) -> str:
        return f"{self.unit} {self.numbers[row]}"


class Cells:
    """One column. Each distinct cell is interpreted once."""

    def __init__(self, name: str, cells: list[Any], places: Places, style: Conventions) -> None:
        self._name, self._places, self._style = name, places, style
        self._codes, raw = pd.factorize(np.array(cells, object), use_na_sentinel=False)
        self._values = [tidy(cell) for cell in raw]

    def inferred(self) -> Any:
        if (numbers := self._numbers(refuses_a_mixture=True)) is None:
            return self._labels(remarks=True)
        if (is_code := np.array([bool(_LEADING_ZERO.fullmatch(str(value))) for value in self._values])).any():
            self._style.note(f"{self._name} is read as numbers, though it has {self._first(is_code)}. {self._advice}")
        return numbers[self._codes]

    def for_factor(self) -> Any:
        """Numbers, so that they sort as such, unless that would merge codes such as 1.1 and 1.10."""
        numbers = self._numbers(refuses_a_mixture=False)
        if numbers is None:
            return self._labels(remarks=False)
        present = ~np.isnan(numbers)
        if len(set(numbers[present])) < len({value for value, has in zip(self._values, present, strict=True) if has}):
            return self._labels(remarks=False)
        is_whole = numbers.dtype == float and present.all() and (numbers % 1 == 0).all() and abs(numbers).max() < 2**53
        return (numbers.astype(int) if is_whole else numbers)[self._codes]

    def with_levels(self, levels: list[Any]) -> pd.Categorical:
        """Match a model's own levels by their text. Any other label is left for the model to refuse."""
        known = {tidy(str(level)).removesuffix(" 00:00:00"): level for level in levels}
        labels = [
            known.get(text.removesuffix(" 00:00:00"), None if self._style.is_missing(text, False) else text)
            for text in map(_as_text, self._values)
        ]
        return pd.Categorical(labels, list(dict.fromkeys(label for label in labels if label is not None)))[self._codes]

    def _numbers(self, refuses_a_mixture: bool) -> Any:
        """The distinct cells as numbers, or None if they are labels."""
        present = [None if self._style.is_missing(value, among_numbers=True) else value for value in self._values]
        if all(str(value).lower() in _TRUTH for value in present if value is not None):
            truths = np.array([_TRUTH.get(str(value).lower(), np.nan) for value in present])
            return truths if None in present else truths.astype(bool)
        if all(str(value).startswith("(") and str(value)[1:-1].isdigit() for value in present if value is not None):
            return None  # These number some items; they are no accountant's negatives.
        marks = self._style.decimal or ".,"
        readings = {mark: [np.nan if value is None else number(value, mark) for value in present] for mark in marks}
        whole = {mark: np.array(reading, float) for mark, reading in readings.items() if None not in reading}
        if len(whole) == 2 and (differs := np.nan_to_num(whole["."]) != np.nan_to_num(whole[","])).any():
            return whole[self._decimal_mark(differs)]
        if not whole and refuses_a_mixture:
            failures = [np.array([value is None for value in reading]) for reading in readings.values()]
            is_text = min(failures, key=lambda flags: flags[self._codes].sum())
            self._check_mixture(is_text, np.array([value is not None for value in present]) & ~is_text)
        return next(iter(whole.values()), None)

    def _decimal_mark(self, is_doubtful: Any) -> str:
        example = self._values[is_doubtful.argmax()]
        if (mark := self._style.mark_for(example)) is None:
            raise DataError(
                f"{self._name} has {self._first(is_doubtful)}, where the mark could be a decimal one or could group "
                "thousands. Say which is the decimal mark: --decimal . or --decimal ,"
            )
        if mark not in example:
            self._style.note(f"in {self._name}, {example!r} is read as thousands, like other columns. See --decimal.")
        return mark

    def _check_mixture(self, is_text: Any, is_number: Any) -> None:
        name, stray = self._name, self._first(is_text)
        if is_number[self._codes].sum() >= is_text[self._codes].sum() or is_number.sum() > 2:
            raise DataError(
                f"{name} holds numbers, but also {stray}. Correct such cells, or list them with --missing. "
                + self._advice
            )
        if all(_is_percentage(value) for value, flag in zip(self._values, is_text, strict=True) if flag):
            raise DataError(f"{name} has {stray}. Save it as plain numbers, in the unit that you mean. {self._advice}")
        if is_number.any():
            self._style.note(f"{name} is read as a factor, though it has numbers such as {self._first(is_number)}.")

    def _labels(self, remarks: bool) -> pd.Categorical:
        name, style, values = self._name, self._style, self._values
        signs = {"-"} if "+" in values else set()
        texts = [None if style.is_missing(v, False) and v not in signs else _as_text(v) for v in values]
        levels = sorted({text for text in texts if text is not None})
        if spelled := sorted({str(value) for value, text in zip(values, texts, strict=True) if text is None} - {""}):
            style.note(f"in {name}, {' and '.join(map(repr, spelled))} is read as missing. See --missing.")
        if remarks and "None" in levels and not style.missing:
            style.note(f"in {name}, 'None' is read as a level. If it means a missing value, give --missing None.")
        if remarks and (is_twin := pd.Index([level.casefold() for level in levels]).duplicated(keep=False)).any():
            twins = pd.Index(levels)[is_twin].tolist()
            style.note(f"{name} has levels that differ only in case, which are kept apart: {twins[:6]}.")
        if remarks and len(levels) > max(_MANY_LEVELS, len(self._codes) / 10):
            style.note(f"{name} is text, such as {levels[0]!r}, so it is a factor with {len(levels)} levels.")
        return pd.Categorical(texts, levels)[self._codes]

    def _first(self, flags: Any) -> str:
        row = int(flags[self._codes].argmax())
        return f"{self._values[self._codes[row]]!r} on {self._places[row]}"

    @property
    def _advice(self) -> str:
        return f"If it is a factor, write C({self._name})."


def plain_numbers(cells: list[Any], style: Conventions) -> Any:
    """The quick way, for a column that Python reads as it stands and that could mean nothing else. Otherwise None."""
    try:
        values = np.fromiter(map(float, map(_GAPS.get, cells, cells)), np.float64, len(cells))
    except (TypeError, ValueError):
        return None
    text = " ".join(["", *filter(str.__instancecheck__, cells)])
    is_doubtful = "_" in text or re.search(r" 0[0-9]", text) or ("." in text and style.mark_for(".") != ".")
    return None if is_doubtful or style.missing or (cells and isinstance(cells[0], bool)) else values


def _is_percentage(cell: str) -> bool:
    return cell.endswith("%") and any(number(cell[:-1].strip(), mark) is not None for mark in ".,")


def _as_text(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
