"""Checked data: its summary by batch, and how its values are scaled and adjusted.

Batches, depth and covariates are corrections of low rank. None is subtracted from a tile that is
kept, since that would fill a sparse one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels import layout
from ..kernels.correlation import MIN_SHARED
from ..runtime import audience, memory
from ..runtime.workers import Workers
from .matrix import Chunk, Fill, Matrix, Tile
from .passes import accumulate
from .resampling import Design

# An element with this share of zeros is not shifted, so that its tiles can stay sparse.
_UNSHIFTED_ZERO_SHARE = 0.25
# A mean in this lowest part of the range suggests that most values are the lowest one, as in
# sparse data that was scaled. Shifting by that value turns them into zeros again.
_BOTTOM_OF_RANGE = 0.1
# The rows of a summary's table, in the order of `layout.summarise_elements`.
_N_ROWS = 5
_OBSERVED, _ZEROS, _SUM, _MIN, _MAX = range(_N_ROWS)
_ADDITIVE = slice(_OBSERVED, _SUM + 1)
_BYTES_PER_MEAN = 128  # about three copies of the table's five numbers


class Fit(NamedTuple):
    """Each element's regression on the batches and the covariates, in the data's units."""

    offsets: np.ndarray  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)
    sd: np.ndarray  # the residuals' standard deviation; 0 if that is only rounding error
    kept_slopes: np.ndarray
    """(depth terms, elements): the residuals' slopes on the last covariates, which are depth's.

    Least squares would leave none. But only what depth does to all similar genes is taken out.
    """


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
        return self.n_records - n_means - self.matrix.covariates.shape[1]

    def take_elements(self, elements: np.ndarray) -> CheckedMatrix:
        matrix = self.matrix.take_elements(elements)
        fit = None if self.fit is None else Fit(*(part[..., elements] for part in self.fit))
        return replace(self, matrix=matrix, summary=self.summary.take_elements(elements), fit=fit)

    def for_correlation(self) -> Scaling:
        """Shift each element near zero and give it a range of 1. No correlation changes."""
        ranges = self.summary.high - self.summary.low
        return self._scaling(self._origin(), 1 / np.where(ranges > 0, ranges, 1.0))

    def for_cosine(self) -> Scaling:
        """Scale each element to within ±1. A shift would change the cosine of uncentred data."""
        if self.centre_batches:
            return self.for_correlation()
        largest = np.maximum(self.summary.high, -self.summary.low)
        return self._scaling(np.zeros_like(largest), 1 / np.where(largest > 0, largest, 1.0))

    def for_distance(self) -> Scaling:
        """Use one scale for all elements, and one shift unless each is centred anyway."""
        shift = self._origin()
        if not self.centre_batches:
            # If any element is best left unshifted, all are.
            common_shift = np.median(shift) if shift.all() else 0.0
            shift = np.full_like(shift, common_shift)
        largest = np.maximum(self.summary.high - shift, shift - self.summary.low).max()
        # Scaling by a power of two adds no rounding error.
        _, exponent = np.frexp(largest)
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
        if not self.centre_batches:
            return Scaling(shift, scale, None, np.empty((0, self.n_elements)))
        offsets, slopes = self.coefficients(unobserved=shift)
        return Scaling(shift, scale, (offsets - shift) * scale, slopes * scale)

    def coefficients(self, unobserved: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit's offsets and slopes. Without a fit, they are `batch_means` and zeros."""
        if self.fit is not None:
            return self.fit.offsets, self.fit.slopes
        no_slopes = np.zeros((self.matrix.covariates.shape[1], self.n_elements))
        return self.summary.batch_means(unobserved), no_slopes


@dataclass
class Summary:
    """Statistics of each element in each batch. The properties pool the batches."""

    n_records: np.ndarray  # (batches,)
    table: np.ndarray  # (5, batches, elements): observed, zeros, sum, min, max

    def __add__(self, other: Summary) -> Summary:
        """Combine the summaries of different records."""
        table = self.table.copy()
        _merge(table, other.table)
        return Summary(self.n_records + other.n_records, table)

    def take_elements(self, elements: np.ndarray) -> Summary:
        return Summary(self.n_records, self.table[:, :, elements])

    def pooled(self) -> Summary:
        """Return the summary as if all records were of one batch."""
        table = np.empty((_N_ROWS, 1, self.table.shape[2]))
        table[_ADDITIVE, 0] = self.table[_ADDITIVE].sum(axis=1)
        table[_MIN, 0] = self.table[_MIN].min(axis=0)
        table[_MAX, 0] = self.table[_MAX].max(axis=0)
        return Summary(self.n_records.sum(keepdims=True), table)

    @property
    def observed(self) -> np.ndarray:
        return self.table[_OBSERVED].sum(axis=0)

    @property
    def zeros(self) -> np.ndarray:
        return self.table[_ZEROS].sum(axis=0)

    @property
    def mean(self) -> np.ndarray:
        return self.table[_SUM].sum(axis=0) / np.maximum(self.observed, 1)

    @property
    def low(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[_MIN].min(axis=0), 0.0)

    @property
    def high(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[_MAX].max(axis=0), 0.0)

    def batch_means(self, unobserved: float | np.ndarray) -> np.ndarray:
        """Return the means, (batches, elements), with `unobserved` where a batch has no value."""
        observed = self.table[_OBSERVED]
        return np.where(observed > 0, self.table[_SUM] / np.maximum(observed, 1), unobserved)

    @property
    def has_missing(self) -> bool:
        return bool((self.observed < self.n_records.sum()).any())

    def flaws(self) -> np.ndarray:
        """Return why each element cannot be clustered, or an empty string if it can."""
        varies_in_a_batch = (self.table[_MAX] > self.table[_MIN]).any(axis=0)
        flaws = np.full(self.table.shape[2], "", dtype=object)
        # A later, more specific reason replaces an earlier one.
        flaws[~varies_in_a_batch] = "constant within each batch"
        flaws[self.low == self.high] = "constant"
        flaws[self.zeros == self.observed] = "all zero"
        flaws[self.observed < MIN_SHARED] = "too few observed values"
        return flaws


