"""Drawing a tree's branches, coloured by validated cluster."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..._adata.columns import column, has_column
from ..._adata.result.present import PresentElements
from ..._adata.result.store import Result
from ..._core.trees.tree import Tree
from .style import room_of

BRANCH = "#888888"
_MOST_VECTOR_LINES = 3000


def cluster_colors(adata: AnnData, present: PresentElements) -> dict[str, str]:
    """The stored colours, with any change that the user made to the flat column's."""
    result = present.result
    colors = dict(result.colors)
    if has_column(adata, result.axis, result.key):
        shown = column(adata, result.axis, result.key, "key").astype("category").cat.categories
        chosen = adata.uns.get(f"{result.key}_colors", ())
        if len(chosen) == len(shown):
            color_of = dict(zip(shown, chosen, strict=True))
            colors = {x: color_of.get(present.renamed.get(x, x), own) for x, own in colors.items()}
    return colors


def node_colors(result: Result, colors: dict[str, str]) -> np.ndarray:
    """For each stored node. Only a validated one has a colour."""
    by_node = np.full(len(result.clades), BRANCH, dtype=object)
    by_node[list(result.clusters.values())] = [colors[label] for label in result.clusters]
    return by_node


def draw_links(
    ax: Axes,
    tree: Tree,
    colors: np.ndarray,
    *,
    upright: bool,
    floors: np.ndarray | None = None,
    centres: np.ndarray | None = None,
) -> None:
    """Leaves are at `centres` along x if `upright`, else along y, and at height `floors`."""
    places, heights = tree.links
    if centres is not None:
        places = np.interp(places, np.arange(len(centres)), centres)
    if floors is not None:
        heights = heights.copy()
        heights[:, [0, 3]] = np.concatenate([floors, tree.height])[tree.children]
    corners = np.stack([places, heights] if upright else [heights, places], axis=-1)
    thin = float(np.clip(15 * room_of(ax)[int(not upright)] / tree.n_leaves, 0.25, 1.0))
    minor = (colors == BRANCH) & (tree.side_sizes.min(axis=1) < tree.n_leaves / 50)
    widths = np.where(minor, thin, max(0.5, thin) * np.where(colors == BRANCH, 1, 1.6))
    order = np.argsort(colors != BRANCH, kind="stable")
    lines = LineCollection(
        list(corners[order]), colors=list(colors[order]), linewidths=widths[order].tolist()
    )
    lines.set_rasterized(tree.n_leaves > _MOST_VECTOR_LINES)
    ax.add_collection(lines)
