"""Families of related modules, and the stored tree, in which modules and families are clades."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..data.filling import with_missing_filled
from ..distances.metrics import PEARSON
from ..runtime import memory
from ..runtime.audience import option
from ..runtime.workers import Workers
from ..trees.clustering import (
    GROUP_PENALTY,
    MATRIX_BYTES,
    build_tree,
    is_matrix_free,
    tree_of_distances,
)
from ..trees.tree import Tree, from_merges
from . import settings
from .residuals import correlation_at


def find_families(covariances: np.ndarray, n_units: int) -> list[np.ndarray]:
    """The sets of two or more related modules, from the covariances of the modules' scores."""
    if len(covariances) < 2:
        return []
    spread = np.sqrt(covariances.diagonal())
    correlations = covariances / np.outer(spread, spread)
    distances = squareform(np.maximum(1 - correlations, 0), checks=False)

    significant = correlation_at(settings.FAMILY_STANDARD_ERRORS, n_units)
    least_correlation = max(settings.LEAST_FAMILY_CORRELATION, significant)
    linkage = hierarchy.linkage(distances, "average")
    labels = hierarchy.fcluster(linkage, 1 - least_correlation, "distance")

    shared_labels = np.flatnonzero(np.bincount(labels) > 1)
    return [np.flatnonzero(labels == label) for label in shared_labels]


def tree_around(
    checked: CheckedMatrix,
    correlations: np.ndarray | None,
    searched: np.ndarray,
    groups: np.ndarray,
    workers: Workers,
) -> tuple[Tree, np.ndarray]:
    """The average-linkage tree in which each group is a clade, and the nodes of those clades.

    `groups` is a mask (genes, groups). Genes that are in no group and were not `searched` are
    taken to correlate with nothing, and are not compared. `correlations`, if they are at hand,
    save a pass.
    """
    compared = searched | groups.any(axis=1)
    if compared.sum() < 2:
        compared[:2] = True  # a tree needs two leaves
    compared_groups = groups[compared]

    if correlations is None:
        constrained = _tree_from_data(checked, compared, compared_groups, workers)
    else:
        distances = np.subtract(1, squareform(correlations, checks=False), dtype=np.float64)
        constrained = tree_of_distances(distances, "average", compared_groups)

    heights = _heights_without_penalty(constrained, compared_groups)
    tree = _attach_other_genes(constrained.children, heights, compared)
    return tree, _nodes_of_groups(tree, groups)


def _tree_from_data(
    checked: CheckedMatrix, compared: np.ndarray, groups: np.ndarray, workers: Workers
) -> Tree:
    """The constrained tree of the `compared` genes, for which `groups` has a row each."""
    n_genes = len(groups)
    complete = with_missing_filled(checked.take_elements(np.flatnonzero(compared)), workers)
    if not is_matrix_free(complete.matrix, PEARSON, "average", has_missing=False):
        memory.require(
            MATRIX_BYTES * n_genes**2,
            f"The tree of {n_genes:,} correlated genes",
            f"Select fewer genes with {option('mask_var')}.",
        )
    return build_tree(complete, PEARSON, "average", workers, groups)


def _heights_without_penalty(constrained: Tree, groups: np.ndarray) -> np.ndarray:
    """Take out of the heights what `build_tree` added to force the groups."""
    # All pairs across a node share the same groups, so one gene from each side tells how many.
    left_gene, right_gene = constrained.order[constrained.spans[:, :2]].T
    n_shared = (groups[left_gene] & groups[right_gene]).sum(axis=1)
    deepest_nesting = groups.sum(axis=1).max()
    return constrained.height - GROUP_PENALTY * (deepest_nesting - n_shared)


def _attach_other_genes(children: np.ndarray, heights: np.ndarray, compared: np.ndarray) -> Tree:
    """Extend the tree of the `compared` genes to all genes. The others join at height 1."""
    n_genes = len(compared)
    # Ids count the leaves first, so all of them move when leaves are added.
    new_id = np.append(np.flatnonzero(compared), n_genes + np.arange(len(children)))
    merges = new_id[children].tolist()
    compared_root = new_id[-1]

    # The others are joined two by two, so that the tree stays shallow.
    waiting = deque(np.flatnonzero(~compared).tolist())
    while len(waiting) > 1:
        merges.append([waiting.popleft(), waiting.popleft()])
        waiting.append(n_genes + len(merges) - 1)
    if waiting:
        merges.append([waiting.popleft(), compared_root])

    n_added = len(merges) - len(heights)
    return from_merges(np.array(merges), np.append(heights, np.ones(n_added)))


def _nodes_of_groups(tree: Tree, groups: np.ndarray) -> np.ndarray:
    """Find each group's node by the stretch of leaves that its genes fill."""
    node_of_span = {
        (start, stop): node for node, (start, _, stop) in enumerate(tree.spans.tolist())
    }
    nodes = []
    for in_group in groups.T:
        positions = np.flatnonzero(in_group[tree.order])
        nodes.append(node_of_span[positions[0], positions[-1] + 1])
    return np.array(nodes, dtype=np.int64)
