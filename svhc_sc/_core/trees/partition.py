"""From validated clades to nested labels, and to one flat partition.

`validated` is a mask of the tree's nodes. A node comes after its descendants, so a loop over
ascending nodes climbs the tree, and one over descending nodes goes down it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .tree import Tree

_UNRELATED_HEIGHT = 0.98
"""Two sides that are farther apart than this correlate below 0.02, and count as unrelated."""

# Outliers leave the tree a pair, or this share of the leaves, at a time, and are a minority in all.
_LARGEST_STRAY_SHARE = 0.15
_MOST_STRAYS_SHARE = 1 / 3
_CLEAR_DROP = 0.25
"""Clusters that lie this share of a clade's height below it are groups. Those that mere variation
among replicates gives lie higher."""

_FLOOR_SHARE = 0.1
"""Centred samples belong together if they correlate above this share of what neighbours do. That
is about 0.05 in bulk studies, and far less among noisy cells."""

_STRAY_SHARE = 1 / 3
"""Outliers correlate a little, by the biology beneath their noise, but below this share."""

_SMALLEST_SHARE = 0.05
"""A clade with less than this share of the mean size of the clusters asked for is outliers."""


@dataclass(frozen=True, eq=False)
class Nesting:
    """How the validated clades lie within each other. Each array has one value per node."""

    enclosing: np.ndarray  # the nearest validated ancestor, or -1
    level: np.ndarray  # 1 for the outermost validated clades; 0 if not validated
    label: np.ndarray  # "2.1.3", or None


def enclosing_clades(tree: Tree, validated: np.ndarray) -> np.ndarray:
    """Each node's nearest validated ancestor, or -1 if it has none."""
    # A Python loop reads lists faster than arrays.
    parents = tree.parent.tolist()
    is_validated = validated.tolist()
    enclosing = [-1] * len(parents)
    root = len(parents) - 1
    for node in reversed(range(root)):
        parent = parents[node]
        enclosing[node] = parent if is_validated[parent] else enclosing[parent]
    return np.array(enclosing)


def nest(tree: Tree, validated: np.ndarray) -> Nesting:
    """Label the validated clades. Those within the same clade are numbered from the largest."""
    n_nodes = len(validated)
    enclosing = enclosing_clades(tree, validated)
    level = np.zeros(n_nodes, np.int64)
    label = np.full(n_nodes, None, dtype=object)
    n_inside = np.zeros(n_nodes + 1, np.int64)  # the last, at -1, counts the outermost

    # Going by size also labels each clade before those inside it. Ties go from left to right.
    nodes = np.flatnonzero(validated)
    first_leaf = tree.spans[nodes, 0]
    largest_first = nodes[np.lexsort((first_leaf, -tree.size[nodes]))]
    for node in largest_first:
        outer = enclosing[node]
        n_inside[outer] += 1
        if outer >= 0:
            label[node] = f"{label[outer]}.{n_inside[outer]}"
            level[node] = level[outer] + 1
        else:
            label[node] = str(n_inside[outer])
            level[node] = 1
    return Nesting(enclosing, level, label)


