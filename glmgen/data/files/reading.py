"""Read the columns that a model needs from a data file of any supported kind."""

import gzip
import sys
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from glmgen.data.files import text as texts
from glmgen.data.files.bulk import Bulk
from glmgen.data.files.cells import Cells, Places, plain_numbers
from glmgen.data.files.layout import SAMPLE_ROWS, Header, body, find_header, may_be_totals, respelt, tidy
from glmgen.data.files.notation import Conventions, decimal_evidence
from glmgen.data.files.text import Row
from glmgen.data.files.workbook import read_workbook
from glmgen.errors import DataError
from glmgen.optional import require

_BULK_CHARACTERS = 1 << 20


@dataclass
class Format:
    """What the user has said about a file. The rest is found from its content."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Collection[str] = ()
    keeps_all_rows: bool = False  # Even empty ones, so that predictions line up with them.


@dataclass
class Table:
    """A frame whose columns are read when they are first asked for, so that a fault in another does no harm.

    Attributes:
        places: Where each row is in the file, as "line 7".
        cells: Gives a column by its number: a list of cells, or a Series if the file gives it a type.
        numbers: Gives a column that was read as plain numbers, or else None.
        factors: The columns that a formula makes factors.
        levels: For some columns, the levels that a model knows.
    """

    columns: list[str]
    places: Places
    cells: Callable[[int], Any]
    style: Conventions
    numbers: Callable[[int], Any] | None = None
    factors: Collection[str] = ()
    levels: Mapping[str, list[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, name: str) -> Any:
        column = self.columns.index(name)
        plain = self.numbers(column) if self.numbers else None
        return self._interpreted(name, self.cells(column)) if plain is None else plain

    def verbatim(self, name: str) -> list[Any]:
        return list(self.cells(self.columns.index(name)))

    def _typed(self, name: str, values: pd.Series) -> pd.Series:
        """The file has said what the values are, so text stays text, even "NA" or "007"."""
        if self.style.missing:
            values = values.mask(values.isin([*self.style.missing, *self.style.missing_numbers]))
        if pd.api.types.infer_dtype(values, skipna=True) == "string":
            texts = [text for text in values.dropna().unique() if self.style.is_missing(text, among_numbers=False)]
            if "" in texts:
                values = values.mask(values == "")
            if texts := [text for text in texts if text]:
                self.style.note(
                    f"in {name}, the text {texts[0]!r} is a level. If it means a missing value, see --missing."
                )
        return values

    def _interpreted(self, name: str, cells: Any) -> Any:
        if isinstance(cells, pd.Series):
            return self._typed(name, cells)
        is_free = name not in self.levels and name not in self.factors
        if is_free and (plain := plain_numbers(cells, self.style)) is not None:
            return plain
        column = Cells(name, cells, self.places, self.style)
        if name in self.levels:
            return column.with_levels(self.levels[name])
        return column.inferred() if is_free else column.for_factor()


def read_table(path: str, wanted: Collection[str], given: Format, note: Callable[[str], None]) -> Table:
    """`wanted` holds likely column names, by which the header is known. The path "-" is standard input."""
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    try:
        table = _by_kind(content, wanted, given, Conventions(note, given.decimal, missing=given.missing))
    except DataError as error:
        raise DataError(f"cannot read {path}: {error}") from None
    table.columns = respelt(table.columns, wanted)
    return table


def _by_kind(content: bytes, wanted: Collection[str], given: Format, style: Conventions) -> Table:
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(content)
    if content.startswith(b"PAR1"):
        return _parquet(content, style)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old or a password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _table(*read_workbook(content, wanted, given.sheet, style.note), style, "sheet row", given)
    text = texts.decode(content, given.encoding, wanted, style.note)
    header, delimiter = _delimited(text, wanted, given.delimiter or texts.declared_delimiter(text))
    style.favours_point = delimiter != ";"
    table = _in_bulk(text, header, delimiter, style, wanted) if len(text) > _BULK_CHARACTERS else None
    return table or _table(header, texts.rows(text, delimiter, style.note), style, "line", given)


def _in_bulk(text: str, header: Header, delimiter: str, style: Conventions, wanted: Collection[str]) -> Table | None:
    """None if the careful way may have something to say of the rows."""
    *above, rest = text.split("\n", header.line)
    width, doubts = len(header.names), list[str]()
    if above[-1].count('"') % 2 or "\r" in "".join(line.removesuffix("\r") for line in above):
        return None
    if (bulk := Bulk.of(rest, delimiter, width)) is None:
        return None
    rest, margin = rest.rstrip("\r\n"), _BULK_CHARACTERS // 4
    ends = [rest[:margin].rpartition("\n")[0], rest[-margin:].partition("\n")[2]]
    head, tail = (list(texts.rows(part, delimiter)) for part in ends)
    if min(len(head), len(tail)) < SAMPLE_ROWS or may_be_totals(tail):
        return None
    body([*head[:SAMPLE_ROWS], *tail[-SAMPLE_ROWS:]], header._replace(line=0), doubts.append, False)
    if doubts:
        return None
    style.evidence = decimal_evidence(tidy(cell) for _, cells in head[:SAMPLE_ROWS] for cell in cells)
    named = [place for place, name in enumerate(header.names) if name]

    @cache
    def prepare() -> None:
        needed = {named[k]: name for k, name in enumerate(table.columns) if name in wanted}
        free = [place for place, name in needed.items() if name not in table.factors and name not in table.levels]
        is_pointed = style.mark_for(".") == "."
        plain = [
            k
            for k in free
            if is_pointed and plain_numbers([row[k] for _, row in head[:SAMPLE_ROWS]], style) is not None
        ]
        if needed:
            bulk.prepare(plain, needed.keys() - plain)

    def numbers(column: int) -> Any:
        prepare()
        return bulk.numbers(named[column])

    lines = range(header.line + 1, header.line + 1 + len(bulk))
    table = Table(
        [header.names[k] for k in named], Places("line", lines), lambda k: bulk.texts(named[k]), style, numbers
    )
    return table


def _unzipped(content: bytes) -> bytes:
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"it is a damaged gzip file ({error})") from None


def _delimited(text: str, wanted: Collection[str], chosen: str | None) -> tuple[Header, str]:
    found = []
    for delimiter in chosen or texts.DELIMITERS:
        sample = list(islice(texts.rows(text[: 1 << 22], delimiter), SAMPLE_ROWS))
        if header := find_header(sample, wanted):
            found.append((header, delimiter))
    if not found:
        raise DataError("it is empty")
    # Spaces also cut a title into words, so they part cells only if nothing else does.
    return max(found, key=lambda pair: (pair[0].merit[1] and pair[1] != " " and pair[0].merit[0] > 0, *pair[0].merit))


def _table(header: Header, rows: Iterator[Row], style: Conventions, unit: str, given: Format) -> Table:
    kept = body(rows, header, style.note, given.keeps_all_rows)
    style.evidence = decimal_evidence(tidy(cell) for _, cells in kept[:SAMPLE_ROWS] for cell in cells)
    named = [place for place, name in enumerate(header.names) if name]
    return Table(
        [header.names[place] for place in named],
        Places(unit, [line for line, _ in kept]),
        lambda column: [cells[named[column]] for _, cells in kept],
        style,
    )


def _parquet(content: bytes, style: Conventions) -> Table:
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    try:
        table = parquet.ParquetFile(arrow.BufferReader(content)).read()
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"it is a damaged Parquet file ({error})") from None

    pandas_own = [name for name in table.column_names if name.startswith("__index_level_")]
    table = table.drop_columns(pandas_own)

    def cells(column: int) -> Any:
        return table.column(column).to_pandas(integer_object_nulls=True)

    places = Places("record", range(1, table.num_rows + 1))
    return Table([tidy(name) for name in table.column_names], places, cells, style)
