"""The entries that let scanpy's plots use a tree of groups as their `dendrogram`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.trees.tree import Tree
from ..columns import column, groups_of, listing
from ..input.select import Selection


def groupby_for_scanpy(adata: AnnData, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """What must change in `.obs` and `.uns` for scanpy's plots to accept the column.

    Its dot plot fails on unused categories, and it would cut plain numbers into bins.
    """
    values, groups = column(adata, "obs", name, "groupby"), groups_of(adata, "obs", name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        logg.info(f"    storing {name!r} as categorical, for scanpy's plots")
        return {name: groups}, {}
    used = values.cat.categories.isin(groups.categories)
    if used.all():
        return {}, {}
    logg.warning(
        f"Dropping the unused categories {listing(values.cat.categories[~used])} of {name!r}, "
        "on which scanpy's plots fail."
    )
    colors = np.asarray(adata.uns.get(f"{name}_colors", ()))
    return {name: groups}, {f"{name}_colors": colors[used]} if len(colors) == len(used) else {}


def dendrogram_entries(selection: Selection, tree: Tree, positions: np.ndarray) -> dict[str, Any]:
    """scanpy wants every group, so those that are not in the tree follow it, unconnected."""
    assert selection.groups is not None
    categories = selection.groups.categories
    order = pd.unique(np.concatenate([positions[tree.order], np.arange(len(categories))]))
    means = pd.DataFrame(selection.data.matrix.source, columns=selection.positions)
    places, heights = tree.links
    return {
        "groupby": [selection.params["groupby"]],
        "categories_ordered": categories[order].tolist(),
        "categories_idx_ordered": order.tolist(),
        "correlation_matrix": means.reindex(columns=range(len(categories))).corr().to_numpy(),
        "dendrogram_info": {
            "icoord": 10 * places + 5,
            "dcoord": heights,
            "ivl": categories[order].astype(str).tolist(),
            "leaves": order.tolist(),
        },
    }
