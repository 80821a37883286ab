"""Tests of module scores against a trait, and the least squares behind every such test.

Cells or donors are the independent units. Scores and covariates have a row for each cell.
`donor_terms` are further covariates with a row for each donor, which spares the memory of many
cells. docs/traits.md says which test applies when.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from ..data.adjustment import decorrelated
from ..data.arrays import indicators

FEW_UNITS = 10  # in a group with fewer, the variance may be far too small by chance
LEAST_PAIRS = 3  # the correlation of two pairs is always 1 or -1, and says nothing
NEGLIGIBLE = 1e-6  # what is left of a variable is rounding if it is below this share of its size

# A variable with at least this share of its variance within donors is better judged there. It is
# where two visits tell as much as their mean does, if visits and donors are equally noisy.
_VARIES_WITHIN = 0.25
# More rows than this are taken to be cells, among which a type with only two is no design.
_MOST_SAMPLES = 100
_LARGEST_PAIR_CORRELATION = 0.95  # at 1, the covariance of the rows could not be inverted
_SINGLE_PRECISION = 1e-5  # the rounding error of stored scores, with room to spare
_ROUNDING = 1e-10  # of a sum of squares in double precision, for each row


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


def compare_groups(
    scores: np.ndarray,
    inside: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> Association:
    """Compare the cells of one level of a trait, given by the mask `inside`, with the rest."""
    covariates = np.empty((len(scores), 0)) if covariates is None else standardised(covariates)
    pairs = np.empty((2, 0), np.int64)  # the rows of the donors that are on both sides
    if donor is None:
        # Rounding would give a constant score a difference and a variance.
        scores = np.where(np.ptp(scores, axis=0) == 0, 0, scores).astype(np.float64, copy=False)
    else:
        scores, covariates, donor, side = pseudobulk(scores, covariates, donor, inside, donor_terms)
        inside = side == 1
        in_rest = np.flatnonzero(np.diff(donor) == 0)  # a donor's unit in the level comes next
        pairs = np.stack([in_rest + 1, in_rest])

    n_pairs = pairs.shape[1]
    n_units = len(inside) - n_pairs
    n_smaller, n_larger = np.sort(np.bincount(inside, minlength=2))
    is_paired = n_pairs == n_larger
    used_pairs = pairs if is_paired or n_pairs >= LEAST_PAIRS else None

    trait = inside.astype(np.float64)
    pvalue = np.full(scores.shape[1], np.nan)
    if covariates.shape[1] and is_paired:
        effect, _, _ = LeastSquares(covariates).test(scores, trait)
        _, difference, pvalue = LeastSquares(covariates, donor).test(scores, trait)
    elif covariates.shape[1]:
        model = LeastSquares(covariates)
        effect, difference, pvalue = model.test(scores, trait, robust=True, pairs=used_pairs)
    else:
        effect = correlation(trait, scores)
        difference = scores[inside].mean(axis=0) - scores[~inside].mean(axis=0)
        if n_smaller >= 2:
            pvalue = _t_test(scores, inside, difference, used_pairs, n_pairs)
        # A few units can be alike by chance, which makes Welch's test too sure. So Student's test
        # must agree, and that is the test of the correlation.
        if n_smaller < FEW_UNITS and used_pairs is None:
            pvalue = np.maximum(pvalue, _correlation_pvalue(effect, len(inside)))
    if n_smaller < 2:  # one unit says nothing of its group's variance
        pvalue[:] = np.nan

    are_samples = donor is not None or n_units <= _MOST_SAMPLES
    lopsided = bool(are_samples and n_pairs == 0 and n_smaller == 2 and n_larger > 2)
    kind = "partly paired" if n_pairs else "unpaired"
    test = "cells" if donor is None else f"donors, {'paired' if is_paired else kind}"
    return Association(test, n_units, effect, difference, pvalue, lopsided)


def _t_test(
    scores: np.ndarray,
    inside: np.ndarray,
    difference: np.ndarray,
    pairs: np.ndarray | None,
    n_pairs: int,
) -> np.ndarray:
    """The p-values of the t-test for partially overlapping samples (Derrick, Toher and White).

    It is the paired test if every donor is in both groups, and Welch's if none is. With r the
    correlation among the `pairs`, or 0 if that is unknown,

        t = (mean₁ - mean₂) / √(s₁² / n₁ + s₂² / n₂ - 2 r s₁ s₂ n_pairs / (n₁ n₂))
    """
    n_rest, n_level = np.bincount(inside)
    # The variances of the two means, and their covariance.
    level_variance = scores[inside].var(axis=0, ddof=1) / n_level
    rest_variance = scores[~inside].var(axis=0, ddof=1) / n_rest
    r = np.zeros(scores.shape[1])
    if pairs is not None:
        r = np.nan_to_num([correlation(x[pairs[0]], x[pairs[1], None])[0] for x in scores.T])
    covariance = r * np.sqrt(level_variance * rest_variance / (n_level * n_rest)) * n_pairs

    with np.errstate(divide="ignore", invalid="ignore"):
        t = difference / np.sqrt(np.maximum(level_variance + rest_variance - 2 * covariance, 0))
        welch = (level_variance + rest_variance) ** 2
        welch /= level_variance**2 / (n_level - 1) + rest_variance**2 / (n_rest - 1)
    # The degrees of freedom go from the paired test's to Welch's as fewer rows are paired.
    unpaired_share = 1 - 2 * n_pairs / len(inside)
    return _two_sided_pvalue(t, n_pairs - 1 + (welch - n_pairs + 1) * unpaired_share)


def follow_trait(
    scores: np.ndarray,
    trait: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> Association:
    """Test the scores against a numeric trait.

    One that varies well within most donors is tested by their slopes, and any other by their means.
    """
    covariates = np.empty((len(scores), 0)) if covariates is None else standardised(covariates)
    trait = trait - trait.mean()
    if donor is not None:
        if varying := donors_with_slopes(trait, donor):
            return _test_donor_slopes(scores, trait, LeastSquares(covariates, donor), varying)
        trait = unit_means(trait, donor)
        one_level = np.zeros_like(donor)
        scores, covariates, _, _ = pseudobulk(scores, covariates, donor, one_level, donor_terms)

    if covariates.shape[1]:
        r, slope, pvalue = LeastSquares(covariates).test(scores, trait)
    else:
        r = correlation(trait, scores)
        slope = _slope(trait, scores)
        pvalue = _correlation_pvalue(r, len(trait))
    test = "cells" if donor is None else "donors, unpaired"
    return Association(test, len(trait), r, slope, pvalue)


def donors_with_slopes(trait: np.ndarray, donor: np.ndarray) -> list[np.ndarray]:
    """The cells of each donor in which the trait varies, if it varies well within most."""
    by_donor = rows_by_label(donor)
    varying = [cells for cells in by_donor if np.ptp(trait[cells]) > 0]
    varies_in_most = len(varying) >= max(2, len(by_donor) / 2)
    varies_well = deviations(trait, donor).var() >= _VARIES_WITHIN * trait.var()
    return varying if varies_well and varies_in_most else []


def _test_donor_slopes(
    scores: np.ndarray, trait: np.ndarray, model: LeastSquares, by_donor: list[np.ndarray]
) -> Association:
    """The one-sample t-test of the donors' slopes."""
    # Covariates cost the slopes degrees of freedom as far as they vary with the trait.
    cost = 0.0
    for cells in by_donor:
        centred = trait[cells] - trait[cells].mean()
        cost += np.square(centred @ model.basis[cells]).sum() / (centred @ centred)
    n_fitted = 1 + round(cost)

    least_sd = NEGLIGIBLE * trait.std()
    scores = model.residuals(scores)
    trait = model.residuals(trait)
    # The covariates may leave nothing of the trait in some donors.
    varying = [cells for cells in by_donor if trait[cells].std() > least_sd]
    n_donors = len(varying)
    if n_donors <= n_fitted:
        return Association.untested(scores.shape[1])

    slopes = np.array([_slope(trait[cells], scores[cells]) for cells in varying])
    mean_slope = slopes.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = mean_slope / slopes.std(axis=0, ddof=n_fitted) * np.sqrt(n_donors)
    pvalue = _two_sided_pvalue(t, n_donors - n_fitted)

    # A score that is constant in a donor counts as uncorrelated there. A missing one stays NaN.
    correlations = np.array([correlation(trait[cells], scores[cells]) for cells in varying])
    effect = np.where(np.isnan(mean_slope), np.nan, np.nan_to_num(correlations).mean(axis=0))
    return Association("donors, paired", n_donors, effect, mean_slope, pvalue)


