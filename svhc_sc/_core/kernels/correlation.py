"""From sums to a correlation: the rules that every route shares, for scalars, arrays and lanes."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import inlined
from .lanes import if_above, sqrt

MIN_SHARED = 3
"""A pair that shares fewer records has no correlation to speak of, and gets 0."""

_ROUNDING = 1e-12


@inlined
def varies(spread: Any, squares: Any) -> Any:
    """Whether a centred sum of squares is more than the rounding error of the uncentred one."""
    return spread > _ROUNDING * squares


@inlined
def spread_floor(count: Any, first: np.ndarray, second: np.ndarray, centre: float) -> np.ndarray:
    """The sum of squares up to which an element is constant, from its Σ w (1, v, v²).

    These are sums before batches are centred: their means alone must not make an element vary.
    """
    spread = second - centre * first * first / np.maximum(count, 1)
    return np.where(varies(spread, second), _ROUNDING * second, np.inf)


@inlined
def pair_correlation(count: Any, product: Any, own: Any, other: Any, centre: float) -> Any:
    """Pearson's (`centre` 1) or the cosine (0), and 0 where it is unknown.

    `own` and `other` are (Σ w x, Σ w x², `spread_floor`), summed over the shared records.
    """
    pull_own, pull_other = own[0] * centre, other[0] * centre
    spread_own = count * own[1] - pull_own * own[0]
    spread_other = count * other[1] - pull_other * other[0]
    r = (count * product - pull_own * other[0]) / sqrt(spread_own * spread_other)
    r = if_above(spread_own, count * own[2], r, 0.0)
    r = if_above(spread_other, count * other[2], r, 0.0)
    r = if_above(count, MIN_SHARED - 0.5, r, 0.0)
    return if_above(r, 1.0, 1.0, if_above(r, -1.0, r, -1.0))
