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
from ..._core.populations.search import Boundary, Populations
from ..._core.trees.tree import Tree
from ..columns import as_categorical, categorical, names_of
from ..input.embedding import EmbeddedCells
from ..messages import recorded_warnings
from .slots import PACKAGE_VERSION, natural_key, replace_entries
from .store import FORMAT_VERSION, Result, dendrogram_entries, groupby_for_scanpy, partition_colors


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
    """Store a run's populations.

    The entries and columns are made before `adata` is touched, so a failure leaves it as it was.
    """
    entry = _entry(adata, cells, found, params) | {"study": dict(study)}
    result = Result(key, entry)
    colors = partition_colors(adata, result)
    leaf_columns = dict(result.partitions)
    connected = leaf_columns[connected_column(key)] = connected_partition(result)
    connected_colors = [result.colors[label.partition("-")[0]] for label in connected.categories]
    colors[f"{connected_column(key)}_colors"] = np.array(connected_colors, dtype=object)

    given = cells.groups
    if found.leaves_are_cells:
        entry.update(_cells_as_leaves(adata, cells, found))
    elif given is not None and found.tree.n_leaves == len(given.positions):
        entry.update(_leaf_entries(given.categories.astype(str), given.positions))
    else:  # no column of the user's has the leaves
        if given is None:
            groups = _found_groups(result)
        else:
            names = given.categories.astype(str)[given.positions[found.group_of_leaf]]
            entry["given_groups"] = np.asarray(names, dtype=object)
            groups = _parts_of_groups(names, leaf_columns[key])
        entry["found_groups"] = found_groups_column(key)
        entry.update(_leaf_entries(groups.categories, groups.codes.astype(np.int64)))
        leaf_columns[found_groups_column(key)] = groups

    leaf_of_row = np.full(adata.n_obs, -1)
    leaf_of_row[cells.positions] = found.leaf_of_cell
    columns = {name: of.take(leaf_of_row, allow_fill=True) for name, of in leaf_columns.items()}
    entry["columns"] = np.array(list(columns), dtype=object)

    if given is not None and len(given.positions) > 1:
        groupby = params["groupby"]
        means = pd.DataFrame(group_means(cells.embedding, given.of_cell).T, columns=given.positions)
        tree = _tree_of_groups(found)
        entry.update(dendrogram_entries(groupby, given.categories, means, tree, given.positions))
        # The user's column is not listed in "columns", so that no later run removes it.
        groupby_column, groupby_colors = groupby_for_scanpy(adata, groupby)
        columns.update(groupby_column)
        colors.update(groupby_colors)

    replace_entries(adata, key, "obs", columns, {key: entry, **colors})
    return result


def _entry(
    adata: AnnData, cells: EmbeddedCells, found: Populations, params: Mapping[str, Any]
) -> dict[str, Any]:
    """The part of `.uns[key]` that does not depend on what the leaves are."""
    excluded = {
        "name": as_categorical(adata.obs_names[cells.unplaced]),
        "reason": as_categorical(["missing values"] * len(cells.unplaced)),
    }
    entry = {
        "format_version": FORMAT_VERSION,
        "package_version": PACKAGE_VERSION,
        "params": dict(params),
        "linkage": found.tree.linkage,
        "warnings": recorded_warnings(),
        "clades": _clade_table(found),
        "boundaries": _boundary_table(found),
        "projections": _projection_table(found.boundaries),
        "outliers": np.asarray(adata.obs_names[cells.positions[found.is_outlier]], dtype=object),
        "excluded": pd.DataFrame(excluded),
    }
    # A mask array no longer fits once the data is subset, so the names it chose are kept too.
    # The cells need none: they are those that have a label.
    if isinstance(params["mask_var"], np.ndarray):
        entry["selected_var"] = names_of(adata, "var")[params["mask_var"]]
    return entry


def connected_partition(result: Result) -> pd.Categorical:
    """Label each leaf by the highest clade above it whose populations are all joined by bridges."""
    population = np.asarray(result.partitions[result.key], dtype=object)
    labels = population.copy()
    bridged = result.boundaries["clade"][result.boundaries["bridged"]]
    for row in sorted(bridged):  # a clade comes after those within it
        leaves = result.members(row)
        labels[leaves] = f"{population[leaves[0]]}-{population[leaves[-1]]}"
    categories = pd.Index(sorted(set(labels), key=natural_key), dtype=object)
    return categorical(categories.get_indexer(labels), categories)


def _parts_of_groups(given: pd.Index, population: pd.Categorical) -> pd.Categorical:
    """Name each leaf for its group, and a part of a mixed one also for its population."""
    is_mixed = given.duplicated(keep=False)
    names = np.where(is_mixed, given + " in " + pd.Index(population).astype(str), given)
    return categorical(np.arange(len(names)), make_index_unique(pd.Index(names, dtype=object)))


def _tree_of_groups(found: Populations) -> Tree:
    """scanpy's plots need one leaf for each group, so a mixed one is where most of it is."""
    by_leaf = pd.Series(np.bincount(found.leaf_of_cell))
    largest = by_leaf.groupby(found.group_of_leaf).idxmax()
    return found.tree.pruned(by_leaf.index.isin(largest))[0]


