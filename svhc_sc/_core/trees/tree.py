"""A binary tree as flat arrays. Nothing here recurses, since a tree can be very deep."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import kernel, sweep


@dataclass(frozen=True, eq=False)
class Tree:
    """A SciPy linkage matrix with what follows from it.

    A *node* is a row of `linkage`, and comes after its descendants. An *id* counts the N leaves
    first, then the nodes. *Leaf order* is that of a dendrogram, from left to right.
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
    def side_sizes(self) -> np.ndarray:
        """The number of leaves on each node's two sides, (nodes, 2)."""
        size_by_id = np.concatenate([np.ones(self.n_leaves, np.int64), self.size])
        return size_by_id[self.children]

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
        below_root = self.height[self.parent[:-1]] - self.height[:-1]
        return np.append(below_root, np.nan)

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
        middle = start + self.side_sizes[:, 0]
        stop = start + self.size
        return np.column_stack([start, middle, stop])

    @cached_property
    def ancestors(self) -> np.ndarray:
        """A table whose [k, i] is the lowest common ancestor of the positions i and i + 2**k."""
        n_nodes = len(self.linkage)
        table = np.zeros((n_nodes.bit_length(), n_nodes), np.int32)
        # Each node separates exactly one pair of neighbouring leaves.
        last_on_left = self.spans[:, 1] - 1
        table[0, last_on_left] = np.arange(n_nodes)
        # The ancestor of a range is the later of the ancestors of its two halves.
        for level in range(1, len(table)):
            half = 2 ** (level - 1)
            halves = table[level - 1]
            table[level, :-half] = np.maximum(halves[:-half], halves[half:])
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
        side_positions = np.array(position_by_id)[self.children]

        height_by_id = np.concatenate([np.zeros(self.n_leaves), self.height])
        left_height, right_height = height_by_id[self.children].T

        # A bracket goes up from the left side, across, and down to the right side.
        positions = side_positions.repeat(2, axis=1)
        heights = np.column_stack([left_height, self.height, self.height, right_height])
        return positions, heights

    @cached_property
    def raised(self) -> Tree:
        """The same tree with each node at least as high as its children."""
        height = _raised_heights(self.children, self.height)
        return Tree(np.column_stack([self.children, height, self.size]))

    def members(self, node: int) -> np.ndarray:
        """A node's leaves, in leaf order."""
        start, _, stop = self.spans[node]
        return self.order[start:stop]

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
            if new_id[left] < 0:
                new_id.append(new_id[right])  # the node gives way to what is left of it
            elif new_id[right] < 0:
                new_id.append(new_id[left])
            else:
                merges.append((new_id[left], new_id[right]))
                new_id.append(n_kept + len(old_nodes))
                old_nodes.append(node)
        kept_nodes = np.array(old_nodes, dtype=np.int64)
        tree = from_children(np.reshape(merges, (-1, 2)), self.height[kept_nodes])
        return tree, kept_nodes


def from_children(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges, in this order."""
    children = np.ascontiguousarray(children, dtype=np.int64)
    n_leaves = len(children) + 1
    # Count the leaves directly below each node, and then those below its descendants.
    is_leaf = children < n_leaves
    size = is_leaf.sum(axis=1, keepdims=True).astype(np.float64)
    add_descendants(children, size)
    return Tree(np.column_stack([children, height, size]))


def from_merges(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges in order of height, no node being lower than its children."""
    n_leaves = len(children) + 1
    height = _raised_heights(children, height)
    order = np.argsort(height, kind="stable")  # at equal heights, a child stays before its parent
    new_node = np.argsort(order)
    new_id = np.concatenate([np.arange(n_leaves), n_leaves + new_node])
    new_children = np.sort(new_id[children[order]], axis=1)  # the lower id first, as in SciPy
    return from_children(new_children, height[order])


def _raised_heights(children: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Raise each node to the height of its higher child, if it is below that. Leaves are at 0."""
    n_leaves = len(children) + 1
    height_by_id = np.concatenate([np.zeros(n_leaves), height], dtype=np.float64)
    _raise_to_children(np.ascontiguousarray(children, dtype=np.int64), height_by_id)
    return height_by_id[n_leaves:]


@kernel
def _raise_to_children(children: np.ndarray, height_by_id: np.ndarray) -> None:
    n_leaves = len(children) + 1
    for node in range(n_leaves - 1):
        highest_child = max(height_by_id[children[node, 0]], height_by_id[children[node, 1]])
        height_by_id[n_leaves + node] = max(height_by_id[n_leaves + node], highest_child)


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
