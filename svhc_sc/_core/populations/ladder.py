"""A *ladder*: tight groups in a row, such as doses, or wild type, heterozygote and knockout.

Wherever a ladder is cut, its sides are about as wide as those of an even gradient. So no cut is
sharp, and a discriminant blurs the gaps. The evidence is in all of them together. They lie along
the first axis, which was not chosen for them, so no cell need be held out.
"""

from __future__ import annotations

from math import comb, exp, log
from typing import NamedTuple

import numpy as np

from . import settings
from .candidates import Trial
from .cloud import Cloud

_FEWEST_RUNGS = 3  # two are a matter for the main tests
_LEAST_SHARE = 1e-7  # single precision, for rungs that are each one point


class Ladder(NamedTuple):
    """Cells on a line, parted into *rungs* at their widest spacings."""

    log_pvalue: float
    gaps: np.ndarray  # the last cell below each, the widest gap first
    spacing: float  # the mean in the rung where it is widest


def try_ladder(cloud: Cloud, groups: np.ndarray | None, level: float) -> Trial | None:
    """Divide a ladder at the widest gap that leaves any `groups` whole. None if there is none.

    Beside real gaps, a narrower one may be chance. It is tested again in its own part.
    """
    line = cloud.coordinates[:, 0].astype(np.float64)
    ascending = np.sort(line[: cloud.n_tested])
    ladder = surest_ladder(ascending, cloud.free_share)
    pvalue = np.array([exp(ladder.log_pvalue)])
    if pvalue > level:
        return None

    for gap in ladder.gaps:
        below, above = ascending[gap : gap + 2]
        on_side = line > (below + above) / 2
        if groups is not None:
            is_tested_side = on_side[: cloud.n_tested]
            on_side = _with_their_groups(on_side, groups)
            if (on_side[: cloud.n_tested] != is_tested_side).any():
                continue
        separation = np.array([1 - ladder.spacing / (above - below)])
        return Trial(pvalue, pvalue, separation, 0, line, on_side)
    return None


def _with_their_groups(on_side: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Put each group where its first cell is, which is a tested one unless it has only outliers."""
    _, first_cells = np.unique(groups, return_index=True)
    return on_side[first_cells][groups]


def surest_ladder(ascending: np.ndarray, free_share: float = 1.0) -> Ladder:
    """The ladder with the least p-value, which is corrected for that choice by Bonferroni."""
    n_cells = len(ascending)
    widest_first = np.argsort(-np.diff(ascending))
    rung_counts = np.arange(_FEWEST_RUNGS, n_cells // settings.SMALLEST_POPULATION + 1)
    # A shape is a number of rungs, and the number of cells in the smallest.
    n_shapes = np.sum(n_cells // rung_counts - settings.SMALLEST_POPULATION + 1)

    surest = Ladder(0.0, widest_first[:0], np.nan)
    for n_rungs in rung_counts[rung_counts <= settings.MOST_RUNGS]:
        ladder = _with_gaps(ascending, widest_first[: n_rungs - 1], free_share)
        if ladder is None:  # nor will there be one with more gaps
            break
        corrected = ladder.log_pvalue + log(n_shapes)
        if corrected < surest.log_pvalue:
            surest = ladder._replace(log_pvalue=corrected)
    return surest


def _with_gaps(ascending: np.ndarray, gaps: np.ndarray, free_share: float) -> Ladder | None:
    """Test the rungs that these gaps leave. There is no ladder if one is too small.

    On an even line the spacings are exponential. So if m of them sum to w, the chance that k others
    all exceed g is (w / (w + k g)) ** m. One peak allows a body to be denser than its tails, so
    every rung counts as having the fewest cells of any, and the widest spacing of any.
    """
    last = np.append(np.sort(gaps), len(ascending) - 1)
    first = np.append(0, last[:-1] + 1)
    fewest_cells = int((last - first).min()) + 1
    narrowest_gap = ascending[gaps[-1] + 1] - ascending[gaps[-1]]
    if fewest_cells < settings.SMALLEST_POPULATION or narrowest_gap == 0:
        return None

    n_rungs = len(gaps) + 1
    spacing = ((ascending[last] - ascending[first]) / (last - first)).max()
    n_spacings = n_rungs * (fewest_cells - 1)
    width = n_spacings * spacing
    width_share = width / (width + len(gaps) * narrowest_gap)
    log_chance = free_share * n_spacings * log(max(width_share, _LEAST_SHARE))
    n_placings = comb(len(ascending) - n_rungs * fewest_cells + len(gaps), len(gaps))
    return Ladder(log_chance + log(n_placings), gaps, spacing)
