"""The entries that let scanpy's plots use a tree of groups as their `dendrogram`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.trees.tree import Tree
from ..columns import column, groups_of, listing

# SciPy's dendrograms put their leaves at 5, 15, 25 and so on.
_FIRST_LEAF = 5
_LEAF_SPACING = 10


def groupby_for_scanpy(adata: AnnData, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what must change in `.obs` and in `.uns` for scanpy's plots to accept the column.

    Its dot plot fails on unused categories, and it would cut plain numbers into bins.
    """
    values = column(adata, "obs", name, "groupby")
    groups = groups_of(adata, "obs", name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        logg.info(f"    storing {name!r} as categorical, for scanpy's plots")
        return {name: groups}, {}

    categories = values.cat.categories
    is_used = categories.isin(groups.categories)
    if is_used.all():
        return {}, {}
    logg.warning(
        f"Dropping the unused categories {listing(categories[~is_used])} of {name!r}, "
        "on which scanpy's plots fail."
    )
    # Colours go by position, so those of the dropped categories must go too.
    colors = np.asarray(adata.uns.get(f"{name}_colors", ()))
    if len(colors) != len(categories):
        return {name: groups}, {}
    return {name: groups}, {f"{name}_colors": colors[is_used]}


def dendrogram_entries(
    groupby: str, categories: pd.Index, means: pd.DataFrame, tree: Tree, positions: np.ndarray
) -> dict[str, Any]:
    """Describe the tree as `sc.tl.dendrogram` would.

    `positions` are the leaves' categories. `means` has a column for each group, by its position.
    """
    # scanpy wants every group, so those that are not in the tree follow it, unconnected.
    order = pd.unique(np.concatenate([positions[tree.order], np.arange(len(categories))]))
    means = means.reindex(columns=range(len(categories)))  # (genes, groups), NaN if masked
    places, heights = tree.links
    return {
        "groupby": [groupby],
        "categories_ordered": categories[order].tolist(),
        "categories_idx_ordered": order.tolist(),
        "correlation_matrix": means.corr().to_numpy(),
        "dendrogram_info": {
            "icoord": _LEAF_SPACING * places + _FIRST_LEAF,
            "dcoord": heights,
            "ivl": categories[order].astype(str).tolist(),
            "leaves": order.tolist(),
        },
    }
