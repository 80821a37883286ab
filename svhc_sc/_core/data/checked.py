"""Checked data, and how its values are brought to a range where sums do not cancel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .matrix import Matrix
from .resampling import Design
from .scaling import Scaling
from .summary import Summary


@dataclass(frozen=True, eq=False)
class Fit:
    """Each element's regression on the batches and the covariates, in the data's units."""

    offsets: np.ndarray  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)
    spread: np.ndarray  # the standard deviation of what is left; 0 if that is only rounding

    def take_elements(self, elements: np.ndarray) -> Fit:
        return Fit(self.offsets[:, elements], self.slopes[:, elements], self.spread[elements])


@dataclass(frozen=True, eq=False)
class CheckedMatrix:
    matrix: Matrix
    summary: Summary
    design: Design
    centre_batches: bool
    fit: Fit | None = None  # there is one whenever the matrix has covariates

    @property
    def n_elements(self) -> int:
        return self.matrix.n_elements

    @property
    def n_records(self) -> int:
        return self.matrix.n_records

    @property
    def degrees_of_freedom(self) -> int:
        """The records, less the means and slopes that are taken out."""
        n_means = int(np.count_nonzero(self.summary.n_records))
        return self.n_records - n_means - self.matrix.covariates.shape[1]

    def take_elements(self, elements: np.ndarray) -> CheckedMatrix:
        matrix, summary = self.matrix.take_elements(elements), self.summary.take_elements(elements)
        fit = self.fit and self.fit.take_elements(elements)
        return replace(self, matrix=matrix, summary=summary, fit=fit)

    def for_correlation(self) -> Scaling:
        spread = self.summary.high - self.summary.low
        return self._scaling(self._origin(), 1 / np.where(spread > 0, spread, 1.0))

    def for_cosine(self) -> Scaling:
        if self.centre_batches:
            return self.for_correlation()
        extent = np.maximum(self.summary.high, -self.summary.low)
        return self._scaling(np.zeros_like(extent), 1 / np.where(extent > 0, extent, 1.0))

    def for_distance(self) -> Scaling:
        """One scale for all elements, and one shift unless each is centred anyway."""
        shift = self._origin()
        if not self.centre_batches:
            shift = np.full_like(shift, np.median(shift) if shift.all() else 0.0)
        extent = np.maximum(self.summary.high - shift, shift - self.summary.low).max()
        return self._scaling(shift, np.full_like(shift, 2.0 ** -np.frexp(extent)[1]))

    def _origin(self) -> np.ndarray:
        """A value near most of an element's values: exactly on them if many are zero or lowest."""
        low, mean = self.summary.low, self.summary.mean
        origin = np.where(mean - low < 0.1 * (self.summary.high - low), low, mean)
        return np.where(self.summary.zeros >= 0.25 * self.summary.observed, 0.0, origin)

    def _scaling(self, shift: np.ndarray, scale: np.ndarray) -> Scaling:
        slopes = np.empty((0, self.n_elements))
        if not self.centre_batches:
            return Scaling(shift, scale, None, slopes)
        if self.fit is None:
            return Scaling(shift, scale, (self.summary.batch_means(shift) - shift) * scale, slopes)
        return Scaling(shift, scale, (self.fit.offsets - shift) * scale, self.fit.slopes * scale)
