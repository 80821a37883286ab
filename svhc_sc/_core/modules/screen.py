"""Two screens, which keep the genes that have enough correlated *partners* to start a module.

`screen_all_genes` runs once, if there are too many genes to hold the sums of all their pairs.
`count_partners` is the laxer screen before each tree in which cores are sought.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.checked import CheckedMatrix
from ..data.pair_sums import ROWS_AT_ONCE
from ..kernels import folds as kernels
from ..runtime import memory
from ..runtime.workers import Workers
from . import settings
from .residuals import FoldResiduals, correlation_at
from .splits import Splits
from .sums import FoldSums, keeps_values

_BLOCK_BYTES = 2**29  # for the pair sums of one block of genes, each of which costs a pass
_BYTES_PER_PAIR = 4  # in single precision


class ScreenedGenes(NamedTuple):
    """Masks of the genes that passed.

    A screen is a selection, so each split has one that does not see its held-out cells.
    """

    in_all_cells: np.ndarray  # (genes,)
    by_split: np.ndarray  # (splits, genes)
    strength: np.ndarray  # (genes,): by how much its partners clear the bar, in all cells

    @classmethod
    def everything(cls, n_genes: int, n_splits: int) -> ScreenedGenes:
        passed = np.ones((1 + n_splits, n_genes), dtype=bool)
        return cls(in_all_cells=passed[0], by_split=passed[1:], strength=np.zeros(n_genes))

    def take(self, genes: np.ndarray) -> ScreenedGenes:
        return ScreenedGenes(
            self.in_all_cells[genes], self.by_split[:, genes], self.strength[genes]
        )


def screen_all_genes(
    checked: CheckedMatrix, splits: Splits, min_size: int, workers: Workers
) -> ScreenedGenes:
    """Keep the genes with enough strong partners, if that leaves few enough to search at once.

    Otherwise all are kept, to be searched in rounds.
    """
    everything = ScreenedGenes.everything(checked.n_elements, splits.n_splits)
    if checked.n_elements <= settings.MOST_SEARCHED:
        return everything

    every_fold = np.ones(splits.n_folds, dtype=bool)
    folds_by_screen = np.vstack([every_fold, ~splits.held_out])
    # Screens share the sums of pairs, but not the products of kept values. So those can wait.
    n_at_once = 1 if keeps_values(checked) else len(folds_by_screen)
    screen = partial(_strong_partners_in_blocks, checked, splits, workers=workers)
    n_partners, excess = screen(folds_by_screen[:n_at_once])

    in_all_cells = n_partners[0] >= min_size - 1
    strength = np.where(in_all_cells, excess[0], 0)
    if in_all_cells.sum() > settings.MOST_SEARCHED:
        return everything._replace(strength=strength)
    if in_all_cells.any() and n_at_once < len(folds_by_screen):
        n_partners, _ = screen(folds_by_screen)
    by_split = n_partners[1:] >= min_size - 1
    return ScreenedGenes(in_all_cells, by_split, strength)


def count_partners(residuals: FoldResiduals, allowed: np.ndarray) -> np.ndarray:
    """With how many genes each gene clearly correlates. Only those in the mask `allowed` count."""
    # Without the outlying cells, the correlation is (r - l_i l_j) / √((1 - l_i²) (1 - l_j²)),
    # where l are the loadings on those cells.
    rescale = (1 - np.square(residuals.outlier_loadings)) ** -0.5
    scale = np.where(allowed, residuals.scale, 0) * rescale
    loadings = residuals.outlier_loadings * rescale
    n_partners, _ = _sum_partners(
        residuals, scale, loadings, settings.PARTNER_STANDARD_ERRORS, residuals.n_genes
    )
    return n_partners


def strong_partners(residuals: FoldResiduals, standard_errors: float, n_rows: int) -> np.ndarray:
    """`_sum_partners` for the screen of all genes.

    Among thousands of rare genes, more meet by chance. So even a split discounts the full number
    of cells, and what is left of a correlation is not scaled up again.
    """
    loadings = residuals.outlier_loadings_for(settings.DISCOUNTED_CELLS)
    return _sum_partners(residuals, residuals.scale, loadings, standard_errors, n_rows)


def _strong_partners_in_blocks(
    checked: CheckedMatrix, splits: Splits, folds_by_screen: np.ndarray, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The two rows of `strong_partners`, each as (screens, genes).

    Each pass over the data pairs a block of genes with itself and with all later genes.
    """
    n_genes = checked.n_elements
    standard_errors = -special.ndtri(settings.CHANCE_PARTNERS / n_genes)

    def in_folds(sums: FoldSums, n_rows: int, folds: np.ndarray) -> np.ndarray:
        return strong_partners(FoldResiduals.of(sums, folds), standard_errors, n_rows)

    totals = np.zeros((len(folds_by_screen), 2, n_genes))
    start = 0
    while start < n_genes:
        n_remaining = n_genes - start
        row_bytes = _BYTES_PER_PAIR * splits.n_folds * n_remaining
        n_rows = int(np.clip(memory.budget(_BLOCK_BYTES) // row_bytes, 1, n_remaining))
        if keeps_values(checked):
            n_rows = n_remaining

        remaining = checked.take_elements(np.arange(start, n_genes))
        sums = FoldSums.of(remaining, splits, workers, n_rows)
        totals[:, :, start:] += workers.map(partial(in_folds, sums, n_rows), folds_by_screen)
        del remaining, sums  # before the next block's are made
        start += n_rows
    return totals[:, 0], totals[:, 1]


def _sum_partners(
    residuals: FoldResiduals,
    scale: np.ndarray,
    loadings: np.ndarray,
    standard_errors: float,
    n_rows: int,
) -> np.ndarray:
    """(2, genes): each gene's number of partners, and by how much in all they clear the bar.

    Only pairs with one of the first `n_rows` genes count. A correlation is discounted by the
    product of the two genes' `loadings`.
    """
    significant = correlation_at(standard_errors, residuals.degrees_of_freedom)
    least_correlation = max(settings.LEAST_CORE_CORRELATION, significant)

    pairs = residuals.sums.pairs
    scale = scale.astype(pairs.dtype)
    loadings = loadings.astype(pairs.dtype)
    folds = residuals.summed_folds
    totals = np.zeros((2, len(scale)), pairs.dtype)
    # A few rows at a time, so that the correlation matrix is never held.
    for start in range(0, n_rows, ROWS_AT_ONCE):
        stop = min(start + ROWS_AT_ONCE, n_rows)
        explained = residuals.left[start:stop] @ residuals.right[:, start:]
        kernels.count_partners(
            pairs, folds, start, explained, scale, loadings, least_correlation, totals
        )
    return totals
