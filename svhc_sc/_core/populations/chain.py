"""The signs of a path among cells that are too few to be linked to ten neighbours each."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial.distance import cdist

from . import settings


def sides_touch(points: np.ndarray, on_side: np.ndarray) -> bool:
    """Whether the sides come nearer to each other than cells usually are to their neighbours.

    Only the order of the distances counts, and a bend hardly changes that.
    """
    distances = cdist(points, points)
    is_within = on_side[:, None] == on_side
    gap = distances[~is_within].min()
    np.fill_diagonal(is_within, False)

    n_nearer = np.count_nonzero(distances[is_within] < gap)
    n_links = settings.LINKS_PER_CELL * len(points)
    half_of_pairs = np.count_nonzero(is_within) / 2
    return bool(n_nearer < min(n_links, half_of_pairs))


def is_chain(points: np.ndarray) -> bool:
    """Whether the shortest tree that joins the cells is mostly one line, with short twigs."""
    leading = np.unique(points[:, : settings.AXES_OF_CHAIN], axis=0)  # SciPy drops edges of 0
    tree = minimum_spanning_tree(cdist(leading, leading))

    # In a tree, the cell that is farthest from any other is one end of the longest line.
    one_end = dijkstra(tree, directed=False, indices=0).argmax()
    longest_line = dijkstra(tree, directed=False, indices=one_end).max()
    return bool(longest_line > settings.LEAST_LINE_IN_CHAIN * tree.sum())
