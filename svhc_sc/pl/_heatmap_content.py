"""What a heatmap shows: its image and its strips. Nothing here draws."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgba_array
from matplotlib.patches import Rectangle
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from .._adata.columns import Axis, column, has_column, is_numeric, listing, names_of, other_axis
from .._adata.downstream.design import read_column
from .._adata.downstream.populations import (
    expression_source,
    find_markers,
    find_population_cells,
    marker_names,
)
from .._adata.downstream.ranking import MOST_MODULES, note_on_left_out
from .._adata.input.genes import symbols
from .._adata.input.sources import by_row
from .._adata.input.study import values_of_run
from .._adata.messages import user_workers
from .._adata.result.derived import MODULES, POPULATIONS, Default, result_key
from .._adata.result.present import PresentElements, doubts, find_present, reselect
from .._adata.result.slots import ANNOTATION_PALETTE, UNASSIGNED, result_keys
from .._adata.result.store import Result, read_result
from .._core.data.checked import CheckedMatrix
from .._core.data.matrix import Matrix
from .._core.data.prepare import Input, check_matrix
from .._core.data.standardised import Standardised
from .._core.distances import METRICS
from .._core.runtime.workers import Workers
from .._core.trees.tree import Tree, from_children
from ._clusters import (
    ORDERED_CMAPS,
    current_cluster_colors,
    flat_spans_in_order,
    informative_columns,
    is_short,
    level_colors,
    levels_in_order,
    node_colors,
    ramp,
)
from ._figures import (
    AS_TYPED,
    DIVERGING_CMAP,
    INK,
    LIGHT_GREY,
    bare,
    line_inches,
    shortened,
    style_colorbar,
    text_inches,
)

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


# --- What a heatmap shows where the user did not say: which result, which values, and which rows
# ---

_MOST_IN_WHOLE_TREE = 600  # genes; among more, those in no cluster would hide the clusters
_MOST_MODULE_GENES = 1000  # among more, large modules would leave small ones no room
_FEWEST_OF_A_MODULE = 10


class _UnsetFlag(int):
    def __repr__(self) -> str:
        return "False"


class _UnsetNames(tuple[str, ...]):
    __slots__ = ()


# These equal the defaults in the signature, but can be told from the same values given by a user.
UNSET_VALUES: Any = Default("correlation")
FITTED_EXPRESSION: Any = Default("expression")  # for the report: all else is chosen as if unset
FITTED_CORRELATION: Any = Default("correlation")
UNSET_FLAG: Any = _UnsetFlag(False)
UNSET_NAMES: Any = _UnsetNames()


class Rows(NamedTuple):
    present: PresentElements
    notes: list[str]


def choose_key(adata: AnnData, key: str, *, may_show_both: bool) -> str:
    """With results for both axes and no key, that of the genes has the rows."""
    if isinstance(key, Default) and may_show_both:
        of_genes = _results_of(adata, "var")
        if of_genes and _results_of(adata, "obs"):
            return str(key) if key in of_genes else of_genes[0]
    return result_key(adata, key)


def result_of_columns(
    adata: AnnData, rows: PresentElements, groupby: str | None, gene_symbols: str | None
) -> PresentElements | None:
    """The result whose tree goes above the matrix. With `groupby`, only one of those groups."""
    for key in _results_of(adata, "obs" if rows.result.axis == "var" else "var"):
        try:
            present = find_present(adata, key, gene_symbols)
        except (KeyError, ValueError):  # its names or its groups are gone
            continue
        if groupby in (None, present.result.groupby) and len(present.leaves) > 1:
            return present
    return None


def choose_rows(
    present: PresentElements, assigned_only: Any, *, fits_result: bool, marked: np.ndarray
) -> Rows:
    """Leave out what would hide the clusters, if the heatmap `fits_result`. `marked` rows stay."""
    result = present.result
    has_modules = result.membership is not None
    if assigned_only is not UNSET_FLAG or not fits_result:
        return Rows(in_label_order(present.assigned() if assigned_only else present), [])
    is_crowded = result.axis == "var" and len(present.leaves) > _MOST_IN_WHOLE_TREE
    members = list(present.members_by_centrality.values())
    if not members or not (has_modules or is_crowded):
        return Rows(present, [])

    is_assigned = np.isin(np.arange(len(present.leaves)), np.concatenate(members))
    notes = []
    if has_modules and len(members) > MOST_MODULES:
        n_modules = len(members)
        with_marks = [places for places in members[MOST_MODULES:] if np.isin(places, marked).any()]
        members = members[:MOST_MODULES] + with_marks
        if note := note_on_left_out(len(members), n_modules):
            notes.append(note)

    n_each = _genes_of_each(np.array([len(places) for places in members]), has_modules=has_modules)
    shown = np.union1d(np.concatenate([places[:n_each] for places in members]), marked)
    is_left_out = ~np.isin(np.arange(len(present.leaves)), shown)
    if n_unassigned := np.count_nonzero(is_left_out & ~is_assigned):
        genes = "1 gene" if n_unassigned == 1 else f"{n_unassigned:,} genes"
        notes.append(f"Left out: {genes} in no {'module' if has_modules else 'cluster'}.")
    if n_members := np.count_nonzero(is_left_out[np.concatenate(members)]):
        notes.append(f"Of large modules, only the {n_each} most central genes are shown.")
        notes.append(f"That leaves out {n_members:,}.")
    return Rows(in_label_order(present.take(shown)), notes)


def _genes_of_each(sizes: np.ndarray, *, has_modules: bool) -> int:
    """The most genes to show of one cluster."""
    if not has_modules:
        return int(sizes.max())
    limits = np.arange(_FEWEST_OF_A_MODULE, max(sizes.max(), _FEWEST_OF_A_MODULE) + 1)
    totals = np.minimum(sizes, limits[:, None]).sum(axis=1)
    return int(limits[totals <= _MOST_MODULE_GENES].max(initial=_FEWEST_OF_A_MODULE))


def _results_of(adata: AnnData, axis: str) -> list[str]:
    """The keys of an axis's results, the best to draw first."""
    results = []
    for key in result_keys(adata):
        with suppress(ValueError):  # a damaged result must not keep another from being drawn
            results.append(read_result(adata, key))
    results = [result for result in results if result.axis == axis]
    return [result.key for result in sorted(results, key=_preference)]


