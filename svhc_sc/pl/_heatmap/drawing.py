"""Drawing a heatmap's parts, each into its axes. Row `i` reaches from `i - 0.5` to `i + 0.5`."""

from __future__ import annotations

from itertools import pairwise
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from ..._adata.messages import warn
from ..._adata.result.present import PresentElements
from .._shared.branches import MOST_VECTOR_SHAPES, clade_heights, draw_branches, node_colors
from .._shared.clusters import flat_spans_in_order
from .._shared.grid import Grid, Interval
from .._shared.style import AS_TYPED, FAINT_INK, INK, set_labels
from .._shared.text import TITLE_SCALE
from .colors import cut_off_ends
from .layout import HeatmapLayout, HeatmapParts
from .legends import Legend, arrange_legends

_FEW_PIXELS = 400  # along one side, up to which the image is not smoothed
_MOST_SEPARATED = 60  # clusters or groups; lines between more would hide the matrix
_MOST_BRANCHES = 150  # rows; the branches of more would merge into a slab
_MOST_ROWS_FOR_BOLD = 300  # boxes get thinner lines above this


def draw_heatmap(layout: HeatmapLayout) -> dict[str, Axes]:
    """Make the figure, and return its axes by name."""
    parts = layout.parts
    grid = Grid(layout.column_widths, layout.row_heights, layout.figsize)
    heatmap_ax = grid.add_axes("heatmap", "heatmap", frame=True)
    _draw_matrix(heatmap_ax, parts)

    axes = {"heatmap_ax": heatmap_ax}
    if parts.with_tree:
        axes["dendrogram_ax"] = _draw_row_tree(grid.add_axes("tree", "heatmap"), parts)
    if layout.row_heights["tree"]:
        axes["column_dendrogram_ax"] = _draw_column_tree(grid.add_axes("heatmap", "tree"), parts)
    if layout.headings.height:
        axes["groups_ax"] = layout.headings.draw(grid.add_axes("heatmap", "headings"))
    if layout.notes:
        _draw_notes(grid, layout)
    if parts.with_levels:
        axes["levels_ax"] = _draw_levels(grid.add_axes("levels", "heatmap"), layout)
    if layout.title:
        top = 1 - layout.line_height / 3 / grid.height
        grid.figure.suptitle(layout.title, y=top, size=TITLE_SCALE * layout.fontsize, **AS_TYPED)
    axes |= _draw_labels(heatmap_ax, grid, layout)
    axes |= _draw_strips(grid, layout)
    axes |= _draw_legends(grid, layout)
    return axes


def _draw_matrix(ax: Axes, parts: HeatmapParts) -> None:
    content = parts.content
    xlim = (-0.5, content.n_columns - 0.5)
    ylim = (len(parts.present.names) - 0.5, -0.5)
    # Smoothing works along both axes, and would blend a wide row or column into the next.
    sharp = content.shows_group_means or min(content.image.shape) <= _FEW_PIXELS
    ax.imshow(
        content.image.astype(np.float32),
        cmap=parts.scale.cmap,
        norm=cast("Normalize", parts.scale.norm),
        extent=(*xlim, *ylim),
        aspect="auto",
        interpolation="none" if sharp else "antialiased",
        interpolation_stage="data",
    )
    if content.shows_pairs:
        _box_clusters(ax, parts)
    else:
        _separate_clusters(ax, parts.present)
        _separate_groups(ax, content.group_starts)
    ax.set(xlim=xlim, ylim=ylim)  # the lines may have widened them


def _box_clusters(ax: Axes, parts: HeatmapParts) -> None:
    """Box the clusters on the diagonal: flat ones in bold, and dashed if they failed their test."""
    present = parts.present
    spans = present.slices(parts.boxed_clusters)
    boxes = [_box(span.start, span.stop, span) for span in spans.values()]
    bold = 1.0 if len(present.names) <= _MOST_ROWS_FOR_BOLD else 0.6
    linewidths = [bold if label in present.result.flat else bold / 2 for label in spans]
    styles = ["--" if label in present.result.unvalidated else "-" for label in spans] or "-"
    ax.add_collection(PolyCollection(boxes, fc="none", ec="black", lw=linewidths, ls=styles))


