"""Whether a module holds together more tightly in one group than in another.

Genes that are better measured correlate more, so a higher mean or depth alone raises r. The test
asks for a difference that remains however much of that is allowed for. docs/traits.md explains it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.arrays import indicators
from ..data.checked import CheckedMatrix, Scaling
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.standardised import Standardised
from ..runtime import memory
from ..runtime.workers import Workers
from .association import Association, compare_groups

FEWEST_UNITS = 3  # of a group

_LEAST_ZERO_SHARE = 0.05  # with fewer zeros, values no longer rise in proportion to the counts
# When a group of dense values counts as better measured. Smaller shifts hardly change its noise.
_LEAST_SHIFT = 0.2  # of its mean, in standard deviations
_LEAST_LOG_DEPTH_RATIO = 0.1
# A logarithm of count + 1 also flattens the signal of the lower group. At 20 counts that adds about
# half again to what its noise does.
_FLATTENING = 1.5
_MOST_CORRELATION = 0.9999  # Fisher's scale has no room for 1
_LEAST_VARIANCE = 1e-4  # nor for genes whose sum is constant


class Group(NamedTuple):
    coherence: Coherence
    donors: np.ndarray | None  # of its units, if those are donors
    log_depth: float

    @property
    def has_enough_units(self) -> bool:
        return len(self.coherence.left_out) >= FEWEST_UNITS


class _Advantage(NamedTuple):
    """How many times higher the first group's value could be, with no change in biology."""

    ratio: np.ndarray
    is_of_odds: bool = False  # the value is r / (1 - r), which is signal over noise, and not r

    def reversed(self) -> _Advantage:
        return self._replace(ratio=1 / self.ratio)

    def taken_from(self, correlation: np.ndarray) -> np.ndarray:
        ratio = np.maximum(self.ratio, 1)
        if self.is_of_odds:
            return correlation / (correlation + ratio * (1 - correlation))
        return correlation / ratio


def compare_coherence(first: Group, second: Group, has_floor: np.ndarray) -> Association:
    """Test each module. `has_floor` marks those whose genes are mostly at their lowest value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        as_measured = _compare(first, second, _Advantage(np.ones(len(has_floor))))
        pvalue = as_measured.pvalue
        for advantage in (_in_low_counts(first, second, has_floor), _in_high_counts(first, second)):
            allowing = _compare(first, second, advantage)
            is_explained = allowing.difference * as_measured.difference <= 0
            pvalue = np.maximum(pvalue, np.where(is_explained, 1, allowing.pvalue))
    difference = first.coherence.correlation - second.coherence.correlation
    return replace(as_measured, difference=difference, pvalue=pvalue)


def _in_low_counts(first: Group, second: Group, has_floor: np.ndarray) -> _Advantage:
    """Among low counts, the genes' covariance grows with the square of their mean."""
    zero_share = np.maximum(first.coherence.zero_share, second.coherence.zero_share)
    is_sparse = has_floor | (zero_share >= _LEAST_ZERO_SHARE)
    ratio = np.square(first.coherence.signal / second.coherence.signal)
    return _Advantage(np.where(is_sparse, ratio, 1))


def _in_high_counts(first: Group, second: Group) -> _Advantage:
    """Among logs of high counts, the covariance stays as it is, and the noise falls with the mean.

    Less noise is a change in co-expression like any other, unless more counts explain it.
    """
    ratio = _noise(second.coherence) / _noise(first.coherence)
    less_noisy = np.sign(ratio - 1)
    precision = np.sqrt(first.coherence.precision * second.coherence.precision)
    shift = (first.coherence.level - second.coherence.level) * precision
    is_higher = less_noisy * shift > _LEAST_SHIFT
    is_deeper = less_noisy * (first.log_depth - second.log_depth) > _LEAST_LOG_DEPTH_RATIO
    return _Advantage(np.where(is_higher | is_deeper, ratio**_FLATTENING, 1), is_of_odds=True)


def _noise(coherence: Coherence) -> np.ndarray:
    """The variance that a gene does not share with its module."""
    return (1 - np.minimum(coherence.correlation, _MOST_CORRELATION)) / coherence.precision**2


def _compare(first: Group, second: Group, advantage: _Advantage) -> Association:
    """The t-test of the jackknife's pseudo-values, once the favoured group's r is lowered."""
    n_genes = np.minimum(first.coherence.n_genes, second.coherence.n_genes)
    of_first = _pseudo_values(first.coherence, advantage, n_genes)
    of_second = _pseudo_values(second.coherence, advantage.reversed(), n_genes)
    in_first = np.repeat([True, False], [len(of_first), len(of_second)])
    donor = None
    if first.donors is not None and second.donors is not None:
        donor = np.append(first.donors, second.donors)
    return compare_groups(np.vstack([of_first, of_second]), in_first, donor)


def _pseudo_values(coherence: Coherence, advantage: _Advantage, n_genes: np.ndarray) -> np.ndarray:
    n_units = len(coherence.left_out)
    whole = _fisher_z(advantage.taken_from(coherence.correlation), n_genes)
    left_out = _fisher_z(advantage.taken_from(coherence.left_out), n_genes)
    return n_units * whole - (n_units - 1) * left_out


