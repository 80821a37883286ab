"""The values that are meant, as a tile and a correction of low rank.

Batches, depth and covariates are all such corrections. None is subtracted from a tile that is
kept, since that would fill a sparse one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .matrix import Chunk
from .tiles import Tile


class Correction(NamedTuple):
    """`basis @ coefficients` is to be subtracted. The first term is the batch's offset."""

    basis: np.ndarray  # (records, terms)
    coefficients: np.ndarray  # (terms, elements)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Tiles hold v = (x - shift) * scale, in a range where sums do not cancel.

    Unless `offsets` is None, the values meant are y = v - offsets[batch] - covariates @ slopes.
    """

    shift: np.ndarray
    scale: np.ndarray
    offsets: np.ndarray | None  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)

    def tile(self, chunk: Chunk, span: slice) -> Tile:
        return chunk.tile(span).rescaled(self.shift, self.scale).compact()

    def offset(self, chunk: Chunk, span: slice) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets[chunk.batch[span.start]]

    def correction(self, chunk: Chunk, span: slice) -> Correction | None:
        if (offset := self.offset(chunk, span)) is None:
            return None
        basis = np.column_stack([np.ones(span.stop - span.start), chunk.covariates[span]])
        return Correction(basis, np.vstack([offset, self.slopes]))

    def filled(self, chunk: Chunk, span: slice) -> Tile:
        """The tile with each NaN replaced by the v at which y is 0."""
        tile = self.tile(chunk, span)
        missing = np.flatnonzero(np.isnan(tile.values))
        if not len(missing):
            return tile
        values, fill = tile.values.copy(), np.zeros(len(missing))
        if self.offsets is not None:
            element = np.searchsorted(tile.indptr, missing, side="right") - 1
            fill = chunk.fit_at(span, tile.records[missing], element, self.offsets, self.slopes)
        values.ravel()[missing] = fill
        return replace(tile, values=values)

    def scorer(self, weights: sparse.csr_array) -> Callable[[Chunk, slice, Tile], np.ndarray]:
        """From a `filled` tile, of any batches, to y @ weights."""
        assert self.offsets is not None
        offsets, slopes = np.ascontiguousarray(self.offsets @ weights), self.slopes @ weights

        def scores(chunk: Chunk, span: slice, tile: Tile) -> np.ndarray:
            sums = tile.scores(weights)
            sums -= offsets[chunk.batch[span]]
            sums -= chunk.covariates[span] @ slopes
            return sums

        return scores

    def dense(self, chunk: Chunk, span: slice) -> np.ndarray:
        """The values meant, as (elements, records)."""
        values, correction = self.tile(chunk, span).dense(), self.correction(chunk, span)
        return (
            values
            if correction is None
            else values - (correction.basis @ correction.coefficients).T
        )
