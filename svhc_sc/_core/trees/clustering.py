"""Building the tree, or accepting the user's."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy

from ..data.arrays import indicators
from ..data.checked import CheckedMatrix, Scaling
from ..data.matrix import Matrix
from ..distances import Angular, Metric
from ..kernels.correlation import varies
from ..kernels.linkage import condensed_linkage
from ..kernels.pairs import GRID, block_maxima, block_sums, pair_row
from ..runtime import audience, memory
from ..runtime.audience import option, worded
from ..runtime.workers import Workers
from .tree import Tree, from_children, from_merges

GROUP_PENALTY = 4.0  # more than any two distances differ by

# Beyond both of these, the tree is faster without a distance matrix.
_MANY_ELEMENTS = 3_000
_MANY_ELEMENTS_PER_RECORD = 20

MATRIX_BYTES = 9  # allowed for each of N² entries; one copy of the condensed distances takes 4


def is_matrix_free(matrix: Matrix, metric: Metric, method: str, *, has_missing: bool) -> bool:
    """Whether to build the tree without a distance matrix: if that is faster, or none would fit."""
    if has_missing or method != "average":
        return False
    if not (isinstance(metric, Angular) and matrix.in_memory):
        return False
    n_elements = matrix.n_elements
    if n_elements > _MANY_ELEMENTS and n_elements > _MANY_ELEMENTS_PER_RECORD * matrix.n_records:
        return True
    return not memory.fits(MATRIX_BYTES * n_elements * n_elements)


def build_tree(
    checked: CheckedMatrix,
    metric: Metric,
    method: str,
    workers: Workers,
    groups: np.ndarray | None = None,
) -> Tree:
    """Cluster the elements with the linkage `method`.

    `groups` is a mask (elements, groups) of nested groups that must come out as clades. They are
    forced by adding GROUP_PENALTY to a distance for each group, up to the deepest nesting, that the
    pair does not share. The heights include that penalty.
    """
    if groups is None:
        groups = np.zeros((checked.n_elements, 0), dtype=bool)
    if is_matrix_free(checked.matrix, metric, method, has_missing=checked.summary.has_missing):
        assert isinstance(metric, Angular)
        # The inner product of two of these rows is the penalty times the groups that they share.
        group_coordinates = groups * np.sqrt(GROUP_PENALTY)
        return neighbour_tree(checked, metric, group_coordinates, workers)
    return tree_of_distances(metric.observed(checked, workers), method, groups)


def tree_of_distances(distances: np.ndarray, method: str, groups: np.ndarray) -> Tree:
    """Cluster by condensed `distances`, which may be changed. For `groups`, see `build_tree`."""
    if groups.size:
        _add_group_penalty(distances, groups)
    # Our kernel needs finite distances. Their sum shows that without an array of flags.
    if method == "average" and np.isfinite(distances.sum()):
        children, heights = condensed_linkage(distances, len(groups))
        return from_merges(children, heights)
    return Tree(hierarchy.linkage(distances, method))


def _add_group_penalty(distances: np.ndarray, groups: np.ndarray) -> None:
    # Elements in the same groups have the same penalties, so those are found once for each pattern.
    patterns, pattern_of = np.unique(groups, axis=0, return_inverse=True)
    n_shared = patterns.astype(np.float64) @ patterns.T
    between_patterns = GROUP_PENALTY * (n_shared.max() - n_shared)
    penalty = between_patterns[:, pattern_of]  # (patterns, elements)
    n_elements = len(pattern_of)
    for i in range(n_elements - 1):
        row = pair_row(distances, n_elements, i)
        row += penalty[pattern_of[i], i + 1 :]


def checked_tree(linkage: object) -> Tree:
    """Make a tree of the user's linkage matrix, or raise an error that says what is wrong."""
    try:
        rows = np.array(linkage, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.empty(0)  # refused below, for its shape
    fault = _linkage_fault(rows)
    if fault is None:
        return Tree(rows)
    cure = worded(
        python="Pass the output of scipy.cluster.hierarchy.linkage.",
        command="Pass a file that holds a linkage matrix in SciPy's format.",
    )
    msg = f"{option('linkage')} is malformed: {fault}. {cure}"
    raise ValueError(msg)


def _linkage_fault(rows: np.ndarray) -> str | None:
    """The first reason why `rows` is no linkage matrix. Each check relies on those before it."""
    if rows.ndim != 2 or rows.shape[1] != 4 or len(rows) == 0:
        return "it is not an array of numbers with shape (N - 1, 4)"
    n_leaves = len(rows) + 1
    children = rows[:, :2]
    heights = rows[:, 2]
    sizes = rows[:, 3]
    if not np.isfinite(rows).all() or (heights < 0).any():
        return "it has a negative height, or a value that is not finite"
    ids_below_root = np.arange(2 * n_leaves - 2)
    if not np.array_equal(np.sort(children, axis=None), ids_below_root):
        return "its first two columns do not use each leaf and each cluster exactly once"
    node_ids = n_leaves + np.arange(n_leaves - 1)
    if (children.max(axis=1) >= node_ids).any():
        return "it uses a cluster before forming it"
    if not np.array_equal(from_children(children, heights).size, sizes):
        return "its last column does not hold the clusters' sizes"
    return None


def restricted_tree(tree: Tree, kept: np.ndarray) -> Tree:
    """Restrict the user's tree to the elements in the mask `kept`.

    It may have a leaf for every selected element, or only for the kept ones.
    """
    if tree.n_leaves == kept.sum():
        return tree
    if tree.n_leaves == len(kept):
        pruned, _ = tree.pruned(kept)
        return pruned
    all_genes = worded(python="mask_var=None", command="--all-genes")
    msg = (
        f"{option('linkage')} has {tree.n_leaves:,} leaves, but {len(kept):,} "
        f"{audience.elements()} are selected. Check {option('axis')} and the masks: "
        f"'highly_variable' applies unless you pass {all_genes}."
    )
    raise ValueError(msg)


# --- The linkage methods. Each gives the heights of a fixed tree under new distances ---
#
# Distances are condensed, with the elements in the tree's leaf order.


def _average(distances: np.ndarray, tree: Tree) -> np.ndarray:
    """The mean distance between a node's two sides."""
    return block_sums(distances, tree.spans) / tree.n_pairs


def _complete(distances: np.ndarray, tree: Tree) -> np.ndarray:
    """The largest distance between a node's two sides."""
    return block_maxima(distances, tree.spans, 1.0)


def _single(distances: np.ndarray, tree: Tree) -> np.ndarray:
    """The smallest distance between a node's two sides."""
    return block_maxima(distances, tree.spans, -1.0)


def _ward(distances: np.ndarray, tree: Tree) -> np.ndarray:
    """SciPy's height: the root of twice the rise in the sum of squares that a merge causes."""
    # A clade's sum of squares about its centroid is Σ d² over its pairs, divided by its size.
    between_sides = block_sums(np.square(distances), tree.spans)
    clade_squares = tree.sum_below(between_sides) / tree.size
    squares_by_id = np.concatenate([np.zeros(tree.n_leaves), clade_squares])
    rise = clade_squares - squares_by_id[tree.children].sum(axis=1)
    # The tree is fixed and the distances need not be Euclidean, so the rise can be negative.
    return np.sqrt(2 * np.maximum(rise, 0))


LINKAGES: dict[str, Callable[[np.ndarray, Tree], np.ndarray]] = {
    "average": _average,
    "complete": _complete,
    "single": _single,
    "ward": _ward,
}


# --- The exact average-linkage tree of Pearson's or cosine distance, without an N by N matrix ---
#
# The mean similarity of two clusters is the inner product of their mean standardised vectors.
# Clusters that are each other's nearest neighbour may merge in any order, and a merge never
# brings anything closer to a third cluster, so an outdated similarity is still an upper bound.
#
# So the tree is built in rounds. Each finds the nearest neighbours of some clusters, the *queries*,
# and then merges all pairs that are known to be each other's nearest.

_TIE = 1e-13  # similarities this close differ only by rounding
_RANGE_OF_SIMILARITY = 2

# These divide the work, and so set its speed.
_MIN_QUERIES_PER_JOB = 16
_MAX_QUERIES_PER_JOB = 128
_TARGETS = 1024  # clusters that a job's queries are compared with at a time
_MIN_QUERIES_PER_ROUND = 32
_QUERIES_PER_MERGE = 4  # in a round, for each merge of the round before
_MIN_ALIVE_SHARE = 0.9  # of the rows; below it, those of merged clusters are dropped

_SEARCHES_PER_ELEMENT = 3  # assumed for the whole tree, when its time is announced


@dataclass(frozen=True, eq=False)
class _Vectors:
    """Each cluster's mean standardised vector.

    Row i stands for `values[i] - means[i] @ basis`, followed by `extra[i]`. The subtraction is put
    off, so that sparse values stay sparse.
    """

    values: Any  # dense or CSR, (clusters, records)
    means: np.ndarray  # (clusters, terms); no columns if there is nothing to subtract
    basis: sparse.csr_array  # (terms, records): orthogonal rows for the batches and covariates
    extra: np.ndarray  # (clusters, further coordinates)

    def nearest(self, queries: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each query, find the most similar other row that is `alive`, and that similarity."""
        centred = self.values[queries]
        if sparse.issparse(centred):
            centred = centred.toarray()
        centred = centred - self.means[queries] @ self.basis
        centred_by_record = np.ascontiguousarray(centred.T)
        query_extra = self.extra[queries]

        each_query = np.arange(len(queries))
        nearest = np.zeros(len(queries), np.int64)
        highest = np.full(len(queries), -np.inf)
        for start in range(0, len(alive), _TARGETS):
            targets = slice(start, start + _TARGETS)
            # A centred vector is orthogonal to the basis, so the targets' means drop out.
            if sparse.issparse(self.values):
                similarity = (self.values[targets] @ centred_by_record).T
            else:
                similarity = centred @ self.values[targets].T
            if query_extra.size:
                similarity += query_extra @ self.extra[targets].T

            # Rule out the rows of merged clusters, and each query itself.
            similarity[:, ~alive[targets]] = -np.inf
            is_target = (queries >= start) & (queries < start + _TARGETS)
            similarity[is_target, queries[is_target] - start] = -np.inf

            candidates = similarity.argmax(axis=1)
            candidate_similarity = similarity[each_query, candidates]
            is_better = candidate_similarity > highest
            highest[is_better] = candidate_similarity[is_better]
            nearest[is_better] = candidates[is_better] + start
        return nearest, highest

    def merged(self, kept: np.ndarray, absorbed: np.ndarray, share: np.ndarray) -> _Vectors:
        """Move each `kept` row the `share` of the way to its `absorbed` row.

        Dense arrays are changed in place, so only the result may be used afterwards.
        """
        values = self.values
        dense_arrays = [self.means, self.extra]
        if sparse.issparse(values):
            # The rows' non-zeros change, so all are made anew by one product.
            n_rows = values.shape[0]
            diagonal = np.ones(n_rows)
            diagonal[kept] = 1 - share
            diagonal[absorbed] = 0
            off_diagonal = sparse.coo_array((share, (kept, absorbed)), (n_rows, n_rows))
            mixing = sparse.csr_array(sparse.diags_array(diagonal) + off_diagonal)
            values = mixing @ values
        else:
            dense_arrays.append(values)
        for array in dense_arrays:
            array[kept] += share[:, None] * (array[absorbed] - array[kept])
        return replace(self, values=values)

    def take(self, rows: np.ndarray) -> _Vectors:
        return _Vectors(self.values[rows], self.means[rows], self.basis, self.extra[rows])


class _Forest:
    """The clusters so far, one in each row, and what is known of their nearest neighbours."""

    def __init__(self, vectors: _Vectors, block: np.ndarray) -> None:
        n_leaves = vectors.values.shape[0]
        self.vectors = vectors
        self.block = block  # see `_closed_blocks`
        self.ids = np.arange(n_leaves)  # as in `Tree`
        self.sizes = np.ones(n_leaves)
        self.alive = np.ones(n_leaves, dtype=bool)  # not yet absorbed by another row
        self.nearest = np.zeros(n_leaves, np.int64)  # the row of the neighbour last found
        self.bound = np.full(n_leaves, np.inf)  # that one's similarity, which none exceeds
        self.up_to_date = np.zeros(n_leaves, dtype=bool)  # neither of the two has merged since

    def most_promising(self, n_queries: int) -> np.ndarray:
        """The outdated clusters with the highest bounds, and those that another waits for."""
        outdated = np.flatnonzero(self.alive & ~self.up_to_date)
        if len(outdated) <= n_queries:
            return outdated
        highest_first = np.argpartition(-self.bound[outdated], n_queries)
        highest = outdated[highest_first[:n_queries]]
        neighbours = self.nearest[self.up_to_date]
        awaited = neighbours[~self.up_to_date[neighbours]]
        return np.union1d(highest, awaited[:n_queries])

    def find_neighbours(self, queries: np.ndarray, workers: Workers) -> None:
        """Bring the `queries` up to date."""
        queries = queries[np.argsort(self.block[queries], kind="stable")]
        # The jobs do not depend on the number of threads, so neither does the rounding.
        half = math.ceil(len(queries) / 2)
        per_job = int(np.clip(half, _MIN_QUERIES_PER_JOB, _MAX_QUERIES_PER_JOB))
        jobs = [queries[start : start + per_job] for start in range(0, len(queries), per_job)]
        results = workers.map(self._nearest, jobs)
        for rows, (nearest, similarity) in zip(jobs, results, strict=True):
            self.nearest[rows] = nearest
            self.bound[rows] = similarity
            self.up_to_date[rows] = True

    def reciprocal_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two sides of disjoint pairs in which neither has anything closer, ties included."""
        neighbour_has_none_closer = self.bound >= self.bound[self.nearest] - _TIE
        candidates = np.flatnonzero(self.up_to_date & neighbour_has_none_closer)
        taken: set[int] = set()
        pairs = []
        for pair in zip(candidates.tolist(), self.nearest[candidates].tolist(), strict=True):
            if taken.isdisjoint(pair):
                taken.update(pair)
                pairs.append(pair)
        sides = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        return sides[:, 0], sides[:, 1]

    def merge(self, kept: np.ndarray, absorbed: np.ndarray, new_ids: np.ndarray) -> None:
        """Merge each `absorbed` cluster into the row of its `kept` one."""
        self.sizes[kept] += self.sizes[absorbed]
        absorbed_share = self.sizes[absorbed] / self.sizes[kept]
        self.vectors = self.vectors.merged(kept, absorbed, absorbed_share)
        self.ids[kept] = new_ids
        self.alive[absorbed] = False

        changed = ~self.alive
        changed[kept] = True
        self.up_to_date &= ~(changed | changed[self.nearest])

    def drop_absorbed(self) -> None:
        """Remove the rows of absorbed clusters, which every search would still multiply."""
        rows = np.flatnonzero(self.alive)
        # An absorbed neighbour gets any valid row. Whatever points to it is outdated already.
        new_row = np.maximum(np.cumsum(self.alive) - 1, 0)
        self.vectors = self.vectors.take(rows)
        self.ids = self.ids[rows]
        self.block = self.block[rows]
        self.sizes = self.sizes[rows]
        self.alive = self.alive[rows]
        self.nearest = new_row[self.nearest[rows]]
        self.bound = self.bound[rows]
        self.up_to_date = self.up_to_date[rows]

    def _nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Search only the queries' own blocks, if each still has another cluster there."""
        blocks = np.unique(self.block[queries])
        if blocks[0] >= 0:
            rows = np.flatnonzero(self.alive & np.isin(self.block, blocks))
            if np.bincount(self.block[rows])[blocks].min() > 1:
                places = np.searchsorted(rows, queries)
                nearest, similarity = self.vectors.take(rows).nearest(places, self.alive[rows])
                return rows[nearest], similarity
        return self.vectors.nearest(queries, self.alive)


def neighbour_tree(
    checked: CheckedMatrix, metric: Angular, extra: np.ndarray, workers: Workers
) -> Tree:
    """Build the tree of the metric's distances, less the inner products of the rows of `extra`.

    The largest such product is added to all heights, so that none is negative.
    """
    n_leaves = checked.n_elements
    n_nodes = n_leaves - 1
    forest = _Forest(_standardised_vectors(checked, metric, extra), _closed_blocks(extra))
    children = np.empty((n_nodes, 2), np.int64)
    heights = np.empty(n_nodes)
    n_merged = 0
    n_queries = n_leaves

    _announce_duration(forest, workers)
    with workers.report.stage("building the tree") as advance:
        while n_merged < n_nodes:
            forest.find_neighbours(forest.most_promising(n_queries), workers)
            kept, absorbed = forest.reciprocal_pairs()

            nodes = n_merged + np.arange(len(kept))
            children[nodes] = np.column_stack([forest.ids[kept], forest.ids[absorbed]])
            heights[nodes] = 1 - forest.bound[kept]
            forest.merge(kept, absorbed, new_ids=n_leaves + nodes)

            n_merged += len(nodes)
            n_queries = max(_MIN_QUERIES_PER_ROUND, _QUERIES_PER_MERGE * len(nodes))
            advance(len(nodes) / n_nodes)
            if forest.alive.mean() < _MIN_ALIVE_SHARE:
                forest.drop_absorbed()

    # Heights may be negative here, and `from_merges` takes leaves to be at 0.
    lift = float(np.square(extra).sum(axis=1).max())
    return from_merges(children, np.rint((heights + lift) * GRID) / GRID)


def _closed_blocks(extra: np.ndarray) -> np.ndarray:
    """Number the sets of elements that must merge before any joins another. The rest get -1.

    They have the same row of `extra`, whose product with itself beats that with any other row by
    as much as similarities can differ.
    """
    if extra.size == 0:
        return np.full(len(extra), -1)
    patterns, pattern_of = np.unique(extra, axis=0, return_inverse=True)
    products = patterns @ patterns.T
    is_rival = products > products.diagonal()[:, None] - _RANGE_OF_SIMILARITY
    is_closed = is_rival.sum(axis=1) == 1
    return np.where(is_closed[pattern_of], pattern_of, -1)


def _standardised_vectors(checked: CheckedMatrix, metric: Angular, extra: np.ndarray) -> _Vectors:
    """Scale each element so that its residual has length 1, or 0 if it is constant."""
    scaling = metric.scaling(checked)
    tile = checked.matrix.whole().rescaled(scaling.shift, scaling.scale)
    values = tile.array()
    basis = _centring_basis(checked, metric)

    # The basis is orthogonal, so each of its rows is fitted separately.
    basis_squares = np.maximum(basis.power(2).sum(axis=1), 1)
    means = values @ basis.T
    if sparse.issparse(means):
        means = means.toarray()
    means /= basis_squares

    _, squares = tile.sums(np.ones(checked.n_records))
    spread = squares - np.square(means) @ basis_squares
    kept = _spared(checked, metric, scaling, means, basis_squares)
    if kept.size:
        # What the adjustment spares is orthogonal to these residuals, like further records.
        spread += np.square(kept).sum(axis=1)
        values = (
            sparse.hstack([values, kept], "csr")
            if sparse.issparse(values)
            else np.hstack([values, kept])
        )
        basis.resize(basis.shape[0], values.shape[1])
    scale = np.where(varies(spread, squares), spread, np.inf) ** -0.5
    values = sparse.diags_array(scale) @ values
    return _Vectors(values, means * scale[:, None], basis, extra.copy())


def _spared(
    checked: CheckedMatrix,
    metric: Angular,
    scaling: Scaling,
    fitted: np.ndarray,
    basis_squares: np.ndarray,
) -> np.ndarray:
    """What least squares would take out and the adjustment does not, as (elements, terms)."""
    if checked.fit is None:
        return np.empty(0)
    if checked.record_means is None:
        return (checked.fit.kept_slopes * scaling.scale).T * np.sqrt(checked.n_records)
    assert scaling.offsets is not None
    subtracted = np.vstack([scaling.offsets, scaling.slopes]).T
    spared = (fitted - subtracted) * np.sqrt(basis_squares)
    return spared[:, len(scaling.offsets) :] if metric.centred else spared


def _centring_basis(checked: CheckedMatrix, metric: Angular) -> sparse.csr_array:
    """What is regressed out, as (terms, records): a row for each batch and for each covariate."""
    if metric.centred or checked.centre_batches:
        batches = indicators(checked.matrix.batch)
    else:
        batches = sparse.csr_array((0, checked.n_records))
    covariates = sparse.csr_array(checked.matrix.covariates.T)
    return sparse.vstack([batches, covariates], format="csr")


def _announce_duration(forest: _Forest, workers: Workers) -> None:
    """Time one job, and report from that how long the tree should take."""
    n_leaves = len(forest.alive)
    queries = np.arange(min(_MAX_QUERIES_PER_JOB, n_leaves))
    began = time.perf_counter()
    forest.vectors.nearest(queries, forest.alive)
    job_seconds = time.perf_counter() - began
    seconds_to_search_all = job_seconds * n_leaves / len(queries) / workers.n_jobs
    workers.report.expect(
        _SEARCHES_PER_ELEMENT * seconds_to_search_all,
        f"The tree compares all pairs of {n_leaves:,} {audience.elements()}",
    )
