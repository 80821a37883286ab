"""Finding each cell's sequencing depth."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.data.depth import detected_genes, log_depth
from ..._core.data.matrix import Matrix
from ..._core.runtime.workers import Workers
from ..columns import column, has_column, is_numeric
from .covariates import numbers
from .sources import by_row, find_matrix

DEPTH_COLUMNS = (
    *("total_counts", "n_counts", "nCount_RNA"),
    *("n_genes_by_counts", "n_genes", "nFeature_RNA"),
)
_EVENED_OUT = 1e-3  # totals that vary by a smaller share were taken after normalising


def find_depth(
    adata: AnnData, adjust_depth: Any, source: Any, cells: np.ndarray, workers: Workers
) -> tuple[np.ndarray | None, str | bool]:
    """The depth of `cells`, and its column; or True for the detected genes, False for none."""
    if isinstance(adjust_depth, str):
        return numbers(adata, "obs", adjust_depth, "adjust_depth", cells), adjust_depth
    if not isinstance(adjust_depth, bool | np.bool_ | None):
        msg = f"`adjust_depth` must be True, False or a column of `.obs`, not {adjust_depth!r}."
        raise ValueError(msg)
    if not (adjust_depth and len(cells)):
        return None, False
    if (name := _usual_column(adata, cells)) is not None:
        return numbers(adata, "obs", name, "adjust_depth", cells), name
    detected = detected_genes(Matrix.of(source, cells, np.arange(source.shape[1])), workers)
    return detected, detected is not None


def depth_of_cells(
    adata: AnnData, depth_key: str | None, use: str, workers: Workers
) -> tuple[np.ndarray, str | bool]:
    """Log depth as a column, constant if there is none; and its source, as from `find_depth`."""
    cells = np.arange(adata.n_obs)
    if depth_key is not None:
        values = column(adata, "obs", depth_key, "depth_key")
        if not is_numeric(values):
            msg = f"`depth_key` must name a numeric column, but {depth_key!r} holds {values.dtype}."
            raise ValueError(msg)
        depth, found = values.to_numpy(np.float64, na_value=np.nan), depth_key
    elif (name := _usual_column(adata, cells)) is not None:
        depth, found = numbers(adata, "obs", name, "depth_key", cells), name
    else:
        source = by_row(find_matrix(adata, use), use)
        detected = detected_genes(Matrix.of(source, cells, np.arange(source.shape[1])), workers)
        if detected is None:
            return np.zeros((len(cells), 1)), False
        return log_depth(detected)[:, None], True
    known, logs = np.isfinite(depth), np.zeros((len(cells), 1))
    if known.any():
        logs[known, 0] = log_depth(depth[known])
        logs[known] -= logs[known].mean()
    return logs, found


def _usual_column(adata: AnnData, cells: np.ndarray) -> str | None:
    for name in (name for name in DEPTH_COLUMNS if has_column(adata, "obs", name)):
        if is_numeric(values := column(adata, "obs", name, "adjust_depth")):
            depth = values.to_numpy(np.float64, na_value=np.nan)[cells]
            if np.isfinite(depth).all() and depth.std() > _EVENED_OUT * abs(depth.mean()):
                return name
    return None


def describe_depth(adjust_depth: str | bool) -> str:
    """For the value that `find_depth` gave."""
    if isinstance(adjust_depth, str):
        return f"adjusted for sequencing depth, from {adjust_depth!r}"
    if adjust_depth:
        return "adjusted for sequencing depth, from the number of detected genes"
    return "not adjusted for sequencing depth"
