"""From a selected matrix to checked ones: one to build the tree on, and one to test it.

A tree of samples needs more, which follows: its genes are chosen and centred, and the effects of
what describes the samples are taken out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..runtime import audience
from ..runtime.audience import has_option, option, option_set
from ..runtime.workers import Workers
from .adjustment import decorrelated, with_fit
from .arrays import indicators, squared_distances
from .checked import CheckedMatrix, Fit, Summary, summarise
from .matrix import Fill, Matrix
from .resampling import Design, count_held_out

MIN_ELEMENTS = 3  # a smaller tree has no clade below its root
MIN_RECORDS = 3  # on two records, every correlation is ±1
MIN_TRAINING_DONORS = 2
MIN_TESTED_DONORS = 4
_MIN_DEGREES_OF_FREEDOM = MIN_RECORDS - 1  # what that many records have after centring
_VALUES_AT_ONCE = 2**21  # in a dense piece of sparse data


@dataclass(frozen=True, eq=False)
class Input:
    """What is to be clustered. It has batches or covariates only if `centre_batches`."""

    matrix: Matrix
    names: np.ndarray  # of the elements
    centre_batches: bool = False
    donor: np.ndarray | None = None  # of each record
    zero_center: bool = False  # whether each record is to be centred over the elements


@dataclass(frozen=True, eq=False)
class Prepared:
    """The usable elements in all records, in those that build the tree, and in those that test it.

    Unless records are held out, the three are the same.
    """

    whole: CheckedMatrix
    train: CheckedMatrix
    test: CheckedMatrix
    flaws: np.ndarray  # for each element of the input, why it is left out, or ""

    @property
    def kept(self) -> np.ndarray:
        """A mask of the input's elements that are not left out."""
        return self.flaws == ""

    def changed_by(self, change: Callable[[CheckedMatrix], CheckedMatrix]) -> Prepared:
        """Change each part from its records alone, so that the two stay independent."""
        whole = change(self.whole)
        if self.test.n_records == whole.n_records:
            return Prepared(whole, whole, whole, self.flaws)
        return Prepared(whole, change(self.train), change(self.test), self.flaws)

    def without(self, elements: np.ndarray, flaw: str) -> Prepared:
        """Leave out more elements, for a `flaw`. `elements` is a mask over those kept so far."""
        flaws = self.flaws.copy()
        flaws[np.flatnonzero(self.kept)[elements]] = flaw
        return self._keeping(np.flatnonzero(~elements), flaws, f"are not {flaw}")

    def _keeping(self, elements: np.ndarray, flaws: np.ndarray, which: str) -> Prepared:
        _check_enough(len(elements), MIN_ELEMENTS, f"{audience.elements()} that {which}")
        whole = self.whole.take_elements(elements)
        train = self.train.take_elements(elements)
        return Prepared(whole, train, self.test.take_elements(elements), flaws)


def prepare(data: Input, holdout: float | None, seed: int, workers: Workers) -> Prepared:
    """Check the data, hold records out, and leave out the elements that cannot be clustered."""
    design = check_size(data, holdout)
    if holdout is None:
        whole = train = test = check_matrix(data, workers)
    else:
        # With the held-out records as further batches, one pass summarises both parts.
        held_out = design.hold_out(holdout, seed)
        n_batches = int(data.matrix.batch.max()) + 1
        split_matrix = replace(data.matrix, batch=data.matrix.batch + n_batches * held_out)
        both = summarise(split_matrix, 2 * n_batches, workers)
        check_finite(both, data.names)
        # Each part is centred and fitted alone, so that the two stay independent.
        parts = []
        for mask, batches in ((~held_out, slice(n_batches)), (held_out, slice(n_batches, None))):
            records = np.flatnonzero(mask)
            part = replace(data, matrix=data.matrix.take_records(records))
            summary = Summary(both.n_records[batches], both.table[:, batches])
            parts.append(_fitted(part, summary, design.take(records), workers))
        train, test = parts
        whole = _fitted(data, train.summary + test.summary, design, workers)

    flaws = whole.summary.flaws()
    if whole.fit is not None:
        flaws[(flaws == "") & (whole.fit.sd == 0)] = "explained by the covariates"
    for checked in (whole, train, test):
        fewest = min(checked.degrees_of_freedom, checked.design.degrees_of_freedom)
        if data.matrix.covariates.size and fewest < _MIN_DEGREES_OF_FREEDOM:
            msg = (
                f"The covariates have {checked.matrix.covariates.shape[1]:,} terms, which leave "
                f"too little of {checked.design.n_units:,} {audience.records()} or donors to test. "
                "Adjust for fewer."
            )
            raise ValueError(msg)
    usable = "vary and have 3 or more observed values"
    return Prepared(whole, train, test, flaws)._keeping(np.flatnonzero(flaws == ""), flaws, usable)


