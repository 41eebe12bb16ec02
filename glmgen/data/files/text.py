"""From a text file's bytes to rows of cells."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from typing import Any

from glmgen.errors import DataError

# A row's place in its file, counted from 1, and its cells.
Row = tuple[int, Sequence[Any]]
DELIMITERS = ",\t;| "
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(content: bytes, encoding: str | None, wanted: Collection[str], note: Callable[[str], None]) -> str:
    """Believe the option, then a byte-order mark, then the pattern of zero bytes, then UTF-8."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if encoding is None and max(even, odd) > 4 * min(even, odd) + 2:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no text encoding {encoding!r}") from None
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        if encoding:
            raise DataError(f"line {line} is not valid {encoding}. Give the right --encoding.") from None
        text, guess = _guessed(content, [name for name in wanted if not name.isascii()])
        note(f"line {line} is not UTF-8, so it is read as {guess}. If names or labels look wrong, give --encoding.")
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        line = text[: text.index("\0")].count("\n") + 1
        raise DataError(f"it is not a text, Parquet or xlsx file: line {line} has a zero byte")
    return text


def _guessed(content: bytes, names: list[str]) -> tuple[str, str]:
    """Code pages agree on digits and delimiters, so a wrong one can only misspell names and labels."""
    partly = content.decode(errors="surrogateescape")
    if len(re.findall("[\x80-\ud7ff]", partly)) >= len(re.findall("[\udc80-\udcff]", partly)):
        return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), partly), "Latin-1, amid UTF-8"
    readings = []
    for page in (*_CODE_PAGES, "latin-1") if names else (_CODE_PAGES[0], "latin-1"):
        with contextlib.suppress(UnicodeError):
            readings.append((content.decode(page), page))
    return max(readings, key=lambda reading: sum(name in reading[0] for name in names))


def declared_delimiter(text: str) -> str | None:
    """That of Excel's first line, `sep=;`."""
    found = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    return found[1] if found else None


def rows(text: str, delimiter: str, note: Callable[[str], None] | None = None) -> Iterator[Row]:
    """With `note`, quotes are checked, since a stray one would take in whole cells or rows."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    lines = io.StringIO(text, newline="").readlines()
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for cells in reader:
        if note and (reader.line_num > start + 1 or _may_be_broken(lines[start], delimiter)):
            _check_quotes(lines[start : reader.line_num], start + 1, delimiter, len(cells), note)
        yield start + 1, cells
        start = reader.line_num


def _may_be_broken(line: str, delimiter: str) -> bool:
    """Whether a cell opens a quote, and does not end where that is closed."""
    return '"' in line and not _well_quoted(delimiter).fullmatch(line)


@cache
def _well_quoted(delimiter: str) -> re.Pattern[str]:
    sign, space = re.escape(delimiter), "" if delimiter == " " else " *+"
    cell = rf'{space}(?:"(?:[^"]|"")*+"{space}|(?!")[^{sign}]*+)'
    return re.compile(rf"{cell}(?:{sign}{cell})*+[\r\n]*")


def _check_quotes(lines: list[str], first: int, delimiter: str, width: int, note: Callable[[str], None]) -> None:
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise DataError(f"line {first} opens a quote that is not closed as it should be") from None
    if (
        len(lines) > 1
        and width > 1
        and delimiter != " "
        and all(line.count(delimiter) >= width - 1 for line in lines if line.strip())
    ):
        note(f"lines {first} to {first + len(lines) - 1} are read as one row, because a quote spans them.")
