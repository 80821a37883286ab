"""Drawing a tree's branches, coloured by flat cluster."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..._adata.result.store import Result
from ..._core.trees.tree import Tree
from .figures import size_in_inches

UNVALIDATED_COLOR = "#888888"
MOST_VECTOR_SHAPES = 3000  # more are saved as an image, which keeps a PDF or an SVG small


def node_colors(result: Result, colors: dict[str, str]) -> np.ndarray:
    """The colour of each stored node: that of the flat cluster that holds it, or else grey."""
    color_of_place = np.empty(result.tree.n_leaves, dtype=object)
    stop_of_place = np.zeros(result.tree.n_leaves, np.int64)
    for label, row in result.flat.items():
        start, stop = result.spans[row]
        color_of_place[start:stop] = colors[label]
        stop_of_place[start:stop] = stop
    starts, stops = result.spans.T
    return np.where(stops <= stop_of_place[starts], color_of_place[starts], UNVALIDATED_COLOR)


def clade_heights(result: Result) -> np.ndarray:
    """The height of each row of the stored clades. Those that are single leaves are at zero."""
    heights = np.zeros(len(result.clades))
    heights[: len(result.tree.height)] = result.tree.height
    return heights


def draw_branches(
    ax: Axes,
    tree: Tree,
    colors: np.ndarray,
    *,
    upright: bool,
    leaf_heights: np.ndarray | None = None,
    leaf_centres: np.ndarray | None = None,
) -> None:
    """Draw a bracket for each node. The leaves lie along x if `upright`, and otherwise along y.

    By default the leaves are at 0, 1, 2, ... and at height zero. `leaf_centres` is in the order of
    the drawing, and `leaf_heights` in that of the tree's leaf numbers.
    """
    positions, heights = tree.links  # each (nodes, 4 corners)
    if leaf_centres is not None:
        positions = np.interp(positions, np.arange(len(leaf_centres)), leaf_centres)
    if leaf_heights is not None:
        heights = heights.copy()  # the tree caches its links
        # The first and last corners are the bracket's feet, which stand on the node's children.
        heights[:, [0, 3]] = np.concatenate([leaf_heights, tree.height])[tree.children]

    width, height = size_in_inches(ax)
    if upright:
        corners = np.stack([positions, heights], axis=-1)
        linewidths = _linewidths(tree, colors, inches=width)
    else:
        corners = np.stack([heights, positions], axis=-1)
        linewidths = _linewidths(tree, colors, inches=height)

    # Coloured branches come last, and so lie on top.
    order = np.argsort(colors != UNVALIDATED_COLOR, kind="stable")
    lines = LineCollection(
        list(corners[order]), colors=list(colors[order]), linewidths=linewidths[order].tolist()
    )
    lines.set_rasterized(tree.n_leaves > MOST_VECTOR_SHAPES)
    ax.add_collection(lines)


def _linewidths(tree: Tree, colors: np.ndarray, inches: float) -> np.ndarray:
    """Lines get thinner as the leaves crowd, but main and coloured branches stay visible."""
    thin = float(np.clip(15 * inches / tree.n_leaves, 0.25, 1.0))
    is_grey = colors == UNVALIDATED_COLOR
    has_small_side = tree.side_sizes.min(axis=1) < tree.n_leaves / 50
    thick = max(0.5, thin) * np.where(is_grey, 1, 1.3)
    return np.where(is_grey & has_small_side, thin, thick)
