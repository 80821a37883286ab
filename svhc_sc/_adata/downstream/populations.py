"""Stored populations matched to the cells: their table, boundaries, markers and donors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.matrix import Matrix
from ..._core.data.normalisation import sample_rows
from ..._core.runtime.audience import cell_noun, option
from ..._core.stats.markers import marker_scores
from ..columns import column, groups_of, has_column, levels_of, listing
from ..input.genes import symbols
from ..input.sources import adata_or_raw, by_row, find_matrix
from ..input.study import values_of_run
from ..input.units import DonorKey, find_batch_key, find_donor_key
from ..messages import log_warning, user_workers
from ..result.populations import connected_partition
from ..result.present import find_present, mask_of_run, with_names
from ..result.store import Result, read_populations

_STATISTICS = ["pvalue", "pvalue_adj", "separation"]

# A population is of one donor if the others have at most this part of their due share of its cells.
# A few stray cells, such as doublets, then do not hide that.
_STRAY_SHARE = 0.1

ORIGINS = {"donor": "donors", "batch": "batches"}  # what a population may be peculiar to

EMPTY = "empty"
BRIDGED = "bridged"
GAP = "gap"  # format 3 does not say which of those two it is
NO_GAP = "no gap shown"


class Boundary(NamedTuple):
    """A stored boundary of any format. `clade`, `side`, `near` and `far` are rows of `clades`."""

    row: int  # of `boundaries`
    clade: int  # the one that it divides
    side: int
    near: int  # what was compared in `side`
    far: int  # and beyond it; if the boundary failed, the population whose other cells those are
    verdict: str
    pvalue_adj: float
    separation: float
    n_near: int
    n_far: int

    @property
    def holds(self) -> bool:
        return self.verdict != NO_GAP


@dataclass(frozen=True, eq=False)
class PopulationCells:
    """The populations that have cells in the data as it is now."""

    result: Result
    labels: list[str]  # in tree order
    cells: np.ndarray  # the positions in `.obs` of those that have a population
    population: np.ndarray  # of each of `cells`, as a position in `labels`
    names: dict[str, str]  # those that the user gave, by label

    def members(self, row: int) -> np.ndarray:
        """The positions in `.obs` of the cells in a row of the stored clades."""
        start, stop = self.result.spans[row]
        first_places = self.result.spans[[self.result.flat[label] for label in self.labels], 0]
        is_within = (start <= first_places) & (first_places < stop)
        return self.cells[is_within[self.population]]


def find_population_cells(adata: AnnData, key: str) -> PopulationCells:
    """Read the populations under `key`, and find each cell's.

    The run's own column is asked first. It stays true if the tested clusters are renamed or remade.
    """
    result = read_populations(adata, key)
    labels = pd.Index(list(result.flat), dtype=object)
    population = _populations_in_column(adata, result.key_added, labels)
    names: dict[str, str] = {}
    if population is None:
        population, names = _populations_of_leaves(adata, result, labels)
    cells = np.flatnonzero(population >= 0)
    remaining, population = np.unique(population[cells], return_inverse=True)
    return PopulationCells(result, labels[remaining].tolist(), cells, population, names)


def read_boundaries(result: Result) -> list[Boundary]:
    """Those that hold, from the root down, and then the best within each population."""
    parent, n_cells, pvalue_adj, separation = (
        result.clades[name].to_numpy() for name in ("parent", "n_cells", "pvalue_adj", "separation")
    )
    boundaries = []
    for row, stored in enumerate(result.boundaries.to_dict("records")):
        clade, side = stored["clade"], stored["side"]
        if not stored["holds"]:
            near, far, verdict = side, clade, NO_GAP
        elif "bridged" in stored:
            near, far = stored["near"], stored["far"]
            verdict = BRIDGED if stored["bridged"] else EMPTY
        else:  # format 3 compared the two whole sides
            (far,) = set(np.flatnonzero(parent == clade).tolist()) - {side}
            near, verdict = side, GAP
        n_far = n_cells[far] if stored["holds"] else n_cells[far] - n_cells[near]
        statistics = pvalue_adj[side], separation[side], n_cells[near], n_far
        boundaries.append(Boundary(row, clade, side, near, far, verdict, *statistics))
    return sorted(boundaries, key=lambda boundary: not boundary.holds)


def connected_labels(result: Result) -> dict[str, str]:
    """Each population's label in the column of connected ones. Format 3 has none."""
    if "bridged" not in result.boundaries:
        return {}
    return dict(zip(result.partitions[result.key_added], connected_partition(result), strict=True))


