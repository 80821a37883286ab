"""The paper's closed form, for Gaussian data, Pearson's correlation and average linkage.

The gap is W = tr(C R) with C = sym(p qᵀ - h kᵀ), where p, q, h and k average over the clade's
two sides, the clade and its sibling. To first order it is a quadratic form in the standardised
data with matrix A = C - diag(d), d = diag(C R), so its variance is 2 tr(A R A R) / M. That
equals the paper's sum of Steiger's covariances.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.spatial.distance import squareform

from ...data.adjustment import fitted
from ...data.checked import CheckedMatrix
from ...data.matrix import Matrix
from ...trees.tree import Tree
from ..heights.block import DOUBLE_NOISE
from ..under_test import TreeUnderTest
from .result import Evidence

_NODES_AT_ONCE = 128
_HEAVY_SHARE, _MANY_ZEROS = 0.15, 1 / 3
_SIGNS = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, -1, 0]]) / 2
"""C = U _SIGNS Uᵀ, with U = (p, q, h, k)."""


def gaussian_test(tested: TreeUnderTest) -> Evidence:
    tree, workers = tested.tree, tested.workers
    correlation = squareform(tested.metric.observed(tested.leaves, workers))
    np.subtract(1, correlation, out=correlation)
    profiles = _mean_rows(correlation, tree)
    squared = np.square(correlation, out=correlation)
    n_tested = tree.n_leaves - 2
    with workers.report.stage("summing covariances") as advance:

        def job(start: int) -> np.ndarray:
            nodes = np.arange(start, min(start + _NODES_AT_ONCE, n_tested))
            advance(len(nodes) / n_tested)
            return _moments(nodes, tree, profiles, squared)

        gap, trace = np.hstack(workers.map(job, range(0, n_tested, _NODES_AT_ONCE)))
    sd = np.sqrt(2 * np.maximum(trace, 0) / (tested.checked.degrees_of_freedom + 1))
    z = gap / np.maximum(sd, DOUBLE_NOISE)
    pvalue = special.ndtr(-z)
    if tested.held_out:
        # sd shrinks as 1 - r², which gives z the tail of t with half the degrees of freedom.
        freedom = tested.checked.degrees_of_freedom
        pvalue = special.stdtr(max(1, (freedom - 1) / 2), -z * np.sqrt(freedom / (freedom + 1)))
    pvalue = np.where((gap <= DOUBLE_NOISE) & (sd < 1e-7), 1.0, pvalue)
    return Evidence(pvalue, sd, caveat=_if_not_normal(tested))


def _if_not_normal(tested: TreeUnderTest) -> str | None:
    """By the elements with many zeros, or an extreme that normal data has once in a hundred."""
    checked = tested.checked
    matrix = Matrix.of(checked.matrix.source, checked.matrix.rows, checked.matrix.columns)
    pooled = checked.summary.pooled()
    fit = fitted(CheckedMatrix(matrix, pooled, checked.design, True), tested.workers).fit
    assert fit is not None
    farthest = np.maximum(pooled.high - pooled.mean, pooled.mean - pooled.low)
    spread = fit.spread * np.sqrt(checked.n_records / np.maximum(pooled.observed, 1))
    heavy = farthest > -special.ndtri(0.005 / checked.n_records) * spread
    share = np.mean(heavy | (pooled.zeros > _MANY_ZEROS * pooled.observed))
    if share <= _HEAVY_SHARE:
        return None
    return (
        f"pvalue='gaussian' is for normal data, but {share:.0%} of the elements have heavy tails "
        "or many zeros, as single cells do. Its p-values are then too small. "
        "Use pvalue='bootstrap'."
    )


def _mean_rows(correlation: np.ndarray, tree: Tree) -> np.ndarray:
    """For each id of the tree, its leaves' mean correlation with every leaf."""
    n = tree.n_leaves
    rows = np.empty((2 * n - 1, n))
    np.take(correlation, tree.start[:n], axis=0, out=rows[:n], mode="clip")
    for node, (sides, sizes) in enumerate(zip(tree.children, tree.side_sizes, strict=True)):
        rows[n + node] = sizes @ rows[sides] / sizes.sum()
    return rows


def _moments(
    nodes: np.ndarray, tree: Tree, profiles: np.ndarray, squared: np.ndarray
) -> np.ndarray:
    """Rows W and tr(A R A R), for each of `nodes`."""
    n, own = tree.n_leaves, nodes + tree.n_leaves
    sibling = tree.children[tree.parent[nodes]].sum(axis=1) - own
    ids = np.column_stack([tree.children[nodes], own, sibling])
    start = tree.start[ids][..., None]
    size = np.concatenate([np.ones(n), tree.size])[ids][..., None]
    u = ((np.arange(n) >= start) & (np.arange(n) < start + size)) / size  # (nodes, 4, N)
    ru = profiles[ids]
    signed = _SIGNS @ ru
    d = (u * signed).sum(axis=1)
    core = signed @ u.transpose(0, 2, 1)
    trace = (
        np.einsum("nij,nji->n", core, core)
        - 2 * ((ru * signed).sum(axis=1) * d).sum(axis=1)
        + ((d @ squared) * d).sum(axis=1)
    )
    return np.stack([d.sum(axis=1), trace])
