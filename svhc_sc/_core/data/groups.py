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
from ..runtime.workers import Workers
from .labels import indicators
from .matrix import DASK_COPIES, Chunk, Matrix, is_dask
from .passes import accumulate
from .summary import Summary

_FEWEST_BLOCKS, _MOST_BLOCKS, _SUMS_WANTED = 16, 128, 2048


@dataclass(frozen=True, eq=False)
class GroupedCells:
    matrix: Matrix  # cells by genes
    group: np.ndarray  # of each cell, from 0 without gaps
    donor: np.ndarray | None
    summary: Summary  # by group

    def deal(self, seed: int) -> np.ndarray:
        """Each cell's block. A group's cells, or the donors, are spread evenly over the blocks."""
        n_blocks = np.clip(_SUMS_WANTED // (self.group.max() + 1), _FEWEST_BLOCKS, _MOST_BLOCKS)
        rng = np.random.default_rng([seed, 4])
        if self.donor is not None:
            return rng.permutation(self.donor.max() + 1)[self.donor] % n_blocks
        return np.argsort(np.lexsort((rng.random(len(self.group)), self.group))) % n_blocks


@dataclass(frozen=True, eq=False)
class BlockSums:
    sizes: np.ndarray  # (blocks, groups)
    sums: np.ndarray  # (blocks, groups, genes), of the observed values
    missing: np.ndarray | None  # likewise, how many are missing
    by_donor: bool

    @classmethod
    def of(cls, cells: GroupedCells, seed: int, workers: Workers) -> BlockSums:
        block, matrix, has_missing = cells.deal(seed), cells.matrix, cells.summary.has_missing
        shape = block.max() + 1, cells.group.max() + 1
        slot, n_slots = block * shape[1] + cells.group, shape[0] * shape[1]
        copies = (1 + has_missing) * (DASK_COPIES if is_dask(matrix.source) else 4)
        memory.require(
            8.0 * copies * n_slots * matrix.n_elements,
            f"Resampling the cells of {shape[1]:,} groups in {matrix.n_elements:,} genes",
            "Use fewer groups, or fewer genes with `mask_var`.",
        )
        empty = partial(np.zeros, (1 + has_missing, n_slots, matrix.n_elements))
        with workers.report.stage("summing each group's cells") as advance:
            total = accumulate(matrix.labelled(slot=slot), empty, _add_chunk, workers, advance)
        sums, *missing = total.reshape(len(total), *shape, -1)
        sizes = np.bincount(slot, minlength=n_slots).reshape(shape).astype(np.float64)
        return cls(sizes, sums, missing[0] if missing else None, cells.donor is not None)

    def take(self, blocks: np.ndarray, groups: np.ndarray) -> BlockSums:
        chosen = np.ix_(blocks, groups)
        missing = None if self.missing is None else self.missing[chosen]
        return BlockSums(self.sizes[chosen], self.sums[chosen], missing, self.by_donor)

    def observed(self) -> np.ndarray:
        """Each group's number of values in each gene."""
        n_missing = 0 if self.missing is None else self.missing.sum(axis=0)
        return np.broadcast_to(self.sizes.sum(axis=0)[:, None] - n_missing, self.sums.shape[1:])

    def means(self) -> np.ndarray:
        """(groups, genes), NaN where there is no value."""
        observed = self.observed()
        return self.sums.sum(axis=0) / np.where(observed > 0, observed, np.nan)

    def completed(self) -> tuple[np.ndarray, np.ndarray]:
        """Sums as if no value were missing, with the same mean and noise; and their genes.

        A gene needs two values in each group to show that noise.
        """
        if self.missing is None:
            return self.sums, np.arange(self.sums.shape[2])
        genes = np.flatnonzero((self.observed() >= 2).all(axis=0))
        means, observed = self.means()[:, genes], self.observed()[:, genes]
        sizes, n = self.sizes[:, :, None], self.sizes.sum(axis=0)[:, None]
        deviations = self.sums[:, :, genes] - (sizes - self.missing[:, :, genes]) * means
        stretch = np.sqrt(n * (n - 1) / (observed * (observed - 1)))
        return sizes * means + deviations * stretch, genes


def _add_chunk(total: np.ndarray, chunk: Chunk, _: Workers) -> None:
    for span in chunk.spans():
        tile = chunk.tile(span)
        layers = [tile.array()]
        if len(total) > 1:
            values = tile.dense()
            layers = [np.nan_to_num(values), np.isnan(values).astype(np.float64)]
        slots, place = np.unique(chunk.labels["slot"][span], return_inverse=True)
        member = indicators(place)
        for index, layer in enumerate(layers):
            sums = member @ layer.T
            total[index, slots] += sums.toarray() if sparse.issparse(sums) else sums
