"""The test for many cells: is there a valley along a direction that a cell did not help choose?"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import false_discovery_control

from ..runtime.workers import Workers
from . import settings
from .bridge import Links
from .candidates import Trial
from .cloud import Cloud, nearer_side
from .valley import best_cut, separation, simes, valley_pvalue


class _View(NamedTuple):
    """Cells seen along one direction, with a cut between a side and the rest."""

    position: np.ndarray  # of all cells
    ascending: np.ndarray  # the positions of the tested cells
    n_below: int  # 0 if no cut tells the sides apart


class _Evidence(NamedTuple):
    pvalue: float
    separation: float
    is_refitted: bool


def try_many(
    cloud: Cloud,
    groups: np.ndarray,
    sides: np.ndarray,
    level: float,
    workers: Workers,
    *,
    keep_sides: bool,
) -> Trial:
    """Test the candidates in `sides`, a mask of the groups for each.

    With `keep_sides`, the gap must lie between the groups. Otherwise they are only a first guess.
    """
    test = partial(_test, cloud, groups[: cloud.n_tested], keep_sides=keep_sides)
    evidence = workers.map(test, sides)
    pvalue = np.array([found.pvalue for found in evidence])
    separations = np.array([found.separation for found in evidence])

    # Links are costly, so only the candidate that is about to be chosen is checked for a bridge.
    links = Links(cloud)
    while True:
        best = _choose(pvalue, separations, level)
        on_side = sides[best][groups]
        view = _first_view(cloud, on_side[: cloud.n_tested])
        if evidence[best].is_refitted:
            view = _refitted_view(cloud, on_side[: cloud.n_tested], view, keep_sides=keep_sides)
        if view.n_below > 0:
            on_side = view.position > view.ascending[view.n_below - 1]

        # The least of these is Simes's p-value, for the null that the clade has no gap at all.
        pvalue_searched = false_discovery_control(pvalue)
        is_in_doubt = (
            pvalue_searched[best] <= level and separations[best] < settings.WIDE_SEPARATION
        )
        if not (is_in_doubt and links.is_bridged(on_side[: cloud.n_tested])):
            return Trial(pvalue, pvalue_searched, separations, best, view.position, on_side)
        pvalue[best] = 1


def _test(cloud: Cloud, groups: np.ndarray, side: np.ndarray, *, keep_sides: bool) -> _Evidence:
    """Test one candidate along its own discriminant, and along a refitted one."""
    sample, on_side = _enough_cells(cloud, side[groups])
    first = _first_view(sample, on_side)
    views = (first, _refitted_view(sample, on_side, first, keep_sides=keep_sides))
    pvalues = np.array([valley_pvalue(view.ascending, view.n_below) for view in views])
    better = int(np.argmin(pvalues))
    view = views[better]
    return _Evidence(float(simes(pvalues)), separation(view.ascending, view.n_below), better == 1)


def _choose(pvalue: np.ndarray, separations: np.ndarray, level: float) -> int:
    """The widest of the candidates that hold by Bonferroni's bound, or else the surest of all.

    The smallest p-value favours large sides, even if their boundary cuts through a rare population
    that lies between them. A wide gap that only just holds goes first: it is a rare population's,
    and may not hold again at the lower level of a later step.
    """
    holds_alone = pvalue * len(pvalue) <= level
    only_just_holds = holds_alone & (pvalue > settings.FRAGILE_SHARE_OF_LEVEL * level)
    is_fragile = only_just_holds & (separations > settings.WIDE_SEPARATION)
    for is_eligible in (is_fragile, holds_alone):
        if is_eligible.any():
            return int(np.argmax(np.where(is_eligible, separations, -1)))
    return int(np.lexsort((-separations, pvalue))[0])


def _enough_cells(cloud: Cloud, on_side: np.ndarray) -> tuple[Cloud, np.ndarray]:
    """A random part of the cells that has enough on each side, and their part of the mask.

    Both sides are thinned alike, which leaves the shape of the density as it is.
    """
    n_side = np.count_nonzero(on_side)
    n_smaller = min(n_side, cloud.n_tested - n_side)
    if n_smaller <= settings.ENOUGH_ON_A_SIDE:
        return cloud, on_side
    n_kept = int(cloud.n_tested * settings.ENOUGH_ON_A_SIDE / n_smaller)
    return cloud.sample(n_kept), on_side[:n_kept]


def _first_view(cloud: Cloud, on_side: np.ndarray) -> _View:
    return _view(cloud.positions(on_side), on_side)


def _refitted_view(cloud: Cloud, on_side: np.ndarray, first: _View, *, keep_sides: bool) -> _View:
    """Refit the discriminant to the sides that it gives.

    Clusters seldom end exactly at a gap, and the cells that they misplace tilt the direction.
    """
    if on_side.all() or not on_side.any():  # a side holds only outliers
        return first
    fitted_side = on_side
    position = first.position
    for _ in range(settings.REFITS):
        moved = nearer_side(position[: cloud.n_tested], fitted_side)
        if np.array_equal(moved, fitted_side) or moved.all() or not moved.any():
            break
        fitted_side = moved
        position = cloud.positions(fitted_side)
    if position is first.position:
        return first
    view = _view(position, fitted_side)
    if keep_sides and view.n_below > 0:
        is_above = position[: cloud.n_tested] > view.ascending[view.n_below - 1]
        if is_above[on_side].mean() <= 1 / 2 or is_above[~on_side].mean() >= 1 / 2:
            return view._replace(n_below=0)  # it has drifted to some other gap
    return view


def _view(position: np.ndarray, on_side: np.ndarray) -> _View:
    tested = position[: len(on_side)]
    ascending = np.sort(tested)
    return _View(position, ascending, best_cut(ascending, np.sort(tested[on_side])))
