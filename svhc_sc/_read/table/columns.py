"""Which column holds the names and which hold values, judged by the first and last rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from ..._adata.columns import listing
from ..._core.runtime.audience import option, option_set
from ..cells.numbers import is_number
from ..headings import about_genes, about_samples, heads_names, is_order, is_place
from ..names import are_distinct, are_distinct_names, stem
from ..options import TableOptions
from .measures import one_measure
from .model import MOST_ROWS_JUDGED, Table
from .scales import is_wild, scale_of

_FEWEST_ROWS_COUNTED = 5  # a sample's first values could be 1, 2, 3 by chance
_LEAST_DISTINCT_SHARE = 0.8  # of ids; counts repeat more


class Columns(NamedTuple):
    names: int | None
    values: list[int]
    are_settled: bool
    """Whether an option, a sheet or the format says that the columns of values are the samples."""


def annotation_columns(table: Table, options: TableOptions) -> set[int]:
    """The columns that hold no values, by their text, their headings or the user's word."""
    aside = {*range(table.n_leading), *_places(table, options.drop_columns, "drop_columns")}
    if table.is_standard:
        return aside
    texts = table.text_columns
    aside |= set(texts)
    aside |= (
        about_samples(table.headings) if options.transpose else about_genes(table.headings, texts)
    )
    if len(table.first_rows) >= _FEWEST_ROWS_COUNTED:
        aside.update(filter(table.counts_rows, range(len(table.headings))))
    return aside


def find_columns(
    table: Table, options: TableOptions, in_sheet: list[int] | None, notes: list[str]
) -> Columns:
    """`in_sheet` are the columns that a sample sheet calls samples."""
    dropped = _places(table, options.drop_columns, "drop_columns")
    aside = annotation_columns(table, options)
    chosen = in_sheet
    if options.sample_columns is not None:
        chosen = _matching(table, options.sample_columns, aside)

    if chosen is not None:
        first_holds_values = 0 in chosen and not heads_names(table.headings[0])
        values = set(chosen) - dropped
    else:
        first_holds_values = 0 not in aside and _first_holds_values(table, options, aside)
        values = set(range(len(table.headings))) - aside
    names = _find_names(table, options, dropped, first_holds_values=first_holds_values)
    if names is not None:
        values -= {names} if first_holds_values else {names, 0}

    is_open = options.sample_columns is None and not (options.transpose or table.is_standard)
    if is_open and (measured := one_measure({k: table.headings[k] for k in sorted(values)})):
        example = table.headings[measured[0]]
        notes.append(f"Each sample has several columns. Read those like {example!r}.")
        return Columns(names, measured, are_settled=True)
    if not values:
        msg = (
            f"No column holds values: {listing(table.headings, 15)} are all names or annotations. "
            f"If some are samples, name them in {option('sample_columns')}."
        )
        raise ValueError(msg)
    return Columns(names, sorted(values), are_settled=chosen is not None or table.is_standard)


def _places(table: Table, columns: Sequence[str | int] | None, name: str) -> set[int]:
    """Each is a heading, or else a position from 1."""
    places: set[int] = set()
    for column in columns or ():
        if isinstance(column, str) and column in table.headings:
            places.update(k for k, heading in enumerate(table.headings) if heading == column)
        elif str(column).isdecimal() and 1 <= int(column) <= len(table.headings):
            places.add(int(column) - 1)
        else:
            msg = (
                f"{option(name)}: there is no column {column!r}. Give a heading, or a position "
                f"from 1. The headings are: {listing(table.headings, 15)}."
            )
            raise ValueError(msg)
    return places


def _matching(table: Table, wanted: Sequence[str | int], aside: set[int]) -> list[int]:
    """Each is a column, or else a pattern for the headings of columns that are not text."""
    texts = set(table.text_columns)
    headings = {k: heading for k, heading in enumerate(table.headings) if k not in texts}
    places: set[int] = set()
    for item in wanted:
        is_pattern = str(item) not in table.headings and not str(item).isdecimal()
        for fits in _PATTERN_KINDS if is_pattern else ():
            if found := {k for k, heading in headings.items() if fits(heading, str(item))}:
                found = (found - aside) or found  # "S*" does not mean "Start"
                break
        else:
            found = _places(table, [item], "sample_columns")
        places |= found
    return sorted(places)


def _fits_expression(heading: str, pattern: str) -> bool:
    with suppress(re.error):
        return any(found[0] for found in re.finditer(pattern, heading))
    return False


# The first that fits any heading counts: as a regular expression, "S*" would fit all.
_PATTERN_KINDS: tuple[Callable[[str, str], bool], ...] = (
    fnmatchcase,
    str.__contains__,
    _fits_expression,
)


def _find_names(
    table: Table, options: TableOptions, dropped: set[int], *, first_holds_values: bool
) -> int | None:
    """The first column, unless it is plainly something else and another one has names."""
    given = options.names_column
    if given is not None:
        wants_none = str(given) == "0" and given not in table.headings
        return None if wants_none else min(_places(table, [given], "names_column"))
    if table.is_standard:
        return 0

    heading, first = table.headings[0], table.sample_of(0)
    is_unheaded_numbers = not heading and np.mean([cell.isdigit() for cell in first]) > 0.8
    is_numbering = is_unheaded_numbers or is_order(heading) or table.counts_rows(0)
    has_repeats = 2 * len(set(first)) <= len(first)
    if first_holds_values or is_numbering or has_repeats or is_place(heading) or 0 in dropped:
        texts = [place for place in table.text_columns if place > 0 and place not in dropped]
        found = [place for place in texts if are_distinct_names(table.sample_of(place))]
        if table.counts_rows(0):  # then names of several words or of digits are better than none
            headed = [k for k, own in enumerate(table.headings) if k and own and heads_names(own)]
            found += [place for place in headed if are_distinct(table.sample_of(place))]
        if found:
            return found[0]
    if first_holds_values or 0 in dropped:
        which = f", {heading!r}," if heading else ""
        msg = (
            f"The table has no column of names: the first one{which} holds "
            f"{'annotations' if 0 in dropped else 'values'} such as {listing(first[:3])}. "
            f"Add the names, or pass {option_set('names_column', 0)} to number the rows. "
            f"If these are the names, pass {option_set('names_column', 1)}."
        )
        raise ValueError(msg)
    return 0


def _first_holds_values(table: Table, options: TableOptions, aside: set[int]) -> bool:
    """Whether the first column is one more of values. Whole numbers may be ids too."""
    heading, first = table.headings[0], table.sample_of(0)
    if 2 * sum(map(is_number, first)) <= len(first):
        return False
    if 2 * sum(is_number(cell) and not cell.isdigit() for cell in first) > len(first):
        return True
    if heads_names(heading) and options.header_line != 0:
        return False
    others = [place for place in range(1, len(table.headings)) if place not in aside]
    if stem(heading) in {stem(table.headings[place]) for place in others}:
        return True
    if len(set(first)) < _LEAST_DISTINCT_SHARE * len(first):
        return True

    numbers, is_word = table.sample_values
    own, theirs = numbers[:, 0], numbers[:, others]
    if is_word[:, 0].any() or (np.diff(own) > 0).all():
        return False
    are_whole = not (theirs[np.isfinite(theirs)] % 1).any()
    return are_whole and not is_wild(scale_of(own), scale_of(theirs), MOST_ROWS_JUDGED)
