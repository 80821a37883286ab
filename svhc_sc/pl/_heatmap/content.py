"""What a heatmap shows: its image and its strips. Nothing here draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import groups_of, has_column, listing, names_of, other_axis
from ..._adata.input.genes import symbols
from ..._adata.messages import user_workers
from ..._adata.result.colors import ANNOTATION_PALETTE
from ..._adata.result.present import PresentElements
from ..._adata.result.reselect import reselect
from ..._core.data.standardised import Standardised
from ..._core.runtime.workers import Workers
from .._shared.clusters import flat_spans_in_order
from .images import expression_image, order_by_strongest, pair_image, pixel_of_each
from .legends import MISSING_LABEL
from .strips import Strip, make_strip


@dataclass(frozen=True, eq=False)
class Content:
    """The rows are the elements. The columns are the elements again, records, or their groups."""

    image: np.ndarray  # smaller than rows by columns, if neighbours were averaged
    quantity: str  # the colour bar's title
    shows_pairs: bool
    column_names: np.ndarray | None
    n_columns: int
    row_strips: list[Strip]
    column_strips: list[Strip] = field(default_factory=list)
    group_starts: list[int] = field(default_factory=list)  # each group's first column
    shows_group_means: bool = False


class _Columns(NamedTuple):
    """The columns of an expression heatmap: one for each record, or one for each group."""

    image_column: np.ndarray  # of each record
    n_columns: int
    order: np.ndarray  # of the records, from left to right
    group_starts: list[int]
    group_names: np.ndarray | None = None  # only if each column is a group


def pair_content(adata: AnnData, present: PresentElements, annotate: Sequence[str]) -> Content:
    """The elements against themselves."""
    of_elements, of_records = split_annotations(adata, present, annotate)
    if of_records:
        msg = f"{listing(of_records)} describe the records, which only values='expression' shows."
        raise ValueError(msg)
    metric = present.result.params.get("metric", "pearson")
    with user_workers(None) as workers:
        checked, _ = reselect(adata, present, workers)
        image, quantity = pair_image(checked, metric, workers)
    return Content(
        image=image,
        quantity=quantity,
        shows_pairs=True,
        column_names=present.names,
        n_columns=len(present.names),
        row_strips=row_strips(adata, present, of_elements, cycle(ANNOTATION_PALETTE)),
    )


def expression_content(
    adata: AnnData,
    present: PresentElements,
    annotate: Sequence[str],
    groupby: str | None,
    *,
    average: bool,
    standardize: bool,
    gene_symbols: str | None,
) -> Content:
    """The elements against the records, or against the means of their groups."""
    axis = other_axis(present.result.axis)  # that of the records
    of_elements, of_records = split_annotations(adata, present, annotate)
    groups = None if groupby is None else groups_of(adata, axis, groupby)

    with user_workers(None) as workers:
        # `records` are positions in `.obs` or `.var`. Principal components, say, have none.
        checked, records = reselect(adata, present, workers)
        if records is None and (of_records or groups is not None):
            msg = f"This result's records are not the rows of `.{axis}`, which cannot label them."
            raise ValueError(msg)
        data = Standardised.of(checked, workers)
        if groups is not None:
            groups = groups[records]
        if average:
            columns = _group_columns(groups)
        else:
            columns = _record_columns(_order_records(present, data, workers), groups)
        image = expression_image(data, columns.image_column, workers, standardize=standardize)

    unused_colors = cycle(ANNOTATION_PALETTE)
    column_names = columns.group_names
    column_strips = []
    if records is not None:
        record_names = symbols(adata, gene_symbols) if axis == "var" else names_of(adata, axis)
        shown_records = records[columns.order]
        if groupby is None:
            column_names = record_names[shown_records]
        elif not average:  # a strip, the first, tells the groups apart
            of_records = [groupby, *(name for name in of_records if name != groupby)]
        averaged_by = columns.image_column if average else None
        column_strips = [
            make_strip(adata, axis, name, unused_colors, shown_records, averaged_by)
            for name in of_records
        ]

    quantity = "z-score" if standardize else "expression"
    return Content(
        image=image,
        quantity=f"mean {quantity}" if average else quantity,
        shows_pairs=False,
        column_names=column_names,
        n_columns=columns.n_columns,
        row_strips=row_strips(adata, present, of_elements, unused_colors),
        column_strips=column_strips,
        group_starts=columns.group_starts,
        shows_group_means=average,
    )


def _order_records(present: PresentElements, data: Standardised, workers: Workers) -> np.ndarray:
    """Order the records by their strongest flat cluster."""
    spans = flat_spans_in_order(present)
    # Unassigned elements do not count, but without any cluster all elements count as one.
    cluster_of_element = np.full(len(present.names), -1 if spans else 0)
    for index, span in enumerate(spans.values()):
        cluster_of_element[span] = index
    return order_by_strongest(data, cluster_of_element, workers)


def _record_columns(order: np.ndarray, groups: pd.Categorical | None) -> _Columns:
    """A column for each record: group by group, and within a group in this `order`."""
    group_starts: list[int] = []
    if groups is not None:
        group_of_record, _ = _number_groups(groups)
        order = order[np.argsort(group_of_record[order], kind="stable")]
        group_sizes = np.bincount(group_of_record)
        group_starts = np.cumsum([0, *group_sizes[:-1]]).tolist()
    place_of_record = np.argsort(order)
    image_column = pixel_of_each(len(order))[place_of_record]
    return _Columns(image_column, len(order), order, group_starts)


def _group_columns(groups: pd.Categorical) -> _Columns:
    """A column for each group."""
    group_of_record, names = _number_groups(groups)
    return _Columns(
        image_column=group_of_record,
        n_columns=len(names),
        order=np.arange(len(groups)),
        group_starts=[],
        group_names=names,
    )


def _number_groups(groups: pd.Categorical) -> tuple[np.ndarray, np.ndarray]:
    """Each record's group, and the groups' names. Records without a group form the last one."""
    names = np.array([*map(str, groups.categories), MISSING_LABEL], dtype=object)
    codes = groups.codes.astype(np.int64)
    codes[codes < 0] = len(names) - 1
    used_codes, group_of_record = np.unique(codes, return_inverse=True)
    return group_of_record, names[used_codes]


def split_annotations(
    adata: AnnData, present: PresentElements, annotate: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The annotations that describe the elements, and those that describe the records."""
    axis = present.result.axis
    of_elements = [name for name in annotate if has_column(adata, axis, name)]
    of_records = [name for name in annotate if name not in of_elements]
    unknown = [name for name in of_records if not has_column(adata, other_axis(axis), name)]
    if unknown:
        msg = (
            f"`annotate`: no column {listing(unknown)}. `.obs` has: {listing(adata.obs.columns)}. "
            f"`.var` has: {listing(adata.var.columns)}."
        )
        raise KeyError(msg)
    return of_elements, of_records


def row_strips(
    adata: AnnData, present: PresentElements, names: Sequence[str], unused_colors: Iterator[str]
) -> list[Strip]:
    if not names:
        return []
    result = present.result
    if result.groupby is None:
        rows = present.positions
        averaged_by = None
    else:
        # Each element is a group of cells, whose annotations are summarised.
        codes = groups_of(adata, "obs", result.groupby).codes
        element_of_cell = pd.Index(present.positions).get_indexer(codes)
        rows = np.flatnonzero(element_of_cell >= 0)
        averaged_by = element_of_cell[rows]
    return [
        make_strip(adata, result.axis, name, unused_colors, rows, averaged_by) for name in names
    ]
