"""Sums over each fold of records, from which any split's correlations follow.

The values are the v of `Scaling`, with missing ones filled in. *Terms* are what they are regressed
on besides the batches: the covariates, and in the second search the first modules' scores.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Chunk, is_dask
from ..data.pair_sums import Summand, add_pair_sums
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.tiles import Tile
from ..kernels import folds
from ..runtime import memory
from ..runtime.workers import Workers
from .splits import Splits

_CANCELS = 0.05  # of an element's range: if less is left, single precision will not do


@dataclass(frozen=True, eq=False)
class FoldSums:
    """The first axis of each array is the fold."""

    pairs: np.ndarray  # condensed Σ v_i v_j, for the first `n_rows` values of i
    extremes: np.ndarray  # (folds, 2, N): the highest -v and v
    squares: np.ndarray  # Σ v²
    sizes: np.ndarray  # (folds, batches)
    by_batch: np.ndarray  # (folds, batches, N): Σ v
    by_term: np.ndarray  # (folds, terms, N): Σ t v
    terms_by_batch: np.ndarray  # (folds, batches, terms): Σ t
    terms: np.ndarray  # (folds, terms, terms): Σ t tᵀ

    @classmethod
    def of(
        cls, checked: CheckedMatrix, splits: Splits, workers: Workers, n_rows: int | None = None
    ) -> FoldSums:
        matrix, n, fold = checked.matrix, checked.n_elements, splits.fold
        n_rows, n_batches = n if n_rows is None else n_rows, len(checked.summary.n_records)
        scaling, dtype = checked.for_correlation(), _precision(checked)
        shape = splits.n_folds, n_rows * (2 * n - n_rows - 1) // 2
        memory.require(
            (np.dtype(dtype).itemsize * shape[1] + 24 * n_batches * n)
            * shape[0]
            * (DASK_COPIES if is_dask(matrix.source) else 1),
            f"Correlating {n:,} genes",
            "Select fewer genes with `mask_var`, or use fewer batches.",
        )
        empty = partial(_empty, shape, dtype, n_batches, matrix.covariates.shape[1], n)
        add = partial(_add_chunk, scaling, n_rows)
        with workers.report.stage("comparing genes") as advance:
            # Tiles are cut by fold, since there may be too many batches to cut by both.
            return accumulate(matrix.cut_by(fold), empty, add, workers, advance)

    def __add__(self, other: FoldSums) -> FoldSums:
        sums = {name: values + getattr(other, name) for name, values in vars(self).items()}
        return FoldSums(**sums | {"extremes": np.maximum(self.extremes, other.extremes)})

    @property
    def n_elements(self) -> int:
        return self.squares.shape[1]

    def with_scores(self, weights: np.ndarray, workers: Workers) -> FoldSums:
        """With the terms v @ weights added. No element counts in two of these scores."""
        score_of, weight = np.abs(weights).argmax(axis=1), weights.sum(axis=1)
        by_score = self.squares[:, None] * np.ascontiguousarray(weights.T)
        workers.map(
            lambda fold: folds.add_score_products(
                self.pairs[fold], score_of, weight, by_score[fold]
            ),
            range(len(self.pairs)),
        )
        across = self.by_term @ weights
        return replace(
            self,
            by_term=np.concatenate([self.by_term, by_score], axis=1),
            terms_by_batch=np.concatenate([self.terms_by_batch, self.by_batch @ weights], axis=2),
            terms=np.block([[self.terms, across], [across.transpose(0, 2, 1), by_score @ weights]]),
        )


def _precision(checked: CheckedMatrix) -> type:
    summary = checked.summary
    within = (summary.table[4] - summary.table[3]).max(axis=0)
    if checked.fit is not None:
        within = np.minimum(within, checked.fit.spread * np.sqrt(checked.n_records))
    return np.float64 if (within < _CANCELS * (summary.high - summary.low)).any() else np.float32


def _empty(shape: tuple[int, int], dtype: type, n_batches: int, n_terms: int, n: int) -> FoldSums:
    shapes = (n,), (n_batches,), (n_batches, n), (n_terms, n), (n_batches, n_terms), (n_terms,) * 2
    sums = (np.zeros((shape[0], *each)) for each in shapes)
    return FoldSums(np.zeros(shape, dtype), np.full((shape[0], 2, n), -np.inf), *sums)


def _add_chunk(
    scaling: Scaling, n_rows: int, total: FoldSums, chunk: Chunk, workers: Workers
) -> None:
    in_batches, spans = chunk.in_batches(), chunk.spans()

    tiles = workers.map(partial(scaling.filled, in_batches), spans)
    summands = [
        Summand(tile, np.ones(tile.n_records), chunk.batch[span.start])
        for tile, span in zip(tiles, spans, strict=True)
    ]
    add_pair_sums(summands, total.pairs, n_rows, workers)

    def add_fold(fold: int) -> None:
        for summand, span in zip(summands, spans, strict=True):
            if summand.target == fold:
                _add_tile(summand.tile, in_batches.batch[span], chunk.covariates[span], total, fold)

    workers.map(add_fold, np.unique(chunk.batch))


def _add_tile(tile: Tile, batch: np.ndarray, terms: np.ndarray, total: FoldSums, fold: int) -> None:
    """Add all but the pairs."""
    np.add.at(total.sizes[fold], batch, 1)
    np.add.at(total.terms_by_batch[fold], batch, terms)
    total.terms[fold] += terms.T @ terms
    entries = tile.indptr, tile.records, tile.values.ravel()
    sums = total.by_batch[fold], total.by_term[fold], total.squares[fold], total.extremes[fold]
    folds.add_element_sums(*entries, batch, np.ascontiguousarray(terms.T), *sums)
