"""Rough groups of cells, which are first guesses and not findings."""

from __future__ import annotations

import numpy as np

from ..kernels.ward import highest_clades
from .rows import chunks, group_means, renumbered


def ward_centres(seeds: np.ndarray, n_groups: int) -> np.ndarray:
    """The mean of each group, if Ward's tree of some cells is cut into so many."""
    # A seed's group is the last clade that holds it, which is the smallest.
    clades = highest_clades(seeds[None], n_groups - 1)[0]
    last_clade = (clades * np.arange(1, len(clades) + 1)[:, None]).max(axis=0)
    _, groups = renumbered(last_clade)
    return group_means(seeds, groups, groups.max() + 1)


def nearest_centre(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each point's group. A centre that is nearest to none gets no number."""
    centres = centres.astype(points.dtype)
    half_squares = np.square(centres).sum(axis=1) / 2
    nearest = np.empty(len(points), np.int64)
    for rows in chunks(len(points)):
        nearest[rows] = np.argmax(points[rows] @ centres.T - half_squares, axis=1)
    return renumbered(nearest)[1]
