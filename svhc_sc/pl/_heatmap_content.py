"""What a heatmap shows: its rows, its columns, its image and its strips. Nothing here draws.

The rows are a result's elements. The columns are the elements again, the markers of populations,
or the records: the cells for a tree of genes, and the genes for a tree of samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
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
from .._adata.result.derived import CLUSTERS, MODULES, POPULATIONS, result_key
from .._adata.result.present import MatchedResult, caveats, find_present, reselect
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
    cluster_rgba,
    current_cluster_colors,
    flat_clusters,
    informative_columns,
    is_short,
    level_colors,
    levels_in_order,
    ramp,
)

MOST_PIXELS = 2000  # along one side; it bounds the memory, whatever the size of the data


class Strip(NamedTuple):
    """A band of colour beside the rows, or above the columns."""

    name: str
    colors: np.ndarray  # (rows or columns, 4), as RGBA
    legend: dict[str, Any]  # each label's colour
    scale: ScalarMappable | None = None  # only for numbers


class Options(NamedTuple):
    """As `pl.svhc_heatmap` describes them."""

    values: str | None
    annotate: Sequence[str] | None
    groupby: str | None
    average: bool
    standardize: bool
    gene_symbols: str | None


@dataclass(eq=False)
class Content:
    image: np.ndarray  # smaller than rows by columns, if neighbours were averaged
    quantity: str  # the colour bar's title
    n_columns: int
    column_names: np.ndarray | None
    notes: list[str]
    shows_pairs: bool = False
    row_strips: Sequence[Strip] = ()
    column_strips: Sequence[Strip] = ()
    groups: Sequence[tuple[int, str]] = ()  # each one's first column, and its name or ""
    groupby: str | None = None
    # With its clusters' colours, and the middle column of each leaf.
    column_tree: tuple[MatchedResult, dict[str, str], np.ndarray] | None = None


def choose_content(
    adata: AnnData, whole: MatchedResult, shown: MatchedResult, options: Options
) -> Content:
    """The values that were asked for, or else those that fit the result and the other options."""
    result = whole.result
    annotate = options.annotate or []
    of_rows = [name for name in annotate if has_column(adata, result.axis, name)]
    of_columns = [name for name in annotate if name not in of_rows]
    if unknown := [x for x in of_columns if not has_column(adata, other_axis(result.axis), x)]:
        msg = (
            f"`annotate`: no column {listing(unknown)}. `.obs` has: {listing(adata.obs.columns)}. "
            f"`.var` has: {listing(adata.var.columns)}."
        )
        raise KeyError(msg)
    if options.annotate is None and result.axis == "obs":
        of_rows = _annotations_of_samples(adata, shown)

    values = options.values
    if values is None and (options.groupby or of_columns or result.membership is not None):
        values = "expression"
    if values is None and result.axis == "var" and _tree_of_columns(adata, "obs", options):
        values = "expression"

    painter = _Painter(adata)
    content = None
    if values == "expression":
        content = _expression_content(adata, shown, options, of_columns, painter)
    elif of_columns:
        msg = f"{listing(of_columns)} describe the other axis, which needs values='expression'."
        raise ValueError(msg)
    elif values != "correlation" and result.is_populations:
        content = _marker_content(adata, whole, shown, options)
    if content is None and values == "markers":
        msg = (
            "values='markers' needs a result of `sv.tl.populations` with at least two populations, "
            "and their genes in `.X`. Choose another `key`, or other `values`."
        )
        raise ValueError(msg)
    content = content or _pair_content(adata, shown)
    content.row_strips = [painter.strip(result.axis, x, *_leaf_rows(adata, shown)) for x in of_rows]
    return content


# --- Which result, and which of its rows ---

_MOST_IN_WHOLE_TREE = 600  # genes; among more, those in no cluster would hide the clusters
_MOST_MODULE_GENES = 1000  # among more, large modules would leave small ones no room
_FEWEST_OF_A_MODULE = 10


def choose_key(adata: AnnData, key: str | None, *, may_show_both: bool) -> str:
    """With results for both axes and no key, that of the genes has the rows."""
    if key is None and may_show_both:
        of_genes = _results_of(adata, "var")
        if of_genes and _results_of(adata, "obs"):
            return CLUSTERS if CLUSTERS in of_genes else of_genes[0]
    return result_key(adata, key)


def _tree_of_columns(adata: AnnData, axis: Axis, options: Options) -> MatchedResult | None:
    """The result whose tree goes above the matrix. With `groupby`, only one of those groups."""
    for key in _results_of(adata, axis):
        with suppress(KeyError, ValueError):  # its names or its groups are gone
            present = find_present(adata, key, options.gene_symbols)
            if options.groupby in (None, present.result.groupby) and len(present.leaves) > 1:
                return _in_label_order(present.assigned()) if axis == "var" else present
    return None


def _results_of(adata: AnnData, axis: Axis) -> list[str]:
    """The keys of an axis's results, the best to draw first."""

    def preference(result: Result) -> tuple[bool, bool, bool]:
        # Modules and populations say more than a plain tree, but a single population says less.
        is_plain = not result.is_populations and result.membership is None
        is_single = result.is_populations and len(result.flat) < 2
        return is_single, is_plain, result.key not in (MODULES, POPULATIONS)

    results = []
    for key in result_keys(adata):
        with suppress(ValueError):  # a damaged result must not keep another from being drawn
            results.append(read_result(adata, key))
    return [result.key for result in sorted(results, key=preference) if result.axis == axis]


