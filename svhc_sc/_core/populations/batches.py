"""Finding a gap again in each batch, where the batches hold its sides in different shares.

Centring moves a batch that is mostly one population further than an even one. Along a boundary's
direction each batch then has its gap in another place, and one cut would part cells by batch.
"""

from __future__ import annotations

import numpy as np


def cut_each_batch(position: np.ndarray, on_side: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Redraw a boundary that holds, with the sides equally far apart in every batch."""
    distance = _distance_within_batches(position, on_side, batch)
    if distance <= 0:
        return on_side
    redrawn = np.empty_like(on_side)
    order = np.lexsort((-position, batch))
    for cells in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        n_side = _best_count(position[cells], distance)
        if n_side == 0:  # the batch is all on one side, and its centred positions do not say which
            redrawn[cells] = on_side[cells].mean() > 1 / 2
        else:
            redrawn[cells] = np.arange(len(cells)) < n_side
    return redrawn if 0 < redrawn.sum() < len(redrawn) else on_side


def _distance_within_batches(position: np.ndarray, on_side: np.ndarray, batch: np.ndarray) -> float:
    """The slope of position on side, given the batch. It is 0 if no batch has both sides."""
    side_share = np.bincount(batch, on_side) / np.maximum(np.bincount(batch), 1)
    contrast = on_side - side_share[batch]
    squares = contrast @ contrast
    return float(contrast @ position / squares) if squares > 0 else 0.0


def _best_count(descending: np.ndarray, distance: float) -> int:
    """How many of a batch's highest cells to lower by `distance`, for the least sum of squares."""
    n_cells = len(descending)
    counts = np.arange(n_cells)
    deviations = descending.astype(np.float64) - descending.mean()
    sums = np.cumsum(deviations) - deviations
    change = distance * counts * (n_cells - counts) / n_cells - 2 * sums
    return int(np.argmin(change))
