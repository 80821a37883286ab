"""Tests of module scores against a trait, with cells or with donors as the independent units.

Scores and covariates have a row for each cell. `donor_terms` are further covariates with a row for
each donor, which spares the memory of many cells. docs/traits.md says which test applies when.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special, stats

from ..data.adjustment import decorrelated
from ..data.arrays import indicators

# More rows than this are taken to be cells, among which a type with only two is no design.
_MOST_SAMPLES = 100
# In a group with fewer units, the variance may be far too small by chance.
FEW_UNITS = 10
# The correlation of fewer pairs says nothing: that of two is always 1 or -1.
LEAST_PAIRS = 3


@dataclass(frozen=True)
class Association:
    """The result of one test. The arrays have a value for each score."""

    test: str
    n: int  # the independent units
    effect: np.ndarray  # a correlation
    difference: np.ndarray  # of the mean scores, or per unit of a numeric trait
    pvalue: np.ndarray
    lopsided: bool = False  # two units against more, so that the two's variance is hardly known

    @classmethod
    def untested(cls, n_scores: int) -> Association:
        effect, difference, pvalue = np.full((3, n_scores), np.nan)
        return cls("none", 0, effect, difference, pvalue)


class _Pairing(NamedTuple):
    """The units of a level and of the rest, and the donors that are in both."""

    n_level: int
    n_rest: int
    rows_in_level: np.ndarray  # of the shared donors
    rows_in_rest: np.ndarray  # of the same donors, in the same order

    @property
    def n_pairs(self) -> int:
        return len(self.rows_in_level)

    @property
    def n_units(self) -> int:
        return self.n_level + self.n_rest - self.n_pairs

    @property
    def n_smaller(self) -> int:
        return min(self.n_level, self.n_rest)

    @property
    def kind(self) -> str:
        if self.n_pairs == 0:
            return "unpaired"
        if self.n_pairs == self.n_level == self.n_rest:
            return "paired"
        return "partly paired"


def correlation(trait: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Pearson's correlation of a trait with each score, or NaN where either does not vary."""
    if len(trait) < 2 or np.ptp(trait) == 0:
        return np.full(scores.shape[1], np.nan)
    trait = trait - trait.mean()
    scores = scores - scores.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        norms = np.sqrt((trait @ trait) * np.square(scores).sum(axis=0))
        return np.clip(trait @ scores / norms, -1, 1)


