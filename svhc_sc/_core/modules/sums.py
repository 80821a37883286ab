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
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..data.adjustment import whitening
from ..data.checked import CheckedMatrix, Scaling
from ..data.matrix import DASK_COPIES, Chunk, Tile, is_dask
from ..data.pair_sums import Summand, add_pair_sums
from ..data.passes import accumulate
from ..data.resampling import Design, count_held_out
from ..kernels import folds as kernels
from ..runtime import memory
from ..runtime.audience import option
from ..runtime.workers import Workers
from . import settings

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
        largest_residual = checked.fit.sd * np.sqrt(checked.n_records)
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


# --- Random splits of the cells into those that find cores and those that test them ---
#
# Cells are dealt to a few folds, and a split holds out some of the folds. So one pass, with sums
# for each fold, serves every split.

_RANDOM_STREAM = 2  # keeps these draws apart from the others that come from the same seed


@dataclass(frozen=True, eq=False)
class Splits:
    """Each unit (a cell or a donor) lies in one *block*, and each block in one fold.

    Blocks are what the held-out test resamples.
    """

    design: Design
    block: np.ndarray  # of each cell
    held_out: np.ndarray  # a mask (splits, folds)

    @classmethod
    def draw(cls, design: Design, holdout: float, seed: int) -> Splits:
        """Draw splits that each hold out about the share `holdout` of the units."""
        n_folds = min(settings.N_FOLDS, design.n_units)
        block = design.shuffled(seed) % (n_folds * settings.BLOCKS_PER_FOLD)
        return cls(design, block, _draw_held_out_folds(n_folds, holdout, seed))

    def only_folds(self) -> Splits:
        """The same folds with no split, for a search that tests nothing."""
        return replace(self, held_out=self.held_out[:0])

    @property
    def n_splits(self) -> int:
        return self.held_out.shape[0]

    @property
    def n_folds(self) -> int:
        return self.held_out.shape[1]

    @property
    def fold(self) -> np.ndarray:
        """The fold of each cell."""
        return self.block % self.n_folds

    def held_out_blocks(self, split: int) -> np.ndarray:
        n_blocks = min(self.design.n_units, self.n_folds * settings.BLOCKS_PER_FOLD)
        blocks = np.arange(n_blocks)
        return blocks[self.held_out[split, blocks % self.n_folds]]


def _draw_held_out_folds(n_folds: int, holdout: float, seed: int) -> np.ndarray:
    """A mask (splits, folds) of the folds that each split holds out."""
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    n_wanted = count_held_out(np.array(n_folds), holdout)
    n_held_out = int(np.clip(n_wanted, 1, n_folds - 1))

    # Each random order is rotated to give several splits, so that every fold is held out about
    # equally often.
    step = min(n_held_out, n_folds - n_held_out)
    n_rotations = max(2, n_folds // step)
    masks: list[np.ndarray] = []
    while len(masks) < settings.N_SPLITS:
        order = rng.permutation(n_folds)
        for rotation in range(n_rotations):
            masks.append(np.roll(order, rotation * step) < n_held_out)
    return np.array(masks[: settings.N_SPLITS])


# --- The genes in some of the folds, with the batches and terms regressed out ---
#
# The regression is fitted in those folds alone, so that nothing leaks between the two sides of a
# split. The residuals are never formed: their products follow from the folds' sums.

Statistic = TypeVar("Statistic", float, np.ndarray)

# A gene counts as constant if no more is left of its sum of squares than this many roundings.
_ROUNDINGS_IN_A_CONSTANT = 100


class _Totals(NamedTuple):
    """The arrays of `FoldSums`, added up over some folds."""

    batch_sizes: np.ndarray
    by_batch: np.ndarray
    by_term: np.ndarray
    terms_by_batch: np.ndarray
    term_products: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, sums: FoldSums, chosen: np.ndarray) -> _Totals:
        weights = chosen.astype(np.float64)
        return cls._make(np.tensordot(weights, getattr(sums, name), axes=1) for name in cls._fields)

    def cross_with_fixed(self, slopes: np.ndarray) -> np.ndarray:
        """U, such that subtracting the last terms t times `slopes` B lowers Σ v vᵀ by Bᵀ U + Uᵀ B.

        U = Σ t (v - Bᵀ t / 2)ᵀ
        """
        fixed = slice(len(self.by_term) - len(slopes), None)
        return self.by_term[fixed] - self.term_products[fixed, fixed] @ slopes / 2

    def without(self, slopes: np.ndarray) -> _Totals:
        """The totals once the last terms, times their `slopes`, are subtracted from the genes."""
        free = slice(len(self.by_term) - len(slopes))
        fixed = slice(free.stop, None)
        return _Totals(
            batch_sizes=self.batch_sizes,
            by_batch=self.by_batch - self.terms_by_batch[:, fixed] @ slopes,
            by_term=self.by_term[free] - self.term_products[free, fixed] @ slopes,
            terms_by_batch=self.terms_by_batch[:, free],
            term_products=self.term_products[free, free],
            squares=self.squares - 2 * (slopes * self.cross_with_fixed(slopes)).sum(axis=0),
        )