def choose_rows(
    present: MatchedResult, assigned_only: bool | None, marked: list[int]
) -> tuple[MatchedResult, list[str]]:
    """Leave out the genes that would hide the clusters, unless they are `marked`, and say so."""
    if assigned_only is not None:
        return _in_label_order(present.assigned() if assigned_only else present), []
    has_modules = present.result.membership is not None
    is_crowded = present.result.axis == "var" and len(present.leaves) > _MOST_IN_WHOLE_TREE
    if not (has_modules or is_crowded) or not present.members_by_centrality:
        return present, []

    members = list(present.members_by_centrality.values())
    unassigned = np.setdiff1d(np.arange(len(present.leaves)), np.concatenate(members))
    notes = []
    n_each = len(present.leaves)
    if has_modules:
        n_modules = len(members)
        with_marks = [rows for rows in members[MOST_MODULES:] if np.isin(rows, marked).any()]
        members = members[:MOST_MODULES] + with_marks
        notes.append(note_on_left_out(len(members), n_modules))
        sizes = [len(rows) for rows in members]
        limits = np.arange(_FEWEST_OF_A_MODULE, max(sizes) + 1)
        totals = np.minimum(sizes, limits[:, None]).sum(axis=1)
        n_each = limits[totals <= _MOST_MODULE_GENES].max(initial=_FEWEST_OF_A_MODULE)

    shown = np.union1d(np.concatenate([rows[:n_each] for rows in members]), marked).astype(int)
    if n_unassigned := len(np.setdiff1d(unassigned, shown)):
        genes = "1 gene" if n_unassigned == 1 else f"{n_unassigned:,} genes"
        notes.append(f"Left out: {genes} in no {'module' if has_modules else 'cluster'}.")
    if n_members := len(np.setdiff1d(np.concatenate(members), shown)):
        notes.append(f"Of large modules, only the {n_each} most central genes are shown.")
        notes.append(f"That leaves out {n_members:,}.")
    return _in_label_order(present.take(shown)), notes


def _in_label_order(present: MatchedResult) -> MatchedResult:
    """Reorder a result of `tl.modules`, if only the genes of its modules are shown."""
    if present.result.membership is None or (present.flat_labels == UNASSIGNED).any():
        return present
    ordered = present.take(np.argsort(present.flat_labels.codes, kind="stable"))
    return _InLabelOrder(**{x.name: getattr(ordered, x.name) for x in fields(ordered)})