def _fisher_z(correlation: np.ndarray, n_genes: np.ndarray) -> np.ndarray:
    """Fisher's scale for an intraclass correlation, on which its variance does not depend on it."""
    correlation = np.minimum(correlation, _MOST_CORRELATION)
    variance_of_sum = np.maximum(1 + (n_genes - 1) * correlation, _LEAST_VARIANCE)
    return np.log(variance_of_sum / (1 - correlation)) / 2


# --- How tightly each module holds together in one group of cells, with a jackknife over its units
# ---
#
# The sum s of k standardised genes z gives their mean correlation, and so no pair is ever formed:
#
#     r = (Σ s² / Σ z² - 1) / (k - 1)

_BYTES_PER_SUM = 64  # for each unit and gene: two sums, with their copies


@dataclass(frozen=True, eq=False)
class Coherence:
    """The arrays have a value for each module, in their last axis."""

    correlation: np.ndarray  # NaN with fewer than two genes that vary
    left_out: np.ndarray  # (units, modules): the same without each unit
    n_genes: np.ndarray
    level: np.ndarray  # the genes' mean
    precision: np.ndarray  # the mean of 1 / standard deviation
    signal: np.ndarray  # the mean of (mean - lowest value) / standard deviation
    zero_share: np.ndarray


def measure_coherence(
    checked: CheckedMatrix,
    signs: sparse.csr_array,
    unit: np.ndarray,
    lowest: np.ndarray,
    workers: Workers,
) -> Coherence:
    """`signs` are (genes, modules). `lowest` is each gene's value where it is not detected."""
    standardised = Standardised.of(checked, workers)
    fit = standardised.checked.fit
    assert fit is not None
    varies = fit.spread > 0
    signs = sparse.csr_array(sparse.diags_array(varies * 1.0) @ signs)
    members = abs(signs)
    n_genes = members.sum(axis=0)

    sums = _unit_sums(standardised, signs, unit, workers)
    total = sums.sum(axis=0, keepdims=True)
    spread = np.where(varies, fit.spread, np.inf)
    summary = checked.summary
    with np.errstate(divide="ignore", invalid="ignore"):

        def mean_of_genes(values: np.ndarray) -> np.ndarray:
            return values @ members / n_genes

        # A missing value counts as the mean, which shrinks each correlation by the observed share.
        observed_share = mean_of_genes(summary.observed / checked.n_records)
        correlations = _mean_correlations(np.vstack([total, total - sums]), signs) / observed_share
        correlations[:, n_genes < 2] = np.nan
        return Coherence(
            correlation=np.minimum(correlations[0], 1),
            left_out=correlations[1:],
            n_genes=n_genes,
            level=mean_of_genes(summary.mean),
            precision=mean_of_genes(1 / spread),
            signal=mean_of_genes((summary.mean - lowest) / spread),
            zero_share=mean_of_genes(summary.zeros / np.maximum(summary.observed, 1)),
        )


def _mean_correlations(sums: np.ndarray, signs: sparse.csr_array) -> np.ndarray:
    """For each row of sums, as `_unit_sums` lays them out. Each row is centred anew."""
    n_elements = signs.shape[0]
    n_cells, z, z_squares, s_squares = np.split(
        sums, np.cumsum([1, n_elements, n_elements]), axis=1
    )
    of_sum = s_squares - np.square(z @ signs) / n_cells
    of_genes = (z_squares - np.square(z) / n_cells) @ abs(signs)
    return (of_sum / of_genes - 1) / (abs(signs).sum(axis=0) - 1)


def _unit_sums(
    standardised: Standardised, signs: sparse.csr_array, unit: np.ndarray, workers: Workers
) -> np.ndarray:
    """A row for each unit: its number of cells, each Σ z, each Σ z², and each module's Σ s²."""
    n_elements, n_modules = signs.shape
    n_units = int(unit.max()) + 1
    memory.require(
        _BYTES_PER_SUM * n_units * n_elements,
        f"The sums of {n_elements:,} genes in {n_units:,} donors",
        "Use fewer modules.",
    )
    matrix = standardised.checked.matrix.labelled(unit=unit)
    empty = partial(np.zeros, (n_units, 1 + 2 * n_elements + n_modules))
    add = partial(_add_chunk, standardised.scaling, standardised.factor, signs)
    with workers.report.stage("correlating the modules' genes") as advance:
        return accumulate(matrix, empty, add, workers, advance)


def _add_chunk(
    scaling: Scaling,
    factor: np.ndarray,
    signs: sparse.csr_array,
    total: np.ndarray,
    chunk: Chunk,
    workers: Workers,
) -> None:
    def sum_tile(span: slice) -> tuple[np.ndarray, np.ndarray]:
        z = np.nan_to_num(scaling.dense(chunk, span).T * factor, copy=False)
        units, unit_of_cell = np.unique(chunk.labels["unit"][span], return_inverse=True)
        in_unit = indicators(unit_of_cell)
        terms = np.ones((len(z), 1)), z, np.square(z), np.square(z @ signs)
        return units, np.hstack([in_unit @ values for values in terms])

    spans = chunk.spans()
    for start in range(0, len(spans), workers.n_jobs):  # a tile's sums are as large as the total
        for units, sums in workers.map(sum_tile, spans[start : start + workers.n_jobs]):
            total[units] += sums