def check_matrix(data: Input, workers: Workers) -> CheckedMatrix:
    """Check all of the input, and leave no element out."""
    summary = summarise(data.matrix, int(data.matrix.batch.max()) + 1, workers)
    check_finite(summary, data.names)
    return _fitted(data, summary, Design.of(data.matrix.batch, data.donor), workers)


def _fitted(data: Input, summary: Summary, design: Design, workers: Workers) -> CheckedMatrix:
    """Fit the covariates, if there are any. The last become what depth adds to the others."""
    matrix = data.matrix
    if not matrix.covariates.size:
        return CheckedMatrix(matrix, summary, design, data.centre_batches)
    n_others = matrix.covariates.shape[1] - matrix.n_depth_terms
    others = decorrelated(matrix.covariates[:, :n_others], matrix.batch)
    depth = decorrelated(matrix.covariates[:, n_others:], matrix.batch, beside=others)
    matrix = replace(matrix, covariates=np.hstack([others, depth]), n_depth_terms=depth.shape[1])
    design = design.adjusted_for(matrix.covariates)
    return with_fit(CheckedMatrix(matrix, summary, design, data.centre_batches), workers)


def check_size(data: Input, holdout: float | None, cure: str = "") -> Design:
    """Refuse data that is too small, before it is read. Return how it is to be resampled.

    `cure` ends the message if the records are too few to split.
    """
    matrix = data.matrix
    _check_enough(matrix.n_elements, MIN_ELEMENTS, audience.elements())
    _check_enough(matrix.n_records, MIN_RECORDS, audience.records())
    design = Design.of(matrix.batch, data.donor)
    by_donor = data.donor is not None
    if by_donor or holdout is not None:
        check_split(design.n_units, holdout, by_donor=by_donor, cure=cure)
    return design


def check_split(n_units: int, holdout: float | None, *, by_donor: bool, cure: str = "") -> None:
    """Refuse records or donors that are too few to build the tree and to test it."""
    if by_donor:
        units = f"donors ({option('resample_by')})"
        n_to_build = MIN_TRAINING_DONORS
        n_to_test = MIN_TESTED_DONORS
    else:
        units = audience.records()
        n_to_build = n_to_test = MIN_RECORDS

    if holdout is None:
        n_needed = n_to_test
        reason = ""
    else:
        # The held-out number is rounded, so the bound is only close, and the next few are tried.
        bound = int(max((n_to_build - 0.5) / (1 - holdout), (n_to_test - 0.5) / holdout))
        candidates = np.arange(bound, bound + 3)
        n_held_out = count_held_out(candidates, holdout)
        is_enough = (candidates - n_held_out >= n_to_build) & (n_held_out >= n_to_test)
        n_needed = candidates[np.argmax(is_enough)]
        setting = option_set("holdout", float(holdout))
        reason = f" with {setting}: {n_to_build} to build the tree, {n_to_test} to test it"
    if n_units < n_needed:
        found = f"found {n_units}, need at least {n_needed}{reason}"
        raise ValueError(f"Too few {units} for a valid test: {found}. {cure}".rstrip())