def _separate_clusters(ax: Axes, present: PresentElements) -> None:
    spans = present.slices(present.result.flat).values()
    if len(spans) <= _MOST_SEPARATED:
        edges = {edge - 0.5 for span in spans for edge in (span.start, span.stop)}
        ax.hlines(sorted(edges), *ax.get_xlim(), color=INK, linewidth=0.4)


def _separate_groups(ax: Axes, group_starts: list[int]) -> None:
    if 1 < len(group_starts) <= _MOST_SEPARATED:
        edges = [start - 0.5 for start in group_starts[1:]]
        ax.vlines(edges, *ax.get_ylim(), color=INK, linewidth=0.4)


def _draw_row_tree(ax: Axes, parts: HeatmapParts) -> Axes:
    present = parts.present
    n_rows = len(present.names)
    colors = node_colors(present.result, parts.cluster_colors)
    spans = flat_spans_in_order(present)
    is_all_assigned = sum(span.stop - span.start for span in spans.values()) == n_rows
    if n_rows > _MOST_BRANCHES and is_all_assigned:
        top = _draw_wedges(ax, parts, spans, colors)
    else:
        tree, nodes = present.pruned
        top = tree.height.max(initial=0)
        if len(nodes):
            draw_branches(ax, tree, colors[nodes], upright=False)
    ax.set(xlim=(1.02 * (top or 1.0), 0), ylim=(n_rows - 0.5, -0.5), facecolor="none")
    return ax


def _draw_wedges(
    ax: Axes, parts: HeatmapParts, spans: dict[str, slice], colors: np.ndarray
) -> float:
    """Draw each flat cluster as a wedge, and the tree above those. Returns the greatest height."""
    result = parts.present.result
    starts, stops = np.array([(span.start, span.stop) for span in spans.values()]).T - 0.5
    middles = (starts + stops) / 2
    heights = clade_heights(result)[[result.flat[label] for label in spans]]
    zeros = np.zeros(len(spans))
    corners = np.transpose([[heights, zeros, zeros], [middles, starts, stops]], (2, 1, 0))
    faces = [parts.cluster_colors[label] for label in spans]
    ax.add_collection(PolyCollection(list(corners), facecolors=faces, linewidths=0, alpha=0.45))

    first_members = parts.present.take(np.array([span.start for span in spans.values()]))
    tree, nodes = first_members.pruned
    if len(nodes):
        by_leaf = heights[np.argsort(first_members.leaves)]
        draw_branches(
            ax, tree, colors[nodes], upright=False, leaf_heights=by_leaf, leaf_centres=middles
        )
    return max(heights.max(), tree.height.max(initial=0))


def _draw_column_tree(ax: Axes, parts: HeatmapParts) -> Axes:
    assert parts.content.column_tree is not None
    tree, colors, centres = parts.content.column_tree
    draw_branches(ax, tree, colors, upright=True, leaf_centres=centres)
    xlim = (-0.5, parts.content.n_columns - 0.5)
    ax.set(xlim=xlim, ylim=(0, 1.02 * (tree.height.max() or 1.0)), facecolor="none")
    return ax


def _draw_notes(grid: Grid, layout: HeatmapLayout) -> None:
    left = grid.columns["tree"].start / grid.width
    top = 1 - grid.rows["notes"].start / grid.height
    style = {"size": layout.fontsize, "color": FAINT_INK, "va": "top", **AS_TYPED}
    grid.figure.text(left, top, layout.notes, **style)


