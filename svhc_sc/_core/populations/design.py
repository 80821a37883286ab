"""Batches and covariates, and taking them out of the embedding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .rows import chunks, group_means, least_squares

_NEGLIGIBLE_VARIANCE = 1e-10  # of a combination of covariates, relative to the largest
_ROUNDING_ERRORS = 16  # the units in the last place that subtracting a fit may leave behind


@dataclass(frozen=True, eq=False)
class Design:
    """What is taken out of the cells: each batch's mean, and then the covariates' effects."""

    batch: np.ndarray  # codes, all zero if there are no batches
    covariates: np.ndarray  # (cells, terms)

    def take(self, cells: np.ndarray | slice) -> Design:
        return Design(self.batch[cells], self.covariates[cells])

    @cached_property
    def n_terms(self) -> int:
        """The degrees of freedom that the adjustment takes, beside that of the mean."""
        n_batches = np.count_nonzero(np.bincount(self.batch))
        n_varying = np.count_nonzero(np.ptp(self.covariates, axis=0))
        return int(n_batches - 1 + n_varying)

    def remove_from(self, values: np.ndarray, n_fitted: int) -> None:
        """Turn `values` into residuals, in place. Only the first `n_fitted` rows make the fit."""
        rounding = _ROUNDING_ERRORS * np.finfo(values.dtype).eps * _largest(values[:n_fitted])
        self._centre(values, n_fitted)
        if self.covariates.shape[1] > 0:
            self._regress(values, n_fitted)
        # Cells that the design explains in full differ by rounding alone, which has gaps.
        if _largest(values[:n_fitted]) <= rounding:
            values[:n_fitted] = 0

    def _centre(self, values: np.ndarray, n_fitted: int) -> None:
        n_batches = int(self.batch.max()) + 1
        means = group_means(values[:n_fitted], self.batch[:n_fitted], n_batches)
        means = means.astype(values.dtype)
        for rows in chunks(len(values)):
            values[rows] -= means if n_batches == 1 else means[self.batch[rows]]

    def _regress(self, values: np.ndarray, n_fitted: int) -> None:
        terms = self.covariates.astype(np.float64)
        self._centre(terms, n_fitted)
        slopes = least_squares(terms[:n_fitted], values[:n_fitted], _NEGLIGIBLE_VARIANCE)
        for rows in chunks(len(values)):
            values[rows] -= terms[rows] @ slopes


def _largest(values: np.ndarray) -> float:
    """The largest magnitude, found without a copy of the values."""
    return float(max(values.max(), -values.min()))
