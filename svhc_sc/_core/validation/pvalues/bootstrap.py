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

_NEARLY_ONE = 1 - 1e-6  # keeps Fisher's z finite
_MANY_RECORDS = 100  # from here on the paper's count holds its level as it is


@dataclass(frozen=True)
class Tally:
    """What the resamples showed of some statistics. The arrays have one value for each."""

    n_resamples: int
    share: np.ndarray  # of the resamples in which the statistic is not positive
    mean: np.ndarray
    sd: np.ndarray

    def __getitem__(self, tests: slice) -> Tally:
        return Tally(self.n_resamples, self.share[tests], self.mean[tests], self.sd[tests])

    @property
    def z(self) -> np.ndarray:
        """Each mean in standard deviations, or 0 where that is unknown."""
        if self.n_resamples == 1:
            return np.zeros_like(self.mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(self.mean / self.sd, nan=0.0)

    def pvalue(self, design: Design) -> np.ndarray:
        """Return the share of failures, or the normal tail where no resample failed.

        A p-value of zero would pass any threshold, and so validate clades in noise.
        """
        if design.grouped:  # few units give few distinct resamples, and a count that is too sure
            degrees_of_freedom = design.degrees_of_freedom
            shrinkage = (degrees_of_freedom + design.n_slopes) / design.n_units
            return self.at_least_student(degrees_of_freedom, shrinkage)
        tail = np.minimum(special.ndtr(-self.z), 1 / self.n_resamples)
        pvalue = np.where(self.share > 0, self.share, tail)
        if design.n_units >= _MANY_RECORDS:
            return pvalue
        # The resamples' spread is itself an estimate, and a little small. So the percentile is
        # expanded as a t interval is (Hesterberg 2015). A correlation costs one degree of freedom.
        degrees_of_freedom = max(1, design.degrees_of_freedom - 1)
        z = special.ndtri(pvalue) * np.sqrt(degrees_of_freedom / design.n_units)
        return np.maximum(pvalue, special.stdtr(degrees_of_freedom, z))

    def at_least_student(
        self, degrees_of_freedom: float | np.ndarray, shrinkage: float | np.ndarray
    ) -> np.ndarray:
        """Return the share of failures, or the tail of Student's t if that is larger.

        `shrinkage` is the share of the true variance that the resamples show.
        """
        tail = special.stdtr(degrees_of_freedom, -self.z * np.sqrt(shrinkage))
        return np.maximum(self.share, tail)


def tally(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Tally:
    """Sum up the resamples as they come, so that none is kept.

    Each block has values of shape (tests, resamples), which are overwritten, and a bound on their
    rounding error. A value within that bound is a tie, and counts as a failure.
    """
    n_resamples = 0
    failures = sums = squares = 0.0
    origin = None
    scale = 1.0
    for values, noise in blocks:
        if origin is None:
            # Measured from the first resample, the squares do not cancel. Divided by a power of
            # two, which is exact, they do not overflow.
            origin = values[:, 0].copy()
            _, exponent = np.frexp(np.abs(values).max())
            scale = 2.0**exponent
        n_in_block = values.shape[1]
        n_resamples += n_in_block
        failures += n_in_block - np.count_nonzero(values > noise, axis=1)
        values -= origin[:, None]
        values /= scale
        sums += values.sum(axis=1)
        squares += np.einsum("ij,ij->i", values, values)

    centred_squares = np.maximum(squares - sums * sums / n_resamples, 0)
    sd = np.sqrt(centred_squares / max(1, n_resamples - 1))
    return Tally(
        n_resamples=n_resamples,
        share=np.divide(failures, n_resamples),
        mean=origin + np.multiply(scale, sums / n_resamples),
        sd=scale * sd,
    )


def gaps(block: Block, parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each clade's gap, its parent's height less its height, and the rounding error."""
    return block.heights[parent] - block.heights[:-1], block.noise[:-1]


def tally_gaps(tested: TreeUnderTest) -> Tally:
    parent = tested.tree.parent[:-1]
    return tally(gaps(block, parent) for block in resampled_heights(tested))


def count_test(tested: TreeUnderTest) -> Evidence:
    """Test as the paper does: p is the share of resamples in which the gap is not positive."""
    linkage_gaps, calibrated = _bootstrap(tested)
    return Evidence(linkage_gaps.share, linkage_gaps.sd, calibrated=calibrated)


def bootstrap_test(tested: TreeUnderTest) -> Evidence:
    """Test by the count, with the guards that keep it from validating noise."""
    linkage_gaps, pvalue = _bootstrap(tested)
    return Evidence(pvalue, linkage_gaps.sd)


def _bootstrap(tested: TreeUnderTest) -> tuple[Tally, np.ndarray]:
    """Return the tally of the linkage's gaps, and the calibrated p-values.

    Outside the paper's setting, the gap must also be there in the mean distances, by Student's t.
    A maximum or minimum depends on how many pairs it is over, and Ward's height on the clade's
    size, so their gaps are positive in noise too. A mean's is not. And with few records, the
    resamples of other metrics, or of held-out records, are too sure of themselves.
    """
    design = tested.checked.design
    as_in_paper = tested.metric is PEARSON and tested.method == "average" and not tested.held_out
    if as_in_paper:
        linkage_gaps = tally_gaps(tested)
        return linkage_gaps, linkage_gaps.pvalue(design)

    linkage_gaps, mean_gaps = _tally_both_gaps(tested)
    degrees_of_freedom = max(1, design.degrees_of_freedom - 1)
    shrinkage = degrees_of_freedom / (degrees_of_freedom + 2)
    pvalue_of_means = mean_gaps.at_least_student(degrees_of_freedom, shrinkage)
    return linkage_gaps, np.maximum(linkage_gaps.pvalue(design), pvalue_of_means)


def _tally_both_gaps(tested: TreeUnderTest) -> tuple[Tally, Tally]:
    """Tally the linkage's gaps and those of the mean distances, on the same resamples."""
    parent = tested.tree.parent[:-1]
    n_clades = len(parent)

    def stack_gaps(block: Block) -> tuple[np.ndarray, np.ndarray]:
        linkage_gaps, noise = gaps(block, parent)
        mean_gaps = _stabilised_gaps(block, parent, unitless=tested.metric.unitless)
        # Ties among the mean distances are exactly 0 already.
        return np.vstack([linkage_gaps, mean_gaps]), np.vstack([noise, np.zeros_like(noise)])

    tallied = tally(map(stack_gaps, resampled_heights(tested)))
    return tallied[:n_clades], tallied[n_clades:]


def _stabilised_gaps(block: Block, parent: np.ndarray, *, unitless: bool) -> np.ndarray:
    """Return the gaps of the mean distances, on a scale where a tight clade varies no less.

    That is Fisher's z for a correlation, and half the log ratio for any other distance.
    """
    mean_distances = block.heights if block.between is None else block.between
    to_sibling = mean_distances[parent]
    within = mean_distances[:-1]
    if unitless:
        stabilised = _arctanh(1 - within) - _arctanh(1 - to_sibling)
    else:
        # arctanh((a - b) / (a + b)) = log(a / b) / 2
        total = to_sibling + within
        stabilised = _arctanh((to_sibling - within) / np.where(total > 0, total, 1))
    is_distinct = np.abs(to_sibling - within) > block.noise[:-1]
    return np.where(is_distinct, stabilised, 0)


def _arctanh(values: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(values, -_NEARLY_ONE, _NEARLY_ONE))
