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

from ..._adata.result.names import caption
from ..._adata.result.store import Result
from .._shared.style import INK

_MOST_POINTS = 100  # more cells are drawn as a histogram
_LEAST_COLOR_DISTANCE = 0.35  # in RGB; nearer colours look like the two tints of one population
_TINT_STRENGTH = 0.4  # of the full colour, for the rest of a population


class Side(NamedTuple):
    caption: str
    n_cells: int
    color: str
    positions: np.ndarray  # of its cells, or evenly spaced quantiles of those


class Boundary(NamedTuple):
    clade: int  # the one that it divides
    side: int  # the clade that was tested against the rest of that
    holds: bool
    pvalue_adj: float
    separation: float
    sides: tuple[Side, Side]  # in the tree's order, the first with the lower positions

    @property
    def is_drawn_as_points(self) -> bool:
        return sum(side.n_cells for side in self.sides) <= _MOST_POINTS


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
        boundaries = []
        table = self.result.boundaries[["clade", "side", "holds"]]
        for row, (clade, side, holds) in enumerate(table.itertuples(index=False)):
            sets_root_apart = holds and self.root in self.children(clade)
            if self.contains(clade) or sets_root_apart:
                boundaries.append(self._read_boundary(row, clade, side, holds=holds))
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
        """A validated clade's colour. A population always has its own."""
        if clade in self._like_their_sibling:
            return INK
        return self.colors[self.label_of_clade[clade]]

    def caption_of(self, clade: int) -> str:
        """A validated clade's label, with its name if it has one."""
        return caption(self.label_of_clade[clade], self.names)

    def n_cells(self, clade: int) -> int:
        return int(self.result.clades["n_cells"].iloc[clade])

    @cached_property
    def _like_their_sibling(self) -> set[int]:
        """The clades of several populations whose colour is too like that across their gap."""
        boundaries = self.result.boundaries
        alike = set()
        for clade in boundaries.loc[boundaries["holds"], "clade"]:
            sides = self.children(clade)
            first, second = (to_rgb(self.colors[self.label_of_clade[side]]) for side in sides)
            divided = [side for side in sides if side not in self.result.flat.values()]
            if dist(first, second) < _LEAST_COLOR_DISTANCE:
                alike.update(divided[:1])
        return alike

    def _rank(self, boundary: Boundary) -> tuple[float, ...]:
        """Gaps from the root down, and then the others from the nearest miss."""
        if not boundary.holds:
            return 1, boundary.pvalue_adj, -self.n_cells(boundary.clade)
        level = self.result.clades["level"].iloc[boundary.side]
        return 0, level, self.result.spans[boundary.clade, 0]

    def _read_boundary(self, row: int, clade: int, side: int, *, holds: bool) -> Boundary:
        projections = self.result.projections
        projections = projections[projections["boundary"] == row]
        on_side = projections["on_side"].to_numpy()
        positions = projections["position"].to_numpy(np.float64)
        side_comes_first = self.result.spans[side, 0] == self.result.spans[clade, 0]
        if side_comes_first:  # it is stored as the higher
            positions = -positions

        if holds:
            (other,) = set(self.children(clade)) - {side}
            tested = self._validated_side(side, positions[on_side])
            rest = self._validated_side(other, positions[~on_side])
        else:
            color = self.color_of(clade)
            n_others = self.n_cells(clade) - self.n_cells(side)
            tested = Side(self._part_caption(side), self.n_cells(side), color, positions[on_side])
            rest_caption = f"rest of {self.label_of_clade[clade]}"
            rest = Side(rest_caption, n_others, tint(color), positions[~on_side])

        statistics = self.result.clades.iloc[side]
        return Boundary(
            clade=clade,
            side=side,
            holds=holds,
            pvalue_adj=statistics["pvalue_adj"],
            separation=statistics["separation"],
            sides=(tested, rest) if side_comes_first else (rest, tested),
        )

    def _validated_side(self, clade: int, positions: np.ndarray) -> Side:
        text = self.caption_of(clade)
        if text == self.label_of_clade[clade]:  # a bare number would be read as one on the axis
            text = f"pop. {text}"
        return Side(text, self.n_cells(clade), self.color_of(clade), positions)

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
