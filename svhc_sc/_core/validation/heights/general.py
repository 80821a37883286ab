"""Heights from a distance matrix per resample: O(N² M) each, for any metric and linkage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...distances.metrics import Metric
from ...distances.pair_blocks import PairBlocks
from ...runtime.workers import Advance
from ...trees.linkages import LINKAGES
from ..under_test import TreeUnderTest
from .block import DOUBLE_NOISE, Block, each_block, each_resample


def general_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Measure the linkage's heights, and the mean distances too if those differ."""
    if tested.method == "average":
        for rows in _average_heights(tested, advance):
            heights = rows.T
            yield Block(heights, rounding_noise(heights, tested.metric))
    else:
        n_nodes = tested.tree.n_leaves - 1
        for rows in _linkage_heights(tested, [tested.method, "average"], advance):
            heights = rows.T[:n_nodes]
            between = rows.T[n_nodes:]
            yield Block(heights, rounding_noise(heights, tested.metric), between)


def _average_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[np.ndarray]:
    """Yield blocks of (resamples, nodes). Small dense data is done a whole block at a time."""
    tree = tested.tree
    pairs = PairBlocks.of(tested.leaves, tested.metric)
    if pairs is None:
        return _linkage_heights(tested, ["average"], advance)

    def measure(counts: np.ndarray) -> np.ndarray:
        return pairs.node_sums(counts, tree.ancestors[0]) / tree.n_pairs

    return each_block(tested, measure, advance)


def _linkage_heights(
    tested: TreeUnderTest, methods: list[str], advance: Advance
) -> Iterator[np.ndarray]:
    """Yield blocks with a row for each resample: its heights by each of `methods` in turn."""
    distances_of = tested.metric.resampled(tested.leaves)

    def measure(counts: np.ndarray) -> np.ndarray:
        distances = distances_of(counts)
        return np.concatenate([LINKAGES[method](distances, tested.tree) for method in methods])

    return each_resample(tested, measure, advance)


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    """Bound each height's rounding error: absolute for 1 - r, and relative for other distances."""
    if metric.unitless:
        return np.full_like(heights, DOUBLE_NOISE)
    return DOUBLE_NOISE * heights
