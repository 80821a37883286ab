"""Whether a thin side is only the far end of a *shoulder*: cells strewn out from a dense body.

Both tests go easy on such a side. The even gradients have no body, and the rule for tails takes
the cells to thin out with distance. And the outliers that both leave out may be what fills the
valley.
"""

from __future__ import annotations

import numpy as np

from ..data.points import squared_lengths
from . import settings
from .cloud import Cloud, size_of_smaller
from .valley import valley_pvalues


def shoulder_pvalue(cloud: Cloud, on_side: np.ndarray, position: np.ndarray) -> float:
    """The chance of such a valley in an even shoulder, or 0 if neither side is strewn out.

    The arrays cover all of the cloud's cells, and the side is the higher.
    """
    is_counted = np.ones(len(position), dtype=bool)
    is_counted[cloud.n_tested :] = _outliers_in_line(cloud, on_side[: cloud.n_tested])
    on_side = on_side[is_counted]
    position = position[is_counted]
    if not _has_strewn_side(on_side, position):
        return 0.0

    ascending = np.sort(position)[None]
    n_below = np.count_nonzero(~on_side[None], axis=1)
    pvalue = valley_pvalues(ascending, n_below, tails_thin_out=False).item()

    # The search has tried many cuts of the shoulder. Neighbouring ones are alike, so by trial they
    # count as the root of its cells.
    n_cuts = np.sqrt(size_of_smaller(on_side))
    return float(min(n_cuts * pvalue, 1))


def _has_strewn_side(on_side: np.ndarray, position: np.ndarray) -> bool:
    smaller, larger = sorted([position[on_side], position[~on_side]], key=len)
    if not 0 < len(smaller) <= settings.LARGEST_SHOULDER * len(position):
        return False
    return bool(smaller.std() > settings.LEAST_SPREAD_IN_SHOULDER * larger.std())


def _outliers_in_line(cloud: Cloud, on_side: np.ndarray) -> np.ndarray:
    """A mask of the outliers that lie as near the line through both sides as tested cells do.

    The others are outlying in some other way, and would only hide a gap.
    """
    outliers = cloud.coordinates[cloud.n_tested :]
    if len(outliers) == 0:
        return np.zeros(0, dtype=bool)
    # The cells are centred, so the line runs from the origin through either side's mean.
    direction = on_side.astype(outliers.dtype) @ cloud.tested
    direction /= np.linalg.norm(direction) or 1
    off_line = squared_lengths(cloud.coordinates) - np.square(cloud.coordinates @ direction)
    return off_line[cloud.n_tested :] <= off_line[: cloud.n_tested].max()
