"""From a text or xlsx file to rows of cells: finding the separator, or the sheet."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .._adata.columns import listing
from .._core.runtime.audience import option
from .foreign import check_content
from .numbers import is_value
from .text import to_lines, unpacked
from .xlsx import Workbook, is_zip

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
SAMPLE_ROWS = 300
GEO_LINE = re.compile(r"!(series|sample)_", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "!", "//"))


@dataclass(frozen=True)
class Dialect:
    """What the user said about the file; None is detected."""

    sep: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Cells(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    """Goes through the rows that are not empty, from the start."""
    sep: str | None  # None for a spreadsheet


def read_cells(path: Path, dialect: Dialect) -> Cells:
    """Of a file that is mostly numbers."""
    content = unpacked(path)
    check_content(content)
    if is_zip(content):
        book = Workbook(content)
        if dialect.sheet not in book.used and (dialect.sheet is not None or len(book.used) != 1):
            msg = (
                f"Choose a sheet with {option('sheet')}. "
                f"Those with content are: {listing(book.used)}."
            )
            raise ValueError(msg)
        return _of_sheet(book, dialect.sheet or book.used[0])
    lines = to_lines(content, dialect.encoding)
    declared = _take_separator(lines)
    sep = _NAMED.get(dialect.sep or "", dialect.sep)
    if sep is not None and len(sep) != 1:
        msg = f"{option('sep')} must be one character, 'tab' or 'space', not {sep!r}."
        raise ValueError(msg)
    sep = sep or declared or max(_SEPARATORS, key=partial(_plausibility, lines))
    return Cells(partial(_split, lines, sep), sep)


def possible_cells(path: Path) -> list[Cells]:
    """Of a file that may be all text: each sheet, or the split by each separator in it."""
    content = unpacked(path)
    check_content(content)
    if is_zip(content):
        book = Workbook(content)
        return [_of_sheet(book, name) for name in book.used]
    lines = to_lines(content)
    declared = _take_separator(lines)
    present = (sep for sep in _SEPARATORS if any(sep in line for line in lines))
    return [Cells(partial(_split, lines, sep), sep) for sep in declared or present]


def common_width(rows: list[Row]) -> int:
    """Of rows with several cells; 0 if there are none."""
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    return widths.most_common(1)[0][0] if widths else 0


def _of_sheet(book: Workbook, name: str) -> Cells:
    rows = [Row(line, cells) for line, cells in enumerate(book.texts(name), 1) if any(cells)]
    return Cells(lambda: iter(rows), None)


def _take_separator(lines: list[str]) -> str | None:
    """The one that the file itself declares."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        lines[0] = ""
        return declared[1]
    return "\t" if lines and GEO_LINE.match(lines[0]) and lines[0].count('\t"') else None


def _split(lines: list[str], sep: str) -> Iterator[Row]:
    reader = csv.reader((_tidy(x, sep) for x in lines), delimiter=sep, skipinitialspace=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(reader.line_num, stripped)
    except csv.Error as error:
        msg = (
            f"Line {reader.line_num} cannot be split ({error}). "
            f"Check its quotes, or pass {option('sep')}."
        )
        raise ValueError(msg) from None


def _tidy(line: str, sep: str) -> str:
    """A quote in a comment must not swallow the lines after it. GEO does not escape its own."""
    if (line.startswith("#") and line.count('"') % 2) or (sep == "\t" and GEO_LINE.match(line)):
        line = line.replace('"', "")
    if line.startswith("!Series_sample_id"):  # may be longer than csv allows
        return ""
    return line.strip() if sep == " " else line


def _plausibility(lines: list[str], sep: str) -> float:
    """The share of cells that are values, in a sample of rows of the commonest width."""
    try:
        rows = list(islice(_split(lines[-SAMPLE_ROWS:], sep), SAMPLE_ROWS))
    except ValueError:
        return 0.0
    if not (width := common_width(rows)):
        return 0.0
    usual = [row.cells for row in rows if len(row.cells) == width]
    values = [is_value(x) for cells in usual for x in cells[1:50]]
    return len(usual) / len(rows) * (0.01 + sum(values) / len(values))
