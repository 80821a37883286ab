"""Whether a member follows its module across donors, and not only through a few donors' shifts.

Below, x is a member's adjusted value, and s is its module's score without that member.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special

from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.standardised import Standardised
from ..kernels.correlation import varies
from ..kernels.weighted_sums import member_sums
from ..runtime import memory
from ..runtime.workers import Workers
from . import settings
from .assign import Assignment, least_member_correlation

_N_SUMS = 5  # Σ x, Σ s, Σ x², Σ s² and Σ x s
_BYTES_PER_DONOR_AND_MEMBER = 160  # four arrays of those sums, in double precision
_LARGEST_CORRELATION = 0.9999  # so that Fisher's z is finite


def members_not_across_donors(
    data: Standardised,
    weights: np.ndarray,
    assignment: Assignment,
    donor: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """The members that pass neither the test within donors nor the jackknife over them."""
    members, module_of_member = np.nonzero(assignment.members)
    sums = _sum_by_donor(data, weights, members, module_of_member, donor, workers)

    design = data.checked.design
    donor_sizes = np.bincount(donor).astype(np.float64)[:, None]
    are_resampled = np.array_equal(donor, design.unit)
    degrees_of_freedom = min(design.degrees_of_freedom, len(donor_sizes) - 1)

    def holds(n_tests: int) -> np.ndarray:
        within = _holds_within_donors(sums, donor_sizes, n_tests)
        if are_resampled:  # a few of them must then not carry a member
            within &= _is_consistent(sums, donor_sizes)
        else:
            within |= _owes_little_to_donors(sums, donor_sizes)
        return within | _holds_by_jackknife(sums, donor_sizes, degrees_of_freedom, n_tests)

    is_kept = holds(weights.size)
    if not are_resampled:
        # A module that holds is no work of the donors, and its other members were chosen by the
        # strict test of cells. So the donors need only bear those out, and not pick them from all.
        n_kept = np.bincount(module_of_member, is_kept)
        module_holds = n_kept >= settings.LEAST_SHARE_HOLDING * np.bincount(module_of_member)
        is_kept |= module_holds[module_of_member] & holds(len(members))
    return members[~is_kept]


def _holds_within_donors(sums: np.ndarray, donor_sizes: np.ndarray, n_tests: int) -> np.ndarray:
    """Whether each member correlates within donors, which their shifts cannot cause."""
    pooled = _correlation(_centre(sums, donor_sizes).sum(axis=1))
    degrees_of_freedom = max(2, int(donor_sizes.sum()) - len(donor_sizes))
    return pooled >= least_member_correlation(degrees_of_freedom, n_tests)


def _owes_little_to_donors(sums: np.ndarray, donor_sizes: np.ndarray) -> np.ndarray:
    """Whether each member's correlation stays about as it is without the donors' means."""
    pooled = _correlation(_centre(sums, donor_sizes).sum(axis=1))
    overall = _correlation(_centre(sums.sum(axis=1), donor_sizes.sum(axis=0)))
    return overall - pooled <= settings.MOST_OWED_TO_DONORS * np.abs(overall)


def _is_consistent(sums: np.ndarray, donor_sizes: np.ndarray) -> np.ndarray:
    """Whether the sign of each member's correlation holds among the donors."""
    centred = _centre(sums, donor_sizes)
    by_donor = _correlation(centred)[donor_sizes[:, 0] > 1]  # a single cell has no correlation
    n_donors, n_members = by_donor.shape
    if n_donors < 2:
        return np.zeros(n_members, dtype=bool)

    standard_error = by_donor.std(axis=0, ddof=1) / np.sqrt(n_donors)
    critical_t = -special.stdtrit(n_donors - 1, settings.WITHIN_DONOR_ALPHA)
    return by_donor.mean(axis=0) > critical_t * standard_error


