"""What the search for populations returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..trees.tree import Tree


@dataclass(frozen=True, eq=False)
class Boundary:
    """The best division of one clade, and the evidence for a gap there.

    If it holds, `side` is one of the clade's two children. If not, the clade is a population, and
    `side` is some clade within it.
    """

    clade: int  # an id of the tree, as is `side`
    side: int
    holds: bool
    side_positions: np.ndarray
    """Where the side's cells lie along the boundary's direction, ascending. They are the higher."""
    rest_positions: np.ndarray
    """The same for the clade's other cells. Of many cells, both are evenly spaced quantiles."""


@dataclass(frozen=True, eq=False)
class Populations:
    """A tree of groups of cells, and which of its clades have a gap around them.

    The four arrays of statistics have a value for each id of the tree: the leaves, then the nodes.
    A clade is tested against the rest of the nearest validated clade above it, or of the root.
    Those that were not tested, such as the root, have NaN.
    """

    tree: Tree  # it has no node if there is only one group
    leaf_of_cell: np.ndarray
    leaves_are_cells: bool
    """Otherwise they are the groups that were given, in order, or else groups that were found."""
    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    separation: np.ndarray
    """From 0, where the cells between the sides are as dense as the thinner side, to 1 for none."""
    validated: np.ndarray
    """Both sides of each boundary that holds, or only the root if none does."""
    boundaries: list[Boundary]  # from the root down
    is_outlier: np.ndarray
    """The cells that were left out of the tests. Each is in the population that it is nearest."""
