"""Which elements to search, when there are too many to hold the sums of all their pairs.

A screen is a selection, so each split has its own, which does not see its held-out records.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from ..data.checked import CheckedMatrix
from ..runtime import memory
from ..runtime.workers import Workers
from .fold_sums import FoldSums
from .part import Part
from .splits import Splits

MOST_SEARCHED = 4096
_CHANCE_PARTNERS = 0.5  # that an unrelated element has, among all the others
_BLOCK_BYTES = 2**29


def screen(checked: CheckedMatrix, splits: Splits, min_size: int, workers: Workers) -> np.ndarray:
    """A mask (1 + splits, elements): for all records, then for each split's proposing ones."""
    n, parts = checked.n_elements, np.vstack([np.ones(splits.n_folds, dtype=bool), ~splits.held])
    if n <= MOST_SEARCHED:
        return np.ones((len(parts), n), dtype=bool)
    errors = -special.ndtri(_CHANCE_PARTNERS / n)
    partners, start = np.zeros((len(parts), 2, n)), 0
    while start < n:
        room = memory.budget(_BLOCK_BYTES) // (4 * splits.n_folds * (n - start))
        n_rows = int(np.clip(room, 1, n - start))
        sums = FoldSums.of(checked.take_elements(np.arange(start, n)), splits, workers, n_rows)
        partners[:, :, start:] += workers.map(partial(_partners, sums, errors, n_rows), parts)
        start += n_rows
        del sums
    enough = partners[:, 0] >= min_size - 1
    rank = np.argsort(np.argsort(-partners[:, 1] * enough, axis=1, kind="stable"), axis=1)
    return enough & (rank < MOST_SEARCHED)


def if_full(searched: np.ndarray) -> str | None:
    if not len(searched) > searched.sum() == MOST_SEARCHED:
        return None
    return (
        f"Many genes have strong partners, and only the {MOST_SEARCHED:,} with the most could "
        "start a module. Small programs may be missed. To look for them, run again on the "
        "unassigned genes, with `mask_var`."
    )


def _partners(sums: FoldSums, errors: float, n_rows: int, folds: np.ndarray) -> np.ndarray:
    return Part.of(sums, folds).strong_partners(errors, n_rows)