def check_finite(summary: Summary, names: np.ndarray) -> None:
    """Refuse infinite values, and name the first element that has one."""
    infinite = np.flatnonzero(np.isinf(summary.low) | np.isinf(summary.high))
    if len(infinite) == 0:
        return
    where = repr(names[infinite[0]])
    if len(infinite) > 1:
        where += f" and {len(infinite) - 1:,} more"
    msg = (
        f"Found infinite values in {where}. They often come from "
        "log(0): use log1p, set them to NaN, or mask them out."
    )
    raise ValueError(msg)


def _check_enough(n_found: int, n_needed: int, what: str) -> None:
    if n_found < n_needed:
        options = [option(name) for name in ("mask_obs", "mask_var", "axis") if has_option(name)]
        cure = f"Check {' and '.join(options)}."
        msg = f"Too few {what}: found {n_found}, need at least {n_needed}. {cure}"
        raise ValueError(msg)


def with_missing_filled(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Read each missing value as its element's mean in its batch, given the covariates.

    The values are filled in as tiles are read, so the user's data is not changed.
    """
    if not checked.summary.has_missing:
        return checked
    offsets, slopes = checked.coefficients(unobserved=checked.summary.mean)
    # Going by the source's columns keeps the fill valid when elements are dropped or reordered.
    element_of = np.zeros(checked.matrix.source.shape[1], np.int64)
    element_of[checked.matrix.columns] = np.arange(checked.n_elements)
    matrix = replace(checked.matrix, fill=Fill(offsets, slopes, element_of))
    return replace(checked, matrix=matrix, summary=summarise(matrix, len(offsets), workers))


def with_centred_records(checked: CheckedMatrix) -> CheckedMatrix:
    """Subtract each record's mean over the elements, such as a gene's over the samples.

    A gene's mean abundance is the same in every sample, and would fill their correlations. The
    means become a last covariate whose slope is 1, so sparse data stays sparse.
    """
    matrix = checked.matrix
    tile = matrix.whole()
    n_observed = np.full(tile.n_records, tile.n_elements)
    if checked.summary.has_missing:
        missing = np.flatnonzero(np.isnan(tile.values))
        n_observed -= np.bincount(tile.records[missing], minlength=tile.n_records)
        np.put(tile.values, missing, 0)
    means = tile.array().sum(axis=0) / np.maximum(n_observed, 1)
    offsets, slopes = checked.coefficients(unobserved=0.0)
    if not checked.centre_batches:
        offsets = np.full((1, checked.n_elements), means.mean())
    # What the batches and covariates explain of the means is taken out already.
    direction = decorrelated(means[:, None], matrix.batch, beside=matrix.covariates)
    slope = means @ direction / len(means)
    slopes = np.vstack([slopes, np.outer(slope, np.ones(checked.n_elements))])
    fit = Fit(offsets, slopes, checked.summary.high - checked.summary.low, kept_slopes=slopes[:0])
    matrix = replace(matrix, covariates=np.hstack([matrix.covariates, direction]))
    return replace(checked, matrix=matrix.labelled(mean=means), centre_batches=True, fit=fit)


def most_variable_records(matrix: Matrix, n_wanted: int) -> np.ndarray:
    """Return the ascending positions of the records that vary most among the elements.

    Each record's highest and lowest value do not count, so that no outlier chooses the records.
    """
    variance = np.zeros(matrix.n_records)
    length = max(1, _VALUES_AT_ONCE // matrix.n_elements)
    for chunk in matrix.chunks():
        for start in range(0, len(chunk.records), length):
            span = slice(start, start + length)
            values = chunk.tile(span).dense()
            n_counted = np.count_nonzero(~np.isnan(values), axis=0) - 2
            values = np.nan_to_num(values - _observed_mean(values), copy=False)
            extremes = np.stack([values.min(axis=0), values.max(axis=0)])
            sums = values.sum(axis=0) - extremes.sum(axis=0)
            squares = np.einsum("ij,ij->j", values, values) - np.square(extremes).sum(axis=0)
            variance[chunk.records[span]] = squares - sums**2 / np.maximum(n_counted, 1)
    return np.sort(np.argsort(-variance, kind="stable")[:n_wanted])


def _observed_mean(values: np.ndarray) -> np.ndarray:
    """The mean of each column without its NaN, or 0."""
    n_observed = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0, dtype=np.float64) / np.maximum(n_observed, 1)


class Profiles:
    """The elements' adjusted values, of which a few rows at a time are made dense.

    If they are compared `by_correlation`, an element's own mean and scale do not count.
    """

    def __init__(self, checked: CheckedMatrix, *, by_correlation: bool) -> None:
        matrix = checked.matrix
        scaling = checked.for_distance()
        self.by_correlation = by_correlation
        self._has_missing = checked.summary.has_missing
        tile = matrix.whole().rescaled(scaling.shift, scaling.scale)
        self._values = tile.array().astype(np.float32)

        # The product of these two is subtracted from the values.
        basis = np.vstack([indicators(matrix.batch).toarray(), matrix.covariates.T])
        coefficients = np.zeros((len(basis), matrix.n_elements))
        if scaling.offsets is not None:
            coefficients = np.vstack([scaling.offsets[: matrix.batch.max() + 1], scaling.slopes])
        self._basis = basis.astype(np.float32)
        self._coefficients = coefficients.T.astype(np.float32)

    def products(self, elements: np.ndarray) -> np.ndarray:
        """Return the inner products of these elements, once centred on their own mean."""
        values = self._rows(elements)
        values -= self._row_means(values.T).T
        if self._has_missing:
            values = np.nan_to_num(values, copy=False)
        return (values @ values.T).astype(np.float64)

    def points(self, elements: np.ndarray) -> np.ndarray:
        """Return these elements' values, of length 1 if they are compared by correlation."""
        values = self._rows(elements)
        if self._has_missing:
            values = np.nan_to_num(values, copy=False)
        if self.by_correlation:
            lengths = np.sqrt(np.einsum("ij,ij->i", values, values))[:, None]
            values /= np.where(lengths > 0, lengths, 1)
        return values

    def _rows(self, elements: np.ndarray) -> np.ndarray:
        values = self._values[elements]
        if sparse.issparse(values):
            values = values.toarray()
        values -= self._coefficients[elements] @ self._basis
        if self.by_correlation:
            values -= self._row_means(values)
        return values

    def _row_means(self, values: np.ndarray) -> np.ndarray:
        return (_observed_mean(values.T) if self._has_missing else values.mean(axis=1))[:, None]


# --- Taking the effects of what describes the elements, such as their batch, out of each record ---
#
# Subtracting the mean of a batch of n samples also subtracts the mean of their noise. They then
# correlate at -1 / (n - 1), which thousands of genes make significant, and samples of different
# batches pair up in validated clades. So each fitted effect is replaced by one of the size that
# noise alone would give. That leaves the noise of different samples uncorrelated.

# Fixed, so that plots show the data that was clustered. No plain seed, from which a user may have
# simulated the data, gives the same numbers.
_CHANCE_SEED = (0, 0, 0, 0, 1)
_ROUNDS = 30  # of the iterations that fill in missing values and find the elements' variances
_MOST_CANDIDATES = 256  # among which an element's nearest neighbour is sought
_LEAST_VARIANCE = 0.25  # of the median, so that no element decides a fit alone
_ROUNDING = 1e-9


def leverage(terms: np.ndarray) -> np.ndarray:
    """The weight of each element's own value in its fit. At 1, adjusting leaves nothing of it."""
    return 1 / len(terms) + np.square(_basis(terms)).sum(axis=1)


def without_effects(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Adjust `values`, (elements, records), for `terms`, (elements, terms).

    Each record keeps its mean, and missing values stay missing.
    """
    basis = _basis(terms)
    if basis.shape[1] == 0:
        return values
    is_missing = np.isnan(values)
    if is_missing.any():
        # Filling in missing values from the fit converges on the fit of the observed ones.
        incomplete = is_missing.any(axis=0)
        holes = is_missing[:, incomplete]
        filled = values[:, incomplete]
        fit = _observed_mean(filled)
        for _ in range(_ROUNDS):
            filled = np.where(holes, fit, filled)
            fit = filled.mean(axis=0) + basis @ (basis.T @ filled)
        values = values.copy()
        values[:, incomplete] = filled

    # Weighting keeps an outlier from passing its noise on to the rest of its batch.
    variances = _variances(values, basis)
    basis = _basis(terms, 1 / variances)
    sd = np.sqrt(variances)[:, None]
    loadings = basis * sd
    adjusted = values - loadings @ ((basis / sd).T @ values)

    # Draw uncorrelated effects with a mean square of 1, in scale with each record's residuals.
    shape = (basis.shape[1], values.shape[1])
    draws = np.random.default_rng(_CHANCE_SEED).standard_normal(shape) * adjusted.std(axis=0)
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    chance_effects = left @ right * np.sqrt(max(shape))
    adjusted += np.sqrt(_noise_factor(adjusted, variances, loadings)) * loadings @ chance_effects
    adjusted[is_missing] = np.nan
    return adjusted


def _basis(terms: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns that span the centred terms, with each row times its weight's root."""
    one_batch = np.zeros(len(terms), np.int64)
    return decorrelated(terms, one_batch, weights=weights) / np.sqrt(len(terms))


def _variances(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Find the elements' variances, up to a factor, from the residuals of an unweighted fit.

    With the hat matrix H, element i's residual has the variance Σ (I - H)²[i, k] variances[k].
    """
    n_elements = len(values)
    basis = np.column_stack([np.full(n_elements, n_elements**-0.5), basis])
    observed = (values - basis @ (basis.T @ values)).var(axis=1)
    variances = np.ones(n_elements)
    if not np.median(observed) > _ROUNDING**2 * np.square(values).mean():  # the fit is exact
        return variances
    own_weight = 1 - 2 * np.square(basis).sum(axis=1)
    for _ in range(_ROUNDS):
        through_fit = (basis @ ((basis.T * variances) @ basis) * basis).sum(axis=1)
        variances *= observed / np.maximum(own_weight * variances + through_fit, _ROUNDING)
        variances = np.maximum(variances / np.median(variances), _LEAST_VARIANCE)
    return variances


def _noise_factor(residuals: np.ndarray, variances: np.ndarray, loadings: np.ndarray) -> float:
    """The factor that turns `variances` into those of the noise alone, without that of groups.

    Nearest neighbours differ by noise alone. They are chosen on one half of the records and
    measured on the other, since the nearest are also near by luck.
    """
    n_elements = len(residuals)
    candidates = np.linspace(0, n_elements - 1, min(n_elements, _MOST_CANDIDATES)).astype(np.int64)
    removed = squared_distances(loadings, loadings[candidates])
    expected = variances[:, None] + variances[candidates] - removed
    expected[candidates, np.arange(len(candidates))] = 0

    ratios = []
    for half in (residuals[:, ::2], residuals[:, 1::2]):
        half = half - half.mean(axis=0)
        half -= half.mean(axis=1, keepdims=True)
        observed = squared_distances(half, half[candidates]) / max(half.shape[1] - 1, 1)
        unknown = np.full(expected.shape, np.inf)
        ratios.append(np.divide(observed, expected, out=unknown, where=expected > _ROUNDING))

    even, odd = ratios
    elements = np.arange(n_elements)
    nearest = (even[elements, odd.argmin(axis=1)] + odd[elements, even.argmin(axis=1)]) / 2
    nearest = nearest[np.isfinite(nearest)]
    return float(np.median(nearest)) if len(nearest) else 0.0