class _InLabelOrder(MatchedResult):
    """Modules in the order of their labels, which no flipping of their tree's branches need give.

    Only the joins between modules have to go, and no test is about those. The modules of one
    parent, and all that have none, hang from one bar.
    """

    @cached_property
    def spans(self) -> np.ndarray:
        """Only those of clusters are set."""
        spans = np.zeros_like(self.result.spans)
        for node in self.result.clusters.values():
            rows = np.flatnonzero(np.isin(self.leaves, self.result.members(node)))
            if len(rows):
                spans[node] = rows[0], rows[-1] + 1
        return spans

    @cached_property
    def pruned(self) -> tuple[Tree, np.ndarray]:
        # First find the stored node that joins each row to the next. Within a module, that is the
        # highest of those that join the stored neighbours between the two.
        stored = self.result.tree
        stored_joins = np.append(np.argsort(stored.spans[:, 1]), 0)
        joins = np.maximum.reduceat(stored_joins, stored.start[self.leaves])[:-1]
        labels = self.flat_labels
        for row in np.flatnonzero(np.diff(labels.codes)):
            parent, next_parent = (label.partition(".")[0] for label in labels[row : row + 2])
            root = len(stored.linkage) - 1
            joins[row] = self.result.clusters[parent] if parent == next_parent else root

        # Then merge runs of rows, from the lowest join up. Each end of a run knows the other.
        other_end = np.arange(len(self.leaves))
        id_of_run = np.argsort(np.argsort(self.leaves))  # as `Tree.pruned` numbers the leaves
        children = np.empty((len(joins), 2), np.int64)
        for node, row in enumerate(np.argsort(joins, kind="stable")):
            children[node] = id_of_run[row : row + 2]
            ends = other_end[[row, row + 1]]
            id_of_run[ends] = len(self.leaves) + node
            other_end[ends] = ends[::-1]
        nodes = np.sort(joins)
        return from_children(children, stored.height[nodes]), nodes


# --- Correlations ---

_QUANTITY_OF_METRIC = {
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "cosine": "cosine similarity",
    "euclidean": "Euclidean distance",
}


def _pair_content(adata: AnnData, present: MatchedResult) -> Content:
    """The similarity or distance of all pairs of elements."""
    params = present.result.params
    n_rows = len(present.names)
    metric = params["metric"] if params.get("metric") in _QUANTITY_OF_METRIC else "pearson"
    quantity = _QUANTITY_OF_METRIC[metric]
    with user_workers(None) as workers:
        checked, _ = reselect(adata, present, workers)
        if n_rows > MOST_PIXELS:
            # The mean correlation between two pixels' elements is the product of their mean
            # z-scores, so the matrix of all pairs is never formed.
            weights = _averaging_weights(_pixels(n_rows))
            image = Standardised.of(checked, workers).gram(weights, workers)
            quantity = "mean Pearson correlation"
        else:
            distances = METRICS[metric].observed(checked, workers) if n_rows > 1 else np.empty(0)
            image = squareform(distances)
            if METRICS[metric].unitless:
                image = 1 - image
    notes = ["Each gene was centred."] if params.get("zero_center") else []
    return Content(image, quantity, n_rows, present.names, notes, shows_pairs=True)


# --- The markers of populations ---

_MARKERS_PER_POPULATION = 5
_MOST_MARKERS = 90  # in all, so that their names can be read; but each population has one


