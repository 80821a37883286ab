"""What every source of resampled heights yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...data.resampling import Draws, n_blocks
from ...kernels.lanes import LANES
from ...runtime import memory
from ...runtime.workers import Advance
from ..under_test import TreeUnderTest

DOUBLE_NOISE = 1e-10
_ROUND_BYTES = 2**29


class Block(NamedTuple):
    heights: np.ndarray  # (nodes, resamples)
    noise: np.ndarray  # a bound on the rounding error of each height
    between: np.ndarray | None = (
        None  # the mean distance between each node's sides, if that differs
    )


def rounds(tested: TreeUnderTest, arrays: int, advance: Advance) -> Iterator[tuple[Draws, Advance]]:
    """As many resamples at a time as leave room for `arrays` values per element of each."""
    total = n_blocks(tested.n_resamples)
    block_bytes = 8 * LANES * arrays * tested.tree.n_leaves
    length = max(1, memory.budget(_ROUND_BYTES) // block_bytes)
    for start in range(0, total, length):
        draws = tested.checked.design.draw(tested.seed, range(start, min(start + length, total)))
        yield draws, part_of(advance, len(draws) / total)


def each_resample(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """`function` of each resample's counts, as the rows of one array for each block."""

    def job(counts: np.ndarray) -> np.ndarray:
        result = function(np.ascontiguousarray(counts))
        advance(1 / tested.n_resamples)
        return result

    for block in range(n_blocks(tested.n_resamples)):
        draws = tested.checked.design.draw(tested.seed, range(block, block + 1), scale)
        counts = draws.counter(tested.checked.design.unit)(0)
        yield np.array(tested.workers.map(job, counts.T[: tested.n_resamples - block * LANES]))


def each_block(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """As `each_resample`, for a function from a block's counts to a row for each resample."""
    total = n_blocks(tested.n_resamples)

    def job(block: int) -> np.ndarray:
        draws = tested.checked.design.draw(tested.seed, range(block, block + 1), scale)
        results = function(draws.counter(tested.checked.design.unit)(0))[
            : tested.n_resamples - block * LANES
        ]
        advance(1 / total)
        return results

    at_once = 8 * tested.workers.n_jobs
    for start in range(0, total, at_once):
        yield from tested.workers.map(job, range(start, min(start + at_once, total)))


def part_of(advance: Advance, share: float) -> Advance:
    return lambda done: advance(done * share)
