"""Weighted sums of standardised elements: their values, and their correlations with all elements.

Missing values count as the element's mean. Sparse data stays sparse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..data.adjustment import fitted
from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.resampling import n_blocks
from ..data.scaling import Scaling
from ..data.tiles import Tile
from ..kernels.lanes import LANES, lane_array
from ..runtime.workers import Workers

Weights: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Standardised:
    """z = y * factor has mean 0 and variance 1, or is 0 if it is constant."""

    checked: CheckedMatrix
    tiles: _Tiles
    factor: np.ndarray

    @classmethod
    def of(cls, checked: CheckedMatrix, workers: Workers) -> Standardised:
        checked = fitted(checked, workers)
        assert checked.fit is not None
        scaling = checked.for_correlation()
        spread = checked.fit.spread * scaling.scale
        return cls(checked, _Tiles(scaling), 1 / np.where(spread > 0, spread, np.inf))

    def covariances(self, weights: np.ndarray, workers: Workers) -> np.ndarray:
        """R @ weights, without the correlation matrix R. `weights` is (elements, scores)."""
        add, (n, n_scores) = partial(self.tiles.add_products, self._scaled(weights)), weights.shape
        with workers.report.stage("correlating genes with modules") as advance:
            empty = partial(np.zeros, (n_blocks(n_scores), n, LANES))
            blocks = accumulate(self.checked.matrix, empty, add, workers, advance)
        return np.hstack(list(blocks))[:, :n_scores] * self.factor[:, None] / self.checked.n_records

    def gram(self, weights: Weights, workers: Workers) -> np.ndarray:
        """weightsᵀ @ R @ weights."""
        add = partial(self.tiles.add_gram, self._scaled(weights))
        with workers.report.stage("correlating") as advance:
            empty = partial(np.zeros, (weights.shape[1],) * 2)
            return (
                accumulate(self.checked.matrix, empty, add, workers, advance)
                / self.checked.n_records
            )

    def group_means(self, weights: Weights, group: np.ndarray, workers: Workers) -> np.ndarray:
        """The means of Z @ weights over each `group` of records, of shape (groups, scores)."""
        add = partial(self.tiles.add_by_group, self._scaled(weights))
        matrix, sizes = self.checked.matrix.labelled(group=group), np.bincount(group)
        with workers.report.stage("averaging") as advance:
            empty = partial(np.zeros, (len(sizes), weights.shape[1]))
            return accumulate(matrix, empty, add, workers, advance) / sizes[:, None]

    def scores(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Z @ weights, of shape (records, scores)."""
        add = partial(self.tiles.add_scores, self._scaled(weights))
        scores = np.empty((self.checked.n_records, weights.shape[1]), np.float32)
        with workers.report.stage("scoring") as advance:
            for records, values in accumulate(self.checked.matrix, list, add, workers, advance):
                scores[records] = values
        return scores

    def _scaled(self, weights: Weights) -> sparse.csr_array:
        """The weights of v instead of z. Few elements count in each score."""
        return sparse.csr_array(sparse.diags_array(self.factor) @ sparse.csr_array(weights))


@dataclass(frozen=True, eq=False)
class _Tiles:
    """The work on one chunk."""

    scaling: Scaling

    def add_products(
        self, weights: sparse.csr_array, total: np.ndarray, chunk: Chunk, workers: Workers
    ) -> None:
        def products(span: slice) -> np.ndarray:
            # The scores are orthogonal to batches and covariates, so elements need no correction.
            tile = self.scaling.filled(chunk, span)
            scores, add = (
                self._scores(weights, chunk, span, tile),
                tile.moments(np.float64),
            )
            part, unused = np.zeros_like(total), np.zeros_like(total[0])
            for block, start in enumerate(range(0, scores.shape[1], LANES)):
                some = lane_array(tile.n_records, np.float64)
                some[:, : scores.shape[1] - start] = scores[:, start : start + LANES]
                add(some, part[block], unused)  # the bootstrap's first pass, with scores as counts
            return part

        for part in workers.map(products, chunk.spans()):
            total += part

    def add_gram(
        self, weights: sparse.csr_array, total: np.ndarray, chunk: Chunk, _: Workers
    ) -> None:
        for span in chunk.spans():
            scores = self._scores(weights, chunk, span)
            total += scores.T @ scores

    def add_by_group(
        self, weights: sparse.csr_array, total: np.ndarray, chunk: Chunk, _: Workers
    ) -> None:
        for span in chunk.spans():
            scores = self._scores(weights, chunk, span)
            np.add.at(total, chunk.labels["group"][span], scores)

    def add_scores(
        self,
        weights: sparse.csr_array,
        found: list[tuple[np.ndarray, np.ndarray]],
        chunk: Chunk,
        workers: Workers,
    ) -> None:
        def scores(span: slice) -> tuple[np.ndarray, np.ndarray]:
            values = self._scores(weights, chunk, span)
            return chunk.records[span], values.astype(np.float32)

        found += workers.map(scores, chunk.spans())

    def _scores(
        self, weights: sparse.csr_array, chunk: Chunk, span: slice, tile: Tile | None = None
    ) -> np.ndarray:
        sums = (tile or self.scaling.filled(chunk, span)).scores(weights)
        correction = self.scaling.correction(chunk, span)
        assert correction is not None
        return sums - correction.basis @ (correction.coefficients @ weights)


def correlations_with_rest(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Each element's correlation with each score, its own share of that score left out."""
    variance = (weights * covariances).sum(axis=0) - 2 * weights * covariances + weights**2
    return (covariances - weights) / np.sqrt(np.where(variance > 1e-12, variance, np.inf))
