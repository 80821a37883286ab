"""Which genes are members of each module that is kept, judged on all cells.

A gene's *kME* is its correlation with a module's score, with its share of that score left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..data.adjustment import whitening
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.standardised import Standardised, correlations_with_rest
from ..kernels.correlation import varies
from ..kernels.layout import member_sums
from ..runtime import memory
from ..runtime.workers import Workers
from . import settings
from .sums import correlation_at

_LEAST_RESIDUAL_VARIANCE = 1e-6  # of a gene that the scores explain in full, as it is a divisor


class HiddenLayer(NamedTuple):
    """Some modules, by their numbers, and those that were regressed out to find them."""

    modules: np.ndarray
    beneath: np.ndarray


def is_hidden(layers: Sequence[HiddenLayer], n_modules: int) -> np.ndarray:
    """A mask of the modules that are in one of the `layers`."""
    hidden = np.zeros(n_modules, dtype=bool)
    for layer in layers:
        hidden[layer.modules] = True
    return hidden


@dataclass(frozen=True, eq=False)
class Assignment:
    """How each gene relates to the proposed modules."""

    kme: np.ndarray  # (genes, modules)
    nearest: np.ndarray  # the module that a gene is in or comes nearest to, or -1 if there is none
    reason: np.ndarray  # why the gene is not a member of it, or None if it is

    @classmethod
    def none(cls, n_genes: int, n_modules: int) -> Assignment:
        """The assignment when no proposed module is left."""
        return cls(
            kme=np.zeros((n_genes, n_modules)),
            nearest=np.full(n_genes, -1),
            reason=np.full(n_genes, "no modules", dtype=object),
        )

    @property
    def members(self) -> np.ndarray:
        """A mask (genes, modules)."""
        is_member = np.array([reason is None for reason in self.reason])
        is_nearest = self.nearest[:, None] == np.arange(self.kme.shape[1])
        return is_nearest & is_member[:, None]

    @property
    def modules_with_members(self) -> np.ndarray:
        return np.flatnonzero(self.members.any(axis=0))

    def without_genes(self, genes: np.ndarray, reason: str) -> Assignment:
        """Take `genes` out of their modules, for this reason."""
        reasons = self.reason.copy()
        reasons[genes] = reason
        return replace(self, reason=reasons)

    def without_small_modules(self, min_size: int) -> Assignment:
        """Drop the modules with too few members, and point all other genes to one that is kept."""
        members = self.members
        kept = members.sum(axis=0) >= min_size
        if not kept.any():
            return Assignment.none(*self.kme.shape)

        in_kept_module = members[:, kept].any(axis=1)
        dropped_genes, _ = np.nonzero(members[:, ~kept])
        nearest_kept = np.where(kept, self.kme, -np.inf).argmax(axis=1)
        nearest = np.where(in_kept_module, self.nearest, nearest_kept)
        return replace(self, nearest=nearest).without_genes(dropped_genes, "peripheral")


def assign_members(
    weights: np.ndarray,
    covariances: np.ndarray,
    *,
    depth_loadings: np.ndarray,
    eligible: np.ndarray,
    hidden_layers: Sequence[HiddenLayer],
    degrees_of_freedom: int,
    min_size: int,
    lenient: bool,
) -> Assignment:
    """Assign genes to the first modules, then let the hidden ones take theirs.

    `weights` is (genes, modules), and `covariances` is R @ `weights` for the genes' correlations R.
    `depth_loadings` are the genes' correlations with the terms of depth.
    """
    hidden = is_hidden(hidden_layers, weights.shape[1])
    kme = correlations_with_rest(weights, covariances)
    floor = member_floor(kme, degrees_of_freedom, len(weights), lenient=lenient)
    hub_kme = hub_correlation(kme, weights)
    needed = np.maximum(floor, settings.SHARE_OF_HUBS * hub_kme)
    nearest, joins, kept = nearest_modules(kme, needed, min_size, eligible & ~hidden)
    is_between = _is_between_modules(kme, nearest, hub_kme, kept)

    # Each line overrules those before it.
    reason = np.full(len(weights), "weak correlation", dtype=object)
    reason[(-kme >= needed)[:, kept].any(axis=1)] = "anticorrelated"
    reason[(kme >= floor)[:, eligible].any(axis=1)] = "peripheral"
    reason[joins & is_between] = "between modules"
    reason[joins & ~is_between] = None

    eligible_hidden = eligible & hidden
    if eligible_hidden.any():
        partial_kme = np.zeros_like(kme)
        for layer in hidden_layers:
            partial_kme[:, layer.modules] = _partial_kme(
                weights, covariances, depth_loadings, layer
            )
        partial_kme[protected_hubs(np.where(kept, weights, 0), min_size)] = 0
        floor = member_floor(partial_kme, degrees_of_freedom, len(weights), lenient=lenient)
        hub_kme = hub_correlation(partial_kme, weights)
        needed = np.maximum(floor, settings.SHARE_OF_HUBS * hub_kme)
        nearest_hidden, moves, _ = nearest_modules(partial_kme, needed, min_size, eligible_hidden)
        nearest[moves] = nearest_hidden[moves]
        reason[moves] = None
    return Assignment(kme, nearest, reason)


def follows_clearly(
    weights: np.ndarray, covariances: np.ndarray, degrees_of_freedom: int, *, lenient: bool
) -> np.ndarray:
    """A mask of the genes that count in a score, or would be strong members of its module."""
    kme = correlations_with_rest(weights, covariances)
    floor = member_floor(kme, degrees_of_freedom, len(weights), lenient=lenient)
    needed = np.maximum(floor, settings.CLEAR_SHARE_OF_HUBS * hub_correlation(kme, weights))
    return ((kme >= needed) | (weights > 0)).any(axis=1)


def member_floor(
    kme: np.ndarray, degrees_of_freedom: int, n_genes: int, *, lenient: bool
) -> np.ndarray:
    """For each module, the kME that rules out chance. `kme` may cover only some of `n_genes`."""
    n_modules = kme.shape[1]
    strict = least_member_correlation(degrees_of_freedom, n_tests=n_genes * n_modules)
    if not lenient:
        return np.full(n_modules, strict)
    return np.minimum(strict, lenient_member_correlation(kme, degrees_of_freedom, n_genes))


def lenient_member_correlation(
    kme: np.ndarray, degrees_of_freedom: int, n_genes: int
) -> np.ndarray:
    """For each module, the kME above which chance gives a small share of the genes, or infinity.

    By Benjamini and Hochberg, the kth strongest gene needs a p-value of k / `n_genes` × that share.
    """
    degrees_of_freedom = max(1, degrees_of_freedom - 1)  # a correlation costs one more
    ranks = np.arange(1, len(kme) + 1)
    critical_t = -special.stdtrit(degrees_of_freedom, settings.MEMBER_FDR * ranks / n_genes)
    critical = correlation_at(critical_t, degrees_of_freedom)[:, None]

    strongest_first = -np.sort(-kme, axis=0)
    lowest_met = np.where(strongest_first >= critical, critical, np.inf).min(axis=0)
    return np.maximum(settings.LEAST_MEMBER_CORRELATION, lowest_met)


def least_member_correlation(degrees_of_freedom: int, n_tests: int) -> float:
    """What chance gives among `n_tests` pairs of a gene and a module, or the fixed least."""
    degrees_of_freedom = max(1, degrees_of_freedom - 1)  # a correlation costs one more
    critical_t = -special.stdtrit(degrees_of_freedom, settings.MEMBER_ALPHA / n_tests)
    return max(settings.LEAST_MEMBER_CORRELATION, correlation_at(critical_t, degrees_of_freedom))


def hub_correlation(kme: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each module, the mean kME of the strongest genes in its score."""
    in_score = np.where(weights > 0, kme, -np.inf)
    strongest = np.sort(in_score, axis=0)[-settings.N_HUBS :]
    return strongest.mean(axis=0, where=np.isfinite(strongest))  # a score may have fewer genes


