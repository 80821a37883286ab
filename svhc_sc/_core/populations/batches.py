"""Finding a gap again in each batch, where the batches hold its sides in different shares.

Centring moves a batch that is mostly one population further than an even one. Along a boundary's
direction each batch then has its gap in another place, and one cut would part cells by batch.
"""

from __future__ import annotations

import numpy as np

from ..data.points import squared_lengths
from ..kernels.group_sums import add_to_groups
from . import settings
from .nearby_gaps import nearest_gap
from .rows import chunks

_FEWEST_FOR_SPREAD = 3  # batches with both sides, to tell how far batch effects go


def cut_each_batch(
    embedding: np.ndarray,
    cells: np.ndarray,
    position: np.ndarray,
    on_side: np.ndarray,
    batch: np.ndarray,
    *,
    are_aligned: bool = False,
) -> np.ndarray:
    """Redraw a boundary that holds, with the sides equally far apart in every batch.

    The last three arrays have a value for each of `cells`. If the batches `are_aligned`, those with
    both sides have their gap in one place already, and only the others are redrawn.
    """
    contrast = _within_batches(on_side, batch)
    if contrast @ position <= 0:  # as when no batch has both sides
        return on_side
    distance = contrast @ position / (contrast @ contrast)

    redrawn = on_side.copy()
    order = np.lexsort((-position, batch))
    for members in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        n_present = int(np.count_nonzero(on_side[members]))
        squares = _squares_left(position[members], distance)
        if not _is_about_right(squares, n_present):
            n_side = int(np.argmin(squares))  # 0 if the batch has no gap
        elif are_aligned:  # a new cut would bring back the strays
            continue
        else:
            n_side = nearest_gap(position[members], n_present)
        redrawn[members] = np.arange(len(members)) < n_side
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
    size = np.maximum(np.bincount(batch), 1)
    n_side = np.bincount(batch, on_side)
    has_gap = n_side > 0
    side_share = n_side.sum() / size[has_gap].sum()

    # Each batch's shift from those with a gap, in steps from the rest to the side.
    step, sums = _step_and_sums(embedding, cells, on_side, batch)
    shifts = (sums - np.outer(n_side, step)) / size[:, None]
    shifts = (shifts - shifts[has_gap].mean(axis=0)) / np.linalg.norm(step)
    along = shifts @ step / np.linalg.norm(step)  # about 1 for a batch that is on the side

    if np.count_nonzero(has_gap) >= _FEWEST_FOR_SPREAD:
        log_odds = size * np.log(side_share / (1 - side_share))
        variance = max(along[has_gap].var(ddof=1), np.finfo(np.float64).eps)
        log_odds += (along - 1 / 2) / variance
    else:
        # So few batches show little of how make-up varies. These are the odds of a beta-binomial.
        log_odds = settings.MAKE_UP_CONCENTRATION * (2 * side_share - 1) * np.log(size)
        # Nor do they show how far batch effects go, but the shift in other directions does.
        across = squared_lengths(shifts) - np.square(along)
        variance = np.maximum(across / settings.DIRECTIONS_OF_SHIFT, settings.LEAST_SHIFT_VARIANCE)
        log_odds += (np.clip(along, 0, 1) - 1 / 2) / variance
    return ~has_gap & (log_odds > 0)


def _step_and_sums(
    embedding: np.ndarray, cells: np.ndarray, on_side: np.ndarray, batch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step from the rest to the side within a batch, and the sum of each batch's cells."""
    contrast = _within_batches(on_side, batch)
    step = np.zeros(embedding.shape[1])
    sums = np.zeros((batch.max() + 1, embedding.shape[1]))
    for rows in chunks(len(cells)):
        values = embedding[cells[rows]]
        step += contrast[rows] @ values
        add_to_groups(np.ascontiguousarray(values), batch[rows].astype(np.int64), sums)
    return step / (contrast @ contrast), sums


def _is_about_right(squares: np.ndarray, n_above: int) -> bool:
    """Whether a batch's cut leaves a sum of squares that is near the least.

    With three populations in a row, the very least might be at another gap in each batch.
    """
    if not 0 < n_above < len(squares):
        return False
    return bool(squares[n_above] <= settings.WORST_CUT_OF_BATCH * squares.min())


def _squares_left(descending: np.ndarray, distance: float) -> np.ndarray:
    """A batch's sum of squares, if its 0, 1, ... highest cells are lowered by `distance`."""
    n_cells = len(descending)
    counts = np.arange(n_cells)
    deviations = descending.astype(np.float64) - descending.mean(dtype=np.float64)
    sums = np.cumsum(deviations) - deviations
    change = distance * counts * (n_cells - counts) / n_cells - 2 * sums
    return deviations @ deviations + distance * change
