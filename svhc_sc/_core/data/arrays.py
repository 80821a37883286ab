"""Euclidean distances between the rows of small dense arrays, and sums of rows by their label."""

from __future__ import annotations

import numpy as np
from scipy import sparse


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


def indicators(labels: np.ndarray, n_labels: int | None = None) -> sparse.csr_array:
    """Return a matrix (labels, rows) with 1 where the row has the label. Labels count from 0."""
    n_rows = len(labels)
    shape = None if n_labels is None else (n_labels, n_rows)
    return sparse.csr_array((np.ones(n_rows), (labels, np.arange(n_rows))), shape)
