"""The test for many cells: is there a valley along a direction that a cell did not help choose?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.cuts import best_cuts
from ..kernels.sides import move_to_nearer_side
from ..kernels.simes import simes
from ..runtime.workers import Workers
from . import settings
from .candidates import Candidates, Trial
from .cloud import Cloud, size_of_smaller
from .doubts import Doubts
from .nearby_gaps import in_empty_gap
from .valley import separations, simes_of_each, valley_pvalues

_POSITIONS_PER_JOB = 2**22  # candidates times cells; a job then takes about 100 MB


class _Views(NamedTuple):
    """Cells seen along a direction for each candidate, with a cut between its side and the rest."""

    position: np.ndarray  # (candidates, all cells)
    ascending: np.ndarray  # (candidates, tested cells)
    n_below: np.ndarray  # 0 if no cut tells the sides apart

    def above_cut(self) -> np.ndarray:
        last_below = self.ascending[np.arange(len(self.n_below)), self.n_below - 1]
        return self.position > last_below[:, None]


class _Job(NamedTuple):
    """Candidates that are tested together, on the first `n_cells` of the cloud."""

    candidates: np.ndarray
    n_cells: int


def try_many(
    cloud: Cloud,
    groups: np.ndarray,
    candidates: Candidates,
    level: float,
    workers: Workers,
    *,
    keep_sides: bool,
) -> Trial:
    """Test the candidates, whose masks are of the `groups`.

    With `keep_sides`, the gap must lie between the groups. Otherwise they are only a first guess.
    """
    sides = candidates.sides
    pvalue = np.empty(len(sides))
    separation = np.empty(len(sides))
    is_refitted = np.empty(len(sides), dtype=bool)

    def test(job: _Job) -> None:
        """Test some candidates along their own discriminants, and along refitted ones."""
        sample = cloud.sample(job.n_cells)
        on_side = sides[job.candidates].take(groups[: job.n_cells], axis=1)
        first = _views(sample.positions(on_side), on_side)
        refitted = _refitted(sample, on_side, first.position, keep_sides=keep_sides)
        ascending = np.concatenate([first.ascending, refitted.ascending])
        n_below = np.concatenate([first.n_below, refitted.n_below])
        pvalues = valley_pvalues(ascending, n_below, cloud.free_share).reshape(2, -1)
        widths = separations(ascending, n_below).reshape(2, -1)
        better = np.argmin(pvalues, axis=0)
        pvalue[job.candidates] = simes(pvalues.T)
        separation[job.candidates] = np.choose(better, widths)
        is_refitted[job.candidates] = better

    n_side = sides @ np.bincount(groups[: cloud.n_tested], minlength=sides.shape[1])
    n_smaller = np.minimum(n_side, cloud.n_tested - n_side)
    workers.map(test, _jobs(n_smaller, cloud.n_tested))

    doubts = Doubts(cloud, level)
    is_rare = n_smaller < settings.RARE_SHARE * cloud.n_tested
    while True:
        best = _choose(pvalue, separation, is_rare, level)
        # The least of these is Simes's p-value, for the null that the clade has no gap at all.
        pvalue_searched = simes_of_each(pvalue)
        holds = pvalue_searched[best] <= level
        if keep_sides and not holds:  # the groups keep their tree, which a cut would cross
            best = _surest(pvalue[: candidates.n_clades], separation[: candidates.n_clades])
        position, on_side = _divide(cloud, sides[best][groups], is_refitted[best], keep_sides)
        if not holds:
            break

        is_shallow = separation[best] < settings.WIDE_SEPARATION
        least = doubts.least_pvalue(on_side, position, may_be_shallow=is_shallow)
        pvalue[best] = max(pvalue[best], least)
        pvalue_searched[best] = max(pvalue_searched[best], least)
        if least <= level:
            break

    if not keep_sides:
        on_side = _without_strays(on_side, groups)
    return Trial(pvalue, pvalue_searched, separation, best, position, on_side)


def _without_strays(on_side: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the cells that a cut takes from a group, if they are a tail or the group is small.

    Even a wide gap may hold the tail of a large population, or a rare one. Cells that are cut off
    from either would pass for a population of their own.
    """
    n_smaller = size_of_smaller(on_side)
    size = np.bincount(groups)
    share_on_side = np.bincount(groups, on_side) / size
    is_tail = np.minimum(share_on_side, 1 - share_on_side) < settings.STRAY_SHARE
    stays_whole = is_tail | (size < settings.SMALL_GROUP_SHARE * n_smaller)

    mended = np.where(stays_whole[groups], (share_on_side > 1 / 2)[groups], on_side)
    if 2 * np.count_nonzero(mended != on_side) >= n_smaller:  # they are the side, and no strays
        return on_side
    return mended


