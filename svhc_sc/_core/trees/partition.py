"""From validated clades to nested labels, and to one flat partition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .tree import Tree

UNRELATED = 0.98


@dataclass(frozen=True, eq=False)
class Nesting:
    """One value per node of the tree."""

    enclosing: np.ndarray  # the nearest validated ancestor, or -1
    level: np.ndarray  # 1 for the outermost validated clades; 0 if not validated
    label: np.ndarray  # "2.1.3", or None


def enclosing_clades(tree: Tree, validated: np.ndarray) -> np.ndarray:
    parents, is_validated = tree.parent.tolist(), validated.tolist()
    enclosing = [-1] * len(parents)
    for node in range(len(parents) - 2, -1, -1):
        enclosing[node] = parents[node] if is_validated[parents[node]] else enclosing[parents[node]]
    return np.array(enclosing)


def nest(tree: Tree, validated: np.ndarray) -> Nesting:
    enclosing = enclosing_clades(tree, validated)
    level, label = np.zeros(len(validated), np.int64), np.full(len(validated), None, dtype=object)
    n_inside = np.zeros(len(validated) + 1, np.int64)  # the last counts the outermost
    nodes = np.flatnonzero(validated)
    for node in nodes[np.lexsort((tree.spans[nodes, 0], -tree.size[nodes]))]:
        outer = enclosing[node]
        n_inside[outer] += 1
        label[node] = f"{label[outer]}.{n_inside[outer]}" if outer >= 0 else str(n_inside[outer])
        level[node] = level[outer] + 1 if outer >= 0 else 1
    return Nesting(enclosing, level, label)


def best_disjoint(tree: Tree, validated: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """A mask of the non-overlapping validated clades whose `worth` sums highest."""
    enclosing = enclosing_clades(tree, validated)
    nodes = np.flatnonzero(validated)
    inside, wins = np.zeros(len(validated) + 1), np.zeros(len(validated) + 1, dtype=bool)
    for node in nodes:
        wins[node] = worth[node] >= inside[node]
        inside[enclosing[node]] += max(worth[node], inside[node])
    covered = np.zeros_like(wins)
    for node in nodes[::-1]:
        covered[node] = covered[enclosing[node]] or wins[enclosing[node]]
    return (wins & ~covered)[:-1]


def persistence(tree: Tree, validated: np.ndarray, *, correlations: bool) -> np.ndarray:
    """Each clade's size times its lifetime: from the enclosing cluster's height to its own.

    If the heights are 1 - mean correlation, no lifetime starts above UNRELATED. A clade up there
    holds whatever is left over, and has none.
    """
    birth = tree.height[enclosing_clades(tree, validated)]  # -1 is the root
    if correlations:
        return tree.size * (np.minimum(birth, UNRELATED) - tree.height)
    return tree.size * np.maximum(birth - tree.height, 0)
