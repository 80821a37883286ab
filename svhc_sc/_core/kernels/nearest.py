"""Each point's nearest neighbours, among as many points as a square matrix can hold."""

from __future__ import annotations

import numpy as np

from . import kernel


def nearest_neighbours(points: np.ndarray, n_neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of each row of `points`, nearest first, and their distances.

    There must be more than `n_neighbours` points. Of tied ones, the first is nearer.
    """
    points = np.ascontiguousarray(points)
    neighbours = np.zeros((len(points), n_neighbours), np.int64)
    squares = np.full(neighbours.shape, np.inf)
    products = points @ points.T
    _keep_nearest(products, products.diagonal().copy(), neighbours, squares)
    return neighbours, np.sqrt(np.maximum(squares, 0))  # rounding can fall below zero


@kernel
def _keep_nearest(
    products: np.ndarray, own_products: np.ndarray, neighbours: np.ndarray, squares: np.ndarray
) -> None:
    """Sort the nearest into `neighbours`. Their squared distances must start as infinity."""
    n_points, n_neighbours = neighbours.shape
    for point in range(n_points):
        row = products[point]
        kept = neighbours[point]
        kept_squares = squares[point]
        own_product = own_products[point]
        bound = np.inf
        for other in range(n_points):
            square = own_product + own_products[other] - (row[other] + row[other])
            if square >= bound or other == point:
                continue
            place = n_neighbours - 1
            while place > 0 and kept_squares[place - 1] > square:
                kept[place] = kept[place - 1]
                kept_squares[place] = kept_squares[place - 1]
                place -= 1
            kept[place] = other
            kept_squares[place] = square
            bound = kept_squares[n_neighbours - 1]
