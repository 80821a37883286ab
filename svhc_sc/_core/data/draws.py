"""How often each unit is drawn.

The counts are exactly multinomial, and depend only on the seed, the resample and the unit: a
stratum's draws are first shared among *pages* of its units, and each page then has a random stream
of its own. So any chunk of records makes its counts without the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import random
from ..kernels.lanes import LANES, lane_array
from ..kernels.random import PAGE_UNITS

Counter = Callable[[int], np.ndarray]

_COUNT_STREAM = 1
_MOST_LISTED = 2**18
"""Units up to which all pages' shares are drawn at once. A change gives a seed other resamples."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The resamples of `blocks`, each block being LANES resamples. Holds nothing for each unit."""

    stratum_sizes: np.ndarray
    n_drawn: np.ndarray  # from each stratum
    seed: int
    scale: float
    blocks: range

    def __len__(self) -> int:
        return len(self.blocks)

    def counter(self, units: np.ndarray, dtype: type = np.float64) -> Counter:
        """A function from a block's index to the counts of `units`, shape (units, LANES)."""
        sizes, ends = self.stratum_sizes, np.cumsum(self.stratum_sizes)
        stratum = np.searchsorted(ends, units, side="right")
        page, place = np.divmod(units - (ends - sizes)[stratum], PAGE_UNITS)
        pages, first, inverse = np.unique(
            self._first_pages[stratum] + page, return_index=True, return_inverse=True
        )
        lengths = np.minimum(sizes[stratum[first]] - page[first] * PAGE_UNITS, PAGE_UNITS)
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        slots, streams = offsets[inverse] + place, self._streams

        def counts(index: int) -> np.ndarray:
            (key, listed), result = streams[index], lane_array(len(units), dtype)
            if listed is None:
                totals = random.page_totals(key, self.n_drawn, sizes, self._first_pages, pages)
            else:
                totals = listed[pages].astype(np.int64)
            random.count(key, totals, pages, offsets, slots, result)
            return result

        return counts

    @cached_property
    def _first_pages(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(-(-self.stratum_sizes // PAGE_UNITS))])

    @cached_property
    def _streams(self) -> list[tuple[np.uint64, np.ndarray | None]]:
        """Each block's key, and every page's share of the draws if there are few pages."""
        streams = []
        for block in self.blocks:
            rng = np.random.default_rng([self.seed, _COUNT_STREAM, round(self.scale * 1000), block])
            key = np.uint64(rng.integers(2**64, dtype=np.uint64))
            few = self.stratum_sizes.sum() <= _MOST_LISTED
            streams.append((key, self._listed(rng) if few else None))
        return streams

    def _listed(self, rng: np.random.Generator) -> np.ndarray:
        first, single = self._first_pages, self.stratum_sizes <= PAGE_UNITS
        totals = np.empty((first[-1], LANES), np.int16)
        totals[first[:-1][single]] = self.n_drawn[single, None]
        for stratum in np.flatnonzero(~single):
            size = self.stratum_sizes[stratum]
            shares = np.diff([*range(0, size, PAGE_UNITS), size]) / size
            pages = slice(first[stratum], first[stratum + 1])
            totals[pages] = rng.multinomial(self.n_drawn[stratum], shares, LANES).T
        return totals
