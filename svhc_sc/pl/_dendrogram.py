"""The dendrogram's options, and the steps that draw it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox
from scipy.optimize import brentq

from .._adata.result.derived import CLUSTERS, result_key
from .._adata.result.present import PresentElements, caption, doubts
from .._adata.result.slots import PALETTE
from .._adata.result.store import Result
from .._core.runtime.audience import check_choice
from .._docs import with_shared_docs
from ._clusters import (
    UNVALIDATED_COLOR,
    caption_with_members,
    clade_heights,
    current_cluster_colors,
    draw_branches,
    find_shown,
    flat_spans_in_order,
    node_colors,
    title_with_validation,
)
from ._figures import (
    AS_TYPED,
    DOC_AXES,
    DOC_CLUSTER,
    DOC_GENE_SYMBOLS,
    DOC_SHOW,
    DOC_STORED_RESULT,
    POINTS_PER_INCH,
    SMALLEST_FONT,
    TITLE_SCALE,
    bare,
    base_font,
    check_figsize,
    fitting_font,
    in_own_style,
    lay_out_now,
    new_figure,
    save_and_show,
    set_labels,
    set_number_ticks,
    shortened,
    size_in_inches,
    text_inches,
    wrapped,
)

_SUPPORT_NAMES = {"pvalue": "p-value", "pvalue_adj": "adjusted p-value", "au": "AU/BP (%)"}
_DISTANCE_NAMES = {
    "pearson": "1 − Pearson correlation",
    "spearman": "1 − Spearman correlation",
    "abs_pearson": "1 − |Pearson correlation|",
    "cosine": "1 − cosine similarity",
    "euclidean": "Euclidean distance",
}


@in_own_style
@with_shared_docs(
    stored_result=DOC_STORED_RESULT,
    cluster=DOC_CLUSTER,
    gene_symbols=DOC_GENE_SYMBOLS,
    axes=DOC_AXES,
    show=DOC_SHOW,
)
def svhc_dendrogram(
    adata: AnnData,
    key: str = CLUSTERS,
    *,
    cluster: str | None = None,
    collapse: bool | None = None,
    support: Literal["auto", "pvalue", "pvalue_adj", "au"] | None = "auto",
    orientation: Literal["top", "bottom", "left", "right"] = "top",
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the tree, with a colour for each flat cluster and a dot on each validated clade.

    Parameters
    ----------
    {stored_result}
    {cluster}
    collapse
        Whether to draw each cluster of the flat partition as a wedge as wide as it is large, and
        leave out the elements in none. By default, above 150 elements.
    support
        What to write on the nodes, wherever there is room, validated ones first. ``"auto"`` is
        AU and BP for ``pvalue="au"``, and otherwise the adjusted p-value. In a tree of centred
        samples it is written on clusters only, since any clade may have a small one.
    orientation
        Where the root is.
    {gene_symbols}
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.pl.svhc_heatmap : The tree beside the data.
    svhc_sc.get.clades : The nodes and their p-values, as a table.
    svhc_sc.get.newick : The tree, for other programs to draw.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.nested_factor_model(n_elements=40)
    >>> sv.tl.svhc(adata)
    >>> ax = sv.pl.svhc_dendrogram(adata, show=False)
    >>> print(ax.get_ylabel())
    1 − Pearson correlation
    on nodes: adjusted p-value

    Draw each cluster as one wedge, with the root on the left.

    >>> ax = sv.pl.svhc_dendrogram(adata, collapse=True, orientation="left", show=False)
    >>> ax.figure.savefig("clusters.pdf")
    """
    check_choice("orientation", orientation, ("top", "bottom", "left", "right"))
    figsize = check_figsize(figsize)
    present = find_shown(adata, result_key(adata, key), gene_symbols)
    support_column = _support_column(present.result, support)
    if cluster is not None:
        present = present.zoom(cluster)
    leaves = Leaves.of(present, collapse)

    in_users_axes = ax is not None
    grows = ax is None and figsize is None
    if ax is None:
        ax = new_figure(figsize or default_figsize(leaves, orientation)).add_subplot()
    layout = DendrogramLayout.of(ax, leaves, orientation, in_users_axes=in_users_axes, grows=grows)
    colors = current_cluster_colors(adata, present)

    draw_tree(ax, leaves, layout, colors)
    set_up_axes(ax, leaves, layout, _height_label(leaves, support_column))
    title = title_with_validation(title, is_validated=present.result.is_validated)
    if sentences := doubts(present.result):
        lines = [wrapped(x, TITLE_SCALE * layout.fontsize, 0.8 * layout.width) for x in sentences]
        title = "\n".join(filter(None, [title, *lines]))
    if title:
        ax.set_title(title, size=TITLE_SCALE * layout.fontsize, **AS_TYPED)
    if not leaves.are_wedges:  # a wedge's label already has its cluster's name
        add_cluster_legend(ax, present, layout, colors)

    # The p-values come last, since where they fit depends on all the rest.
    nodes = locate_nodes(leaves, layout, colors)
    dot_validated(ax, nodes, layout)
    if support_column is not None:
        clusters_only = support == "auto" and "pvalue_groups" in present.result.clades
        write_support(ax, nodes, layout, support_column, clusters_only=clusters_only)
    return save_and_show(ax, "svhc_dendrogram", show, in_users_axes=in_users_axes)