def population_table(
    adata: AnnData,
    key: str,
    *,
    n_markers: int,
    use: str | None = None,
    gene_symbols: str | None = None,
    donor_key: DonorKey = None,
) -> pd.DataFrame:
    """Make the table that `get.populations` describes."""
    found = find_population_cells(adata, key)
    result = found.result
    index = pd.Index(found.labels, dtype=object, name="population")
    rows = [result.flat[label] for label in found.labels]
    # The donors come first, so that a wrong column is refused before the data is read.
    origins = []
    for kind, name in origin_columns(adata, found, donor_key).items():
        origins.append(origin_table(adata, found, kind, name))
        _warn_of_one_origin(origins[-1], kind, name)

    table = result.clades.iloc[rows][["n_cells", *_STATISTICS]].set_axis(index)
    table = table.rename(columns={"n_cells": "size"})
    groups = [_groups_in(result, row) for row in rows]
    mixed = set(result.mixed_groups)
    table["groups"] = pd.Series([[x for x in of if x not in mixed] for of in groups], index, object)

    failed = result.boundaries[~result.boundaries["holds"]]
    inner = result.clades.iloc[failed["side"]].set_axis(failed["clade"]).reindex(rows)
    for name in _STATISTICS:
        table[f"inner_{name}"] = inner[name].to_numpy()

    if use is None:
        use = expression_source(adata, result)
    gene_names = marker_names(adata, use, gene_symbols)
    markers = find_markers(adata, found, use, n_markers)
    table["markers"] = pd.Series([gene_names[genes].tolist() for genes in markers], index, object)

    table["mixed"] = pd.Series([[x for x in of if x in mixed] for of in groups], index, object)
    table["connected"] = pd.Series(connected_labels(result), dtype=object).reindex(index)
    table = pd.concat([table, _own_boundaries(result).reindex(index), *origins], axis=1)
    return with_names(table, found.names, "population")


def origin_columns(adata: AnnData, found: PopulationCells, donor_key: DonorKey) -> dict[str, str]:
    """The columns of `.obs` with the "donor" and the "batch", where there are such."""
    if donor_key is False:
        return {}
    batch_key = found.result.params["batch_key"]
    if batch_key is None or not has_column(adata, "obs", batch_key):
        batch_key = find_batch_key(adata, found.cells)
    elif column(adata, "obs", batch_key, "batch_key").iloc[found.cells].nunique() < 2:
        batch_key = None  # as after subsetting to one batch
    if donor_key is None:
        donor_key = find_donor_key(adata, found.cells)
    columns = {"donor": donor_key, "batch": None if batch_key == donor_key else batch_key}
    own = found.result.columns  # `key_added="second_run"` is headed as a batch is
    return {kind: name for kind, name in columns.items() if name is not None and name not in own}


def expression_source(adata: AnnData, result: Result) -> str:
    """The matrix that the run read, if that holds genes and is still there, and else "X".

    Scaled values have lost how much a gene is expressed, so they give way to `.raw`.
    """
    use = result.params["use"]
    slot, _, layer = use.partition(".")
    if not (
        (slot == "raw" and adata.raw is not None) or (slot == "layers" and layer in adata.layers)
    ):
        use = "X"
    if adata.raw is None or (use == "X" and not _has_x(adata)):
        return use
    is_scaled, is_raw_scaled = (
        (sample_rows(find_matrix(adata, x)) < 0).any() for x in (use, "raw")
    )
    return "raw" if is_scaled and not is_raw_scaled else use


def marker_names(adata: AnnData, use: str, gene_symbols: str | None) -> np.ndarray:
    """Name the columns of the matrix `use`. `.raw` may lack the symbols that `.var` has."""
    if use != "raw" or gene_symbols is None or gene_symbols in adata.raw.var:
        return symbols(adata_or_raw(adata, use), gene_symbols)
    known = dict(zip(adata.var_names, symbols(adata, gene_symbols), strict=True))
    return np.array([known.get(name, name) for name in adata.raw.var_names], dtype=object)


def find_markers(
    adata: AnnData, found: PopulationCells, use: str, n_markers: int
) -> list[np.ndarray]:
    """For each population, the columns of the matrix `use` that mark it, the best first."""
    no_markers = [np.empty(0, np.int64)] * len(found.labels)
    has_genes = use != "X" or (adata.n_vars > 0 and _has_x(adata))
    if n_markers == 0 or len(found.labels) < 2 or not has_genes:
        return no_markers
    with user_workers(None) as workers:
        source = values_of_run(adata, found.result.entry, use, workers).source
        try:
            source = by_row(source, use)
        except ValueError as error:  # the populations themselves need no genes
            log_warning(f"The populations have no markers. {error}")
            return no_markers
        matrix = Matrix.of(source, found.cells, np.arange(source.shape[1]))
        scores = marker_scores(matrix, found.population, _batches(adata, found), workers)
    markers = []
    for population_scores in scores:
        best = np.argsort(-population_scores, kind="stable")[:n_markers]
        markers.append(best[population_scores[best] > 0])
    return markers


