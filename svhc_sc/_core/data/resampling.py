"""What is resampled, what is held out, and how often each unit is drawn.

A *unit* is drawn as a whole: a record, a donor, or a tiny batch. Each *stratum* is resampled
separately. The counts are exactly multinomial, and depend only on the seed, the resample and the
unit. A stratum's draws are first shared among *pages* of its units, and each page then has a
separate random stream. So any chunk of records can make its counts without the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels import random
from ..kernels.lanes import LANES, lane_array
from ..kernels.random import PAGE_UNITS

Counter = Callable[[int], np.ndarray]
"""From a block's index to the counts of some units in its resamples, (units, LANES)."""

# Batches with fewer records than this are drawn whole, if there are enough of them to resample.
_TINY_BATCH = 10
_FEWEST_TINY_BATCHES = 10
_SPLIT_STREAM = 0  # keeps these random numbers apart from the seed's other uses
_COUNT_STREAM = 1
# Units up to which all pages' shares are drawn at once. A change gives a seed other resamples.
_MOST_LISTED = 2**18
_ROUNDING_MARGIN = 1e-9  # so that a whole number that came out slightly low is not rounded down


@dataclass(frozen=True, eq=False)
class Design:
    """Each record's unit and stratum. Units are numbered from 0, stratum by stratum."""

    unit: np.ndarray  # of each record
    stratum_sizes: np.ndarray  # in units
    n_slopes: int = 0  # covariates fitted between units, each of which costs a degree of freedom

    @classmethod
    def of(cls, batch: np.ndarray, donor: np.ndarray | None) -> Design:
        """Resample the donors if there are any, or else the records within their batches."""
        if donor is not None:
            # Donors are not stratified: a batch with one donor would never vary.
            return cls._from_labels(donor, np.zeros_like(donor))

        records = np.arange(len(batch))
        batch_sizes = np.bincount(batch)
        is_tiny = (batch_sizes > 0) & (batch_sizes < _TINY_BATCH)
        if is_tiny.sum() < _FEWEST_TINY_BATCHES:
            return cls._from_labels(records, batch)

        # Centring ties the records of a tiny batch together, so they are drawn together. Those
        # batches are the units of one further stratum, under labels that nothing else has.
        in_tiny_batch = is_tiny[batch]
        unit = np.where(in_tiny_batch, len(batch) + batch, records)
        stratum = np.where(in_tiny_batch, len(batch_sizes), batch)
        return cls._from_labels(unit, stratum)

    @classmethod
    def _from_labels(cls, unit: np.ndarray, stratum: np.ndarray) -> Design:
        """Number the units anew, without gaps and in the order of their strata."""
        stride = int(unit.max()) + 1
        keys, new_unit = np.unique(stratum.astype(np.int64) * stride + unit, return_inverse=True)
        _, stratum_sizes = np.unique(keys // stride, return_counts=True)
        return cls(new_unit, stratum_sizes)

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
        """Charge degrees of freedom for `covariates`, which are uncorrelated with variance 1.

        Each costs the share of its variance that lies between units. So one that varies only
        within donors costs nothing.
        """
        unit_sums = np.array([np.bincount(self.unit, covariate) for covariate in covariates.T])
        unit_sizes = np.bincount(self.unit)
        between_units = np.square(unit_sums).reshape(-1, self.n_units) / unit_sizes
        return replace(self, n_slopes=round(between_units.sum() / len(self.unit)))

    def take(self, records: np.ndarray) -> Design:
        unit = self.unit[records]
        return self._from_labels(unit, self._stratum[unit])

    def hold_out(self, share: float, seed: int) -> np.ndarray:
        """Return a mask of the records in a random `share` of each stratum's units."""
        return evenly_held_out(self.n_units, share)[self.shuffled(seed)]

    def shuffled(self, seed: int) -> np.ndarray:
        """Return the place of each record's unit in a random order that keeps strata together."""
        rng = np.random.default_rng([seed, _SPLIT_STREAM])
        order = np.lexsort((rng.random(self.n_units), self._stratum))
        return np.argsort(order)[self.unit]

    def n_drawn(self, scale: float) -> np.ndarray:
        """Return the units drawn from each stratum for a resample `scale` times the data's size.

        Centring a batch of n records, and resampling within it, each shrink the variance by
        (n - 1) / n. Drawing two fewer restores it. Likewise one fewer is drawn for each slope.
        """
        sizes = self.stratum_sizes
        if len(sizes) > 1:
            sizes = sizes - 2
        sizes = sizes * (1 - self.n_slopes / self.n_units)
        return np.maximum(1, np.floor(sizes * scale + _ROUNDING_MARGIN)).astype(np.int64)

    def draw(self, seed: int, blocks: range, scale: float = 1.0) -> Draws:
        return Draws(self.stratum_sizes, self.n_drawn(scale), seed, scale, blocks)

    @cached_property
    def _stratum(self) -> np.ndarray:
        """The stratum of each unit."""
        return np.repeat(np.arange(len(self.stratum_sizes)), self.stratum_sizes)


def count_held_out(n_units: np.ndarray, share: float) -> np.ndarray:
    """Return how many of `n_units` are held out. Halves are rounded up."""
    return np.floor(n_units * share + 0.5).astype(np.int64)


def evenly_held_out(n_units: int, share: float) -> np.ndarray:
    """Return a mask of evenly spaced units, so that any run of units has its `share` held out."""
    held_so_far = count_held_out(np.arange(n_units + 1), share)
    return np.diff(held_so_far) > 0


def n_blocks(n_resamples: int) -> int:
    """Return how many blocks of LANES it takes to hold `n_resamples`."""
    return -(-n_resamples // LANES)  # rounds up


@dataclass(frozen=True, eq=False)
class Draws:
    """The resamples of `blocks`, each block being LANES resamples.

    It holds nothing for each unit, so it is small enough to send to every Dask task.
    """

    stratum_sizes: np.ndarray
    n_drawn: np.ndarray  # from each stratum
    seed: int
    scale: float  # a resample's size, relative to the data's
    blocks: range

    def __len__(self) -> int:
        return len(self.blocks)

    def counter(self, units: np.ndarray, dtype: type = np.float64) -> Counter:
        """Return a function that counts how often `units` are drawn in a block's resamples."""
        sizes = self.stratum_sizes
        first_pages = self._first_pages
        stratum_ends = np.cumsum(sizes)
        stratum = np.searchsorted(stratum_ends, units, side="right")
        place_in_stratum = units - (stratum_ends - sizes)[stratum]
        page_in_stratum, place_in_page = np.divmod(place_in_stratum, PAGE_UNITS)
        pages, first_unit, page_of_unit = np.unique(
            first_pages[stratum] + page_in_stratum, return_index=True, return_inverse=True
        )
        # These pages are laid end to end. The last page of a stratum may be short.
        n_remaining = sizes[stratum[first_unit]] - page_in_stratum[first_unit] * PAGE_UNITS
        page_offsets = np.append(0, np.minimum(n_remaining, PAGE_UNITS).cumsum())
        slots = page_offsets[page_of_unit] + place_in_page
        streams = self._streams

        def count_block(index: int) -> np.ndarray:
            key, listed_totals = streams[index]
            if listed_totals is None:
                totals = random.page_totals(key, self.n_drawn, sizes, first_pages, pages)
            else:
                totals = listed_totals[pages].astype(np.int64)
            counts = lane_array(len(units), dtype)
            table = lane_array(page_offsets[-1], np.uint8)
            random.draw_counts(key, totals, pages, page_offsets, slots, table, counts)
            return counts

        return count_block

    @cached_property
    def _first_pages(self) -> np.ndarray:
        """Each stratum's first page, followed by the number of all pages."""
        n_pages = (self.stratum_sizes + PAGE_UNITS - 1) // PAGE_UNITS
        return np.append(0, n_pages.cumsum())

    @cached_property
    def _streams(self) -> list[tuple[np.uint64, np.ndarray | None]]:
        """Each block's key, and, if units are few, the draws in each page, (pages, LANES)."""
        first_pages = self._first_pages
        has_one_page = self.stratum_sizes <= PAGE_UNITS
        scale_code = round(self.scale * 1000)  # seeds are integers
        streams = []
        for block in self.blocks:
            rng = np.random.default_rng([self.seed, _COUNT_STREAM, scale_code, block])
            key = np.uint64(rng.integers(2**64, dtype=np.uint64))
            totals = None
            if self.stratum_sizes.sum() <= _MOST_LISTED:
                totals = np.empty((first_pages[-1], LANES), np.int16)
                totals[first_pages[:-1][has_one_page]] = self.n_drawn[has_one_page, None]
                for stratum in np.flatnonzero(~has_one_page):
                    size = self.stratum_sizes[stratum]
                    shares = np.diff([*range(0, size, PAGE_UNITS), size]) / size
                    pages = slice(first_pages[stratum], first_pages[stratum + 1])
                    totals[pages] = rng.multinomial(self.n_drawn[stratum], shares, LANES).T
            streams.append((key, totals))
        return streams
