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


def ward_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    tree, scaling = tested.tree, tested.leaves.for_distance()
    for draws, advance_round in rounds(tested, 2, advance):
        empty = partial(np.zeros, (len(draws), tree.n_leaves - 1, LANES))
        add = partial(_add_squares, tree, scaling, draws)
        for squares in accumulate(tested.matrix, empty, add, tested.workers, advance_round):
            heights = np.sqrt(squares * (2 * tree.n_pairs / tree.size)[:, None])
            heights /= scaling.scale[0]
            noise = np.broadcast_to(DOUBLE_NOISE * heights.max(axis=0), heights.shape)
            yield Block(heights, noise, _between(tree, squares) / scaling.scale[0])


def _between(tree: Tree, squares: np.ndarray) -> np.ndarray:
    """The root mean square distance between each node's sides: their centroids', plus spread."""
    spread = tree.sum_below(squares * (tree.n_pairs / tree.size)[:, None]) / tree.size[:, None]
    of_ids = np.concatenate([np.zeros((tree.n_leaves, LANES)), spread])
    return np.sqrt(squares + of_ids[tree.children].sum(axis=1))


def _add_squares(
    tree: Tree, scaling: Scaling, draws: Draws, total: np.ndarray, chunk: Chunk, workers: Workers
) -> None:
    """Add the weighted squared distance between the centroids of each node's sides."""
    is_leaf = tree.children < tree.n_leaves
    for span in chunk.spans():
        values = scaling.dense(chunk, span)[tree.start[: tree.n_leaves]]
        own_leaves = np.zeros((len(is_leaf), values.shape[1]))
        for side in range(2):
            own_leaves[is_leaf[:, side]] += values[tree.children[is_leaf[:, side], side]]
        means = np.concatenate([values, tree.sum_below(own_leaves) / tree.size[:, None]])
        squares = np.square(means[tree.children[:, 0]] - means[tree.children[:, 1]])
        add = partial(_add_block, squares, draws.counter(chunk.labels["unit"][span]), total)
        workers.map(add, range(len(draws)))


def _add_block(squares: np.ndarray, counter: Counter, total: np.ndarray, block: int) -> None:
    total[block] += squares @ counter(block)
