"""Each point's nearest neighbours, among as many points as a square matrix can hold."""

from __future__ import annotations

import numpy as np

from . import kernel
from .lanes import LANES, if_above, load, store, zeros


def nearest_neighbours(points: np.ndarray, n_neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of each row of `points`, nearest first, and their distances.

    There must be more than `n_neighbours` points. Of tied ones, the first is nearer.
    """
    n_points, n_dimensions = points.shape
    n_blocks = -(-n_points // LANES)
    blocks = np.zeros((n_blocks, LANES, n_dimensions), points.dtype)
    blocks.reshape(-1, n_dimensions)[:n_points] = points
    products = points @ blocks.transpose(0, 2, 1).copy()

    neighbours = np.empty((n_points, n_neighbours), np.int64)
    squares = np.empty(neighbours.shape)
    _find_nearest(products, np.einsum("ij,ij->i", points, points), neighbours, squares)
    return neighbours, np.sqrt(np.maximum(squares, 0))  # rounding can fall below zero


@kernel
def _find_nearest(
    products: np.ndarray, own_products: np.ndarray, neighbours: np.ndarray, squares: np.ndarray
) -> None:
    """Fill `neighbours` and their squared distances, for a block of points at a time.

    `products` are of all points with each block, (blocks, points, LANES), and are used up.
    """
    n_points, n_neighbours = neighbours.shape
    found = np.empty((1, LANES), products.dtype)
    for block in range(len(products)):
        first = block * LANES
        n_lanes = min(LANES, n_points - first)

        # The squared distances, less a part that is the same for all of a point's neighbours.
        partial = products[block]
        for other in range(n_points):
            store(partial, other, load(partial, other) * -2 + own_products[other])
        for lane in range(n_lanes):
            partial[first + lane, lane] = np.inf

        for rank in range(n_neighbours):
            least = zeros(partial) + np.inf
            nearest = zeros(partial)
            for other in range(n_points):
                value = load(partial, other)
                nearest = if_above(least, value, other, nearest)
                least = if_above(least, value, value, least)
            store(found, 0, nearest)

            for lane in range(n_lanes):
                other = int(found[0, lane])
                neighbours[first + lane, rank] = other
                squares[first + lane, rank] = partial[other, lane] + own_products[first + lane]
                partial[other, lane] = np.inf