def _draw_levels(ax: Axes, layout: HeatmapLayout) -> Axes:
    """Draw a strip for each level, with one box for each run of rows that share a label."""
    parts = layout.parts
    boxes = []
    colors = []
    for index, labels in enumerate(parts.levels.values()):
        changes = np.flatnonzero(np.diff(labels.codes)) + 1
        for start, stop in pairwise([0, *changes, len(labels)]):
            boxes.append(_box(index + 0.05, index + 0.95, slice(start, stop)))
            colors.append(parts.cluster_colors[labels[start]])
    runs = PolyCollection(boxes, facecolors=colors, linewidths=0, antialiased=False)
    runs.set_rasterized(len(boxes) > MOST_VECTOR_SHAPES)
    ax.add_collection(runs)
    ax.set(xlim=(-0.5, len(parts.levels) - 0.5), ylim=(len(parts.present.names) - 0.5, -0.5))
    names = layout.level_names
    set_labels(ax.xaxis, list(names), list(names.values()), layout.fontsize, rotation=90)
    return ax


def _draw_labels(heatmap_ax: Axes, grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    """Label the columns, the clusters, and all rows or the marked ones."""
    if layout.column_names:
        names, fontsize = layout.column_names
        set_labels(heatmap_ax.xaxis, range(len(names)), names, fontsize, rotation=90)

    axes = {}
    if layout.cluster_marks.marks:
        ax = grid.add_axes("clusters", "heatmap")
        axes["clusters_ax"] = layout.cluster_marks.draw(ax, bars=True)

    marks = layout.element_marks
    if layout.row_names:
        names, fontsize = layout.row_names
        heatmap_ax.yaxis.tick_right()
        set_labels(heatmap_ax.yaxis, range(len(names)), names, fontsize)
    elif marks.marks or "clusters_ax" not in axes:
        axes["marks_ax"] = marks.draw(grid.add_axes("labels", "heatmap"), bars=False)
    else:  # the clusters' labels are the only marks
        axes["marks_ax"] = axes["clusters_ax"]

    if len(marks.shown) < len(marks.marks):
        warn(f"Only {len(marks.shown)} of {len(marks.marks)} marks fit. Pass a taller `figsize`.")
    return axes


def _draw_strips(grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    """Draw the rows' annotations to the left of the matrix, and the columns' above it."""
    content = layout.parts.content
    axes = {}
    for index, name in enumerate(layout.row_strip_names):
        strip = content.row_strips[index]
        ax = grid.add_axes(f"strip {index}", "heatmap")
        strip.draw(ax, vertical=True)
        ax.yaxis.tick_right()
        set_labels(ax.xaxis, [0], [name], layout.fontsize, rotation=90)
        axes[f"annotation_ax:{strip.name}"] = ax
    for index, name in enumerate(layout.column_strip_names):
        strip = content.column_strips[index]
        ax = grid.add_axes("heatmap", f"strip {index}")
        strip.draw(ax, vertical=False)
        ax.yaxis.tick_right()
        set_labels(ax.yaxis, [0], [name], layout.fontsize, rotation=0)
        axes[f"annotation_ax:{strip.name}"] = ax
    return axes


def _draw_legends(grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    parts = layout.parts
    corners, _ = arrange_legends(layout.legends, layout.legend_room)
    axes = {}
    for legend, corner in zip(layout.legends, corners, strict=True):
        ax = _add_legend_axes(grid, legend, corner)
        legend.draw_entries(ax)
        if legend.scale is parts.scale:  # that of the matrix
            extend = cut_off_ends(parts.content, parts.scale)
            axes["colorbar_ax"] = legend.draw_colorbar(ax, extend=extend)
            axes["legend_ax"] = ax
        else:
            if legend.scale is not None:
                legend.draw_colorbar(ax)
            axes[f"legend_ax:{legend.title}"] = ax
    return axes


def _add_legend_axes(grid: Grid, legend: Legend, corner: tuple[float, float]) -> Axes:
    x, y = corner
    left = grid.columns["heatmap"].start + x
    top = grid.rows["legends"].start + y
    return grid.add_axes_at(Interval(left, legend.width), Interval(top, legend.height))


def _box(left: float, right: float, rows: slice) -> np.ndarray:
    """The corners of a box around `rows`. Its sides are counted from the first column's edge."""
    corners = [(left, rows.start), (right, rows.start), (right, rows.stop), (left, rows.stop)]
    return np.array(corners) - 0.5