def _preference(result: Result) -> tuple[int, bool]:
    """Modules and populations say more than a plain tree, but a single population says less."""
    if result.is_populations:
        kind = 0 if len(result.flat) > 1 else 2
    else:
        kind = 0 if result.membership is not None else 1
    return kind, result.key not in (MODULES, POPULATIONS)


# --- The content of a heatmap of expression: the result's rows against the other axis ---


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


# --- The content of a heatmap of populations: the tree's leaves against the marker genes ---

_MARKERS_PER_POPULATION = 5
_MOST_MARKERS = 90  # in all, so that their names can be read; but each population has one


@dataclass(frozen=True, eq=False)
class Markers:
    """Each population's markers, and their mean in each leaf of the tree."""

    genes: np.ndarray  # their names, population by population
    labels: np.ndarray  # of the population that each marks
    means: pd.DataFrame  # (leaves, genes), indexed by leaf

    @classmethod
    def of(
        cls, adata: AnnData, present: PresentElements, gene_symbols: str | None
    ) -> Markers | None:
        """None if there are none, as with one population, or with an embedding and no genes."""
        found = find_population_cells(adata, present.result.key)
        use = expression_source(adata, present.result)
        n_each = np.clip(_MOST_MARKERS // max(1, len(found.labels)), 1, _MARKERS_PER_POPULATION)
        by_population = find_markers(adata, found, use, int(n_each))
        n_markers = [len(columns) for columns in by_population]
        if not any(n_markers):
            return None

        columns = np.concatenate(by_population)
        gene_names = marker_names(adata, use, gene_symbols)
        means = _leaf_means(adata, present, use, found.cells, columns, gene_names)
        return cls(gene_names[columns], np.repeat(found.labels, n_markers), means)


def marker_content(
    adata: AnnData,
    present: PresentElements,
    markers: Markers,
    annotate: Sequence[str],
    colors: dict[str, str],
    *,
    standardize: bool,
) -> Content:
    """The leaves that are shown, against the markers of their populations."""
    of_cells, of_genes = split_annotations(adata, present, annotate)
    if of_genes:
        msg = f"{listing(of_genes)} describe the genes, which only values='expression' annotates."
        raise ValueError(msg)

    means = markers.means
    if standardize:
        # Among the cells, a rare population's z-scores would dwarf all others. Among all leaves,
        # and not only those shown, a marker stays high when one zooms in on its population.
        means = (means - means.mean()) / means.std(ddof=0)
    is_shown = np.isin(markers.labels, list(present.slices(present.result.flat)))
    if not is_shown.any():  # such as a population that is only ever lower than the others
        is_shown[:] = True
    labels = markers.labels[is_shown]
    _, group_starts = np.unique(labels, return_index=True)

    quantity = "z-score" if standardize else "expression"
    return Content(
        image=means.reindex(present.leaves).to_numpy()[:, is_shown],
        quantity=quantity if present.result.groupby is None else f"{quantity}, by group",
        shows_pairs=False,
        column_names=markers.genes[is_shown],
        n_columns=len(labels),
        row_strips=row_strips(adata, present, of_cells, StripPainter(adata)),
        column_strips=[Strip("markers", to_rgba_array([colors[label] for label in labels]), {})],
        group_starts=sorted(group_starts),
        group_names=labels[np.sort(group_starts)].tolist(),
    )


def _leaf_means(
    adata: AnnData,
    present: PresentElements,
    use: str,
    cells: np.ndarray,
    columns: np.ndarray,
    gene_names: np.ndarray,
) -> pd.DataFrame:
    """Average these `columns` of the matrix `use` over each leaf's `cells`."""
    place_of_cell = present.places_of_rows(adata, cells)
    is_in_leaf = place_of_cell >= 0
    places, row_of_cell = np.unique(place_of_cell[is_in_leaf], return_inverse=True)

    # A gene may mark several populations, but is read once.
    distinct, distinct_of_column = np.unique(columns, return_inverse=True)
    with user_workers(None) as workers:
        source = values_of_run(adata, present.result.entry, use, workers).source
        matrix = Matrix.of(by_row(source, use), cells[is_in_leaf], distinct)
        data = Standardised.of(check_matrix(Input(matrix, gene_names[distinct]), workers), workers)
        means = expression_image(data, row_of_cell, workers, standardize=False)
    return pd.DataFrame(means[distinct_of_column].T, index=present.leaves[places])


# --- The columns of an expression heatmap: their order, their groups, and the tree above them ---

_NARROWEST_GROUP = 0.025  # as a share of the width; a narrower one has no room for its name
_MOST_WIDENED_GROUPS = 30
_MOST_CLUSTERED = 300  # columns; the best order of more takes seconds, and cannot be seen


class ColumnTree(NamedTuple):
    tree: Tree
    colors: np.ndarray  # of its nodes
    centres: np.ndarray  # the middle column of each leaf, from the left


@dataclass(frozen=True, eq=False)
class Columns:
    """One for each record, or one for each group."""

    order: np.ndarray  # of the records, from left to right; those of a widened group repeat
    image_column: np.ndarray  # of each record
    n_columns: int
    group_starts: list[int] = field(default_factory=list)
    group_names: list[str] = field(default_factory=list)
    tree: ColumnTree | None = None
    widening: np.ndarray | None = None  # the image's column to show in each pixel, if any repeats


class Leaves(NamedTuple):
    """Where the records are in the other axis's result."""

    present: PresentElements
    place: np.ndarray  # of each record; one beyond the last for those that it does not have
    colors: dict[str, str]

    @classmethod
    def of(cls, adata: AnnData, present: PresentElements, records: np.ndarray) -> Leaves:
        place = present.places_of_rows(adata, records)
        place[place < 0] = len(present.leaves)
        return cls(present, place, current_cluster_colors(adata, present))

    @property
    def has_record(self) -> np.ndarray:
        """A mask of the records that are in the tree."""
        return self.place < len(self.present.leaves)

    def groups(self) -> pd.Categorical:
        """Each record's group if the leaves are the user's groups, and else its cluster."""
        present = self.present
        result = present.result
        if result.groupby is not None and not result.has_found_groups:
            labels = present.names
        else:
            labels = np.asarray(present.flat_labels)
        return pd.Categorical(np.array([*labels, None])[self.place], pd.unique(labels))

    def tree_over(self, column_of_record: np.ndarray) -> ColumnTree | None:
        is_in_tree = self.has_record
        centres = pd.Series(column_of_record[is_in_tree]).groupby(self.place[is_in_tree]).mean()
        if len(centres) < 2:
            return None
        tree, nodes = self.present.take(centres.index.to_numpy()).pruned
        colors = node_colors(self.present.result, self.colors)[nodes]
        return ColumnTree(tree, colors, centres.to_numpy())


def rank_by_strongest(scores: np.ndarray) -> np.ndarray:
    """Rank the records by the cluster in which they are highest, and then by how high."""
    return np.argsort(np.lexsort((-scores.max(axis=1), scores.argmax(axis=1))))


def rank_by_likeness(scores: np.ndarray) -> np.ndarray:
    """Rank few records so that similar ones are neighbours."""
    if not 2 < len(scores) <= _MOST_CLUSTERED:
        return rank_by_strongest(scores)
    return np.argsort(leaves_list(linkage(scores, "average", optimal_ordering=True)))


def record_columns(
    ranks: list[np.ndarray], groups: pd.Categorical | None, leaves: Leaves | None, *, widen: bool
) -> Columns:
    """A column for each record: by the tree or by group, and then by each of the `ranks`."""
    if leaves is not None:
        groups = leaves.groups()
        ranks = [leaves.place, *ranks]
    elif groups is not None:
        ranks = [_numbered(groups)[0], *ranks]
    order = np.lexsort(ranks[::-1])

    starts = np.empty(0, np.int64)
    names: list[str] = []
    if groups is not None:
        group_of_record, all_names = _numbered(groups)
        starts = np.flatnonzero(np.diff(group_of_record[order], prepend=-1))
        names = all_names[group_of_record[order][starts]].tolist()
    if leaves is not None:
        names = [name if name != UNASSIGNED else "" for name in names]
        names = names if all(map(is_short, names)) else []

    widths = _widths(starts, len(order)) if widen else np.ones(len(order), np.int64)
    left_edges = np.cumsum(widths) - widths
    n_columns = int(widths.sum())
    pixel = pixel_of_each(n_columns)
    first_pixels, image_column = np.unique(pixel[left_edges], return_inverse=True)
    widening = np.searchsorted(first_pixels, np.arange(pixel[-1] + 1), side="right") - 1
    place_of_record = np.argsort(order)
    middles = left_edges + (widths - 1) / 2
    return Columns(
        order=np.repeat(order, widths),
        image_column=image_column[place_of_record],
        n_columns=n_columns,
        group_starts=left_edges[starts].tolist(),
        group_names=names,
        tree=None if leaves is None else leaves.tree_over(middles[place_of_record]),
        widening=widening if n_columns > len(order) else None,
    )


def _widths(group_starts: np.ndarray, n_records: int) -> np.ndarray:
    """The columns that each record takes. Among many cells, those of a rare group take several."""
    if n_records <= _MOST_CLUSTERED or not 1 < len(group_starts) <= _MOST_WIDENED_GROUPS:
        return np.ones(n_records, np.int64)
    sizes = np.diff(group_starts, append=n_records)
    # Widening some groups makes the others narrower, so try each number of widened groups.
    n_widened = np.arange(len(sizes))
    cells_in_others = np.cumsum(np.sort(sizes)[::-1])[::-1]
    n_columns = np.max(cells_in_others / (1 - _NARROWEST_GROUP * n_widened))
    widths = np.maximum(sizes, int(_NARROWEST_GROUP * n_columns))
    edges = (np.arange(size + 1) * width // size for size, width in zip(sizes, widths, strict=True))
    return np.concatenate([np.diff(each) for each in edges])


def group_columns(groups: pd.Categorical, leaves: Leaves | None) -> Columns:
    """A column for each group."""
    if leaves is not None:  # the groups of the tree go first, in its order
        names = groups.categories.astype(str)
        in_tree = names.get_indexer(leaves.present.names)
        order = pd.unique(np.append(in_tree[in_tree >= 0], np.arange(len(names))))
        groups = groups.reorder_categories(groups.categories[order])
    group_of_record, names = _numbered(groups)
    return Columns(
        order=np.arange(len(groups)),
        image_column=group_of_record,
        n_columns=len(names),
        group_names=names.tolist(),
        tree=None if leaves is None else leaves.tree_over(group_of_record),
    )


def _numbered(groups: pd.Categorical) -> tuple[np.ndarray, np.ndarray]:
    """Each record's group, and the groups' names. Records without a group form the last one."""
    names = np.array([*map(str, groups.categories), MISSING_LABEL], dtype=object)
    codes = groups.codes.astype(np.int64)
    codes[codes < 0] = len(names) - 1
    used_codes, group_of_record = np.unique(codes, return_inverse=True)
    return group_of_record, names[used_codes]


# --- The matrices that a heatmap shows, averaged down to a size that a figure can hold ---

MOST_PIXELS = 2000  # along one side; it bounds the memory, whatever the size of the data
_VALUES_AT_ONCE = 2**22
_QUANTITY_OF_METRIC = {
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "cosine": "cosine similarity",
    "euclidean": "Euclidean distance",
}


def pixel_of_each(n_positions: int) -> np.ndarray:
    """The pixel of each row or column. If there are too many, neighbours share one."""
    n_pixels = min(n_positions, MOST_PIXELS)
    return np.arange(n_positions) * n_pixels // n_positions


def pair_image(checked: CheckedMatrix, metric: str, workers: Workers) -> tuple[np.ndarray, str]:
    """The similarity or distance of all pairs of elements, and the name of that quantity."""
    n_elements = checked.n_elements
    if n_elements > MOST_PIXELS:
        # The mean correlation between two pixels' elements is the product of their mean z-scores,
        # so the matrix of all pairs is never formed.
        weights = _averaging_weights(pixel_of_each(n_elements))
        image = Standardised.of(checked, workers).gram(weights, workers)
        return image, f"mean {_QUANTITY_OF_METRIC['pearson']}"

    if metric not in _QUANTITY_OF_METRIC:
        metric = "pearson"
    if n_elements > 1:
        distances = squareform(METRICS[metric].observed(checked, workers))
    else:
        distances = np.zeros((1, 1))
    image = 1 - distances if METRICS[metric].unitless else distances
    return image, _QUANTITY_OF_METRIC[metric]


def expression_image(
    data: Standardised, column_of_record: np.ndarray, workers: Workers, *, standardize: bool
) -> np.ndarray:
    """The means over the records that share a column, of shape (pixels of elements, columns)."""
    checked = data.checked
    weights = _averaging_weights(pixel_of_each(checked.n_elements))
    if standardize:
        means = data.group_means(weights, column_of_record, workers)
    else:
        # Undo the scaling, and then the centring.
        unscaled = replace(data, factor=1 / data.scaling.scale)
        means = unscaled.group_means(weights, column_of_record, workers)
        means = means + checked.summary.mean @ weights
    image = means.T

    # Where a pixel is a single value, a missing one is shown as missing and not as filled in.
    is_unaveraged = image.shape == (checked.n_elements, checked.n_records)
    if is_unaveraged and checked.summary.has_missing and checked.matrix.in_memory:
        is_missing = np.isnan(checked.matrix.whole().dense())
        image[is_missing[:, np.argsort(column_of_record)]] = np.nan
    return image


class GenesInRows:
    """The values of a tree of genes, which may be streamed."""

    def __init__(self, checked: CheckedMatrix, workers: Workers) -> None:
        self._data = Standardised.of(checked, workers)
        self._workers = workers

    def scores(self, cluster_of_row: np.ndarray) -> np.ndarray:
        """The mean z-scores, as (columns, clusters)."""
        return self._data.scores(_averaging_weights(cluster_of_row), self._workers)

    def image(self, image_column: np.ndarray, *, standardize: bool) -> np.ndarray:
        return expression_image(self._data, image_column, self._workers, standardize=standardize)


@dataclass(frozen=True, eq=False)
class GenesInColumns:
    """The same for a tree of samples. Z-scores of each sample would show only genes' abundance."""

    checked: CheckedMatrix

    def scores(self, cluster_of_row: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._means(cluster_of_row, standardize=True).T)

    def image(self, image_column: np.ndarray, *, standardize: bool) -> np.ndarray:
        by_gene = self._means(pixel_of_each(self.checked.n_elements), standardize=standardize)
        return _observed_means(by_gene.T, _averaging_weights(image_column)).T

    def _means(self, group_of_row: np.ndarray, *, standardize: bool) -> np.ndarray:
        """(groups, genes). Of many cells, only a few genes are made dense at a time."""
        matrix = self.checked.matrix
        weights = _averaging_weights(group_of_row)
        means = np.empty((weights.shape[1], matrix.n_records), np.float32)
        n_at_once = max(1, _VALUES_AT_ONCE // matrix.n_elements)
        for start in range(0, matrix.n_records, n_at_once):
            genes = slice(start, start + n_at_once)
            values = pd.DataFrame(matrix.take_records(genes).whole().dense(), dtype=np.float64)
            if standardize:
                spread = values.std(ddof=0).where(values.max() > values.min(), np.inf)
                values = (values - values.mean()) / spread
            means[:, genes] = _observed_means(values.to_numpy(), weights)
        return means


def _observed_means(values: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Average groups of rows. A mean is missing only if all its values are."""
    with np.errstate(invalid="ignore"):
        return (weights.T @ np.nan_to_num(values)) / (weights.T @ np.isfinite(values))


def _averaging_weights(groups: np.ndarray) -> sparse.csr_array:
    """The weights of each group's mean, of shape (elements, groups). Group -1 is left out."""
    members = np.flatnonzero(groups >= 0)
    group_of_member = groups[members]
    group_sizes = np.bincount(group_of_member)
    weights = 1 / group_sizes[group_of_member]
    shape = (len(groups), groups.max() + 1)
    return sparse.csr_array((weights, (members, group_of_member)), shape)


# --- Modules in the order of their labels, which no flipping of their tree's branches need give ---
#
# Only the joins between modules have to go, and no test is about those. The modules of one parent,
# and all that have none, hang from one bar.


def in_label_order(present: PresentElements) -> PresentElements:
    """Reorder a result of `tl.modules`, if only the genes of its modules are shown."""
    spans = present.slices(present.result.flat).values()
    places = [np.arange(span.start, span.stop) for span in spans]
    if present.result.membership is None or sum(map(len, places)) < len(present.leaves):
        return present
    return _InLabelOrder(**_fields(present.take(np.concatenate(places))))


def _fields(present: PresentElements) -> dict[str, Any]:
    return {field.name: getattr(present, field.name) for field in fields(present)}


class _InLabelOrder(PresentElements):
    """Here a place is a row of the heatmap, and no longer a rank in tree order."""

    @cached_property
    def spans(self) -> np.ndarray:
        """Only those of clusters are set."""
        result = self.result
        place_of_leaf = np.full(result.tree.n_leaves, -1)
        place_of_leaf[self.leaves] = np.arange(len(self.leaves))
        spans = np.zeros((len(result.clades), 2), np.int64)
        for row in result.clusters.values():
            places = place_of_leaf[result.members(row)]
            places = places[places >= 0]
            if len(places):
                spans[row] = places.min(), places.max() + 1
        return spans

    @cached_property
    def pruned(self) -> tuple[Tree, np.ndarray]:
        result = self.result
        tree, stored_nodes = PresentElements(**_fields(self)).pruned
        n_leaves = tree.n_leaves
        leaf_of_place = np.argsort(np.argsort(self.leaves))  # as `Tree.pruned` numbers them
        spans = self.slices(result.flat)
        module_of_id = np.empty(2 * n_leaves - 1, np.int64)
        for module, span in enumerate(spans.values()):
            module_of_id[leaf_of_place[span]] = module

        merges = _Merges(n_leaves)
        new_id = np.arange(2 * n_leaves - 1)
        top = [int(leaf_of_place[span.start]) for span in spans.values()]
        for node, (left, right) in enumerate(tree.children.tolist()):
            module = module_of_id[left] if module_of_id[left] == module_of_id[right] else -1
            module_of_id[n_leaves + node] = module
            if module >= 0:
                top[module] = merges.join([new_id[left], new_id[right]], stored_nodes[node])
                new_id[n_leaves + node] = top[module]

        families: dict[str, list[int]] = {}
        for label, module_top in zip(spans, top, strict=True):
            families.setdefault(label.partition(".")[0], []).append(module_top)
        tops = [merges.join(ids, result.clusters[label]) for label, ids in families.items()]
        merges.join(tops, len(result.clades) - 1)
        nodes = np.array(merges.stored_nodes, dtype=np.int64)
        return from_children(np.reshape(merges.children, (-1, 2)), result.tree.height[nodes]), nodes


class _Merges:
    """A tree under construction, each of whose nodes stands for a stored one."""

    def __init__(self, n_leaves: int) -> None:
        self.n_leaves = n_leaves
        self.children: list[tuple[int, int]] = []
        self.stored_nodes: list[int] = []

    def join(self, ids: list[int], stored_node: int) -> int:
        """Join the ids from left to right at one height, and return the id of them all."""
        joined = ids[0]
        for right in ids[1:]:
            self.children.append((joined, right))
            self.stored_nodes.append(stored_node)
            joined = self.n_leaves + len(self.children) - 1
        return joined


# --- Columns of `.obs` and `.var` as colour strips ---

_NO_VALUE_COLOR = "white"
_N_SHADES = 256


@dataclass(frozen=True, eq=False)
class Strip:
    name: str
    colors: np.ndarray  # (positions, 4), as RGBA
    legend_entries: dict[str, np.ndarray]
    scale: ScalarMappable | None = None  # only for numbers

    def draw(self, ax: Axes, *, vertical: bool) -> None:
        image = self.colors[:, None] if vertical else self.colors[None]
        bare(ax).imshow(image, aspect="auto", interpolation="nearest")


class StripPainter:
    """Makes one figure's strips. Each takes colours that those before it have not used."""

    def __init__(self, adata: AnnData) -> None:
        self._adata = adata
        self._colors = cycle(ANNOTATION_PALETTE)
        self._cmaps = cycle(ORDERED_CMAPS)

    def strip(
        self, axis: Axis, name: str, rows: np.ndarray, groups: np.ndarray | None = None
    ) -> Strip:
        """Colour these `rows` of a column, or their `groups` by the mean or the commonest level."""
        adata = self._adata
        values = (
            read_column(adata, name) if axis == "obs" else column(adata, axis, name, "annotate")
        )
        if is_numeric(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
            if groups is not None:
                numbers = pd.Series(numbers).groupby(groups).mean().to_numpy()
            return _strip_of_numbers(name, numbers, next(self._cmaps))

        levels, has_order = levels_in_order(values)
        codes = levels.codes[rows]
        if groups is not None:
            codes = _commonest_codes(codes, groups)
        colors = level_colors(
            adata, values, levels, self._colors, next(self._cmaps) if has_order else None
        )
        # The last colour is for the code -1, which is a missing value.
        palette = to_rgba_array([*colors, _NO_VALUE_COLOR])
        shown_codes = np.unique(codes[codes >= 0])
        entries = {str(levels.categories[code]): palette[code] for code in shown_codes}
        return Strip(name, palette[codes], entries | _missing_entry(codes < 0))


def _strip_of_numbers(name: str, numbers: np.ndarray, cmap: str) -> Strip:
    is_finite = np.isfinite(numbers)
    finite = numbers[is_finite]
    limits = Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)
    shades = ListedColormap(ramp(cmap, _N_SHADES)).with_extremes(bad=_NO_VALUE_COLOR)
    scale = ScalarMappable(limits, shades)
    colors = scale.to_rgba(np.ma.masked_invalid(numbers))
    return Strip(name, colors, _missing_entry(~is_finite), scale)


def _commonest_codes(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The commonest code of each group, in the order of the groups."""
    pairs = pd.DataFrame({"group": groups, "code": codes})
    commonest_first = pairs.value_counts().reset_index()
    commonest = commonest_first.drop_duplicates("group")
    return commonest.sort_values("group")["code"].to_numpy()


def _missing_entry(is_missing: np.ndarray) -> dict[str, np.ndarray]:
    """The legend's entry for missing values, if there are any."""
    if not is_missing.any():
        return {}
    return {MISSING_LABEL: to_rgba_array(_NO_VALUE_COLOR)[0]}


# --- The colour scale of a heatmap's matrix ---

# Up to so many, each value can be seen, and none is cut off.
_FEW_PAIRS = 5000
_FEW_VALUES = 500
# Of more, those beyond this quantile are cut off.
_PAIRS_QUANTILE = 0.995
_VALUES_QUANTILE = 0.98
_ROUNDING_ERROR = 1e-9  # a zero that was centred and restored may be slightly negative


def color_scale(
    content: Content, cmap: Colormap | None, vmin: float | None, vmax: float | None
) -> ScalarMappable:
    """Choose limits that a few extreme values do not stretch, around zero if both signs matter."""
    values = _values_to_scale(content)
    quantile = _upper_quantile(content, values.size)
    low, high = np.quantile(values, [1 - quantile, quantile])
    is_similarity = content.shows_pairs and "distance" not in content.quantity
    is_signed = "z-score" in content.quantity or low < -_ROUNDING_ERROR

    if is_signed or (is_similarity and low == high):
        largest = np.quantile(np.abs(values), quantile)
        high = float(f"{largest:.2g}") or 1.0  # two digits, for the colour bar
        low = -high
        default_cmap = DIVERGING_CMAP
    else:
        if high <= low:  # nearly all values are the same
            high = values.max() or 1.0
        default_cmap = "Reds" if is_similarity else rcParams["image.cmap"]

    if vmin is None:
        vmin = low
    if vmax is None:
        vmax = high
    cmap = colormaps.get_cmap(cmap or default_cmap).with_extremes(bad=LIGHT_GREY)
    return ScalarMappable(Normalize(vmin, vmax), cmap)


def cut_off_ends(content: Content, scale: ScalarMappable) -> str:
    """The ends of the scale that have values beyond them, as a colour bar's `extend`."""
    values = _values_to_scale(content)
    low, high = scale.get_clim()
    slack = 0.03 * (high - low)  # the limits are rounded
    has_lower = (values < low - slack).any()
    has_higher = (values > high + slack).any()
    if has_lower and has_higher:
        return "both"
    if has_lower:
        return "min"
    if has_higher:
        return "max"
    return "neither"


def _upper_quantile(content: Content, n_values: int) -> float:
    if content.shows_pairs:
        return 1.0 if n_values <= _FEW_PAIRS else _PAIRS_QUANTILE
    return 1.0 if n_values <= _FEW_VALUES else _VALUES_QUANTILE


def _values_to_scale(content: Content) -> np.ndarray:
    """The finite values. Of pairs, each counts once, and no element with itself."""
    values = content.image
    if content.shows_pairs and len(values) > 1:
        values = values[np.triu_indices(len(values), 1)]
    return values[np.isfinite(values)]


# --- A heatmap's colour bars and legends, set like text: side by side, then on the next line ---

MISSING_LABEL = "missing"

# Lengths in line heights, so that they follow the font.
COLORBAR_HEIGHT = 2.6  # with its title and its ticks
_COLORBAR_WIDTH = 9
_SWATCH_WIDTH = 1.0
_SPACE_WIDTH = 0.8

_BOLD_WIDENING = 1.15  # titles are bold, but are measured in regular type
_MOST_ENTRIES_A_LINE = 12  # a bound, so that of thousands of levels only a few are measured


class _PlacedEntry(NamedTuple):
    x: float  # inches
    line: int  # the title is on line 0
    text: str
    color: Any  # None for an entry without a swatch


@dataclass(frozen=True, eq=False)
class Legend:
    """A title, and beneath it a colour bar, entries, or both. Lengths are in inches."""

    title: str
    entries: dict[str, Any]  # each label's colour
    scale: ScalarMappable | None
    fontsize: float
    widest: float
    most_lines: int  # of entries

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def width(self) -> float:
        title_width = text_inches([self._short_title], self.fontsize) * _BOLD_WIDENING
        right_ends = [entry.x + self._entry_width(entry.text) for entry in self._placed_entries]
        return max(self._colorbar_width, title_width, *right_ends)

    @cached_property
    def height(self) -> float:
        n_lines: float = max((entry.line + 1 for entry in self._placed_entries), default=0)
        if self.scale is not None:
            n_lines = max(n_lines, COLORBAR_HEIGHT)
        return n_lines * self.line_height

    def draw_entries(self, ax: Axes) -> None:
        """Draw the title and the entries, with x in inches and y in lines from the top."""
        line_height = self.line_height
        style: dict[str, Any] = {"va": "center", "size": self.fontsize, **AS_TYPED}
        ax.set(xlim=(0, self.width), ylim=(self.height / line_height, 0), facecolor="none")
        ax.text(0, 0.5, self._short_title, weight="bold", **style)
        for entry in self._placed_entries:
            if entry.color is not None:
                swatch = Rectangle(
                    (entry.x, entry.line + 0.15),
                    width=0.7 * line_height,
                    height=0.7,
                    fc=entry.color,
                    ec=INK,
                    lw=0.3,
                    clip_on=False,
                )
                ax.add_patch(swatch)
            ax.text(entry.x + _SWATCH_WIDTH * line_height, entry.line + 0.5, entry.text, **style)

    def draw_colorbar(self, ax: Axes, **style: Any) -> Axes:
        """Draw the colour bar beneath the title in `ax`, and return the bar's axes."""
        assert self.scale is not None
        box = ax.get_position()
        # One line height, as a share of the figure's width and of its height.
        unit_x = box.width / self.width * self.line_height
        unit_y = box.height / self.height * self.line_height
        left = box.x0 + unit_x / 2
        bottom = box.y1 - 1.6 * unit_y
        bar_ax = ax.figure.add_axes((left, bottom, (_COLORBAR_WIDTH - 1) * unit_x, unit_y / 2))

        ax.figure.colorbar(self.scale, cax=bar_ax, orientation="horizontal", **style)
        bar_ax.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
        bar_ax.xaxis.get_offset_text().set_fontsize(self.fontsize)
        style_colorbar(bar_ax, self.fontsize)
        return bar_ax

    @property
    def _short_title(self) -> str:
        return shortened([self.title], self.fontsize, self.widest / _BOLD_WIDENING)[0]

    @property
    def _colorbar_width(self) -> float:
        if self.scale is None:
            return 0.0
        return (_COLORBAR_WIDTH + _SPACE_WIDTH) * self.line_height

    def _entry_width(self, text: str) -> float:
        swatch_and_space = (_SWATCH_WIDTH + _SPACE_WIDTH) * self.line_height
        return text_inches([text], self.fontsize) + swatch_and_space

    @cached_property
    def _placed_entries(self) -> list[_PlacedEntry]:
        """As many entries as fit, then a count of the rest. The one for missing values stays."""
        entries = list(self.entries.items())
        always_shown = []
        if entries and entries[-1][0] == MISSING_LABEL:
            always_shown.append(entries.pop())

        n_shown = min(len(entries), _MOST_ENTRIES_A_LINE * self.most_lines)
        while True:
            shown = entries[:n_shown]
            if n_shown < len(entries):
                shown.append((f"and {len(entries) - n_shown:,} more", None))
            placed = self._set_in_lines(shown + always_shown)
            if n_shown == 0 or placed[-1].line <= self.most_lines:
                return placed
            n_fitting = sum(entry.line <= self.most_lines for entry in placed)
            n_shown = min(n_shown - 1, n_fitting)

    def _set_in_lines(self, entries: Iterable[tuple[str, Any]]) -> list[_PlacedEntry]:
        # The space after a line's last entry may stick out.
        right_edge = self.widest + _SPACE_WIDTH * self.line_height
        placed = []
        x = self._colorbar_width
        line = 1
        for label, color in entries:
            text = shortened([label], self.fontsize, self.widest - 2 * self.line_height)[0]
            width = self._entry_width(text)
            if x > self._colorbar_width and x + width > right_edge:
                x = 0.0
                line += 1
            placed.append(_PlacedEntry(x, line, text, color))
            x += width
        return placed


def arrange_legends(
    legends: Iterable[Legend], width: float
) -> tuple[list[tuple[float, float]], float]:
    """Each legend's top left corner, and the height of them all."""
    corners = []
    x = y = bottom = 0.0
    for legend in legends:
        if x > 0 and x + legend.width > width:
            x = 0.0
            y = bottom + legend.line_height / 3
        corners.append((x, y))
        x = x + legend.width + legend.line_height / 2
        bottom = max(bottom, y + legend.height)
    return corners, bottom