def compare_within_batches(
    scores: np.ndarray, trait: np.ndarray, batch: np.ndarray, covariates: np.ndarray
) -> Association:
    """Test a number, or the mask of a level, with the cells as units and a mean for each batch."""
    is_level = trait.dtype == bool
    has_both_sides = not is_level or 2 <= np.count_nonzero(trait) <= len(trait) - 2
    trait = trait - trait.mean(dtype=np.float64)
    if deviations(trait, batch).std() <= NEGLIGIBLE * trait.std() or not has_both_sides:
        return Association.untested(scores.shape[1])
    model = LeastSquares(decorrelated(covariates, batch), batch)
    return Association("cells", len(trait), *model.test(scores, trait, robust=is_level))


def correlation(trait: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Pearson's correlation of a trait with each score, or NaN where either does not vary."""
    if len(trait) < 2 or np.ptp(trait) == 0:
        return np.full(scores.shape[1], np.nan)
    trait = trait - trait.mean()
    scores = scores - scores.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        norms = np.sqrt((trait @ trait) * np.square(scores).sum(axis=0))
        return np.clip(trait @ scores / norms, -1, 1)


@np.errstate(divide="ignore", invalid="ignore")
def _slope(trait: np.ndarray, scores: np.ndarray) -> np.ndarray:
    centred = trait - trait.mean()
    return centred @ scores / (centred @ centred)


@np.errstate(divide="ignore", invalid="ignore")
def _correlation_pvalue(r: np.ndarray, n_units: int) -> np.ndarray:
    return _two_sided_pvalue(r * np.sqrt((n_units - 2) / (1 - r * r)), n_units - 2)


def _two_sided_pvalue(t: np.ndarray, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(degrees_of_freedom, -np.abs(t))


class TraitFit(NamedTuple):
    """The regression of each score on a trait, beside the terms of a `LeastSquares`."""

    direction: np.ndarray  # what those terms leave of the trait, scaled to length 1
    length: float  # of that, before scaling
    coefficient: np.ndarray  # of `direction`. Divided by `length`, it is the trait's slope
    residuals: np.ndarray


class LeastSquares:
    """The regression on `standardised` covariates, with a mean for each block of rows.

    The means are subtracted, since an indicator for each block would not fit in memory for many
    cells. After that, each row is multiplied by its `scale`, if there is one.
    """

    def __init__(
        self,
        covariates: np.ndarray,
        block: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        n_rows = len(covariates)
        block = np.zeros(n_rows, np.int64) if block is None else block
        _, self.block, block_sizes = np.unique(block, return_inverse=True, return_counts=True)
        self.averaging = sparse.diags_array(1 / block_sizes) @ indicators(self.block)
        self.scale = scale
        vectors, singular_values, _ = np.linalg.svd(self._centred(covariates), full_matrices=False)
        # Orthonormal, without what other columns explain. A standardised column has the norm √n.
        self.basis = vectors[:, singular_values > NEGLIGIBLE * np.sqrt(n_rows)]
        self.leverage = 1 / block_sizes[self.block] + np.square(self.basis).sum(axis=1)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        values = values - (self.averaging @ values)[self.block]
        return values if self.scale is None else (values.T * self.scale).T

    def residuals(self, values: np.ndarray) -> np.ndarray:
        values = self._centred(values)
        values -= self.basis @ (self.basis.T @ values)
        return values

    def fit(self, scores: np.ndarray, trait: np.ndarray) -> TraitFit | None:
        """Add the trait as a term. Return None if the other terms explain it."""
        trait = trait - trait.mean()
        left = self.residuals(trait)
        length = float(np.linalg.norm(left))
        if length <= NEGLIGIBLE * np.linalg.norm(trait):
            return None
        direction = left / length
        scores = self.residuals(scores)
        coefficient = direction @ scores
        return TraitFit(direction, length, coefficient, scores - np.outer(direction, coefficient))

    @np.errstate(divide="ignore", invalid="ignore")
    def test(
        self,
        scores: np.ndarray,
        trait: np.ndarray,
        *,
        robust: bool = False,
        pairs: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each score's partial correlation with the trait, its slope, and the slope's p-value.

        With `robust`, the standard error is the larger of the usual one and HC3, which allows for
        unequal variances. `pairs` are the rows that share a donor, for generalised least squares.
        """
        r, slope, pvalue = np.full((3, scores.shape[1]), np.nan)
        fit = self.fit(scores, trait)
        if fit is None:
            return r, slope, pvalue
        has_blocks = self.block.any()
        varies = np.ptp(self._centred(scores) if has_blocks else scores, axis=0) > 0
        estimate = np.where(varies, fit.coefficient, np.nan)
        squares = np.square(fit.residuals)
        r = estimate / np.sqrt(np.square(estimate) + squares.sum(axis=0))

        n_pairs = 0 if pairs is None else pairs.shape[1]  # a donor with two rows counts once
        degrees_of_freedom = round(len(trait) - self.leverage.sum()) - 1 - n_pairs
        if degrees_of_freedom < 1:
            return r, slope, pvalue
        standard_error = np.sqrt(squares.sum(axis=0) / degrees_of_freedom)
        if pairs is not None:
            terms = np.column_stack([fit.direction, self.basis, np.ones(len(trait))])
            for index in np.flatnonzero(varies):
                score, errors = scores[:, index], fit.residuals[:, index]
                estimate[index], standard_error[index] = _fit_pairs(score, terms, errors, pairs)
        elif robust:
            freedom = 1 - self.leverage - np.square(fit.direction)
            weights = fit.direction * inflation(freedom) ** 2
            standard_error = np.maximum(standard_error, np.sqrt(np.square(weights) @ squares))
        pvalue = _two_sided_pvalue(estimate / standard_error, degrees_of_freedom)
        return r, estimate / fit.length, pvalue


def inflation(freedom: np.ndarray) -> np.ndarray:
    """By how much residuals understate errors. A row that is fitted exactly adds nothing."""
    return np.where(freedom > NEGLIGIBLE, freedom, np.inf) ** -0.5


def _fit_pairs(
    score: np.ndarray, terms: np.ndarray, errors: np.ndarray, pairs: np.ndarray
) -> tuple[float, float]:
    """The first coefficient and its standard error, if paired rows correlate as `errors` do."""
    from statsmodels.regression.linear_model import GLS

    first, second = errors[pairs]
    r = np.nan_to_num(2 * first @ second / (first @ first + second @ second))
    covariance = np.eye(len(errors))
    covariance[pairs, pairs[::-1]] = np.clip(r, 0, _LARGEST_PAIR_CORRELATION)
    model = GLS(score, terms, covariance, hasconst=False).fit()
    return model.params[0], model.bse[0]


def pseudobulk(
    scores: np.ndarray,
    covariates: np.ndarray,
    donor: np.ndarray,
    level: np.ndarray,
    donor_terms: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Make one unit of each donor's cells in each level. `covariates` must be `standardised`.

    Returns the units' scores, covariates, donors and levels, ordered by donor and then by level.
    Covariates that vary within units are regressed out first. Their slopes are fitted on many
    cells, and so cost the few units no degree of freedom.
    """
    n_levels = int(level.max()) + 1
    unit = donor * n_levels + level
    if covariates.shape[1]:
        # Every direction has variance 1, so an eigenvalue is its share of variance within units.
        within = deviations(covariates, unit)
        share_within, directions = np.linalg.eigh(within.T @ within / len(unit))
        of_cells = directions[:, share_within >= _VARIES_WITHIN]
        # A module with too few genes scores NaN, which must not spoil the others' slopes.
        slopes = np.linalg.lstsq(within @ of_cells, np.nan_to_num(scores), rcond=None)[0]
        scores = scores - covariates @ of_cells @ slopes
        covariates = covariates @ directions[:, share_within < _VARIES_WITHIN]

    means = unit_means(scores, unit)
    # The means of scores that were centred in each unit are only rounding.
    means[:, means.std(axis=0) <= _SINGLE_PRECISION * scores.std(axis=0)] = 0
    covariates = unit_means(covariates, unit)
    donor, level = np.divmod(np.unique(unit), n_levels)
    if donor_terms is not None:
        covariates = np.hstack([covariates, standardised(donor_terms[donor])])
    return means, covariates, donor, level


def without_nuisance(
    scores: np.ndarray, level: np.ndarray, groupings: list[np.ndarray], covariates: np.ndarray
) -> np.ndarray:
    """Take out the effects that batches and covariates have within the levels of a trait."""
    batches = [indicators(codes).T for codes in groupings]
    terms = sparse.hstack([*batches, sparse.csr_array(covariates)], "csr")
    # The normal equations of the terms once centred in each level, which would make them dense.
    sums = (indicators(level) @ terms).toarray()
    products = (terms.T @ terms).toarray() - sums.T @ (sums / np.bincount(level)[:, None])
    inverse = linalg.pinvh(products, atol=_ROUNDING * len(level))
    effects = terms @ (inverse @ (terms.T @ deviations(scores, level)))
    return scores - effects + effects.mean(axis=0)


def unit_means(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The mean of each unit's rows, with the units in ascending order."""
    _, unit_of_row, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    averaging = sparse.csr_array((1 / sizes[unit_of_row], (unit_of_row, np.arange(len(unit)))))
    return averaging @ values


def deviations(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each row less the mean of its unit."""
    return values - unit_means(values, unit)[np.searchsorted(np.unique(unit), unit)]


def rows_by_label(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def standardised(covariates: np.ndarray) -> np.ndarray:
    """Uncorrelated columns with mean 0 and variance 1, which span the same as `covariates`."""
    return decorrelated(covariates, np.zeros(len(covariates), np.int64))
