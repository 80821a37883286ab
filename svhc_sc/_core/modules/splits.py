"""Random splits of the records into those that propose and those that test.

Records are dealt to a few folds, and a split holds out some of the folds. So one pass, with sums
for each fold, serves every split.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.resampling import Design, held_units

N_SPLITS = 16
_FOLDS = 12
_BLOCKS_PER_FOLD = 32


@dataclass(frozen=True, eq=False)
class Splits:
    """Each unit lies in one *block*, which is what a test resamples, and each block in one fold."""

    design: Design
    block: np.ndarray  # of each record
    held: np.ndarray  # a mask (splits, folds)

    @classmethod
    def draw(cls, design: Design, holdout: float, seed: int) -> Splits:
        n_folds = min(_FOLDS, design.n_units)
        n_held = int(np.clip(held_units(np.array(n_folds), holdout), 1, n_folds - 1))
        rng, rarer = np.random.default_rng([seed, 2]), min(n_held, n_folds - n_held)
        # Splits come in sets that take turns, so that every fold is held out about as often.
        places = (
            np.roll(order, turn * rarer)
            for order in (rng.permutation(n_folds) for _ in range(N_SPLITS))
            for turn in range(max(2, n_folds // rarer))
        )
        held = np.array([next(places) < n_held for _ in range(N_SPLITS)])
        return cls(design, design.shuffled(seed) % (n_folds * _BLOCKS_PER_FOLD), held)

    @property
    def n_folds(self) -> int:
        return self.held.shape[1]

    @property
    def fold(self) -> np.ndarray:
        """Of each record."""
        return self.block % self.n_folds

    def held_blocks(self, split: int) -> np.ndarray:
        blocks = np.arange(min(self.design.n_units, self.n_folds * _BLOCKS_PER_FOLD))
        return blocks[self.held[split, blocks % self.n_folds]]
