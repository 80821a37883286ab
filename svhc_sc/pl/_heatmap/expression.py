"""The content of a heatmap of expression: the result's rows against the other axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_rgba_array

from ..._adata.columns import Axis, column, listing, names_of, other_axis
from ..._adata.input.genes import symbols
from ..._adata.messages import user_workers
from ..._adata.result.present import PresentElements
from ..._adata.result.reselect import reselect
from ..._adata.result.unvalidated import doubts
from ..._core.data.checked import CheckedMatrix
from .._shared.annotations import informative_columns, levels_in_order
from .._shared.clusters import flat_spans_in_order
from .columns import (
    Columns,
    Leaves,
    group_columns,
    rank_by_likeness,
    rank_by_strongest,
    record_columns,
)
from .content import Content, row_strips, split_annotations
from .defaults import UNSET_NAMES, result_of_columns
from .images import GenesInColumns, GenesInRows
from .label_order import in_label_order
from .strips import Strip, StripPainter


@dataclass(frozen=True)
class ExpressionOptions:
    """As `pl.svhc_heatmap` describes them."""

    annotate: Sequence[str]
    groupby: str | None
    average: bool
    standardize: bool
    gene_symbols: str | None
    fits_result: bool  # no `values` were given, so the columns' groups and strips are chosen too


class _Arrangement(NamedTuple):
    """How the columns are grouped, ordered within that, and annotated."""

    groupby: str | None
    ranks: list[np.ndarray]
    annotations: list[str]


def expression_content(
    adata: AnnData, present: PresentElements, options: ExpressionOptions
) -> Content:
    """The rows against the cells or genes, or against the means of their groups."""
    axis = other_axis(present.result.axis)  # that of the columns
    of_rows, of_columns = split_annotations(adata, present, options.annotate)
    if options.groupby is not None:
        column(adata, axis, options.groupby, "groupby")  # a wrong one is refused before any work

    with user_workers(None) as workers:
        # Adjusted for depth, a gene would look low in deep cells that have no count of it.
        checked, records = reselect(adata, present, workers, with_depth=False)
        if records is None and (of_columns or options.groupby is not None):
            msg = f"The columns of this result are not rows of `.{axis}`, which cannot label them."
            raise ValueError(msg)
        n_records = checked.n_records
        leaves = _leaves_of_columns(adata, present, records, options)
        if axis == "var" and leaves is not None and records is not None:
            checked, records, leaves = _only_clustered_genes(checked, records, leaves)

        values = GenesInRows(checked, workers) if axis == "obs" else GenesInColumns(checked)
        scores = values.scores(_cluster_of_each_row(present))
        arranged = _Arrangement(options.groupby, [rank_by_strongest(scores)], of_columns)
        if options.fits_result and axis == "obs" and records is not None:
            arranged = _fitted(
                adata, records, scores, arranged, options, has_tree=leaves is not None
            )
        columns = _columns(adata, axis, records, arranged, leaves, options)
        image = values.image(columns.image_column, standardize=options.standardize)

    notes = _note_on_adjustment(present)
    if leaves is not None:
        notes += [f"Upper tree: {x[0].lower()}{x[1:]}" for x in doubts(leaves.present.result)]
    if checked.n_records < n_records:
        notes.append(f"Left out: {n_records - checked.n_records:,} genes in no cluster.")
    if columns.widening is not None:
        image = image[:, columns.widening]
        notes.append("Rare groups are drawn wider.")

    painter = StripPainter(adata)
    strips = _column_strips(painter, axis, records, columns, arranged, average=options.average)
    if leaves is not None and arranged.groupby is None:
        strips.insert(0, _strip_of_clusters(leaves, columns))
    quantity = "z-score" if options.standardize else "expression"
    if not options.standardize and present.result.params.get("zero_center"):
        quantity = "centred expression"
    return Content(
        image=image,
        quantity=f"mean {quantity}" if options.average else quantity,
        shows_pairs=False,
        column_names=_column_names(adata, axis, records, columns, options),
        n_columns=columns.n_columns,
        row_strips=row_strips(adata, present, of_rows, painter),
        column_strips=strips,
        group_starts=columns.group_starts,
        group_names=[] if options.average else columns.group_names,
        named_above=arranged.groupby if options.fits_result else None,
        shows_group_means=options.average,
        column_tree=columns.tree,
        notes=notes,
    )


def _leaves_of_columns(
    adata: AnnData, present: PresentElements, records: np.ndarray | None, options: ExpressionOptions
) -> Leaves | None:
    other = result_of_columns(adata, present, options.groupby, options.gene_symbols)
    if other is None or records is None:
        return None
    if other.result.axis == "var":
        other = in_label_order(other.assigned())
    leaves = Leaves.of(adata, other, records)
    return leaves if leaves.has_record.any() else None


def _only_clustered_genes(
    checked: CheckedMatrix, genes: np.ndarray, leaves: Leaves
) -> tuple[CheckedMatrix, np.ndarray, Leaves]:
    kept = np.flatnonzero(leaves.has_record)
    checked = replace(checked, matrix=checked.matrix.take_records(kept))
    return checked, genes[kept], leaves._replace(place=leaves.place[kept])


def _fitted(
    adata: AnnData,
    cells: np.ndarray,
    scores: np.ndarray,
    given: _Arrangement,
    options: ExpressionOptions,
    *,
    has_tree: bool,
) -> _Arrangement:
    """Order the cells by the columns of `.obs` that explain most, and draw those unless told."""
    chosen = informative_columns(adata, cells, scores)
    annotations = given.annotations
    if options.annotate is UNSET_NAMES and given.groupby is None:
        annotations = [annotation.name for annotation in chosen]
    # An order that no strip explains would only puzzle.
    grouping = [x.name for x in chosen if x.can_group and x.name in annotations]
    ranks = [_groups(adata, "obs", name, cells).codes for name in grouping]
    groupby = given.groupby
    if groupby is None and grouping and not has_tree:
        groupby = grouping[0]
    return _Arrangement(groupby, [*ranks, rank_by_likeness(scores)], annotations)


def _columns(
    adata: AnnData,
    axis: Axis,
    records: np.ndarray | None,
    arranged: _Arrangement,
    leaves: Leaves | None,
    options: ExpressionOptions,
) -> Columns:
    groups = None if arranged.groupby is None else _groups(adata, axis, arranged.groupby, records)
    if options.average:
        return group_columns(groups, leaves)
    return record_columns(arranged.ranks, groups, leaves, widen=options.fits_result)


def _column_names(
    adata: AnnData,
    axis: Axis,
    records: np.ndarray | None,
    columns: Columns,
    options: ExpressionOptions,
) -> np.ndarray | None:
    if options.average:
        return np.array(columns.group_names, dtype=object)
    if records is None:
        return None
    names = symbols(adata, options.gene_symbols) if axis == "var" else names_of(adata, axis)
    return names[records[columns.order]]


def _column_strips(
    painter: StripPainter,
    axis: Axis,
    records: np.ndarray | None,
    columns: Columns,
    arranged: _Arrangement,
    *,
    average: bool,
) -> list[Strip]:
    if records is None:
        return []
    names = arranged.annotations
    if arranged.groupby is not None and not average:  # the first strip tells the groups apart
        names = list(dict.fromkeys([arranged.groupby, *names]))
    averaged_by = columns.image_column if average else None
    return [painter.strip(axis, name, records[columns.order], averaged_by) for name in names]


def _groups(adata: AnnData, axis: Axis, name: str, records: np.ndarray | None) -> pd.Categorical:
    levels, _ = levels_in_order(column(adata, axis, name, "groupby"))
    return levels[records]


def _cluster_of_each_row(present: PresentElements) -> np.ndarray:
    """Rows in no cluster get -1, and do not count. But without any cluster, all count as one."""
    spans = flat_spans_in_order(present)
    cluster = np.full(len(present.names), -1 if spans else 0)
    for index, span in enumerate(spans.values()):
        cluster[span] = index
    return cluster


def _strip_of_clusters(leaves: Leaves, columns: Columns) -> Strip:
    result = leaves.present.result
    labels = np.asarray(leaves.present.flat_labels)
    colors = to_rgba_array([*(leaves.colors[label] for label in labels), "white"])
    name = "module" if result.membership is not None else "cluster"
    name = "population" if result.is_populations else name
    return Strip(name, colors[leaves.place[columns.order]], {})


def _note_on_adjustment(present: PresentElements) -> list[str]:
    params = {} if present.result.is_populations else present.result.params
    names = [
        np.atleast_1d(params[x]) for x in ("batch_key", "covariates") if params.get(x) is not None
    ]
    return [f"Adjusted for {listing(np.concatenate(names))}."] if names else []
