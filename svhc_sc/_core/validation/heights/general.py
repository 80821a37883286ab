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
    tree, heights_of = tested.tree, LINKAGES[tested.method]
    if tested.method == "average" and (pairs := PairBlocks.of(tested.leaves, tested.metric)):
        blocks = each_block(
            tested,
            lambda counts: pairs.node_sums(counts, tree.ancestors[0]) / tree.n_pairs,
            advance,
        )
    else:
        distances = tested.metric.resampled(tested.leaves)
        blocks = each_resample(tested, lambda counts: heights_of(distances(counts), tree), advance)
    for block in blocks:
        yield Block(block.T, rounding_noise(block.T, tested.metric))


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    return DOUBLE_NOISE * (np.ones_like(heights) if metric.unitless else heights)
