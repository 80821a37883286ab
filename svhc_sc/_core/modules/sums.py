"""Sums over each fold of cells, from which any split's correlations follow.

The values are the v of `Scaling`, with missing ones filled in. *Terms* t are what they are
regressed on besides the batches: the covariates, and in the search for hidden modules also the
first modules' scores.

The sums for pairs of genes take one of two forms. Of many cells they are added up, in `pairs`. Of
few cells they have a low rank, so the `values` are kept and multiplied when they are needed. The
array of the other form is empty.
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
from ..kernels import folds as kernels
from ..runtime import memory
from ..runtime.audience import option
from ..runtime.workers import Workers
from . import settings
from .splits import Splits

# If adjustment leaves less than this share of a gene's range, single precision would cancel.
_LEAST_RANGE_IN_SINGLE_PRECISION = 0.05
# For each fold, batch and gene: `by_batch`, and room for two copies of it.
_BYTES_PER_BATCH_SUM = 24


@dataclass(frozen=True, eq=False)
class FoldSums:
    """The sums over the cells of each fold."""

    pairs: np.ndarray  # (folds, pairs): Σ v_i v_j, condensed, for the first `n_rows` genes i
    values: np.ndarray  # (cells, genes): v
    fold_of_values: np.ndarray  # (cells,)
    extremes: np.ndarray  # (folds, 2, genes): the highest -v and v
    squares: np.ndarray  # (folds, genes): Σ v²
    batch_sizes: np.ndarray  # (folds, batches)
    by_batch: np.ndarray  # (folds, batches, genes): Σ v
    by_term: np.ndarray  # (folds, terms, genes): Σ t v
    terms_by_batch: np.ndarray  # (folds, batches, terms): Σ t
    term_products: np.ndarray  # (folds, terms, terms): Σ t tᵀ
    fixed_slopes: np.ndarray  # (some terms, genes): of the last terms, which no fold fits anew

    @classmethod
    def of(
        cls, checked: CheckedMatrix, splits: Splits, workers: Workers, n_rows: int | None = None
    ) -> FoldSums:
        """Sum in one pass. With `n_rows`, only pairs with one of the first `n_rows` genes count."""
        matrix = checked.matrix
        n_genes = checked.n_elements
        n_batches = len(checked.summary.n_records)
        if n_rows is None:
            n_rows = n_genes
        if keeps_values(checked):
            n_pairs = 0
            fold_of_values = splits.fold
        else:
            n_pairs = n_rows * (2 * n_genes - n_rows - 1) // 2
            fold_of_values = np.empty(0, np.int64)
        dtype = _choose_precision(checked)

        pair_bytes = np.dtype(dtype).itemsize * n_pairs
        batch_bytes = _BYTES_PER_BATCH_SUM * n_batches * n_genes
        n_bytes = (pair_bytes + batch_bytes) * splits.n_folds
        if is_dask(matrix.source):
            n_bytes *= DASK_COPIES
        memory.require(
            n_bytes,
            f"Correlating {n_genes:,} genes",
            f"Select fewer genes with {option('mask_var')}, or use fewer batches.",
        )

        n_terms = matrix.covariates.shape[1]
        sizes = (splits.n_folds, n_genes, n_pairs, n_batches, n_terms)
        empty = partial(_empty_sums, *sizes, fold_of_values, dtype)
        scaling = checked.for_correlation()
        add = partial(_add_chunk, scaling, n_rows)
        with workers.report.stage("comparing genes") as advance:
            # Tiles are cut by fold only, since there may be too many batches to cut by both.
            sums = accumulate(matrix.cut_by(splits.fold), empty, add, workers, advance)
        return replace(sums, fixed_slopes=scaling.slopes[n_terms - matrix.n_depth_terms :])

    def __add__(self, other: FoldSums) -> FoldSums:
        return FoldSums(
            pairs=self.pairs + other.pairs,
            values=self.values + other.values,
            fold_of_values=self.fold_of_values,
            extremes=np.maximum(self.extremes, other.extremes),
            squares=self.squares + other.squares,
            batch_sizes=self.batch_sizes + other.batch_sizes,
            by_batch=self.by_batch + other.by_batch,
            by_term=self.by_term + other.by_term,
            terms_by_batch=self.terms_by_batch + other.terms_by_batch,
            term_products=self.term_products + other.term_products,
            fixed_slopes=self.fixed_slopes,
        )

    @property
    def n_folds(self) -> int:
        return len(self.pairs)

    def with_scores(self, weights: np.ndarray, workers: Workers) -> FoldSums:
        """Add the scores v @ `weights` as terms. No gene may count in two of them.

        A score is linear in the genes, so its sums follow from theirs without another pass. From
        here on all slopes are fitted: the scores hold the biology that fixed ones were to spare.
        """
        by_score = self._products_with_scores(weights, workers)
        terms_with_scores = self.by_term @ weights
        term_products = np.block(
            [
                [self.term_products, terms_with_scores],
                [terms_with_scores.transpose(0, 2, 1), by_score @ weights],
            ]
        )
        return replace(
            self,
            by_term=np.concatenate([self.by_term, by_score], axis=1),
            terms_by_batch=np.concatenate([self.terms_by_batch, self.by_batch @ weights], axis=2),
            term_products=term_products,
            fixed_slopes=self.fixed_slopes[:0],
        )

    def _products_with_scores(self, weights: np.ndarray, workers: Workers) -> np.ndarray:
        """Σ score v, as (folds, scores, genes)."""
        if self.values.size:
            by_fold = [self.values[self.fold_of_values == fold] for fold in range(self.n_folds)]
            return np.array([(values @ weights).T @ values for values in by_fold])

        score_of_gene = np.abs(weights).argmax(axis=1)
        weight_of_gene = weights.sum(axis=1)
        members = np.flatnonzero(weight_of_gene)
        # `pairs` lacks the diagonal, which `squares` has.
        products = self.squares[:, None] * np.ascontiguousarray(weights.T)

        def add_pairs(fold: int) -> None:
            kernels.add_score_products(
                self.pairs[fold], members, score_of_gene, weight_of_gene, products[fold]
            )

        workers.map(add_pairs, range(self.n_folds))
        return products


def keeps_values(checked: CheckedMatrix) -> bool:
    """Whether the cells are so few that their values stand in for the sums of pairs."""
    return checked.n_records <= settings.MOST_CELLS_KEPT


def _choose_precision(checked: CheckedMatrix) -> type:
    """Single precision, unless batches and covariates explain nearly all of some gene."""
    summary = checked.summary
    batch_lows, batch_highs = summary.table[3:5]
    adjusted_range = (batch_highs - batch_lows).max(axis=0)
    if checked.fit is not None:
        # No residual is larger than the root of their sum of squares.
        largest_residual = checked.fit.spread * np.sqrt(checked.n_records)
        adjusted_range = np.minimum(adjusted_range, largest_residual)
    full_range = summary.high - summary.low
    if (adjusted_range < _LEAST_RANGE_IN_SINGLE_PRECISION * full_range).any():
        return np.float64
    return np.float32


def _empty_sums(
    n_folds: int,
    n_genes: int,
    n_pairs: int,
    n_batches: int,
    n_terms: int,
    fold_of_values: np.ndarray,
    dtype: type,
) -> FoldSums:
    return FoldSums(
        pairs=np.zeros((n_folds, n_pairs), dtype),
        values=np.zeros((len(fold_of_values), n_genes), dtype),
        fold_of_values=fold_of_values,
        extremes=np.full((n_folds, 2, n_genes), -np.inf),
        squares=np.zeros((n_folds, n_genes)),
        batch_sizes=np.zeros((n_folds, n_batches)),
        by_batch=np.zeros((n_folds, n_batches, n_genes)),
        by_term=np.zeros((n_folds, n_terms, n_genes)),
        terms_by_batch=np.zeros((n_folds, n_batches, n_terms)),
        term_products=np.zeros((n_folds, n_terms, n_terms)),
        fixed_slopes=np.empty((0, n_genes)),
    )


def _add_chunk(
    scaling: Scaling, n_rows: int, total: FoldSums, chunk: Chunk, workers: Workers
) -> None:
    fold_of_cell = chunk.batch  # the matrix was cut by fold
    in_batches = chunk.in_batches()
    spans = chunk.spans()
    tiles = workers.map(partial(scaling.filled, in_batches), spans)

    if total.values.size:
        for tile, span in zip(tiles, spans, strict=True):
            total.values[chunk.records[span]] = tile.dense().T
    else:
        summands = [
            Summand(tile, np.ones(tile.n_records), fold_of_cell[span.start])
            for tile, span in zip(tiles, spans, strict=True)
        ]
        add_pair_sums(summands, total.pairs, n_rows, workers)

    # One job for each fold, so that no two threads write to the same sums.
    def add_fold(fold: int) -> None:
        for tile, span in zip(tiles, spans, strict=True):
            if fold_of_cell[span.start] == fold:
                _add_tile(tile, in_batches.batch[span], chunk.covariates[span], total, fold)

    workers.map(add_fold, np.unique(fold_of_cell))


def _add_tile(tile: Tile, batch: np.ndarray, terms: np.ndarray, total: FoldSums, fold: int) -> None:
    """Add a tile to the sums of single genes."""
    np.add.at(total.batch_sizes[fold], batch, 1)
    np.add.at(total.terms_by_batch[fold], batch, terms)
    total.term_products[fold] += terms.T @ terms
    kernels.add_element_sums(
        tile.indptr,
        tile.records,
        tile.values.ravel(),
        batch,
        np.ascontiguousarray(terms.T),
        total.by_batch[fold],
        total.by_term[fold],
        total.squares[fold],
        total.extremes[fold],
    )
