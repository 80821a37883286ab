"""What a heatmap shows: its image, its strips and its marks. Nothing here draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.messages import user_workers
from .._adata.present import PresentElements
from .._adata.reselect import reselect
from .._adata.tables import groups_of, has_column, listing, names_of, other
from .._core.modules.scores import Standardised
from ._annotations import Strip, make_strip
from ._images import order_by_strongest, pair_image, pixels, value_image

_NAMES_PER_CLUSTER = 2


@dataclass(frozen=True, eq=False)
class Content:
    image: np.ndarray
    quantity: str
    diverging: bool
    square: bool
    column_names: np.ndarray | None  # one for each unit of width, if the columns have names
    n_columns: int
    row_strips: list[Strip]
    column_strips: list[Strip] = field(default_factory=list)
    blocks: dict[str, slice] = field(default_factory=dict)
    """The columns of each group."""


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
    strips, diverging = _row_strips(adata, present, rows), "distance" not in quantity
    return Content(image, quantity, diverging, True, present.names, len(present.names), strips)


def expression_content(
    adata: AnnData,
    present: PresentElements,
    annotate: Sequence[str],
    groupby: str | None,
    *,
    average: bool,
    standardize: bool,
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
        if groups is None:
            cluster = np.full(len(present.names), -1)
            spans = sorted(
                present.slices(present.result.flat).values(), key=lambda span: span.start
            )
            for index, span in enumerate(spans):
                cluster[span] = index
            order = order_by_strongest(data, cluster, workers)
        else:
            codes = groups.codes[records].astype(np.int64)
            used, group = np.unique(codes % (len(groups.categories) + 1), return_inverse=True)
            labels = np.array([*map(str, groups.categories), "NA"], dtype=object)[used]
            order, edges = np.argsort(group, kind="stable"), np.cumsum([0, *np.bincount(group)])
            blocks = dict(zip(labels, map(slice, edges[:-1], edges[1:]), strict=True))
        place = group if average else pixels(len(order))[np.argsort(order)]
        image = value_image(data, place, workers, standardize=standardize)

    names, strips = None, []
    if records is not None:
        names = labels if average else None if blocks else names_of(adata, table)[records[order]]
        shown = dict.fromkeys([*([] if average or groupby is None else [groupby]), *columns])
        where = (records, group) if average else (records[order], None)
        strips = [make_strip(adata, table, name, *where) for name in shown]
    return Content(
        image=image,
        quantity=("mean " if average else "") + ("z-score" if standardize else "expression"),
        diverging=standardize or bool(np.nanmin(image) < -1e-9),
        square=False,
        column_names=names,
        n_columns=image.shape[1] if average else len(order),
        row_strips=_row_strips(adata, present, rows),
        column_strips=strips,
        blocks={} if average else blocks,
    )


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


def _row_strips(adata: AnnData, present: PresentElements, names: Sequence[str]) -> list[Strip]:
    rows, group = present.positions, None
    if names and present.result.groupby is not None:
        codes = groups_of(adata, "obs", present.result.groupby).codes
        place = pd.Index(present.positions).get_indexer(codes)
        rows, group = np.flatnonzero(place >= 0), place[place >= 0]
    return [make_strip(adata, present.result.axis, name, rows, group) for name in names]


def chosen_marks(
    present: PresentElements, mark: str | Sequence[str], n_hubs: int
) -> list[tuple[int, str]]:
    """(place, name), the most important first."""
    if isinstance(mark, str) and mark == "hubs":
        ranked = present.hubs().values()
        places = [own[rank] for rank in range(n_hubs) for own in ranked if rank < len(own)]
        return [(place, present.names[place]) for place in places]
    wanted = pd.Index([mark] if isinstance(mark, str) else list(mark))
    if len(unknown := wanted[~wanted.isin(present.names)]):
        msg = f"`mark`: {listing(unknown)} are not among the elements shown. Leave them out."
        raise KeyError(msg)
    return [
        (place, present.names[place])
        for place in np.flatnonzero(pd.Index(present.names).isin(wanted)).tolist()
    ]


def cluster_marks(present: PresentElements) -> list[tuple[int, str]]:
    """Each flat cluster's label with a few central members, the largest first."""
    spans = present.slices(present.result.flat)
    hubs = None if present.result.membership is None else present.hubs()
    tree = present.result.tree
    joins_at = np.empty(2 * tree.n_leaves - 1)
    joins_at[tree.children] = tree.height[:, None]
    marks = []
    for label, span in sorted(spans.items(), key=lambda item: item[1].start - item[1].stop):
        tightest = span.start + np.argsort(joins_at[present.leaves[span]], kind="stable")
        central = (tightest if hubs is None else hubs[label])[:_NAMES_PER_CLUSTER]
        more = ", …" if span.stop - span.start > len(central) else ""
        text = f"{label}: {', '.join(map(str, present.names[central]))}{more}"
        marks.append(((span.start + span.stop - 1) // 2, text))
    return marks