def compare_groups(
    scores: np.ndarray,
    inside: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> Association:
    """Compare the cells of one level of a trait, given by the mask `inside`, with the rest."""
    n_scores = scores.shape[1]
    covariates = _standardise(covariates, len(scores))
    if donor is not None:
        # A donor's cells in the level are one unit, and its other cells another.
        unit = np.where(inside, 2 * donor + 1, 2 * donor)
        scores, covariates = adjust_cells(scores, covariates, unit)

    values, pairing = _units_of_groups(np.hstack([scores, covariates]), inside, donor)
    unit_scores, covariates = np.hsplit(values, [n_scores])
    scores = without_rounding(unit_scores, scores)
    if donor is not None:
        donor_of_unit = np.append(np.unique(donor[inside]), np.unique(donor[~inside]))
        covariates = with_donor_terms(covariates, donor_terms, donor_of_unit)
    in_level = np.repeat([1.0, 0.0], [pairing.n_level, pairing.n_rest])

    if covariates.shape[1]:
        terms = _with_intercept(covariates)
        effect = _partial_correlation(in_level, scores, terms)
        difference, pvalue = _regress_on_level(scores, in_level, terms, pairing)
    else:
        effect = correlation(in_level, scores)
        level, rest = np.split(scores, [pairing.n_level])
        difference = level.mean(axis=0) - rest.mean(axis=0)
        pvalue = _t_test(level, rest, pairing)

    if donor is None:
        test = "cells"
        units_are_samples = pairing.n_units <= _MOST_SAMPLES
    else:
        test = f"donors, {pairing.kind}"
        units_are_samples = True
    is_two_against_more = pairing.n_smaller == 2 and pairing.n_level != pairing.n_rest
    lopsided = units_are_samples and pairing.kind == "unpaired" and is_two_against_more
    return Association(test, pairing.n_units, effect, difference, pvalue, lopsided)


def _units_of_groups(
    values: np.ndarray, inside: np.ndarray, donor: np.ndarray | None
) -> tuple[np.ndarray, _Pairing]:
    """A row for each unit, the level's first. With donors, a row is the mean of a donor's cells."""
    level = values[inside]
    rest = values[~inside]
    rows_in_level = rows_in_rest = np.empty(0, np.int64)
    if donor is not None:
        level, level_donors = unit_means(level, donor[inside])
        rest, rest_donors = unit_means(rest, donor[~inside])
        _, rows_in_level, rows_in_rest = np.intersect1d(
            level_donors, rest_donors, return_indices=True
        )
    pairing = _Pairing(len(level), len(rest), rows_in_level, rows_in_rest)
    return np.vstack([level, rest]), pairing


def _regress_on_level(
    scores: np.ndarray, in_level: np.ndarray, terms: np.ndarray, pairing: _Pairing
) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted difference between the groups, and its p-value. The first term is constant."""
    n_level = pairing.n_level
    if pairing.kind == "paired":
        # The difference is the intercept in a regression of each donor's changes.
        score_changes = scores[:n_level] - scores[n_level:]
        covariate_changes = terms[:n_level, 1:] - terms[n_level:, 1:]
        difference, pvalue = fit(score_changes, np.ones(n_level), covariate_changes)
    elif pairing.n_pairs >= LEAST_PAIRS:
        pairs = (pairing.rows_in_level, n_level + pairing.rows_in_rest)
        difference, pvalue = fit(scores, in_level, terms, pairs=pairs)
    else:
        difference, pvalue = fit(scores, in_level, terms, robust=True)

    if pairing.n_smaller < 2:  # one unit says nothing of its group's variance
        pvalue = np.full_like(pvalue, np.nan)
    return difference, pvalue


def _t_test(level: np.ndarray, rest: np.ndarray, pairing: _Pairing) -> np.ndarray:
    """The p-values of the t-test for partially overlapping samples (Derrick, Toher and White).

    It is the paired test if every donor is in both groups, and Welch's if none is. With r the
    correlation among the pairs,

        t = (mean₁ - mean₂) / √(s₁² / n₁ + s₂² / n₂ - 2 r s₁ s₂ n_pairs / (n₁ n₂))
    """
    if pairing.n_smaller < 2:
        return np.full(level.shape[1], np.nan)
    n_level = pairing.n_level
    n_rest = pairing.n_rest
    n_pairs = pairing.n_pairs

    # The variances of the two means, and their covariance.
    level_variance = level.var(axis=0, ddof=1) / n_level
    rest_variance = rest.var(axis=0, ddof=1) / n_rest
    covariance = 0.0
    uses_pairs = n_pairs >= LEAST_PAIRS or pairing.kind == "paired"
    if uses_pairs:
        r = _correlation_of_pairs(level[pairing.rows_in_level], rest[pairing.rows_in_rest])
        covariance = r * np.sqrt(level_variance * rest_variance / (n_level * n_rest)) * n_pairs

    difference = level.mean(axis=0) - rest.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = difference / np.sqrt(np.maximum(level_variance + rest_variance - 2 * covariance, 0))

        # The degrees of freedom go from the paired test's to Welch's as fewer rows are paired.
        welch = (level_variance + rest_variance) ** 2 / (
            level_variance**2 / (n_level - 1) + rest_variance**2 / (n_rest - 1)
        )
        unpaired_share = 1 - 2 * n_pairs / (n_level + n_rest)
        degrees_of_freedom = n_pairs - 1 + (welch - n_pairs + 1) * unpaired_share
        pvalue = _two_sided_pvalue(t, degrees_of_freedom)

        # A few units can be alike by chance, which makes Welch's test too sure.
        if pairing.n_smaller < FEW_UNITS and not uses_pairs:
            pvalue = np.maximum(pvalue, _student_pvalue(level, rest))
    return pvalue


def _correlation_of_pairs(level: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """For each score, how the donors' two values correlate, or 0 if either does not vary."""
    correlations = [
        correlation(in_level, in_rest[:, None])[0]
        for in_level, in_rest in zip(level.T, rest.T, strict=True)
    ]
    return np.nan_to_num(correlations)


def _student_pvalue(level: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The p-values of Student's t-test, which pools the two groups' variances."""
    return stats.ttest_ind_from_stats(
        mean1=level.mean(axis=0),
        std1=level.std(axis=0, ddof=1),
        nobs1=len(level),
        mean2=rest.mean(axis=0),
        std2=rest.std(axis=0, ddof=1),
        nobs2=len(rest),
    ).pvalue


def follow_trait(
    scores: np.ndarray,
    trait: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> Association:
    """Test the scores against a numeric trait.

    A trait that varies well within most donors is tested by their slopes, and any other by their
    means.
    """
    covariates = _standardise(covariates, len(trait))
    trait = trait - trait.mean()
    if donor is None:
        return _test_slope("cells", scores, trait, covariates)

    if varying := donors_with_slopes(trait, donor):
        return _test_donor_slopes(scores, trait, deviations(covariates, donor), varying)

    scores, covariates = adjust_cells(scores, covariates, donor)
    scores, _ = unit_scores(scores, donor)
    trait, _ = unit_means(trait, donor)
    covariates, donors = unit_means(covariates, donor)
    covariates = with_donor_terms(covariates, donor_terms, donors)
    return _test_slope("donors, unpaired", scores, trait, covariates)


def compare_within_batches(
    scores: np.ndarray, trait: np.ndarray, batch: np.ndarray, covariates: np.ndarray
) -> Association:
    """Test a number, or the mask of a level, with the cells as units and a mean for each batch.

    That is the fit with an indicator for each batch, which for many cells would not fit in memory.
    """
    is_level = trait.dtype == bool
    has_both_sides = not is_level or 2 <= np.count_nonzero(trait) <= len(trait) - 2
    scores = deviations(scores, batch)
    covariates = decorrelated(covariates, batch)
    size = np.linalg.norm(trait - trait.mean())
    trait = deviations(trait.astype(np.float64), batch)
    if np.linalg.norm(trait) <= NEGLIGIBLE * size or not has_both_sides:
        return Association.untested(scores.shape[1])

    effect = _partial_correlation(trait, scores, covariates)
    leverage = 1 / np.bincount(batch)[batch]
    slope, pvalue = fit(scores, trait, covariates, robust=is_level, absorbed=leverage)
    return Association("cells", len(trait), effect, slope, pvalue)


def donors_with_slopes(trait: np.ndarray, donor: np.ndarray) -> list[np.ndarray]:
    """The cells of each donor in which the trait varies, if it varies well within most."""
    by_donor = cells_by_donor(donor)
    varying = [cells for cells in by_donor if np.ptp(trait[cells]) > 0]
    varies_in_most = len(varying) >= max(2, len(by_donor) / 2)
    varies_well = deviations(trait, donor).var() >= VARIES_WITHIN * trait.var()
    return varying if varies_well and varies_in_most else []


def cells_by_donor(donor: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(donor, kind="stable")
    starts = np.flatnonzero(np.diff(donor[order])) + 1
    return np.split(order, starts)


def _test_slope(
    test: str, scores: np.ndarray, trait: np.ndarray, covariates: np.ndarray
) -> Association:
    """Test each score's slope on the trait, with the rows as independent units."""
    n_units = len(trait)
    if covariates.shape[1]:
        terms = _with_intercept(covariates)
        r = _partial_correlation(trait, scores, terms)
        slope, pvalue = fit(scores, trait, terms)
    else:
        r = correlation(trait, scores)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = r * np.sqrt((n_units - 2) / (1 - r * r))
            pvalue = _two_sided_pvalue(t, n_units - 2)
            slope = _slope(trait, scores)
    return Association(test, n_units, r, slope, pvalue)


def _test_donor_slopes(
    scores: np.ndarray, trait: np.ndarray, covariates: np.ndarray, by_donor: list[np.ndarray]
) -> Association:
    """The one-sample t-test of the donors' slopes. `covariates` are centred within each donor."""
    least_spread = NEGLIGIBLE * trait.std()
    n_fitted = _fitted_among_slopes(trait, covariates, by_donor)
    scores = residuals(scores, covariates)
    trait = residuals(trait, covariates)
    # The covariates may leave nothing of the trait in some donors.
    varying = [cells for cells in by_donor if trait[cells].std() > least_spread]
    n_donors = len(varying)
    degrees_of_freedom = n_donors - 1 - n_fitted
    if degrees_of_freedom < 1:
        return Association.untested(scores.shape[1])

    slopes = np.array([_slope(trait[cells], scores[cells]) for cells in varying])
    mean_slope = slopes.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = mean_slope / slopes.std(axis=0, ddof=1 + n_fitted) * np.sqrt(n_donors)
        pvalue = _two_sided_pvalue(t, degrees_of_freedom)

    # A score that is constant in a donor counts as uncorrelated there. A missing one stays NaN.
    correlations = np.array([correlation(trait[cells], scores[cells]) for cells in varying])
    effect = np.where(np.isnan(mean_slope), np.nan, np.nan_to_num(correlations).mean(axis=0))
    return Association("donors, paired", n_donors, effect, mean_slope, pvalue)


def _fitted_among_slopes(
    trait: np.ndarray, covariates: np.ndarray, by_donor: list[np.ndarray]
) -> int:
    """The degrees of freedom that covariates cost the slopes, by differing as the trait does."""
    covariates = standardised(covariates) if covariates.size else covariates
    along_trait = 0.0
    for cells in by_donor:
        centred = trait[cells] - trait[cells].mean()
        along_trait += np.square(centred @ covariates[cells]).sum() / (centred @ centred)
    return round(along_trait / len(trait))


def _standardise(covariates: np.ndarray | None, n_rows: int) -> np.ndarray:
    if covariates is None:
        return np.empty((n_rows, 0))
    return standardised(covariates)


def _with_intercept(covariates: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(covariates)), covariates])


