"""The genes in some of the folds, with the batches and terms regressed out.

The regression is fitted in those folds alone, so that nothing leaks between the two sides of a
split. The residuals are never formed: their products follow from the folds' sums.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..data.adjustment import whitening
from ..kernels import folds as kernels
from . import settings
from .sums import FoldSums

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
