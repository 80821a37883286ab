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
