"""Scores, which are weighted sums of standardised elements, and their correlations.

Z is the standardised data, (records, elements), and R its correlation matrix. Neither is ever
formed, so sparse data stays sparse. Missing values count as the element's mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..kernels.lanes import LANES, lane_array
from ..runtime.workers import Workers
from .adjustment import with_fit
from .arrays import indicators
from .checked import CheckedMatrix, Scaling
from .matrix import Chunk, Matrix, Tile
from .passes import OfTile, map_records, sum_tiles
from .resampling import n_blocks

Weights: TypeAlias = np.ndarray | sparse.csr_array  # (elements, scores)

_NO_VARIANCE = 1e-12  # less than this is rounding error


@dataclass(frozen=True, eq=False)
class Standardised:
    """The values z = y * factor, for the adjusted values y of `scaling`.

    Each element has mean 0 and variance 1, or is 0 throughout if it is constant.
    """

    checked: CheckedMatrix
    scaling: Scaling
    factor: np.ndarray  # (elements,)

    @classmethod
    def of(cls, checked: CheckedMatrix, workers: Workers) -> Standardised:
        """Standardise the residuals of the batches and the covariates."""
        checked = with_fit(checked, workers)
        assert checked.fit is not None
        scaling = checked.for_correlation()
        sd = checked.fit.sd * scaling.scale
        return cls(checked, scaling, 1 / np.where(sd > 0, sd, np.inf))

    @classmethod
    def like_reference(
        cls, checked: CheckedMatrix, mean: np.ndarray, sd: np.ndarray
    ) -> Standardised:
        """Use another data set's means and standard deviations. Only `scores` is then valid."""
        scaling = checked.for_correlation()
        scaled_mean = (mean - scaling.shift) * scaling.scale
        factor = 1 / np.where(sd > 0, sd * scaling.scale, np.inf)
        return cls(checked, replace(scaling, offsets=scaled_mean[None]), factor)

    @property
    def depth_loadings(self) -> np.ndarray:
        """The correlations that the elements still have with depth's terms: (elements, terms)."""
        assert self.checked.fit is not None
        return (self.checked.fit.kept_slopes * self.scaling.scale * self.factor).T

    def scores(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Return Z @ weights, (records, scores)."""
        matrix, of_tile = self._scoring(weights, lambda scores, *_: scores.astype(np.float32))
        return map_records(matrix, of_tile, workers, "scoring")

    def gram(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Return weightsᵀ @ R @ weights: the scores' covariances with each other."""
        matrix, of_tile = self._scoring(weights, lambda scores, *_: (..., scores.T @ scores))
        shape = (weights.shape[1], weights.shape[1])
        return sum_tiles(matrix, shape, of_tile, workers, "correlating") / matrix.n_records

    def group_means(self, weights: Weights, group: np.ndarray, workers: Workers) -> np.ndarray:
        """Return the means of Z @ weights over each `group` of records, (groups, scores)."""
        sizes = np.bincount(group)

        def sum_by_group(scores: np.ndarray, _tile: Tile, chunk: Chunk, span: slice) -> Any:
            return ..., indicators(chunk.labels["group"][span], len(sizes)) @ scores

        matrix, of_tile = self._scoring(weights, sum_by_group)
        shape = (len(sizes), weights.shape[1])
        sums = sum_tiles(matrix.labelled(group=group), shape, of_tile, workers, "averaging")
        return sums / sizes[:, None]

    def covariances(self, weights: np.ndarray, workers: Workers) -> np.ndarray:
        """Return R @ weights: each element's covariance with each score."""
        n_elements, n_scores = weights.shape
        shape = (n_blocks(n_scores), n_elements, LANES)

        def products_with_elements(scores: np.ndarray, tile: Tile, *_: Any) -> Any:
            # This is the bootstrap's first pass, with scores for counts.
            add_moments = tile.moments(np.float64)
            products = np.zeros(shape)
            unused_squares = np.zeros(shape[1:])
            for block, start in enumerate(range(0, n_scores, LANES)):
                in_lanes = lane_array(tile.n_records, np.float64)
                in_lanes[:, : n_scores - start] = scores[:, start : start + LANES]
                add_moments(in_lanes, products[block], unused_squares)
            return ..., products

        matrix, of_tile = self._scoring(weights, products_with_elements)
        blocks = sum_tiles(matrix, shape, of_tile, workers, "correlating genes with modules")
        products = np.hstack(list(blocks))[:, :n_scores]
        covariances = products * self.factor[:, None] / matrix.n_records

        # Of all that is taken out of the elements, only depth can covary with a score.
        loadings = self.depth_loadings
        depth_slopes = self.scaling.slopes[len(self.scaling.slopes) - loadings.shape[1] :]
        return covariances - (depth_slopes * self.factor).T @ (loadings.T @ weights)

    def _scoring(self, weights: Weights, use: Callable[..., Any]) -> tuple[Matrix, OfTile]:
        """Return what a pass needs to call `use(scores, tile, chunk, span)` on every tile."""
        # The weights do the standardising. Few elements count in a score, so they are sparse.
        weights = sparse.csr_array(sparse.diags_array(self.factor) @ sparse.csr_array(weights))
        scaling = self.scaling
        score = scaling.scorer(weights)

        def of_tile(chunk: Chunk, span: slice) -> Any:
            tile = scaling.filled(chunk.in_batches(), span)
            return use(score(chunk.in_batches(), span, tile), tile, chunk, span)

        matrix = self.checked.matrix
        return matrix.cut_by(np.zeros_like(matrix.batch)), of_tile  # batches would make small tiles


def correlations_with_rest(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Correlate each element with each score, after taking that element out of the score.

    `covariances` is R @ weights. For a score s in which element z has weight w,

        cov(z, s - w z) = cov(z, s) - w
        var(s - w z) = var(s) - 2 w cov(z, s) + w²
    """
    score_variance = (weights * covariances).sum(axis=0)
    variance = score_variance - 2 * weights * covariances + weights**2
    return (covariances - weights) / np.sqrt(np.where(variance > _NO_VARIANCE, variance, np.inf))