def _cells_as_leaves(
    adata: AnnData, cells: EmbeddedCells, found: Populations
) -> dict[str, np.ndarray]:
    cell_of_leaf = np.argsort(found.leaf_of_cell)
    return _leaf_entries(pd.Index(adata.obs_names), cells.positions[cell_of_leaf])


def _leaf_entries(candidates: pd.Index, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Describe the leaves, which are at these `positions` among the names of all `candidates`."""
    return {
        "names": np.asarray(candidates[positions], dtype=object),
        "positions": positions,
        "shares_name": candidates.duplicated(keep=False)[positions],
    }


def _found_groups(result: Result) -> pd.Categorical:
    """Name each leaf for its population: "2.1" and "2.2" are the parts of "2"."""
    names = []
    for label, row in result.flat.items():
        n_parts = len(result.members(row))
        names += [f"{label}.{part}" for part in range(1, n_parts + 1)]
    places = result.tree.start[: result.tree.n_leaves]
    return categorical(places, names)


def _ids_by_row(tree: Tree) -> np.ndarray:
    """The id of each row of the stored clades."""
    return np.roll(np.arange(2 * tree.n_leaves - 1), -tree.n_leaves)


def _clade_table(found: Populations) -> pd.DataFrame:
    tree = found.tree
    n_leaves = tree.n_leaves
    n_ids = 2 * n_leaves - 1

    # Each array has a value for each id, until the table is put in the order of its rows.
    size = np.concatenate([np.ones(n_leaves, np.int64), tree.size])
    height = np.concatenate([np.zeros(n_leaves), tree.height])
    parent = np.full(n_ids, -1)  # a node, which is also its row
    parent[tree.children] = np.arange(n_leaves - 1)[:, None]
    parent_height = np.append(tree.height, np.nan)[parent]  # the root's -1 gives NaN
    cells_by_leaf = np.bincount(found.leaf_of_cell, minlength=n_leaves)
    cells_before = np.concatenate([[0], np.cumsum(cells_by_leaf[tree.order])])

    # A population is a validated clade that is not divided further.
    is_flat = found.validated.copy()
    is_flat[n_leaves:] &= ~found.validated[tree.children].any(axis=1)

    by_id = {
        "size": size,
        "height": height,
        "parent": parent,
        "gap": parent_height - height,
        "gap_se": np.full(n_ids, np.nan),
        "pvalue": found.pvalue,
        "pvalue_adj": found.pvalue_adj,
        "validated": found.validated,
        "level": _levels(tree, found.validated),
        "label": _labels(tree.start, size, found.validated, is_flat),
        "flat": is_flat,
        "separation": found.separation,
        "n_cells": cells_before[tree.start + size] - cells_before[tree.start],
    }
    ids = _ids_by_row(tree)
    return pd.DataFrame({name: values[ids] for name, values in by_id.items()})


def _levels(tree: Tree, validated: np.ndarray) -> np.ndarray:
    """For each id, 0 unless it is validated, and else one more than the validated ids above it."""
    n_above = np.zeros(len(validated), np.int64)
    for node in reversed(range(tree.n_leaves - 1)):
        node_id = tree.n_leaves + node
        n_above[tree.children[node]] = n_above[node_id] + validated[node_id]
    return np.where(validated, n_above + 1, 0)


def _labels(
    start: np.ndarray, size: np.ndarray, validated: np.ndarray, is_flat: np.ndarray
) -> pd.Categorical:
    """Number the populations in leaf order. A clade above them has their range, such as "1-4"."""
    population_starts = np.sort(start[is_flat])
    first = np.searchsorted(population_starts, start) + 1
    last = np.searchsorted(population_starts, start + size)
    labels = np.full(len(validated), None, dtype=object)
    for clade in np.flatnonzero(validated):
        labels[clade] = str(first[clade]) if is_flat[clade] else f"{first[clade]}-{last[clade]}"
    categories = pd.Index(sorted(labels[validated], key=natural_key), dtype=object)
    return categorical(categories.get_indexer(labels), categories)


def _boundary_table(found: Populations) -> pd.DataFrame:
    row_of_id = np.argsort(_ids_by_row(found.tree))
    boundaries = found.boundaries
    return pd.DataFrame(
        {
            "clade": row_of_id[[boundary.clade for boundary in boundaries]],
            "side": row_of_id[[boundary.side for boundary in boundaries]],
            "near": row_of_id[[boundary.near for boundary in boundaries]],
            "far": row_of_id[[boundary.far for boundary in boundaries]],
            "holds": np.array([boundary.holds for boundary in boundaries], dtype=bool),
            "bridged": np.array([boundary.is_bridged for boundary in boundaries], dtype=bool),
        }
    )


def _projection_table(boundaries: list[Boundary]) -> pd.DataFrame:
    """A row for each stored position: those of a boundary's side, and then those of the rest."""
    runs = []
    for boundary in boundaries:
        runs += [boundary.side_positions, boundary.rest_positions]
    run_of_row = np.repeat(np.arange(len(runs), dtype=np.int32), [len(run) for run in runs])
    return pd.DataFrame(
        {
            "boundary": run_of_row // 2,
            "on_side": run_of_row % 2 == 0,
            "position": np.concatenate([np.empty(0), *runs]).astype(np.float32),
        }
    )
