"""Whether the cells thin out at one place along a line.

One population has one peak. So between any two stretches of the line it is at least as dense as
the thinner of them, whatever its shape. A gap is a *valley* that is thinner than both its sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ..kernels.stretches import find_stretches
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

    A cell counts as `free_share` of one. Centred within pairs, each has its mirror image.
    """
    has_sides, n_below = _usable_cuts(ascending, n_below)
    stretches = _Stretches.at(ascending, n_below, settings.VALLEY_REACHES, settings.SIDE_WINDOWS)
    is_deep = stretches.is_thinner_than(settings.DENSEST_VALLEY)

    # A rare population is often diffuse. Against a tail, which thins with the distance from the
    # peak, its gap is far less likely than against an even density. But a flat shoulder does not
    # thin, so this is for valleys that are wide by any measure.
    peak = ascending[:, ascending.shape[1] // 2, None, None]
    is_beyond_peak = (stretches.valley_start - peak) * (stretches.window_stop - peak) > 0
    is_wide = stretches.is_thinner_than(1 - settings.WIDE_SEPARATION)
    is_tail = tails_thin_out & is_beyond_peak & is_wide
    with np.errstate(divide="ignore", invalid="ignore"):  # in stretches that are not used
        share = np.where(is_tail, stretches.on_log_scale(peak).window_share, stretches.window_share)

    # The side with the larger p-value counts, so a valley must be deep from both.
    is_tested = is_deep & is_deep.any(axis=3, keepdims=True).all(axis=0)
    window_spacings = free_share * stretches.window_spacings[is_tested]
    valley_spacings = free_share * stretches.valley_spacings[is_tested]
    by_window = np.ones(share.shape)
    by_window[is_tested] = betainc(window_spacings, valley_spacings, share[is_tested])
    by_valley = simes(by_window).max(axis=0)
    return np.where(has_sides, simes(by_valley), 1)


def separations(ascending: np.ndarray, n_below: np.ndarray) -> np.ndarray:
    """For each row, one less the density of the valley as a share of the thinner side's."""
    has_sides, n_below = _usable_cuts(ascending, n_below)
    reaches = [settings.SEPARATION_REACH]
    stretches = _Stretches.at(ascending, n_below, reaches, [settings.SEPARATION_WINDOW])
    valley_spacing = (stretches.valley_width / stretches.valley_spacings)[0].ravel()
    side_spacing = (stretches.window_width / stretches.window_spacings).max(axis=0).ravel()
    has_valley = has_sides & (valley_spacing > side_spacing)
    return 1 - np.divide(side_spacing, valley_spacing, out=np.ones(len(n_below)), where=has_valley)


def _usable_cuts(ascending: np.ndarray, n_below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cuts leave a population on each side, and all cuts, with the others at the middle."""
    n_cells = ascending.shape[1]
    has_sides = np.minimum(n_below, n_cells - n_below) >= settings.SMALLEST_POPULATION
    return has_sides, np.where(has_sides, n_below, n_cells // 2)


class _Stretches(NamedTuple):
    """Valleys around a cut, and windows beyond them, each from the cut outwards.

    The arrays are (2 sides, rows, valleys, windows).
    """

    valley_start: np.ndarray
    valley_stop: np.ndarray
    window_start: np.ndarray
    window_stop: np.ndarray
    valley_spacings: np.ndarray
    window_spacings: np.ndarray

    @classmethod
    def at(
        cls,
        ascending: np.ndarray,
        n_below: np.ndarray,
        reaches: Sequence[float],
        windows: Sequence[tuple[float, float]],
    ) -> _Stretches:
        stretches = np.empty((len(cls._fields), 2, len(ascending), len(reaches), len(windows)))
        find_stretches(ascending, n_below, np.array(reaches), np.array(windows), stretches)
        return cls._make(stretches)

    @property
    def valley_width(self) -> np.ndarray:
        return np.abs(self.valley_stop - self.valley_start)

    @property
    def window_width(self) -> np.ndarray:
        return np.abs(self.window_stop - self.window_start)

    @property
    def window_share(self) -> np.ndarray:
        return self.window_width / (self.window_width + self.valley_width)

    def is_thinner_than(self, share: float) -> np.ndarray:
        """Whether a valley's density is under this share of a window's."""
        valley = self.valley_spacings * self.window_width
        window = self.window_spacings * self.valley_width
        return valley < share * window

    def on_log_scale(self, origin: np.ndarray) -> _Stretches:
        *ends, valley_spacings, window_spacings = self
        logs = [np.log(np.abs(end - origin)) for end in ends]
        return _Stretches._make([*logs, valley_spacings, window_spacings])


def simes(pvalues: np.ndarray) -> np.ndarray:
    """Simes's p-value for the last axis, which suits tests that are positively dependent."""
    return _over_rank(np.sort(pvalues, axis=-1)).min(axis=-1)


def simes_of_each(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values, of which Simes's is the least.

    SciPy's function for this takes as long as testing the valleys.
    """
    order = np.argsort(pvalues)
    descending = _over_rank(pvalues[order])[::-1]
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.minimum.accumulate(descending)[::-1]
    return adjusted


def _over_rank(ascending: np.ndarray) -> np.ndarray:
    n_tests = ascending.shape[-1]
    return ascending * n_tests / np.arange(1, n_tests + 1)
