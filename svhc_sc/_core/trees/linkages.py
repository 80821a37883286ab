"""The linkage methods. Each gives the heights of a fixed tree under new distances.

Distances are condensed, with the elements in the tree's leaf order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.pairs import block_maxima, block_sums
from .tree import Tree


def _average(distances: np.ndarray, tree: Tree) -> np.ndarray:
    return block_sums(distances, tree.spans) / tree.n_pairs


def _complete(distances: np.ndarray, tree: Tree) -> np.ndarray:
    return block_maxima(distances, tree.spans, 1.0)


def _single(distances: np.ndarray, tree: Tree) -> np.ndarray:
    return block_maxima(distances, tree.spans, -1.0)


def _ward(distances: np.ndarray, tree: Tree) -> np.ndarray:
    """SciPy's height: the root of twice the rise in the sum of squares that a merge causes."""
    squares = tree.sum_below(block_sums(np.square(distances), tree.spans)) / tree.size
    of_sides = np.concatenate([np.zeros(tree.n_leaves), squares])[tree.children].sum(axis=1)
    return np.sqrt(2 * np.maximum(squares - of_sides, 0))


LINKAGES: dict[str, Callable[[np.ndarray, Tree], np.ndarray]] = {
    "average": _average,
    "complete": _complete,
    "single": _single,
    "ward": _ward,
}
