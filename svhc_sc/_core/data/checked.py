"""Checked data, and how its values are brought to a range where sums do not cancel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .matrix import Chunk, Matrix
from .resampling import Design
from .summary import Summary
from .tiles import Tile


@dataclass(frozen=True, eq=False)
class Scaling:
    """Tiles hold v = (x - shift) * scale. With batches, the values meant are v - offsets[batch].

    The offsets are never subtracted from a tile, which would fill a sparse one.
    """

    shift: np.ndarray
    scale: np.ndarray
    offsets: np.ndarray | None

    def tile(self, chunk: Chunk, span: slice) -> Tile:
        return chunk.tile(span).rescaled(self.shift, self.scale).compact()

    def offset(self, chunk: Chunk, span: slice) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets[chunk.batch[span.start]]

    def dense(self, chunk: Chunk, span: slice) -> np.ndarray:
        """The values meant, as (elements, records)."""
        values, offset = self.tile(chunk, span).dense(), self.offset(chunk, span)
        return values if offset is None else values - offset[:, None]


@dataclass(frozen=True, eq=False)
class CheckedMatrix:
    matrix: Matrix
    summary: Summary
    design: Design
    centre_batches: bool

    @property
    def n_elements(self) -> int:
        return self.matrix.n_elements

    @property
    def n_records(self) -> int:
        return self.matrix.n_records

    @property
    def degrees_of_freedom(self) -> int:
        """The records, less the means that centring takes out."""
        return self.n_records - int(np.count_nonzero(self.summary.n_records))

    def take_elements(self, elements: np.ndarray) -> CheckedMatrix:
        matrix, summary = self.matrix.take_elements(elements), self.summary.take_elements(elements)
        return replace(self, matrix=matrix, summary=summary)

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
        if not self.centre_batches:
            return Scaling(shift, scale, None)
        return Scaling(shift, scale, (self.summary.batch_means(shift) - shift) * scale)
