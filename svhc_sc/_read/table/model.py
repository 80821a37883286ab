"""A table whose header is known, and whose body is still in the file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ..._core.runtime.audience import option, option_set
from ..cells.fields import Column
from ..cells.numbers import FIELD, MISSING, is_text, to_numbers
from ..cells.rows import Row, Source, without_trailing
from ..cells.xlsx import cell_name
from ..names import counts_rows

# The layout is judged by this many cells of the first rows, but by no more or fewer rows than so.
_CELLS_JUDGED, _FEWEST_ROWS_JUDGED, MOST_ROWS_JUDGED = 20_000, 10, 300


@dataclass(frozen=True, eq=False)
class Table:
    source: Source
    headings: list[str]  # one for each column, that of the names too
    last_top_line: int  # the body is below it
    missing: frozenset[str] = frozenset()  # the user's words for a missing value
    annotations: Sequence[Column] = ()  # rows that describe the columns, with a cell for each
    n_leading: int = 0  # the first columns, that are known to hold no values
    is_standard: bool = False  # whether its format says that all other columns are samples
    null: str = ""  # that format's word for a missing annotation

    def label(self, place: int) -> str | int:
        """What an option would call a column: its heading if that is enough, or its position."""
        heading = self.headings[place]
        return heading if heading and self._heading_counts[heading] == 1 else place + 1

    @cached_property
    def _heading_counts(self) -> Counter[str]:
        return Counter(self.headings)

    def rows(self) -> Iterator[Row]:
        """The body, with a cell for each heading."""
        return map(self._fitted, filter(self._is_in_body, self.source.rows()))

    def columns(self, places: Iterable[int]) -> dict[int, list[str]]:
        """Go through the file for the text of a few columns."""
        found: dict[int, list[str]] = {place: [] for place in places}
        for row in self.rows() if found else ():
            cells = row.text.split(FIELD, max(found) + 1)
            for place, column in found.items():
                column.append(cells[place].strip())
        return found

    @cached_property
    def first_rows(self) -> list[Row]:
        return list(islice(self.rows(), n_rows_judged(len(self.headings))))

    @cached_property
    def sample(self) -> np.ndarray:
        """The cells of the first and last rows."""
        last_rows = [
            row
            for row in self.source.last_rows[-len(self.first_rows) :]
            if row.line > self.first_rows[-1].line
            and self._is_in_body(row)
            and row.width >= len(self.headings)
        ]
        cells = [row.cells[: len(self.headings)] for row in self.first_rows + last_rows]
        return np.array(cells, dtype=object)

    def sample_of(self, place: int) -> list[str]:
        return self.sample[:, place].tolist()

    def counts_rows(self, place: int) -> bool:
        """Whether a column only numbers the first rows."""
        return counts_rows([row.cells[place] for row in self.first_rows])

    @cached_property
    def sample_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The sample as numbers, by either decimal mark, and a mask of its words."""
        numbers, is_word = to_numbers(self.sample.ravel(), ".,", self.missing)
        return numbers.reshape(self.sample.shape), is_word.reshape(self.sample.shape)

    @cached_property
    def text_columns(self) -> list[int]:
        _, is_word = self.sample_values
        wordy = np.flatnonzero(is_word.any(axis=0)).tolist()
        return [place for place in wordy if is_text(self.sample_of(place), self.missing)]

    def _is_in_body(self, row: Row) -> bool:
        if row.line <= self.last_top_line:
            return False
        if row.text[0].isalnum():  # as nearly all rows begin
            return True
        if not row.name:
            return not all(cell.lower() in MISSING for cell in row.cells)
        return not is_remark(row, len(self.headings))

    def _fitted(self, row: Row) -> Row:
        width = len(self.headings)
        n_extra = row.width - width
        if n_extra == 0:
            return row
        text, *extra = row.text.rsplit(FIELD, max(n_extra, 0))
        if n_extra > 0 and not "".join(extra).strip():
            return Row(row.line, text)

        cells = without_trailing(row.cells) if n_extra > 0 else row.cells
        cell = cell_name(row.line, len(cells))
        stray = f": cell {cell} holds {cells[-1][:40]!r}" if n_extra > 0 else ""
        msg = (
            f"Line {row.line} ({row.name[:40]!r}) has {len(cells)} fields, but the table has "
            f"{width}{stray}. Mend it, or leave it out with {option_set('skip_rows', [row.line])}. "
            f"If the separator was misjudged, pass {option('sep')}."
        )
        raise ValueError(msg)


def n_rows_judged(width: int) -> int:
    return int(np.clip(_CELLS_JUDGED // width, _FEWEST_ROWS_JUDGED, MOST_ROWS_JUDGED))


def is_remark(row: Row, width: int) -> bool:
    """A name may begin like a comment. Then its row is whole, and ends in or is mostly numbers."""
    if not row.is_comment:
        return False
    if row.width < width:
        return True
    numbers, is_word = to_numbers(row.cells[1:width], ".,")
    is_number = ~np.isnan(numbers)
    end = slice(len(numbers) // 2, None)  # annotations mostly come first
    ends_in_numbers = is_number[end].any() and not is_word[end].any()
    return not (ends_in_numbers or is_number.sum() > is_word.sum())
