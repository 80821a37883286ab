"""What a sample sheet settles: whether a table's samples are its rows, or which of its columns."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._adata.columns import listing
from ..._adata.messages import warn
from ..._core.runtime.audience import option
from ..headings import heads_names, measure_and_sample
from ..names import counts_rows, first_word
from ..options import TableOptions
from ..sheet.matching import EXACTLY, LOOSELY, WITHIN, Match, Sheet, best_match
from .columns import annotation_columns
from .measures import one_measure, refuse_several_columns
from .model import Table
from .scales import follows

_FEWEST_MATCHED = 2  # one name can match by chance


def settle_layout(
    table: Table, sheets: list[Sheet], options: TableOptions, notes: list[str]
) -> tuple[TableOptions, list[int] | None]:
    """The options with the table's direction, and the columns that are samples if that is known."""
    if options.transpose or options.sample_columns is not None or table.is_standard:
        return options, None
    texts = table.text_columns
    numeric = [k for k in range(table.n_leading, len(table.headings)) if k not in texts]
    if numeric[:1] == [0] and heads_names(table.headings[0]):
        numeric = numeric[1:]
    headings = [table.headings[place] for place in numeric]
    in_header = best_match(sheets, headings, (EXACTLY, LOOSELY, WITHIN))
    n_in_header = 0 if in_header is None else len(in_header.rows)

    # A few headings may match since they are genes, and the sheet has a column of knockouts.
    if 2 * n_in_header <= len(headings):
        transposed = _transposed_by_sheet(table, options, sheets, n_in_header)
        if transposed is not None:
            notes.append("The sheet names the table's rows, so they are the samples.")
            return transposed, None

    if in_header is None or n_in_header < _FEWEST_MATCHED:
        return options, None
    return options, _sample_columns(table, options, numeric, in_header, notes)


def _transposed_by_sheet(
    table: Table, options: TableOptions, sheets: list[Sheet], n_in_header: int
) -> TableOptions | None:
    """The options for samples in rows, if the sheet names a column better than the header."""
    for place, cells in table.columns({0, *table.text_columns}).items():
        match = best_match(sheets, cells, (EXACTLY, LOOSELY))
        if match is None or len(match.rows) <= n_in_header or counts_rows(cells):
            continue
        if 2 * match.n_matched < len(cells):
            continue
        names = options.names_column
        if names is None and len(match.rows) == match.n_matched:  # and not their donors
            names = table.label(place)
        return replace(options, transpose=True, names_column=names)
    return None


def _sample_columns(
    table: Table, options: TableOptions, numeric: list[int], match: Match, notes: list[str]
) -> list[int]:
    """The columns that the sheet names, and those like them, since a sheet may be incomplete."""
    by_key = defaultdict(list)
    for place, key in zip(numeric, match.keys, strict=True):
        if key:
            by_key[key].append(place)
    named = sorted(place for places in by_key.values() for place in places)
    headings = {place: table.headings[place] for place in named}
    if match.form is WITHIN and one_measure(headings) is None:
        refuse_several_columns(headings, by_key.values())

    unnamed = sorted(set(numeric) - set(named) - annotation_columns(table, options))
    measures = {measure_and_sample(heading)[0] for heading in headings.values()}
    first_words = set(map(first_word, headings.values()))
    numbers, _ = table.sample_values
    ranks_alike = follows(numbers[:, named + unnamed])[len(named) :]
    alike, unlike = [], []
    for place, has_their_profile in zip(unnamed, ranks_alike, strict=True):
        heading = table.headings[place]
        is_alike = has_their_profile or first_word(heading) in first_words
        if is_alike and measure_and_sample(heading)[0] in measures:
            alike.append(place)
        elif not np.isnan(numbers[:, place]).all():
            unlike.append(heading)

    if unlike:
        # A row of the sheet that fits no column may be a misspelled sample's.
        tell = warn if match.unused_names() else notes.append
        tell(
            f"The sheet does not name {listing(unlike, 8)}, so they are annotations. "
            f"If any is a sample, add it to the sheet or to {option('sample_columns')}."
        )
    return sorted(named + alike)
