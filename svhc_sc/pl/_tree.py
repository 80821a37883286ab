"""Drawing a tree's branches, coloured by validated cluster."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._adata.colors import UNASSIGNED
from .._adata.present import PresentElements
from .._adata.store import Result
from .._adata.tables import column, has_column
from .._core.trees.tree import Tree

BRANCH = "#777777"
_MOST_VECTOR_LINES = 3000


def cluster_colors(adata: AnnData, result: Result) -> dict[str, str]:
    """The stored colours, with any change that the user made to the flat column's."""
    colors = dict(result.colors)
    if has_column(adata, result.axis, result.key):
        labels = column(adata, result.axis, result.key, "key").astype("category").cat.categories
        chosen = adata.uns.get(f"{result.key}_colors", ())
        if len(chosen) == len(labels):
            colors |= {x: own for x, own in zip(labels, chosen, strict=True) if x in colors}
    return colors


def node_colors(present: PresentElements, colors: dict[str, str]) -> np.ndarray:
    """For each stored node: its flat cluster's colour, or its own if it is validated above one."""
    result = present.result
    by_node = np.full(len(result.clades), BRANCH, dtype=object)
    for label, node in result.clusters.items():
        by_node[node] = colors[label]
    flat = np.asarray(result.partitions[result.key])[result.tree.order]
    first, last = flat[result.tree.spans[:, 0]], flat[result.tree.spans[:, 2] - 1]
    inside = (first == last) & (first != UNASSIGNED)
    by_node[inside] = [colors[label] for label in first[inside]]
    return by_node


def draw_links(
    ax: Axes,
    tree: Tree,
    colors: np.ndarray,
    *,
    upright: bool,
    floors: np.ndarray | None = None,
) -> None:
    """Leaves are at 0, 1, ... along x if `upright`, else along y, and at height `floors`."""
    places, heights = tree.links
    if floors is not None:
        heights = heights.copy()
        heights[:, [0, 3]] = np.concatenate([floors, tree.height])[tree.children]
    corners = np.stack([places, heights] if upright else [heights, places], axis=-1)
    thin = float(np.clip(60 / tree.n_leaves**0.9, 0.25, 1.2))
    minor = (colors == BRANCH) & (tree.side_sizes.min(axis=1) < tree.n_leaves / 50)
    widths = np.where(minor, thin, max(0.6, 1.3 * thin))
    order = np.argsort(colors != BRANCH, kind="stable")
    lines = LineCollection(
        list(corners[order]), colors=list(colors[order]), linewidths=widths[order].tolist()
    )
    lines.set_rasterized(tree.n_leaves > _MOST_VECTOR_LINES)
    ax.add_collection(lines)
