"""The linkage methods. Each gives the heights of a fixed tree under new distances.

Distances are condensed, with the elements in the tree's leaf order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.pairs import block_maxima, block_sums
from .tree import Tree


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
