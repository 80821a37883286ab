"""Whether the table that was read is a matrix of genes by samples, and what is odd about it."""

from __future__ import annotations

import numpy as np

from ..._adata.columns import listing
from ..._adata.messages import warn
from ..._core.runtime.audience import option, option_set
from ..headings import heads_samples, is_summary
from ..names import are_genes, are_samples, counts_rows
from ..options import TableOptions
from .body import Body
from .columns import Columns
from .measures import (
    how_to_merge,
    is_stars_start,
    refuse_counters_file,
    refuse_long,
    refuse_one_sample,
)
from .model import Table
from .scales import lost_thousands, rows_are_shares

_MANY = 1000  # more than most studies have samples, and fewer than most have genes
_FAR_WIDER = 5  # times as many columns as rows


def check_is_matrix(table: Table, body: Body, options: TableOptions) -> None:
    if options.sample_columns is not None or table.is_standard:
        return
    has_numbers = ~np.isnan(body.values).all(axis=0)
    labels = [table.label(place) for place in body.places[has_numbers].tolist()]
    if not labels:
        return
    headings = [str(label) for label in labels]
    refuse_long({str(table.label(place)): cells for place, cells in body.texts.items()}, headings)
    if options.transpose:
        return
    if options.header_line == 0 and is_stars_start(table.first_rows[0]):
        refuse_counters_file(table.first_rows[0])
    refuse_one_sample(headings)
    if len(body.places) == 1:  # which may have been read for merging, so it is no error
        cure = how_to_merge(labels[0], has_header=options.header_line != 0)
        warn(f"This file is of one sample: it has one column of values. {cure}")


def check_direction(
    table: Table, body: Body, columns: Columns, options: TableOptions, names: list[str]
) -> bool:
    """Whether the table is surely read the right way round."""
    is_told = options.transpose or options.names_column is not None
    if is_told or columns.are_settled or table.annotations:
        return True
    headings = [table.headings[place] for place in body.places]
    why = _why_transposed(table.headings[columns.names or 0], names, headings, body.values)
    if why is None:
        return True
    msg = (
        f"The table seems to have samples in rows: {why}. Pass {option_set('transpose', True)}. "
        f"If the rows are genes, confirm their column with {option('names_column')}."
    )
    if set(table.text_columns) - {columns.names}:
        raise ValueError(msg)
    warn(msg)  # programs rely on a plain table of numbers being read as it is
    return False


def _why_transposed(
    corner: str, rows: list[str], columns: list[str], values: np.ndarray
) -> str | None:
    """The evidence that the rows are samples, if there is none against it."""
    if are_genes(rows) or are_samples(columns):
        return None
    if are_genes(columns):
        return f"its columns are named like genes ({listing(columns[:3])})"
    if are_samples(rows):
        return f"its rows are named like samples ({listing(rows[:3])})"
    if heads_samples(corner) and len(rows) < max(len(columns), _MANY):
        return f"its rows are headed {corner!r}"
    if len(columns) >= max(_MANY, _FAR_WIDER * len(rows)):
        return f"it has {len(columns):,} columns and only {len(rows):,} rows"
    if len(rows) < _MANY and rows_are_shares(values):
        return "each of its rows holds shares of one whole"
    return None


def point_out(
    names: list[str], lines: np.ndarray, values: np.ndarray, options: TableOptions
) -> None:
    for name, line in zip(names, lines.tolist(), strict=True):
        if name[-1:].isalpha() and is_summary(name):
            warn(
                f"Line {line} is named {name!r}. If it sums up the others, leave it out with "
                f"{option_set('skip_rows', [line])}."
            )
    if options.names_column is None and not options.transpose and counts_rows(names):
        warn("The table has no gene names: its rows are only numbered. Add a column of names.")
    if options.decimal is None and (example := lost_thousands(values)) is not None:
        warn(
            f"Values such as {example:.3f} stand among whole numbers, and none reaches 1000. If it "
            f"means {1000 * example:.0f}, a thousands separator was taken for a decimal mark "
            "before this file was saved. Use the original file."
        )
