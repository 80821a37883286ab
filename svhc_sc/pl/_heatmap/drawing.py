"""Drawing a heatmap's panels."""

from __future__ import annotations

from itertools import pairwise
from typing import cast

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize

from ..._adata.messages import warn
from .._shared.branches import draw_links, node_colors
from .._shared.style import AS_TYPED, DIVERGING, INK, MISSING, set_labels
from .content import Content
from .grid import Grid
from .layout import Layout, Parts
from .legends import arrange

_FEW_PAIRS, _FEW_VALUES = 5000, 500  # up to which each can be seen, and none is cut off
_FEW_PIXELS = 400


def color_scale(
    content: Content, cmap: Colormap | None, vmin: float | None, vmax: float | None
) -> ScalarMappable:
    """Limits that a few extreme values do not stretch, around zero if both signs matter."""
    values = _off_diagonal(content)
    few, share = (_FEW_PAIRS, 0.995) if content.square else (_FEW_VALUES, 0.98)
    share = 1.0 if values.size <= few else share
    low, high = np.quantile(values, [1 - share, share])
    similarity = content.square and "distance" not in content.quantity
    if "z-score" in content.quantity or low < -1e-9 or (similarity and low == high):
        high = float(f"{np.quantile(np.abs(values), share):.2g}") or 1.0
        low, usual = -high, DIVERGING
    else:
        high, usual = (
            high if high > low else values.max() or 1.0,
            "Reds" if similarity else rcParams["image.cmap"],
        )
    limits = Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
    return ScalarMappable(limits, colormaps.get_cmap(cmap or usual).with_extremes(bad=MISSING))


def draw(layout: Layout) -> dict[str, Axes]:
    parts, grid = layout.parts, Grid(layout.columns, layout.rows, layout.figsize)
    ax = grid.axes("heatmap", "heatmap", frame=True)
    _draw_image(ax, parts, layout.scale)
    axes = {"heatmap_ax": ax}
    if parts.with_tree:
        axes["dendrogram_ax"] = _draw_tree(grid.axes("tree", "heatmap"), parts)
    if parts.with_levels:
        axes["levels_ax"] = _draw_levels(grid.axes("levels", "heatmap"), layout)
    if layout.title:
        top = 1 - layout.line / 3 / grid.size[1]
        grid.figure.suptitle(layout.title, y=top, size=1.2 * layout.size, **AS_TYPED)
    return (
        axes
        | _draw_labels(ax, grid, layout)
        | _draw_strips(grid, layout)
        | _draw_legends(grid, layout)
    )


def _draw_image(ax: Axes, parts: Parts, scale: ScalarMappable) -> None:
    present, content, n = parts.present, parts.content, len(parts.present.names)
    # Smoothing works along both axes, and would blend a wide row or column into the next.
    sharp = content.averaged or min(content.image.shape) <= _FEW_PIXELS
    ax.imshow(
        content.image.astype(np.float32),
        cmap=scale.cmap,
        norm=cast("Normalize", scale.norm),
        extent=(-0.5, content.n_columns - 0.5, n - 0.5, -0.5),
        aspect="auto",
        interpolation="none" if sharp else "antialiased",
        interpolation_stage="data",
    )
    result = present.result
    if content.square:
        spans = present.slices(result.clusters)
        boxes = [_box(span.start, span.stop, span) for span in spans.values()]
        bold = 1.0 if n <= 300 else 0.6
        widths = [bold if label in result.flat else bold / 2 for label in spans]
        ax.add_collection(PolyCollection(boxes, fc="none", ec="black", linewidths=widths))
    elif len(spans := present.slices(result.flat)) <= 60:
        edges = {edge - 0.5 for span in spans.values() for edge in (span.start, span.stop)}
        ax.hlines(sorted(edges), *ax.get_xlim(), color=INK, linewidth=0.4)
    if 1 < len(content.blocks) <= 60:
        starts = [block.start - 0.5 for block in content.blocks.values()][1:]
        ax.vlines(starts, *ax.get_ylim(), color=INK, linewidth=0.4)
    ax.set(xlim=(-0.5, content.n_columns - 0.5), ylim=(n - 0.5, -0.5))