def flat_partition(tree: Tree, validated: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """A mask of the best non-overlapping validated clades, as if there were no outliers.

    The root is never a cluster. The clade of all but a few outliers is the root in effect, and the
    farther off they are, the more it is worth. So it gives way to the clusters inside it, if there
    are several and they hold most of it.
    """
    trunk = _trunk_above_groups(tree, validated, worth)
    if trunk:
        flat = best_disjoint(tree, _without(validated, trunk), worth)
        clusters = np.column_stack([flat, flat * tree.size])
        n_clusters, n_held = tree.sum_below(clusters)[trunk[-1]]
        if n_clusters >= 2 and 2 * n_held > tree.size[trunk[-1]]:
            return flat
    return best_disjoint(tree, validated, worth)


def _trunk(tree: Tree) -> list[int]:
    """The clades that are left as a few leaves at a time part from the root, from the top down."""
    largest_stray = max(2, _LARGEST_STRAY_SHARE * tree.n_leaves)
    fewest_left = tree.n_leaves - _MOST_STRAYS_SHARE * tree.n_leaves
    trunk: list[int] = []
    node = len(tree.linkage) - 1
    while True:
        sizes = tree.side_sizes[node]
        if sizes.min() > largest_stray or sizes.max() < fewest_left:
            return trunk
        node = int(tree.children[node, sizes.argmax()]) - tree.n_leaves
        trunk.append(node)


def _trunk_above_groups(tree: Tree, validated: np.ndarray, worth: np.ndarray) -> list[int]:
    """The trunk, down to where a small group parts from one large group.

    What parts is a group, and not outliers, if it is validated and as tight as the rest. The rest
    is one group unless the clusters inside it are clear.
    """
    trunk = _trunk(tree)
    if not trunk:
        return trunk
    flat = best_disjoint(tree, _without(validated, trunk), worth)
    worth_inside = tree.sum_below(flat * worth)
    is_one_group = worth_inside < _CLEAR_DROP * tree.size * tree.height
    for step, node in enumerate(trunk):
        sibling = tree.sibling[node] - tree.n_leaves  # negative for a leaf
        is_group = sibling >= 0 and validated[sibling] and tree.height[sibling] <= tree.height[node]
        if is_group and is_one_group[node]:
            return trunk[:step]
    return trunk


def _without(mask: np.ndarray, nodes: list[int]) -> np.ndarray:
    mask = mask.copy()
    mask[nodes] = False
    return mask


def best_disjoint(tree: Tree, validated: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """A mask of the non-overlapping validated clades whose `worth` sums highest."""
    enclosing = enclosing_clades(tree, validated)
    nodes = np.flatnonzero(validated)
    n_slots = len(validated) + 1  # the last, at -1, stands for no enclosing clade

    # Going up, a clade wins if it is worth as much as the best choice of clades inside it.
    best_inside = np.zeros(n_slots)
    wins = np.zeros(n_slots, dtype=bool)
    for node in nodes:
        wins[node] = worth[node] >= best_inside[node]
        best_inside[enclosing[node]] += max(worth[node], best_inside[node])

    # Going down, only the outermost winners are kept.
    inside_a_winner = np.zeros(n_slots, dtype=bool)
    for node in nodes[::-1]:
        outer = enclosing[node]
        inside_a_winner[node] = inside_a_winner[outer] or wins[outer]
    return (wins & ~inside_a_winner)[:-1]


def persistence(tree: Tree, validated: np.ndarray, *, correlations: bool) -> np.ndarray:
    """Each clade's size times its lifetime, as in HDBSCAN.

    The lifetime is the height of the enclosing validated clade, or of the root, less the clade's.
    `correlations` says that heights are 1 - mean correlation. Then no lifetime starts above
    `_UNRELATED_HEIGHT`. A clade up there holds whatever is left over, and its lifetime is negative.
    """
    birth = tree.height[enclosing_clades(tree, validated)]  # -1 is the root
    if correlations:
        lifetime = np.minimum(birth, _UNRELATED_HEIGHT) - tree.height
    else:
        lifetime = np.maximum(birth - tree.height, 0)
    return tree.size * lifetime


def excess_correlation(tree: Tree) -> np.ndarray:
    """Each clade's sum over its pairs of r less a floor, if heights are 1 - mean correlation."""
    correlation = 1 - tree.height
    floor = _FLOOR_SHARE * max(np.median(correlation), 0)
    return tree.sum_below(tree.n_pairs * (correlation - floor))


def shedding_strays(tree: Tree, *, correlations: bool) -> np.ndarray:
    """A mask of the nodes whose smaller side is a leaf, or has no members that correlate."""
    is_stray = tree.side_sizes.min(axis=1) == 1
    if correlations:
        smaller = tree.children[np.arange(len(is_stray)), tree.side_sizes.argmin(axis=1)]
        correlation = 1 - tree.height
        has_likeness = tree.sum_below(correlation > _STRAY_SHARE * np.median(correlation)) > 0
        is_stray |= ~np.append(np.zeros(tree.n_leaves, dtype=bool), has_likeness)[smaller]
    return is_stray


def chain_below(tree: Tree, node: int, sheds_strays: np.ndarray) -> np.ndarray:
    """A node and what remains of it as strays part from it, down to a fork or a pair."""
    chain = [node]
    while sheds_strays[node] and tree.size[node] > 2:
        larger = 1 - tree.side_sizes[node].argmin()
        node = tree.children[node, larger] - tree.n_leaves
        chain.append(node)
    return np.array(chain)


def cut_into(tree: Tree, n_clusters: int, sheds_strays: np.ndarray) -> np.ndarray:
    """The nodes of the clusters that the highest forks give. There may be fewer than asked for.

    Outliers that part from the tree make no fork, and so do not use up the number.
    """
    smaller_side = np.where(sheds_strays, 1, tree.side_sizes.min(axis=1))
    smallest = max(2, _SMALLEST_SHARE * tree.n_leaves / n_clusters)
    # If such forks are too few, the largest of the others must do.
    smallest = min(smallest, np.sort(smaller_side)[::-1][: n_clusters - 1].min())
    forks = np.flatnonzero(smaller_side >= max(2, smallest))
    highest = forks[np.argsort(tree.height[forks], kind="stable")[::-1][: n_clusters - 1]]

    is_cut = np.zeros(len(tree.linkage))
    is_cut[highest] = 1
    sides = tree.children[highest].ravel() - tree.n_leaves
    return sides[tree.sum_below(is_cut)[sides] == 0]
