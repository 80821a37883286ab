"""Checked data, and how its values are brought to a range where sums do not cancel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .matrix import Matrix
from .resampling import Design
from .scaling import Scaling
from .summary import Summary

# An element with this share of zeros is not shifted, so that its tiles can stay sparse.
_UNSHIFTED_ZERO_SHARE = 0.25
# A mean in this lowest part of the range suggests that most values are the lowest one, as in
# sparse data that was scaled. Shifting by that value turns them into zeros again.
_BOTTOM_OF_RANGE = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """Each element's regression on the batches and the covariates, in the data's units."""

    offsets: np.ndarray  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)
    spread: np.ndarray  # the residuals' standard deviation; 0 if that is only rounding error
    kept_slopes: np.ndarray
    """(depth terms, elements): the residuals' slopes on the last covariates, which are depth's.

    Least squares would leave none. But only what depth does to all similar genes is taken out.
    """

    def take_elements(self, elements: np.ndarray) -> Fit:
        return Fit(
            offsets=self.offsets[:, elements],
            slopes=self.slopes[:, elements],
            spread=self.spread[elements],
            kept_slopes=self.kept_slopes[:, elements],
        )


@dataclass(frozen=True, eq=False)
class CheckedMatrix:
    """A matrix without infinite values, with its summary and the way it is resampled."""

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
    def record_means(self) -> np.ndarray | None:
        """What was subtracted from each record, if the records are centred."""
        return self.matrix.labels.get("mean")

    @property
    def degrees_of_freedom(self) -> int:
        """The number of records, less the means and slopes that are taken out."""
        n_means = int(np.count_nonzero(self.summary.n_records))
        n_slopes = self.matrix.covariates.shape[1]
        return self.n_records - n_means - n_slopes

    def take_elements(self, elements: np.ndarray) -> CheckedMatrix:
        return replace(
            self,
            matrix=self.matrix.take_elements(elements),
            summary=self.summary.take_elements(elements),
            fit=None if self.fit is None else self.fit.take_elements(elements),
        )

    def for_correlation(self) -> Scaling:
        """Shift each element near zero and give it a range of 1. No correlation changes."""
        extent = self.summary.high - self.summary.low
        return self._scaling(self._origin(), 1 / np.where(extent > 0, extent, 1.0))

    def for_cosine(self) -> Scaling:
        """Scale each element to within ±1. A shift would change the cosine of uncentred data."""
        if self.centre_batches:
            return self.for_correlation()
        extent = np.maximum(self.summary.high, -self.summary.low)
        return self._scaling(np.zeros_like(extent), 1 / np.where(extent > 0, extent, 1.0))

    def for_distance(self) -> Scaling:
        """Use one scale for all elements, and one shift unless each is centred anyway."""
        shift = self._origin()
        if not self.centre_batches:
            # If any element is best left unshifted, all are.
            common_shift = np.median(shift) if shift.all() else 0.0
            shift = np.full_like(shift, common_shift)
        extent = np.maximum(self.summary.high - shift, shift - self.summary.low).max()
        # Scaling by a power of two adds no rounding error.
        _, exponent = np.frexp(extent)
        return self._scaling(shift, np.full_like(shift, 2.0**-exponent))

    def _origin(self) -> np.ndarray:
        """Choose a value near most of each element's values: zero, its lowest, or its mean."""
        summary = self.summary
        low = summary.low
        mean = summary.mean
        mostly_lowest = mean - low < _BOTTOM_OF_RANGE * (summary.high - low)
        often_zero = summary.zeros >= _UNSHIFTED_ZERO_SHARE * summary.observed
        origin = np.where(mostly_lowest, low, mean)
        return np.where(often_zero, 0.0, origin)

    def _scaling(self, shift: np.ndarray, scale: np.ndarray) -> Scaling:
        """Complete a shift and a scale with the offsets and slopes, in the scaled units."""
        no_slopes = np.empty((0, self.n_elements))
        if not self.centre_batches:
            return Scaling(shift, scale, None, no_slopes)
        if self.fit is None:
            offsets = (self.summary.batch_means(unobserved=shift) - shift) * scale
            return Scaling(shift, scale, offsets, no_slopes)
        offsets = (self.fit.offsets - shift) * scale
        return Scaling(shift, scale, offsets, self.fit.slopes * scale)
