"""Finding the table among a file's rows: its margin, its header and the rows that annotate it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._core.runtime.audience import option, option_set
from ..cells.fields import Column
from ..cells.numbers import FIELD, MISSING, is_text, to_numbers
from ..cells.rows import Row, Source, common_width, without_trailing
from ..headings import describes_samples, groups_samples, heads_names
from ..names import are_distinct_names, first_word
from .measures import refuse_counters_file
from .model import MOST_ROWS_JUDGED, Table, is_remark, n_rows_judged

_WIDEST_TITLE = 4  # the cells that a title's own commas may cut it into
_MOST_COLUMNS_JUDGED = 200  # more would not change what kind a row is


@dataclass(frozen=True)
class _Glimpse:
    """What the rows of values look like, for telling the other rows from them."""

    cells: np.ndarray  # of some such rows
    numeric: list[int]  # columns; beside annotations, they may be the fewer
    n_used: list[int]  # cells up to the last that is filled, in each of many rows, ascending
    missing: frozenset[str]

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def values_of(self, row: Row) -> list[str]:
        shift = max(self.n_used[-1] - row.width, 0)  # R's header lacks the first cell
        return [row.cells[place - shift] for place in self.numeric if place >= shift]

    def has_numbers(self, row: Row) -> bool:
        numbers, is_word = to_numbers(self.values_of(row), ".,", self.missing)
        return bool(np.count_nonzero(~np.isnan(numbers)) > np.count_nonzero(is_word))

    def has_text(self, row: Row) -> bool:
        return is_text(self.values_of(row), self.missing)

    def is_spanned_by(self, row: Row) -> bool:
        """Spreadsheets pad a title with empty cells."""
        values = self.values_of(row)
        is_too_long = row.is_comment and len(without_trailing(row.cells)) > self.width
        if is_too_long or row.width < self.n_used[-1] - 1:
            return False
        return 2 * sum(cell.lower() not in MISSING for cell in values) >= len(values)


def find_table(source: Source, header_line: int | None, missing: frozenset[str]) -> Table:
    source, body = _look_at_body(source, missing)
    top = [] if header_line == 0 else _top_rows(source, body, header_line)
    header: Row | None
    if header_line is None:
        header = _likeliest_header(top, body)
    else:
        header = next((row for row in top if row.line == header_line), None)
    headings = _headings(header, body)

    annotations: list[Column] = []
    n_leading = 0
    for row in top:
        may_be_title = row.is_comment or row.width != body.width
        may_be_title |= body.width <= _WIDEST_TITLE and not describes_samples(row.name)
        is_title = may_be_title and header is not None and row.line < header.line
        if row is header or is_title or not any(body.values_of(row)):
            continue
        cells = [*row.cells, *[""] * len(headings)]
        label_place = _n_empty_first(row)
        if label_place in body.numeric:
            annotations.append((f"line_{row.line}", cells))
        else:
            annotations.append((cells[label_place].lstrip("#"), cells))
            if label_place > 0:  # as Metabolon has it: the samples begin right of the labels
                n_leading = max(n_leading, label_place + 1)

    last_top_line = top[-1].line if top else 0
    table = Table(source, headings, last_top_line, missing, annotations, n_leading)
    if not table.first_rows:
        msg = f"There is no row of numbers after the header, line {last_top_line}."
        raise ValueError(msg)
    return table


def _look_at_body(source: Source, missing: frozenset[str]) -> tuple[Source, _Glimpse]:
    """The source without the empty columns at its left, and what its first and last rows show."""
    no_remarks = (row for row in source.rows() if not is_remark(row, row.width))
    first_rows = list(islice(no_remarks, MOST_ROWS_JUDGED))
    width = common_width(first_rows)
    if width == 0:
        msg = (
            "Found no table with several columns. "
            f"If its separator is unusual, pass {option('sep')}."
        )
        raise ValueError(msg)
    last_rows = [row for row in source.last_rows if row.line > first_rows[-1].line]
    usual = [row for row in first_rows + last_rows if row.width == width]
    below_header = usual[len(usual) // 2 :]
    cells = np.array([row.cells for row in below_header[-n_rows_judged(width) :]], dtype=object)

    numbers, is_word = to_numbers(cells.ravel(), ".,", missing)
    n_numbers = (~np.isnan(numbers)).reshape(cells.shape).sum(axis=0)
    numeric = np.flatnonzero(n_numbers > is_word.reshape(cells.shape).sum(axis=0))
    n_used = sorted(row.text.rstrip(FIELD + " ").count(FIELD) + 1 for row in usual)
    margin = 0
    if not any(cells[:, 0]):
        body = _Glimpse(cells, numeric.tolist(), n_used, missing)
        margin = min((_n_empty_first(row) for row in usual if body.has_numbers(row)), default=0)
    numeric = numeric[numeric > margin][:_MOST_COLUMNS_JUDGED] - margin
    if len(numeric) == 0:
        msg = f"Found no row of numbers. If the separator is unusual, pass {option('sep')}."
        raise ValueError(msg)

    def without_margin(rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if (text := row.text.split(FIELD, margin)[-1]).strip(FIELD + " "):
                yield Row(row.line, text)

    body = _Glimpse(cells[:, margin:], numeric.tolist(), [n - margin for n in n_used], missing)
    return source.changed(without_margin) if margin else source, body


def _n_empty_first(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def _top_rows(source: Source, body: _Glimpse, header_line: int | None) -> list[Row]:
    """The rows that span the table above its values: the header, and any annotations."""
    top: list[Row] = []
    has_header = False
    for row in map(_without_lone_hash, source.rows()):
        if header_line is not None and row.line <= header_line:
            is_top = row.line == header_line or (not row.name and body.is_spanned_by(row))
        elif _holds_values(row, body, has_header=has_header) or len(top) > MOST_ROWS_JUDGED:
            break
        else:
            is_top = body.is_spanned_by(row) or (has_header and row.width >= body.width)
        if is_top:
            top.append(row)
            has_header = has_header or row.line == header_line or _may_be_header(row)

    if header_line is not None and header_line not in [each.line for each in top]:
        msg = f"{option_set('header_line', header_line)} is empty, or not in the file."
        raise ValueError(msg)
    if not top:
        refuse_counters_file(row)
        msg = (
            f"Line {row.line} may be a header of numbers, or data without a header. "
            f"Pass {option_set('header_line', row.line)}, "
            f"or {option_set('header_line', 0)} for none."
        )
        raise ValueError(msg)

    # A row of numbers that has no name, or one like "age", is an annotation only in company.
    n_sure = sum(body.has_text(each) or groups_samples(each.name) for each in top)
    while len(top) > 1 and top[-1].line != header_line and not body.has_text(top[-1]):
        name = top[-1].name
        if name and (n_sure > 1 or groups_samples(name) or heads_names(name)):
            break
        if top[-1].width < body.width and not any(map(_may_be_header, top[:-1])):
            break  # R's header, of numbers
        top.pop()
    return top


def _without_lone_hash(row: Row) -> Row:
    """NumPy begins a header with "# ", which is no cell."""
    return Row(row.line, row.text.replace(FIELD, "", 1)) if row.name == "#" else row


def _may_be_header(row: Row) -> bool:
    return not row.is_comment or heads_names(row.name)


def _holds_values(row: Row, body: _Glimpse, *, has_header: bool) -> bool:
    """Whether the row is surely a gene's."""
    if row.width < body.width or is_remark(row, body.width):
        return False
    if not row.name or (has_header and describes_samples(row.name)):
        return False
    if has_header:
        is_corner = heads_names(row.name) and not any(body.values_of(row))  # as pandas writes it
        return not (is_corner or body.has_text(row))
    return body.has_numbers(row) and body.is_spanned_by(row) and not heads_names(row.name)


