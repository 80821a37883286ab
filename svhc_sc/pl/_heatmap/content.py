"""What a heatmap shows: its image and its strips. Nothing here draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import groups_of, has_column, listing, names_of, other
from ..._adata.input.genes import symbols
from ..._adata.messages import user_workers
from ..._adata.result.colors import ANNOTATION_PALETTE
from ..._adata.result.present import PresentElements
from ..._adata.result.reselect import reselect
from ..._core.data.standardised import Standardised
from ..._core.runtime.workers import Workers
from .images import order_by_strongest, pair_image, pixels, value_image
from .strips import Strip, make_strip


@dataclass(frozen=True, eq=False)
class Content:
    image: np.ndarray
    quantity: str
    square: bool
    column_names: np.ndarray | None  # one for each unit of width, if the columns have names
    n_columns: int
    row_strips: list[Strip]
    column_strips: list[Strip] = field(default_factory=list)
    blocks: dict[str, slice] = field(default_factory=dict)
    """The columns of each group."""
    averaged: bool = False


def pair_content(adata: AnnData, present: PresentElements, annotate: Sequence[str]) -> Content:
    rows, columns = _by_table(adata, present, annotate)
    if columns:
        msg = f"{listing(columns)} describe the records, which only values='expression' shows."
        raise ValueError(msg)
    with user_workers(None) as workers:
        checked, _ = reselect(adata, present, workers)
        image, quantity = pair_image(
            checked, present.result.params.get("metric", "pearson"), workers
        )
    strips = _row_strips(adata, present, rows, cycle(ANNOTATION_PALETTE))
    return Content(image, quantity, True, present.names, len(present.names), strips)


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
    table = other(present.result.axis)
    rows, columns = _by_table(adata, present, annotate)
    groups = None if groupby is None else groups_of(adata, table, groupby)
    with user_workers(None) as workers:
        checked, records = reselect(adata, present, workers)
        if records is None and (columns or groups is not None):
            msg = f"This result's records are not the rows of `.{table}`, which cannot label them."
            raise ValueError(msg)
        data, blocks = Standardised.of(checked, workers), {}
        order = np.arange(checked.n_records) if average else _by_strongest(present, data, workers)
        if groups is not None:
            codes = groups.codes[records].astype(np.int64)
            used, group = np.unique(codes % (len(groups.categories) + 1), return_inverse=True)
            labels = np.array([*map(str, groups.categories), "missing"], dtype=object)[used]
            order, edges = (
                order[np.argsort(group[order], kind="stable")],
                np.cumsum([0, *np.bincount(group)]),
            )
            blocks = dict(zip(labels, map(slice, edges[:-1], edges[1:]), strict=True))
        place = group if average else pixels(len(order))[np.argsort(order)]
        image = value_image(data, place, workers, standardize=standardize)

    names, strips, unused = None, [], cycle(ANNOTATION_PALETTE)
    if records is not None:
        own = symbols(adata, gene_symbols) if table == "var" else names_of(adata, table)
        names = labels if average else None if blocks else own[records[order]]
        shown = dict.fromkeys([*([] if average or groupby is None else [groupby]), *columns])
        where = (records, group) if average else (records[order], None)
        strips = [make_strip(adata, table, name, unused, *where) for name in shown]
    return Content(
        image=image,
        quantity=("mean " if average else "") + ("z-score" if standardize else "expression"),
        square=False,
        column_names=names,
        n_columns=image.shape[1] if average else len(order),
        row_strips=_row_strips(adata, present, rows, unused),
        column_strips=strips,
        blocks={} if average else blocks,
        averaged=average,
    )


def _by_strongest(present: PresentElements, data: Standardised, workers: Workers) -> np.ndarray:
    """Within one cluster, or without any, that is by the mean of all that is shown."""
    spans = sorted(present.slices(present.result.flat).values(), key=lambda span: span.start)
    cluster = np.full(len(present.names), -1 if spans else 0)
    for index, span in enumerate(spans):
        cluster[span] = index
    return order_by_strongest(data, cluster, workers)


def _by_table(
    adata: AnnData, present: PresentElements, annotate: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Those columns that describe the elements, and those that describe the records."""
    axis = present.result.axis
    rows = [name for name in annotate if has_column(adata, axis, name)]
    columns = [name for name in annotate if name not in rows]
    if unknown := [name for name in columns if not has_column(adata, other(axis), name)]:
        msg = (
            f"`annotate`: no column {listing(unknown)}. `.obs` has: {listing(adata.obs.columns)}. "
            f"`.var` has: {listing(adata.var.columns)}."
        )
        raise KeyError(msg)
    return rows, columns


def _row_strips(
    adata: AnnData, present: PresentElements, names: Sequence[str], unused: Iterator[str]
) -> list[Strip]:
    rows, group = present.positions, None
    if names and present.result.groupby is not None:
        codes = groups_of(adata, "obs", present.result.groupby).codes
        place = pd.Index(present.positions).get_indexer(codes)
        rows, group = np.flatnonzero(place >= 0), place[place >= 0]
    return [make_strip(adata, present.result.axis, name, unused, rows, group) for name in names]
