"""Drawing a dendrogram's tree, its axes and its labels."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from ..._adata.result.colors import PALETTE
from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements
from .._shared.branches import clade_heights, draw_branches, node_colors
from .._shared.clusters import flat_spans_in_order
from .._shared.style import AS_TYPED, bare, set_labels, set_number_ticks
from .._shared.text import POINTS_PER_INCH, TITLE_SCALE, shortened, text_inches, wrapped
from .layout import DendrogramLayout
from .leaves import Leaves

_OPPOSITE_SIDE = {"top": "bottom", "bottom": "top", "left": "right", "right": "left"}
_HALF_WIDTH = 0.45  # of a leaf; less than a half, which leaves a gap between neighbours


def draw_tree(ax: Axes, leaves: Leaves, layout: DendrogramLayout, colors: dict[str, str]) -> None:
    """Draw the flat clusters at the foot, and the branches above them."""
    _draw_flat_clusters(ax, leaves, layout, colors)

    result = leaves.present.result
    tree, nodes = leaves.present.pruned
    if not len(nodes):  # a single leaf
        return
    wedge_tips = None
    if leaves.are_wedges:
        wedge_tips = clade_heights(result)[leaves.wedge_nodes][np.argsort(tree.order)]
    draw_branches(
        ax,
        tree,
        node_colors(result, colors)[nodes],
        upright=layout.upright,
        leaf_heights=wedge_tips,
        leaf_centres=layout.centres,
    )


def _draw_flat_clusters(
    ax: Axes, leaves: Leaves, layout: DendrogramLayout, colors: dict[str, str]
) -> None:
    """Draw each as a wedge, or else as a bar beneath its elements. One leaf makes no wedge."""
    result = leaves.present.result
    low, base, _ = layout.heights
    spans = flat_spans_in_order(leaves.present)
    heights = clade_heights(result)
    shapes = []
    for label, span in spans.items():
        first = span.start
        last = span.stop - 1
        left = layout.centres[first] - _HALF_WIDTH * layout.widths[first]
        right = layout.centres[last] + _HALF_WIDTH * layout.widths[last]
        row = result.flat[label]
        if leaves.are_wedges and result.clades["size"].iloc[row] > 1:
            corners = [(layout.centres[first], heights[row]), (left, base), (right, base)]
        else:
            corners = [(left, low), (right, low), (right, base), (left, base)]
        shapes.append(layout.to_xy(np.array(corners)))
    ax.add_collection(PolyCollection(shapes, color=[colors[label] for label in spans], lw=0.4))


def set_up_axes(
    ax: Axes, leaves: Leaves, layout: DendrogramLayout, height_label: list[str]
) -> None:
    """Set the limits, name the leaves, and write the lines of `height_label` beside the heights."""
    low, _, high = layout.heights
    # Where the root is at the bottom or on the left, the heights run backwards.
    height_limits = (low, high) if layout.orientation in ("top", "right") else (high, low)
    n_leaves = len(leaves.names)
    bare(ax)
    leaf_axis: Axis
    height_axis: Axis
    if layout.upright:
        leaf_axis = ax.xaxis
        height_axis = ax.yaxis
        ax.spines["left"].set_visible(True)
        ax.set(xlim=(-1, n_leaves), ylim=height_limits)
    else:
        leaf_axis = ax.yaxis
        height_axis = ax.xaxis
        ax.spines["bottom"].set_visible(True)
        ax.set(ylim=(n_leaves, -1), xlim=height_limits)

    set_number_ticks(height_axis, layout.fontsize)
    lines = [wrapped(line, layout.fontsize, 0.62 * layout.across) for line in height_label]
    height_axis.set_label_text("\n".join(lines), size=layout.fontsize, **AS_TYPED)

    leaf_axis.set_ticks_position(_OPPOSITE_SIDE[layout.orientation])  # type: ignore[arg-type]
    if layout.name_font is not None:
        names = shortened(leaves.names, layout.name_font, layout.name_room)
        rotation = 90 if layout.upright else 0
        set_labels(leaf_axis, layout.centres, names, layout.name_font, rotation=rotation)


def add_cluster_legend(
    ax: Axes, present: PresentElements, layout: DendrogramLayout, colors: dict[str, str]
) -> None:
    """Put a legend of the flat clusters above the tree, and any title over it."""
    result = present.result
    names = present.cluster_names
    labels = list(present.slices(result.flat))
    # Clusters of genes are many, and with so many colours a legend would repeat itself.
    if not result.is_populations and (result.axis == "var" or len(labels) > len(PALETTE)):
        labels = [label for label in labels if label in names]
    if not labels:
        return
    fontsize = layout.fontsize
    captions = shortened((caption(label, names) for label in labels), fontsize, layout.width / 3)
    entry_width = text_inches(captions, fontsize) + fontsize / 24  # with its patch and spacing
    legend = ax.legend(
        [Patch(color=colors[label]) for label in labels],
        captions,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, int(0.6 * layout.width / entry_width)),
        fontsize=fontsize,
        frameon=False,
        handlelength=0.8,
        columnspacing=1,
        borderaxespad=0,
    )
    for text in legend.get_texts():
        text.set(**AS_TYPED)

    title = ax.get_title()
    if title:
        legend_points = POINTS_PER_INCH * legend.get_window_extent().height / ax.figure.dpi
        pad = legend_points + fontsize / 2
        ax.set_title(title, pad=pad, size=TITLE_SCALE * fontsize, **AS_TYPED)
