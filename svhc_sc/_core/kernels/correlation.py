"""From sums to a correlation: the rules that every route shares, for scalars, arrays and lanes.

The *centred* sum of squares is that about the mean, Σ w x² - (Σ w x)² / Σ w. The argument `centre`
is 1 for Pearson's correlation and 0 for the cosine, which leaves the mean in.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from . import inlined
from .lanes import if_above, sqrt

MIN_SHARED = 3
"""A pair that shares fewer records has no correlation to speak of, and gets 0."""

_ROUNDING = 1e-12  # the share of a sum of squares that may be rounding error


@inlined
def varies(centred: Any, squares: Any) -> Any:
    """Whether a centred sum of squares is more than the rounding error of the uncentred one."""
    return centred > _ROUNDING * squares


def constant_floor(count: Any, sums: np.ndarray, squares: np.ndarray, centre: float) -> np.ndarray:
    """The centred sum of squares up to which an element is constant, from Σ w, Σ w v and Σ w v².

    These are sums before batches are centred: their means alone must not make an element vary.
    The floor of an element that is constant already is infinite.
    """
    centred = squares - centre * sums * sums / np.maximum(count, 1)
    return np.where(varies(centred, squares), _ROUNDING * squares, np.inf)


@inlined
def pair_correlation(count: Any, product: Any, of_i: Any, of_j: Any, centre: float) -> Any:
    """The correlation of elements i and j, or 0 where it is unknown.

        r = (n Σxy - Σx Σy) / √((n Σx² - (Σx)²) (n Σy² - (Σy)²))

    All sums are weighted, and over the records that both have. `count` is n and `product` is Σxy.
    `of_i` and `of_j` are each element's (Σx, Σx², `constant_floor`).
    """
    sum_i, squares_i, floor_i = of_i
    sum_j, squares_j, floor_j = of_j
    removed_i = sum_i * centre
    removed_j = sum_j * centre
    # These are n times the centred sums of squares, which saves the divisions.
    centred_i = count * squares_i - removed_i * sum_i
    centred_j = count * squares_j - removed_j * sum_j
    r = (count * product - removed_i * sum_j) / sqrt(centred_i * centred_j)

    # Lanes cannot branch, so each rule chooses between two values.
    r = if_above(centred_i, count * floor_i, r, 0.0)
    r = if_above(centred_j, count * floor_j, r, 0.0)
    r = if_above(count, MIN_SHARED - 0.5, r, 0.0)
    # Rounding can take r just outside [-1, 1].
    at_least_minus_one = if_above(r, -1.0, r, -1.0)
    return if_above(r, 1.0, 1.0, at_least_minus_one)
