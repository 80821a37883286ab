"""Finding the table among a file's rows: its margin, its header and its body."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from .._core.runtime.audience import option, option_set
from .cells import SAMPLE_ROWS, Cells, Row, common_width
from .headings import heads_names
from .numbers import MISSING, is_number, is_value

_MOST_JUDGED = 200  # columns


@dataclass(frozen=True, eq=False)
class Table:
    headings: list[str]  # one for each column, that of the names too
    body: Callable[[], Iterator[Row]]
    sep: str | None
    n_leading: int | None = None  # the columns before the values, where a format says so
    about_values: pd.DataFrame | None = None  # a row for each column after those

    def rows(self) -> Iterator[Row]:
        width = len(self.headings)
        for row in self.body():
            if len(row.cells) < width or any(row.cells[width:]):
                msg = (
                    f"Line {row.line} ({row.cells[0][:40]!r}) has {len(row.cells)} fields, but the "
                    f"table has {width}. Mend it, or pass {option('sep')} if the separator was "
                    "misjudged."
                )
                raise ValueError(msg)
            yield row

    def columns(self, places: Iterable[int]) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {place: [] for place in places}
        for row in self.rows() if found else ():
            for place, cells in found.items():
                cells.append(row.cells[place])
        return found


def find_table(cells: Cells, header_line: int | None) -> Table:
    sample = list(islice((row for row in cells.rows() if not _is_remark(row)), SAMPLE_ROWS))
    if not (width := common_width(sample)):
        msg = (
            "Found no table with several columns. "
            f"If its separator is unusual, pass {option('sep')}."
        )
        raise ValueError(msg)
    usual = [row for row in sample if len(row.cells) == width]
    numeric = _numeric_columns(usual[len(usual) // 2 :])
    margin = min((_n_leading_empty(x) for x in usual if _has_numbers(x, numeric)), default=0)

    def rows() -> Iterator[Row]:
        return (Row(row.line, row.cells[margin:] or [""]) for row in cells.rows())

    width, numeric = width - margin, [place - margin for place in numeric if place > margin]
    if header_line is None:
        header = _find_header(rows(), width, numeric)
    else:
        header = _line(rows(), header_line)

    def body() -> Iterator[Row]:
        below = (row for row in rows() if row.line > header.line and not _is_remark(row, numeric))
        return (x for x in below if x.cells[0] or not all(y.lower() in MISSING for y in x.cells))

    if (first := next(body(), None)) is None:
        msg = f"There is no row of numbers after the header, line {header.line}."
        raise ValueError(msg)
    headings = _headings(header, first, _last_used(body(), width), width)
    return Table(headings + [""] * (width - len(headings)), body, cells.sep)


def without_trailing(cells: list[str]) -> list[str]:
    """Spreadsheets pad rows with empty cells."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Beside annotations, they may be the fewer."""
    columns = enumerate(zip(*(row.cells for row in rows), strict=True))
    found = (place for place, cells in columns if place and _mostly_numbers(cells))
    return list(islice(found, _MOST_JUDGED))


def _mostly_numbers(cells: Iterable[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(is_number, present)) > len(present)


def _has_numbers(row: Row, numeric: list[int]) -> bool:
    return _mostly_numbers(row.cells[place] for place in numeric if place < len(row.cells))


def _n_leading_empty(row: Row) -> int:
    return next(index for index, cell in enumerate(row.cells) if cell)


def _is_remark(row: Row, numeric: list[int] | None = None) -> bool:
    """A name may begin like a comment."""
    if not row.is_comment:
        return False
    if numeric and numeric[-1] >= len(row.cells):
        return True
    values = [row.cells[place] for place in numeric] if numeric else row.cells[1:]
    return not (_mostly_numbers(values) and all(map(is_value, values)))


def _is_full(row: Row, width: int) -> bool:
    """Whether the row could name the columns. Spreadsheets pad a title with empty cells."""
    return len(row.cells) >= width - 1 and sum(map(bool, row.cells)) > max(1, (width - 1) / 2)


def _line(rows: Iterator[Row], line: int) -> Row:
    found = Row(0, []) if line == 0 else next((row for row in rows if row.line == line), None)
    if found is None:
        msg = f"{option_set('header_line', line)} is empty, or not in the file."
        raise ValueError(msg)
    return found


def _find_header(rows: Iterator[Row], width: int, numeric: list[int]) -> Row:
    """The last full row before the numbers begin."""
    above: list[Row] = []
    for row in rows:
        is_data = len(row.cells) >= width and _has_numbers(row, numeric)
        is_data = is_data and not _is_remark(row, numeric)
        if is_data and (above or not heads_names(row.cells[0])) and _is_wide(row, above):
            break
        values = [row.cells[place] for place in numeric if place < len(row.cells)] or row.cells[1:]
        if _is_full(row, width) and not all(x.lower() in MISSING for x in values):
            above.append(row)
    else:
        msg = f"Found no row of numbers. If the separator is unusual, pass {option('sep')}."
        raise ValueError(msg)
    headers = [each for each in above if not each.is_comment] or above[-1:]
    if not headers:
        msg = (
            f"Line {row.line} may be a header of numbers, or data without a header. "
            f"Pass {option_set('header_line', row.line)}, "
            f"or {option_set('header_line', 0)} for none."
        )
        raise ValueError(msg)
    if len(headers) > 1 and len(headers[-2].cells) >= width > 4:
        msg = (
            f"Lines {headers[-2].line} and {headers[-1].line} both look like a header. Name the "
            f"right one with {option('header_line')}, and remove any text rows below it."
        )
        raise ValueError(msg)
    return headers[-1]


def _is_wide(row: Row, above: list[Row]) -> bool:
    """Above the header, a line such as "version;2;;;" is no data."""
    return bool(above) or 2 * sum(map(bool, row.cells)) > len(row.cells)


def _last_used(rows: Iterator[Row], width: int) -> int:
    last = 0
    for row in rows:
        last = max(last, len(without_trailing(row.cells[:width])) - 1)
        if last == width - 1:
            break
    return last


def _headings(header: Row, first: Row, last_used: int, width: int) -> list[str]:
    if not header.cells:
        return ["", *(f"column_{index + 1}" for index in range(last_used))]
    names = without_trailing(header.cells)
    if len(names) == last_used and names[0]:
        pairs = zip(names, first.cells, strict=False)
        is_aligned = any(x and heads_names(x) and not is_value(cell) for x, cell in pairs)
        # R writes no heading above the row names. Otherwise it is the last column that has none.
        return names if is_aligned and len(header.cells) >= width else ["", *names]
    if not last_used < len(names) <= width:
        msg = (
            f"The header, line {header.line}, has {len(names)} names for {last_used} columns of "
            f"values. Mend it, or name the right line with {option('header_line')}."
        )
        raise ValueError(msg)
    return names