def _draw_tree(ax: Axes, parts: Parts) -> Axes:
    (tree, nodes), top = parts.present.pruned, 1.0
    if len(nodes):
        draw_links(ax, tree, node_colors(parts.present.result, parts.colors)[nodes], upright=False)
        top = tree.height.max() or 1.0
    ax.set(xlim=(1.02 * top, 0), ylim=(tree.n_leaves - 0.5, -0.5), facecolor="none")
    return ax


def _draw_levels(ax: Axes, layout: Layout) -> Axes:
    parts, boxes, colors = layout.parts, [], []
    for index, labels in enumerate(parts.levels.values()):
        edges = [0, *np.flatnonzero(np.diff(labels.codes)) + 1, len(labels)]
        for start, stop in pairwise(edges):
            boxes.append(_box(index + 0.05, index + 0.95, slice(start, stop)))
            colors.append(parts.colors[labels[start]])
    runs = PolyCollection(boxes, facecolors=colors, linewidths=0, antialiased=False)
    runs.set_rasterized(len(boxes) > 3000)
    ax.add_collection(runs)
    ax.set(xlim=(-0.5, len(parts.levels) - 0.5), ylim=(len(parts.present.names) - 0.5, -0.5))
    names = layout.level_names
    set_labels(ax.xaxis, list(names), list(names.values()), layout.size, rotation=90)
    return ax


def _draw_labels(ax: Axes, grid: Grid, layout: Layout) -> dict[str, Axes]:
    axes, marks = {}, layout.marks
    if layout.column_names:
        set_labels(ax.xaxis, range(len(layout.column_names[0])), *layout.column_names, rotation=90)
    if layout.clusters.marks:
        axes["clusters_ax"] = layout.clusters.draw(grid.axes("clusters", "heatmap"), bars=True)
    if layout.row_names:
        ax.yaxis.tick_right()
        set_labels(ax.yaxis, range(len(layout.row_names[0])), *layout.row_names)
    elif marks.marks or not axes:
        axes["marks_ax"] = marks.draw(grid.axes("labels", "heatmap"), bars=False)
    else:
        axes["marks_ax"] = axes["clusters_ax"]
    if len(marks.shown) < len(marks.marks):
        warn(f"Only {len(marks.shown)} of {len(marks.marks)} marks fit. Pass a taller `figsize`.")
    return axes


def _draw_strips(grid: Grid, layout: Layout) -> dict[str, Axes]:
    axes, content = {}, layout.parts.content
    for vertical, strips in ((True, content.row_strips), (False, content.column_strips)):
        for index, name in enumerate(layout.strip_names(vertical=vertical)):
            place = (f"strip {index}", "heatmap")[:: 1 if vertical else -1]
            ax = axes[f"annotation_ax:{strips[index].name}"] = grid.axes(*place)
            strips[index].draw(ax, vertical=vertical)
            ax.yaxis.tick_right()
            set_labels(
                ax.xaxis if vertical else ax.yaxis, [0], [name], layout.size, rotation=90 * vertical
            )
    return axes


def _draw_legends(grid: Grid, layout: Layout) -> dict[str, Axes]:
    (low, high), values = layout.scale.get_clim(), _off_diagonal(layout.parts.content)
    slack = 0.03 * (high - low)  # the limits are rounded
    beyond = int((values < low - slack).any()) + 2 * int((values > high + slack).any())
    axes: dict[str, Axes] = {}
    left, top = grid.columns["heatmap"][0], grid.rows["legends"][0]
    corners, _ = arrange(layout.legends, layout.legend_room)
    for legend, (x, y) in zip(layout.legends, corners, strict=True):
        ax = grid.place(left + x, legend.extent[0], top + y, legend.extent[1])
        if legend.scale is layout.scale:
            bar = legend.draw(ax, extend=("neither", "min", "max", "both")[beyond])
            assert bar is not None
            axes |= {"colorbar_ax": bar, "legend_ax": ax}
        else:
            legend.draw(ax)
            axes[f"legend_ax:{legend.title}"] = ax
    return axes


def _box(left: float, right: float, rows: slice) -> np.ndarray:
    corners = [(left, rows.start), (right, rows.start), (right, rows.stop), (left, rows.stop)]
    return np.array(corners) - 0.5


def _off_diagonal(content: Content) -> np.ndarray:
    values = content.image
    if content.square and len(values) > 1:
        values = values[np.triu_indices(len(values), 1)]
    return values[np.isfinite(values)]
