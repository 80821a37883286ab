"""Sums over each fold of records, from which any split's correlations follow.

The values are the v of `Scaling`, with missing ones filled in. *Terms* are what they are regressed
on besides the batches: the covariates, and in the second search the first modules' scores.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Chunk, is_dask
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.tiles import AddProducts
from ..kernels import folds, layout
from ..runtime import memory
from ..runtime.workers import Workers
from .splits import Splits

PANEL = 128  # rows of the square matrix that one job takes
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

    def add_fold(fold: int) -> None:
        for span in (span for span in spans if chunk.batch[span.start] == fold):
            add = _add_tile(scaling, in_batches, span, total, fold)
            for start in range(0, n_rows, PANEL):
                add(start, min(start + PANEL, n_rows), total.pairs[fold])

    workers.map(add_fold, np.unique(chunk.batch))


def _add_tile(
    scaling: Scaling, chunk: Chunk, span: slice, total: FoldSums, fold: int
) -> AddProducts:
    """Add all but the pairs, and return the way to add those."""
    tile, terms = scaling.filled(chunk, span), chunk.covariates[span]
    values, ones = tile.array(), np.ones(tile.n_records)
    batches, place = np.unique(chunk.batch[span], return_inverse=True)
    member = sparse.csr_array((ones, (place, np.arange(tile.n_records))))
    by_batch = values @ member.T
    total.by_batch[fold, batches] += (
        by_batch.toarray() if sparse.issparse(by_batch) else by_batch
    ).T
    total.sizes[fold, batches] += np.bincount(place)
    total.terms_by_batch[fold, batches] += member @ terms
    total.terms[fold] += terms.T @ terms
    total.by_term[fold] += (values @ terms).T
    total.squares[fold] += tile.sums(ones)[1]
    low, high = layout.summarise(tile.indptr, tile.values.ravel(), tile.n_records)[0][3:]
    np.maximum(total.extremes[fold], (-low, high), out=total.extremes[fold])
    return tile.products(ones)
