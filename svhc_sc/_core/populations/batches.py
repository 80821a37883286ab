"""Finding a gap again in each batch, where the batches hold its sides in different shares.

Centring moves a batch that is mostly one population further than an even one. Along a boundary's
direction each batch then has its gap in another place, and one cut would part cells by batch.
"""

from __future__ import annotations

import numpy as np

from .rows import chunks

_FEWEST_FOR_SPREAD = 3  # batches with both sides, to tell how far batch effects go


def cut_each_batch(
    embedding: np.ndarray,
    cells: np.ndarray,
    position: np.ndarray,
    on_side: np.ndarray,
    batch: np.ndarray,
) -> np.ndarray:
    """Redraw a boundary that holds, with the sides equally far apart in every batch.

    The last three arrays have a value for each of `cells`.
    """
    contrast = _within_batches(on_side, batch)
    if contrast @ position <= 0:  # as when no batch has both sides
        return on_side
    distance = contrast @ position / (contrast @ contrast)

    redrawn = np.empty_like(on_side)
    order = np.lexsort((-position, batch))
    for members in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        redrawn[members] = np.arange(len(members)) < _best_count(position[members], distance)
    if not redrawn.any():
        return on_side
    return redrawn | _whole_batches_on_side(embedding, cells, redrawn, batch)[batch]


def _within_batches(on_side: np.ndarray, batch: np.ndarray) -> np.ndarray:
    side_share = np.bincount(batch, on_side) / np.maximum(np.bincount(batch), 1)
    return on_side - side_share[batch]


def _whole_batches_on_side(
    embedding: np.ndarray, cells: np.ndarray, on_side: np.ndarray, batch: np.ndarray
) -> np.ndarray:
    """A mask of the batches that have no gap, and are more likely all on the side than all off it.

    Centring hides which they are. Their uncentred means tell, as far as batch effects allow.
    """
    size = np.bincount(batch)
    n_side = np.bincount(batch, on_side)
    has_gap = n_side > 0
    side_share = n_side.sum() / size[has_gap].sum()
    log_odds = size * np.log(side_share / (1 - side_share))

    if np.count_nonzero(has_gap) >= _FEWEST_FOR_SPREAD:
        position = _uncentred_position(embedding, cells, _within_batches(on_side, batch))
        shift = (np.bincount(batch, position) - n_side) / np.maximum(size, 1)
        deviation = shift - shift[has_gap].mean()  # about 1 for a batch that is on the side
        variance = max(shift[has_gap].var(ddof=1), np.finfo(np.float64).eps)
        log_odds += (deviation - 1 / 2) / variance
    return ~has_gap & (log_odds > 0)


def _uncentred_position(
    embedding: np.ndarray, cells: np.ndarray, contrast: np.ndarray
) -> np.ndarray:
    """Where cells lie along the step from the rest to the side within a batch, in such steps."""
    parts = chunks(len(cells))
    step = np.sum([contrast[rows] @ embedding[cells[rows]] for rows in parts], axis=0)
    step /= contrast @ contrast
    return np.concatenate([embedding[cells[rows]] @ step for rows in parts]) / (step @ step)


def _best_count(descending: np.ndarray, distance: float) -> int:
    """How many of a batch's highest cells to lower by `distance`, for the least sum of squares."""
    n_cells = len(descending)
    counts = np.arange(n_cells)
    deviations = descending.astype(np.float64) - descending.mean()
    sums = np.cumsum(deviations) - deviations
    change = distance * counts * (n_cells - counts) / n_cells - 2 * sums
    return int(np.argmin(change))
