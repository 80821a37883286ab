"""A binary tree as flat arrays, and its validated clades as nested labels or one flat partition.

`validated` is a mask of the tree's nodes. A node comes after its descendants, so a loop over
ascending nodes climbs the tree. Nothing here recurses, since a tree can be very deep.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels import kernel, sweep

_UNRELATED_HEIGHT = 0.98  # sides that are farther apart correlate below 0.02, and are unrelated
# Outliers leave the tree a pair, or this share of the leaves, at a time, and are a minority in all.
_LARGEST_STRAY_SHARE = 0.15
_MOST_STRAYS_SHARE = 1 / 3
# Clusters that lie this share of a clade's height below it are groups. Those that mere variation
# among replicates gives lie higher.
_CLEAR_DROP = 0.25
# Centred samples belong together if they correlate above this share of what neighbours do. That is
# about 0.05 in bulk studies, and far less among noisy cells.
_FLOOR_SHARE = 0.1
_STRAY_SHARE = 1 / 3  # outliers correlate a little, by the biology beneath their noise, but less
_SMALLEST_SHARE = 0.05  # of the mean size of the clusters asked for; a smaller clade is outliers


@dataclass(frozen=True, eq=False)
class Tree:
    """A SciPy linkage matrix with what follows from it.

    A *node* is a row of `linkage`, and an *id* counts the N leaves first, then the nodes.
    *Leaf order* is that of a dendrogram, from left to right.
    """

    linkage: np.ndarray  # (N - 1, 4): the ids of the two sides, the height and the size

    @property
    def n_leaves(self) -> int:
        return len(self.linkage) + 1

    @property
    def height(self) -> np.ndarray:
        return self.linkage[:, 2]

    @cached_property
    def children(self) -> np.ndarray:
        """The ids of each node's two sides, (nodes, 2)."""
        return np.ascontiguousarray(self.linkage[:, :2], dtype=np.int64)

    @cached_property
    def size(self) -> np.ndarray:
        """The number of leaves below each node."""
        return self.linkage[:, 3].astype(np.int64)

    @cached_property
    def size_by_id(self) -> np.ndarray:
        return np.concatenate([np.ones(self.n_leaves, np.int64), self.size])

    @cached_property
    def side_sizes(self) -> np.ndarray:
        """The number of leaves on each node's two sides, (nodes, 2)."""
        return self.size_by_id[self.children]

    @cached_property
    def n_pairs(self) -> np.ndarray:
        """The number of pairs of leaves that each node separates."""
        return self.side_sizes.prod(axis=1)

    @cached_property
    def parent(self) -> np.ndarray:
        """Each node's parent, and -1 for the root."""
        parent_by_id = np.full(2 * self.n_leaves - 1, -1)
        parent_by_id[self.children] = np.arange(len(self.linkage))[:, None]
        return parent_by_id[self.n_leaves :]

    @cached_property
    def sibling(self) -> np.ndarray:
        """For each node below the root, the id of its parent's other side."""
        own_ids = np.arange(self.n_leaves, 2 * self.n_leaves - 2)
        return self.children[self.parent[:-1]].sum(axis=1) - own_ids

    @cached_property
    def gap(self) -> np.ndarray:
        """The parent's height less the node's, and NaN for the root."""
        return np.append(self.height[self.parent[:-1]] - self.height[:-1], np.nan)

    @cached_property
    def start(self) -> np.ndarray:
        """For each id, the position of its first leaf in leaf order."""
        return _first_positions(self.children, self.side_sizes)

    @cached_property
    def order(self) -> np.ndarray:
        """The leaves from left to right."""
        return np.argsort(self.start[: self.n_leaves])

    @cached_property
    def spans(self) -> np.ndarray:
        """Rows (start, middle, stop): the sides are start:middle and middle:stop of `order`."""
        start = self.start[self.n_leaves :]
        return np.column_stack([start, start + self.side_sizes[:, 0], start + self.size])

    @cached_property
    def ancestors(self) -> np.ndarray:
        """A table whose [k, i] is the lowest common ancestor of the positions i and i + 2**k."""
        n_nodes = len(self.linkage)
        table = np.zeros((n_nodes.bit_length(), n_nodes), np.int32)
        # Each node separates exactly one pair of neighbouring leaves.
        table[0, self.spans[:, 1] - 1] = np.arange(n_nodes)
        # The ancestor of a range is the later of the ancestors of its two halves.
        for level in range(1, len(table)):
            half = 2 ** (level - 1)
            table[level, :-half] = np.maximum(table[level - 1, :-half], table[level - 1, half:])
        return table

    @cached_property
    def steps(self) -> np.ndarray:
        """The steps of `kernels.sweep` that visit every node."""
        # They are those of a single record that has no zeros.
        record_ptr = np.array([0, self.n_leaves])
        leaves = np.arange(self.n_leaves, dtype=np.uint32)
        values = np.ones(self.n_leaves, np.float32)  # the type that most sweeps compile anyway
        _, steps, _ = sweep.plan_steps(record_ptr, leaves, values, self.ancestors)
        return steps

    @cached_property
    def table_rows(self) -> int:
        """The rows that a table of `kernels.sweep` needs. No subset of the leaves needs more."""
        return int(self.steps[:, 1].max()) + 1

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of each node's bracket in a dendrogram: positions and heights, (nodes, 4)."""
        position_by_id = self.start[: self.n_leaves].astype(np.float64).tolist()
        for left, right in self.children.tolist():
            position_by_id.append((position_by_id[left] + position_by_id[right]) / 2)
        # A bracket goes up from the left side, across, and down to the right side.
        positions = np.array(position_by_id)[self.children].repeat(2, axis=1)
        left_height, right_height = self.of_sides(self.height).T
        return positions, np.column_stack([left_height, self.height, self.height, right_height])

    @cached_property
    def raised(self) -> Tree:
        """The same tree with each node at least as high as its children."""
        linkage = self.linkage.astype(np.float64, order="C")
        _raise_to_children(linkage)
        return Tree(linkage)

    def members(self, node: int) -> np.ndarray:
        """A node's leaves, in leaf order."""
        start, _, stop = self.spans[node]
        return self.order[start:stop]

    def of_sides(self, values: np.ndarray) -> np.ndarray:
        """Given `values` (first axis: nodes), those of each node's two sides. A leaf's are 0."""
        of_leaves = np.zeros((self.n_leaves, *values.shape[1:]), values.dtype)
        return np.concatenate([of_leaves, values])[self.children]

    def sum_below(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of `values` (first axis: nodes) over it and its descendants."""
        sums = np.array(values, dtype=np.float64, order="C").reshape(len(values), -1)
        add_descendants(self.children, sums)
        return sums.reshape(values.shape)

    def pruned(self, keep: np.ndarray) -> tuple[Tree, np.ndarray]:
        """The tree of the leaves in the mask `keep`, and the old node of each new one."""
        n_kept = int(keep.sum())
        new_id = np.where(keep, np.cumsum(keep) - 1, -1).tolist()  # -1 where no leaf is left
        merges = []
        old_nodes: list[int] = []
        for node, (left, right) in enumerate(self.children.tolist()):
            if new_id[left] < 0 or new_id[right] < 0:  # the node gives way to what is left of it
                new_id.append(max(new_id[left], new_id[right]))
            else:
                merges.append((new_id[left], new_id[right]))
                new_id.append(n_kept + len(old_nodes))
                old_nodes.append(node)
        kept_nodes = np.array(old_nodes, dtype=np.int64)
        return from_children(np.reshape(merges, (-1, 2)), self.height[kept_nodes]), kept_nodes


def from_children(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges, in this order."""
    children = np.ascontiguousarray(children, dtype=np.int64)
    # Count the leaves directly below each node, and then those below its descendants.
    size = (children <= len(children)).sum(axis=1, keepdims=True, dtype=np.float64)
    add_descendants(children, size)
    return Tree(np.column_stack([children, height, size]))


def from_merges(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges in order of height, no node being lower than its children."""
    n_leaves = len(children) + 1
    height = from_children(children, height).raised.height
    order = np.argsort(height, kind="stable")  # at equal heights, a child stays before its parent
    new_id = np.concatenate([np.arange(n_leaves), n_leaves + np.argsort(order)])
    new_children = np.sort(new_id[children[order]], axis=1)  # the lower id first, as in SciPy
    return from_children(new_children, height[order])


@kernel
def _raise_to_children(linkage: np.ndarray) -> None:
    n_leaves = len(linkage) + 1
    for node in range(n_leaves - 1):
        for side in range(2):
            child = int(linkage[node, side]) - n_leaves
            linkage[node, 2] = max(linkage[node, 2], linkage[child, 2] if child >= 0 else 0.0)


@kernel
def _first_positions(children: np.ndarray, side_sizes: np.ndarray) -> np.ndarray:
    """For each id, the position of its first leaf. They are handed down from the root."""
    n_leaves = len(children) + 1
    start = np.zeros(2 * n_leaves - 1, np.int64)
    for node in range(n_leaves - 2, -1, -1):
        start[children[node, 0]] = start[n_leaves + node]
        start[children[node, 1]] = start[n_leaves + node] + side_sizes[node, 0]
    return start


@kernel
def add_descendants(children: np.ndarray, values: np.ndarray) -> None:
    """Add to each node's row of `values` the rows of its descendants."""
    n_leaves = len(children) + 1
    for node in range(n_leaves - 1):
        for side in range(2):
            if children[node, side] >= n_leaves:  # a leaf has no row
                for column in range(values.shape[1]):
                    values[node, column] += values[children[node, side] - n_leaves, column]


class Nesting(NamedTuple):
    """How the validated clades lie within each other. Each array has one value per node."""

    level: np.ndarray  # 1 for the outermost validated clades; 0 if not validated
    label: np.ndarray  # "2.1.3", or None


def enclosing_clades(tree: Tree, validated: np.ndarray) -> np.ndarray:
    """Each node's nearest validated ancestor, or -1 if it has none."""
    parents = tree.parent.tolist()  # a Python loop reads lists faster than arrays
    is_validated = validated.tolist()
    enclosing = [-1] * len(parents)
    for node in reversed(range(len(parents) - 1)):
        parent = parents[node]
        enclosing[node] = parent if is_validated[parent] else enclosing[parent]
    return np.array(enclosing)


def nest(tree: Tree, validated: np.ndarray) -> Nesting:
    """Label the validated clades. Those within the same clade are numbered from the largest."""
    enclosing = enclosing_clades(tree, validated)
    level = np.zeros(len(validated), np.int64)
    label = np.full(len(validated), None, dtype=object)
    n_inside = np.zeros(len(validated) + 1, np.int64)  # the last, at -1, counts the outermost

    # Going by size also labels each clade before those inside it. Ties go from left to right.
    nodes = np.flatnonzero(validated)
    for node in nodes[np.lexsort((tree.spans[nodes, 0], -tree.size[nodes]))]:
        outer = enclosing[node]
        n_inside[outer] += 1
        label[node] = f"{label[outer]}.{n_inside[outer]}" if outer >= 0 else str(n_inside[outer])
        level[node] = label[node].count(".") + 1
    return Nesting(level, label)


def flat_partition(tree: Tree, validated: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """A mask of the best non-overlapping validated clades, as if there were no outliers.

    The root is never a cluster. The clade of all but a few outliers is the root in effect, and the
    farther off they are, the more it is worth. So it gives way to the clusters inside it, if there
    are several and they hold most of it.
    """
    # The trunk is the clades that are left as a few leaves at a time part from the root.
    largest_stray = max(2, _LARGEST_STRAY_SHARE * tree.n_leaves)
    fewest_left = tree.n_leaves - _MOST_STRAYS_SHARE * tree.n_leaves
    trunk: list[int] = []
    node = len(tree.linkage) - 1
    while tree.side_sizes[node].min() <= largest_stray:
        node = tree.children[node, tree.side_sizes[node].argmax()] - tree.n_leaves
        if node < 0 or tree.size[node] < fewest_left:
            break
        trunk.append(node)

    def best_without(nodes: list[int]) -> np.ndarray:
        return best_disjoint(tree, validated & ~np.isin(np.arange(len(worth)), nodes), worth)

    if not trunk:
        return best_without([])
    # It ends where a small group parts from one large group. What parts is no outliers if it is
    # validated and as tight as the rest, and the rest is one group unless its clusters are clear.
    flat = best_without(trunk)
    is_one_group = tree.sum_below(flat * worth) < _CLEAR_DROP * tree.size * tree.height
    for step, node in enumerate(trunk):
        sibling = tree.sibling[node] - tree.n_leaves  # negative for a leaf
        is_group = sibling >= 0 and validated[sibling] and tree.height[sibling] <= tree.height[node]
        if is_group and is_one_group[node]:
            trunk = trunk[:step]
            flat = best_without(trunk)
            break
    if trunk:
        n_clusters, n_held = tree.sum_below(np.column_stack([flat, flat * tree.size]))[trunk[-1]]
        if n_clusters < 2 or 2 * n_held <= tree.size[trunk[-1]]:
            return best_without([])
    return flat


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
        return tree.size * (np.minimum(birth, _UNRELATED_HEIGHT) - tree.height)
    return tree.size * np.maximum(birth - tree.height, 0)


def excess_correlation(tree: Tree) -> np.ndarray:
    """Each clade's sum over its pairs of r less a floor, if heights are 1 - mean correlation."""
    correlation = 1 - tree.height
    floor = _FLOOR_SHARE * max(np.median(correlation), 0)
    return tree.sum_below(tree.n_pairs * (correlation - floor))


def shedding_strays(tree: Tree, *, correlations: bool) -> np.ndarray:
    """A mask of the nodes whose smaller side is a leaf, or has no members that correlate."""
    is_stray = tree.side_sizes.min(axis=1) == 1
    if correlations:
        correlation = 1 - tree.height
        has_likeness = tree.sum_below(correlation > _STRAY_SHARE * np.median(correlation)) > 0
        smaller = tree.side_sizes.argmin(axis=1)
        is_stray |= ~tree.of_sides(has_likeness)[np.arange(len(smaller)), smaller]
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
