"""Passes over cells that lie along a line, each on a candidate's side or in its rest.

`positions` and `on_side` have a row for each candidate. `positions` may have further columns, for
cells that were not tested.
"""

from __future__ import annotations

import numpy as np

from . import summing_kernel


def centred(on_side: np.ndarray) -> np.ndarray:
    """The response of a discriminant: each row of the mask, less its mean."""
    response = np.empty(on_side.shape, np.float32)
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


def move_to_nearer_side(positions: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """Put each cell, in place, on the side if it is nearer its mean than the rest's, the lower.

    Returns the rows in which a cell has moved.
    """
    means = np.empty((2, len(on_side)))
    n_moved = np.empty(len(on_side), np.int64)
    _find_means(positions, on_side, means)
    _move(positions, means, on_side, n_moved)
    return n_moved.nonzero()[0]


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


@summing_kernel
def _move(
    positions: np.ndarray, means: np.ndarray, on_side: np.ndarray, n_moved: np.ndarray
) -> None:
    for row in range(len(on_side)):
        position = positions[row]
        is_member = on_side[row]
        middle = np.float32((means[0, row] + means[1, row]) / 2)
        count = 0
        for cell in range(len(is_member)):
            is_nearer = position[cell] > middle
            count += is_nearer != is_member[cell]
            is_member[cell] = is_nearer
        n_moved[row] = count
