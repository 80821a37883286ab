from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import Bbox

from .._adata.present import PresentElements, find_present
from .._core.runtime.arguments import check_choice
from ._content import cluster_marks
from ._finish import finish
from ._style import AS_TYPED, bare, fitting_font, font_size, set_labels, text_inches
from ._tree import BRANCH, cluster_colors, draw_links, node_colors

_MOST_LEAVES = 150
_CAPTIONS = {"pvalue": "p-value", "pvalue_adj": "adjusted p-value", "au": "AU/BP (%)"}


def svhc_dendrogram(
    adata: AnnData,
    key: str = "svhc",
    *,
    cluster: str | None = None,
    collapse: bool | None = None,
    support: Literal["auto", "pvalue", "pvalue_adj", "au"] | None = "auto",
    orientation: Literal["top", "bottom", "left", "right"] = "top",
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
        The label of one cluster to zoom in on.
    collapse
        Whether to draw each cluster of the flat partition as one wedge, and leave out the
        elements in none. By default, above 150 elements.
    support
        What to write on the nodes, wherever there is room, validated ones first. ``"auto"`` is
        AU and BP for ``pvalue="au"``, and otherwise the p-value.
    orientation
        Where the root is.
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
    present = find_present(adata, key)
    result = present.result
    known = [name for name in _CAPTIONS if name in result.clades]
    check_choice("support", support, ["auto", *known, None])
    column = ("au" if "au" in known else "pvalue") if support == "auto" else support
    present = present if cluster is None else present.zoom(cluster)
    n_elements, upright = len(present.names), orientation in ("top", "bottom")
    names, wedges, notes = list(present.names), np.empty(0, np.int64), []
    if collapse or (collapse is None and n_elements > _MOST_LEAVES):
        present, names, wedges, n_hidden = _collapsed(present, always=bool(collapse))
        notes += [f"{n_hidden:,} unassigned not drawn"] if n_hidden else []
    notes += [] if column is None else [f"on nodes: {_CAPTIONS[column]}"]

    in_users_axes = ax is not None
    if ax is None:
        ax = _new_axes(names, figsize, upright=upright)
    tree, nodes = present.pruned
    colors, heights = node_colors(present, cluster_colors(adata, result)), result.tree.height
    floors, base, top = None, 0.0, heights[np.concatenate([nodes, wedges])].max(initial=0) or 1.0
    if len(wedges):
        base = max(0.0, 2 * heights[wedges].min() - 1.05 * top)  # leaves the branches half the room
        floors = heights[wedges][np.argsort(tree.order)]
        _draw_wedges(ax, base, heights[wedges], colors[wedges], upright=upright)
    if len(nodes):
        draw_links(ax, tree, colors[nodes], upright=upright, floors=floors)
    nodes = np.concatenate([nodes, wedges])
    places = np.concatenate([tree.links[0][:, 1:3].mean(axis=1), np.arange(len(wedges))])
    _set_axes(ax, names, (base, top + 0.06 * (top - base)), orientation, notes)
    if title:
        ax.set_title(title, **AS_TYPED)
    points = np.column_stack([places, heights[nodes]] if upright else [heights[nodes], places])
    validated = result.clades["validated"].to_numpy()[nodes]
    if validated.any():
        area = 14 if len(names) <= _MOST_LEAVES else 3
        x, y = points[validated].T
        ax.scatter(x, y, s=area, c=list(colors[nodes][validated]), lw=0, zorder=3)
    if column is not None:
        _write_support(ax, present, nodes, points, column, orientation)
    return finish(ax, "svhc_dendrogram", show, in_users_axes=in_users_axes)


def _collapsed(
    present: PresentElements, *, always: bool
) -> tuple[PresentElements, list[str], np.ndarray, int]:
    """One element for each flat cluster, their labels, their nodes, and the count of the rest."""
    spans = sorted(present.slices(present.result.flat).items(), key=lambda item: item[1].start)
    if len(spans) < (1 if always else 2):
        return present, list(present.names), np.empty(0, np.int64), 0
    sizes = [span.stop - span.start for _, span in spans]
    marks = sorted(cluster_marks(present))
    names = [f"{text} ({size:,})" for (_, text), size in zip(marks, sizes, strict=True)]
    nodes = np.array([present.result.flat[label] for label, _ in spans])
    firsts = present.take(np.array([span.start for _, span in spans]))
    return firsts, names, nodes, len(present.names) - sum(sizes)


def _new_axes(names: list[str], figsize: tuple[float, float] | None, *, upright: bool) -> Axes:
    base, n = rcParams["figure.figsize"][1], len(names)
    along = float(np.clip(0.3 * n + 1, base, max(9.0, 0.16 * min(n, 100))))
    across = 1.1 * base + (text_inches(names, font_size()) if n <= _MOST_LEAVES else 0)
    default = (along, across) if upright else (across, along)
    return plt.figure(figsize=figsize or default, layout="constrained").add_subplot()


def _draw_wedges(
    ax: Axes, base: float, heights: np.ndarray, colors: np.ndarray, *, upright: bool
) -> None:
    corners = np.array(
        [[(k, top), (k - 0.4, base), (k + 0.4, base)] for k, top in enumerate(heights)]
    )
    corners = corners if upright else corners[..., ::-1]
    ax.add_collection(PolyCollection(list(corners), facecolors=list(colors), linewidths=0))


def _set_axes(
    ax: Axes, names: list[str], span: tuple[float, float], orientation: str, notes: list[str]
) -> None:
    upright, n = orientation in ("top", "bottom"), len(names)
    leaves, heights = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    bare(ax).spines["left" if upright else "bottom"].set_visible(True)
    span = span if orientation in ("top", "right") else (span[1], span[0])
    ax.set(**({"xlim": (-1, n), "ylim": span} if upright else {"ylim": (n, -1), "xlim": span}))
    heights.set_major_locator(AutoLocator())
    heights.set_tick_params(labelsize=font_size())
    heights.set_label_text("height" + (f" ({'; '.join(notes)})" if notes else ""), size=font_size())
    sides = {"top": "bottom", "bottom": "top", "left": "right", "right": "left"}
    leaves.set_ticks_position(sides[orientation])  # type: ignore[arg-type]
    box = ax.get_window_extent()
    if size := fitting_font(n + 1, (box.width if upright else box.height) / ax.figure.dpi):
        set_labels(leaves, range(n), names, size, rotation=90 * upright)


def _write_support(
    ax: Axes,
    present: PresentElements,
    nodes: np.ndarray,
    points: np.ndarray,
    column: str,
    orientation: str,
) -> None:
    """Each label goes beside its node's stem, if no more important one is there already."""
    clades = present.result.clades.iloc[nodes]
    size, validated = max(5.0, 0.8 * font_size()), clades["validated"].to_numpy()
    if (engine := ax.figure.get_layout_engine()) is not None:
        engine.execute(ax.figure)  # type: ignore[arg-type]
    anchors = ax.transData.transform(points) * 72 / ax.figure.dpi
    dx, dy = (-1 if orientation == "left" else 1), (-1 if orientation == "bottom" else 1)
    crowded = (
        fitting_font(len(present.names), max(ax.get_window_extent().size) / ax.figure.dpi) is None
    )
    wanted = clades[column].notna().to_numpy() & (validated | (not crowded))
    taken: list[Bbox] = []
    order = np.lexsort((-clades["size"].to_numpy(), ~validated))
    for index in order[wanted[order]][:500]:
        text, (x, y) = _support_text(clades.iloc[index], column), anchors[index]
        width = 72 * text_inches([text], size)
        box = Bbox([[x, y], [x + dx * (width + 3), y + dy * (size + 2)]])
        if not box.count_overlaps(taken):
            taken.append(box)
            ax.annotate(
                text,
                tuple(points[index]),
                xytext=(2 * dx, 1.5 * dy),
                textcoords="offset points",
                ha="left" if dx > 0 else "right",
                va="bottom" if dy > 0 else "top",
                size=size,
                color="black" if validated[index] else BRANCH,
                bbox={"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.3},
                in_layout=False,
            )


def _support_text(clade: pd.Series, column: str) -> str:
    if column == "au":
        return f"{100 * clade['au']:.0f}/{100 * clade['bp']:.0f}"
    pvalue = clade[column]
    return "<.001" if pvalue < 0.001 else f"{pvalue:.{3 if pvalue < 0.01 else 2}f}".lstrip("0")
