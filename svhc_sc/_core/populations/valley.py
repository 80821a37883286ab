"""Whether the cells thin out at one place along a line.

One population has one peak. So between any two stretches of the line it is at least as dense as
the thinner of them, whatever its shape. A gap is a *valley* that is thinner than both its sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ..kernels.simes import simes
from ..kernels.valleys import compare_stretches
from . import settings


def valley_pvalues(
    ascending: np.ndarray,
    n_below: np.ndarray,
    free_share: float = 1.0,
    *,
    tails_thin_out: bool = True,
) -> np.ndarray:
    """Test each row of sorted positions for a valley after its first `n_below`.

    If the density is even, a window's share of the width of window and valley together has a beta
    distribution, set by their numbers of spacings. Any single peak makes that share larger on one
    side at least. So the side with the larger p-value counts.

    A cell counts as `free_share` of one.
    """
    # A rare population is often diffuse. Against a tail, which thins with the distance from the
    # peak, its gap is far less likely than against an even density. But a flat shoulder does not
    # thin, so this is for valleys that are wide by any measure.
    densest_in_tail = 1 - settings.WIDE_SEPARATION if tails_thin_out else 0.0
    valley = _compare(
        ascending, n_below, settings.VALLEY_REACHES, settings.SIDE_WINDOWS, densest_in_tail
    )

    is_deep = valley.density < settings.DENSEST_VALLEY
    window_spacings = free_share * valley.window_spacings[is_deep]
    valley_spacings = free_share * valley.spacings[is_deep]
    by_window = np.ones(is_deep.shape)
    by_window[is_deep] = betainc(window_spacings, valley_spacings, valley.window_share[is_deep])
    by_side = simes(by_window)
    return simes(np.maximum(by_side[..., 0], by_side[..., 1]))


def separations(ascending: np.ndarray, n_below: np.ndarray) -> np.ndarray:
    """For each row, one less the density of the valley as a share of the thinner side's."""
    valley = _compare(ascending, n_below, [settings.SEPARATION_REACH], [settings.SEPARATION_WINDOW])
    return np.fmax(1 - valley.density.max(axis=(1, 2, 3)), 0)


class _Valleys(NamedTuple):
    """Valleys around a cut, against windows beyond them: (rows, valleys, 2 sides, windows)."""

    spacings: np.ndarray
    window_spacings: np.ndarray
    density: np.ndarray  # as a share of the window's; NaN if there is nothing to compare
    window_share: np.ndarray  # of the width of both


def _compare(
    ascending: np.ndarray,
    n_below: np.ndarray,
    reaches: Sequence[float],
    windows: Sequence[tuple[float, float]],
    densest_in_tail: float = 0.0,
) -> _Valleys:
    valleys = np.full(
        (len(_Valleys._fields), len(ascending), len(reaches), 2, len(windows)), np.nan
    )
    compare_stretches(
        ascending,
        n_below,
        settings.SMALLEST_POPULATION,
        np.array(reaches),
        np.array(windows),
        densest_in_tail,
        valleys,
    )
    return _Valleys(*valleys)


def simes_of_each(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values, of which Simes's is the least.

    SciPy's function for this takes as long as testing the valleys.
    """
    order = np.argsort(pvalues)
    over_rank = pvalues[order] * len(pvalues) / np.arange(1, len(pvalues) + 1)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.minimum.accumulate(over_rank[::-1])[::-1]
    return adjusted
