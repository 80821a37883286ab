"""A binary tree as flat arrays. Nothing here recurses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import kernel, sweep


@dataclass(frozen=True, eq=False)
class Tree:
    """A SciPy linkage matrix with what follows from it.

    A *node* is a row of `linkage`. An *id* counts the N leaves first, then the nodes.
    """

    linkage: np.ndarray

    @property
    def n_leaves(self) -> int:
        return len(self.linkage) + 1

    @property
    def height(self) -> np.ndarray:
        return self.linkage[:, 2]

    @cached_property
    def children(self) -> np.ndarray:
        """The ids of each node's two sides."""
        return np.ascontiguousarray(self.linkage[:, :2], dtype=np.int64)

    @cached_property
    def size(self) -> np.ndarray:
        return self.linkage[:, 3].astype(np.int64)

    @cached_property
    def side_sizes(self) -> np.ndarray:
        return np.concatenate([np.ones(self.n_leaves, np.int64), self.size])[self.children]

    @cached_property
    def n_pairs(self) -> np.ndarray:
        """The number of pairs of leaves that each node separates."""
        return self.side_sizes.prod(axis=1)

    @cached_property
    def parent(self) -> np.ndarray:
        """Each node's parent, and -1 for the root."""
        parent = np.full(2 * self.n_leaves - 1, -1)
        parent[self.children] = np.arange(len(self.linkage))[:, None]
        return parent[self.n_leaves :]

    @cached_property
    def gap(self) -> np.ndarray:
        """The parent's height less the node's own, and NaN for the root."""
        return np.append(self.height[self.parent[:-1]] - self.height[:-1], np.nan)

    @cached_property
    def start(self) -> np.ndarray:
        """For each id, the position of its first leaf in leaf order."""
        return _starts(self.children, self.side_sizes)

    @cached_property
    def order(self) -> np.ndarray:
        """The leaves from left to right."""
        return np.argsort(self.start[: self.n_leaves])

    @cached_property
    def spans(self) -> np.ndarray:
        """(start, middle, stop) in leaf order: a node's sides are start:middle and middle:stop."""
        start = self.start[self.n_leaves :]
        return np.column_stack([start, start + self.side_sizes[:, 0], start + self.size])

    @cached_property
    def ancestors(self) -> np.ndarray:
        """[k, i] is the lowest common ancestor of the leaves at positions i and i + 2**k."""
        n_nodes = len(self.linkage)
        table = np.zeros((n_nodes.bit_length(), n_nodes), np.int32)
        table[0, self.spans[:, 1] - 1] = np.arange(n_nodes)
        for level in range(1, len(table)):
            half = 1 << (level - 1)
            table[level, :-half] = np.maximum(table[level - 1, :-half], table[level - 1, half:])
        return table

    @cached_property
    def steps(self) -> np.ndarray:
        """The steps of `kernels.sweep` that visit every node."""
        n = self.n_leaves
        leaves = np.arange(n, dtype=np.uint32)
        return sweep.plan_steps(np.array([0, n]), leaves, np.ones(n), self.ancestors)[1]

    @cached_property
    def table_rows(self) -> int:
        """Rows that a table of `kernels.sweep` needs. No subset of the leaves needs more."""
        return int(self.steps[:, 1].max()) + 1

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The four corners of each node's bracket in a dendrogram: (positions, heights)."""
        place = self.start[: self.n_leaves].astype(np.float64).tolist()
        for left, right in self.children.tolist():
            place.append((place[left] + place[right]) / 2)
        below = np.concatenate([np.zeros(self.n_leaves), self.height])[self.children]
        heights = np.column_stack([below[:, 0], self.height, self.height, below[:, 1]])
        return np.array(place)[self.children].repeat(2, axis=1), heights

    @cached_property
    def raised(self) -> Tree:
        """The same tree with each node at least as high as its children."""
        return Tree(np.column_stack([self.children, _raise(self.children, self.height), self.size]))

    def members(self, node: int) -> np.ndarray:
        """A node's leaves, in leaf order."""
        start, _, stop = self.spans[node]
        return self.order[start:stop]

    def sum_below(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of `values` (first axis: nodes) over it and its descendants."""
        columns = np.array(values, dtype=np.float64, order="C").reshape(len(values), -1)
        _accumulate(self.children, columns)
        return columns.reshape(values.shape)

    def pruned(self, keep: np.ndarray) -> tuple[Tree, np.ndarray]:
        """The tree of the leaves in the mask `keep`, and the old node of each new one."""
        n_kept = int(keep.sum())
        new_id = np.where(keep, np.cumsum(keep) - 1, -1).tolist()
        merges = []
        nodes: list[int] = []
        for node, (left, right) in enumerate(self.children.tolist()):
            if min(new_id[left], new_id[right]) < 0:
                new_id.append(max(new_id[left], new_id[right]))
            else:
                merges.append((new_id[left], new_id[right]))
                new_id.append(n_kept + len(nodes))
                nodes.append(node)
        kept_nodes = np.array(nodes, dtype=np.int64)
        return from_children(np.reshape(merges, (-1, 2)), self.height[kept_nodes]), kept_nodes


def from_children(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges, in this order."""
    children = np.ascontiguousarray(children, dtype=np.int64)
    size = (children <= len(children)).sum(axis=1, keepdims=True).astype(np.float64)
    _accumulate(children, size)
    return Tree(np.column_stack([children, height, size]))


def from_merges(children: np.ndarray, height: np.ndarray) -> Tree:
    """The tree with these merges in order of height, no node being lower than its children."""
    n = len(children) + 1
    height = _raise(children, height)
    order = np.argsort(height, kind="stable")
    new_id = np.concatenate([np.arange(n), n + np.argsort(order)])
    return from_children(np.sort(new_id[children[order]], axis=1), height[order])


def _raise(children: np.ndarray, height: np.ndarray) -> np.ndarray:
    heights = [0.0] * (len(children) + 1)
    for (left, right), own in zip(children.tolist(), height.tolist(), strict=True):
        heights.append(max(own, heights[left], heights[right]))
    return np.array(heights[len(children) + 1 :])


@kernel
def _starts(children: np.ndarray, side_sizes: np.ndarray) -> np.ndarray:
    n = len(children) + 1
    start = np.zeros(2 * n - 1, np.int64)
    for node in range(n - 2, -1, -1):
        start[children[node, 0]] = start[n + node]
        start[children[node, 1]] = start[n + node] + side_sizes[node, 0]
    return start


@kernel
def _accumulate(children: np.ndarray, values: np.ndarray) -> None:
    """Add to each row of `values` the rows of its descendants."""
    n = len(children) + 1
    for node in range(n - 1):
        for side in range(2):
            if children[node, side] >= n:
                for column in range(values.shape[1]):
                    values[node, column] += values[children[node, side] - n, column]