def _support_column(result: Result, support: str | None) -> str | None:
    """The column of the clades' table that is written on the nodes."""
    available = [name for name in _SUPPORT_NAMES if name in result.clades]
    check_choice("support", support, ["auto", *available, None])
    if not result.is_validated:  # nothing was tested
        return None
    if support != "auto":
        return support
    if "pvalue_groups" in result.clades and not result.clusters:
        return None
    return "au" if "au" in available else "pvalue_adj"


def _height_label(leaves: Leaves, support_column: str | None) -> list[str]:
    """The lines beside the height axis: the distance, and then any notes."""
    distance = _name_of_heights(leaves.present.result)
    notes = []
    if leaves.n_hidden:
        notes.append(f"{leaves.n_hidden:,} unassigned not drawn")
    if support_column is not None:
        notes.append(f"on nodes: {_SUPPORT_NAMES[support_column]}")
    return [distance, "; ".join(notes)] if notes else [distance]


def _name_of_heights(result: Result) -> str:
    if result.is_populations:
        return "spread within the clade"
    metric = result.params.get("metric", "pearson")
    method = result.params.get("method", "average")
    distance = _DISTANCE_NAMES.get(metric, f"distance by {metric.removeprefix('callable ')}")
    if method != "average":
        distance += f", {method} linkage"
    return distance


# --- Where the parts of a dendrogram go ---
#
# The tree is upright if its root is at the top or the bottom. Whichever way it lies, "along" is the
# direction of the row of leaves, and "across" that of the heights.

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


# --- The foot of a dendrogram: its elements, or a wedge for each cluster ---

MOST_LEAVES = 150  # more are collapsed to wedges by default, since their names could not be read


@dataclass(frozen=True, eq=False)
class Leaves:
    """The leaves that are drawn, in tree order."""

    present: PresentElements  # one element for each leaf; for a wedge, its cluster's first
    names: list[str]
    wedge_nodes: np.ndarray  # in the stored tree; empty unless the tree is collapsed
    sizes: np.ndarray  # how many elements each leaf stands for
    n_hidden: int = 0  # the elements that are in no wedge

    @classmethod
    def of(cls, present: PresentElements, collapse: bool | None) -> Leaves:
        spans = flat_spans_in_order(present)
        n_elements = len(present.names)
        if collapse is None:
            collapse = n_elements > MOST_LEAVES and len(spans) > 1
        if not collapse or not spans:
            no_wedges = np.empty(0, np.int64)
            return cls(present, list(present.names), no_wedges, np.ones(n_elements))

        first_members = np.array([span.start for span in spans.values()])
        sizes = np.array([span.stop - span.start for span in spans.values()])
        names = [
            f"{caption_with_members(present, label)} ({size:,})"
            for label, size in zip(spans, sizes, strict=True)
        ]
        return cls(
            present=present.take(first_members),
            names=names,
            wedge_nodes=np.array([present.result.flat[label] for label in spans]),
            sizes=sizes,
            n_hidden=n_elements - sizes.sum(),
        )

    @property
    def are_wedges(self) -> bool:
        return len(self.wedge_nodes) > 0

    def centres_and_widths(self, n_lines: float) -> tuple[np.ndarray, np.ndarray]:
        """Share an axis of one unit a leaf, along which `n_lines` lines of text would fit.

        A wedge is as wide as its cluster is large. A narrow one gets space around it, so that
        there is room for its label.
        """
        n_leaves = len(self.sizes)
        if not self.are_wedges:
            return np.arange(n_leaves), np.ones(n_leaves)

        label_width = 0.0  # if there are far too many leaves to label
        if n_lines >= n_leaves / 2:
            # It must stay below one unit, or the labels alone would fill the axis.
            label_width = n_leaves / max(n_lines, 1.001 * n_leaves)
        shares = self.sizes / self.sizes.sum()

        def excess_length(total_width: float) -> float:
            return np.maximum(label_width, total_width * shares).sum() - n_leaves

        widths = shares * brentq(excess_length, 0, 2 * n_leaves)
        slots = np.maximum(label_width, widths)
        centres = np.cumsum(slots) - slots / 2 - 0.5
        return centres, widths


# --- Drawing a dendrogram's tree, its axes and its labels ---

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


# --- The support of a dendrogram's nodes: a dot on each validated one, and the p-values ---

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
