"""Building the tree, or accepting the user's."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy

from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..distances.metrics import Angular, Metric
from ..kernels.linkage import condensed_linkage
from ..kernels.pairs import pair_row
from ..runtime import memory
from ..runtime.workers import Workers
from .neighbours import neighbour_tree
from .tree import Tree, from_children, from_merges

MATRIX_FREE_ABOVE = 3_000
"""Elements from which, at 20 or more for each record, the tree is faster without a matrix."""
GROUP_PENALTY = 4.0  # more than any two distances differ by


def is_matrix_free(matrix: Matrix, metric: Metric, method: str, *, has_missing: bool) -> bool:
    if has_missing or method != "average" or not (isinstance(metric, Angular) and matrix.in_memory):
        return False
    n = matrix.n_elements
    return (n > MATRIX_FREE_ABOVE and n > 20 * matrix.n_records) or not memory.fits(9 * n * n)


def build_tree(
    checked: CheckedMatrix,
    metric: Metric,
    method: str,
    workers: Workers,
    groups: np.ndarray | None = None,
) -> Tree:
    """`groups` is a mask (elements, groups) of nested groups that must come out as clades.

    They are forced by adding GROUP_PENALTY to a distance for each group, up to the deepest
    nesting, that the pair does not share. The heights include that penalty.
    """
    if groups is None:
        groups = np.zeros((checked.n_elements, 0), dtype=bool)
    if is_matrix_free(checked.matrix, metric, method, has_missing=checked.summary.has_missing):
        assert isinstance(metric, Angular)
        return neighbour_tree(checked, metric, groups * np.sqrt(GROUP_PENALTY), workers)
    return tree_of_distances(metric.observed(checked, workers), method, groups)


def tree_of_distances(distances: np.ndarray, method: str, groups: np.ndarray) -> Tree:
    """As `build_tree`. Changes the condensed `distances`."""
    if groups.size:
        _add_penalty(distances, groups)
    if method == "average" and np.isfinite(distances.sum()):
        return from_merges(*condensed_linkage(distances, len(groups)))
    return Tree(hierarchy.linkage(distances, method))


def _add_penalty(distances: np.ndarray, groups: np.ndarray) -> None:
    kinds, kind = np.unique(groups, axis=0, return_inverse=True)
    shared = kinds.astype(np.float64) @ kinds.T
    penalty = (GROUP_PENALTY * (shared.max() - shared))[:, kind]
    for i in range(len(kind) - 1):
        pair_row(distances, len(kind), i)[:] += penalty[kind[i], i + 1 :]


def checked_tree(linkage: object) -> Tree:
    """The user's linkage matrix, or an error that says what is wrong with it."""
    try:
        rows = np.array(linkage, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.empty(0)
    n = len(rows) + 1 if rows.ndim == 2 else 0
    if rows.ndim != 2 or rows.shape[1] != 4 or n < 2:
        fault = "it is not an array of numbers with shape (N - 1, 4)"
    elif not np.isfinite(rows).all() or (rows[:, 2] < 0).any():
        fault = "it has a negative height, or a value that is not finite"
    elif not np.array_equal(np.sort(rows[:, :2], axis=None), np.arange(2 * n - 2)):
        fault = "its first two columns do not use each leaf and each cluster exactly once"
    elif (rows[:, :2].max(axis=1) >= n + np.arange(n - 1)).any():
        fault = "it uses a cluster before forming it"
    elif not np.array_equal(from_children(rows[:, :2], rows[:, 2]).size, rows[:, 3]):
        fault = "its last column does not hold the clusters' sizes"
    else:
        return Tree(rows)
    msg = f"`linkage` is malformed: {fault}. Pass the output of scipy.cluster.hierarchy.linkage."
    raise ValueError(msg)


def fitted_tree(tree: Tree, kept: np.ndarray) -> Tree:
    """The user's tree on the kept elements. It may or may not have leaves for the others."""
    if tree.n_leaves == kept.sum():
        return tree
    if tree.n_leaves == len(kept):
        return tree.pruned(kept)[0]
    msg = (
        f"`linkage` has {tree.n_leaves:,} leaves, but {len(kept):,} elements are selected. Check "
        "`axis` and the masks: 'highly_variable' applies unless you pass mask_var=None."
    )
    raise ValueError(msg)
