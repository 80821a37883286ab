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

from ...data.adjustment import with_fit
from ...data.checked import CheckedMatrix
from ...data.matrix import Matrix
from ...runtime import audience
from ...runtime.audience import option_set
from ...trees.tree import Tree
from ..heights.block import DOUBLE_NOISE
from ..under_test import TreeUnderTest
from .result import Evidence

_CLADES_AT_ONCE = 128  # in one job, which holds a few arrays of (clades, 4, N)
_SD_NOISE = 1e-7  # a standard deviation is a root, so its rounding error is larger than a gap's

# Data is not taken for normal if more than this share of its elements has an extreme value or many
# zeros. A normal element has such an extreme, on one side or the other, once in a hundred.
_MOST_NOT_NORMAL = 0.15
_EXTREME_TAIL = 0.005
_MANY_ZEROS = 1 / 3

_SIGNS = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, -1, 0]]) / 2
"""S in C = U S Uᵀ, with U = (p, q, h, k)."""


def gaussian_test(tested: TreeUnderTest) -> Evidence:
    """Test each gap against its standard deviation in normal data, without resampling."""
    degrees_of_freedom = tested.checked.degrees_of_freedom
    gap, trace = _gaps_and_traces(tested)
    sd = np.sqrt(2 * np.maximum(trace, 0) / (degrees_of_freedom + 1))
    z = gap / np.maximum(sd, DOUBLE_NOISE)
    if tested.held_out:
        # sd shrinks as 1 - r², which gives z the tail of t with half the degrees of freedom.
        halved = max(1, (degrees_of_freedom - 1) / 2)
        t = z * np.sqrt(degrees_of_freedom / (degrees_of_freedom + 1))
        pvalue = special.stdtr(halved, -t)
    else:
        pvalue = special.ndtr(-z)
    # Among identical elements both are rounding error, and their ratio means nothing.
    is_tie = (gap <= DOUBLE_NOISE) & (sd < _SD_NOISE)
    pvalue = np.where(is_tie, 1.0, pvalue)
    return Evidence(pvalue, sd, caveat=_normality_caveat(tested))


def _gaps_and_traces(tested: TreeUnderTest) -> np.ndarray:
    """Return W and tr(A R A R) of every clade, as two rows."""
    tree = tested.tree
    workers = tested.workers
    # One N by N matrix holds the distances, then the correlations, then their squares.
    correlation = squareform(tested.metric.observed(tested.leaves, workers))
    np.subtract(1, correlation, out=correlation)
    profiles = _mean_correlations(correlation, tree)
    squared = np.square(correlation, out=correlation)

    n_clades = tree.n_leaves - 2
    with workers.report.stage("summing covariances") as advance:

        def job(start: int) -> np.ndarray:
            nodes = np.arange(start, min(start + _CLADES_AT_ONCE, n_clades))
            advance(len(nodes) / n_clades)
            return _gaps_and_traces_of(nodes, tree, profiles, squared)

        return np.hstack(workers.map(job, range(0, n_clades, _CLADES_AT_ONCE)))


def _mean_correlations(correlation: np.ndarray, tree: Tree) -> np.ndarray:
    """Return, for each id of the tree, its leaves' mean correlation with every leaf."""
    n_leaves = tree.n_leaves
    profiles = np.empty((2 * n_leaves - 1, n_leaves))
    # Nothing is clipped, but the default mode would write to a buffer first.
    np.take(correlation, tree.start[:n_leaves], axis=0, out=profiles[:n_leaves], mode="clip")
    for node, (sides, sizes) in enumerate(zip(tree.children, tree.side_sizes, strict=True)):
        profiles[n_leaves + node] = sizes @ profiles[sides] / sizes.sum()
    return profiles


def _gaps_and_traces_of(
    nodes: np.ndarray, tree: Tree, profiles: np.ndarray, squared: np.ndarray
) -> np.ndarray:
    """Return W and tr(A R A R) of `nodes`, as two rows.

    C has rank four, so no N by N product is needed for a node:

        tr(A R A R) = tr((S Uᵀ R U)²) - 2 dᵀ diag(R C R) + dᵀ (R ∘ R) d
    """
    n_leaves = tree.n_leaves
    clade_ids = nodes + n_leaves
    sibling_ids = tree.sibling[nodes]
    ids = np.column_stack([tree.children[nodes], clade_ids, sibling_ids])  # of p, q, h and k

    start = tree.start[ids][..., None]
    size = np.concatenate([np.ones(n_leaves), tree.size])[ids][..., None]
    position = np.arange(n_leaves)
    averages = ((position >= start) & (position < start + size)) / size  # Uᵀ, (nodes, 4, N)
    correlations = profiles[ids]  # Uᵀ R
    signed = _SIGNS @ correlations  # S Uᵀ R
    diagonal = (averages * signed).sum(axis=1)  # d, (nodes, N)
    core = signed @ averages.transpose(0, 2, 1)  # S Uᵀ R U, (nodes, 4, 4)

    low_rank_term = np.einsum("nij,nji->n", core, core)
    cross_term = ((correlations * signed).sum(axis=1) * diagonal).sum(axis=1)
    diagonal_term = ((diagonal @ squared) * diagonal).sum(axis=1)
    return np.stack([diagonal.sum(axis=1), low_rank_term - 2 * cross_term + diagonal_term])


def _normality_caveat(tested: TreeUnderTest) -> str | None:
    """Return a warning if too many elements have heavy tails or many zeros."""
    checked = tested.checked
    # The summary's extremes are of the unadjusted values, so the spread must be too.
    unadjusted = Matrix.of(checked.matrix.source, checked.matrix.rows, checked.matrix.columns)
    pooled = checked.summary.pooled()
    one_batch = CheckedMatrix(unadjusted, pooled, checked.design, centre_batches=True)
    fit = with_fit(one_batch, tested.workers).fit
    assert fit is not None
    # The fit counts missing values as the mean, which shrinks its spread.
    spread = fit.spread * np.sqrt(checked.n_records / np.maximum(pooled.observed, 1))

    farthest = np.maximum(pooled.high - pooled.mean, pooled.mean - pooled.low)
    extreme_z = -special.ndtri(_EXTREME_TAIL / checked.n_records)
    has_heavy_tail = farthest > extreme_z * spread
    has_many_zeros = pooled.zeros > _MANY_ZEROS * pooled.observed
    share = np.mean(has_heavy_tail | has_many_zeros)
    if share <= _MOST_NOT_NORMAL:
        return None
    return (
        f"{option_set('pvalue', 'gaussian')} is for normal data, but {share:.0%} of the "
        f"{audience.elements()} have heavy tails or many zeros, as in single cells. Its p-values "
        f"are then too small. Use {option_set('pvalue', 'bootstrap')}."
    )
