"""From a text or xlsx file to rows in one form, free of its separator and its quotes."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ..._adata.columns import listing
from ..._core.runtime.audience import option
from ..options import TableOptions
from .numbers import FIELD, implied_decimal, is_value
from .text import GEO_LINE, N_LAST_LINES, Line, TextFile
from .xlsx import Workbook, is_workbook

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_DECLARATION = re.compile(r'"?sep=(.)"?')  # Excel's way to name the separator
_N_CELLS_JUDGED = 50  # of a row, to tell its separator


@dataclass(frozen=True)
class Row:
    """The cells stay one string until they are asked for, since splitting is what takes time."""

    line: int
    text: str  # with FIELD between the cells

    @cached_property
    def cells(self) -> list[str]:
        return [cell.strip() for cell in self.text.split(FIELD)]

    @property
    def width(self) -> int:
        return self.text.count(FIELD) + 1

    @property
    def name(self) -> str:
        return self.text.partition(FIELD)[0].strip()

    @property
    def is_comment(self) -> bool:
        return self.name.startswith(("#", "!", "//"))


class Source(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    """Goes through the rows that are not empty, from the start."""
    last_rows: list[Row]
    n_lines: int
    usual_decimal: str
    decimal: str | None = None  # if it is known

    def changed(self, change: Callable[[Iterable[Row]], Iterator[Row]]) -> Source:
        last_rows = list(change(self.last_rows))
        return self._replace(rows=lambda: change(self.rows()), last_rows=last_rows)


def open_table(path: Path, options: TableOptions) -> Source:
    """Open a file that is mostly numbers, which tell its separator."""
    if is_workbook(path):
        book = Workbook(path)
        sheet = options.sheet or (book.used[0] if len(book.used) == 1 else None)
        if sheet is None or sheet not in book.used:
            msg = (
                f"Choose a sheet with {option('sheet')}. "
                f"Those with content are: {listing(book.used)}."
            )
            raise ValueError(msg)
        return _of_sheet(*book.texts(sheet, options.decimal))

    sep = _NAMED_SEPARATORS.get(options.sep or "", options.sep)
    if sep is not None and len(sep) != 1:
        msg = f"{option('sep')} must be one character, 'tab' or 'space', not {sep!r}."
        raise ValueError(msg)
    text = TextFile(path, options.encoding)
    sep = sep or _declared_separator(text) or _likeliest_separator(text)
    return _of_text(text, sep)._replace(decimal=options.decimal)


def open_every_way(path: Path) -> list[Source]:
    """Open a file that may be all words: each of its sheets, or split by each separator."""
    if is_workbook(path):
        book = Workbook(path)
        return [_of_sheet(*book.texts(sheet, ".")) for sheet in book.used]
    text = TextFile(path)
    return [_of_text(text, sep) for sep in _declared_separator(text) or _SEPARATORS]


def without_rows(source: Source, skipped: Sequence[str | int], notes: list[str]) -> Source:
    """Leave out rows by line number, or by their first cell if that is no number."""
    unwanted = {str(row) for row in skipped}

    def keys(row: Row) -> set[str]:
        return {str(row.line)} if row.name.isdecimal() else {str(row.line), row.name}

    found = [row for row in source.rows() if unwanted & keys(row)]
    notes.append(f"Skipped the rows {listing((row.name[:40] for row in found), 8)}.")
    absent = unwanted.difference(*map(keys, found))
    absent -= {key for key in absent if key.isdecimal() and 1 <= int(key) <= source.n_lines}
    if absent:
        msg = (
            f"{option('skip_rows')}: there is no row {listing(sorted(absent))}. "
            "Give a line number from 1, or the text of a row's first cell."
        )
        raise ValueError(msg)
    return source.changed(lambda rows: (row for row in rows if unwanted.isdisjoint(keys(row))))


def common_width(rows: list[Row]) -> int:
    """Of rows with several cells; 0 if there are none."""
    widths = Counter(row.width for row in reversed(rows) if row.width > 1)
    return widths.most_common(1)[0][0] if widths else 0


def without_trailing(cells: list[str]) -> list[str]:
    """Spreadsheets pad rows with empty cells."""
    n_used = max((place + 1 for place, cell in enumerate(cells) if cell), default=0)
    return cells[:n_used]


def _of_sheet(texts: list[list[str]], decimal: str) -> Source:
    rows = [Row(line, FIELD.join(cells)) for line, cells in enumerate(texts, 1) if any(cells)]
    return Source(partial(iter, rows), rows[-N_LAST_LINES:], len(texts), decimal, decimal)


def _of_text(text: TextFile, sep: str) -> Source:
    last_rows = _split_or_nothing(text.last_lines, sep)
    n_lines = text.last_lines[-1][0] if text.last_lines else 0
    return Source(partial(_split, text, sep), last_rows, n_lines, implied_decimal(sep))


def _declared_separator(text: TextFile) -> str | None:
    _, first = next(iter(text), (0, ""))
    if declaration := _DECLARATION.fullmatch(first):
        return declaration[1]
    return "\t" if GEO_LINE.match(first) and '\t"' in first else None


def _likeliest_separator(text: TextFile) -> str:
    """The one that gives the most values in rows of one width."""
    lines = sorted({*islice(text, N_LAST_LINES), *text.last_lines})

    def plausibility(sep: str) -> float:
        rows = _split_or_nothing(lines, sep)
        width = common_width(rows)
        usual = [row for row in rows if row.width == width]
        if not usual:
            return 0
        starts = (row.text.split(FIELD, _N_CELLS_JUDGED)[1:_N_CELLS_JUDGED] for row in usual)
        are_values = [is_value(cell.strip()) for cells in starts for cell in cells]
        value_share = sum(are_values) / len(are_values)
        values_per_row = sum(are_values) / len(usual)
        evenness = len(usual) / len(rows)
        return evenness * (0.01 + value_share * values_per_row)  # a table of words counts a little

    return max(_SEPARATORS, key=plausibility)


def _split_or_nothing(lines: list[Line], sep: str) -> list[Row]:
    try:
        return list(_split(lines, sep))
    except ValueError:
        return []


def _split(lines: Iterable[Line], sep: str) -> Iterator[Row]:
    remaining = iter(lines)
    for number, line in remaining:
        if number == 1 and _DECLARATION.fullmatch(line):
            continue
        try:
            text = _with_fields(line, sep, remaining)
        except csv.Error as error:
            msg = (
                f"Line {number} cannot be split ({error}). "
                f"Check its quotes, or pass {option('sep')}."
            )
            raise ValueError(msg) from None
        if text.lstrip(FIELD + " \t\u00a0"):
            yield Row(number, text)


def _with_fields(line: str, sep: str, following: Iterator[Line]) -> str:
    """Put FIELD for each separator that is not in quotes. A quoted cell may span lines."""
    has_open_quote = '"' in line and line.count('"') % 2 == 1
    # A quote in a comment must not swallow the lines after it. GEO does not escape its own.
    if (has_open_quote and line.startswith("#")) or (sep == "\t" and GEO_LINE.match(line)):
        line = line.replace('"', "")
    if '"' not in line:
        return FIELD.join(filter(None, line.split(" "))) if sep == " " else line.replace(sep, FIELD)

    # Mostly only the name is quoted, and the numbers after it need not go through `csv`.
    plain_start = line.find(sep, line.rfind('"'))
    if has_open_quote or sep == " " or plain_start < 0:
        plain_start = len(line)
    quoted = line.strip() if sep == " " else line[:plain_start]
    more = (f"\n{text}" for _, text in following)
    cells = next(csv.reader(chain([quoted], more), delimiter=sep, skipinitialspace=True))
    return FIELD.join(cells) + line[plain_start:].replace(sep, FIELD)
