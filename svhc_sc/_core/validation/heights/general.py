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
    tree, n_nodes = tested.tree, tested.tree.n_leaves - 1
    methods = list(dict.fromkeys([tested.method, "average"]))
    if len(methods) == 1 and (pairs := PairBlocks.of(tested.leaves, tested.metric)):
        blocks = each_block(
            tested,
            lambda counts: pairs.node_sums(counts, tree.ancestors[0]) / tree.n_pairs,
            advance,
        )
    else:
        distances = tested.metric.resampled(tested.leaves)

        def measure(counts: np.ndarray) -> np.ndarray:
            resampled = distances(counts)
            return np.concatenate([LINKAGES[method](resampled, tree) for method in methods])

        blocks = each_resample(tested, measure, advance)
    for block in blocks:
        heights, between = block.T[:n_nodes], block.T[n_nodes:]
        yield Block(
            heights, rounding_noise(heights, tested.metric), between if len(between) else None
        )


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    return DOUBLE_NOISE * (np.ones_like(heights) if metric.unitless else heights)
