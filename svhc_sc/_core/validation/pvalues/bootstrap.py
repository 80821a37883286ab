"""The paper's bootstrap: how often a statistic of the resampled heights fails to be positive."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...data.resampling import Design
from ...distances.metrics import PEARSON
from ..heights import resampled_heights
from ..heights.block import Block
from ..under_test import TreeUnderTest
from .result import Evidence

_NEARLY_ONE = 1 - 1e-6


@dataclass(frozen=True)
class Tally:
    n_resamples: int
    share: np.ndarray  # of the resamples in which the statistic is not positive
    mean: np.ndarray
    sd: np.ndarray

    def __getitem__(self, tests: slice) -> Tally:
        return Tally(self.n_resamples, self.share[tests], self.mean[tests], self.sd[tests])

    @property
    def z(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(self.mean / self.sd, nan=0.0) * (self.n_resamples > 1)

    def resolved(self, design: Design) -> np.ndarray:
        """The count, and the normal tail where that is beyond its reach."""
        if design.grouped:  # few units give few distinct resamples, and a count that is too sure
            freedom = design.degrees_of_freedom
            return self.at_least_student(freedom, (freedom + design.n_slopes) / design.n_units)
        tail = np.minimum(special.ndtr(-self.z), 1 / self.n_resamples)
        return np.where(self.share > 0, self.share, tail)

    def at_least_student(
        self, freedom: float | np.ndarray, shrinkage: float | np.ndarray
    ) -> np.ndarray:
        """`shrinkage` is the share of the true variance that the resamples show."""
        return np.maximum(self.share, special.stdtr(freedom, -self.z * np.sqrt(shrinkage)))


def tally(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Tally:
    """Sums as the resamples come, so that none is kept.

    Each block has values of shape (tests, resamples), and a bound on their rounding error.
    """
    failures = first = second = 0.0
    origin, unit, n = None, 1.0, 0
    for values, noise in blocks:
        if origin is None:
            origin, unit = values[:, 0].copy(), 2.0 ** np.frexp(np.abs(values).max())[1]
        n += values.shape[1]
        failures += values.shape[1] - np.count_nonzero(values > noise, axis=1)
        values -= origin[:, None]
        values /= unit
        first += values.sum(axis=1)
        second += np.einsum("ij,ij->i", values, values)
    sd = np.sqrt(np.maximum(second - first * first / n, 0) / max(1, n - 1))
    return Tally(n, np.divide(failures, n), origin + np.multiply(unit, first / n), unit * sd)


def gaps(block: Block, parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return block.heights[parent] - block.heights[:-1], block.noise[:-1]


def tally_gaps(tested: TreeUnderTest) -> Tally:
    return tally(gaps(block, tested.tree.parent[:-1]) for block in resampled_heights(tested))


def count_test(tested: TreeUnderTest) -> Evidence:
    own, calibrated = _test(tested)
    return Evidence(own.share, own.sd, calibrated=calibrated)


def bootstrap_test(tested: TreeUnderTest) -> Evidence:
    own, pvalue = _test(tested)
    return Evidence(pvalue, own.sd)


def _test(tested: TreeUnderTest) -> tuple[Tally, np.ndarray]:
    """Outside the paper's setting, the gap must also be there in the mean distances, by t.

    A maximum or minimum depends on how many pairs it is over, and Ward's height on the clade's
    size, so their gaps are positive in noise too. A mean's is not. And with few records, the
    resamples of other metrics, or of held-out records, are too sure of themselves.
    """
    parent, design = tested.tree.parent[:-1], tested.checked.design
    if tested.metric is PEARSON and tested.method == "average" and not tested.held_out:
        own = tally_gaps(tested)
        return own, own.resolved(design)

    def both_gaps(block: Block) -> tuple[np.ndarray, np.ndarray]:
        own, noise = gaps(block, parent)
        steady = _steady_gaps(block, parent, unitless=tested.metric.unitless)
        return np.vstack([own, steady]), np.vstack([noise, np.zeros_like(noise)])

    tallied = tally(map(both_gaps, resampled_heights(tested)))
    own, steady = tallied[: len(parent)], tallied[len(parent) :]
    freedom = max(1, design.degrees_of_freedom - 1)
    strict = steady.at_least_student(freedom, freedom / (freedom + 2))
    return own, np.maximum(own.resolved(design), strict)


def _steady_gaps(block: Block, parent: np.ndarray, *, unitless: bool) -> np.ndarray:
    """Of the mean distances, on a scale where the spread does not shrink as a clade tightens.

    That is Fisher's z for a correlation, and half the log ratio for any other distance.
    """
    between = block.heights if block.between is None else block.between
    above, own = between[parent], between[:-1]
    if unitless:
        values = _arctanh(1 - own) - _arctanh(1 - above)
    else:
        values = _arctanh((above - own) / np.where(above + own > 0, above + own, 1))
    return np.where(np.abs(above - own) > block.noise[:-1], values, 0)


def _arctanh(values: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(values, -_NEARLY_ONE, _NEARLY_ONE))
