"""The exact average-linkage tree of Pearson's or cosine distance, without an N by N matrix.

The mean similarity of two clusters is the inner product of their mean standardised vectors.
Clusters that are each other's nearest neighbour may merge in any order, and a merge never
brings anything closer to a third cluster, so an outdated similarity is still an upper bound.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..data.checked import CheckedMatrix
from ..data.labels import indicators
from ..distances.metrics import Angular
from ..kernels.correlation import varies
from ..kernels.pairs import GRID
from ..runtime.workers import Workers
from .tree import Tree, from_merges

_QUERIES = 128  # clusters whose neighbours one job finds
_TARGETS = 1024  # clusters that they are compared with at a time
_TIE = 1e-13


@dataclass(frozen=True, eq=False)
class _Vectors:
    """Row i stands for `values[i] - means[i] @ basis`, followed by `extra[i]`."""

    values: Any  # dense or CSR, (clusters, records)
    means: np.ndarray  # (clusters, terms); no columns if `values` are centred already
    basis: sparse.csr_array  # (terms, records): orthogonal rows for the batches and covariates
    extra: np.ndarray

    def nearest(self, queries: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the most similar other living row, and that similarity."""
        own = self.values[queries]
        own = (own.toarray() if sparse.issparse(own) else own) - self.means[queries] @ self.basis
        own_by_record = np.ascontiguousarray(own.T)
        own_extra = self.extra[queries]
        index = np.arange(len(queries))
        best, nearest = np.full(len(queries), -np.inf), np.zeros(len(queries), np.int64)
        for start in range(0, len(alive), _TARGETS):
            rows = slice(start, start + _TARGETS)
            # A centred vector is orthogonal to the basis, so the targets' means drop out.
            if sparse.issparse(self.values):
                similarity = (self.values[rows] @ own_by_record).T
            else:
                similarity = own @ self.values[rows].T
            if own_extra.size:
                similarity += own_extra @ self.extra[rows].T
            similarity[:, ~alive[rows]] = -np.inf
            inside = (queries >= start) & (queries < start + _TARGETS)
            similarity[inside, queries[inside] - start] = -np.inf
            top = similarity.argmax(axis=1)
            better = similarity[index, top] > best
            best[better], nearest[better] = similarity[index, top][better], top[better] + start
        return nearest, best

    def merged(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> _Vectors:
        """With each row of `first` moved the `share` of the way to its `second`. Reuses memory."""
        values = self.values
        arrays = [self.means, self.extra]
        if sparse.issparse(values):
            n = values.shape[0]
            keep = np.ones(n)
            keep[first], keep[second] = 1 - share, 0
            mix = sparse.diags_array(keep) + sparse.coo_array((share, (first, second)), (n, n))
            values = sparse.csr_array(mix) @ values
        else:
            arrays.append(values)
        for array in arrays:
            array[first] += share[:, None] * (array[second] - array[first])
        return replace(self, values=values)

    def take(self, rows: np.ndarray) -> _Vectors:
        return _Vectors(self.values[rows], self.means[rows], self.basis, self.extra[rows])


def _standardised(checked: CheckedMatrix, metric: Angular, extra: np.ndarray) -> _Vectors:
    scaling, n = metric.scaling(checked), checked.n_records
    tile = checked.matrix.whole().rescaled(scaling.shift, scaling.scale)
    batches = indicators(checked.matrix.batch)
    if not (metric.centred or checked.centre_batches):
        batches = sparse.csr_array((0, n))
    basis = sparse.vstack([batches, sparse.csr_array(checked.matrix.covariates.T)], format="csr")
    values, sizes = tile.array(), np.maximum(basis.power(2).sum(axis=1), 1)
    sums = values @ basis.T
    means = (sums.toarray() if sparse.issparse(sums) else sums) / sizes
    squares = tile.sums(np.ones(n))[1]
    spread = squares - np.square(means) @ sizes
    scale = np.where(varies(spread, squares), spread, np.inf) ** -0.5
    values = sparse.diags_array(scale) @ values
    return _Vectors(values, means * scale[:, None], basis, extra.copy())


def neighbour_tree(
    checked: CheckedMatrix, metric: Angular, extra: np.ndarray, workers: Workers
) -> Tree:
    """Distances are the metric's, less the inner products of the rows of `extra`."""
    n = checked.n_elements
    vectors = _standardised(checked, metric, extra)
    ids, sizes, alive = np.arange(n), np.ones(n), np.ones(n, dtype=bool)
    nearest, bound, current = np.zeros(n, np.int64), np.full(n, np.inf), np.zeros(n, dtype=bool)
    children, heights = np.empty((n - 1, 2), np.int64), np.empty(n - 1)
    n_merged, n_queries = 0, n
    _announce(vectors, alive, workers)
    with workers.report.stage("building the tree") as advance:
        while n_merged < n - 1:
            queries = _most_promising(alive, current, nearest, bound, n_queries)
            length = int(np.clip(-(-len(queries) // 2), 16, _QUERIES))
            jobs = [queries[start : start + length] for start in range(0, len(queries), length)]
            for job, found in zip(jobs, _search(vectors, jobs, alive, workers), strict=True):
                nearest[job], bound[job], current[job] = *found, True

            first, second = _reciprocal(current, nearest, bound)
            new = n_merged + np.arange(len(first))
            children[new] = np.column_stack([ids[first], ids[second]])
            heights[new] = 1 - bound[first]
            sizes[first] += sizes[second]
            vectors = vectors.merged(first, second, sizes[second] / sizes[first])
            ids[first], alive[second] = n + new, False
            changed = ~alive
            changed[first] = True
            current &= ~(changed | changed[nearest])
            n_merged += len(first)
            n_queries = max(32, 4 * len(first))
            advance(len(first) / (n - 1))

            if alive.mean() < 0.9:
                rows = np.flatnonzero(alive)
                vectors, nearest = vectors.take(rows), np.maximum(np.cumsum(alive) - 1, 0)[nearest]
                ids, sizes, alive = ids[rows], sizes[rows], alive[rows]
                nearest, bound, current = nearest[rows], bound[rows], current[rows]
    # Heights may be negative here, and `from_merges` takes leaves to be at 0.
    lift = float(np.square(extra).sum(axis=1).max())
    return from_merges(children, np.rint((heights + lift) * GRID) / GRID)


def _search(
    vectors: _Vectors, jobs: list[np.ndarray], alive: np.ndarray, workers: Workers
) -> list[tuple[np.ndarray, np.ndarray]]:
    return workers.map(lambda job: vectors.nearest(job, alive), jobs)


def _announce(vectors: _Vectors, alive: np.ndarray, workers: Workers) -> None:
    probe, began = np.arange(min(_QUERIES, len(alive))), time.perf_counter()
    vectors.nearest(probe, alive)
    scan = (time.perf_counter() - began) * len(alive) / len(probe) / workers.n_jobs
    workers.report.expect(3 * scan, f"The tree compares all pairs of {len(alive):,} elements")


def _most_promising(
    alive: np.ndarray, current: np.ndarray, nearest: np.ndarray, bound: np.ndarray, n_queries: int
) -> np.ndarray:
    """Outdated clusters with the highest bounds, and those that a current one waits for."""
    outdated = np.flatnonzero(alive & ~current)
    if len(outdated) <= n_queries:
        return outdated
    highest = outdated[np.argpartition(-bound[outdated], n_queries)[:n_queries]]
    awaited = nearest[current]
    return np.union1d(highest, awaited[~current[awaited]][:n_queries])


def _reciprocal(
    current: np.ndarray, nearest: np.ndarray, bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Disjoint pairs in which neither side has anything closer, ties included."""
    first = np.flatnonzero(current & (bound >= bound[nearest] - _TIE))
    taken: set[int] = set()
    pairs = []
    for pair in zip(first.tolist(), nearest[first].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            pairs.append(pair)
    sides = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return sides[:, 0], sides[:, 1]
