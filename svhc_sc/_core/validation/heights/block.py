"""Blocks of resampled heights, and the ways in which a route can go through the resamples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...data.draws import Draws
from ...data.resampling import n_blocks
from ...kernels.lanes import LANES
from ...runtime import memory
from ...runtime.workers import Advance
from ..under_test import TreeUnderTest

DOUBLE_NOISE = 1e-10  # a bound on the relative rounding error of a height in double precision
_ROUND_BYTES = 2**29  # for the sums of the resamples that share a pass over the data
_BLOCKS_PER_THREAD = 8  # at a time, so that not all results are held at once


class Block(NamedTuple):
    """A tree's heights in some resamples. The arrays are (nodes, resamples)."""

    heights: np.ndarray
    noise: np.ndarray  # a bound on the rounding error of each height
    # The mean distance between each node's sides, unless that is the height.
    between: np.ndarray | None = None

    def first(self, n_resamples: int) -> Block:
        """Keep at most the first `n_resamples`."""
        between = None if self.between is None else self.between[:, :n_resamples]
        return Block(self.heights[:, :n_resamples], self.noise[:, :n_resamples], between)


def rounds(
    tested: TreeUnderTest, n_arrays: int, advance: Advance
) -> Iterator[tuple[Draws, Advance]]:
    """Yield as many resamples at a time as fit in memory, with their share of the progress.

    A resample needs `n_arrays` doubles for each element.
    """
    total_blocks = n_blocks(tested.n_resamples)
    block_bytes = 8 * LANES * n_arrays * tested.tree.n_leaves
    at_once = max(1, memory.budget(_ROUND_BYTES) // block_bytes)
    for start in range(0, total_blocks, at_once):
        blocks = range(start, min(start + at_once, total_blocks))
        draws = tested.checked.design.draw(tested.seed, blocks)
        yield draws, part_of(advance, len(blocks) / total_blocks)


def each_resample(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """Apply `function` to each resample's counts. Yield each block's results as rows."""

    def job(counts: np.ndarray) -> np.ndarray:
        result = function(np.ascontiguousarray(counts))
        advance(1 / tested.n_resamples)
        return result

    for block in range(n_blocks(tested.n_resamples)):
        counts = _block_counts(tested, block, scale)
        remaining = tested.n_resamples - block * LANES
        yield np.array(tested.workers.map(job, counts.T[:remaining]))


def each_block(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """Do as `each_resample` does, with a `function` that takes a whole block's counts."""
    total_blocks = n_blocks(tested.n_resamples)

    def job(block: int) -> np.ndarray:
        results = function(_block_counts(tested, block, scale))
        advance(1 / total_blocks)
        remaining = tested.n_resamples - block * LANES
        return results[:remaining]

    at_once = _BLOCKS_PER_THREAD * tested.workers.n_jobs
    for start in range(0, total_blocks, at_once):
        yield from tested.workers.map(job, range(start, min(start + at_once, total_blocks)))


def _block_counts(tested: TreeUnderTest, block: int, scale: float) -> np.ndarray:
    """Return how often each record is drawn in one block's resamples, (records, LANES)."""
    design = tested.checked.design
    draws = design.draw(tested.seed, range(block, block + 1), scale)
    counter = draws.counter(design.unit)
    return counter(0)


def part_of(advance: Advance, share: float) -> Advance:
    """Return the progress reporter for a step that is `share` of a stage."""
    return lambda done: advance(done * share)
