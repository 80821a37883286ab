"""Finding each cell's sequencing depth. docs/modules.md gives the rule."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.data.depth import depth_from_values, detected_genes, log_depth
from ..._core.data.matrix import Matrix, is_in_memory
from ..._core.runtime.workers import Workers
from ..columns import column, has_column, is_numeric
from .covariates import finite_values, numeric_values
from .sources import by_row, find_matrix

# scanpy's and Seurat's names, in order of preference
_TOTAL_COUNTS_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
_DETECTED_GENES_COLUMNS = ("n_genes_by_counts", "n_genes", "nFeature_RNA")
DEPTH_COLUMNS = _TOTAL_COUNTS_COLUMNS + _DETECTED_GENES_COLUMNS

# `pp.normalize_bulk` leaves this in `.uns`. A bulk library's detected genes tell of its tissue.
BULK_KEY = "svhc_bulk"

_LEAST_VARIATION = 1e-3  # totals that vary by a smaller share were taken after normalising


def find_depth(
    adata: AnnData, adjust_depth: Any, source: Any, cells: np.ndarray, workers: Workers
) -> tuple[np.ndarray | None, str | bool]:
    """Find the depth of `cells` as `adjust_depth` asks.

    Also returns its origin: the name of a column, True if the detected genes were counted in the
    matrix `source`, or False if there is no depth.
    """
    if isinstance(adjust_depth, str):
        return finite_values(adata, "obs", adjust_depth, "adjust_depth", cells), adjust_depth
    if not isinstance(adjust_depth, bool | np.bool_ | None):
        msg = f"`adjust_depth` must be True, False or a column of `.obs`, not {adjust_depth!r}."
        raise ValueError(msg)
    if not adjust_depth or len(cells) == 0:
        return None, False
    name = _usual_depth_column(adata, cells)
    if name is not None:
        return finite_values(adata, "obs", name, "adjust_depth", cells), name
    detected = _count_detected(adata, source, cells, workers)
    return detected, detected is not None


def depth_of_cells(
    adata: AnnData, depth_key: str | None, use: str, workers: Workers
) -> tuple[np.ndarray, str | bool]:
    """Find the log depth of all cells as a (cells, 1) array, which is zero if there is no depth.

    Also returns its origin, as `find_depth` does.
    """
    cells = np.arange(adata.n_obs)
    if depth_key is None:
        depth_key = _usual_depth_column(adata, cells)
    if depth_key is not None:
        depth = numeric_values(adata, "obs", depth_key, "depth_key")
        return _centred_log_depth(depth), depth_key
    source = by_row(find_matrix(adata, use), use)
    detected = _count_detected(adata, source, cells, workers)
    if detected is None:
        return np.zeros((len(cells), 1)), False
    return log_depth(detected)[:, None], True


def library_sizes(
    adata: AnnData, use: str, samples: np.ndarray, workers: Workers
) -> np.ndarray | None:
    """Find something in proportion to each sample's depth: in a column, or else in the values."""
    name = _usual_depth_column(adata, samples)
    if name is not None:
        depth = numeric_values(adata, "obs", name, "adjust_depth")[samples]
        if (depth > 0).all():
            return depth
    sources = list(adata.layers.values())
    if not use.startswith("obsm."):
        sources.append(find_matrix(adata, use))
    matrices = (
        Matrix.of(by_row(source, use), samples, np.arange(source.shape[1]))
        for source in sources
        if is_in_memory(source) and source.dtype.kind in "iuf"
    )
    return depth_from_values(matrices, workers)


def describe_depth(adjust_depth: str | bool) -> str:
    """Put into words the origin that `find_depth` returned."""
    if isinstance(adjust_depth, str):
        return f"adjusted for sequencing depth, from {adjust_depth!r}"
    if adjust_depth:
        return "adjusted for sequencing depth, from the number of detected genes"
    return "not adjusted for sequencing depth"


def _usual_depth_column(adata: AnnData, cells: np.ndarray) -> str | None:
    """The first of `DEPTH_COLUMNS` that is complete and varies among `cells`."""
    names = _TOTAL_COUNTS_COLUMNS if BULK_KEY in adata.uns else DEPTH_COLUMNS
    for name in names:
        if not has_column(adata, "obs", name):
            continue
        values = column(adata, "obs", name, "adjust_depth")
        if not is_numeric(values):
            continue
        depth = values.to_numpy(np.float64, na_value=np.nan)[cells]
        if np.isfinite(depth).all() and depth.std() > _LEAST_VARIATION * abs(depth.mean()):
            return name
    return None


def _count_detected(
    adata: AnnData, source: Any, cells: np.ndarray, workers: Workers
) -> np.ndarray | None:
    """Count among all genes of the matrix, whichever of them are clustered."""
    if BULK_KEY in adata.uns:
        return None
    all_genes = np.arange(source.shape[1])
    return detected_genes(Matrix.of(source, cells, all_genes), workers)


def _centred_log_depth(depth: np.ndarray) -> np.ndarray:
    """Log depth less its mean, as (cells, 1). An unknown depth is 0, and so counts as the mean."""
    known = np.isfinite(depth)
    logs = np.zeros((len(depth), 1))
    if known.any():
        logs[known, 0] = log_depth(depth[known])
        logs[known] -= logs[known].mean()
    return logs
