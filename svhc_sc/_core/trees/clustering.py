"""Building the tree, with or without a distance matrix, or accepting the user's."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy

from ..data.arrays import indicators
from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..distances import Metric
from ..kernels.correlation import varies
from ..kernels.linkage import condensed_linkage
from ..kernels.pairs import GRID, block_maxima, block_sums, pair_row
from ..runtime import audience, memory
from ..runtime.workers import Workers
from .tree import Tree, from_children, from_merges

LINKAGES = ("average", "complete", "single", "ward")
GROUP_PENALTY = 4.0  # more than any two distances differ by
MATRIX_BYTES = 9  # allowed for each of N² entries; one copy of the condensed distances takes 4

# Beyond both of these, the tree is faster without a distance matrix.
_MANY_ELEMENTS = 3_000
_MANY_ELEMENTS_PER_RECORD = 20

_TIE = 1e-13  # similarities this close differ only by rounding
_RANGE_OF_SIMILARITY = 2

# These divide the work of `neighbour_tree`, and so set its speed.
_MIN_QUERIES_PER_JOB = 16
_MAX_QUERIES_PER_JOB = 128
_TARGETS = 1024  # clusters that a job's queries are compared with at a time
_MIN_QUERIES_PER_ROUND = 32
_QUERIES_PER_MERGE = 4  # in a round, for each merge of the round before
_MIN_ALIVE_SHARE = 0.9  # of the rows; below it, those of merged clusters are dropped
_SEARCHES_PER_ELEMENT = 3  # assumed for the whole tree, when its time is announced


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
        # The inner product of two of these rows is the penalty times the groups that they share.
        return neighbour_tree(checked, metric, groups * np.sqrt(GROUP_PENALTY), workers)
    return tree_of_distances(metric.observed(checked, workers), method, groups)


def is_matrix_free(matrix: Matrix, metric: Metric, method: str, *, has_missing: bool) -> bool:
    """Whether to build the tree without a distance matrix: if that is faster, or none would fit."""
    if has_missing or not (method == "average" and metric.angular and matrix.in_memory):
        return False
    is_many = matrix.n_elements > max(_MANY_ELEMENTS, _MANY_ELEMENTS_PER_RECORD * matrix.n_records)
    return is_many or not memory.fits(MATRIX_BYTES * matrix.n_elements**2)


def tree_of_distances(distances: np.ndarray, method: str, groups: np.ndarray) -> Tree:
    """Cluster by condensed `distances`, which may be changed. For `groups`, see `build_tree`."""
    n_elements = len(groups)
    if groups.size:
        # Elements in the same groups have the same penalties, so each pattern's are found once.
        patterns, pattern_of = np.unique(groups, axis=0, return_inverse=True)
        n_shared = patterns.astype(np.float64) @ patterns.T
        penalty = (GROUP_PENALTY * (n_shared.max() - n_shared))[:, pattern_of]
        for i in range(n_elements - 1):
            row = pair_row(distances, n_elements, i)
            row += penalty[pattern_of[i], i + 1 :]
    # Our kernel needs finite distances. Their sum shows that without an array of flags.
    if method == "average" and np.isfinite(distances.sum()):
        return from_merges(*condensed_linkage(distances, n_elements))
    return Tree(hierarchy.linkage(distances, method))


def linkage_heights(distances: np.ndarray, tree: Tree, method: str) -> np.ndarray:
    """The heights of a fixed tree under new `distances`, condensed and in leaf order."""
    if method == "average":
        return block_sums(distances, tree.spans) / tree.n_pairs
    if method in ("complete", "single"):
        return block_maxima(distances, tree.spans, 1.0 if method == "complete" else -1.0)
    # Ward's height is the root of twice the rise in the sum of squares that a merge causes. A
    # clade's sum of squares about its centroid is Σ d² over its pairs, divided by its size.
    squares = tree.sum_below(block_sums(np.square(distances), tree.spans)) / tree.size
    rise = squares - tree.of_sides(squares).sum(axis=1)
    # The tree is fixed and the distances need not be Euclidean, so the rise can be negative.
    return np.sqrt(2 * np.maximum(rise, 0))


def checked_tree(linkage: object) -> Tree:
    """Make a tree of the user's linkage matrix, or raise an error that says what is wrong."""
    try:
        rows = np.array(linkage, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 4 or len(rows) == 0:
        fault = "it is not an array of numbers with shape (N - 1, 4)"
    elif not np.isfinite(rows).all() or (rows[:, 2] < 0).any():
        fault = "it has a negative height, or a value that is not finite"
    elif not np.array_equal(np.sort(rows[:, :2], axis=None), np.arange(2 * len(rows))):
        fault = "its first two columns do not use each leaf and each cluster exactly once"
    elif (rows[:, :2].max(axis=1) > len(rows) + np.arange(len(rows))).any():
        fault = "it uses a cluster before forming it"
    elif not np.array_equal(from_children(rows[:, :2], rows[:, 2]).size, rows[:, 3]):
        fault = "its last column does not hold the clusters' sizes"
    else:
        return Tree(rows)
    msg = f"{audience.option('linkage')} is malformed: {fault}. Pass a matrix in SciPy's format."
    raise ValueError(msg)


def neighbour_tree(
    checked: CheckedMatrix, metric: Metric, extra: np.ndarray, workers: Workers
) -> Tree:
    """Build the exact average-linkage tree of an angular metric, without an N by N matrix.

    The inner products of the rows of `extra` are taken off the distances, and the largest of them
    is added to all heights, so that none is negative.

    The mean similarity of two clusters is the inner product of their mean standardised vectors.
    Clusters that are each other's nearest neighbour may merge in any order, and a merge never
    brings anything closer to a third cluster, so an outdated similarity is still an upper bound.
    So each round finds the nearest neighbours of some clusters, the *queries*, and then merges all
    pairs that are known to be each other's nearest.
    """
    n_leaves = checked.n_elements
    forest = _Forest(_standardised_vectors(checked, metric, extra), _closed_blocks(extra))
    timed = np.arange(min(_MAX_QUERIES_PER_JOB, n_leaves))
    began = time.perf_counter()
    forest.vectors.nearest(timed, forest.alive)
    seconds = (time.perf_counter() - began) * n_leaves / len(timed) / workers.n_jobs
    why = f"The tree compares all pairs of {n_leaves:,} {audience.elements()}"
    workers.report.expect(_SEARCHES_PER_ELEMENT * seconds, why)

    children = np.empty((n_leaves - 1, 2), np.int64)
    heights = np.empty(n_leaves - 1)
    n_merged = 0
    n_queries = n_leaves
    with workers.report.stage("building the tree") as advance:
        while n_merged < len(heights):
            forest.find_neighbours(n_queries, workers)
            pairs = forest.reciprocal_pairs()
            nodes = n_merged + np.arange(len(pairs))
            children[nodes] = forest.ids[pairs]
            heights[nodes] = 1 - forest.bound[pairs[:, 0]]
            forest.merge(pairs[:, 0], pairs[:, 1], new_ids=n_leaves + nodes)
            n_merged += len(nodes)
            n_queries = max(_MIN_QUERIES_PER_ROUND, _QUERIES_PER_MERGE * len(nodes))
            advance(len(nodes) / len(heights))
    heights += np.square(extra).sum(axis=1).max()
    return from_merges(children, np.rint(heights * GRID) / GRID)


class _Vectors(NamedTuple):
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
        centred = self.values[queries] - self.means[queries] @ self.basis  # which is dense
        centred_by_record = np.ascontiguousarray(centred.T)
        nearest = np.zeros(len(queries), np.int64)
        highest = np.full(len(queries), -np.inf)
        for start in range(0, len(alive), _TARGETS):
            targets = slice(start, start + _TARGETS)
            # A centred vector is orthogonal to the basis, so the targets' means drop out.
            if sparse.issparse(self.values):
                similarity = (self.values[targets] @ centred_by_record).T
            else:
                similarity = centred @ self.values[targets].T
            if self.extra.size:
                similarity += self.extra[queries] @ self.extra[targets].T

            # Rule out the rows of merged clusters, and each query itself.
            similarity[:, ~alive[targets]] = -np.inf
            is_target = (queries >= start) & (queries < start + _TARGETS)
            similarity[is_target, queries[is_target] - start] = -np.inf

            candidates = similarity.argmax(axis=1)
            best = similarity[np.arange(len(queries)), candidates]
            nearest = np.where(best > highest, candidates + start, nearest)
            highest = np.maximum(best, highest)
        return nearest, highest

    def merged(self, kept: np.ndarray, absorbed: np.ndarray, share: np.ndarray) -> _Vectors:
        """Move each `kept` row the `share` of the way to its `absorbed` row, in place if dense."""
        for array in (self.values, self.means, self.extra):
            if not sparse.issparse(array):
                array[kept] += share[:, None] * (array[absorbed] - array[kept])
        if not sparse.issparse(self.values):
            return self
        # The rows' non-zeros change, so all are made anew by one product.
        diagonal = np.ones(len(self.means))
        diagonal[kept] = 1 - share
        diagonal[absorbed] = 0
        off_diagonal = sparse.coo_array((share, (kept, absorbed)), (len(diagonal), len(diagonal)))
        mixing = sparse.csr_array(sparse.diags_array(diagonal) + off_diagonal)
        return self._replace(values=mixing @ self.values)

    def take(self, rows: np.ndarray) -> _Vectors:
        return _Vectors(self.values[rows], self.means[rows], self.basis, self.extra[rows])


class _Forest:
    """The clusters so far, one in each row, and what is known of their nearest neighbours."""

    def __init__(self, vectors: _Vectors, block: np.ndarray) -> None:
        n_leaves = len(block)
        self.vectors = vectors
        self.block = block  # see `_closed_blocks`
        self.ids = np.arange(n_leaves)  # as in `Tree`
        self.sizes = np.ones(n_leaves)
        self.alive = np.ones(n_leaves, dtype=bool)  # not yet absorbed by another row
        self.nearest = np.zeros(n_leaves, np.int64)  # the row of the neighbour last found
        self.bound = np.full(n_leaves, np.inf)  # that one's similarity, which none exceeds
        self.up_to_date = np.zeros(n_leaves, dtype=bool)  # neither of the two has merged since

    def find_neighbours(self, n_queries: int, workers: Workers) -> None:
        """Update the outdated clusters with the highest bounds, and those that others wait for."""
        queries = np.flatnonzero(self.alive & ~self.up_to_date)
        if len(queries) > n_queries:
            highest = queries[np.argpartition(-self.bound[queries], n_queries)[:n_queries]]
            neighbours = self.nearest[self.up_to_date]
            awaited = neighbours[~self.up_to_date[neighbours]]
            queries = np.union1d(highest, awaited[:n_queries])
        queries = queries[np.argsort(self.block[queries], kind="stable")]
        # The jobs do not depend on the number of threads, so neither does the rounding.
        per_job = np.clip(math.ceil(len(queries) / 2), _MIN_QUERIES_PER_JOB, _MAX_QUERIES_PER_JOB)
        jobs = [queries[start : start + per_job] for start in range(0, len(queries), per_job)]
        for rows, found in zip(jobs, workers.map(self._nearest, jobs), strict=True):
            self.nearest[rows], self.bound[rows] = found
        self.up_to_date[queries] = True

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

    def reciprocal_pairs(self) -> np.ndarray:
        """Disjoint pairs in which neither has anything closer, ties included, as (pairs, 2)."""
        neighbour_has_none_closer = self.bound >= self.bound[self.nearest] - _TIE
        candidates = np.flatnonzero(self.up_to_date & neighbour_has_none_closer)
        taken: set[int] = set()
        pairs = []
        for pair in zip(candidates.tolist(), self.nearest[candidates].tolist(), strict=True):
            if taken.isdisjoint(pair):
                taken.update(pair)
                pairs.append(pair)
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def merge(self, kept: np.ndarray, absorbed: np.ndarray, new_ids: np.ndarray) -> None:
        """Merge each `absorbed` cluster into the row of its `kept` one."""
        self.sizes[kept] += self.sizes[absorbed]
        self.vectors = self.vectors.merged(kept, absorbed, self.sizes[absorbed] / self.sizes[kept])
        self.ids[kept] = new_ids
        self.alive[absorbed] = False
        changed = ~self.alive
        changed[kept] = True
        self.up_to_date &= ~(changed | changed[self.nearest])

        if self.alive.mean() < _MIN_ALIVE_SHARE:  # every search would multiply the absorbed rows
            rows = np.flatnonzero(self.alive)
            # An absorbed neighbour gets any valid row. Whatever points to it is outdated already.
            self.nearest = np.maximum(np.cumsum(self.alive) - 1, 0)[self.nearest]
            self.vectors = self.vectors.take(rows)
            for name in ("block", "ids", "sizes", "alive", "nearest", "bound", "up_to_date"):
                setattr(self, name, getattr(self, name)[rows])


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


def _standardised_vectors(checked: CheckedMatrix, metric: Metric, extra: np.ndarray) -> _Vectors:
    """Scale each element so that its residual has length 1, or 0 if it is constant."""
    scaling = metric.scaling(checked)
    tile = checked.matrix.whole().rescaled(scaling.shift, scaling.scale)
    values = tile.array()
    basis = sparse.csr_array(checked.matrix.covariates.T)
    if metric.centred or checked.centre_batches:
        basis = sparse.vstack([indicators(checked.matrix.batch), basis], format="csr")
    # The basis is orthogonal, so each of its rows is fitted separately.
    basis_squares = np.maximum(basis.power(2).sum(axis=1), 1)
    sums = values @ basis.T
    means = (sums.toarray() if sparse.issparse(sums) else sums) / basis_squares

    # Least squares takes out more than the adjustment does. What that spares is orthogonal to
    # these residuals, and so serves as further coordinates.
    if checked.fit is None:
        spared = means[:, :0]
    elif checked.record_means is None:
        spared = (checked.fit.kept_slopes * scaling.scale).T * np.sqrt(checked.n_records)
    else:
        assert scaling.offsets is not None
        spared = (means - np.vstack([scaling.offsets, scaling.slopes]).T) * np.sqrt(basis_squares)
        spared = spared[:, len(scaling.offsets) :] if metric.centred else spared

    _, squares = tile.sums(np.ones(checked.n_records))
    left = squares - np.square(means) @ basis_squares + np.square(spared).sum(axis=1)
    scale = sparse.diags_array(np.where(varies(left, squares), left, np.inf) ** -0.5)
    if spared.size:  # as columns of the values, they need no product of their own in each search
        if sparse.issparse(values):
            values = sparse.hstack([values, spared], "csr")
        else:
            values = np.hstack([values, spared])
        basis.resize(basis.shape[0], values.shape[1])
    return _Vectors(scale @ values, scale @ means, basis, extra.copy())
