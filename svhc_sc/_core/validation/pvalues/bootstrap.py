"""The paper's bootstrap: how often a statistic of the resampled heights fails to be positive."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...data.resampling import Design
from ..heights import resampled_heights
from ..heights.block import Block
from ..under_test import TreeUnderTest
from .result import Evidence

Statistic = Callable[[Block], tuple[np.ndarray, np.ndarray]]
"""Gives values of shape (tests, resamples), and a bound on their rounding error."""


@dataclass(frozen=True)
class Tally:
    n_resamples: int
    share: np.ndarray  # of the resamples in which the statistic is not positive
    mean: np.ndarray
    sd: np.ndarray

    def tail(self, design: Design) -> np.ndarray:
        """The chance of a value that is not positive, from the statistic's mean and spread."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.nan_to_num(self.mean / self.sd, nan=0.0) * (self.n_resamples > 1)
        if not design.grouped:
            return special.ndtr(-z)
        freedom = design.degrees_of_freedom
        return special.stdtr(freedom, -z * np.sqrt((freedom + design.n_slopes) / design.n_units))

    def resolved(self, design: Design) -> np.ndarray:
        """The count, and the tail where that is beyond its reach."""
        if design.grouped:  # few units give few distinct resamples, and a count that is too sure
            return np.maximum(self.share, self.tail(design))
        tail = np.minimum(self.tail(design), 1 / self.n_resamples)
        return np.where(self.share > 0, self.share, tail)


def tally(tested: TreeUnderTest, statistic: Statistic) -> Tally:
    """Sums as the resamples come, so that none of their heights is kept."""
    failures = first = second = 0.0
    origin, unit = None, 1.0
    for block in resampled_heights(tested):
        values, noise = statistic(block)
        if origin is None:
            origin, unit = values[:, 0].copy(), 2.0 ** np.frexp(np.abs(values).max())[1]
        failures += values.shape[1] - np.count_nonzero(values > noise, axis=1)
        values -= origin[:, None]
        values /= unit
        first += values.sum(axis=1)
        second += np.einsum("ij,ij->i", values, values)
    n = tested.n_resamples
    sd = np.sqrt(np.maximum(second - first * first / n, 0) / max(1, n - 1))
    return Tally(n, np.divide(failures, n), origin + np.multiply(unit, first / n), unit * sd)


def tally_gaps(tested: TreeUnderTest) -> Tally:
    parent = tested.tree.parent[:-1]
    return tally(tested, lambda b: (b.heights[parent] - b.heights[:-1], b.noise[:-1]))


def count_test(tested: TreeUnderTest) -> Evidence:
    gaps = tally_gaps(tested)
    return Evidence(gaps.share, gaps.sd)


def bootstrap_test(tested: TreeUnderTest) -> Evidence:
    gaps = tally_gaps(tested)
    return Evidence(gaps.resolved(tested.checked.design), gaps.sd)