def protected_hubs(weights: np.ndarray, min_size: int) -> np.ndarray:
    """The genes that their module never gives up to a hidden one."""
    n_protected = max(settings.N_PROTECTED_HUBS, min_size)
    strongest = np.argsort(-weights, axis=0, kind="stable")[:n_protected]
    is_in_score = np.take_along_axis(weights, strongest, axis=0) > 0
    return strongest[is_in_score]


def nearest_modules(
    kme: np.ndarray, needed: np.ndarray, min_size: int, eligible: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Let each gene join its nearest `eligible` module, if it has the kME `needed` there.

    Returns each gene's nearest module, a mask of the genes that join theirs, and a mask of the
    modules that reach `min_size`.
    """
    n_genes, n_modules = kme.shape
    kept = np.ones(n_modules, dtype=bool) if eligible is None else eligible.copy()
    while True:
        nearest = np.where(kept, kme, -np.inf).argmax(axis=1)
        nearest_kme = kme[np.arange(n_genes), nearest]
        joins = kept[nearest] & (nearest_kme >= needed[nearest])

        sizes = np.bincount(nearest[joins], minlength=n_modules)
        too_small = np.flatnonzero(kept & (sizes < min_size))
        if len(too_small) == 0:
            return nearest, joins, kept
        # Only the smallest goes, since its genes may lift another module to `min_size`.
        kept[too_small[sizes[too_small].argmin()]] = False


def _is_between_modules(
    kme: np.ndarray, nearest: np.ndarray, hub_kme: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """A mask of the genes that are not strong in their nearest module, and also follow another."""
    genes = np.arange(len(kme))
    nearest_kme = kme[genes, nearest]
    other_kme = np.where(kept, kme, -np.inf)
    other_kme[genes, nearest] = -np.inf

    is_weak = nearest_kme < settings.CLEAR_SHARE_OF_HUBS * hub_kme[nearest]
    follows_another = other_kme.max(axis=1) > settings.RUNNER_UP_SHARE * nearest_kme
    return is_weak & follows_another


def _partial_kme(
    weights: np.ndarray, covariances: np.ndarray, depth_loadings: np.ndarray, layer: HiddenLayer
) -> np.ndarray:
    """The kME of a layer's modules, once depth and the scores above are regressed out of all."""
    covariances = covariances - depth_loadings @ (depth_loadings.T @ weights)
    with_scores = covariances[:, layer.beneath]
    among_scores = weights[:, layer.beneath].T @ with_scores
    weights = weights[:, layer.modules]
    covariances = covariances[:, layer.modules]

    # With the scores made uncorrelated, the residuals' covariances are R - loadings loadingsᵀ.
    loadings = with_scores @ whitening(among_scores, among_scores.diagonal()).T
    residual_covariances = covariances - loadings @ (loadings.T @ weights)

    all_loadings = np.hstack([depth_loadings, loadings])
    residual_variance = 1 - np.square(all_loadings).sum(axis=1, keepdims=True)
    residual_sd = np.sqrt(np.maximum(residual_variance, _LEAST_RESIDUAL_VARIANCE))
    # The same scores, in terms of residuals that are standardised again.
    return correlations_with_rest(weights * residual_sd, residual_covariances / residual_sd)


# --- Whether a member follows its module across donors, and not only through a few donors' shifts
# ---
#
# Below, x is a member's adjusted value, and s is its module's score without that member.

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
    # The jackknife's standard error is √(n - 1) times the standard deviation of the n estimates.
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
    scaling = checked.for_correlation()
    assert scaling.offsets is not None
    places = np.searchsorted(genes, members)
    offsets = np.ascontiguousarray(scaling.offsets[:, places].T)
    slopes = np.ascontiguousarray(scaling.slopes[:, places].T)
    # The weights are of standardised genes, but the pass reads them before `factor` is applied.
    score_weights = sparse.csr_array(weights[genes] * data.factor[genes, None])
    weight_of_member = weights[members, module_of_member] * data.factor[members]

    def add(total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        in_batches = chunk.in_batches()
        score_tile = scaling.scorer(score_weights)

        def sum_tile(span: slice) -> np.ndarray:
            tile = scaling.filled(in_batches, span)
            return member_sums(
                tile.indptr,
                tile.records,
                tile.values.ravel(),
                places,
                offsets,
                in_batches.batch[span],
                slopes,
                np.ascontiguousarray(chunk.covariates[span].T),
                np.ascontiguousarray(score_tile(in_batches, span, tile).T),
                module_of_member,
                weight_of_member,
            )

        spans = chunk.spans()
        for span, sums in zip(spans, workers.map(sum_tile, spans), strict=True):
            total[:, chunk.batch[span.start]] += sums  # the matrix was cut by donor

    empty = partial(np.zeros, (_N_SUMS, n_donors, len(members)))
    with workers.report.stage("comparing donors") as advance:
        return accumulate(checked.matrix.cut_by(donor), empty, add, workers, advance)
