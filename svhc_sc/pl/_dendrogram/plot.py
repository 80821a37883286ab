from __future__ import annotations

from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..._adata.result.keys import CLUSTERS, result_key
from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements, find_present
from ..._adata.result.store import Result
from ..._core.runtime.arguments import check_choice
from .._shared.branches import cluster_colors, draw_links, node_colors
from .._shared.figures import check_size, finish, new_figure
from .._shared.style import (
    AS_TYPED,
    bare,
    fitting_font,
    font_size,
    room_of,
    set_labels,
    text_inches,
)
from .._shared.text import shortened, wrapped
from .leaves import MOST_LEAVES, Leaves
from .support import write_support

_CAPTIONS = {"pvalue": "p-value", "pvalue_adj": "adjusted p-value", "au": "AU/BP (%)"}
_DISTANCES = {
    "pearson": "1 − Pearson correlation",
    "spearman": "1 − Spearman correlation",
    "abs_pearson": "1 − |Pearson correlation|",
    "cosine": "1 − cosine similarity",
    "euclidean": "Euclidean distance",
}
_LABELS_SHARE = 0.35  # of a figure of given size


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
    """Draw the tree, with its validated clades in colour and marked by a dot.

    Parameters
    ----------
    adata
        Data with a result. It may have been subset or reordered since.
    key
        The result's ``key_added``.
    cluster
        The label or name of one cluster to zoom in on.
    collapse
        Whether to draw each cluster of the flat partition as a wedge as wide as it is large, and
        leave out the elements in none. By default, above 150 elements.
    support
        What to write on the nodes, wherever there is room, validated ones first. ``"auto"`` is
        AU and BP for ``pvalue="au"``, and otherwise the adjusted p-value.
    orientation
        Where the root is.
    gene_symbols
        A column of ``.var`` with the names to show.
    title
        The axes' title.
    figsize
        In inches, if no ``ax`` is given. By default it grows with the leaves.
    ax
        Axes to draw into. The figure is then shown only if ``show=True``.
    show
        Whether to show the figure. By default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    check_choice("orientation", orientation, ("top", "bottom", "left", "right"))
    figsize = check_size(figsize)
    present = find_present(adata, result_key(adata, key), gene_symbols)
    result, upright = present.result, orientation in ("top", "bottom")
    known = [name for name in _CAPTIONS if name in result.clades]
    check_choice("support", support, ["auto", *known, None])
    column = ("au" if "au" in known else "pvalue_adj") if support == "auto" else support
    present = present if cluster is None else present.zoom(cluster)
    leaves = Leaves.of(present, collapse)
    notes = [f"{leaves.n_hidden:,} unassigned not drawn"] * bool(leaves.n_hidden)
    notes += [] if column is None else [f"on nodes: {_CAPTIONS[column]}"]

    grows, in_users_axes = figsize is None and ax is None, ax is not None
    if ax is None:
        ax = new_figure(figsize or _default_size(leaves, upright=upright)).add_subplot()
    inches = room_of(ax, whole_figure=not in_users_axes)
    size, colors = font_size(np.inf if grows else inches[0]), cluster_colors(adata, present)
    along, across = inches if upright else inches[::-1]
    along = along if in_users_axes else along - 5 * size / 72
    name_size = fitting_font(len(leaves.names) + 1, along, size)
    centres, widths = leaves.slots(along * 72 / (1.4 * (name_size or size)))

    (tree, nodes), by_node, heights = (
        leaves.present.pruned,
        node_colors(result, colors),
        result.tree.height,
    )
    wedges = leaves.wedges
    base, top = 0.0, heights[np.concatenate([nodes, wedges])].max(initial=0) or 1.0
    if len(wedges):
        base = max(0.0, 2 * heights[wedges].min() - 1.05 * top)  # leaves the branches half the room
    headroom = min(0.4, (7 if len(wedges) else 3) * size / 72 / across)  # for the highest label
    span = base - 0.03 * (top - base) * (not len(wedges)), top + headroom * (top - base)
    leaves.draw(ax, centres, widths, (span[0], base), colors, upright=upright)
    if len(nodes):
        floors = heights[wedges][np.argsort(tree.order)] if len(wedges) else None
        draw_links(ax, tree, by_node[nodes], upright=upright, floors=floors, centres=centres)
    _set_axes(ax, len(centres), span, orientation, size)
    leaf_axis, height_axis = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    room = np.inf if grows else _LABELS_SHARE * across
    if name_size:
        set_labels(
            leaf_axis,
            centres,
            shortened(leaves.names, name_size, room),
            name_size,
            rotation=90 * upright,
        )
    lines = (wrapped(x, size, 0.62 * across) for x in (_distance(result), "; ".join(notes)) if x)
    height_axis.set_label_text("\n".join(lines), size=size, **AS_TYPED)
    if title:
        ax.set_title(title, size=1.2 * size, **AS_TYPED)
    if not len(wedges):
        _name_clusters(ax, present, colors, size, inches[0])

    places = np.interp(tree.links[0][:, 1:3], np.arange(len(centres)), centres).mean(axis=1)
    nodes, places = np.concatenate([nodes, wedges]), np.append(places, centres[: len(wedges)])
    points = np.column_stack([places, heights[nodes]] if upright else [heights[nodes], places])
    validated = result.clades["validated"].to_numpy()[nodes]
    if validated.any():
        area = 1.6 * size if name_size else 3
        x, y = points[validated].T
        ax.scatter(x, y, s=area, c=list(by_node[nodes][validated]), lw=0, zorder=3)
    if column is not None:
        clades = result.clades.iloc[nodes].assign(wedge=np.isin(nodes, wedges))
        write_support(ax, clades, points, column, orientation, name_size)
    return finish(ax, "svhc_dendrogram", show, in_users_axes=in_users_axes)


def _default_size(leaves: Leaves, *, upright: bool) -> tuple[float, float]:
    base, n = rcParams["figure.figsize"][1], len(leaves.names)
    most = 2 * MOST_LEAVES if len(leaves.wedges) else 100
    along = float(
        np.clip((0.45 if len(leaves.wedges) else 0.3) * n + 1, base, max(9.0, 0.16 * min(n, most)))
    )
    named = n <= MOST_LEAVES or len(leaves.wedges)
    across = 1.1 * base + (text_inches(leaves.names, font_size()) if named else 0)
    return (along, across) if upright else (across, along)


def _distance(result: Result) -> str:
    metric, method = result.params.get("metric", "pearson"), result.params.get("method", "average")
    name = _DISTANCES.get(metric, f"distance by {metric.removeprefix('callable ')}")
    return name if method == "average" else f"{name}, {method} linkage"


def _set_axes(ax: Axes, n: int, span: tuple[float, float], orientation: str, size: float) -> None:
    upright = orientation in ("top", "bottom")
    leaves, heights = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    bare(ax).spines["left" if upright else "bottom"].set_visible(True)
    span = span if orientation in ("top", "right") else (span[1], span[0])
    ax.set(**({"xlim": (-1, n), "ylim": span} if upright else {"ylim": (n, -1), "xlim": span}))
    heights.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    heights.set_tick_params(labelsize=size, length=2, width=0.5)
    sides = {"top": "bottom", "bottom": "top", "left": "right", "right": "left"}
    leaves.set_ticks_position(sides[orientation])  # type: ignore[arg-type]


def _name_clusters(
    ax: Axes, present: PresentElements, colors: dict[str, str], size: float, width: float
) -> None:
    """A key to the named clusters, above the tree."""
    labels = [x for x in present.slices(present.result.clusters) if x in present.cluster_names]
    if labels:
        texts = shortened((caption(x, present.cluster_names) for x in labels), size, width / 3)
        key = ax.legend(
            [Patch(color=colors[label]) for label in labels],
            texts,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=max(1, int(0.6 * width / (text_inches(texts, size) + size / 24))),
            fontsize=size,
            frameon=False,
            handlelength=0.8,
            columnspacing=1,
            borderaxespad=0,
        )
        for text in key.get_texts():
            text.set(**AS_TYPED)
        if title := ax.get_title():
            pad = 72 * key.get_window_extent().height / ax.figure.dpi + size / 2
            ax.set_title(title, pad=pad, size=1.2 * size, **AS_TYPED)
