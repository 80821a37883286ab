"""The test for few cells: would an even gradient, searched for its best split, divide as sharply?

Of all shapes with one peak, the even one is the nearest to having two.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..kernels.ward import highest_clades
from . import settings
from .cells import Design

_TINY = 1e-9  # positions are of the order of one, and each side may be a single point
_LEAST_RATIO = 1e-3  # held-out sides may overlap or even swap, and the ratio is to be logged
_DRAWS = 40, 160, 600  # a further round is drawn only while the p-value is near its level
_NEAR = 8  # a p-value within this factor of its level is not settled yet
_IN_TAIL = 10  # the fewest draws to which the tail is fitted; of many, it takes one in this many


def held_out_positions(points: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Place each cell along a discriminant of its side that was fitted without it.

    `points` are (sets, cells, principal axes), and `sides` are masks, (sets, splits, cells). The
    discriminant is a ridge regression, for which leaving one out has a closed form. The ridge keeps
    the faint axes, which are mostly noise, from counting as much as the strong ones.
    """
    squares = np.square(points).sum(axis=1, keepdims=True)
    weights = 1 / np.maximum(squares + np.median(squares, axis=2, keepdims=True), _TINY**2)
    leverage = (np.square(points) @ weights.swapaxes(1, 2)).swapaxes(1, 2)
    response = (sides - sides.mean(axis=2, keepdims=True)).astype(points.dtype)
    fitted = (response @ points * weights) @ points.swapaxes(1, 2)
    return (fitted - leverage * response) / (1 - leverage)


def simulated_pvalue(
    points: np.ndarray, on_side: np.ndarray, design: Design, level: float, rng: np.random.Generator
) -> float:
    """Test a split of `points`, which are the design's residuals on their principal axes."""
    observed = sharpness(points[None], on_side[None, None], design).item()
    if observed <= 0:  # no sharper than the parts of a normal cloud
        return 1.0
    null = np.empty(0)
    for n_draws in _DRAWS:
        draws = _even_gradients(points, design, n_draws, rng)
        by_split = sharpness(draws, candidate_splits(draws), design)
        by_split[:, -min(settings.CUT_AXES, points.shape[1]) :] -= settings.HANDICAP_OF_CUT
        null = np.append(null, by_split.max(axis=1))
        pvalue = _tail_probability(null, observed)
        if not level / _NEAR < pvalue < level * _NEAR:
            break
    return pvalue


def candidate_splits(points: np.ndarray) -> np.ndarray:
    """Masks of the ways to divide each set of centred points: (sets, splits, cells).

    They are the top clades of Ward's tree, and the best cut across each leading axis. Those are for
    populations that lie side by side along a gradient, which the tree follows.
    """
    n_cells = points.shape[1]
    lines = points[:, :, : settings.CUT_AXES].swapaxes(1, 2)
    ascending = np.sort(lines)
    n_below = np.arange(1, n_cells)
    between = np.square(ascending.cumsum(axis=2)[..., :-1]) / (n_below * (n_cells - n_below))
    cuts = lines > np.take_along_axis(ascending, between.argmax(axis=2)[..., None], axis=2)
    return np.concatenate([highest_clades(points, settings.TOP_MERGES), cuts], axis=1)


def _even_gradients(
    points: np.ndarray, design: Design, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw uniform cells, adjusted like the real ones, and with their spread on each axis."""
    n_cells, n_axes = points.shape
    uniform = design.residuals(rng.random((n_cells, n_draws * n_axes)))
    scores, _ = np.linalg.qr(uniform.reshape(n_cells, n_draws, n_axes).swapaxes(0, 1))
    return scores * np.linalg.norm(points, axis=0)


def sharpness(points: np.ndarray, sides: np.ndarray, design: Design) -> np.ndarray:
    """How much farther apart the held-out sides are than the two parts of a normal distribution.

    The distance between the sides is measured in the sum of their spreads. Both count, since a tail
    is wide and a population is not. The log of the ratio to a normal is then divided by its rough
    standard error, or else a few cells that are close by chance would always be sharpest.
    """
    n_cells = sides.shape[2]
    position = held_out_positions(points, sides).reshape(-1, n_cells)
    on_side = sides.reshape(-1, n_cells)
    efficiency = np.ones(len(on_side))
    if design.n_terms:
        # The positions that a joint fit of side and design gives. A side that the design nearly
        # explains has a step that is mostly guessed, and counts for less.
        side = on_side - on_side.mean(axis=1, keepdims=True)
        free = design.residuals(side.T).T
        free_squares = np.maximum(np.square(free).sum(axis=1), _TINY)
        position += (side - free) * ((free * position).sum(axis=1) / free_squares)[:, None]
        efficiency = free_squares / np.maximum(np.square(side).sum(axis=1), _TINY)

    n_side = on_side.sum(axis=1)
    is_large = np.minimum(n_side, n_cells - n_side) >= settings.SMALLEST_POPULATION
    n_side = np.where(is_large, n_side, n_cells // 2)
    ratio = (
        efficiency * distance_in_spreads(position, on_side) / _distance_in_normal(n_side / n_cells)
    )
    standard_error = np.sqrt(1 / (n_side - 1) + 1 / (n_cells - n_side - 1))
    z = np.log(np.maximum(ratio, _LEAST_RATIO)) / standard_error
    return np.where(is_large, z, -np.inf).reshape(sides.shape[:2])


def distance_in_spreads(position: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """For each row, how far the side's mean is above the rest's, in the sum of their spreads."""
    means = []
    spreads = []
    for part in (on_side, ~on_side):
        size = part.sum(axis=-1)
        mean = (position * part).sum(axis=-1) / np.maximum(size, 1)
        squares = (np.square(position - mean[..., None]) * part).sum(axis=-1)
        means.append(mean)
        spreads.append(np.sqrt(squares / np.maximum(size - 1, 1)))
    return (means[0] - means[1]) / np.maximum(spreads[0] + spreads[1], _TINY)


def _distance_in_normal(share: np.ndarray) -> np.ndarray:
    """The distance over the spreads, if a standard normal is cut with `share` of it above."""
    cut = -ndtri(share)
    density = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    upper_mean = density / share
    lower_mean = -density / (1 - share)
    upper_spread = np.sqrt(1 + cut * upper_mean - upper_mean**2)
    lower_spread = np.sqrt(1 + cut * lower_mean - lower_mean**2)
    return (upper_mean - lower_mean) / (upper_spread + lower_spread)


def _tail_probability(null: np.ndarray, observed: float) -> float:
    """The share of draws that reach the observed value, or beyond the draws, a fitted tail.

    The tail is exponential, like that of the log of a ratio. Its rate is estimated from few draws,
    and the probability is averaged over that uncertainty, which makes it larger.
    """
    descending = np.sort(null)[::-1]
    n_reaching = np.count_nonzero(descending >= observed)
    n_tail = max(len(null) // _IN_TAIL, _IN_TAIL)
    threshold = descending[n_tail]
    if n_reaching >= _IN_TAIL or not -np.inf < threshold < descending[0]:
        return (n_reaching + 1) / (len(null) + 1)
    total_excess = (descending[:n_tail] - threshold).sum()
    beyond = (1 + (observed - threshold) / total_excess) ** -n_tail
    return float((n_tail + 1) / (len(null) + 1) * beyond)
