"""Average-linkage heights of Spearman's distance: each resample is ranked, then swept in O(N M)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...distances.metrics import ranker
from ...kernels.ranks import correlation_sums
from ...runtime.workers import Advance
from ..under_test import TreeUnderTest
from .block import DOUBLE_NOISE, Block, each_resample


def spearman_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    tile, tree = tested.leaves.matrix.whole(), tested.tree
    rank, indptr, records = ranker(tile), tile.indptr, tile.records

    def heights_of(counts: np.ndarray) -> np.ndarray:
        sums = correlation_sums(indptr, records, rank(counts), counts, tree.steps)
        return 1 - sums / tree.n_pairs

    for block in each_resample(tested, heights_of, advance):
        yield Block(block.T, np.full_like(block.T, DOUBLE_NOISE))
