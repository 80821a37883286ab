"""The boundaries that a figure of populations shows. Nothing here draws.

A *clade* is a row of the result's `clades`, which has one for each node and each leaf.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import dist
from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from ..._adata.downstream.populations import Boundary, read_boundaries
from ..._adata.result.names import caption
from ..._adata.result.store import Result
from .._shared.style import INK

_MOST_POINTS = 100  # more cells are drawn as a histogram
_LEAST_COLOR_DISTANCE = 0.2  # in RGB; of two sides with nearer colours, one is tinted
_TINT_STRENGTH = 0.4  # of the full colour, for the rest of a population


class Side(NamedTuple):
    caption: str
    n_cells: int
    color: str
    positions: np.ndarray  # of its cells, or evenly spaced quantiles of those


def is_drawn_as_points(boundary: Boundary) -> bool:
    return boundary.n_near + boundary.n_far <= _MOST_POINTS


@dataclass(frozen=True, eq=False)
class Evidence:
    """The part of a result that lies in the clade `root`."""

    result: Result
    root: int
    names: dict[str, str]  # that the user gave, by label
    colors: dict[str, str]  # by label

    @cached_property
    def populations(self) -> dict[str, int]:
        """Each population's clade by label, in tree order."""
        return {label: clade for label, clade in self.result.flat.items() if self.contains(clade)}

    @cached_property
    def label_of_clade(self) -> dict[int, str]:
        return {clade: label for label, clade in self.result.clusters.items()}

    @cached_property
    def boundaries(self) -> list[Boundary]:
        """Those within the root and the one that sets it apart, the most important first."""
        parent = self.result.clades["parent"].iloc[self.root]
        boundaries = [
            boundary
            for boundary in read_boundaries(self.result)
            if self.contains(boundary.clade) or boundary.clade == parent
        ]
        return sorted(boundaries, key=self._rank)

    @property
    def n_leaves(self) -> int:
        start, stop = self.result.spans[self.root]
        return int(stop - start)

    def contains(self, clade: int) -> bool:
        start, stop = self.result.spans[clade]
        root_start, root_stop = self.result.spans[self.root]
        return bool(root_start <= start and stop <= root_stop)

    def children(self, clade: int) -> list[int]:
        """A clade's two sides in tree order, or none if it is a leaf."""
        tree = self.result.tree
        n_nodes = len(tree.linkage)
        if clade >= n_nodes:
            return []
        # The tree numbers the leaves first, and the table of clades the nodes.
        ids = tree.children[clade]
        return np.where(ids < tree.n_leaves, ids + n_nodes, ids - tree.n_leaves).tolist()

    def color_of(self, clade: int) -> str:
        """A population's colour. The clades above them have none."""
        is_population = self.result.clades["flat"].iloc[clade]
        return self.colors[self.label_of_clade[clade]] if is_population else INK

    def caption_of(self, clade: int) -> str:
        """A validated clade's label, with its name if it has one."""
        return caption(self.label_of_clade[clade], self.names)

    def n_cells(self, clade: int) -> int:
        return int(self.result.clades["n_cells"].iloc[clade])

    def _rank(self, boundary: Boundary) -> tuple[float, ...]:
        """Gaps from the root down, and then the others from the nearest miss."""
        if not boundary.holds:
            return 1, boundary.pvalue_adj, -self.n_cells(boundary.clade)
        level = self.result.clades["level"].iloc[boundary.side]
        return 0, level, self.result.spans[boundary.clade, 0]

    def sides(self, boundary: Boundary) -> tuple[Side, Side]:
        """What was compared, in the tree's order. The first has the lower positions."""
        projections = self.result.projections
        projections = projections[projections["boundary"] == boundary.row]
        is_near = projections["on_side"].to_numpy()
        positions = projections["position"].to_numpy(np.float64)
        near_comes_first = (
            self.result.spans[boundary.side, 0] == self.result.spans[boundary.clade, 0]
        )
        if near_comes_first:  # it is stored as the higher
            positions = -positions

        far_color = self.color_of(boundary.far)
        if boundary.holds:
            captions = self._side_caption(boundary.near), self._side_caption(boundary.far)
            near_color = self.color_of(boundary.near)
        else:
            captions = (
                self._part_caption(boundary.near),
                f"rest of {self.label_of_clade[boundary.far]}",
            )
            near_color = far_color
        if dist(to_rgb(near_color), to_rgb(far_color)) < _LEAST_COLOR_DISTANCE:
            far_color = tint(far_color)
        near = Side(captions[0], boundary.n_near, near_color, positions[is_near])
        far = Side(captions[1], boundary.n_far, far_color, positions[~is_near])
        return (near, far) if near_comes_first else (far, near)

    def _side_caption(self, clade: int) -> str:
        text = self.caption_of(clade)
        is_bare = text == self.label_of_clade[clade]  # it would be read as a number on the axis
        return f"pop. {text}" if is_bare else text

    def _part_caption(self, clade: int) -> str:
        """A part of a population goes by its groups, if it has any."""
        if self.result.groupby is None:
            return "part"
        groups = self.result.names[self.result.members(clade)]
        noun = "group" if len(groups) == 1 else "groups"
        return f"{noun} {', '.join(groups)}"


def tint(color: str) -> str:
    """A colour mixed with white."""
    red, green, blue = 1 - _TINT_STRENGTH * (1 - np.array(to_rgb(color)))
    return to_hex((red, green, blue))
