"""Random splits of the cells into those that find cores and those that test them.

Cells are dealt to a few folds, and a split holds out some of the folds. So one pass, with sums
for each fold, serves every split.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.resampling import Design, count_held_out
from . import settings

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
