"""The adjusted values, held as a tile and a correction of low rank.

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
from .tiles import Tile, elements_of_entries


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
        if self.offsets is None:
            return None
        return self.offsets[chunk.batch[span.start]]

    def correction(self, chunk: Chunk, span: slice) -> Correction | None:
        """Return what turns a tile's scaled values into adjusted ones, if they differ."""
        offset = self.offset(chunk, span)
        if offset is None:
            return None
        intercept = np.ones(span.stop - span.start)
        return Correction(
            basis=np.column_stack([intercept, chunk.covariates[span]]),
            coefficients=np.vstack([offset, self.slopes]),
        )

    def filled(self, chunk: Chunk, span: slice) -> Tile:
        """Return the scaled tile with each NaN replaced by the value that is 0 once adjusted."""
        tile = self.tile(chunk, span)
        missing = np.flatnonzero(np.isnan(tile.values))
        if len(missing) == 0:
            return tile
        values = tile.values.copy()
        if self.offsets is None:
            values.ravel()[missing] = 0
        else:
            records = tile.records[missing]
            elements = elements_of_entries(tile, missing)
            fit = chunk.fit_at(span, records, elements, self.offsets, self.slopes)
            values.ravel()[missing] = fit
        return replace(tile, values=values)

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