def _holds_by_jackknife(
    sums: np.ndarray, donor_sizes: np.ndarray, degrees_of_freedom: int, n_tests: int
) -> np.ndarray:
    """Whether each member's overall correlation is significant by a jackknife over donors.

    This serves donors with one sample, and programs that differ only between donors.
    """
    if degrees_of_freedom < 2:  # one of two donors shows no difference between them
        return np.zeros(sums.shape[-1], dtype=bool)
    without_each_donor = _centre(
        sums.sum(axis=1, keepdims=True) - sums, donor_sizes.sum() - donor_sizes
    )
    correlations = _correlation(without_each_donor)
    fisher_z = np.arctanh(np.clip(correlations, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))

    critical_t = -special.stdtrit(degrees_of_freedom - 1, settings.MEMBER_ALPHA / n_tests)
    # The jackknife's standard error is √(n - 1) times the spread of the n estimates.
    n_donors = len(donor_sizes)
    return fisher_z.mean(axis=0) > critical_t * fisher_z.std(axis=0) * np.sqrt(n_donors - 1)


def _centre(sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """From the five sums to Σ x², Σ s² and Σ x s about the means.

    All three are 0 where x or s varies only by rounding.
    """
    sum_x, sum_s = sums[:2]
    centred = sums[2:] - np.stack([sum_x * sum_x, sum_s * sum_s, sum_x * sum_s]) / n_cells
    both_vary = varies(centred[:2], sums[2:4]).all(axis=0)
    return np.where(both_vary, centred, 0)


def _correlation(centred: np.ndarray) -> np.ndarray:
    """The correlation of x and s, or 0 where they do not vary."""
    xx, ss, xs = centred
    return xs / np.sqrt(np.where(xx > 0, xx * ss, np.inf))


def _sum_by_donor(
    data: Standardised,
    weights: np.ndarray,
    members: np.ndarray,
    module_of_member: np.ndarray,
    donor: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """The five sums as (sums, donors, members), in one pass."""
    n_donors = int(donor.max()) + 1
    memory.require(
        _BYTES_PER_DONOR_AND_MEMBER * n_donors * len(members),
        "Each donor's correlations",
        "Use fewer genes.",
    )

    # Only the members and the genes in some score are read.
    genes = np.union1d(members, np.flatnonzero(weights.any(axis=1)))
    checked = data.checked.take_elements(genes)
    # The weights are of standardised genes, but the pass reads them before `factor` is applied.
    job = _DonorSumsPass(
        scaling=checked.for_correlation(),
        weights=sparse.csr_array(weights[genes] * data.factor[genes, None]),
        members=np.searchsorted(genes, members),
        module_of_member=module_of_member,
        weight_of_member=weights[members, module_of_member] * data.factor[members],
    )
    empty = partial(np.zeros, (_N_SUMS, n_donors, len(members)))
    with workers.report.stage("comparing donors") as advance:
        return accumulate(checked.matrix.cut_by(donor), empty, job.add, workers, advance)


@dataclass(frozen=True, eq=False)
class _DonorSumsPass:
    """Adds up the five sums of chunks whose tiles are cut by donor."""

    scaling: Scaling
    weights: sparse.csr_array  # (genes, modules)
    members: np.ndarray  # their places among those genes
    module_of_member: np.ndarray
    weight_of_member: np.ndarray  # in its module's score

    def add(self, total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        donor_of_cell = chunk.batch  # the matrix was cut by donor
        in_batches = chunk.in_batches()
        spans = chunk.spans()

        scaling = self.scaling
        assert scaling.offsets is not None
        offsets = np.ascontiguousarray(scaling.offsets[:, self.members].T)
        slopes = np.ascontiguousarray(scaling.slopes[:, self.members].T)
        score_tile = scaling.scorer(self.weights)

        def sum_tile(span: slice) -> np.ndarray:
            tile = scaling.filled(in_batches, span)
            covariates = np.ascontiguousarray(chunk.covariates[span].T)
            scores = np.ascontiguousarray(score_tile(in_batches, span, tile).T)
            return member_sums(
                tile.indptr,
                tile.records,
                tile.values.ravel(),
                self.members,
                offsets,
                in_batches.batch[span],
                slopes,
                covariates,
                scores,
                self.module_of_member,
                self.weight_of_member,
            )

        for span, sums in zip(spans, workers.map(sum_tile, spans), strict=True):
            total[:, donor_of_cell[span.start]] += sums
