"""Heights from a distance matrix per resample: O(N² M) each, for any metric and linkage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...distances.metrics import Metric
from ...distances.pair_blocks import PairBlocks
from ...runtime.workers import Advance
from ...trees.linkages import LINKAGES
from ..under_test import Trial
from .block import DOUBLE_NOISE, Block, each_block, each_resample


def general_heights(trial: Trial, advance: Advance) -> Iterator[Block]:
    tree, heights_of = trial.tree, LINKAGES[trial.method]
    if trial.method == "average" and (pairs := PairBlocks.of(trial.leaves, trial.metric)):
        blocks = each_block(trial, lambda counts: pairs.average_heights(counts, tree), advance)
    else:
        distances = trial.metric.resampled(trial.leaves)
        blocks = each_resample(trial, lambda counts: heights_of(distances(counts), tree), advance)
    for block in blocks:
        yield Block(block.T, rounding_noise(block.T, trial.metric))


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    return DOUBLE_NOISE * (np.ones_like(heights) if metric.unitless else heights)
