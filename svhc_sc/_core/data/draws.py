"""How often each unit is drawn.

The counts are exactly multinomial, and depend only on the seed, the resample and the unit. A
stratum's draws are first shared among *pages* of its units, and each page then has a separate
random stream. So any chunk of records can make its counts without the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels import random
from ..kernels.lanes import LANES, lane_array
from ..kernels.random import PAGE_UNITS

Counter = Callable[[int], np.ndarray]
"""From a block's index to the counts of some units in its resamples, (units, LANES)."""

_COUNT_STREAM = 1  # keeps these random numbers apart from the seed's other uses
_MOST_LISTED = 2**18
"""Units up to which all pages' shares are drawn at once. A change gives a seed other resamples."""


class _Stream(NamedTuple):
    """The source of one block's random counts."""

    key: np.uint64
    page_totals: np.ndarray | None  # (pages, LANES): the draws from each page, if they are listed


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
        pages, page_offsets, slots = self._locate(units)
        streams = self._streams

        def count_block(index: int) -> np.ndarray:
            stream = streams[index]
            if stream.page_totals is None:
                totals = random.page_totals(
                    stream.key, self.n_drawn, self.stratum_sizes, self._first_pages, pages
                )
            else:
                totals = stream.page_totals[pages].astype(np.int64)
            counts = lane_array(len(units), dtype)
            table = lane_array(page_offsets[-1], np.uint8)
            random.draw_counts(stream.key, totals, pages, page_offsets, slots, table, counts)
            return counts

        return count_block

    def _locate(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lay the pages that hold `units` end to end.

        Returns those pages, the position at which each starts, and the position of each unit.
        """
        sizes = self.stratum_sizes
        stratum_ends = np.cumsum(sizes)
        stratum_starts = stratum_ends - sizes
        stratum = np.searchsorted(stratum_ends, units, side="right")
        page_in_stratum, place_in_page = np.divmod(units - stratum_starts[stratum], PAGE_UNITS)
        pages, first_unit, page_of_unit = np.unique(
            self._first_pages[stratum] + page_in_stratum, return_index=True, return_inverse=True
        )
        # The last page of a stratum may be short.
        n_remaining = sizes[stratum[first_unit]] - page_in_stratum[first_unit] * PAGE_UNITS
        page_lengths = np.minimum(n_remaining, PAGE_UNITS)
        page_offsets = np.concatenate([[0], np.cumsum(page_lengths)])
        return pages, page_offsets, page_offsets[page_of_unit] + place_in_page

    @cached_property
    def _first_pages(self) -> np.ndarray:
        """Each stratum's first page, followed by the number of all pages."""
        n_pages = (self.stratum_sizes + PAGE_UNITS - 1) // PAGE_UNITS
        return np.concatenate([[0], np.cumsum(n_pages)])

    @cached_property
    def _streams(self) -> list[_Stream]:
        few_units = self.stratum_sizes.sum() <= _MOST_LISTED
        scale_code = round(self.scale * 1000)  # seeds are integers
        streams = []
        for block in self.blocks:
            rng = np.random.default_rng([self.seed, _COUNT_STREAM, scale_code, block])
            key = np.uint64(rng.integers(2**64, dtype=np.uint64))
            page_totals = self._share_among_pages(rng) if few_units else None
            streams.append(_Stream(key, page_totals))
        return streams

    def _share_among_pages(self, rng: np.random.Generator) -> np.ndarray:
        """Draw how many of its stratum's draws fall in each page, (pages, LANES)."""
        first_pages = self._first_pages
        totals = np.empty((first_pages[-1], LANES), np.int16)
        has_one_page = self.stratum_sizes <= PAGE_UNITS
        totals[first_pages[:-1][has_one_page]] = self.n_drawn[has_one_page, None]
        for stratum in np.flatnonzero(~has_one_page):
            size = self.stratum_sizes[stratum]
            page_edges = [*range(0, size, PAGE_UNITS), size]
            shares = np.diff(page_edges) / size
            pages = slice(first_pages[stratum], first_pages[stratum + 1])
            totals[pages] = rng.multinomial(self.n_drawn[stratum], shares, LANES).T
        return totals
