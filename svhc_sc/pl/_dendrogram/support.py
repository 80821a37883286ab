"""The support of a dendrogram's nodes: a dot on each validated one, and the p-values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from .._shared.branches import UNVALIDATED_COLOR, clade_heights, node_colors
from .._shared.figures import lay_out_now
from .._shared.text import POINTS_PER_INCH, SMALLEST_FONT, text_inches
from .layout import DendrogramLayout
from .leaves import Leaves

_MOST_LABELS = 500  # each is measured, and compared with all those before it


class DrawnNodes(NamedTuple):
    """The nodes that can be seen: the branches' joints, then any wedges' tips or tested leaves."""

    clades: pd.DataFrame  # their rows of the stored table
    xy: np.ndarray  # (nodes, 2), in data coordinates
    colors: np.ndarray
    is_wedge: np.ndarray


def locate_nodes(leaves: Leaves, layout: DendrogramLayout, colors: dict[str, str]) -> DrawnNodes:
    result = leaves.present.result
    tree, joints = leaves.present.pruned
    corners, _ = tree.links
    # A joint is midway between the two upper corners of its bracket.
    upper_corners = np.interp(corners[:, 1:3], np.arange(len(layout.centres)), layout.centres)
    positions = upper_corners.mean(axis=1)
    feet = leaves.wedge_nodes
    if result.is_populations and not leaves.are_wedges:
        feet = len(result.tree.linkage) + leaves.present.leaves  # each leaf has a row of its own
    if len(feet):
        positions = np.append(positions, layout.centres)

    nodes = np.concatenate([joints, feet])
    return DrawnNodes(
        clades=result.clades.iloc[nodes],
        xy=layout.to_xy(np.column_stack([positions, clade_heights(result)[nodes]])),
        colors=node_colors(result, colors)[nodes],
        is_wedge=np.isin(nodes, leaves.wedge_nodes),
    )


def dot_validated(ax: Axes, nodes: DrawnNodes, layout: DendrogramLayout) -> None:
    validated = nodes.clades["validated"].to_numpy()
    if not validated.any():
        return
    is_crowded = layout.name_font is None
    area = 3 if is_crowded else 1.6 * layout.fontsize
    x, y = nodes.xy[validated].T
    ax.scatter(x, y, s=area, c=list(nodes.colors[validated]), lw=0, zorder=3)


def write_support(
    ax: Axes, nodes: DrawnNodes, layout: DendrogramLayout, column: str, *, clusters_only: bool
) -> None:
    """Write `column` beside each node's stem, unless a more important label is there already."""
    is_crowded = layout.name_font is None
    fontsize = max(SMALLEST_FONT, 0.85 * (layout.name_font or 0))
    validated = nodes.clades["validated"].to_numpy()

    # Overlaps are judged in points on the finished figure.
    lay_out_now(ax)
    anchors = ax.transData.transform(nodes.xy) * POINTS_PER_INCH / ax.figure.dpi
    right_edge = ax.bbox.x1 * POINTS_PER_INCH / ax.figure.dpi
    y_direction = -1 if layout.orientation == "bottom" else 1

    occupied: list[Bbox] = []
    for index in _by_importance(nodes, column, clusters_only=clusters_only or is_crowded):
        text = _support_text(nodes.clades.iloc[index], column)
        is_wedge = nodes.is_wedge[index]
        along_stem = is_wedge and layout.upright
        width = POINTS_PER_INCH * text_inches([text], fontsize) + 3
        height = fontsize + 2
        if along_stem:
            width, height = height, width

        x, y = anchors[index]
        would_stick_out = x + width > right_edge and not is_wedge
        x_direction = -1 if layout.orientation == "left" or would_stick_out else 1
        box = Bbox([[x, y], [x + x_direction * width, y + y_direction * height]])
        # A wedge with room for its name has room for its p-value too.
        always_fits = is_wedge and not is_crowded
        if not always_fits and box.count_overlaps(occupied):
            continue

        occupied.append(box)
        ax.annotate(
            text,
            tuple(nodes.xy[index]),
            xytext=(2 * x_direction, 1.5 * y_direction),
            textcoords="offset points",
            ha="left" if x_direction > 0 else "right",
            va="bottom" if y_direction > 0 else "top",
            rotation=90 if along_stem else 0,
            size=fontsize,
            color="black" if validated[index] else UNVALIDATED_COLOR,
            bbox={"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.3},
            in_layout=False,  # or the axes would move, and the measurements be wrong
        )


def _by_importance(nodes: DrawnNodes, column: str, *, clusters_only: bool) -> np.ndarray:
    """The nodes to label: wedges, then validated clades, then the rest, and large before small."""
    validated = nodes.clades["validated"].to_numpy()
    wanted = nodes.clades[column].notna().to_numpy()
    if clusters_only:
        wanted = wanted & nodes.clades["label"].notna().to_numpy()
    order = np.lexsort((-nodes.clades["size"].to_numpy(), ~validated, ~nodes.is_wedge))
    return order[wanted[order]][:_MOST_LABELS]


def _support_text(clade: pd.Series, column: str) -> str:
    if column == "au":
        return f"{100 * clade['au']:.0f}/{100 * clade['bp']:.0f}"
    pvalue = clade[column]
    if pvalue < 0.001:
        return "<.001"
    decimals = 3 if pvalue < 0.1 else 2
    return f"{pvalue:.{decimals}f}".lstrip("0")
