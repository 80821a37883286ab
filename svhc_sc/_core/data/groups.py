"""Groups of cells, reduced in one pass to the sums of a few blocks of cells or donors.

Blocks are independent, so resampling them shows the noise in each group's mean, at a cost that does
not grow with the cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..runtime import memory
from ..runtime.audience import cell_noun, option
from ..runtime.workers import Workers
from .arrays import indicators
from .checked import Summary
from .matrix import DASK_COPIES, Chunk, Matrix, is_dask
from .passes import accumulate

# Memory and time grow with blocks times groups, so more groups get fewer blocks, within limits.
_SUMS_PER_GENE = 2048
_FEWEST_BLOCKS = 16
_MOST_BLOCKS = 128
_COPIES_OF_SUMS = 4  # allowed for in memory: the test selects, completes and adjusts them
_DEAL_STREAM = 4  # keeps these random numbers apart from the seed's other uses


@dataclass(frozen=True, eq=False)
class GroupedCells:
    """The cells behind a tree of groups."""

    matrix: Matrix  # cells by genes
    group: np.ndarray  # of each cell, from 0 without gaps
    donor: np.ndarray | None
    summary: Summary  # by group


@dataclass(frozen=True, eq=False)
class BlockSums:
    """The sum of each gene over the cells of each group in each block."""

    sizes: np.ndarray  # (blocks, groups): the number of cells
    sums: np.ndarray  # (blocks, groups, genes), of the observed values
    missing: np.ndarray | None  # (blocks, groups, genes): the number of missing values
    by_donor: bool

    @classmethod
    def of(cls, cells: GroupedCells, seed: int, workers: Workers) -> BlockSums:
        matrix = cells.matrix
        has_missing = cells.summary.has_missing
        n_groups = cells.group.max() + 1
        # The donors, or else each group's cells, are dealt out evenly.
        rng = np.random.default_rng([seed, _DEAL_STREAM])
        if cells.donor is not None:
            place = rng.permutation(cells.donor.max() + 1)[cells.donor]
        else:
            place = np.argsort(np.lexsort((rng.random(len(cells.group)), cells.group)))
        block = place % np.clip(_SUMS_PER_GENE // n_groups, _FEWEST_BLOCKS, _MOST_BLOCKS)
        n_blocks = block.max() + 1
        # A slot is one group in one block.
        slot = block * n_groups + cells.group
        n_slots = n_blocks * n_groups
        n_layers = 2 if has_missing else 1  # the sums, and the counts of missing values

        n_copies = DASK_COPIES if is_dask(matrix.source) else _COPIES_OF_SUMS
        memory.require(
            8.0 * n_layers * n_copies * n_slots * matrix.n_elements,
            f"Resampling the {cell_noun()}s of {n_groups:,} groups in {matrix.n_elements:,} genes",
            f"Use fewer groups, or fewer genes with {option('mask_var')}.",
        )
        empty = partial(np.zeros, (n_layers, n_slots, matrix.n_elements))
        with workers.report.stage(f"summing each group's {cell_noun()}s") as advance:
            total = accumulate(matrix.labelled(slot=slot), empty, _add_chunk, workers, advance)

        layers = total.reshape(n_layers, n_blocks, n_groups, -1)
        sizes = np.bincount(slot, minlength=n_slots).reshape(n_blocks, n_groups)
        missing = layers[1] if has_missing else None
        return cls(sizes.astype(np.float64), layers[0], missing, by_donor=cells.donor is not None)

    def take(self, blocks: np.ndarray, groups: np.ndarray) -> BlockSums:
        chosen = np.ix_(blocks, groups)
        missing = None if self.missing is None else self.missing[chosen]
        return BlockSums(self.sizes[chosen], self.sums[chosen], missing, self.by_donor)

    def observed(self) -> np.ndarray:
        """Count the observed values, (groups, genes)."""
        n_cells = self.sizes.sum(axis=0)[:, None]
        n_missing = 0 if self.missing is None else self.missing.sum(axis=0)
        return np.broadcast_to(n_cells - n_missing, self.sums.shape[1:])

    def means(self) -> np.ndarray:
        """Return the means, (groups, genes), with NaN where no value is observed."""
        observed = self.observed()
        return self.sums.sum(axis=0) / np.where(observed > 0, observed, np.nan)

    def completed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return sums as if no value were missing, and the genes that they cover.

        They give each group the same mean, and that mean the same noise, as the observed values.
        A gene needs two values in each group to show that noise.
        """
        if self.missing is None:
            return self.sums, np.arange(self.sums.shape[2])
        genes = np.flatnonzero((self.observed() >= 2).all(axis=0))
        means = self.means()[:, genes]
        n_observed = self.observed()[:, genes]
        n_cells = self.sizes.sum(axis=0)[:, None]
        sizes = self.sizes[:, :, None]
        deviations = self.sums[:, :, genes] - (sizes - self.missing[:, :, genes]) * means
        # The squared standard error of a mean of n values is Σ deviation² / (n (n - 1)).
        stretch = np.sqrt(n_cells * (n_cells - 1) / (n_observed * (n_observed - 1)))
        return sizes * means + deviations * stretch, genes


def _add_chunk(total: np.ndarray, chunk: Chunk, _workers: Workers) -> None:
    """Add each cell to its slot in `total`, (layers, slots, genes)."""
    has_missing = len(total) > 1
    for span in chunk.spans():
        tile = chunk.tile(span)
        layers = [tile.array()]
        if has_missing:
            values = tile.dense()
            layers = [np.nan_to_num(values), np.isnan(values).astype(np.float64)]
        slots, slot_of_cell = np.unique(chunk.labels["slot"][span], return_inverse=True)
        in_slot = indicators(slot_of_cell)
        for index, layer in enumerate(layers):
            sums = in_slot @ layer.T
            total[index, slots] += sums.toarray() if sparse.issparse(sums) else sums
