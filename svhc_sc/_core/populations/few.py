"""The test for few cells: would the same search divide an even gradient as sharply?"""

from __future__ import annotations

import numpy as np

from ..kernels.sides import side_moments
from . import settings
from .candidates import Candidates, Trial
from .cloud import Cloud, size_of_smaller
from .doubts import Doubts
from .sharpness import LEAST_SPREAD, restore_step, sharpness_of
from .simulation import Simulation

_STEPS_ON_CURVE = np.linspace(0, 1, 101)


def try_few(
    cloud: Cloud, candidates: Candidates, level: float, simulation: Simulation, *, keep_sides: bool
) -> Trial | None:
    """Test the candidates, whose masks are (1, candidates, tested cells).

    There is no trial if each has a side that is too small.
    """
    sides = candidates.sides[0]
    sharpness = sharpness_of(cloud.tested[None], candidates, cloud)[0]
    best = int(np.argmax(sharpness))
    if sharpness[best] == -np.inf:
        return None
    pvalue = simulation.pvalues(cloud, sharpness, level)
    positions = cloud.positions(sides)
    restore_step(positions, sides, cloud)

    # An outlier joins the side that it is nearer.
    means, spreads = side_moments(positions, sides)
    nearer = positions > means.mean(axis=0)[:, None]
    with_outliers = np.hstack([sides, nearer[:, cloud.n_tested :]])

    doubts = Doubts(cloud, level)
    while pvalue[best] <= level:
        least = doubts.least_pvalue(with_outliers[best], positions[best], may_be_shallow=True)
        pvalue[best] = max(pvalue[best], least)
        if least <= level:
            break
        sharpness[best] = -np.inf
        best = int(np.argmax(sharpness))
    if keep_sides and pvalue[best] > level:  # the groups keep their tree, which a cut would cross
        best = int(np.argmax(sharpness[: candidates.n_clades]))

    separations = _separations(sides, means, spreads)

    # A cell that Ward's tree misplaced changes sides, unless that leaves a side too small.
    on_side = nearer[best]
    n_smaller = size_of_smaller(on_side[: cloud.n_tested])
    if keep_sides or pvalue[best] > level or n_smaller < settings.SMALLEST_POPULATION:
        on_side = with_outliers[best]
    return Trial(pvalue, pvalue, separations, best, positions[best], on_side)


def _separations(sides: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """For each candidate, the separation of two normal curves that are fitted to its sides.

    The spacings of so few cells would give a ragged density.
    """
    n_side = np.count_nonzero(sides, axis=1)
    size = np.array([sides.shape[1] - n_side, n_side])
    spread = np.maximum(spread, LEAST_SPREAD)

    between = mean[0] + (mean[1] - mean[0]) * _STEPS_ON_CURVE[:, None, None]
    curves = size / spread * np.exp(-np.square((between - mean) / spread) / 2)
    density = curves.sum(axis=1)  # (points, candidates)
    has_sides = (size.min(axis=0) >= settings.SMALLEST_POPULATION) & (mean[0] < mean[1])
    thinner_peak = np.where(has_sides, np.minimum(density[0], density[-1]), 1)
    return np.where(has_sides, 1 - density.min(axis=0) / thinner_peak, 0)