def _likeliest_header(top: list[Row], body: _Glimpse) -> Row:
    """The row that also heads the columns of annotations, and tells the samples apart."""

    def rank(row: Row) -> tuple[int, ...]:
        values = body.values_of(row)
        headed = row.cells[1:] if row.width >= body.n_used[-1] else row.cells
        n_annotations_headed = sum(map(bool, headed)) - sum(map(bool, values))
        has_corner = heads_names(row.name)
        # Titles stand above the header, and annotations mostly below it.
        order = -row.line if has_corner else row.line
        return n_annotations_headed, len(set(values)), not row.is_comment, has_corner, order

    spanning = [row for row in top if body.is_spanned_by(row)]
    return max([row for row in spanning if _may_be_header(row)] or spanning[-1:], key=rank)


def _headings(header: Row | None, body: _Glimpse) -> list[str]:
    used = body.n_used
    if header is None:
        return ["", *(f"column_{place}" for place in range(1, used[-1]))]
    names = without_trailing(header.cells)
    is_padded = header.width >= used[-1]
    n_used = used[-2] if is_padded and len(used) > 2 else used[-1]  # a stray cell is no column

    if len(names) == n_used - 1 and names[0]:
        lacks_last = _lacks_last_heading(names, body.cells, is_padded=is_padded)
        return [*names, ""] if lacks_last else ["", *names]
    if len(names) > body.width or (len(names) < n_used and not is_padded):
        msg = (
            f"The header, line {header.line}, has {len(names)} names for {n_used - 1} columns of "
            f"values. Mend it, or name the right line with {option('header_line')}."
        )
        raise ValueError(msg)
    return names  # a cell beyond them is reported with its row


def _lacks_last_heading(names: list[str], cells: np.ndarray, *, is_padded: bool) -> bool:
    """One heading is missing. R leaves out the first, so it takes evidence that it is the last."""
    columns = cells.T.tolist()
    named = [place for place, name in enumerate(names) if name and heads_names(name)]
    n_over_text = sum(is_text(columns[place]) for place in named)
    n_over_text_if_shifted = sum(is_text(columns[place + 1]) for place in named)
    if is_padded and n_over_text > n_over_text_if_shifted:
        return True
    first, last = columns[0], columns[len(names)]
    if is_text(first) or heads_names(names[-1]):
        return False
    if not (is_text(last) and are_distinct_names(last)):
        return False
    is_like_a_sample = first_word(names[-1]) in map(first_word, names[:-1])
    could_be_row_numbers = all(cell.isdigit() for cell in first) and len(set(first)) == len(first)
    return is_padded or is_like_a_sample or not could_be_row_numbers
