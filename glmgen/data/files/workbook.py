"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from typing import Any

from glmgen.data.files.layout import SAMPLE_ROWS, Header, find_header
from glmgen.data.files.text import Row
from glmgen.errors import DataError
from glmgen.optional import require

_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ")


def read_workbook(
    content: bytes, wanted: Collection[str], sheet: str | None, note: Callable[[str], None]
) -> tuple[Header, Iterator[Row]]:
    openpyxl = require("openpyxl", "files")
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles.
            # The quick, read-only way does not say which cells are merged.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=not _has_merged_cells(content), data_only=True)
            sheets = {page.title: _sheet_rows(page) for page in book.worksheets if sheet in (None, page.title)}
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise DataError(f"it is not an xlsx workbook, or it is damaged ({error})") from None
    headers = {title: header for title, rows in sheets.items() if (header := find_header(rows[:SAMPLE_ROWS], wanted))}
    if not headers:
        raise DataError(f"it has no sheet {sheet!r} with data, only {book.sheetnames}" if sheet else "it is empty")
    most = max(header.merit[0] for header in headers.values())
    title, *rivals = (title for title, header in headers.items() if header.merit[0] == most)
    if rivals and most:
        raise DataError(f"the sheets {[title, *rivals]} all have the columns. Choose one with --sheet.")
    if len(headers) > 1:
        note(f"the sheet {title!r} is read.")
    if not book.read_only:
        _fill_merged(book[title].merged_cells.ranges, sheets[title], headers[title], wanted, note)
    return headers[title], iter(sheets[title])


def _has_merged_cells(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(_MERGED.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name)


def _sheet_rows(page: Any) -> list[Row]:
    if page.parent.read_only:
        page.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    rows = [[_plain(value) for value in row] for row in page.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]


def _plain(value: Any) -> Any:
    return "" if value is None else value if isinstance(value, str | int | float) else str(value)


def _fill_merged(
    ranges: Collection[Any], rows: list[Any], header: Header, wanted: Collection[str], note: Callable[[str], None]
) -> None:
    """A cell that is merged down a column holds for each of its rows. One merged across is a remark, not a value."""
    filled: dict[str, str] = {}
    across: dict[str, str] = {}
    for merged in sorted(ranges, key=lambda merged: (merged.min_row, merged.min_col)):
        if merged.min_row > header.line:
            names = [name for name in header.names[merged.min_col - 1 : merged.max_col] if name]
            if merged.min_col < merged.max_col:
                across |= {name: merged.coord for name in names[1:] if name in wanted and name not in across}
            for _, cells in rows[merged.min_row : merged.max_row]:
                cells[merged.min_col - 1] = rows[merged.min_row - 1][1][merged.min_col - 1]
                filled |= {name: merged.coord for name in names[:1] if name in wanted and name not in filled}
    for name, place in filled.items():
        note(f"in {name}, merged cells such as {place} give their value to each of their rows.")
    for name, place in across.items():
        note(f"in {name}, cells that are merged with another column's, such as {place}, are read as missing.")
