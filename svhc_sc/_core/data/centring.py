"""The data of a tree of samples: its most variable genes, each centred across the samples.

A gene's mean abundance is the same in every sample, and would fill their correlations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from .adjustment import decorrelated
from .checked import CheckedMatrix, Fit
from .labels import indicators
from .matrix import Matrix

_VALUES_AT_ONCE = 2**21  # in a dense piece of sparse data


def with_centred_records(checked: CheckedMatrix) -> CheckedMatrix:
    """Subtract each record's mean over the elements.

    The means become a last covariate whose slope is 1, so sparse data stays sparse.
    """
    matrix = checked.matrix
    means = _record_means(matrix, has_missing=checked.summary.has_missing)
    fit = checked.fit
    n_elements = checked.n_elements
    if checked.centre_batches:
        # What the batches and covariates explain of the means is taken out already.
        direction = decorrelated(means[:, None], matrix.batch, beside=matrix.covariates)
        offsets = checked.summary.batch_means(0.0) if fit is None else fit.offsets
    else:
        direction = decorrelated(means[:, None], matrix.batch)
        offsets = np.full((1, n_elements), means.mean())
    slope = means @ direction / len(means)
    no_slopes = np.empty((0, n_elements))
    slopes = no_slopes if fit is None else fit.slopes
    slopes = np.vstack([slopes, np.outer(slope, np.ones(n_elements))])
    covariates = np.hstack([matrix.covariates, direction])
    return replace(
        checked,
        matrix=replace(matrix, covariates=covariates).labelled(mean=means),
        centre_batches=True,
        fit=Fit(offsets, slopes, checked.summary.high - checked.summary.low, no_slopes),
    )


def most_variable_records(matrix: Matrix, n_wanted: int) -> np.ndarray:
    """Return the ascending positions of the records that vary most among the elements.

    Each record's highest and lowest value do not count, so that no outlier chooses the records.
    """
    variance = np.zeros(matrix.n_records)
    for records, values in _dense_pieces(matrix):
        values = values - _observed_mean(values)
        n_counted = np.count_nonzero(~np.isnan(values), axis=0) - 2
        values = np.nan_to_num(values, copy=False)
        extremes = np.stack([values.min(axis=0), values.max(axis=0)])
        sums = values.sum(axis=0) - extremes.sum(axis=0)
        squares = np.einsum("ij,ij->j", values, values) - np.square(extremes).sum(axis=0)
        variance[records] = squares - sums**2 / np.maximum(n_counted, 1)
    return np.sort(np.argsort(-variance, kind="stable")[:n_wanted])


def _record_means(matrix: Matrix, *, has_missing: bool) -> np.ndarray:
    if not has_missing:
        return matrix.whole().array().mean(axis=0, dtype=np.float64)
    means = np.empty(matrix.n_records)
    for records, values in _dense_pieces(matrix):
        means[records] = _observed_mean(values)
    return means


def _observed_mean(values: np.ndarray) -> np.ndarray:
    n_observed = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0, dtype=np.float64) / np.maximum(n_observed, 1)


def _dense_pieces(matrix: Matrix) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a few records at a time: their positions, and their values, (elements, records)."""
    length = max(1, _VALUES_AT_ONCE // matrix.n_elements)
    for chunk in matrix.chunks():
        for start in range(0, len(chunk.records), length):
            span = slice(start, start + length)
            yield chunk.records[span], chunk.tile(span).dense()


class Profiles:
    """The elements' adjusted values, of which a few rows at a time are made dense.

    If they are compared `by_correlation`, an element's own mean and scale do not count.
    """

    def __init__(self, checked: CheckedMatrix, *, by_correlation: bool) -> None:
        matrix = checked.matrix
        scaling = checked.for_distance()
        self.by_correlation = by_correlation
        self._has_missing = checked.summary.has_missing
        self._values = matrix.whole().rescaled(scaling.shift, scaling.scale).array()
        self._values = self._values.astype(np.float32)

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
        values = self._centred(values.T).T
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

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Centre the rows in place. A missing value becomes its row's mean."""
        values -= self._row_means(values)
        return np.nan_to_num(values, copy=False) if self._has_missing else values

    def _row_means(self, values: np.ndarray) -> np.ndarray:
        return (_observed_mean(values.T) if self._has_missing else values.mean(axis=1))[:, None]
