"""The warning of `tl.svhc` that the groups of `groupby` were clustered from the same cells."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_clustering, plain_columns
from .._adata.input.embedding_choice import pca_key
from .._adata.input.select import Selection
from .._adata.messages import log_warning
from .._core.data.matrix import Matrix
from .._core.runtime.audience import cells_or_samples, worded
from .._core.runtime.workers import Workers
from .._core.validation.cut_groups import have_sharp_borders


def warn_if_groups_are_clusters(
    adata: AnnData, selection: Selection, seed: int, workers: Workers
) -> None:
    groups = selection.groups
    assert groups is not None
    clustering = _recorded_clustering(adata, groups)
    if clustering is not None:
        sign = f"are made of the clusters in {clustering!r}"
    elif _look_cut(adata, selection, seed, workers):
        sign = "overlap less than their spreads imply, as clusters do"
    else:
        return
    tool = worded(python="`sv.tl.populations`", command="`svhc-sc populations`")
    log_warning(
        f"The groups of {selection.params['groupby']!r} {sign}. Groups that were clustered from "
        f"the same {cells_or_samples()} differ by construction, even in noise, so a validated "
        "clade says which are most alike, and not that they are real. "
        f"To test which {cells_or_samples()} form groups, use {tool}."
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
    if not selection.params["use"].startswith("obsm.") and (key := pca_key(adata)):
        components = adata.obsm[key]
        if isinstance(components, np.ndarray) and components.ndim == 2:
            matrix = Matrix.of(components, matrix.rows, np.arange(components.shape[1]))
    # A file is not read once more for a warning.
    return matrix.in_memory and have_sharp_borders(matrix, cells.group, seed, workers)
