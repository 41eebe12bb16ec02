"""Find the table among a file's rows: its header below any title, and its body above any footer."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from glmgen.data.files.notation import number
from glmgen.data.files.text import Row
from glmgen.errors import DataError

SAMPLE_ROWS = 200
_MOST_FOOTERS, _FEWEST_TO_ADD = 20, 5
_SPACES = {0xA0: " ", 0x202F: " ", 0x200B: None}
_TOTAL = re.compile(r"((grand )?totals?\b.*|sums?|all|average|mean|median):?", re.IGNORECASE)


class Header(NamedTuple):
    """A row that may be the header. Of two, the one with the greater `merit` is the likelier."""

    merit: tuple[float, ...]
    line: int
    names: list[str]


def tidy(cell: Any) -> Any:
    """Text without the spaces around it, in one Unicode form. An empty cell is ""."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if cell.isascii():
        return cell.strip()
    text = cell.encode(errors="surrogateescape").decode(errors="replace")  # An argument in an ASCII locale.
    return unicodedata.normalize("NFC", text).translate(_SPACES).strip()


def find_header(sample: list[Row], wanted: Collection[str]) -> Header | None:
    """The first row that has the most of the names wanted, and is as wide as the rows below it."""
    filled = [(line, row) for line, cells in sample if (row := [str(tidy(cell)) for cell in cells]) and any(row)]
    folded, headers = {name.casefold() for name in wanted}, []
    for place, (line, names) in enumerate(filled[: SAMPLE_ROWS // 2]):
        below = [row for _, row in filled[place + 1 : place + 21]]
        width = max(map(_used_width, [names, *below]))
        is_aligned = sum(len(row) >= len(names) >= _used_width(row) for row in below) >= len(below) / 2
        is_full = sum(map(bool, names)) > width / 2
        matches = len(folded & {name.casefold() for name in names})
        headers.append(Header((matches, is_aligned and len(names) > 1, is_full, -line), line, names))
    return max(headers, default=None)


def respelt(names: list[str], wanted: Collection[str]) -> list[str]:
    """Give a column the spelling that is wanted, where they differ only in case and no other column comes as near."""
    folded = [name.casefold() for name in names]
    lacking = {name.casefold(): name for name in sorted(wanted) if name not in names}
    return [
        lacking.get(key, name) if name not in wanted and folded.count(key) == 1 else name
        for name, key in zip(names, folded, strict=True)
    ]


def _used_width(cells: Sequence[Any]) -> int:
    width = len(cells)
    while width and tidy(cells[width - 1]) == "":
        width -= 1
    return width


def body(rows: Iterable[Row], header: Header, note: Callable[[str], None], keeps_all: bool) -> list[Row]:
    """The rows of data, each with a cell for every name. With `keeps_all`, so is any row that has those cells."""
    width = _used_width(header.names)
    below = ((line, tuple(cells) or ("",)) for line, cells in rows if line > header.line)
    kept: list[Row] = [row for row in below if (keeps_all and len(row[1]) >= width) or _used_width(row[1])]
    for _ in range(_MOST_FOOTERS):
        if len(kept) < 2 or (keeps_all and len(kept[-1][1]) >= width) or not _is_footer(kept, width):
            break
        line, cells = kept.pop()
        shown = str(next(cell for cell in map(tidy, cells) if cell != ""))[:40]
        note(f"line {line} ({shown!r}) is taken for a footer or a row of totals, and left out.")
    for line, cells in kept:
        if len(cells) < width or (len(cells) > len(header.names) and _used_width(cells) > len(header.names)):
            count = len(cells) if len(cells) < width else _used_width(cells)
            raise DataError(
                f"line {line} has {count} cells, but the header on line {header.line} has {width}. Look for a "
                "delimiter or a quote inside a cell, or a row that was cut short."
            )
    return kept


def _is_footer(rows: list[Row], width: int) -> bool:
    """Whether the last row is a row of totals, or a remark: one cell of words unlike any above it."""
    cells = [tidy(cell) for cell in rows[-1][1]]
    place, first = next((place, cell) for place, cell in enumerate(cells) if cell != "")
    if isinstance(first, str) and not any(place < len(row) and tidy(row[place]) == first for _, row in rows[:-1]):
        is_alone = width > 1 and place == 0 and _used_width(cells) == 1
        is_comment = first.startswith("#") and (is_alone or len(cells) < width)
        if _TOTAL.fullmatch(first) or is_comment or (is_alone and re.search(r"[^\W\d]{3}.*[ :]|\d rows", first)):
            return True
    return len(rows) > _FEWEST_TO_ADD and _holds_sums(cells, rows[:-1])


def may_be_totals(rows: list[Row]) -> bool:
    """Whether the last of some rows has a number far larger than any other of them has, as a long column's sum is."""
    sizes = [[abs(number(tidy(cell), ".") or 0.0) for cell in cells] for _, cells in rows[-SAMPLE_ROWS:]]
    return any(last > 3 * max(others) > 0 for *others, last in zip(*sizes, strict=False))


def _holds_sums(cells: list[Any], above: list[Row]) -> bool:
    """Whether a row has at least two numbers, and each is the sum of its column."""
    numbers = {place: value for place, cell in enumerate(cells) if (value := number(cell, "."))}

    def column(place: int, rows: list[Row]) -> list[float]:
        return [number(tidy(row[place]), ".") or 0.0 for _, row in rows if place < len(row)]

    # Of ordinary rows, the first test rules out nearly all without reading the columns.
    return (
        len(numbers) > 1
        and any(value > max(column(place, above[-SAMPLE_ROWS:]), default=0) for place, value in numbers.items())
        and all(math.isclose(value, sum(column(place, above)), rel_tol=1e-4) for place, value in numbers.items())
    )