def _marker_content(
    adata: AnnData, whole: MatchedResult, shown: MatchedResult, options: Options
) -> Content | None:
    """The leaves that are shown, against the means of their populations' markers.

    None if there are no markers, as with one population, or with an embedding and no genes.
    """
    result = whole.result
    found = find_population_cells(adata, result.key)
    use = expression_source(adata, result)
    n_each = np.clip(_MOST_MARKERS // max(1, len(found.labels)), 1, _MARKERS_PER_POPULATION)
    by_population = find_markers(adata, found, use, int(n_each))
    labels = np.repeat(found.labels, [len(genes) for genes in by_population])
    if len(labels) == 0:
        return None
    markers = np.concatenate(by_population)
    is_shown = np.isin(labels, flat_clusters(shown).index)
    if is_shown.any():  # not for a population that is only ever lower than the others
        markers = markers[is_shown]
        labels = labels[is_shown]

    place_of_cell = whole.places_of_rows(adata, found.cells)
    is_in_leaf = place_of_cell >= 0
    places, row_of_cell = np.unique(place_of_cell[is_in_leaf], return_inverse=True)
    genes = np.unique(markers)  # a gene may mark several populations, but is read once
    names = marker_names(adata, use, options.gene_symbols)
    with user_workers(None) as workers:
        source = values_of_run(adata, result.entry, use, workers).source
        matrix = Matrix.of(by_row(source, use), found.cells[is_in_leaf], genes)
        data = Standardised.of(check_matrix(Input(matrix, names[genes]), workers), workers)
        by_gene = _means_over_cells(data, row_of_cell, workers, standardize=False)
    means = pd.DataFrame(by_gene.T, whole.leaves[places], genes)[markers]
    if options.standardize:
        # Among the cells, a rare population's z-scores would dwarf all others. Among all leaves,
        # and not only those shown, a marker stays high when one zooms in on its population.
        means = (means - means.mean()) / means.std(ddof=0)

    image = means.reindex(shown.leaves).to_numpy()
    quantity = "z-score" if options.standardize else "expression"
    quantity = quantity if result.groupby is None else f"{quantity}, by group"
    content = Content(image, quantity, len(markers), names[markers], [])
    content.groups = list(pd.Series(labels).drop_duplicates().items())
    colors = current_cluster_colors(adata, whole)
    content.column_strips = [Strip("markers", to_rgba_array([colors[x] for x in labels]), {})]
    return content


# --- Expression ---

_VALUES_AT_ONCE = 2**22
_NARROWEST_GROUP = 0.025  # as a share of the width; a narrower one has no room for its name
_MOST_WIDENED_GROUPS = 30
_MOST_CLUSTERED = 300  # columns; the best order of more takes seconds, and cannot be seen


def _expression_content(
    adata: AnnData, shown: MatchedResult, options: Options, annotate: list[str], painter: _Painter
) -> Content:
    """The rows against the records, or against the means of their groups."""
    axis = other_axis(shown.result.axis)  # that of the columns
    groupby = options.groupby
    if groupby is not None:
        column(adata, axis, groupby, "groupby")  # a wrong one is refused before any work
    params = shown.result.params
    given = [params[x] for x in ("batch_key", "covariates") if params.get(x) is not None]
    is_adjusted = given and not shown.result.is_populations
    notes = [f"Adjusted for {listing(np.hstack(given))}."] if is_adjusted else []

    with user_workers(None) as workers:
        # Adjusted for depth, a gene would look low in deep cells that have no count of it.
        checked, selected = reselect(adata, shown, workers, with_depth=False)
        if selected is None and (annotate or groupby is not None):
            msg = f"The columns of this result are not rows of `.{axis}`, which cannot label them."
            raise ValueError(msg)
        records = np.arange(checked.n_records) if selected is None else selected
        tree = None if selected is None else _tree_of_columns(adata, axis, options)
        places = np.full(len(records), -1) if tree is None else tree.places_of_rows(adata, records)
        in_tree = np.flatnonzero(places >= 0)
        if len(in_tree) == 0:
            tree = None
        elif axis == "var" and len(in_tree) < len(records):
            notes.append(f"Left out: {len(records) - len(in_tree):,} genes in no cluster.")
            checked = replace(checked, matrix=checked.matrix.take_records(in_tree))
            records, places = records[in_tree], places[in_tree]

        # A record's scores are its mean z-scores in each cluster of rows, or in all rows if none.
        clusters = pd.Index(list(flat_clusters(shown).index) or [UNASSIGNED])
        cluster_of_row = clusters.get_indexer(shown.flat_labels)
        if axis == "obs":
            data = Standardised.of(checked, workers)
            scores = data.scores(_averaging_weights(cluster_of_row), workers)
        else:
            scores = np.nan_to_num(_means_over_rows(checked, cluster_of_row, standardize=True).T)
        is_unasked = options.annotate is None and groupby is None
        may_sort = axis == "obs" and (is_unasked or annotate)
        chosen = informative_columns(adata, records, scores) if may_sort else []
        annotate = [x.name for x in chosen] if is_unasked else annotate
        # An order that no strip explains would only puzzle.
        sorted_by = [x.name for x in chosen if x.can_group and x.name in annotate]
        if groupby is None and tree is None and sorted_by:
            groupby = sorted_by[0]

        if groupby is not None:
            groups = _levels(adata, axis, groupby)[records]
        elif tree is not None:
            labels = tree.names if _has_given_groups(tree.result) else tree.flat_labels
            groups = pd.Categorical(labels).take(places, allow_fill=True)
        else:
            groups = pd.Categorical([""]).repeat(len(records))
        ranks = [_levels(adata, axis, name).codes[records] for name in sorted_by]
        order, starts, group_names = _sort_records(places, groups, ranks, scores)
        if options.average:
            columns = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
        else:
            order, starts = _widen_rare_groups(order, starts)
            columns = np.arange(len(order))
        n_columns = columns[-1] + 1

        # Records that begin in one pixel are averaged, and a widened one fills several pixels.
        pixels = _pixels(n_columns)[columns]
        _, first_entries = np.unique(order, return_index=True)
        first_pixels, mean_of_record = np.unique(pixels[first_entries], return_inverse=True)
        if axis == "obs":
            image = _means_over_cells(data, mean_of_record, workers, options.standardize)
        else:
            by_gene = _means_over_rows(checked, _pixels(len(shown.names)), options.standardize)
            image = _observed_means(by_gene.T, _averaging_weights(mean_of_record)).T
        image = image[:, np.searchsorted(first_pixels, np.unique(pixels), side="right") - 1]
    if len(order) > len(records):
        notes.append("Rare groups are drawn wider.")

    quantity = "centred expression" if params.get("zero_center") else "expression"
    quantity = "z-score" if options.standardize else quantity
    if options.average:
        content = Content(image, f"mean {quantity}", n_columns, group_names, notes)
    else:
        names = symbols(adata, options.gene_symbols) if axis == "var" else names_of(adata, axis)
        column_names = None if selected is None else names[records[order]]
        content = Content(image, quantity, n_columns, column_names, notes, groupby=groupby)
        content.groups = list(zip(starts, group_names, strict=True))
        if groupby is not None:  # the first strip tells the groups apart
            annotate = list(dict.fromkeys([groupby, *annotate]))
    averaged_by = columns if options.average else None
    content.column_strips = [painter.strip(axis, x, records[order], averaged_by) for x in annotate]
    if tree is not None:
        _add_column_tree(adata, content, tree, places[order], columns)
    return content


def _levels(adata: AnnData, axis: Axis, name: str) -> pd.Categorical:
    return levels_in_order(column(adata, axis, name, "groupby"))[0]


def _sort_records(
    places: np.ndarray, groups: pd.Categorical, ranks: list[np.ndarray], scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort by place in the tree, by group, by each of the `ranks`, and at last by the scores.

    Returns the order, and each group's start in it and name. A place or a code of -1 comes last.
    """
    if 2 < len(scores) <= _MOST_CLUSTERED:  # similar records become neighbours
        by_scores = [np.argsort(leaves_list(linkage(scores, "average", optimal_ordering=True)))]
    else:
        by_scores = [scores.argmax(axis=1), -scores.max(axis=1)]
    keys = [places < 0, places, groups.codes < 0, groups.codes, *ranks, *by_scores]
    order = np.lexsort(keys[::-1])
    starts = np.flatnonzero(np.diff(groups.codes[order], prepend=-2))
    names = np.array([*map(str, groups.categories), "missing"], dtype=object)
    return order, starts, names[groups.codes[order[starts]]]


def _widen_rare_groups(order: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among many records, repeat those of a rare group."""
    if len(order) <= _MOST_CLUSTERED or len(starts) > _MOST_WIDENED_GROUPS:
        return order, starts
    sizes = np.diff(starts, append=len(order))
    # Widening some groups makes the others narrower, so try each number of widened groups.
    records_in_others = np.cumsum(np.sort(sizes)[::-1])[::-1]
    n_columns = np.max(records_in_others / (1 - _NARROWEST_GROUP * np.arange(len(sizes))))
    widths = np.maximum(sizes, int(_NARROWEST_GROUP * n_columns))
    repeats = [np.diff(np.arange(n + 1) * w // n) for n, w in zip(sizes, widths, strict=True)]
    return np.repeat(order, np.concatenate(repeats)), np.cumsum(widths) - widths


def _add_column_tree(
    adata: AnnData, content: Content, tree: MatchedResult, places: np.ndarray, columns: np.ndarray
) -> None:
    """Put the other axis's tree over the `columns` of its `places`. Its clusters may group them."""
    colors = current_cluster_colors(adata, tree)
    content.notes += [f"Upper tree: {x[0].lower()}{x[1:]}" for x in caveats(tree.result)]
    centres = pd.Series(columns).groupby(places).mean().drop(-1, errors="ignore")
    if len(centres) > 1:
        content.column_tree = tree.take(centres.index.to_numpy()), colors, centres.to_numpy()
    if content.groups and content.groupby is None:
        names = [name for _, name in content.groups]
        unnamed = [UNASSIGNED] if all(map(is_short, names)) else names
        content.groups = [(start, "" if x in unnamed else x) for start, x in content.groups]
        name = "module" if tree.result.membership is not None else "cluster"
        name = "population" if tree.result.is_populations else name
        rgba = cluster_rgba(tree.flat_labels.take(places, allow_fill=True), colors)
        content.column_strips = [Strip(name, rgba, {}), *content.column_strips]


def _pixels(n_positions: int) -> np.ndarray:
    """The pixel of each row or column. If there are too many, neighbours share one."""
    return np.arange(n_positions) * min(n_positions, MOST_PIXELS) // n_positions


def _means_over_cells(
    data: Standardised, group_of_cell: np.ndarray, workers: Workers, standardize: bool
) -> np.ndarray:
    """For rows that are genes, and may be streamed: the means, as (pixels of genes, groups)."""
    checked = data.checked
    weights = _averaging_weights(_pixels(checked.n_elements))
    if standardize:
        image = data.group_means(weights, group_of_cell, workers).T
    else:
        # Undo the scaling, and then the centring.
        unscaled = replace(data, factor=1 / data.scaling.scale)
        centred = unscaled.group_means(weights, group_of_cell, workers)
        image = (centred + checked.summary.mean @ weights).T

    # Where a pixel is a single value, a missing one is shown as missing and not as filled in.
    is_unaveraged = image.shape == (checked.n_elements, checked.n_records)
    if is_unaveraged and checked.summary.has_missing and checked.matrix.in_memory:
        is_missing = np.isnan(checked.matrix.whole().dense())
        image[is_missing[:, np.argsort(group_of_cell)]] = np.nan
    return image


def _means_over_rows(checked: CheckedMatrix, groups: np.ndarray, standardize: bool) -> np.ndarray:
    """For rows that are samples: the means, as (groups, genes). Z-scores are still of each gene."""
    matrix = checked.matrix
    weights = _averaging_weights(groups)
    means = np.empty((weights.shape[1], matrix.n_records), np.float32)
    n_at_once = max(1, _VALUES_AT_ONCE // matrix.n_elements)  # only so many genes are made dense
    for start in range(0, matrix.n_records, n_at_once):
        genes = slice(start, start + n_at_once)
        values = pd.DataFrame(matrix.take_records(genes).whole().dense(), dtype=np.float64)
        if standardize:
            sd = values.std(ddof=0).where(values.max() > values.min(), np.inf)
            values = (values - values.mean()) / sd
        means[:, genes] = _observed_means(values.to_numpy(), weights)
    return means


def _observed_means(values: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Average groups of rows. A mean is missing only if all its values are."""
    with np.errstate(invalid="ignore"):
        return (weights.T @ np.nan_to_num(values)) / (weights.T @ np.isfinite(values))


def _averaging_weights(groups: np.ndarray) -> sparse.csr_array:
    """The weights of each group's mean, of shape (elements, groups). Group -1 is left out."""
    members = np.flatnonzero(groups >= 0)
    weights = 1 / np.bincount(groups[members])[groups[members]]
    return sparse.csr_array((weights, (members, groups[members])), (len(groups), groups.max() + 1))


# --- Columns of `.obs` and `.var` as strips ---

_LEAST_TYPICAL_SHARE = 0.8  # a strip shows a group's commonest level, which must hold so many cells
_MOST_CLUSTERS_EXPLAINED = 30  # in choosing annotations, which bounds the memory
_ORDERED_CMAPS = ("Greens", "Purples", "YlOrBr", "Greys")  # not the matrix's blue and red


def _annotations_of_samples(adata: AnnData, present: MatchedResult) -> list[str]:
    """The columns of `.obs` to draw beside a tree of samples or groups, if the user names none."""
    if _has_given_groups(present.result):
        return []  # its rows have their names, and a group's commonest donor would say nothing
    rows, place = _leaf_rows(adata, present)
    clusters = present.flat_labels.codes if place is None else present.flat_labels.codes[place]
    largest = np.argsort(-np.bincount(clusters))[:_MOST_CLUSTERS_EXPLAINED]
    in_cluster = (clusters[:, None] == largest).astype(np.float32)

    def is_typical(codes: np.ndarray | None) -> bool:
        if place is None or codes is None:
            return True
        return pd.crosstab(place, codes).max(axis=1).sum() >= _LEAST_TYPICAL_SHARE * len(codes)

    return [x.name for x in informative_columns(adata, rows, in_cluster) if is_typical(x.codes)]


def _has_given_groups(result: Result) -> bool:
    return result.groupby is not None and not result.has_found_groups


def _leaf_rows(adata: AnnData, present: MatchedResult) -> tuple[np.ndarray, np.ndarray | None]:
    """The leaves' rows of `.obs` or `.var`. If the leaves are groups, also each row's place."""
    if present.result.groupby is None:
        return present.positions, None
    place_of_cell = present.places_of_rows(adata, np.arange(adata.n_obs))
    rows = np.flatnonzero(place_of_cell >= 0)
    return rows, place_of_cell[rows]


class _Painter:
    """Makes one figure's strips. Each takes colours that those before it have not used."""

    def __init__(self, adata: AnnData) -> None:
        self.adata = adata
        self.colors = cycle(ANNOTATION_PALETTE)
        self.cmaps = cycle(_ORDERED_CMAPS)

    def strip(self, axis: Axis, name: str, rows: np.ndarray, groups: np.ndarray | None) -> Strip:
        """Colour these `rows` of a column, or their `groups` by the mean or the commonest level."""
        values = column(self.adata, axis, name, "annotate")
        if axis == "obs":
            values = read_column(self.adata, name)  # measurements may be stored as text
        missing = {"missing": "white"}
        if is_numeric(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
            if groups is not None:
                numbers = pd.Series(numbers).groupby(groups).mean().to_numpy()
            finite = np.ma.masked_invalid(numbers)
            limits = Normalize(finite.min(), finite.max()) if finite.count() else Normalize(0, 1)
            shades = ListedColormap(ramp(next(self.cmaps), 256)).with_extremes(bad="white")
            scale = ScalarMappable(limits, shades)
            return Strip(name, scale.to_rgba(finite), missing if finite.mask.any() else {}, scale)

        levels, has_order = levels_in_order(values)
        codes = levels.codes[rows]
        if groups is not None:
            commonest_first = pd.DataFrame({"group": groups, "code": codes}).value_counts()
            codes = commonest_first.reset_index().groupby("group")["code"].first().to_numpy()
        cmap = next(self.cmaps) if has_order else None
        colors = level_colors(self.adata, values, levels, self.colors, cmap)
        legend = {str(levels.categories[x]): colors[x] for x in np.unique(codes[codes >= 0])}
        palette = to_rgba_array([*colors, "white"])  # the code of a missing value is -1
        return Strip(name, palette[codes], legend | missing if (codes < 0).any() else legend)
