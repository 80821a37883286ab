"""Moving a cut to a gap close by. A cut is the number of sorted cells that come before it."""

from __future__ import annotations

import numpy as np

from . import settings


def in_empty_gap(ascending: np.ndarray, n_below: int) -> int:
    """Move a cut to an empty stretch that is wider than the way there, if there is one.

    A candidate may end just short of its gap. The cells that it leaves on the wrong side would
    later pass for a population.
    """
    cuts, spacings = _cuts_within_reach(ascending, n_below)
    widest = int(cuts[np.argmax(spacings)])
    span_of_both = ascending[max(widest, n_below)] - ascending[min(widest, n_below) - 1]
    way_there = span_of_both - spacings.max()
    return widest if spacings.max() > way_there else n_below


def nearest_gap(descending: np.ndarray, n_above: int) -> int:
    """The cells above the nearest spacing that is at least half as wide as any other close by."""
    cuts, spacings = _cuts_within_reach(descending, n_above)
    at_gaps = cuts[spacings >= spacings.max() / 2]
    return int(at_gaps[np.argmin(np.abs(at_gaps - n_above))])


def _cuts_within_reach(line: np.ndarray, cut: int) -> tuple[np.ndarray, np.ndarray]:
    """The cuts that `cut` may move to, and the spacing of the sorted `line` at each."""
    reach = int(settings.FARTHEST_MOVE_OF_CUT * min(cut, len(line) - cut))
    cuts = np.arange(cut - reach, cut + reach + 1)
    return cuts, np.abs(line[cuts] - line[cuts - 1])
