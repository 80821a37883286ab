"""Stored populations matched to the cells: their table, their markers and their donors."""

from __future__ import annotations

from dataclasses import dataclass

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
from ..messages import log_warning, user_workers
from ..result.names import with_names
from ..result.present import find_present
from ..result.reselect import mask_of_run
from ..result.store import Result, read_populations

_STATISTICS = ["pvalue", "pvalue_adj", "separation"]

# A population is of one donor if the others have at most this part of their due share of its cells.
# A few stray cells, such as doublets, then do not hide that.
_STRAY_SHARE = 0.1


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


def population_table(
    adata: AnnData,
    key: str,
    *,
    n_markers: int,
    use: str | None = None,
    gene_symbols: str | None = None,
    donor_key: str | None = None,
) -> pd.DataFrame:
    """Make the table that `get.populations` describes."""
    found = find_population_cells(adata, key)
    result = found.result
    index = pd.Index(found.labels, dtype=object, name="population")
    rows = [result.flat[label] for label in found.labels]
    # The donors come first, so that a wrong column is refused before the data is read.
    donors = None if donor_key is None else _donor_table(adata, found, donor_key).set_axis(index)

    table = result.clades.iloc[rows][["n_cells", *_STATISTICS]].set_axis(index)
    table = table.rename(columns={"n_cells": "size"})
    table["groups"] = pd.Series([_merged_groups(result, row) for row in rows], index, object)

    failed = result.boundaries[~result.boundaries["holds"]]
    inner = result.clades.iloc[failed["side"]].set_axis(failed["clade"]).reindex(rows)
    for name in _STATISTICS:
        table[f"inner_{name}"] = inner[name].to_numpy()

    if use is None:
        use = expression_source(adata, result)
    gene_names = marker_names(adata, use, gene_symbols)
    markers = find_markers(adata, found, use, n_markers)
    table["markers"] = pd.Series([gene_names[genes].tolist() for genes in markers], index, object)

    if donors is not None:
        table = table.join(donors)
    return with_names(table, found.names, "population")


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


def _merged_groups(result: Result, row: int) -> list[str]:
    """The user's groups in a population, in the order of their column."""
    if result.params["groupby"] is None:
        return []
    return result.names[np.sort(result.members(row))].tolist()


def _donor_table(adata: AnnData, found: PopulationCells, donor_key: str) -> pd.DataFrame:
    """Count the donors of each population. Cells without a donor are not counted."""
    donors = levels_of(column(adata, "obs", donor_key, "donor_key"))[found.cells]
    donors = donors.remove_unused_categories()
    is_known = donors.codes >= 0
    if not is_known.any():
        msg = (
            f"{option('donor_key')}: no {cell_noun()} of a population has a label in "
            f"{donor_key!r}. Choose another column."
        )
        raise ValueError(msg)
    n_donors = len(donors.categories)
    pair = found.population[is_known] * n_donors + donors.codes[is_known]
    counts = np.bincount(pair, minlength=len(found.labels) * n_donors).reshape(-1, n_donors)

    n_known = counts.sum(axis=1)
    main_donor = counts.argmax(axis=1)
    main_share = counts.max(axis=1) / np.where(n_known > 0, n_known, np.nan)
    due_share = counts.sum(axis=0)[main_donor] / n_known.sum()
    is_one_donor = 1 - main_share <= _STRAY_SHARE * (1 - due_share)
    donor_names = np.asarray(donors.categories.astype(str), dtype=object)

    if is_one_donor.any() and n_donors > 1:
        labels = np.array(found.labels)[is_one_donor]
        log_warning(
            f"These populations each come from one donor of {donor_key!r}, wholly or nearly: "
            f"{listing(labels)}. They may show that donor or its batch, and not a kind of "
            f"{cell_noun()} that others have too."
        )
    return pd.DataFrame(
        {
            "n_donors": np.count_nonzero(counts, axis=1),
            "main_donor": np.where(n_known > 0, donor_names[main_donor], None),
            "main_donor_share": main_share,
            "one_donor": is_one_donor,
        }
    )
