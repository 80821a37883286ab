"""Where the parts of a dendrogram go.

The tree is upright if its root is at the top or the bottom. Whichever way it lies, "along" is the
direction of the row of leaves, and "across" that of the heights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from .._shared.branches import clade_heights
from .._shared.figures import size_in_inches
from .._shared.text import POINTS_PER_INCH, base_font, fitting_font, text_inches
from .leaves import MOST_LEAVES, Leaves

Orientation = Literal["top", "bottom", "left", "right"]

_LEAF_NAMES_SHARE = 0.35  # of a figure of a given size
_CLUSTER_BAR_SHARE = 0.03  # of the tree's height


class HeightRange(NamedTuple):
    """Heights on the tree's scale."""

    low: float  # one end of the axis
    base: float  # where the leaves stand; the clusters' bars lie between `low` and here
    high: float  # the other end of the axis


@dataclass(frozen=True, eq=False)
class DendrogramLayout:
    orientation: Orientation
    width: float  # inches
    across: float  # inches
    fontsize: float
    name_font: float | None  # None if the leaves' names could not be read
    name_room: float  # inches
    centres: np.ndarray  # of the leaves, on their axis
    widths: np.ndarray  # of the leaves, on their axis
    heights: HeightRange

    @classmethod
    def of(
        cls, ax: Axes, leaves: Leaves, orientation: Orientation, *, in_users_axes: bool, grows: bool
    ) -> DendrogramLayout:
        """`grows` says that the figure was sized to its labels, so that none is shortened."""
        width, height = size_in_inches(ax, whole_figure=not in_users_axes)
        fontsize = base_font() if grows else base_font(width)
        if is_upright(orientation):
            along = width
            across = height
        else:
            along = height
            across = width
        if not in_users_axes:
            along -= 5 * fontsize / POINTS_PER_INCH  # the height axis' ticks and label

        name_font = fitting_font(len(leaves.names) + 1, along, fontsize)
        n_lines = along * POINTS_PER_INCH / (1.4 * (name_font or fontsize))
        centres, widths = leaves.centres_and_widths(n_lines)
        return cls(
            orientation=orientation,
            width=width,
            across=across,
            fontsize=fontsize,
            name_font=name_font,
            name_room=np.inf if grows else _LEAF_NAMES_SHARE * across,
            centres=centres,
            widths=widths,
            heights=_height_range(leaves, fontsize, across),
        )

    @property
    def upright(self) -> bool:
        return is_upright(self.orientation)

    def to_xy(self, points: np.ndarray) -> np.ndarray:
        """Turn rows of (position along the leaves, height) into rows of (x, y)."""
        return points if self.upright else points[:, ::-1]


def is_upright(orientation: Orientation) -> bool:
    return orientation in ("top", "bottom")


def default_figsize(leaves: Leaves, orientation: Orientation) -> tuple[float, float]:
    """Each leaf gets ample room up to nine inches in all, and beyond that enough for its name."""
    usual_height = rcParams["figure.figsize"][1]
    n_leaves = len(leaves.names)
    inches_per_leaf = 0.45 if leaves.are_wedges else 0.3
    most_with_room = 2 * MOST_LEAVES if leaves.are_wedges else 100
    longest = max(9.0, 0.16 * min(n_leaves, most_with_room))
    along = float(np.clip(inches_per_leaf * n_leaves + 1, usual_height, longest))

    across = 1.1 * usual_height
    if n_leaves <= MOST_LEAVES or leaves.are_wedges:
        across += text_inches(leaves.names, base_font())
    if is_upright(orientation):
        return along, across
    return across, along


def _height_range(leaves: Leaves, fontsize: float, across: float) -> HeightRange:
    heights = clade_heights(leaves.present.result)
    _, nodes = leaves.present.pruned
    drawn_nodes = np.concatenate([nodes, leaves.wedge_nodes])
    top = heights[drawn_nodes].max(initial=0) or 1.0

    if leaves.are_wedges:
        # The wedges are cut off below, which leaves the branches half the room.
        base = max(0.0, 2 * heights[leaves.wedge_nodes].min() - 1.05 * top)
        has_single_leaf = (leaves.present.result.clades["size"].iloc[leaves.wedge_nodes] == 1).any()
        low = -_CLUSTER_BAR_SHARE * top if has_single_leaf else base
        label_points = 7 * fontsize  # a wedge's p-value is written along its stem
    else:
        base = 0.0
        low = -_CLUSTER_BAR_SHARE * top
        label_points = 3 * fontsize
    headroom = min(0.4, label_points / POINTS_PER_INCH / across)  # for the highest p-value
    return HeightRange(low, base, top + headroom * (top - base))
