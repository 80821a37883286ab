"""Average-linkage heights of Spearman's distance: each resample is ranked, then swept in O(N M)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...distances.metrics import sorted_entries, tile_to_rank
from ...kernels.ranks import correlation_sums
from ...runtime.workers import Advance
from ..under_test import TreeUnderTest
from .block import DOUBLE_NOISE, Block, each_resample


def spearman_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Rank each resample anew, since a record that is drawn twice is two tied values."""
    tree = tested.tree
    tile = tile_to_rank(tested.leaves)
    _, records, values = sorted_entries(tile)

    def measure(counts: np.ndarray) -> np.ndarray:
        sums = correlation_sums(tile.indptr, records, values, counts, tree.steps)
        return 1 - sums / tree.n_pairs

    for rows in each_resample(tested, measure, advance):
        heights = rows.T
        yield Block(heights, np.full_like(heights, DOUBLE_NOISE))
