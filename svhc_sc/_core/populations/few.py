"""The test for few cells: would the same search divide an even gradient as sharply?"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..kernels.ward import ward_clades
from . import settings
from .candidates import Trial
from .cloud import Cloud, centred, hold_out, nearer_side, size_of_smaller
from .doubts import Doubts

_LEAST_RATIO = 1e-3  # held-out sides may overlap or even swap, and the ratio is to be logged
_POINTS_ON_CURVE = 101
_LEAST_SPREAD = 1e-9  # positions are of the order of one, and each side may be a single point


def try_few(
    cloud: Cloud,
    sides: np.ndarray,
    n_merges: int,
    level: float,
    rng: np.random.Generator,
    *,
    keep_sides: bool,
) -> Trial | None:
    """Test the candidates in `sides`, a mask of the tested cells for each.

    They are compared with the best of the `n_merges` highest merges of Ward's tree in simulated
    data. There is no trial if each has a side that is too small.
    """
    points = cloud.tested.astype(np.float64)
    sharpness = _sharpness(points[None], sides[None], cloud.weights)[0]
    best = int(np.argmax(sharpness))
    if sharpness[best] == -np.inf:
        return None
    null = _simulate(cloud, n_merges, sharpness[best], level, rng)
    pvalue = _tail_probability(null, sharpness)
    positions = cloud.positions(sides)

    # An outlier joins the side that it is nearer.
    nearer = nearer_side(positions, sides)
    with_outliers = np.hstack([sides, nearer[:, cloud.n_tested :]])

    doubts = Doubts(cloud, level)
    while pvalue[best] <= level:
        least = doubts.least_pvalue(with_outliers[best], positions[best], may_be_shallow=True)
        pvalue[best] = max(pvalue[best], least)
        if least <= level:
            break
        sharpness[best] = -np.inf
        best = int(np.argmax(sharpness))

    tested_positions = positions[:, : cloud.n_tested].astype(np.float64)
    separations = _separations(tested_positions, sides)

    # A cell that Ward's tree misplaced changes sides, unless that leaves a side too small.
    on_side = nearer[best]
    n_smaller = size_of_smaller(on_side[: cloud.n_tested])
    if keep_sides or pvalue[best] > level or n_smaller < settings.SMALLEST_POPULATION:
        on_side = with_outliers[best]
    return Trial(pvalue, pvalue, separations, best, positions[best], on_side)


def _separations(positions: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For each candidate, the separation of two normal curves that are fitted to its sides.

    The spacings of so few cells would give a ragged density.
    """
    separations = np.zeros(len(sides))
    parts = np.stack([~sides, sides])
    is_testable = parts.sum(axis=2).min(axis=0) >= settings.SMALLEST_POPULATION
    parts = parts[:, is_testable]
    size = parts.sum(axis=2)
    mean, spread = _mean_and_spread(positions[is_testable], parts, size)
    spread = np.maximum(spread, _LEAST_SPREAD)

    between = np.linspace(mean[0], mean[1], _POINTS_ON_CURVE)[:, None]
    curves = size / spread * np.exp(-np.square((between - mean) / spread) / 2)
    density = curves.sum(axis=1)  # (points, candidates)
    depth = 1 - density.min(axis=0) / np.minimum(density[0], density[-1])
    separations[is_testable] = np.where(mean[0] < mean[1], depth, 0)
    return separations


