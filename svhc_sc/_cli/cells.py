"""From a text or xlsx file to rows of cells: compression, encoding, separator and sheet."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .._adata.messages import warn
from .._adata.tables import listing
from .._read.text import to_lines, unpacked
from .numbers import Exact, is_value

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
SAMPLE_ROWS = 300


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
    content = unpacked(path)
    if content.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(content, dialect.sheet)
        return Cells(lambda: iter(rows), None)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        msg = "This is an old Excel file (.xls), or an encrypted one. Save it as .xlsx or .csv."
        raise ValueError(msg)
    lines = to_lines(content, dialect.encoding)
    sep = _NAMED.get(dialect.sep or "", dialect.sep)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        sep, lines[0] = sep or declared[1], ""
    if sep is not None and len(sep) != 1:
        msg = f"--sep must be one character, 'tab' or 'space', not {sep!r}."
        raise ValueError(msg)
    found = sep or max(_SEPARATORS, key=lambda candidate: _plausibility(lines, candidate))
    return Cells(lambda: _split(lines, found), found)


def _split(lines: list[str], sep: str) -> Iterator[Row]:
    # A quote in a comment must not swallow the lines after it.
    tidy = (x.replace('"', "") if x.startswith("#") and x.count('"') % 2 else x for x in lines)
    tidy = (line.strip() if sep == " " else line for line in tidy)
    reader = csv.reader(tidy, delimiter=sep, skipinitialspace=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(reader.line_num, stripped)
    except csv.Error as error:
        msg = f"Line {reader.line_num} cannot be split ({error}). Check its quotes, or pass --sep."
        raise ValueError(msg) from None


def _plausibility(lines: list[str], sep: str) -> float:
    """The share of cells that are values, in a sample of rows of the commonest width."""
    try:
        rows = [row.cells for row in islice(_split(lines[-SAMPLE_ROWS:], sep), SAMPLE_ROWS)]
    except ValueError:
        return 0.0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    width, n_rows = widths.most_common(1)[0]
    values = [is_value(x) for cells in rows if len(cells) == width for x in cells[1:50]]
    return n_rows / len(rows) * (0.01 + sum(values) / len(values))


def _sheet_rows(content: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile):
        msg = "This is a zip archive, but no readable xlsx file. Unpack it, or save it as .xlsx."
        raise ValueError(msg) from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write them wrong
    used = [sheet.title for sheet in book.worksheets if any(map(any, sheet.values))]
    if name not in used and (name is not None or len(used) != 1):
        msg = f"Choose a sheet with --sheet. Those with content are: {listing(used)}."
        raise ValueError(msg)
    values = list(book[name or used[0]].values)
    if dates := sum(isinstance(row[0], date) for row in values if row):
        warn(f"{dates} row names are dates. Excel does that to genes such as SEPT2 and MARCH1.")
    width = max(map(len, values))
    texts = (["" if x is None else _as_text(x) for x in row] for row in values)
    return [
        Row(line, cells + [""] * (width - len(cells)))
        for line, cells in enumerate(texts, start=1)
        if any(cells)
    ]


def _as_text(value: object) -> str:
    return Exact(repr(value)) if isinstance(value, float) else str(value).strip()
