"""The warning of `tl.svhc` that validated clades may not be groups of samples or cells."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_clustering, plain_columns
from .._adata.input.depth import library_sizes
from .._adata.input.select import Selection
from .._adata.messages import log_warning
from .._core.data.matrix import Matrix
from .._core.data.prepare import Prepared
from .._core.runtime.audience import cells_or_samples, option, worded
from .._core.runtime.workers import Workers
from .._core.validation.clades import Outcome
from .._core.validation.cut_groups import have_sharp_borders
from .._core.validation.options import Options
from .._core.validation.sample_trees import depth_ratio, variance_inflation


def warn_if_not_groups(
    adata: AnnData,
    selection: Selection,
    prepared: Prepared,
    outcome: Outcome,
    options: Options,
    workers: Workers,
) -> None:
    """Give all the reasons to doubt the validated clades in one warning."""
    if selection.axis != "obs" or not outcome.validated.any():
        return
    if selection.groups is None:
        doubts = [
            _follows_depth(adata, selection, prepared, outcome, workers),
            _genes_vary_together(selection, prepared, outcome, options, workers),
        ]
    else:
        doubts = [_groups_are_clusters(adata, selection, options, workers)]
    if any(doubts):
        tool = worded(python="`sv.tl.populations`", command="`svhc-sc populations`")
        cure = f"To test which {cells_or_samples()} form groups, use {tool}."
        log_warning(" ".join([*filter(None, doubts), cure]))


def _follows_depth(
    adata: AnnData, selection: Selection, prepared: Prepared, outcome: Outcome, workers: Workers
) -> str | None:
    samples = selection.positions[prepared.kept]
    depth = library_sizes(adata, selection.params["use"], samples, workers)
    ratio = None if depth is None else depth_ratio(outcome, np.log(depth))
    if ratio is None:
        return None
    return (
        f"Validated clades follow sequencing depth, which differs about {ratio:.1f}-fold across "
        "them. Shallow libraries are noisier even once normalised, and that alone "
        f"makes clades. Keep only well expressed genes with {option('mask_var')}, or downsample "
        "the counts, and see whether the clades stay."
    )


def _genes_vary_together(
    selection: Selection, prepared: Prepared, outcome: Outcome, options: Options, workers: Workers
) -> str | None:
    inflation = variance_inflation(prepared.test, outcome, options, workers)
    if inflation is None:
        return None
    records = "columns" if selection.params["use"].startswith("obsm.") else "genes"
    return (
        f"The p-values say little about groups of {cells_or_samples()}. They take the {records} to "
        "be independent, but these vary together, as co-regulated genes do: the variance "
        f"within the smallest clades is {inflation:,.0f} times what that allows. One "
        "population then gives validated clades too."
    )


def _groups_are_clusters(
    adata: AnnData, selection: Selection, options: Options, workers: Workers
) -> str | None:
    groups = selection.groups
    assert groups is not None
    clustering = _recorded_clustering(adata, groups)
    if clustering is not None:
        sign = f"are made of the clusters in {clustering!r}"
    elif _look_cut(adata, selection, options.seed, workers):
        sign = "overlap less than their spreads imply, as clusters do"
    else:
        return None
    return (
        f"The groups of {selection.params['groupby']!r} {sign}. Groups that were clustered from "
        f"the same {cells_or_samples()} differ by construction, even in noise, so a validated "
        "clade says which are most alike, and not that they are real."
    )


def _recorded_clustering(adata: AnnData, groups: pd.Categorical) -> str | None:
    """The column of Leiden's or Louvain's clusters of which the groups are a renaming or merger."""
    recorded = {key for key in adata.uns if is_clustering(adata, key)}
    if not recorded:
        return None
    is_grouped = groups.codes >= 0
    for values in plain_columns(adata, "obs"):
        if values.name in recorded:
            clusters, _ = pd.factorize(values[is_grouped])
            if pd.Series(groups.codes[is_grouped]).groupby(clusters).nunique().max() == 1:
                return str(values.name)
    return None


def _look_cut(adata: AnnData, selection: Selection, seed: int, workers: Workers) -> bool:
    """Look at the borders in the principal components, where clusters are usually made.

    Without those, or if the run is on another embedding, look in the data of the run.
    """
    cells = selection.cells
    assert cells is not None
    matrix = cells.matrix
    if not selection.params["use"].startswith("obsm.") and "X_pca" in adata.obsm:
        components = adata.obsm["X_pca"]
        if isinstance(components, np.ndarray) and components.ndim == 2:
            matrix = Matrix.of(components, matrix.rows, np.arange(components.shape[1]))
    # A file is not read once more for a warning.
    return matrix.in_memory and have_sharp_borders(matrix, cells.group, seed, workers)
