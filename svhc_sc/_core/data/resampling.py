"""How often each record is drawn.

A *unit* is drawn as a whole: a record, a donor, or a tiny batch. Each *stratum* is resampled on
its own. The counts are exactly multinomial, and depend only on the seed, the resample and the
record: a stratum's draws are first shared among *pages* of its units, and each page then has a
random stream of its own, so any chunk of records can be drawn without the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels import kernel
from ..kernels.lanes import LANES, lane_array

Counter = Callable[[int], np.ndarray]

_PAGE_UNITS = 256
_TINY_BATCH = 10
_SPLIT_STREAM, _COUNT_STREAM = 0, 1


@dataclass(frozen=True, eq=False)
class Design:
    """Each record's unit and stratum. Units are numbered from 0, stratum by stratum."""

    unit: np.ndarray
    stratum_sizes: np.ndarray
    n_slopes: int = 0
    """The covariates that were fitted between units. Each costs a degree of freedom."""

    @classmethod
    def of(cls, batch: np.ndarray, donor: np.ndarray | None) -> Design:
        # Donors are not stratified: a batch with one donor would never vary.
        if donor is not None:
            return cls._from_labels(donor, np.zeros_like(donor))
        sizes = np.bincount(batch)
        tiny = (sizes > 0) & (sizes < _TINY_BATCH)
        unit = np.arange(len(batch))
        if tiny.sum() < _TINY_BATCH:
            return cls._from_labels(unit, batch)
        # Centring ties the records of a tiny batch together, so they are drawn together.
        in_tiny = tiny[batch]
        unit = np.where(in_tiny, len(batch) + batch, unit)
        return cls._from_labels(unit, np.where(in_tiny, len(sizes), batch))

    @classmethod
    def _from_labels(cls, unit: np.ndarray, stratum: np.ndarray) -> Design:
        stride = int(unit.max()) + 1
        keys, rank = np.unique(stratum.astype(np.int64) * stride + unit, return_inverse=True)
        return cls(rank, np.unique(keys // stride, return_counts=True)[1])

    @property
    def n_units(self) -> int:
        return int(self.stratum_sizes.sum())

    @property
    def grouped(self) -> bool:
        """Whether records are drawn in groups."""
        return self.n_units < len(self.unit)

    @property
    def degrees_of_freedom(self) -> int:
        return self.n_units - len(self.stratum_sizes) - self.n_slopes

    def adjusted_for(self, covariates: np.ndarray) -> Design:
        """`covariates` are uncorrelated, with variance 1. Those within donors cost nothing."""
        sums = np.array([np.bincount(self.unit, column) for column in covariates.T])
        between = np.square(sums).reshape(-1, self.n_units) / np.bincount(self.unit)
        return replace(self, n_slopes=round(between.sum() / len(self.unit)))

    def take(self, records: np.ndarray) -> Design:
        unit = self.unit[records]
        return self._from_labels(unit, self._stratum[unit])

    def hold_out(self, share: float, seed: int) -> np.ndarray:
        """A mask of the records in a random `share` of each stratum's units."""
        return np.diff(held_units(np.arange(self.n_units + 1), share))[self.shuffled(seed)] > 0

    def shuffled(self, seed: int) -> np.ndarray:
        """The place of each record's unit in a random order that keeps the strata together."""
        noise = np.random.default_rng([seed, _SPLIT_STREAM]).random(self.n_units)
        return np.argsort(np.lexsort((noise, self._stratum)))[self.unit]

    def n_drawn(self, scale: float) -> np.ndarray:
        """The units drawn from each stratum when a resample is `scale` times the data's size.

        Centring a batch of n records, and resampling within it, each shrink the variance by
        (n - 1) / n. Drawing two fewer restores it. Likewise one fewer is drawn for each slope.
        """
        sizes = self.stratum_sizes - 2 * (len(self.stratum_sizes) > 1)
        sizes = sizes * (1 - self.n_slopes / self.n_units)
        return np.maximum(1, np.floor(sizes * scale + 1e-9)).astype(np.int64)

    def draw(self, seed: int, blocks: range, scale: float = 1.0) -> Draws:
        """The resamples of `blocks`, each block being LANES resamples."""
        page_sizes, first_pages = np.diff(self.page_edges), np.cumsum([0, *self._n_pages])
        n_drawn = self.n_drawn(scale)
        totals = np.empty((len(blocks), len(page_sizes), LANES), np.int16)
        single = self._n_pages == 1
        totals[:, first_pages[:-1][single]] = n_drawn[single, None]
        keys = np.empty(len(blocks), np.uint64)
        for index, block in enumerate(blocks):
            rng = np.random.default_rng([seed, _COUNT_STREAM, round(scale * 1000), block])
            keys[index] = rng.integers(2**64, dtype=np.uint64)
            for stratum in np.flatnonzero(~single):
                pages = slice(first_pages[stratum], first_pages[stratum + 1])
                shares = page_sizes[pages] / self.stratum_sizes[stratum]
                totals[index, pages] = rng.multinomial(n_drawn[stratum], shares, LANES).T
        return Draws(self.unit, self.page_edges, totals, keys)

    @cached_property
    def _stratum(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.stratum_sizes)), self.stratum_sizes)

    @cached_property
    def _n_pages(self) -> np.ndarray:
        return -(-self.stratum_sizes // _PAGE_UNITS)

    @cached_property
    def page_edges(self) -> np.ndarray:
        ends = np.cumsum(self.stratum_sizes)
        pages = [
            np.arange(end - size, end, _PAGE_UNITS)
            for size, end in zip(self.stratum_sizes, ends, strict=True)
        ]
        return np.concatenate([*pages, ends[-1:]])


@dataclass(frozen=True, eq=False)
class Draws:
    unit: np.ndarray
    page_edges: np.ndarray
    totals: np.ndarray  # (blocks, pages, LANES)
    keys: np.ndarray  # (blocks,)

    def __len__(self) -> int:
        return len(self.keys)

    def counter(self, records: np.ndarray, dtype: type = np.float64) -> Counter:
        """A function from a block's index to the counts of `records`, shape (records, LANES)."""
        unit = self.unit[records]
        page = np.searchsorted(self.page_edges, unit, side="right") - 1
        pages, inverse = np.unique(page, return_inverse=True)
        offsets = np.cumsum([0, *np.diff(self.page_edges)[pages]])
        slots = offsets[inverse] + unit - self.page_edges[page]

        def counts(index: int) -> np.ndarray:
            result = lane_array(len(records), dtype)
            _count(self.keys[index], self.totals[index], pages, offsets, slots, result)
            return result

        return counts


def held_units(n_units: np.ndarray, share: float) -> np.ndarray:
    return np.floor(n_units * share + 0.5).astype(np.int64)


def n_blocks(n_resamples: int) -> int:
    return -(-n_resamples // LANES)


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _count(
    key: np.uint64,
    totals: np.ndarray,
    pages: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    result: np.ndarray,
) -> None:
    """Draw all units of `pages`, and copy the counts at `slots` to `result`."""
    step, half = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    table = np.zeros((offsets[-1], LANES), np.uint8)
    for index, page in enumerate(pages):
        first, size = np.uint64(offsets[index]), np.uint64(offsets[index + 1] - offsets[index])
        for lane in range(LANES):
            state = _mix(key + np.uint64(page * LANES + lane) * step)
            for _ in range(totals[page, lane]):
                state += step
                table[first + (((_mix(state) >> half) * size) >> half), lane] += 1
    for record, slot in enumerate(slots):
        for lane in range(LANES):
            result[record, lane] = table[slot, lane]
