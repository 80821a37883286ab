"""Whether a module holds together more tightly in one group than in another.

Genes that are better measured correlate more, so a higher mean or depth alone raises r. The test
asks for a difference that remains however much of that is allowed for. docs/traits.md explains it.
"""

from __future__ import annotations

from dataclasses import replace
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
_BYTES_PER_SUM = 64  # for each unit and gene: two sums, with their copies


class Coherence(NamedTuple):
    """How tightly the modules hold together in a group. The last axis is that of the modules."""

    correlation: np.ndarray  # NaN with fewer than two genes that vary
    left_out: np.ndarray  # (units, modules): the same without each unit
    n_genes: np.ndarray
    level: np.ndarray  # the genes' mean
    precision: np.ndarray  # the mean of 1 / standard deviation
    signal: np.ndarray  # the mean of (mean - lowest value) / standard deviation
    zero_share: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        """The variance that a gene does not share with its module."""
        return (1 - np.minimum(self.correlation, _MOST_CORRELATION)) / self.precision**2


class Group(NamedTuple):
    coherence: Coherence
    donors: np.ndarray | None  # of its units, if those are donors
    log_depth: float

    @property
    def has_enough_units(self) -> bool:
        return len(self.coherence.left_out) >= FEWEST_UNITS


@np.errstate(divide="ignore", invalid="ignore")
def compare_coherence(first: Group, second: Group, has_floor: np.ndarray) -> Association:
    """Test each module. `has_floor` marks those whose genes are mostly at their lowest value."""
    one, other = first.coherence, second.coherence
    n_genes = np.minimum(one.n_genes, other.n_genes)
    in_first = np.repeat([True, False], [len(one.left_out), len(other.left_out)])
    donor = None
    if first.donors is not None and second.donors is not None:
        donor = np.append(first.donors, second.donors)

    def compare(bias: np.ndarray, *, of_odds: bool) -> Association:
        """The t-test, if measurement alone makes the first group's value `bias` times higher."""
        of_first = _pseudo_values(one, bias, n_genes, of_odds=of_odds)
        of_second = _pseudo_values(other, 1 / bias, n_genes, of_odds=of_odds)
        return compare_groups(np.vstack([of_first, of_second]), in_first, donor)

    as_measured = compare(np.ones(len(has_floor)), of_odds=False)

    # Among low counts, the genes' covariance grows with the square of their mean.
    is_sparse = has_floor | (np.maximum(one.zero_share, other.zero_share) >= _LEAST_ZERO_SHARE)
    if_low = compare(np.where(is_sparse, np.square(one.signal / other.signal), 1), of_odds=False)

    # Among logs of high counts, the covariance stays as it is, and the noise falls with the mean.
    # Less noise is a change in co-expression like any other, unless more counts explain it.
    ratio = other.noise / one.noise
    less_noisy = np.sign(ratio - 1)
    shift = (one.level - other.level) * np.sqrt(one.precision * other.precision)
    is_higher = less_noisy * shift > _LEAST_SHIFT
    is_deeper = less_noisy * (first.log_depth - second.log_depth) > _LEAST_LOG_DEPTH_RATIO
    if_high = compare(np.where(is_higher | is_deeper, ratio**_FLATTENING, 1), of_odds=True)

    pvalue = as_measured.pvalue
    for corrected in (if_low, if_high):
        is_explained = corrected.difference * as_measured.difference <= 0
        pvalue = np.maximum(pvalue, np.where(is_explained, 1, corrected.pvalue))
    return replace(as_measured, difference=one.correlation - other.correlation, pvalue=pvalue)


def _pseudo_values(
    coherence: Coherence, bias: np.ndarray, n_genes: np.ndarray, *, of_odds: bool
) -> np.ndarray:
    """The jackknife's pseudo-values of Fisher's z, once an upward `bias` is divided out.

    The bias is of r, or with `of_odds` of r / (1 - r), which is signal over noise.
    """
    r = np.vstack([coherence.correlation, coherence.left_out])
    bias = np.maximum(bias, 1)
    r = r / (r + bias * (1 - r)) if of_odds else r / bias
    # On this scale, the variance of an intraclass correlation does not depend on its size.
    r = np.minimum(r, _MOST_CORRELATION)
    z = np.log(np.maximum(1 + (n_genes - 1) * r, _LEAST_VARIANCE) / (1 - r)) / 2
    n_units = len(coherence.left_out)
    return n_units * z[0] - (n_units - 1) * z[1:]


def measure_coherence(
    checked: CheckedMatrix,
    signs: sparse.csr_array,
    unit: np.ndarray,
    lowest: np.ndarray,
    workers: Workers,
) -> Coherence:
    """`signs` are (genes, modules). `lowest` is each gene's value where it is not detected.

    The sum s of k standardised genes z gives their mean correlation, and so no pair is ever formed:

        r = (Σ s² / Σ z² - 1) / (k - 1)
    """
    standardised = Standardised.of(checked, workers)
    assert standardised.checked.fit is not None
    sd = standardised.checked.fit.sd
    signs = sparse.csr_array(sparse.diags_array((sd > 0) * 1.0) @ signs)
    sd = np.where(sd > 0, sd, np.inf)
    members = abs(signs)
    n_genes = members.sum(axis=0)

    n_elements, n_modules = signs.shape
    n_units = int(unit.max()) + 1
    what = f"The sums of {n_elements:,} genes in {n_units:,} donors"
    memory.require(_BYTES_PER_SUM * n_units * n_elements, what, "Use fewer modules.")
    matrix = standardised.checked.matrix.labelled(unit=unit)
    empty = partial(np.zeros, (n_units, 1 + 2 * n_elements + n_modules))
    add = partial(_add_chunk, standardised.scaling, standardised.factor, signs)
    with workers.report.stage("correlating the modules' genes") as advance:
        sums = accumulate(matrix, empty, add, workers, advance)

    # The first row is of all units, and each other lacks one. Each is centred anew.
    total = sums.sum(axis=0)
    ends = np.cumsum([1, n_elements, n_elements])
    n_cells, z, z_squares, s_squares = np.hsplit(np.vstack([total, total - sums]), ends)
    summary = checked.summary
    with np.errstate(divide="ignore", invalid="ignore"):
        of_sum = s_squares - np.square(z @ signs) / n_cells
        of_genes = (z_squares - np.square(z) / n_cells) @ members
        r = np.where(n_genes < 2, np.nan, (of_sum / of_genes - 1) / (n_genes - 1))
        # A missing value counts as the mean, which shrinks each correlation by the observed share.
        r /= summary.observed / checked.n_records @ members / n_genes
        zero_share = summary.zeros / np.maximum(summary.observed, 1)
        by_gene = np.stack([summary.mean, 1 / sd, (summary.mean - lowest) / sd, zero_share])
        return Coherence(np.minimum(r[0], 1), r[1:], n_genes, *(by_gene @ members / n_genes))


def _add_chunk(
    scaling: Scaling,
    factor: np.ndarray,
    signs: sparse.csr_array,
    total: np.ndarray,
    chunk: Chunk,
    workers: Workers,
) -> None:
    """Add to each unit's row: its number of cells, each Σ z, each Σ z², and each module's Σ s²."""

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