def _jobs(n_smaller: np.ndarray, n_tested: int) -> list[_Job]:
    """Halve the cells for each candidate while that leaves enough on its smaller side.

    Both sides are thinned alike, which leaves the shape of the density as it is.
    """
    n_halvings = np.log2(np.maximum(n_smaller / settings.ENOUGH_ON_A_SIDE, 1)).astype(np.int64)
    jobs = []
    for halvings in np.unique(n_halvings).tolist():
        n_cells = n_tested // 2**halvings
        candidates = np.flatnonzero(n_halvings == halvings)
        per_job = max(_POSITIONS_PER_JOB // n_cells, 1)
        for start in range(0, len(candidates), per_job):
            jobs.append(_Job(candidates[start : start + per_job], n_cells))
    return jobs


def _choose(pvalue: np.ndarray, separation: np.ndarray, is_rare: np.ndarray, level: float) -> int:
    """The widest of the candidates that hold by Bonferroni's bound, or else the surest of all.

    The smallest p-value favours large sides, even if their boundary cuts through a rare population
    that lies between them. A rare side's wide gap goes first if it only just holds, since it may
    not hold again at the lower level of a later step.
    """
    holds_alone = pvalue * len(pvalue) <= level
    only_just_holds = holds_alone & (pvalue > settings.FRAGILE_SHARE_OF_LEVEL * level)
    is_fragile = is_rare & only_just_holds & (separation > settings.WIDE_SEPARATION)
    for is_eligible in (is_fragile, holds_alone):
        if is_eligible.any():
            return int(np.argmax(np.where(is_eligible, separation, -1)))
    return _surest(pvalue, separation)


def _surest(pvalue: np.ndarray, separation: np.ndarray) -> int:
    return int(np.lexsort((-separation, pvalue))[0])


def _divide(
    cloud: Cloud, on_side: np.ndarray, is_refitted: bool, keep_sides: bool
) -> tuple[np.ndarray, np.ndarray]:
    """All cells' positions for one candidate, and which are above its cut, if it has one."""
    tested_side = on_side[None, : cloud.n_tested]
    position = cloud.positions(tested_side)
    if is_refitted:
        views = _refitted(cloud, tested_side, position, keep_sides=keep_sides)
    else:
        views = _views(position, tested_side)
    position, ascending, n_below = (rows[0] for rows in views)
    if n_below > 0:
        on_side = position > ascending[in_empty_gap(ascending, n_below) - 1]
    return position, on_side


def _refitted(
    cloud: Cloud, on_side: np.ndarray, position: np.ndarray, *, keep_sides: bool
) -> _Views:
    """Refit each discriminant to the sides that it gives.

    Clusters seldom end exactly at a gap, and the cells that they misplace tilt the direction.
    """
    fitted_side = on_side.copy()
    position = position.copy()
    for _ in range(settings.REFITS):
        unsettled = move_to_nearer_side(position, fitted_side)
        if len(unsettled) == 0:
            break
        position[unsettled] = cloud.positions(fitted_side[unsettled])
    views = _views(position, fitted_side)
    if not keep_sides:
        return views

    # The direction may have drifted to some other gap, which is no evidence about these groups.
    is_above = views.above_cut()[:, : cloud.n_tested]
    n_misplaced = np.count_nonzero(is_above != on_side, axis=1)
    n_side = np.count_nonzero(on_side, axis=1)
    has_stayed = 2 * n_misplaced < np.minimum(n_side, cloud.n_tested - n_side)
    return views._replace(n_below=np.where(has_stayed, views.n_below, 0))


def _views(position: np.ndarray, on_side: np.ndarray) -> _Views:
    ascending = np.sort(position[:, : on_side.shape[1]], axis=1)
    return _Views(position, ascending, best_cuts(position, ascending, on_side))
