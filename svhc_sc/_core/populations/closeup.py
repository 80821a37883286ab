"""Whether a valley is still there in a stretch of cells too straight to have made it by bending.

A ball around the place where two sides meet cuts a piece out of the cloud. A ball is convex, so the
piece of one population has one peak too. In a small ball a path is straight, and shows no valley.
"""

from __future__ import annotations

import numpy as np

from ..data.points import squared_lengths
from ..kernels.cuts import best_cuts
from . import settings
from .cloud import size_of_smaller
from .valley import separations, valley_pvalues

_CELLS_AT_CONTACT = 10  # their mean has a third of one cell's noise
_ROUNDS_TO_CONTACT = 3  # it seldom moves after these
_BALL_RATIO = 1.6  # of the cells in one ball to those in the next smaller
_INNER_SHARE = 0.25  # of a side: the cells that show where the cloud runs between the sides
_FEWEST_ON_A_SIDE = 8  # which leaves two inner cells


def has_straight_valley(points: np.ndarray, on_side: np.ndarray) -> bool:
    """Whether some ball holds a valley between the two sides, and is straight."""
    nearest_first = np.argsort(squared_lengths(points - _contact(points, on_side)))
    points = points[nearest_first]
    on_side = on_side[nearest_first]

    while size_of_smaller(on_side) >= _FEWEST_ON_A_SIDE:
        position, sag = _along_chord(points, on_side)
        if sag < settings.MOST_SAG and _has_clear_valley(position, on_side):
            return True
        n_cells = int(len(points) / _BALL_RATIO)
        points = points[:n_cells]
        on_side = on_side[:n_cells]
    return False


def _contact(points: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """One place where the sides meet. Each in turn moves to its cells nearest to the other."""
    smaller, larger = sorted([points[on_side], points[~on_side]], key=len)
    in_smaller = smaller.mean(axis=0)
    for _ in range(_ROUNDS_TO_CONTACT):
        in_larger = _mean_of_nearest(larger, in_smaller)
        in_smaller = _mean_of_nearest(smaller, in_larger)
    return (in_smaller + in_larger) / 2


def _mean_of_nearest(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    return _mean_of_lowest(points, squared_lengths(points - target), _CELLS_AT_CONTACT)


def _mean_of_lowest(points: np.ndarray, values: np.ndarray, n_points: int) -> np.ndarray:
    return points[np.argsort(values)[:n_points]].mean(axis=0)


def _along_chord(points: np.ndarray, on_side: np.ndarray) -> tuple[np.ndarray, float]:
    """The cells' positions on the chord from the rest's mean to the side's, and its *sag*.

    That is how far from the chord the innermost cells lie, as a share of its length. Noise adds to
    it, so few cells never pass for straight. Nor does one of many tilt the chord towards itself.
    """
    side = points[on_side]
    rest = points[~on_side]
    rest_mean = rest.mean(axis=0)
    chord = side.mean(axis=0) - rest_mean
    position = points @ chord

    inner_side = _mean_of_lowest(side, position[on_side], int(_INNER_SHARE * len(side)))
    inner_rest = _mean_of_lowest(rest, -position[~on_side], int(_INNER_SHARE * len(rest)))
    offset = (inner_side + inner_rest) / 2 - rest_mean
    with np.errstate(invalid="ignore"):  # sides with the same mean give NaN, which is not straight
        offset -= chord * (offset @ chord) / (chord @ chord)
        return position, float(np.sqrt((offset @ offset) / (chord @ chord)))


def _has_clear_valley(position: np.ndarray, on_side: np.ndarray) -> bool:
    ascending = np.sort(position)[None]
    n_below = best_cuts(position[None], ascending, on_side[None])
    if separations(ascending, n_below).item() < settings.CLOSE_UP_SEPARATION:
        return False
    return valley_pvalues(ascending, n_below).item() < settings.CLOSE_UP_LEVEL