def summarise(matrix: Matrix, n_batches: int, workers: Workers) -> Summary:
    """Summarise a matrix in one pass."""
    memory.require(
        _BYTES_PER_MEAN * n_batches * matrix.n_elements,
        f"The means of {matrix.n_elements:,} {audience.elements()} in {n_batches:,} groups",
        f"Use fewer groups or fewer {audience.elements()}.",
    )
    shape = (_N_ROWS, n_batches, matrix.n_elements)

    def empty() -> Summary:
        table = np.zeros(shape)
        table[_MIN] = np.inf
        table[_MAX] = -np.inf
        return Summary(np.zeros(n_batches), table)

    def add(total: Summary, chunk: Chunk, workers: Workers) -> None:
        def summarise_tile(span: slice) -> np.ndarray:
            tile = chunk.tile(span)
            return layout.summarise_elements(tile.indptr, tile.values.ravel(), tile.n_records)

        spans = chunk.spans()
        for span, table in zip(spans, workers.map(summarise_tile, spans), strict=True):
            batch = chunk.batch[span.start]
            total.n_records[batch] += span.stop - span.start
            _merge(total.table[:, batch], table)

    with workers.report.stage("checking the data") as advance:
        return accumulate(matrix, empty, add, workers, advance)


def _merge(table: np.ndarray, other: np.ndarray) -> None:
    """Add the records of `other` to `table`, in place."""
    with np.errstate(invalid="ignore"):  # infinities of both signs, which are refused next
        table[_ADDITIVE] += other[_ADDITIVE]
    np.minimum(table[_MIN], other[_MIN], out=table[_MIN])
    np.maximum(table[_MAX], other[_MAX], out=table[_MAX])


class Correction(NamedTuple):
    """`basis @ coefficients` is to be subtracted. The first term is the batch's offset."""

    basis: np.ndarray  # (records, terms)
    coefficients: np.ndarray  # (terms, elements)


@dataclass(frozen=True, eq=False)
class Scaling:
    """How the stored values x become scaled values v, and those become adjusted values y.

    Tiles hold v = (x - shift) * scale, in a range where sums do not cancel. The adjusted values
    are y = v - offsets[batch] - covariates @ slopes, or v itself if `offsets` is None.
    """

    shift: np.ndarray  # (elements,)
    scale: np.ndarray  # (elements,)
    offsets: np.ndarray | None  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)

    def tile(self, chunk: Chunk, span: slice) -> Tile:
        """Return the scaled values, as whichever kind of tile is faster."""
        return chunk.tile(span).rescaled(self.shift, self.scale).compact()

    def offset(self, chunk: Chunk, span: slice) -> np.ndarray | None:
        """Return each element's offset in the one batch that a tile holds."""
        return None if self.offsets is None else self.offsets[chunk.batch[span.start]]

    def correction(self, chunk: Chunk, span: slice) -> Correction | None:
        """Return what turns a tile's scaled values into adjusted ones, if they differ."""
        offset = self.offset(chunk, span)
        if offset is None:
            return None
        basis = np.column_stack([np.ones(span.stop - span.start), chunk.covariates[span]])
        return Correction(basis, np.vstack([offset, self.slopes]))

    def filled(self, chunk: Chunk, span: slice) -> Tile:
        """Return the scaled tile with each NaN replaced by the value that is 0 once adjusted."""
        tile = self.tile(chunk, span)
        if self.offsets is None:
            tile.values[np.isnan(tile.values)] = 0
        else:
            chunk.fill_in(tile, span, Fill(self.offsets, self.slopes))
        return tile

    def scorer(self, weights: sparse.csr_array) -> Callable[[Chunk, slice, Tile], np.ndarray]:
        """Return a function that gives y @ weights for a `filled` tile, of any batches."""
        assert self.offsets is not None
        # The correction is linear, so it is applied to the few scores and not to the elements.
        score_offsets = np.ascontiguousarray(self.offsets @ weights)
        score_slopes = self.slopes @ weights

        def score(chunk: Chunk, span: slice, tile: Tile) -> np.ndarray:
            scores = tile.scores(weights)
            scores -= score_offsets[chunk.batch[span]]
            scores -= chunk.covariates[span] @ score_slopes
            return scores

        return score

    def dense(self, chunk: Chunk, span: slice) -> np.ndarray:
        """Return the adjusted values, (elements, records)."""
        values = self.tile(chunk, span).dense()
        correction = self.correction(chunk, span)
        if correction is None:
            return values
        return values - (correction.basis @ correction.coefficients).T