def _sharpness(points: np.ndarray, sides: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much farther apart the held-out sides are than the two parts of a normal distribution.

    The distance between the sides is measured in the sum of their spreads. Both count, since a tail
    is wide and a population is not. The log of the ratio to a normal is then divided by its rough
    standard error, or else a few cells that are close by chance would always be sharpest.

    `points` are (draws, cells, axes), and `sides` (draws, candidates, cells). A candidate with too
    small a side gets minus infinity.
    """
    n_cells = points.shape[1]
    n_side = sides.sum(axis=2)
    is_testable = np.minimum(n_side, n_cells - n_side) >= settings.SMALLEST_POPULATION
    n_side = np.where(is_testable, n_side, n_cells // 2)  # any size that can be divided by
    n_rest = n_cells - n_side

    response = centred(sides, points.dtype)
    position = (response @ points * weights) @ points.transpose(0, 2, 1)
    leverage = np.square(points) @ weights
    hold_out(position, leverage[:, None], response)
    side_mean, side_spread = _mean_and_spread(position, sides, n_side)
    rest_mean, rest_spread = _mean_and_spread(position, ~sides, n_rest)
    distance = (side_mean - rest_mean) / np.maximum(side_spread + rest_spread, _LEAST_SPREAD)

    ratio = np.maximum(distance / _distance_in_normal(n_side / n_cells), _LEAST_RATIO)
    standard_error = np.sqrt(1 / (n_side - 1) + 1 / (n_rest - 1))
    return np.where(is_testable, np.log(ratio) / standard_error, -np.inf)


def _mean_and_spread(
    position: np.ndarray, is_member: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weights = is_member.astype(position.dtype)
    mean = np.einsum("...i,...i->...", position, weights) / size
    deviations = position - mean[:, :, None]
    deviations *= weights
    squares = np.einsum("...i,...i->...", deviations, deviations)
    return mean, np.sqrt(squares / (size - 1))


def _distance_in_normal(share: np.ndarray) -> np.ndarray:
    """The distance over the spreads, if a standard normal is cut with `share` of it above."""
    cut = -ndtri(share)
    density = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    upper_mean = density / share
    lower_mean = -density / (1 - share)
    upper_spread = np.sqrt(1 + cut * upper_mean - upper_mean**2)
    lower_spread = np.sqrt(1 + cut * lower_mean - lower_mean**2)
    return (upper_mean - lower_mean) / (upper_spread + lower_spread)


def _simulate(
    cloud: Cloud, n_merges: int, observed: float, level: float, rng: np.random.Generator
) -> np.ndarray:
    """The sharpest division of each of as many single populations as it takes to judge the data."""
    null = np.empty(0)
    while len(null) < settings.MOST_DRAWS:
        draws = _even_gradients(cloud, rng)
        sides = ward_clades(draws, n_merges)
        sharpest = _sharpness(draws, sides, cloud.weights).max(axis=1)
        null = np.append(null, sharpest)

        if _is_settled(null, observed, level):
            break
    return null


def _is_settled(null: np.ndarray, observed: float, level: float) -> bool:
    """Whether more draws could hardly move the p-value across its level."""
    n_reaching = np.count_nonzero(null >= observed)
    n_at_level = level * len(null)
    margin = settings.SETTLED_DEVIATIONS * np.sqrt(n_at_level)
    if n_at_level >= 1 and abs(n_reaching - n_at_level) > margin:
        return True
    pvalue = _tail_probability(null, np.array([observed])).item()
    return not 1 / settings.SETTLED_FACTOR < pvalue / level < settings.SETTLED_FACTOR


def _even_gradients(cloud: Cloud, rng: np.random.Generator) -> np.ndarray:
    """Uniform draws, adjusted like the cells, and with exactly their spread on each axis.

    Of all shapes with one peak, the uniform is the nearest to having two.
    """
    n_cells, n_axes = cloud.tested.shape
    columns = rng.random((n_cells, settings.DRAWS_PER_ROUND * n_axes))
    cloud.design.remove_from(columns, n_cells)
    draws = columns.reshape(n_cells, -1, n_axes).transpose(1, 0, 2)
    orthonormal, _ = np.linalg.qr(draws)
    return orthonormal * np.sqrt(cloud.squares)


def _tail_probability(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of draws that reach each observed value, or beyond the draws, a fitted tail.

    The tail is exponential, like that of the log of a ratio. Its rate is estimated from few draws,
    and the probability is averaged over that uncertainty, which makes it larger.
    """
    descending = np.sort(null)[::-1]
    n_reaching = (descending >= observed[:, None]).sum(axis=1)
    counted = (n_reaching + 1) / (len(null) + 1)

    n_tail = max(int(settings.TAIL_SHARE * len(null)), settings.FEWEST_IN_TAIL)
    threshold = descending[n_tail]
    if not -np.inf < threshold < descending[0]:  # the draws are too few or too alike for a fit
        return counted
    total_excess = (descending[:n_tail] - threshold).sum()
    excess = np.maximum(observed - threshold, 0)
    fitted = (n_tail + 1) / (len(null) + 1) * (1 + excess / total_excess) ** -n_tail
    return np.where(n_reaching >= settings.FEWEST_IN_TAIL, counted, fitted)