def _batches(adata: AnnData, found: PopulationCells) -> np.ndarray | None:
    """The run's batches. Cells that have since lost their label count as one more."""
    batch_key = found.result.params["batch_key"]
    if batch_key is None or not has_column(adata, "obs", batch_key):
        return None
    labels = column(adata, "obs", batch_key, "batch_key").iloc[found.cells]
    return pd.factorize(labels, use_na_sentinel=False)[0]


def _has_x(adata: AnnData) -> bool:
    if adata.isbacked:
        return "X" in adata.file
    return adata.X is not None


def _populations_in_column(adata: AnnData, key: str, labels: pd.Index) -> np.ndarray | None:
    """Each cell's position in `labels`, or -1. None if the column is gone or has other labels."""
    if not has_column(adata, "obs", key):
        return None
    values = groups_of(adata, "obs", key)
    position_of_code = labels.get_indexer(values.categories)
    if (position_of_code < 0).any():
        return None
    return np.append(position_of_code, -1)[values.codes]  # the code of NaN is -1


def _populations_of_leaves(
    adata: AnnData, result: Result, labels: pd.Index
) -> tuple[np.ndarray, dict[str, str]]:
    """The same by way of the tree's leaves, with the names that replaced the labels."""
    present = find_present(adata, result.key)
    leaf_labels = np.asarray(present.flat_labels)
    place_of_cell = present.places_of_rows(adata, np.arange(adata.n_obs))
    population = np.append(labels.get_indexer(leaf_labels), -1)[place_of_cell]
    was_tested = mask_of_run(adata, result, "obs")
    if was_tested is not None:
        population[~was_tested] = -1
    return population, present.cluster_names


def _groups_in(result: Result, row: int) -> list[str]:
    """The user's groups with cells in a population, in the order of their column."""
    if result.params["groupby"] is None:
        return []
    return result.given_groups[np.sort(result.members(row))].tolist()


def _own_boundaries(result: Result) -> pd.DataFrame:
    """By label, the boundary at the fork just above a population, and what lies across it."""
    label = result.clades["label"].to_numpy()
    rows = {}
    for boundary in read_boundaries(result):  # a deeper one replaces those above it
        if boundary.holds:
            rows[label[boundary.near]] = boundary.verdict, label[boundary.far]
            rows[label[boundary.far]] = boundary.verdict, label[boundary.near]
    return pd.DataFrame(list(rows.values()), list(rows), ["boundary", "compared_with"], object)


def origin_table(adata: AnnData, found: PopulationCells, kind: str, name: str) -> pd.DataFrame:
    """Count each population's donors or batches, in the column `name`. Cells may lack one."""
    origins = levels_of(column(adata, "obs", name, f"{kind}_key"))[found.cells]
    origins = origins.remove_unused_categories()
    is_known = origins.codes >= 0
    if not is_known.any():
        msg = (
            f"{option(f'{kind}_key')}: no {cell_noun()} of a population has a label in "
            f"{name!r}. Choose another column."
        )
        raise ValueError(msg)
    n_origins = len(origins.categories)
    pair = found.population[is_known] * n_origins + origins.codes[is_known]
    counts = np.bincount(pair, minlength=len(found.labels) * n_origins).reshape(-1, n_origins)

    n_known = counts.sum(axis=1)
    main = counts.argmax(axis=1)
    main_share = counts.max(axis=1) / np.where(n_known > 0, n_known, np.nan)
    due_share = counts.sum(axis=0)[main] / n_known.sum()
    names = np.asarray(origins.categories.astype(str), dtype=object)
    columns = {
        f"n_{ORIGINS[kind]}": np.count_nonzero(counts, axis=1),
        f"main_{kind}": np.where(n_known > 0, names[main], None),
        f"main_{kind}_share": main_share,
        f"one_{kind}": 1 - main_share <= _STRAY_SHARE * (1 - due_share),
    }
    return pd.DataFrame(columns, pd.Index(found.labels, dtype=object, name="population"))


def _warn_of_one_origin(table: pd.DataFrame, kind: str, name: str) -> None:
    labels = table.index[table[f"one_{kind}"]]
    has_several = table[f"main_{kind}"].nunique() > 1 or table[f"n_{ORIGINS[kind]}"].max() > 1
    if len(labels) and has_several:
        log_warning(
            f"These populations each come from one {kind} of {name!r}, wholly or nearly: "
            f"{listing(labels)}. They may show that {kind}, and not a kind of {cell_noun()} that "
            "others have too."
        )
