"""Columns that describe the records, as terms to regress on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.adjustment import Detection, depth_in_matrix, is_varying, log_depth
from ..._core.data.matrix import Matrix
from ..._core.runtime import audience, memory
from ..._core.runtime.workers import Workers
from ..columns import Axis, column, has_column, incomplete_column_message, is_numeric, label_codes
from .sources import by_row, find_matrix

_BYTES_PER_INDICATOR = 40  # an estimate for each row and level: five copies in double precision
_MANY_LEVELS = 10  # from this number on, small batches are resampled and held out whole


def resolve_covariates(covariates: Any) -> list[str] | None:
    """The option `covariates` as a list of distinct names, or None if there are none."""
    if covariates is None:
        return None
    if isinstance(covariates, str):
        return [covariates]
    if getattr(covariates, "ndim", 1) != 1:
        msg = "`covariates` must be names of columns. Store the values as columns first."
        raise TypeError(msg)
    if not isinstance(covariates, Iterable):
        covariates = [covariates]  # `column` will say that this is no name
    return list(dict.fromkeys(covariates)) or None


def covariate_terms(adata: AnnData, axis: Axis, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Build the (rows, terms) design matrix of some columns, without an intercept.

    A numeric column gives one term, and any other an indicator for each level but the first.
    """
    terms = [np.empty((len(rows), 0))]
    if len(rows) == 0:
        return terms[0]
    for name in names:
        if is_numeric(column(adata, axis, name, "covariates")):
            terms.append(_numeric_term(adata, axis, name, rows))
        else:
            terms.append(_level_terms(adata, axis, name, rows))
    return np.hstack(terms)


def batches_and_terms(
    adata: AnnData, axis: Axis, names: list[str], rows: np.ndarray, batch: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Like `covariate_terms`, but the column with the most levels gives the batches if it has many.

    The regression is the same. But splits respect batches, whereas they would cut through the
    levels of a term, and a level's only row on one side is fitted exactly and tells nothing.
    """
    groupings = {}
    for name in names:
        values = column(adata, axis, name, "covariates")
        if len(rows) and not is_numeric(values) and _is_grouping(values.iloc[rows]):
            groupings[name] = label_codes(adata, axis, name, "covariates", rows)
    finest = max(groupings, key=lambda name: groupings[name].max(), default=None)
    if finest is None or (batch is not None and batch.max() >= groupings[finest].max()):
        return batch, covariate_terms(adata, axis, names, rows)

    terms = covariate_terms(adata, axis, [name for name in names if name != finest], rows)
    if batch is not None:
        batch_terms = indicator_terms(batch, "the batches", "Use fewer batches.")
        terms = np.hstack([terms, batch_terms])
    return groupings[finest], terms


def _is_grouping(labels: pd.Series) -> bool:
    """Whether there are many levels, which are neither the rows' names nor numbers read as text."""
    sizes = labels.value_counts()
    sizes = sizes[sizes > 0]
    if len(sizes) < _MANY_LEVELS:
        return False
    if 2 * len(sizes) <= len(labels):
        return True
    # Under two rows a level may still be pairs, of which some lost a sample.
    is_number = pd.to_numeric(sizes.index.astype(str), errors="coerce").notna()
    return bool((sizes > 1).mean() > 0.5 and is_number.mean() < 0.5)


def finite_values(
    adata: AnnData, axis: Axis, name: str, option: str, rows: np.ndarray
) -> np.ndarray:
    """Read a numeric column at `rows`, and refuse missing or infinite values there."""
    values = numeric_values(adata, axis, name, option)[rows]
    n_unusable = np.count_nonzero(~np.isfinite(values))
    if n_unusable:
        holes = f"{n_unusable:,} missing or infinite values"
        raise ValueError(incomplete_column_message(axis, name, option, holes))
    return values


def numeric_values(adata: AnnData, axis: Axis, name: str, option: str) -> np.ndarray:
    """Read a column that must be numeric, with NaN for its missing values."""
    values = column(adata, axis, name, option)
    if not is_numeric(values):
        msg = (
            f"{audience.option(option)} must name a numeric column, "
            f"but {name!r} holds {values.dtype}."
        )
        raise ValueError(msg)
    return values.to_numpy(np.float64, na_value=np.nan)


def _numeric_term(adata: AnnData, axis: Axis, name: str, rows: np.ndarray) -> np.ndarray:
    """Centre a column and scale it into [-1, 1], so that its unit does not matter."""
    values = finite_values(adata, axis, name, "covariates", rows)
    centred = values - np.median(values)
    scale = np.abs(centred).max() or 1  # a constant column stays zero
    return centred[:, None] / scale


def _level_terms(adata: AnnData, axis: Axis, name: str, rows: np.ndarray) -> np.ndarray:
    codes = label_codes(adata, axis, name, "covariates", rows)
    n_terms = codes.max()
    n_levels = n_terms + 1
    # Under two rows a level suggests names, or numbers that were read as text.
    if 2 * n_terms >= len(rows):
        conversion = audience.worded(
            python="convert it with `astype(float)`", command="write NA for any text in it"
        )
        msg = (
            f"{audience.option('covariates')}: {name!r} has {n_levels:,} levels in "
            f"{len(rows):,} rows. If it holds numbers, {conversion}. Otherwise leave it out."
        )
        raise ValueError(msg)
    return indicator_terms(codes, repr(name), f"Pass it as {audience.option('batch_key')}.")


def indicator_terms(codes: np.ndarray, what: str, cure: str) -> np.ndarray:
    """A column for each level but the first. `what` and `cure` are for a refusal."""
    n_terms = codes.max()
    n_levels = n_terms + 1
    memory.require(
        _BYTES_PER_INDICATOR * len(codes) * n_terms,
        f"Adjusting for the {n_levels:,} levels of {what}",
        cure,
    )
    return codes[:, None] == np.arange(1, n_levels)


# --- Finding each cell's sequencing depth. docs/modules.md gives the rule ---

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
