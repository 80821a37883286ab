"""Finding each cell's sequencing depth. docs/modules.md gives the rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.data.depth import Detection, depth_in_matrix, is_varying, log_depth
from ..._core.data.matrix import Matrix
from ..._core.runtime.workers import Workers
from ..columns import column, has_column, is_numeric
from .covariates import finite_values, numeric_values
from .sources import by_row, find_matrix

# scanpy's and Seurat's names, in order of preference
_TOTAL_COUNTS_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
_DETECTED_GENES_COLUMNS = ("n_genes_by_counts", "n_genes", "nFeature_RNA")
DEPTH_COLUMNS = _TOTAL_COUNTS_COLUMNS + _DETECTED_GENES_COLUMNS


def find_depth(
    adata: AnnData, adjust_depth: Any, source: Any, cells: np.ndarray, workers: Workers
) -> tuple[np.ndarray | None, str | bool]:
    """Find the depth of `cells` as `adjust_depth` asks.

    Also returns its origin: the name of a column, True if it was read off the matrix `source`, or
    False if there is no depth.
    """
    if isinstance(adjust_depth, str):
        return finite_values(adata, "obs", adjust_depth, "adjust_depth", cells), adjust_depth
    if not isinstance(adjust_depth, bool | np.bool_ | None):
        msg = f"`adjust_depth` must be True, False or a column of `.obs`, not {adjust_depth!r}."
        raise ValueError(msg)
    if not adjust_depth or len(cells) == 0:
        return None, False
    return _usual_depth(adata, source, cells, workers)


def depth_of_cells(
    adata: AnnData, depth_key: str | None, use: str, workers: Workers
) -> tuple[np.ndarray, str | bool]:
    """Find the log depth of all cells as a (cells, 1) array, which is zero if there is no depth.

    Also returns its origin, as `find_depth` does.
    """
    cells = np.arange(adata.n_obs)
    if depth_key is not None:
        depth = numeric_values(adata, "obs", depth_key, "depth_key")
        return _centred_log_depth(depth), depth_key
    try:
        source = by_row(find_matrix(adata, use), use)
    except (KeyError, ValueError):  # stored scores outlive their matrix, and a column may do
        name = _first_usable(adata, DEPTH_COLUMNS, cells)
        if name is None:
            raise
        return depth_of_cells(adata, name, use, workers)
    usual, origin = _usual_depth(adata, source, cells, workers)
    if usual is None:
        return np.zeros((len(cells), 1)), False
    return _centred_log_depth(usual), origin


def depth_column(adata: AnnData, cells: np.ndarray) -> np.ndarray | None:
    """The depth of `cells`, if a column with one of the usual names has it."""
    name = _first_usable(adata, DEPTH_COLUMNS, cells)
    return None if name is None else finite_values(adata, "obs", name, "adjust_depth", cells)


def describe_depth(adjust_depth: str | bool) -> str:
    """Put into words the origin that `find_depth` returned."""
    if isinstance(adjust_depth, str):
        return f"adjusted for depth, from {adjust_depth!r}"
    if adjust_depth:
        return "adjusted for depth (how much was detected), as read from the values"
    return "not adjusted for depth"


def _usual_depth(
    adata: AnnData, source: Any, cells: np.ndarray, workers: Workers
) -> tuple[np.ndarray | None, str | bool]:
    """Take depth from a column with one of the usual names, or else from all genes of `source`."""
    name = _first_usable(adata, _TOTAL_COUNTS_COLUMNS, cells)
    if name is None:
        matrix = Matrix.of(source, cells, np.arange(source.shape[1]))
        detection = Detection(matrix, workers)
        if not detection.is_bulk:
            name = _first_usable(adata, _DETECTED_GENES_COLUMNS, cells)
        if name is None:
            depth = depth_in_matrix(matrix, detection, workers)
            return depth, depth is not None
    return finite_values(adata, "obs", name, "adjust_depth", cells), name


def _first_usable(adata: AnnData, names: Sequence[str], cells: np.ndarray) -> str | None:
    """The first of these columns that is complete and varies among `cells`."""
    for name in names:
        if not has_column(adata, "obs", name):
            continue
        values = column(adata, "obs", name, "adjust_depth")
        if not is_numeric(values):
            continue
        depth = values.to_numpy(np.float64, na_value=np.nan)[cells]
        if is_varying(depth):
            return name
    return None


def _centred_log_depth(depth: np.ndarray) -> np.ndarray:
    """Log depth less its mean, as (cells, 1). An unknown depth is 0, and so counts as the mean."""
    known = np.isfinite(depth)
    logs = np.zeros((len(depth), 1))
    if known.any():
        logs[known, 0] = log_depth(depth[known])
        logs[known] -= logs[known].mean()
    return logs
