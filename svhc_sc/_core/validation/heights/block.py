"""What every source of resampled heights yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...data.resampling import Draws, n_blocks
from ...kernels.lanes import LANES
from ...runtime import memory
from ...runtime.workers import Advance
from ..under_test import Trial

DOUBLE_NOISE = 1e-10
_ROUND_BYTES = 2**29


class Block(NamedTuple):
    heights: np.ndarray  # (nodes, resamples)
    noise: np.ndarray  # a bound on the rounding error of each height


def rounds(trial: Trial, arrays: int, advance: Advance) -> Iterator[tuple[Draws, Advance]]:
    """As many resamples at a time as leave room for `arrays` values per element of each."""
    total = n_blocks(trial.n_resamples)
    block_bytes = 8 * LANES * arrays * trial.tree.n_leaves
    length = max(1, memory.budget(_ROUND_BYTES) // block_bytes)
    for start in range(0, total, length):
        draws = trial.sample.design.draw(trial.seed, range(start, min(start + length, total)))
        yield draws, part_of(advance, len(draws) / total)


def each_resample(
    trial: Trial, function: Callable[[np.ndarray], np.ndarray], advance: Advance, scale: float = 1.0
) -> Iterator[np.ndarray]:
    """`function` of each resample's counts, as the rows of one array for each block."""

    def job(counts: np.ndarray) -> np.ndarray:
        result = function(np.ascontiguousarray(counts))
        advance(1 / trial.n_resamples)
        return result

    records = np.arange(trial.sample.n_records)
    for block in range(n_blocks(trial.n_resamples)):
        draws = trial.sample.design.draw(trial.seed, range(block, block + 1), scale)
        counts = draws.counter(records)(0)
        yield np.array(trial.workers.map(job, counts.T[: trial.n_resamples - block * LANES]))


def each_block(
    trial: Trial, function: Callable[[np.ndarray], np.ndarray], advance: Advance, scale: float = 1.0
) -> Iterator[np.ndarray]:
    """As `each_resample`, for a function from a block's counts to a row for each resample."""
    records, total = np.arange(trial.sample.n_records), n_blocks(trial.n_resamples)

    def job(block: int) -> np.ndarray:
        draws = trial.sample.design.draw(trial.seed, range(block, block + 1), scale)
        results = function(draws.counter(records)(0))[: trial.n_resamples - block * LANES]
        advance(1 / total)
        return results

    at_once = 8 * trial.workers.n_jobs
    for start in range(0, total, at_once):
        yield from trial.workers.map(job, range(start, min(start + at_once, total)))


def part_of(advance: Advance, share: float) -> Advance:
    return lambda done: advance(done * share)
