"""Ward's heights of Euclidean distance. Their squares are linear in the counts: O(N M)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...data.draws import Counter, Draws
from ...data.matrix import Chunk
from ...data.passes import accumulate
from ...data.scaling import Scaling
from ...kernels.lanes import LANES
from ...runtime.workers import Advance, Workers
from ...trees.tree import Tree
from ..under_test import TreeUnderTest
from .block import DOUBLE_NOISE, Block, rounds

_ARRAYS = 2  # the doubles that a resample needs for each element


def ward_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Measure Ward's heights from the distance d between the centroids of each node's sides.

    For sides of p and q leaves, the height is d √(2 p q / (p + q)).
    """
    tree = tested.tree
    scaling = tested.leaves.for_distance()
    scale = scaling.scale[0]  # the same for all elements
    size_factor = (2 * tree.n_pairs / tree.size)[:, None]
    for draws, advance_round in rounds(tested, _ARRAYS, advance):
        empty = partial(np.zeros, (len(draws), tree.n_leaves - 1, LANES))
        add = partial(_add_squares, tree, scaling, draws)
        for squares in accumulate(tested.matrix, empty, add, tested.workers, advance_round):
            heights = np.sqrt(squares * size_factor)
            heights /= scale
            noise = np.broadcast_to(DOUBLE_NOISE * heights.max(axis=0), heights.shape)
            yield Block(heights, noise, between=_root_mean_square_distances(tree, squares) / scale)


def _root_mean_square_distances(tree: Tree, squares: np.ndarray) -> np.ndarray:
    """Return the root mean square distance between the leaves of each node's two sides.

    The mean square is that between the centroids, `squares`, plus each side's variance.
    """
    # Each merge adds d² p q / (p + q) to the sum of squares about the centroid.
    added_squares = squares * (tree.n_pairs / tree.size)[:, None]
    node_variance = tree.sum_below(added_squares) / tree.size[:, None]
    variance_by_id = np.concatenate([np.zeros((tree.n_leaves, LANES)), node_variance])
    return np.sqrt(squares + variance_by_id[tree.children].sum(axis=1))


def _add_squares(
    tree: Tree, scaling: Scaling, draws: Draws, total: np.ndarray, chunk: Chunk, workers: Workers
) -> None:
    """Add the weighted squared distance between the centroids of each node's sides."""
    left_ids, right_ids = tree.children.T
    for span in chunk.spans():
        # The matrix is in leaf order, and the tree's children are ids.
        values = scaling.dense(chunk, span)[tree.start[: tree.n_leaves]]
        centroids = _centroids(tree, values)
        squares = np.square(centroids[left_ids] - centroids[right_ids])
        counter = draws.counter(chunk.labels["unit"][span])
        workers.map(partial(_add_block, squares, counter, total), range(len(draws)))


def _centroids(tree: Tree, values: np.ndarray) -> np.ndarray:
    """Return the mean of the leaves' `values` below each id of the tree, (ids, records)."""
    # Each leaf is counted at the node that it hangs from.
    leaf_sums = np.zeros((tree.n_leaves - 1, values.shape[1]))
    for child_ids in tree.children.T:
        is_leaf = child_ids < tree.n_leaves
        leaf_sums[is_leaf] += values[child_ids[is_leaf]]
    return np.concatenate([values, tree.sum_below(leaf_sums) / tree.size[:, None]])


def _add_block(squares: np.ndarray, counter: Counter, total: np.ndarray, block: int) -> None:
    total[block] += squares @ counter(block)
