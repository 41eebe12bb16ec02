"""The body of a large text file whose every line is a whole row, read by pandas. Any other goes the careful way."""

import io
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from glmgen.arrays import Array

# pandas' quick conversion is exact for a number of up to 15 digits, and drops digits past the 17th.
_EXACT_LENGTH = 15
_NEWLINE, _QUOTE, _ZERO = b'\n"0'


class Bulk:
    """`ends` has the place after each cell, by row and column."""

    def __init__(self, content: bytes, delimiter: str, ends: Any) -> None:
        self._content, self._delimiter, self._ends = content, delimiter, ends
        self._read: dict[tuple[int, bool], Any] = {}

    @staticmethod
    def of(text: str, delimiter: str, width: int) -> "Bulk | None":
        """None unless each line has `width` cells, some of them filled, with quotes only round whole cells."""
        text = text.replace("\r\n", "\n") if "\r" in text else text
        if "\r" in text or delimiter == " " or not delimiter.isascii() or width < 2:
            return None
        content = (text.rstrip("\n") + "\n").encode()
        codes = np.frombuffer(content, np.uint8)
        is_end = (codes == _NEWLINE) | (codes == ord(delimiter))
        ends = np.flatnonzero(is_end)
        if b'"' in content:
            quotes = np.flatnonzero(codes == _QUOTE)
            beside = np.r_[quotes[::2] - 1, quotes[1::2] + 1]
            is_quoted = np.searchsorted(quotes, ends) % 2 == 1
            if not (is_end[beside] | (codes[beside] == _QUOTE)).all() or (codes[ends[is_quoted]] == _NEWLINE).any():
                return None
            ends = ends[~is_quoted]
        if len(ends) != width * content.count(b"\n") or (codes[ends[width - 1 :: width]] != _NEWLINE).any():
            return None
        grid = ends.reshape(-1, width)
        return Bulk(content, delimiter, grid) if np.diff(grid[:, -1], prepend=-1).min() > width else None

    def __len__(self) -> int:
        return len(self._ends)

    def prepare(self, numbers: Collection[int], texts: Collection[int]) -> None:
        """Read some columns in one go. Those with a leading zero, which may be codes, are not read as numbers."""
        codes, longest, plain = np.frombuffer(self._content, np.uint8), 0, []
        for column in numbers:
            starts = 1 + (self._ends[:, column - 1] if column else np.r_[-1, self._ends[:-1, -1]])
            longest = max(longest, (self._ends[:, column] - starts).max())
            if not (codes[starts[codes[starts] == _ZERO] + 1] - _ZERO < 10).any():
                plain.append(column)
        types = dict.fromkeys([*numbers, *texts], object) | dict.fromkeys(plain, float)
        try:
            frame = self._frame(types, None if longest <= _EXACT_LENGTH else "round_trip")
        except ValueError:  # Some cell is no number, and the careful way will say which.
            frame = self._frame(types := dict.fromkeys(types, object), None)
        self._read |= {(column, kind is float): frame[column].to_numpy() for column, kind in types.items()}

    def numbers(self, column: int) -> Array | None:
        return self._read.get((column, True))

    def texts(self, column: int) -> list[str]:
        if (column, False) not in self._read:
            self.prepare((), [column])
        return self._read[column, False].tolist()

    def _frame(self, types: dict[int, Any], precision: str | None) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*float_precision")  # Older pandas needs it, and newer deprecates it.
            return self._parsed(types, precision)

    def _parsed(self, types: dict[int, Any], precision: str | None) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(self._content), sep=self._delimiter, header=None, names=range(self._ends.shape[1]),
            usecols=list(types), dtype=types, float_precision=precision, keep_default_na=False,
            na_values={column: ["", "NA"] for column, kind in types.items() if kind is float},
        )  # fmt: skip
