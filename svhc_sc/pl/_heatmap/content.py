"""What a heatmap shows: its image and its strips. Nothing here draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import has_column, listing, other_axis
from ..._adata.messages import user_workers
from ..._adata.result.present import PresentElements
from ..._adata.result.reselect import reselect
from .._shared.annotations import informative_columns
from .columns import ColumnTree
from .images import pair_image
from .strips import Strip, StripPainter

_LEAST_TYPICAL_SHARE = 0.8
_MOST_CLUSTERS_EXPLAINED = 30  # in choosing annotations, which bounds the memory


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
    group_names: list[str] = field(default_factory=list)  # to write above them
    named_above: str | None = None  # the strip that needs no legend, if those names are written
    shows_group_means: bool = False
    column_tree: ColumnTree | None = None
    notes: list[str] = field(default_factory=list)


def pair_content(adata: AnnData, present: PresentElements, annotate: Sequence[str]) -> Content:
    """The elements against themselves."""
    of_elements, of_records = split_annotations(adata, present, annotate)
    if of_records:
        msg = (
            f"{listing(of_records)} describe the other axis, which only values='expression' shows."
        )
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
        row_strips=row_strips(adata, present, of_elements, StripPainter(adata)),
        notes=["Each gene was centred."] if present.result.params.get("zero_center") else [],
    )


def annotations_of_samples(adata: AnnData, present: PresentElements) -> list[str]:
    """The columns of `.obs` to draw beside a tree of samples or groups, if the user names none."""
    result = present.result
    rows, place = _rows_of_leaves(adata, present)
    if result.groupby is not None and not result.has_found_groups:
        return []  # its rows have their names, and a group's commonest donor would say nothing
    clusters = present.flat_labels.codes
    cluster_of_row = clusters if place is None else clusters[place]
    largest = np.argsort(-np.bincount(cluster_of_row))[:_MOST_CLUSTERS_EXPLAINED]
    in_cluster = (cluster_of_row[:, None] == largest).astype(np.float32)
    chosen = informative_columns(adata, rows, in_cluster)
    return [x.name for x in chosen if place is None or _is_typical_of_groups(x.codes, place)]


def _is_typical_of_groups(codes: np.ndarray | None, group: np.ndarray) -> bool:
    """A strip shows each group's commonest level, which must then stand for most of its cells."""
    if codes is None:
        return True
    return bool(pd.crosstab(group, codes).max(axis=1).sum() >= _LEAST_TYPICAL_SHARE * len(codes))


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
    adata: AnnData, present: PresentElements, names: Sequence[str], painter: StripPainter
) -> list[Strip]:
    if not names:
        return []
    rows, averaged_by = _rows_of_leaves(adata, present)
    return [painter.strip(present.result.axis, name, rows, averaged_by) for name in names]


def _rows_of_leaves(
    adata: AnnData, present: PresentElements
) -> tuple[np.ndarray, np.ndarray | None]:
    """The leaves' rows of `.obs` or `.var`. If the leaves are groups, also each row's place."""
    if present.result.groupby is None:
        return present.positions, None
    place_of_cell = present.places_of_rows(adata, np.arange(adata.n_obs))
    rows = np.flatnonzero(place_of_cell >= 0)
    return rows, place_of_cell[rows]