@dataclass(frozen=True, eq=False)
class FoldResiduals:
    """Each gene's regression in some folds, and what is needed to correlate its residuals.

    Genes i and j correlate by (pairs_ij - left_i · right_j) scale_i scale_j, where the pairs' sums
    are those of the `summed_folds`.
    """

    sums: FoldSums
    folds: np.ndarray
    n_cells: int
    degrees_of_freedom: int  # the cells, less the means and slopes that were fitted
    offsets: np.ndarray  # (batches, genes)
    slopes: np.ndarray  # (terms, genes)
    left: np.ndarray  # (genes, rank)
    right: np.ndarray  # (rank, genes)
    scale: np.ndarray  # 1 / √(the residual sum of squares), or 0 for a constant gene

    @classmethod
    def of(cls, sums: FoldSums, chosen: np.ndarray) -> FoldResiduals:
        """Fit the regression in the folds of the mask `chosen`."""
        totals = _Totals.of(sums, chosen)
        fixed_slopes = sums.fixed_slopes
        cross = totals.cross_with_fixed(fixed_slopes)
        batch_sizes, by_batch, by_term, terms_by_batch, term_products, squares = totals.without(
            fixed_slopes
        )

        # Least squares on the terms, once they are centred within each batch.
        divisor = np.maximum(batch_sizes, 1)[:, None]  # a batch may have no cell in these folds
        term_means = terms_by_batch / divisor
        centred_products = term_products - term_means.T @ terms_by_batch
        whiten = whitening(centred_products, term_products.diagonal())
        explained_by_terms = whiten @ (by_term - term_means.T @ by_batch)
        slopes = whiten.T @ explained_by_terms

        explained = np.vstack([(by_batch / np.sqrt(divisor))[batch_sizes > 0], explained_by_terms])
        residual_squares = squares - np.square(explained).sum(axis=0)
        rounding = _ROUNDINGS_IN_A_CONSTANT * np.finfo(sums.pairs.dtype).eps * totals.squares
        # Of a gene that is constant in these folds, fixed slopes would leave a copy of depth.
        within_batches = totals.squares - (np.square(totals.by_batch) / divisor).sum(axis=0)
        is_constant = np.minimum(residual_squares, within_batches) <= rounding
        residual_squares[is_constant] = np.inf

        # What the fit explains is taken from the pairs' sums, and any kept values are added.
        values = sums.values[chosen[sums.fold_of_values]]
        left = np.vstack([explained, fixed_slopes, cross, values], dtype=values.dtype)
        right = np.vstack([explained, cross, fixed_slopes, -values], dtype=values.dtype)

        n_cells = int(batch_sizes.sum())
        return cls(
            sums=sums,
            folds=np.flatnonzero(chosen),
            n_cells=n_cells,
            degrees_of_freedom=n_cells - len(explained) - len(fixed_slopes),
            offsets=by_batch / divisor - term_means @ slopes,
            slopes=np.vstack([slopes, fixed_slopes]),
            left=np.ascontiguousarray(left.T),
            right=right,
            scale=residual_squares**-0.5,
        )

    @property
    def n_genes(self) -> int:
        return len(self.scale)

    @property
    def summed_folds(self) -> np.ndarray:
        """The folds to read from the sums of pairs, which are none if the values were kept."""
        return self.folds if self.sums.pairs.size else self.folds[:0]

    def correlations(self, genes: np.ndarray) -> np.ndarray:
        """The correlation matrix of `genes`, which must be in ascending order."""
        matrix = self.left[genes] @ self.right[:, genes]
        kernels.to_correlations(self.sums.pairs, self.summed_folds, genes, self.scale, matrix)
        return matrix

    @cached_property
    def outlier_loadings(self) -> np.ndarray:
        """`outlier_loadings_for` these folds' share of the discounted cells, and at least one."""
        n_outliers = settings.DISCOUNTED_CELLS * len(self.folds) / self.sums.n_folds
        return self.outlier_loadings_for(max(1, n_outliers))

    def outlier_loadings_for(self, n_outliers: float) -> np.ndarray:
        """How far each gene's correlations could be the work of `n_outliers` extreme cells.

        If genes i and j have their extremes in the same cells, those alone make a correlation of
        loading_i × loading_j. Rare genes that meet in a cell or two do just that.
        """
        sums = self.sums
        n_cells = self.n_cells
        mean = sums.by_batch[self.folds].sum(axis=(0, 1)) / n_cells
        sum_of_squares = sums.squares[self.folds].sum(axis=0) - n_cells * mean**2

        minus_lowest, highest = sums.extremes[self.folds].max(axis=0)
        largest_deviation = np.maximum(minus_lowest + mean, highest - mean)
        share = largest_deviation**2 / np.where(self.scale > 0, sum_of_squares, np.inf)

        # The largest of n normal values is about √(2 log n). Only what exceeds that is discounted.
        share_if_normal = 2 * np.log(n_cells) / n_cells
        discounted = n_outliers * (share - share_if_normal)
        return np.sqrt(np.clip(discounted, 0, settings.MOST_DISCOUNTED_VARIANCE))


def correlation_at(t: Statistic, degrees_of_freedom: int) -> Statistic:
    """The correlation whose t statistic is `t`: r = t / √(t² + degrees of freedom)."""
    return t / np.sqrt(t * t + max(degrees_of_freedom, 0))