def _partial_correlation(trait: np.ndarray, scores: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The correlation once `terms` are regressed out of both, or NaN if they explain the trait."""
    trait_residuals = residuals(trait, terms)
    if trait_residuals.std() <= NEGLIGIBLE * trait.std():
        return np.full(scores.shape[1], np.nan)
    return correlation(trait_residuals, residuals(scores, terms))


def _slope(trait: np.ndarray, scores: np.ndarray) -> np.ndarray:
    centred = trait - trait.mean()
    return centred @ scores / (centred @ centred)


def _two_sided_pvalue(t: np.ndarray, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(degrees_of_freedom, -np.abs(t))


# --- Covariates in the test of a trait: adjusting for them, and least squares ---

VARIES_WITHIN = 0.25
"""A variable with at least this share of its variance within donors is better judged there.

It is where two visits tell as much as their mean does, if visits and donors are equally noisy.
"""
NEGLIGIBLE = 1e-6
"""What is left of a variable counts as rounding if it is below this share of its size."""

_LARGEST_PAIR_CORRELATION = 0.95  # at 1, the covariance of the rows could not be inverted
_SINGLE_PRECISION = 1e-5  # the rounding error of stored scores, with room to spare
_ROUNDING = 1e-10  # of a sum of squares in double precision, for each row
_TINY = 1e-300  # keeps a divisor above zero


def unit_means(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of each unit's rows, and those units in ascending order."""
    units, unit_of_row, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    rows = np.arange(len(unit_of_row))
    averaging = sparse.csr_array((1 / sizes[unit_of_row], (unit_of_row, rows)))
    return averaging @ values, units


def unit_scores(scores: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same as `unit_means`, `without_rounding`."""
    means, units = unit_means(scores, unit)
    return without_rounding(means, scores), units


def without_rounding(means: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Set to zero the means of scores that were centred in each unit, which are only rounding."""
    is_rounding = means.std(axis=0) <= _SINGLE_PRECISION * scores.std(axis=0)
    return np.where(is_rounding, 0.0, means)


def deviations(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each row less the mean of its unit."""
    means, units = unit_means(values, unit)
    return values - means[np.searchsorted(units, unit)]


def standardised(covariates: np.ndarray) -> np.ndarray:
    """Uncorrelated columns with mean 0 and variance 1, which span the same as `covariates`."""
    one_batch = np.zeros(len(covariates), np.int64)
    return decorrelated(covariates, one_batch)


def adjust_cells(
    scores: np.ndarray, covariates: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress out of the scores those `standardised` covariates that vary within units.

    Their slopes are fitted on many cells, and so cost the few units no degree of freedom. Returns
    the adjusted scores, and the covariates that are left for the model of the units.
    """
    if not covariates.shape[1]:
        return scores, covariates

    # Every direction has variance 1, so an eigenvalue is its share of variance within units.
    within = deviations(covariates, unit)
    share_within, directions = np.linalg.eigh(within.T @ within / len(unit))
    cell_directions = directions[:, share_within >= VARIES_WITHIN]
    unit_directions = directions[:, share_within < VARIES_WITHIN]

    # A module with too few genes scores NaN, which must not spoil the others' slopes.
    slopes = np.linalg.lstsq(within @ cell_directions, np.nan_to_num(scores), rcond=None)[0]
    adjusted = scores - covariates @ cell_directions @ slopes
    return adjusted, covariates @ unit_directions


def without_nuisance(
    scores: np.ndarray, level: np.ndarray, groupings: list[np.ndarray], covariates: np.ndarray
) -> np.ndarray:
    """Take out the effects that batches and covariates have within the levels of a trait."""
    terms = sparse.hstack(
        [*(indicators(codes).T for codes in groupings), sparse.csr_array(covariates)], "csr"
    )
    # The normal equations of the terms once centred in each level, which would make them dense.
    sums = (indicators(level) @ terms).toarray()
    products = (terms.T @ terms).toarray() - sums.T @ (sums / np.bincount(level)[:, None])
    inverse = linalg.pinvh(products, atol=_ROUNDING * len(level))
    effects = terms @ (inverse @ (terms.T @ deviations(scores, level)))
    return scores - effects + effects.mean(axis=0)


def with_donor_terms(
    covariates: np.ndarray, donor_terms: np.ndarray | None, donor: np.ndarray
) -> np.ndarray:
    """Add to the units' covariates those that were given with a row for each donor."""
    if donor_terms is None:
        return covariates
    return np.hstack([covariates, standardised(donor_terms[donor])])


def residuals(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """What least squares on `covariates` leaves of `values`. No intercept is added."""
    basis = orthonormal_basis(covariates)
    return values - basis @ (basis.T @ values)


def fit(
    scores: np.ndarray,
    trait: np.ndarray,
    covariates: np.ndarray,
    *,
    robust: bool = False,
    pairs: tuple[np.ndarray, np.ndarray] | None = None,
    absorbed: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Each score's slope on the trait, and its p-value. NaN if the covariates explain the trait.

    With `robust`, the standard error is the larger of the usual one and HC3, which allows for
    unequal variances. `pairs` are the rows that share a donor, for generalised least squares.
    `absorbed` is each row's leverage in a fit that was already taken out of all three arrays.
    """
    slope = np.full(scores.shape[1], np.nan)
    pvalue = np.full(scores.shape[1], np.nan)
    basis = orthonormal_basis(covariates)
    leverage = absorbed + np.square(basis).sum(axis=1)
    trait_norm = np.linalg.norm(trait)
    trait = trait - basis @ (basis.T @ trait)
    degrees_of_freedom = round(len(trait) - leverage.sum()) - 1
    if pairs is not None:
        degrees_of_freedom -= len(pairs[0])  # a donor with two rows counts once
    left_of_trait = np.linalg.norm(trait)
    if degrees_of_freedom < 1 or left_of_trait <= NEGLIGIBLE * trait_norm:
        return slope, pvalue

    # Orthonormal columns keep the fit well conditioned, whatever the trait's units.
    terms = np.column_stack([trait / left_of_trait, basis])
    varying = np.ptp(scores, axis=0) > 0
    scores = scores[:, varying]
    coefficients = terms.T @ scores
    errors = scores - terms @ coefficients
    if pairs is None:
        estimate = coefficients[0]
        standard_error = np.sqrt(np.square(errors).sum(axis=0) / degrees_of_freedom)
        if robust:
            standard_error = np.maximum(standard_error, _hc3(terms[:, 0], errors, leverage))
    else:
        estimate, standard_error = _fit_with_pairs(scores, terms, errors, pairs)

    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue[varying] = 2 * special.stdtr(degrees_of_freedom, -np.abs(estimate) / standard_error)
    slope[varying] = estimate / left_of_trait
    return slope, pvalue


def _hc3(term: np.ndarray, errors: np.ndarray, other_leverage: np.ndarray) -> np.ndarray:
    """The standard error of an orthonormal term. A row that is fitted exactly adds nothing."""
    left = 1 - other_leverage - np.square(term)
    weights = term / np.where(left > NEGLIGIBLE, left, np.inf)
    return np.sqrt(np.square(weights) @ np.square(errors))


def _fit_with_pairs(
    scores: np.ndarray, terms: np.ndarray, errors: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Each score's first coefficient by generalised least squares, and its standard error."""
    from statsmodels.regression.linear_model import GLS

    fits = np.empty((2, scores.shape[1]))
    for index, (score, error) in enumerate(zip(scores.T, errors.T, strict=True)):
        model = GLS(score, terms, _covariance_of_rows(error, pairs), hasconst=False).fit()
        fits[:, index] = model.params[0], model.bse[0]
    return fits


def orthonormal_basis(covariates: np.ndarray) -> np.ndarray:
    """Columns that span the same as `covariates`, without those that the others explain."""
    if not covariates.size:
        return covariates[:, :0]
    vectors, singular_values, _ = linalg.svd(covariates, full_matrices=False)
    # A standardised column has the norm √n.
    return vectors[:, singular_values > NEGLIGIBLE * np.sqrt(len(covariates))]


def _covariance_of_rows(errors: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The rows' covariance, up to a factor: a donor's two rows correlate as their `errors` do."""
    first_rows, second_rows = pairs
    first = errors[first_rows]
    second = errors[second_rows]
    pair_correlation = 2 * first @ second / max(first @ first + second @ second, _TINY)
    pair_correlation = np.clip(pair_correlation, 0, _LARGEST_PAIR_CORRELATION)

    covariance = np.eye(len(errors))
    covariance[first_rows, second_rows] = pair_correlation
    covariance[second_rows, first_rows] = pair_correlation
    return covariance
