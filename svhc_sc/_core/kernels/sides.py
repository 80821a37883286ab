"""Passes over cells that lie along a line, each on a candidate's side or in its rest.

`positions` and `on_side` have a row for each candidate. `positions` may have further columns, for
cells that were not tested.
"""

from __future__ import annotations

import numpy as np

from . import summing_kernel


def centred(on_side: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The response of a discriminant: each row of the mask, less its mean."""
    response = np.empty(on_side.shape, dtype)
    _centre(np.ascontiguousarray(on_side), response)
    return response


def side_moments(positions: np.ndarray, on_side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations, (2, candidates), of the rest and then of the side.

    A part with too few cells gets 0.
    """
    means = np.empty((2, len(on_side)))
    spreads = np.empty((2, len(on_side)))
    on_side = np.ascontiguousarray(on_side)
    _find_means(positions, on_side, means)
    _find_spreads(positions, on_side, means, spreads)
    return means, spreads


def nearer_side(positions: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """Whether each position is nearer the side's mean than the rest's, which is the lower."""
    means = np.empty((2, len(on_side)))
    _find_means(positions, np.ascontiguousarray(on_side), means)
    middle = (means[0] + means[1]) / 2
    return positions > middle.astype(positions.dtype)[:, None]


@summing_kernel
def hold_out(positions: np.ndarray, leverage: np.ndarray, response: np.ndarray) -> None:
    """Turn fitted positions, in place, into those that each cell has if it is left out of the fit.

    The discriminant is a ridge regression of the side on the coordinates, for which this has a
    closed form. It needs no folds, and so no seed.

    `leverage` has a row for each cloud, and the clouds have equally many candidates, in turn.
    """
    per_cloud = len(response) // len(leverage)
    for row in range(len(response)):
        position = positions[row]
        own_response = response[row]
        own_weight = leverage[row // per_cloud]
        for cell in range(len(own_response)):
            without_own = position[cell] - own_weight[cell] * own_response[cell]
            position[cell] = without_own / (np.float32(1) - own_weight[cell])


@summing_kernel
def _centre(on_side: np.ndarray, response: np.ndarray) -> None:
    n_cells = on_side.shape[1]
    for row in range(len(on_side)):
        is_member = on_side[row]
        own_response = response[row]
        n_side = 0
        for cell in range(n_cells):
            n_side += is_member[cell]
        share = n_side / n_cells
        for cell in range(n_cells):
            own_response[cell] = 1 - share if is_member[cell] else -share


@summing_kernel
def _find_means(positions: np.ndarray, on_side: np.ndarray, means: np.ndarray) -> None:
    n_cells = on_side.shape[1]
    for row in range(len(on_side)):
        position = positions[row]
        is_member = on_side[row]
        n_side = 0.0
        side_sum = 0.0
        total = 0.0
        for cell in range(n_cells):
            weight = np.float64(is_member[cell])
            n_side += weight
            side_sum += weight * position[cell]
            total += position[cell]
        means[0, row] = (total - side_sum) / max(n_cells - n_side, 1)
        means[1, row] = side_sum / max(n_side, 1)


@summing_kernel
def _find_spreads(
    positions: np.ndarray, on_side: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> None:
    n_cells = on_side.shape[1]
    for row in range(len(on_side)):
        position = positions[row]
        is_member = on_side[row]
        rest_mean = means[0, row]
        side_mean = means[1, row]
        n_side = 0.0
        rest_squares = 0.0
        side_squares = 0.0
        for cell in range(n_cells):
            weight = np.float64(is_member[cell])
            n_side += weight
            rest_squares += (1 - weight) * (position[cell] - rest_mean) ** 2
            side_squares += weight * (position[cell] - side_mean) ** 2
        spreads[0, row] = np.sqrt(rest_squares / max(n_cells - n_side - 1, 1))
        spreads[1, row] = np.sqrt(side_squares / max(n_side - 1, 1))
