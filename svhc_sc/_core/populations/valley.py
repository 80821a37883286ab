"""The test for many cells: do they thin out at one place along a line?

One population has one peak. So between any two stretches of the line it is at least as dense as
the thinner of them, whatever its shape. A gap is a *valley* that is thinner than both its sides.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from . import settings


def best_cut(position: np.ndarray, on_side: np.ndarray) -> int:
    """Return how many cells lie below the cut that misplaces the fewest. The side is the higher.

    It is 0 if that cut misplaces half of either part. A gap there is within it, and not between.
    """
    order = np.argsort(position)
    side_below = np.cumsum(on_side[order])[:-1]
    n_side = np.count_nonzero(on_side)
    n_rest = len(position) - n_side
    rest_above = n_rest - (np.arange(1, len(position)) - side_below)
    is_tied = np.diff(position[order]) == 0
    cut = np.where(is_tied, np.inf, side_below + rest_above).argmin()
    is_between = 2 * side_below[cut] < n_side and 2 * rest_above[cut] < n_rest
    return int(cut) + 1 if is_between and not is_tied[cut] else 0


def valley_pvalues(ascending: np.ndarray, n_below: int, free_share: float = 1.0) -> np.ndarray:
    """Test sorted positions for a valley after the first `n_below`. A cell counts as `free_share`.

    If the density is even, a window's share of the width of window and valley together has a beta
    distribution, set by their numbers of spacings. Any single peak makes that share larger on one
    side at least. So the side with the larger p-value counts.

    Returns that p-value, and one for a tail that thins with the distance from the peak. A rare
    population is often diffuse, and its wide gap is far less likely in such a tail.
    """
    n_cells = len(ascending)
    n_smaller = min(n_below, n_cells - n_below)
    if n_smaller < settings.SMALLEST_POPULATION:
        return np.ones(2)
    line = ascending.astype(np.float64) - ascending[n_cells // 2]  # from the peak

    # The arrays are (valleys, 2 sides, windows). Cells are counted outwards from the innermost.
    reach = (np.array(settings.VALLEY_REACHES) * n_smaller).astype(np.int64)[:, None, None]
    innermost = np.array([[n_below - 1], [n_below]])
    outwards = np.array([[-1], [1]])
    n_beyond = np.array([[n_below], [n_cells - n_below]]) - 1 - reach
    first_share, last_share = np.array(settings.SIDE_WINDOWS).T
    first = reach + (first_share * n_beyond).astype(np.int64)
    last = reach + np.ceil(last_share * n_beyond).astype(np.int64)
    valley = line[innermost - outwards * (reach + 1)], line[innermost + outwards * reach]
    window = line[innermost + outwards * first], line[innermost + outwards * last]
    valley_spacings = 2 * reach + 1
    window_spacings = last - first

    with np.errstate(divide="ignore", invalid="ignore"):  # tied cells give widths of zero
        ratio = np.abs((valley[1] - valley[0]) / (window[1] - window[0]))
        density = valley_spacings / (window_spacings * ratio)  # as a share of the window's
        in_tail = (density < settings.DENSEST_IN_TAIL) & (valley[0] * window[1] > 0)
        log_ratio = np.abs(np.log(valley[1] / valley[0]) / np.log(window[1] / window[0]))
        window_share = 1 / (1 + np.stack([ratio, np.where(in_tail, log_ratio, ratio)]))
    pvalues = betainc(free_share * window_spacings, free_share * valley_spacings, window_share)
    pvalues = np.where(density < settings.DENSEST_VALLEY, np.nan_to_num(pvalues, nan=1), 1)
    return simes(simes(pvalues).max(axis=2))


def simes(pvalues: np.ndarray) -> np.ndarray:
    """Combine the p-values along the last axis. It suits tests that are positively dependent."""
    n_tests = pvalues.shape[-1]
    return (np.sort(pvalues) * n_tests / np.arange(1, n_tests + 1)).min(axis=-1)
