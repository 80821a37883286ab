"""Related modules under one parent, and a tree in which all of these are clades."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..data.filling import filled
from ..distances.metrics import PEARSON
from ..runtime import memory
from ..runtime.workers import Workers
from ..trees.clustering import GROUP_PENALTY, build_tree, is_matrix_free, tree_of_distances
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
    checked: CheckedMatrix,
    correlations: np.ndarray | None,
    searched: np.ndarray,
    groups: np.ndarray,
    workers: Workers,
) -> tuple[Tree, np.ndarray]:
    """The average-linkage tree in which each of `groups` is a clade, and those clades' nodes.

    Elements that are in no group and were not `searched` correlate with nothing, so they are
    not compared.
    """
    compared = searched | groups.any(axis=1)
    compared[:2] |= compared.sum() < 2
    own = groups[compared]
    if correlations is None:
        what = f"The tree of {len(own):,} correlated genes"
        chosen = filled(checked.take_elements(np.flatnonzero(compared)), workers)
        if not is_matrix_free(chosen.matrix, PEARSON, "average", has_missing=False):
            memory.require(9 * len(own) ** 2, what, "Select fewer genes with `mask_var`.")
        forced = build_tree(chosen, PEARSON, "average", workers, own)
    else:
        distances = np.subtract(1, squareform(correlations, checks=False), dtype=np.float64)
        forced = tree_of_distances(distances, "average", own)
    left, right = forced.order[forced.spans[:, :2]].T
    unshared = own.sum(axis=1).max() - (own[left] & own[right]).sum(axis=1)
    tree = _with_rest(forced.children, forced.height - GROUP_PENALTY * unshared, compared)
    node_at = {(start, stop): node for node, (start, _, stop) in enumerate(tree.spans.tolist())}
    places = [np.flatnonzero(group[tree.order]) for group in groups.T]
    return tree, np.array([node_at[own[0], own[-1] + 1] for own in places], dtype=np.int64)


def _with_rest(children: np.ndarray, height: np.ndarray, compared: np.ndarray) -> Tree:
    """The other elements join at a correlation of 0, two by two so that the tree stays shallow."""
    n = len(compared)
    ids = np.append(np.flatnonzero(compared), n + np.arange(len(children)))
    merges, waiting = ids[children].tolist(), deque(np.flatnonzero(~compared).tolist())
    while waiting:
        first = waiting.popleft()
        merges.append([first, waiting.popleft() if waiting else ids[-1]])
        if len(merges) < n - 1:
            waiting.append(n + len(merges) - 1)
    return from_merges(np.array(merges), np.append(height, np.ones(n - 1 - len(height))))
