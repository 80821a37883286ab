"""Related modules under one parent, and a tree in which all of these are clades."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..distances.metrics import PEARSON
from ..runtime.workers import Workers
from ..trees.clustering import GROUP_PENALTY, build_tree, tree_of_distances
from ..trees.tree import Tree, from_merges
from .part import correlation_at

RELATED = 0.25
"""Modules share a parent only if their scores correlate at least this much on average."""
_ERRORS = 3


def families(covariances: np.ndarray, n_units: int) -> list[np.ndarray]:
    """From the covariances of the modules' scores, the sets of two or more that are related."""
    if len(covariances) < 2:
        return []
    spread = np.sqrt(covariances.diagonal())
    distances = squareform(np.maximum(1 - covariances / np.outer(spread, spread), 0), checks=False)
    least = max(RELATED, correlation_at(_ERRORS, n_units))
    family = hierarchy.fcluster(hierarchy.linkage(distances, "average"), 1 - least, "distance")
    return [np.flatnonzero(family == label) for label in np.flatnonzero(np.bincount(family) > 1)]


def tree_around(
    checked: CheckedMatrix, correlations: np.ndarray | None, groups: np.ndarray, workers: Workers
) -> tuple[Tree, np.ndarray]:
    """The average-linkage tree in which each of `groups` is a clade, and those clades' nodes."""
    if correlations is None:
        forced = build_tree(checked, PEARSON, "average", workers, groups)
    else:
        distances = np.subtract(1, squareform(correlations, checks=False), dtype=np.float64)
        forced = tree_of_distances(distances, "average", groups)
    left, right = forced.order[forced.spans[:, :2]].T
    unshared = groups.sum(axis=1).max() - (groups[left] & groups[right]).sum(axis=1)
    tree = from_merges(forced.children, forced.height - GROUP_PENALTY * unshared)
    node_at = {(start, stop): node for node, (start, _, stop) in enumerate(tree.spans.tolist())}
    places = [np.flatnonzero(group[tree.order]) for group in groups.T]
    return tree, np.array([node_at[own[0], own[-1] + 1] for own in places], dtype=np.int64)
