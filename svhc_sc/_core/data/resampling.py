"""What is resampled, and what is held out.

A *unit* is drawn as a whole: a record, a donor, or a tiny batch. Each *stratum* is resampled on
its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.lanes import LANES
from .draws import Draws

_TINY_BATCH = 10
_SPLIT_STREAM = 0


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
        return Draws(self.stratum_sizes, self.n_drawn(scale), seed, scale, blocks)

    @cached_property
    def _stratum(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.stratum_sizes)), self.stratum_sizes)


def held_units(n_units: np.ndarray, share: float) -> np.ndarray:
    return np.floor(n_units * share + 0.5).astype(np.int64)


def n_blocks(n_resamples: int) -> int:
    return -(-n_resamples // LANES)
