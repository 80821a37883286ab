"""The dendrogram: its options, its leaves or wedges, its axes, and the p-values on its nodes.

The tree is upright if its root is at the top or the bottom. Whichever way it lies, "along" is the
direction of the row of leaves, and "across" that of the heights.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.transforms import Bbox
from scipy.optimize import brentq

from .._adata.result.derived import result_key
from .._adata.result.present import MatchedResult, caption, caveats
from .._adata.result.slots import PALETTE
from .._adata.result.store import Result
from .._core.runtime.audience import check_choice
from .._docs import with_shared_docs
from ._clusters import (
    MOST_LABELLED_CLADES,
    UNVALIDATED_COLOR,
    add_legend,
    caption_with_members,
    clade_heights,
    current_cluster_colors,
    draw_branches,
    find_shown,
    flat_clusters,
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

_MOST_LEAVES = 150  # the names of more could not be read
_MOST_LABELS = 2 * _MOST_LEAVES  # of p-values; each is compared with all those before it
_NAMES_SHARE = 0.35  # of a figure of a given size
_BAR_SHARE = 0.03  # of the tree's height, for the bars of the flat clusters
_HALF_WIDTH = 0.45  # of a leaf; less than a half, which leaves a gap between neighbours

_OPPOSITE_SIDE = {"top": "bottom", "bottom": "top", "left": "right", "right": "left"}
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
    key: str | None = None,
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
        leave out the elements in none. By default, above 150 elements. Of over 150 wedges, the 30
        largest are labelled.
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
    check_choice("orientation", orientation, tuple(_OPPOSITE_SIDE))
    figsize = check_figsize(figsize)
    present = find_shown(adata, result_key(adata, key), gene_symbols)
    result = present.result
    support_column = _support_column(result, support)
    if cluster is not None:
        present = present.zoom(cluster)
    colors = current_cluster_colors(adata, present)
    leaves = _leaves(present, collapse)

    upright = orientation in ("top", "bottom")
    in_users_axes = ax is not None
    grows = ax is None and figsize is None  # with its labels, so that none is shortened
    if ax is None:
        ax = new_figure(figsize or _default_figsize(leaves, upright=upright)).add_subplot()
    width, height = size_in_inches(ax, whole_figure=not in_users_axes)
    fontsize = base_font() if grows else base_font(width)
    along, across = (width, height) if upright else (height, width)
    if not in_users_axes:
        along -= 5 * fontsize / POINTS_PER_INCH  # the height axis' ticks and label
    name_font = fitting_font(len(leaves.names) + 1, along, fontsize)
    n_lines = along * POINTS_PER_INCH / (1.4 * (name_font or fontsize))

    centres, low, high = _draw_tree(ax, leaves, colors, n_lines, upright=upright)
    # Leave room for the highest p-value. That of a wedge is written along its stem.
    headroom = (7 if leaves.are_wedges else 3) * fontsize / POINTS_PER_INCH / across
    high += min(0.4, headroom) * (high - max(low, 0))
    limits = (low, high) if orientation in ("top", "right") else (high, low)
    bare(ax).spines["left" if upright else "bottom"].set_visible(True)
    if upright:
        ax.set(xlim=(-1, len(centres)), ylim=limits)
    else:
        ax.set(ylim=(len(centres), -1), xlim=limits)

    leaf_axis, height_axis = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    set_number_ticks(height_axis, fontsize)
    lines = [wrapped(x, fontsize, 0.62 * across) for x in _height_label(leaves, support_column)]
    height_axis.set_label_text("\n".join(lines), size=fontsize, **AS_TYPED)
    leaf_axis.set_ticks_position(_OPPOSITE_SIDE[orientation])  # type: ignore[arg-type]
    if name_font is not None:
        names = shortened(leaves.names, name_font, np.inf if grows else _NAMES_SHARE * across)
        rotation = 90 if upright else 0
        set_labels(leaf_axis, centres[leaves.is_named], names, name_font, rotation=rotation)

    # A wedge's label already has its cluster's name.
    pad = None if leaves.are_wedges else _add_cluster_legend(ax, present, colors, fontsize, width)
    lines = [wrapped(x, TITLE_SCALE * fontsize, 0.8 * width) for x in caveats(result)]
    title = title_with_validation(title, is_validated=result.is_validated)
    title = "\n".join(filter(None, [title, *lines]))
    if title:
        ax.set_title(title, pad=pad, size=TITLE_SCALE * fontsize, **AS_TYPED)

    # The p-values come last, since where they fit depends on all the rest.
    nodes = _visible_nodes(leaves, colors, centres, upright=upright)
    is_crowded = name_font is None or not leaves.is_named.all()
    dots = nodes[nodes["validated"]]
    if len(dots):
        area = 3 if is_crowded else 1.6 * fontsize
        ax.scatter(dots["x"], dots["y"], s=area, c=list(dots["color"]), lw=0, zorder=3)
    if support_column is not None:
        if is_crowded or (support == "auto" and "pvalue_groups" in nodes):
            nodes = nodes[nodes["label"].notna()]
        _write_support(ax, nodes, support_column, orientation, name_font)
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


class _Leaves(NamedTuple):
    """The foot of the tree, in tree order: its elements, or a wedge for each flat cluster."""

    present: MatchedResult  # one element for each leaf; for a wedge, its cluster's first
    clusters: pd.DataFrame  # as from `flat_clusters`
    are_wedges: bool
    is_named: np.ndarray
    names: list[str]
    n_hidden: int = 0  # the elements that are in no wedge


def _leaves(present: MatchedResult, collapse: bool | None) -> _Leaves:
    clusters = flat_clusters(present)
    n_elements = len(present.names)
    if collapse is None:
        collapse = n_elements > _MOST_LEAVES and len(clusters) > 1
    if not collapse or clusters.empty:
        return _Leaves(present, clusters, False, np.ones(n_elements, bool), list(present.names))

    sizes = clusters["size"]
    named = sizes if len(sizes) <= _MOST_LEAVES else sizes.nlargest(MOST_LABELLED_CLADES)
    is_named = sizes.index.isin(named.index)
    names = [f"{caption_with_members(present, x)} ({n:,})" for x, n in sizes[is_named].items()]
    firsts = present.take(clusters["start"].to_numpy())
    return _Leaves(firsts, clusters, True, is_named, names, n_elements - sizes.sum())


def _default_figsize(leaves: _Leaves, *, upright: bool) -> tuple[float, float]:
    """Each leaf gets ample room up to nine inches in all, and beyond that enough for its name."""
    usual_height = rcParams["figure.figsize"][1]
    n_leaves = len(leaves.is_named)
    inches_per_leaf = 0.45 if leaves.are_wedges else 0.3
    most_with_room = max(100, len(leaves.names)) if leaves.are_wedges else 100
    longest = max(9.0, 0.16 * min(n_leaves, most_with_room))
    along = float(np.clip(inches_per_leaf * n_leaves + 1, usual_height, longest))
    across = 1.1 * usual_height
    if len(leaves.names) <= _MOST_LEAVES:
        across += text_inches(leaves.names, base_font())
    return (along, across) if upright else (across, along)


def _centres_and_widths(leaves: _Leaves, n_lines: float) -> tuple[np.ndarray, np.ndarray]:
    """Share an axis of one unit a leaf, along which `n_lines` lines of text would fit.

    A wedge is as wide as its cluster is large. A narrow one gets space around it for its label.
    """
    n_leaves = len(leaves.is_named)
    if not leaves.are_wedges:
        return np.arange(n_leaves), np.ones(n_leaves)

    label_widths = np.zeros(n_leaves)  # if there are far too many to label
    if n_lines >= len(leaves.names) / 2:
        # The labels alone must not fill the axis.
        label_widths[leaves.is_named] = n_leaves / max(n_lines, 1.001 * len(leaves.names))
    shares = leaves.clusters["size"].to_numpy() / leaves.clusters["size"].sum()

    def excess_length(total_width: float) -> float:
        return np.maximum(label_widths, total_width * shares).sum() - n_leaves

    widths = shares * brentq(excess_length, 0, 2 * n_leaves)
    slots = np.maximum(label_widths, widths)
    return np.cumsum(slots) - slots / 2 - 0.5, widths


def _draw_tree(
    ax: Axes, leaves: _Leaves, colors: dict[str, str], n_lines: float, *, upright: bool
) -> tuple[np.ndarray, float, float]:
    """Draw wedges or bars, and branches. Returns the leaves' centres and the heights' range."""
    centres, widths = _centres_and_widths(leaves, n_lines)
    present = leaves.present
    clusters = flat_clusters(present)
    tips = clusters["height"].to_numpy() if leaves.are_wedges else np.zeros(len(centres))
    top = max(present.pruned[0].height.max(initial=0), tips.max()) or 1.0
    # The wedges are cut off below, which leaves the branches half the room.
    base = max(0.0, 2 * tips.min() - 1.05 * top)
    # A cluster of one leaf makes no wedge.
    is_wedge = leaves.are_wedges & (present.result.clades["size"].to_numpy()[clusters["node"]] > 1)
    low = base if leaves.are_wedges and is_wedge.all() else -_BAR_SHARE * top

    lefts = (centres - _HALF_WIDTH * widths)[clusters["start"]]
    rights = (centres + _HALF_WIDTH * widths)[clusters["stop"] - 1]
    # A wedge is a bar whose upper corners meet at its tip.
    upper_lefts, upper_rights = np.where(is_wedge, centres[clusters["start"]], [lefts, rights])
    uppers = np.where(is_wedge, clusters["height"], base)
    lowers = np.where(is_wedge, base, low)
    corners = [[upper_lefts, lefts, rights, upper_rights], [uppers, lowers, lowers, uppers]]
    shapes = list(np.transpose(corners if upright else corners[::-1]))
    ax.add_collection(PolyCollection(shapes, color=[colors[x] for x in clusters.index], lw=0.4))
    draw_branches(ax, present, colors, centres, tips, upright=upright)
    return centres, low, top


def _height_label(leaves: _Leaves, support_column: str | None) -> list[str]:
    """The lines beside the height axis: the distance, and then any notes."""
    result = leaves.present.result
    metric = result.params.get("metric", "pearson")
    method = result.params.get("method", "average")
    if result.is_populations:
        distance = "spread within the clade"
    else:
        distance = _DISTANCE_NAMES.get(metric, f"distance by {metric.removeprefix('callable ')}")
        distance += "" if method == "average" else f", {method} linkage"
    notes = []
    if leaves.n_hidden:
        notes.append(f"{leaves.n_hidden:,} unassigned not drawn")
    if support_column is not None:
        notes.append(f"on nodes: {_SUPPORT_NAMES[support_column]}")
    return [distance, "; ".join(notes)] if notes else [distance]


def _add_cluster_legend(
    ax: Axes, present: MatchedResult, colors: dict[str, str], fontsize: float, width: float
) -> float | None:
    """Put a legend of the flat clusters above the tree. Returns the pad that a title then needs."""
    result = present.result
    labels = list(present.slices(result.flat))
    # Clusters of genes are many, and with so many colours a legend would repeat itself.
    if not result.is_populations and (result.axis == "var" or len(labels) > len(PALETTE)):
        labels = [label for label in labels if label in present.cluster_names]
    if not labels:
        return None
    captions = shortened((caption(x, present.cluster_names) for x in labels), fontsize, width / 3)
    entries = {text: colors[label] for text, label in zip(captions, labels, strict=True)}
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.01)}
    legend = add_legend(ax, entries, fontsize, 0.6 * width, len(entries), **place)
    return POINTS_PER_INCH * legend.get_window_extent().height / ax.figure.dpi + fontsize


def _visible_nodes(
    leaves: _Leaves, colors: dict[str, str], centres: np.ndarray, *, upright: bool
) -> pd.DataFrame:
    """The stored clades at the branches' joints, and at any wedges' tips or tested leaves."""
    result = leaves.present.result
    tree, joints = leaves.present.pruned
    feet = np.empty(0, np.int64)
    if leaves.are_wedges:
        feet = leaves.clusters["node"].to_numpy()
    elif result.is_populations:
        feet = len(result.tree.linkage) + leaves.present.leaves  # each leaf has a row of its own
    nodes = np.concatenate([joints, feet])

    # A joint is midway between the two upper corners of its bracket.
    corners = np.interp(tree.links[0][:, 1:3], np.arange(len(centres)), centres)
    along = np.append(corners.mean(axis=1), centres[: len(feet)])
    across = clade_heights(result)[nodes]
    return result.clades.iloc[nodes].assign(
        x=along if upright else across,
        y=across if upright else along,
        color=node_colors(result, colors)[nodes],
        is_wedge=np.isin(nodes, feet) & leaves.are_wedges,
        is_unnamed=np.isin(nodes, feet[~leaves.is_named[: len(feet)]]),
    )


def _write_support(
    ax: Axes, nodes: pd.DataFrame, column: str, orientation: str, name_font: float | None
) -> None:
    """Write `column` beside each node's stem, unless a more important label is there already."""
    nodes = nodes[nodes[column].notna() & ~nodes["is_unnamed"]]
    nodes = nodes.sort_values(["is_wedge", "validated", "size"], ascending=False)[:_MOST_LABELS]
    fontsize = max(SMALLEST_FONT, 0.85 * (name_font or 0))
    texts = [_support_text(node, column) for node in nodes.itertuples()]
    lengths = {text: POINTS_PER_INCH * text_inches([text], fontsize) + 3 for text in set(texts)}

    # Overlaps are judged in points on the finished figure.
    lay_out_now(ax)
    points_per_pixel = POINTS_PER_INCH / ax.figure.dpi
    anchors = ax.transData.transform(nodes[["x", "y"]].to_numpy()) * points_per_pixel
    y_direction = -1 if orientation == "bottom" else 1
    occupied: list[Bbox] = []
    for node, text, (x, y) in zip(nodes.itertuples(), texts, anchors, strict=True):
        along_stem = node.is_wedge and orientation in ("top", "bottom")
        width, height = lengths[text], fontsize + 2
        if along_stem:
            width, height = height, width
        would_stick_out = x + width > ax.bbox.x1 * points_per_pixel and not node.is_wedge
        x_direction = -1 if orientation == "left" or would_stick_out else 1
        box = Bbox([[x, y], [x + x_direction * width, y + y_direction * height]])
        # A wedge with room for its name has room for its p-value too.
        if not (node.is_wedge and name_font) and box.count_overlaps(occupied):
            continue
        occupied.append(box)
        ax.annotate(
            text,
            (node.x, node.y),
            xytext=(2 * x_direction, 1.5 * y_direction),
            textcoords="offset points",
            ha="left" if x_direction > 0 else "right",
            va="bottom" if y_direction > 0 else "top",
            rotation=90 if along_stem else 0,
            size=fontsize,
            color="black" if node.validated else UNVALIDATED_COLOR,
            bbox={"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.3},
            in_layout=False,  # or the axes would move, and the measurements be wrong
        )


def _support_text(clade: Any, column: str) -> str:
    if column == "au":
        return f"{100 * clade.au:.0f}/{100 * clade.bp:.0f}"
    pvalue = getattr(clade, column)
    if pvalue < 0.001:
        return "<.001"
    decimals = 3 if pvalue < 0.1 else 2
    return f"{pvalue:.{decimals}f}".lstrip("0")
