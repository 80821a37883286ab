"""A result of `tl.populations`, written. docs/format.md describes it.

The core numbers the leaves first and then the nodes: its *ids*. The stored clades have the nodes
first, so that row i is row i of the linkage, as in every result.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._core.populations.cells import group_means
from ..._core.populations.search import Populations
from ..columns import categorical
from ..input.embedding import EmbeddedCells
from . import store
from .store import Result


def found_groups_column(key: str) -> str:
    """The column of `.obs` for the groups that a run found."""
    return f"{key}_group"


def connected_column(key: str) -> str:
    """The column of `.obs` in which the populations that bridges join are together."""
    return f"{key}_connected"


def write_populations(
    adata: AnnData,
    key: str,
    cells: EmbeddedCells,
    found: Populations,
    params: Mapping[str, Any],
    study: Mapping[str, Any],
) -> Result:
    """Store a run's populations."""
    tree, given = found.tree, cells.groups
    clades, population = _clade_table(found)
    reasons = ["missing values"] * len(cells.unplaced)
    entry = store.new_entry(params, study, tree, clades, adata.obs_names[cells.unplaced], reasons)
    entry |= _boundary_tables(found)
    entry["outliers"] = np.asarray(adata.obs_names[cells.positions[found.is_outlier]], dtype=object)

    # The leaves are cells, the user's groups, or groups that need a column of their own.
    groups = None
    if found.leaves_are_cells:
        candidates = pd.Index(adata.obs_names)
        positions = cells.positions[np.argsort(found.leaf_of_cell)]
    elif given is None:  # "2.1" and "2.2" are the parts of the population "2"
        in_tree_order = pd.Series(population[tree.order])
        part = in_tree_order.groupby(in_tree_order).cumcount() + 1
        names = in_tree_order.astype(str) + "." + part.astype(str)
        groups = categorical(tree.start[: tree.n_leaves], names)
    elif tree.n_leaves == len(given.positions):
        candidates, positions = given.categories.astype(str), given.positions
    else:  # a part of a mixed group is named for that, and for its population
        of_leaf = given.categories.astype(str)[given.positions[found.group_of_leaf]]
        entry["given_groups"] = np.asarray(of_leaf, dtype=object)
        parts = of_leaf + " in " + pd.Index(population).astype(str)
        names = pd.Index(np.where(of_leaf.duplicated(keep=False), parts, of_leaf), dtype=object)
        groups = categorical(np.arange(len(names)), make_index_unique(names))
    if groups is not None:
        entry["found_groups"] = found_groups_column(key)
        candidates, positions = groups.categories, groups.codes.astype(np.int64)
    entry |= store.leaf_entries(candidates[positions], positions, candidates)

    if given is not None and len(given.positions) > 1:
        means = pd.DataFrame(group_means(cells.embedding, given.of_cell).T, columns=given.positions)
        # scanpy's plots need one leaf for each group, so a mixed one is where most of it is.
        sizes = pd.Series(np.bincount(found.leaf_of_cell))
        pruned, _ = tree.pruned(sizes.index.isin(sizes.groupby(found.group_of_leaf).idxmax()))
        groupby = params["groupby"]
        entry |= store.dendrogram_entries(groupby, given.categories, means, pruned, given.positions)

    result = Result(key, entry)
    connected = connected_partition(result)
    colors = [result.colors[label.partition("-")[0]] for label in connected.categories]
    by_leaf = {connected_column(key): connected}
    if groups is not None:
        by_leaf[found_groups_column(key)] = groups
    leaf_of_row = np.full(adata.n_obs, -1)
    leaf_of_row[cells.positions] = found.leaf_of_cell
    return store.store_entry(adata, result, by_leaf, leaf_of_row, {connected_column(key): colors})


