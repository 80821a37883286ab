"""Euclidean distances between the rows of small dense arrays."""

from __future__ import annotations

import numpy as np


def squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of `rows` to each of `others`, by one matrix product."""
    sums = squared_lengths(rows)[:, None] + squared_lengths(others)
    return np.maximum(sums - 2 * rows @ others.T, 0)  # rounding can fall below zero
