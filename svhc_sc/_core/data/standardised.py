"""Scores, which are weighted sums of standardised elements, and their correlations.

Z is the standardised data, (records, elements), and R its correlation matrix. Neither is ever
formed, so sparse data stays sparse. Missing values count as the element's mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..kernels.lanes import LANES, lane_array
from ..runtime.workers import Workers
from .adjustment import with_fit
from .checked import CheckedMatrix, Scaling
from .matrix import Chunk, Tile
from .passes import Total, accumulate
from .resampling import n_blocks

Weights: TypeAlias = np.ndarray | sparse.csr_array  # (elements, scores)

_TILES_PER_THREAD = 4  # at a time: a tile's result can be as large as the total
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
        spread = checked.fit.spread * scaling.scale
        return cls(checked, scaling, 1 / np.where(spread > 0, spread, np.inf))

    @classmethod
    def like_reference(
        cls, checked: CheckedMatrix, mean: np.ndarray, spread: np.ndarray
    ) -> Standardised:
        """Standardise by another data set's means and spreads. Only `scores` is then valid."""
        scaling = checked.for_correlation()
        scaled_mean = (mean - scaling.shift) * scaling.scale
        factor = 1 / np.where(spread > 0, spread * scaling.scale, np.inf)
        return cls(checked, replace(scaling, offsets=scaled_mean[None]), factor)

    def covariances(self, weights: np.ndarray, workers: Workers) -> np.ndarray:
        """Return R @ weights: each element's covariance with each score."""
        n_elements, n_scores = weights.shape
        empty = partial(np.zeros, (n_blocks(n_scores), n_elements, LANES))
        stage = "correlating genes with modules"
        blocks = self._sum_over_tiles(_products_with_elements, empty, weights, workers, stage)
        products = np.hstack(list(blocks))[:, :n_scores]
        covariances = products * self.factor[:, None] / self.checked.n_records

        # Of all that is taken out of the elements, only depth can covary with a score.
        loadings = self.depth_loadings
        depth_slopes = self.scaling.slopes[len(self.scaling.slopes) - loadings.shape[1] :]
        return covariances - (depth_slopes * self.factor).T @ (loadings.T @ weights)

    @property
    def depth_loadings(self) -> np.ndarray:
        """The correlations that the elements still have with depth's terms: (elements, terms)."""
        assert self.checked.fit is not None
        return (self.checked.fit.kept_slopes * self.scaling.scale * self.factor).T

    def gram(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Return weightsᵀ @ R @ weights: the scores' covariances with each other."""
        n_scores = weights.shape[1]
        empty = partial(np.zeros, (n_scores, n_scores))
        products = self._sum_over_tiles(_products_of_scores, empty, weights, workers, "correlating")
        return products / self.checked.n_records

    def group_means(self, weights: Weights, group: np.ndarray, workers: Workers) -> np.ndarray:
        """Return the means of Z @ weights over each `group` of records, (groups, scores)."""
        group_sizes = np.bincount(group)
        n_groups = len(group_sizes)
        empty = partial(np.zeros, (n_groups, weights.shape[1]))
        of_tile = partial(_sums_by_group, n_groups)
        sums = self._sum_over_tiles(of_tile, empty, weights, workers, "averaging", group=group)
        return sums / group_sizes[:, None]

    def scores(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Return Z @ weights, (records, scores)."""
        scores = np.empty((self.checked.n_records, weights.shape[1]), np.float32)
        by_tile: list[tuple[np.ndarray, np.ndarray]]
        by_tile = self._sum_over_tiles(_records_and_scores, list, weights, workers, "scoring")
        for records, tile_scores in by_tile:
            scores[records] = tile_scores
        return scores

    def _sum_over_tiles(
        self,
        of_tile: Callable[[_ScoredTile], Total],
        empty: Callable[[], Total],
        weights: Weights,
        workers: Workers,
        stage: str,
        **labels: np.ndarray,
    ) -> Total:
        """Score each tile, and add up what `of_tile` makes of them."""
        # The weights do the standardising. Few elements count in a score, so they are sparse.
        weights = sparse.csr_array(sparse.diags_array(self.factor) @ sparse.csr_array(weights))
        matrix = self.checked.matrix.labelled(**labels)
        uncut = matrix.cut_by(np.zeros_like(matrix.batch))  # many batches would make small tiles
        add = partial(_add_scored_tiles, self.scaling, weights, of_tile)
        with workers.report.stage(stage) as advance:
            return accumulate(uncut, empty, add, workers, advance)


class _ScoredTile(NamedTuple):
    chunk: Chunk
    span: slice
    tile: Tile
    scores: np.ndarray  # (records, scores)


def _add_scored_tiles(
    scaling: Scaling,
    weights: sparse.csr_array,
    of_tile: Callable[[_ScoredTile], Any],
    total: Any,
    chunk: Chunk,
    workers: Workers,
) -> None:
    in_batches = chunk.in_batches()
    score = scaling.scorer(weights)

    def job(span: slice) -> Any:
        tile = scaling.filled(in_batches, span)
        return of_tile(_ScoredTile(chunk, span, tile, score(in_batches, span, tile)))

    spans = chunk.spans()
    at_once = _TILES_PER_THREAD * workers.n_jobs
    for start in range(0, len(spans), at_once):
        for result in workers.map(job, spans[start : start + at_once]):
            total += result


def _products_with_elements(scored: _ScoredTile) -> np.ndarray:
    """Sum each unadjusted element times each score, as (blocks of scores, elements, LANES)."""
    tile = scored.tile
    n_scores = scored.scores.shape[1]
    # This is the bootstrap's first pass, with scores for counts. Its sums of squares are not
    # needed, and go to a spare block.
    add_moments = tile.moments(np.float64)
    products = np.zeros((n_blocks(n_scores) + 1, tile.n_elements, LANES))
    spare = products[-1]
    for block, start in enumerate(range(0, n_scores, LANES)):
        in_lanes = lane_array(tile.n_records, np.float64)
        in_lanes[:, : n_scores - start] = scored.scores[:, start : start + LANES]
        add_moments(in_lanes, products[block], spare)
    return products[:-1]


def _products_of_scores(scored: _ScoredTile) -> np.ndarray:
    return scored.scores.T @ scored.scores


def _sums_by_group(n_groups: int, scored: _ScoredTile) -> np.ndarray:
    group = scored.chunk.labels["group"][scored.span]
    sums = np.zeros((n_groups, scored.scores.shape[1]))
    np.add.at(sums, group, scored.scores)
    return sums


def _records_and_scores(scored: _ScoredTile) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a list of one, so that adding the tiles' results collects them."""
    records = scored.chunk.records[scored.span]
    return [(records, scored.scores.astype(np.float32))]


def correlations_with_rest(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Correlate each element with each score, after taking that element out of the score.

    `covariances` is R @ weights. For a score s in which element z has weight w,

        cov(z, s - w z) = cov(z, s) - w
        var(s - w z) = var(s) - 2 w cov(z, s) + w²
    """
    score_variance = (weights * covariances).sum(axis=0)
    variance = score_variance - 2 * weights * covariances + weights**2
    return (covariances - weights) / np.sqrt(np.where(variance > _NO_VARIANCE, variance, np.inf))
