"""Weighted sums of standardised elements: their values, and their correlations with all elements.

Missing values count as the element's mean. Sparse data stays sparse.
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
from .adjustment import fitted
from .checked import CheckedMatrix
from .matrix import Chunk
from .passes import Total, accumulate
from .resampling import n_blocks
from .scaling import Scaling
from .tiles import Tile

Weights: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Standardised:
    """z = y * factor has mean 0 and variance 1, or is 0 if it is constant."""

    checked: CheckedMatrix
    scaling: Scaling
    factor: np.ndarray

    @classmethod
    def of(cls, checked: CheckedMatrix, workers: Workers) -> Standardised:
        checked = fitted(checked, workers)
        assert checked.fit is not None
        scaling = checked.for_correlation()
        spread = checked.fit.spread * scaling.scale
        return cls(checked, scaling, 1 / np.where(spread > 0, spread, np.inf))

    @classmethod
    def by(cls, checked: CheckedMatrix, mean: np.ndarray, spread: np.ndarray) -> Standardised:
        """With another data set's means and spreads, so that only `scores` applies."""
        own = checked.for_correlation()
        scaling = replace(own, offsets=((mean - own.shift) * own.scale)[None])
        return cls(checked, scaling, 1 / np.where(spread > 0, spread * own.scale, np.inf))

    def covariances(self, weights: np.ndarray, workers: Workers) -> np.ndarray:
        """R @ weights, without the correlation matrix R. `weights` is (elements, scores)."""
        (n, n_scores), stage = weights.shape, "correlating genes with modules"
        empty = partial(np.zeros, (n_blocks(n_scores), n, LANES))
        blocks = self._sum(_products, empty, weights, workers, stage)
        return np.hstack(list(blocks))[:, :n_scores] * self.factor[:, None] / self.checked.n_records

    def gram(self, weights: Weights, workers: Workers) -> np.ndarray:
        """weightsᵀ @ R @ weights."""
        empty = partial(np.zeros, (weights.shape[1],) * 2)
        return self._sum(_gram, empty, weights, workers, "correlating") / self.checked.n_records

    def group_means(self, weights: Weights, group: np.ndarray, workers: Workers) -> np.ndarray:
        """The means of Z @ weights over each `group` of records, of shape (groups, scores)."""
        sizes = np.bincount(group)
        empty, part = (
            partial(np.zeros, (len(sizes), weights.shape[1])),
            partial(_by_group, len(sizes)),
        )
        return self._sum(part, empty, weights, workers, "averaging", group=group) / sizes[:, None]

    def scores(self, weights: Weights, workers: Workers) -> np.ndarray:
        """Z @ weights, of shape (records, scores)."""
        scores = np.empty((self.checked.n_records, weights.shape[1]), np.float32)
        found: list[tuple[np.ndarray, np.ndarray]] = self._sum(
            _listed, list, weights, workers, "scoring"
        )
        for records, values in found:
            scores[records] = values
        return scores

    def _sum(
        self,
        part: Callable[[_Scored], Total],
        empty: Callable[[], Total],
        weights: Weights,
        workers: Workers,
        stage: str,
        **labels: np.ndarray,
    ) -> Total:
        """Of each tile's `part`. Few elements count in each score, so the weights are sparse."""
        of_v = sparse.csr_array(sparse.diags_array(self.factor) @ sparse.csr_array(weights))
        matrix = self.checked.matrix.labelled(**labels)
        uncut = matrix.cut_by(np.zeros_like(matrix.batch))  # many batches would make small tiles
        with workers.report.stage(stage) as advance:
            add = partial(_add_parts, self.scaling, of_v, part)
            return accumulate(uncut, empty, add, workers, advance)


class _Scored(NamedTuple):
    chunk: Chunk
    span: slice
    tile: Tile
    scores: np.ndarray  # (records, scores)


def _add_parts(
    scaling: Scaling,
    weights: sparse.csr_array,
    part: Callable[[_Scored], Any],
    total: Any,
    chunk: Chunk,
    workers: Workers,
) -> None:
    in_batches, scores_of, spans = chunk.in_batches(), scaling.scorer(weights), chunk.spans()

    def of_tile(span: slice) -> Any:
        tile = scaling.filled(in_batches, span)
        return part(_Scored(chunk, span, tile, scores_of(in_batches, span, tile)))

    at_once = 4 * workers.n_jobs  # a part is as large as the total
    for start in range(0, len(spans), at_once):
        for each in workers.map(of_tile, spans[start : start + at_once]):
            total += each


def _products(scored: _Scored) -> np.ndarray:
    """The scores are orthogonal to batches and covariates, so elements need no correction."""
    _, _, tile, scores = scored
    add, n_scores = tile.moments(np.float64), scores.shape[1]
    products = np.zeros((n_blocks(n_scores) + 1, len(tile.indptr) - 1, LANES))
    for block, start in enumerate(range(0, n_scores, LANES)):
        some = lane_array(tile.n_records, np.float64)
        some[:, : n_scores - start] = scores[:, start : start + LANES]
        add(some, products[block], products[-1])  # the bootstrap's first pass, on scores
    return products[:-1]


def _gram(scored: _Scored) -> np.ndarray:
    return scored.scores.T @ scored.scores


def _by_group(n_groups: int, scored: _Scored) -> np.ndarray:
    sums = np.zeros((n_groups, scored.scores.shape[1]))
    np.add.at(sums, scored.chunk.labels["group"][scored.span], scored.scores)
    return sums


def _listed(scored: _Scored) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(scored.chunk.records[scored.span], scored.scores.astype(np.float32))]


def correlations_with_rest(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Each element's correlation with each score, its own share of that score left out."""
    variance = (weights * covariances).sum(axis=0) - 2 * weights * covariances + weights**2
    return (covariances - weights) / np.sqrt(np.where(variance > 1e-12, variance, np.inf))
