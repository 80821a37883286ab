"""Euclidean distances between the rows of small dense arrays."""

from __future__ import annotations

import numpy as np


def squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of `rows` to each of `others`, by one matrix product."""
    sums = squared_lengths(rows)[:, None] + squared_lengths(others)
    return np.maximum(sums - 2 * rows @ others.T, 0)  # rounding can fall below zero


def nearest_neighbours(points: np.ndarray, n_neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of each of a few thousand rows at most, nearest first, and their distances."""
    squares = squared_distances(points, points)
    np.fill_diagonal(squares, np.inf)
    neighbours = np.argpartition(squares, range(n_neighbours), axis=1)[:, :n_neighbours]
    return neighbours, np.sqrt(np.take_along_axis(squares, neighbours, axis=1))
