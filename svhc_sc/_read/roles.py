"""Which column holds the names, and which ones annotate the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from .._adata.columns import listing
from .._adata.messages import warn
from .._core.runtime import audience
from .cells import SAMPLE_ROWS
from .fields import is_text, words_in
from .headings import about_genes, about_samples, are_names, heads_names, is_place
from .layout import Table
from .names import counts_rows, is_sample, stem
from .numbers import MISSING, implied_decimal, is_number, to_numbers
from .scales import Oddity, is_wild, odd_columns, scale_of

_LEAST_ROWS_COUNTED = 5


@dataclass(frozen=True)
class Choices:
    """What the user said about the table; None is detected."""

    transpose: bool = False
    names_column: str | int | None = None
    drop_columns: Sequence[str | int] | None = None
    decimal: str | None = None
    header_line: int | None = None


@dataclass(eq=False)
class Roles:
    names: int | None
    aside: dict[int, list[str]]
    """The cells of each column that holds no values, the names' too."""


def find_roles(table: Table, choices: Choices) -> Roles:
    """From the headings and the text. What only the numbers show is left to `foreign_columns`."""
    sample = list(zip(*(row.cells for row in islice(table.rows(), SAMPLE_ROWS)), strict=False))
    sample = sample[: len(table.headings)]
    dropped = {_place(table, x, "drop_columns") for x in choices.drop_columns or ()}
    chosen = _chosen_names(table, choices)
    if table.n_leading is not None:
        names = 0 if choices.names_column is None else chosen
        return Roles(names, table.columns({*range(table.n_leading), *dropped, chosen or 0}))
    wordy = [k for k, cells in enumerate(sample) if _is_wordy(cells)]
    counting = {k for k, x in enumerate(sample) if len(x) >= _LEAST_ROWS_COUNTED and counts_rows(x)}
    find_known = about_samples if choices.transpose else lambda x: about_genes(x, wordy)
    known = find_known(table.headings) | dropped
    cells = table.columns({0, chosen or 0, *wordy, *counting, *known})
    texts = [k for k in wordy if is_text(cells[k])]
    aside = {*texts, *known, *(k for k in counting if counts_rows(cells[k]))}
    first_is_aside = not _holds_values(table, choices, cells[0], sample, aside)
    names = chosen
    if choices.names_column is None:
        names = _find_names(table, cells, texts, dropped, first_is_aside=first_is_aside)
    if names is not None:
        aside |= {names, 0} if first_is_aside else {names}
    return Roles(names, {k: cells[k] for k in aside})


def foreign_columns(headings: list[str], values: np.ndarray, *, may_guess: bool) -> list[int]:
    """Those at either end that hold numbers of another kind. Other odd ones are pointed out."""
    stems = [stem(heading) for heading in headings]
    usual, n_usual = Counter(stems).most_common(1)[0]
    is_series = n_usual >= max(3, 0.7 * len(stems))
    odd = odd_columns(values, {k for k, x in enumerate(stems) if is_series and x != usual})
    of_samples = {x for k, x in enumerate(stems) if k not in odd}
    movable = {
        k for k in odd if may_guess and not (stems[k] in of_samples or is_sample(headings[k]))
    }
    foreign: list[int] = []
    for side in (range(len(headings)), reversed(range(len(headings)))):
        run = list(takewhile(movable.__contains__, side))
        while run and not odd[run[-1]].is_foreign:
            run.pop()
        foreign += run
    foreign = sorted(set(foreign))
    if foreign:
        warn(
            f"These columns are unlike the others, and were taken for annotations: "
            f"{_described(headings, odd, foreign)}. If any is a sample, name only the others "
            f"in {audience.option('drop_columns')}."
        )
    if kept := [k for k in odd if k not in foreign]:
        warn(
            f"These columns are unlike the others, but were taken for samples: "
            f"{_described(headings, odd, kept)}. "
            f"Name any that is none in {audience.option('drop_columns')}."
        )
    return foreign


def _described(headings: list[str], odd: dict[int, Oddity], places: list[int]) -> str:
    shown = "; ".join(f"{headings[k]!r} ({odd[k].why})" for k in places[:8])
    return shown + f"; and {len(places) - 8:,} more" * (len(places) > 8)


def _is_wordy(cells: Sequence[str]) -> bool:
    return len(words_in(cells)) > sum(map(is_number, cells))


def _chosen_names(table: Table, choices: Choices) -> int | None:
    given = choices.names_column
    if given is None or (str(given) == "0" and given not in table.headings):
        return None
    return _place(table, given, "names_column")


def _place(table: Table, column: str | int, option: str) -> int:
    """A heading, or else a position from 1."""
    if isinstance(column, str) and column in table.headings:
        return table.headings.index(column)
    if str(column).isdecimal() and 1 <= int(column) <= len(table.headings):
        return int(column) - 1
    msg = (
        f"{audience.option(option)}: there is no column {column!r}. Give a heading, or a position "
        f"from 1. The headings are: {listing(table.headings, 15)}."
    )
    raise ValueError(msg)


def _find_names(
    table: Table,
    cells: dict[int, list[str]],
    texts: list[int],
    dropped: set[int],
    *,
    first_is_aside: bool,
) -> int:
    """The first column, unless it is plainly something else and another one has names."""
    heading, first = table.headings[0], cells[0]
    others = [k for k in texts if k and k not in dropped and _are_distinct(cells[k])]
    are_row_numbers = counts_rows(first) or (
        not heading and sum(x.isdigit() for x in first) > 0.8 * len(first)
    )
    is_other = 0 in dropped or is_place(heading) or 2 * len(set(first)) <= len(first)
    if others and (are_row_numbers or is_other or not first_is_aside):
        return others[0]
    if not first_is_aside or 0 in dropped:
        msg = (
            f"The table has no column of names: the first one{f', {heading!r},' * bool(heading)} "
            f"holds {'annotations' if 0 in dropped else 'values'} such as {listing(first[:3])}. "
            f"Add the names, or pass {audience.option_set('names_column', 0)} to number the rows. "
            f"If these are the names, pass {audience.option_set('names_column', 1)}."
        )
        raise ValueError(msg)
    return 0


def _are_distinct(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return are_names(present) and 2 * len(set(present)) > len(cells)


def _holds_values(
    table: Table, choices: Choices, first: list[str], sample: list[tuple[str, ...]], aside: set[int]
) -> bool:
    """Whether the first column is one more of values. Whole numbers may be ids too."""
    if 0 in aside or 2 * sum(map(is_number, first)) <= len(first):
        return False
    if 2 * sum(is_number(x) and not x.isdigit() for x in first) > len(first):
        return True
    heading = table.headings[0]
    if heads_names(heading) and choices.header_line != 0:
        return False
    rest = [k for k in range(1, len(sample)) if k not in aside]
    if Counter(stem(table.headings[k]) for k in rest)[stem(heading)]:
        return True
    if len(set(first)) < 0.8 * len(first):
        return True
    decimal = choices.decimal or implied_decimal(table.sep)
    own = to_numbers(list(sample[0]), decimal)
    others = to_numbers([cell for k in rest[:50] for cell in sample[k]], decimal)
    if isinstance(own, int) or isinstance(others, int) or (np.diff(own) > 0).all():
        return False
    are_whole = not (others[np.isfinite(others)] % 1).any()
    return are_whole and not is_wild(scale_of(own), scale_of(others), SAMPLE_ROWS)
