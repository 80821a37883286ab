"""From the steps of the search to one tree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.points import squared_lengths
from ..kernels.ward import ward_tree
from ..trees.tree import Tree, from_children
from . import settings
from .design import Design
from .result import Boundary, Populations
from .rows import group_means, renumbered


@dataclass(frozen=True, eq=False)
class Division:
    """The best way to divide a clade, and how it and the other candidates fared."""

    statistics: np.ndarray  # (candidates, 3): the p-value, adjusted p-value and separation
    best: int
    holds: bool
    side: np.ndarray  # cells
    rest: np.ndarray
    side_positions: np.ndarray
    rest_positions: np.ndarray
    group_tree: np.ndarray | None  # of the user's groups, whose ids are the first candidates


@dataclass(eq=False)
class Step:
    """A clade that the search has reached. Unless its division holds, it is a population."""

    cells: np.ndarray
    share: float  # of alpha, at which it is tested
    division: Division | None = None
    parts: tuple[Step, ...] = ()

    @property
    def holds(self) -> bool:
        return self.division is not None and self.division.holds

    def divide(self, side_share: float, rest_share: float) -> tuple[Step, ...]:
        """Hand the cells on to the two parts. Kept at every level, they would fill the memory."""
        division = self.division
        assert division is not None
        self.parts = (Step(division.side, side_share), Step(division.rest, rest_share))
        self.cells = np.empty(0, np.int64)
        self.division = replace(division, side=self.cells, rest=self.cells)
        return self.parts


def assemble(
    steps: list[Step],
    embedding: np.ndarray,
    groups: np.ndarray | None,
    design: Design,
    is_outlier: np.ndarray,
) -> Populations:
    """Build the tree of `steps`, in which each comes before its parts."""
    n_cells = len(embedding)
    leaves_are_cells = groups is None and n_cells <= settings.MOST_CELLS_AS_LEAVES
    if groups is not None:
        leaf_of_cell = groups
    elif leaves_are_cells:
        leaf_of_cell = np.arange(n_cells)
    else:
        leaf_of_cell = _found_groups(steps, n_cells)

    values = embedding.copy()
    design.remove_from(values, n_cells)
    builder = _TreeBuilder(values, leaf_of_cell)
    for step in reversed(steps):
        builder.add(step)
    builder.validated[-1] = not steps[0].holds

    tree, old_id = builder.sorted_tree()
    new_id = np.argsort(old_id).tolist()
    boundaries = [
        replace(boundary, clade=new_id[boundary.clade], side=new_id[boundary.side])
        for boundary in reversed(builder.boundaries)
    ]
    pvalue, pvalue_adj, separation = builder.statistics[old_id].T
    return Populations(
        tree=tree,
        leaf_of_cell=leaf_of_cell,
        leaves_are_cells=leaves_are_cells,
        pvalue=pvalue,
        pvalue_adj=pvalue_adj,
        separation=separation,
        validated=builder.validated[old_id],
        boundaries=boundaries,
        is_outlier=is_outlier,
    )


def _found_groups(steps: list[Step], n_cells: int) -> np.ndarray:
    """Number the two sides of each population's failed boundary, or the whole if it has none."""
    parts = []
    for step in steps:
        if step.division is None:
            parts.append(step.cells)
        elif not step.holds:
            parts.extend([step.division.rest, step.division.side])
    groups = np.empty(n_cells, np.int64)
    for group, cells in enumerate(parts):
        groups[cells] = group
    return groups


class _TreeBuilder:
    """Joins clades from the leaves up. Its arrays have a row for each id of the finished tree."""

    def __init__(self, values: np.ndarray, leaf_of_cell: np.ndarray) -> None:
        self.leaf_of_cell = leaf_of_cell
        self.n_leaves = int(leaf_of_cell.max()) + 1
        n_ids = 2 * self.n_leaves - 1
        self.statistics = np.full((n_ids, 3), np.nan)
        self.validated = np.zeros(n_ids, dtype=bool)
        self.boundaries: list[Boundary] = []
        self.merges: list[tuple[int, int]] = []
        self.id_of_step: dict[Step, int] = {}

        # A clade's moments are the sums of its leaves': the size, the sum of squares, and the sum.
        size = np.bincount(leaf_of_cell)
        squares = np.bincount(leaf_of_cell, squared_lengths(values))
        self.leaf_means = group_means(values, leaf_of_cell, self.n_leaves)
        self.moments = list(np.column_stack([size, squares, self.leaf_means * size[:, None]]))

    def add(self, step: Step) -> None:
        """Add a step's clade. Its parts must have been added."""
        division = step.division
        if division is None:
            self.id_of_step[step] = self._graft(step.cells)[-1]
            return

        if division.group_tree is not None and not division.holds:
            *branches, clade = self._graft(step.cells, division.group_tree)
            self.statistics[branches] = division.statistics[: len(branches)]
            side = branches[division.best]
        else:
            if division.holds:
                side, rest = (self.id_of_step[part] for part in step.parts)
            else:
                side = self._graft(division.side)[-1]
                rest = self._graft(division.rest)[-1]
            clade = self._join(side, rest)
            self.statistics[[side, rest]] = division.statistics[division.best]
            self.validated[[side, rest]] = division.holds

        self.id_of_step[step] = clade
        self.boundaries.append(
            Boundary(clade, side, division.holds, division.side_positions, division.rest_positions)
        )

    def sorted_tree(self) -> tuple[Tree, np.ndarray]:
        """The tree with its merges in order of height, and the builder's id for each of its ids."""
        if not self.merges:
            return Tree(np.empty((0, 4))), np.zeros(1, np.int64)
        # A height is the root of the part of the data's variance that lies within the clade.
        moments = np.array(self.moments[self.n_leaves :])
        squares_within = moments[:, 1] - squared_lengths(moments[:, 2:]) / moments[:, 0]
        height = np.sqrt(np.maximum(squares_within, 0) / len(self.leaf_of_cell))
        tree = from_children(np.array(self.merges), height).raised  # against rounding

        order = np.argsort(tree.height, kind="stable")  # a child stays before an equal parent
        old_id = np.concatenate([np.arange(self.n_leaves), self.n_leaves + order])
        new_id = np.argsort(old_id)
        return from_children(new_id[tree.children[order]], tree.height[order]), old_id

    def _graft(self, cells: np.ndarray, tree: np.ndarray | None = None) -> list[int]:
        """Join some cells' leaves as `tree` does, or by Ward's method. Return its ids here."""
        leaves, _ = renumbered(self.leaf_of_cell[cells])
        if tree is None:
            tree = ward_tree(self.leaf_means[leaves])
        ids = leaves.tolist()
        for left, right in tree.tolist():
            ids.append(self._join(ids[left], ids[right]))
        return ids

    def _join(self, first: int, second: int) -> int:
        """Add the parent of two clades, with the one that has more cells on the left."""
        if self.moments[first][0] < self.moments[second][0]:
            first, second = second, first
        self.merges.append((first, second))
        self.moments.append(self.moments[first] + self.moments[second])
        return len(self.moments) - 1
