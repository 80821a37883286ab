"""Stored populations matched to the cells: their table, boundaries, markers and donors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.matrix import Matrix
from ..._core.data.normalisation import sample_rows
from ..._core.runtime.audience import cell_noun, option
from ..._core.stats.markers import marker_scores
from ..columns import column, groups_of, has_column, levels_of, listing
from ..input.sources import by_row, find_matrix
from ..input.study import values_of_run
from ..input.units import DonorKey, find_batch_key, find_donor_key
from ..messages import log_warning, user_workers
from ..result.populations import connected_partition
from ..result.present import find_present, mask_of_run, with_names
from ..result.slots import population_keys
from ..result.store import Result, read_result
from .matching import offered_names as marker_names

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
    keys = population_keys(adata)
    if key not in keys:
        raise KeyError(
            f"No populations under key={key!r} in `.uns`. There are: {listing(keys)}. "
            "Run `sv.tl.populations` first, or pass its `key_added` as `key`."
        )
    result = read_result(adata, key)
    labels = pd.Index(list(result.flat), dtype=object)
    has_own_column = has_column(adata, "obs", result.key_added)
    stored = groups_of(adata, "obs", result.key_added) if has_own_column else None
    names = {}
    if stored is not None and stored.categories.isin(labels).all():
        label_of_code, codes = stored.categories, stored.codes
    else:  # go by the tree's leaves
        present = find_present(adata, key)
        names = present.cluster_names
        label_of_code = np.asarray(present.flat_labels)
        codes = present.places_of_rows(adata, np.arange(adata.n_obs))
        if (was_tested := mask_of_run(adata, result, "obs")) is not None:
            codes[~was_tested] = -1
    population = np.append(labels.get_indexer(label_of_code), -1)[codes]  # -1 stays -1
    cells = np.flatnonzero(population >= 0)
    remaining, population = np.unique(population[cells], return_inverse=True)
    return PopulationCells(result, labels[remaining].tolist(), cells, population, names)


def read_boundaries(result: Result) -> list[Boundary]:
    """Those that hold, from the root down, and then the best within each population."""
    clades, n_cells = result.clades, result.clades["n_cells"].to_numpy()
    boundaries = []
    for row, stored in enumerate(result.boundaries.to_dict("records")):
        clade, side = stored["clade"], stored["side"]
        if not stored["holds"]:
            near, far, verdict = side, clade, NO_GAP
        elif "bridged" in stored:
            near, far = stored["near"], stored["far"]
            verdict = BRIDGED if stored["bridged"] else EMPTY
        else:  # format 3 compared the two whole sides
            (far,) = set(np.flatnonzero(clades["parent"] == clade).tolist()) - {side}
            near, verdict = side, GAP
        n_far = n_cells[far] if stored["holds"] else n_cells[far] - n_cells[near]
        test = clades["pvalue_adj"].iloc[side], clades["separation"].iloc[side]
        sizes = n_cells[near], n_far
        boundaries.append(Boundary(row, clade, side, near, far, verdict, *test, *sizes))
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
        counts = origin_table(adata, found, kind, name)
        origins.append(counts)
        has_several = counts[f"main_{kind}"].nunique() > 1 or counts[f"n_{ORIGINS[kind]}"].max() > 1
        if has_several and counts[f"one_{kind}"].any():
            log_warning(
                f"These populations each come from one {kind} of {name!r}, wholly or nearly: "
                f"{listing(index[counts[f'one_{kind}']])}. They may show that {kind}, and not a "
                f"kind of {cell_noun()} that others have too."
            )

    table = result.clades.iloc[rows][["n_cells", *_STATISTICS]].set_axis(index)
    table = table.rename(columns={"n_cells": "size"})
    groups: list[Any] = [()] * len(rows)  # the user's, in the order of their column
    if result.params["groupby"] is not None:
        groups = [result.given_groups[np.sort(result.members(row))] for row in rows]
    mixed = set(result.mixed_groups)
    table["groups"] = pd.Series([[x for x in of if x not in mixed] for of in groups], index, object)

    failed = result.boundaries[~result.boundaries["holds"]]
    inner = result.clades.iloc[failed["side"]].set_axis(failed["clade"]).reindex(rows)
    for name in _STATISTICS:
        table[f"inner_{name}"] = inner[name].to_numpy()

    use = use or expression_source(adata, result)
    gene_names = marker_names(adata, use, gene_symbols)
    markers = find_markers(adata, found, use, n_markers)
    table["markers"] = pd.Series([gene_names[genes].tolist() for genes in markers], index, object)
    table["mixed"] = pd.Series([[x for x in of if x in mixed] for of in groups], index, object)
    table["connected"] = pd.Series(connected_labels(result), dtype=object).reindex(index)

    # The boundary at the fork just above each population, and what lies across it.
    label = result.clades["label"].to_numpy()
    across = {}
    for boundary in read_boundaries(result):  # a deeper one replaces those above it
        if boundary.holds:
            across[label[boundary.near]] = boundary.verdict, label[boundary.far]
            across[label[boundary.far]] = boundary.verdict, label[boundary.near]
    own = pd.DataFrame(list(across.values()), list(across), ["boundary", "compared_with"], object)
    table = pd.concat([table, own.reindex(index), *origins], axis=1)
    return with_names(table, found.names, "population")


def origin_columns(adata: AnnData, found: PopulationCells, donor_key: DonorKey) -> dict[str, str]:
    """The columns of `.obs` with the "donor" and the "batch", where there are such."""
    if donor_key is False:
        return {}
    batch_key = found.result.params["batch_key"]
    if not has_column(adata, "obs", batch_key):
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
    is_layer = use.startswith("layers.") and use.removeprefix("layers.") in adata.layers
    if not is_layer and (use != "raw" or adata.raw is None):
        use = "X"
    if adata.raw is None or (use == "X" and not _has_x(adata)):
        return use
    is_scaled = (sample_rows(find_matrix(adata, use)) < 0).any()
    is_raw_scaled = (sample_rows(find_matrix(adata, "raw")) < 0).any()
    return "raw" if is_scaled and not is_raw_scaled else use


def find_markers(
    adata: AnnData, found: PopulationCells, use: str, n_markers: int
) -> list[np.ndarray]:
    """For each population, the columns of the matrix `use` that mark it, the best first."""
    no_markers = [np.empty(0, np.int64)] * len(found.labels)
    has_genes = use != "X" or (adata.n_vars > 0 and _has_x(adata))
    if n_markers == 0 or len(found.labels) < 2 or not has_genes:
        return no_markers
    batch = None
    batch_key = found.result.params["batch_key"]
    if has_column(adata, "obs", batch_key):  # cells that have since lost their label make one more
        labels = column(adata, "obs", batch_key, "batch_key").iloc[found.cells]
        batch, _ = pd.factorize(labels, use_na_sentinel=False)
    with user_workers(None) as workers:
        source = values_of_run(adata, found.result.entry, use, workers).source
        try:
            source = by_row(source, use)
        except ValueError as error:  # the populations themselves need no genes
            log_warning(f"The populations have no markers. {error}")
            return no_markers
        matrix = Matrix.of(source, found.cells, np.arange(source.shape[1]))
        scores = marker_scores(matrix, found.population, batch, workers)
    best = np.argsort(-scores, axis=1, kind="stable")[:, :n_markers]
    return [genes[scores[row, genes] > 0] for row, genes in enumerate(best)]


def _has_x(adata: AnnData) -> bool:
    return "X" in adata.file if adata.isbacked else adata.X is not None


def origin_table(adata: AnnData, found: PopulationCells, kind: str, name: str) -> pd.DataFrame:
    """Count each population's donors or batches, in the column `name`. Cells may lack one."""
    origins = levels_of(column(adata, "obs", name, f"{kind}_key"))[found.cells]
    origins = origins.remove_unused_categories()
    is_known = origins.codes >= 0
    if not is_known.any():
        raise ValueError(
            f"{option(f'{kind}_key')}: no {cell_noun()} of a population has a label in "
            f"{name!r}. Choose another column."
        )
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
