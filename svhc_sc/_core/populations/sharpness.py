"""How sharply a candidate divides few cells. The same measure serves the data and the draws."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtri

from ..kernels.sides import centred, hold_out, side_moments
from . import settings
from .candidates import Candidates
from .cloud import Cloud

LEAST_SPREAD = 1e-9  # positions are of the order of one, and each side may be a single point
_LEAST_RATIO = 1e-3  # held-out sides may overlap or even swap, and the ratio is to be logged


def sharpness_of(points: np.ndarray, candidates: Candidates, cloud: Cloud) -> np.ndarray:
    """How much farther apart the held-out sides are than the two parts of a normal distribution.

    The distance between the sides is measured in the sum of their spreads. Both count, since a tail
    is wide and a population is not. The log of the ratio to a normal is then divided by its rough
    standard error, or else a few cells that are close by chance would always be sharpest.

    `points` are the cloud's tested cells or draws like them, (draws, cells, axes), and the result
    is (draws, candidates). A candidate with too small a side gets minus infinity.
    """
    sides = candidates.sides
    n_side = sides.sum(axis=2)
    in_normal, standard_error = _yardsticks(points.shape[1])
    ratio = np.maximum(_held_out_distance(points, sides, cloud) / in_normal[n_side], _LEAST_RATIO)
    sharpness = np.log(ratio) / standard_error[n_side]
    sharpness[:, candidates.n_clades :] -= settings.HANDICAP_OF_CUT
    sharpness[np.isnan(sharpness)] = -np.inf
    return sharpness


@cache  # for fewer than `MANY_CELLS` sizes
def _yardsticks(n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The distance in a normal and the standard error, by the size of a side. NaN if too small."""
    n_side = np.arange(n_cells + 1.0)
    n_side[np.minimum(n_side, n_cells - n_side) < settings.SMALLEST_POPULATION] = np.nan
    n_rest = n_cells - n_side
    return _distance_in_normal(n_side / n_cells), np.sqrt(1 / (n_side - 1) + 1 / (n_rest - 1))


def _held_out_distance(points: np.ndarray, sides: np.ndarray, cloud: Cloud) -> np.ndarray:
    """How far each side is from the rest along its discriminant, in the sum of their spreads."""
    all_sides = sides.reshape(-1, sides.shape[2])  # the kernels take one row for each candidate
    response = centred(all_sides)
    directions = response.reshape(sides.shape) @ points * cloud.weights
    positions = (directions @ points.transpose(0, 2, 1)).reshape(all_sides.shape)
    hold_out(positions, np.square(points) @ cloud.weights, response)
    efficiency = restore_step(positions, all_sides, cloud)

    # A side that the design nearly explains has a step that is mostly guessed.
    distance = distance_in_spreads(positions, all_sides) * efficiency
    return distance.reshape(sides.shape[:2])


def distance_in_spreads(positions: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For each row, how far the side's mean is above the rest's, in the sum of their spreads."""
    (rest_mean, side_mean), spreads = side_moments(positions, sides)
    return (side_mean - rest_mean) / np.maximum(spreads.sum(axis=0), LEAST_SPREAD)


def restore_step(positions: np.ndarray, sides: np.ndarray, cloud: Cloud) -> np.ndarray:
    """Put back, in place, the part of the step between the sides that the design took out.

    A batch that is mostly on one side has much of the step in its mean, so centring it smears the
    gap. This gives the positions that a joint fit of side and design would.

    Returns each side's *efficiency*: the share of its variance that the design leaves.
    """
    if not cloud.is_residual:
        return np.ones(len(sides))
    n_tested = sides.shape[1]
    response = centred(sides).T
    free = response.copy()
    cloud.design.remove_from(free, n_tested)

    tested = positions[:, :n_tested].T
    free_squares = np.square(free).sum(axis=0)
    step = (free * tested).sum(axis=0) / np.maximum(free_squares, LEAST_SPREAD)
    tested += step * (response - free)
    return free_squares / np.maximum(np.square(response).sum(axis=0), LEAST_SPREAD)


def _distance_in_normal(share: np.ndarray) -> np.ndarray:
    """The distance over the spreads, if a standard normal is cut with `share` of it above."""
    cut = -ndtri(share)
    density = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    upper_mean = density / share
    lower_mean = -density / (1 - share)
    upper_spread = np.sqrt(1 + cut * upper_mean - upper_mean**2)
    lower_spread = np.sqrt(1 + cut * lower_mean - lower_mean**2)
    return (upper_mean - lower_mean) / (upper_spread + lower_spread)