def connected_partition(result: Result) -> pd.Categorical:
    """Label each leaf by the highest clade above it whose populations are all joined by bridges."""
    population = np.asarray(result.partitions[result.key], dtype=object)
    labels = population.copy()
    bridged = result.boundaries["clade"][result.boundaries["bridged"]]
    for row in sorted(bridged):  # a clade comes after those within it
        leaves = result.members(row)
        labels[leaves] = f"{population[leaves[0]]}-{population[leaves[-1]]}"
    return store.in_natural_order(labels, labels)


def _clade_table(found: Populations) -> tuple[pd.DataFrame, np.ndarray]:
    """The stored clades, and the number of each leaf's population."""
    tree, validated = found.tree, found.validated
    n_leaves = tree.n_leaves
    n_ids = 2 * n_leaves - 1

    # Each array has a value for each id, until the table is put in the order of its rows.
    size = np.concatenate([np.ones(n_leaves, np.int64), tree.size])
    height = np.concatenate([np.zeros(n_leaves), tree.height])
    parent = np.full(n_ids, -1)  # a node, which is also its row
    parent[tree.children] = np.arange(n_leaves - 1)[:, None]
    cells_by_leaf = np.bincount(found.leaf_of_cell, minlength=n_leaves)
    cells_before = np.concatenate([[0], np.cumsum(cells_by_leaf[tree.order])])
    n_above = np.zeros(n_ids, np.int64)  # validated clades
    for node in reversed(range(n_leaves, n_ids)):
        n_above[tree.children[node - n_leaves]] = n_above[node] + validated[node]

    # A population is a validated clade that is not divided further. They are numbered in leaf
    # order, and a clade above them has their range, such as "1-4".
    is_flat = validated.copy()
    is_flat[n_leaves:] &= ~validated[tree.children].any(axis=1)
    population_starts = np.sort(tree.start[is_flat])
    first = np.searchsorted(population_starts, tree.start, side="right")
    last = np.searchsorted(population_starts, tree.start + size)
    labels = np.full(n_ids, None, dtype=object)
    for clade in np.flatnonzero(validated):
        labels[clade] = str(first[clade]) if is_flat[clade] else f"{first[clade]}-{last[clade]}"

    by_id = {
        "size": size,
        "height": height,
        "parent": parent,
        "gap": np.append(tree.height, np.nan)[parent] - height,  # the root's -1 gives NaN
        "gap_se": np.full(n_ids, np.nan),
        "pvalue": found.pvalue,
        "pvalue_adj": found.pvalue_adj,
        "validated": validated,
        "level": np.where(validated, n_above + 1, 0),
        "label": store.in_natural_order(labels, labels[validated]),
        "flat": is_flat,
        "separation": found.separation,
        "n_cells": cells_before[tree.start + size] - cells_before[tree.start],
    }
    ids = np.roll(np.arange(n_ids), -n_leaves)
    return pd.DataFrame(by_id).iloc[ids].reset_index(drop=True), first[:n_leaves]


def _boundary_tables(found: Populations) -> dict[str, pd.DataFrame]:
    """The boundaries, and a row for each projected cell: those of a side, and then of the rest."""
    row_of_id = np.roll(np.arange(len(found.validated)), found.tree.n_leaves)
    boundaries = {}
    for name in ("clade", "side", "near", "far"):
        boundaries[name] = row_of_id[[getattr(each, name) for each in found.boundaries]]
    boundaries["holds"] = np.array([each.holds for each in found.boundaries], dtype=bool)
    boundaries["bridged"] = np.array([each.is_bridged for each in found.boundaries], dtype=bool)

    runs = []
    for boundary in found.boundaries:
        runs += [boundary.side_positions, boundary.rest_positions]
    run_of_row = np.repeat(np.arange(len(runs), dtype=np.int32), [len(run) for run in runs])
    projections = {
        "boundary": run_of_row // 2,
        "on_side": run_of_row % 2 == 0,
        "position": np.concatenate([np.empty(0), *runs]).astype(np.float32),
    }
    return {"boundaries": pd.DataFrame(boundaries), "projections": pd.DataFrame(projections)}
