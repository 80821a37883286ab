"""The data of a tree of samples: its most variable genes, each centred across the samples.

A gene's mean abundance is the same in every sample, and would fill their correlations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .adjustment import decorrelated
from .checked import CheckedMatrix, Fit
from .matrix import Matrix
from .scaling import Scaling

_VALUES_AT_ONCE = 2**21  # in a dense piece of sparse data


def with_centred_records(checked: CheckedMatrix) -> CheckedMatrix:
    """Subtract each record's mean over the elements.

    The means become a last covariate whose slope is 1, so sparse data stays sparse.
    """
    matrix = checked.matrix
    means = _record_means(matrix)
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


def _record_means(matrix: Matrix) -> np.ndarray:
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


@dataclass(frozen=True, eq=False)
class Profiles:
    """The elements' adjusted values, of which a few rows at a time are made dense."""

    values: Any  # scaled but not adjusted, (elements, records)
    matrix: Matrix
    scaling: Scaling
    by_correlation: bool  # whether an element's own mean and scale do not count

    @classmethod
    def of(cls, checked: CheckedMatrix, *, by_correlation: bool) -> Profiles:
        scaling = checked.for_distance()
        tile = checked.matrix.whole().rescaled(scaling.shift, scaling.scale)
        return cls(tile.array(), checked.matrix, scaling, by_correlation)

    def rows(self, elements: np.ndarray) -> np.ndarray:
        """Return these elements' values. A missing one stays NaN."""
        values = self.values[elements]
        if sparse.issparse(values):
            values = values.toarray()
        if self.scaling.offsets is not None:
            values -= self.scaling.offsets.T[elements][:, self.matrix.batch]
            values -= self.scaling.slopes.T[elements] @ self.matrix.covariates.T
        if self.by_correlation:
            values -= _observed_mean(values.T)[:, None]
        return values

    def points(self, elements: np.ndarray) -> np.ndarray:
        """Return `rows` without NaN, and of length 1 if they are compared by correlation."""
        values = np.nan_to_num(self.rows(elements), copy=False)
        if self.by_correlation:
            lengths = np.linalg.norm(values, axis=1, keepdims=True)
            values /= np.where(lengths > 0, lengths, 1)
        return values
