"""Building the tree, or accepting the user's."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy

from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..distances.metrics import Angular, Metric
from ..kernels.linkage import condensed_linkage
from ..kernels.pairs import pair_row
from ..runtime import audience, memory
from ..runtime.audience import option, worded
from ..runtime.workers import Workers
from .neighbours import neighbour_tree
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
