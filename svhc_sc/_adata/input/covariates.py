"""What is regressed out: the user's covariates as a design matrix, and sequencing depth."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.adjustment import Detection, depth_in_matrix, is_varying, log_depth
from ..._core.data.matrix import Matrix
from ..._core.runtime import memory
from ..._core.runtime.audience import option, worded
from ..._core.runtime.workers import Workers
from ..columns import Axis, column, complete_column, has_column, is_numeric
from .sources import by_row, find_matrix

_BYTES_PER_INDICATOR = 40  # an estimate for each row and level: five copies in double precision
_MANY_LEVELS = 10  # from this number on, small batches are resampled and held out whole

# scanpy's and Seurat's names, in order of preference
_TOTAL_COUNTS_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
_DETECTED_GENES_COLUMNS = ("n_genes_by_counts", "n_genes", "nFeature_RNA")
DEPTH_COLUMNS = _TOTAL_COUNTS_COLUMNS + _DETECTED_GENES_COLUMNS


def resolve_covariates(covariates: Any) -> list[str] | None:
    """The option `covariates` as a list of distinct names, or None if there are none."""
    if covariates is None:
        return None
    if isinstance(covariates, str):
        return [covariates]
    if getattr(covariates, "ndim", 1) != 1:
        raise TypeError("`covariates` must be names of columns. Store the values as columns first.")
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
        values = complete_column(adata, axis, name, "covariates", rows)
        if is_numeric(values):  # centred and scaled into [-1, 1], so that its unit does not matter
            numbers = values.to_numpy(np.float64)
            centred = numbers - np.median(numbers)
            terms.append(centred[:, None] / (np.abs(centred).max() or 1))
            continue
        codes, levels = pd.factorize(values)
        # Under two rows a level suggests names, or numbers that were read as text.
        if 2 * (len(levels) - 1) >= len(rows):
            raise ValueError(
                f"{option('covariates')}: {name!r} has {len(levels):,} levels in {len(rows):,} "
                f"rows. If it holds numbers, {how_to_make_numeric()}. Otherwise leave it out."
            )
        terms.append(indicator_terms(codes, repr(name), f"Pass it as {option('batch_key')}."))
    return np.hstack(terms)


def how_to_make_numeric() -> str:
    return worded(python="convert it with `astype(float)`", command="write NA for any text in it")


def batches_and_terms(
    adata: AnnData, axis: Axis, names: list[str], rows: np.ndarray, batch: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Like `covariate_terms`, but the column with the most levels gives the batches if it has many.

    The regression is the same. But splits respect batches, whereas they would cut through the
    levels of a term, and a level's only row on one side is fitted exactly and tells nothing.
    """
    groupings = {}
    for name in names:
        values = complete_column(adata, axis, name, "covariates", rows)
        if is_numeric(values):
            continue
        codes, levels = pd.factorize(values)
        # Under two rows a level suggests names, or numbers that were read as text. But they may
        # be pairs, of which some lost a sample.
        is_number = pd.to_numeric(levels.astype(str), errors="coerce").notna()
        are_pairs = 2 * np.sum(np.bincount(codes) > 1) > len(levels) > 2 * is_number.sum()
        if len(levels) >= _MANY_LEVELS and (2 * len(levels) <= len(rows) or are_pairs):
            groupings[name] = codes
    finest = max(groupings, key=lambda name: groupings[name].max(), default=None)
    if finest is None or (batch is not None and batch.max() >= groupings[finest].max()):
        return batch, covariate_terms(adata, axis, names, rows)

    terms = covariate_terms(adata, axis, [name for name in names if name != finest], rows)
    if batch is not None:
        terms = np.hstack([terms, indicator_terms(batch, "the batches", "Use fewer batches.")])
    return groupings[finest], terms


def indicator_terms(codes: np.ndarray, what: str, cure: str) -> np.ndarray:
    """A column for each level but the first. `what` and `cure` are for a refusal."""
    n_levels = codes.max() + 1
    n_bytes = _BYTES_PER_INDICATOR * len(codes) * (n_levels - 1)
    memory.require(n_bytes, f"Adjusting for the {n_levels:,} levels of {what}", cure)
    return codes[:, None] == np.arange(1, n_levels)


# --- Finding each cell's sequencing depth. docs/modules.md gives the rule ---


def find_depth(
    adata: AnnData, adjust_depth: Any, source: Any, cells: np.ndarray, workers: Workers
) -> tuple[np.ndarray | None, str | bool]:
    """Find the depth of `cells` as `adjust_depth` asks.

    Also returns its origin: the name of a column, True if it was read off all genes of the matrix
    `source`, or False if there is no depth.
    """
    if isinstance(adjust_depth, str):
        depth = _numbers(adata, adjust_depth, "adjust_depth")[cells]
        complete_column(adata, "obs", adjust_depth, "adjust_depth", cells)
        return depth, adjust_depth
    if not isinstance(adjust_depth, bool | np.bool_ | None):
        msg = f"`adjust_depth` must be True, False or a column of `.obs`, not {adjust_depth!r}."
        raise ValueError(msg)
    if not adjust_depth or len(cells) == 0:
        return None, False
    depth, name = depth_column(adata, cells, _TOTAL_COUNTS_COLUMNS)
    if name:
        return depth, name
    matrix = Matrix.of(source, cells, np.arange(source.shape[1]))
    detection = Detection(matrix, workers)
    depth, name = depth_column(adata, cells, () if detection.is_bulk else _DETECTED_GENES_COLUMNS)
    if not name:
        depth = depth_in_matrix(matrix, detection, workers)
    return depth, name or depth is not None


def depth_of_cells(
    adata: AnnData, depth_key: str | None, use: str, workers: Workers
) -> tuple[np.ndarray, str | bool]:
    """Find the centred log depth of all cells as a (cells, 1) array, and its origin.

    An unknown depth is 0, and so counts as the mean.
    """
    cells = np.arange(adata.n_obs)
    depth: np.ndarray | None
    origin: str | bool
    if depth_key is not None:
        depth, origin = _numbers(adata, depth_key, "depth_key"), depth_key
    else:
        try:
            source = by_row(find_matrix(adata, use), use)
        except (KeyError, ValueError):  # stored scores outlive their matrix, and a column may do
            depth, origin = depth_column(adata, cells)
            if depth is None:
                raise
        else:
            depth, origin = find_depth(adata, True, source, cells, workers)
    logs = np.zeros((len(cells), 1))
    if depth is not None and (known := np.isfinite(depth)).any():
        logs[known, 0] = log_depth(depth[known])
        logs[known] -= logs[known].mean()
    return logs, origin


def depth_column(
    adata: AnnData, cells: np.ndarray, names: Sequence[str] = DEPTH_COLUMNS
) -> tuple[np.ndarray | None, str]:
    """The first of these columns that is complete and varies among `cells`, and its name or ""."""
    for name in names:
        is_there = has_column(adata, "obs", name)
        if is_there and is_numeric(column(adata, "obs", name, "adjust_depth")):
            depth = _numbers(adata, name, "adjust_depth")[cells]
            if is_varying(depth):
                return depth, name
    return None, ""


def _numbers(adata: AnnData, name: str, argument: str) -> np.ndarray:
    """Read a column of `.obs` that must be numeric, with NaN for its missing values."""
    values = column(adata, "obs", name, argument)
    if not is_numeric(values):
        msg = f"{option(argument)} must name a numeric column, but {name!r} holds {values.dtype}."
        raise ValueError(msg)
    return values.to_numpy(np.float64, na_value=np.nan)


def describe_depth(adjust_depth: str | bool) -> str:
    """Put into words the origin that `find_depth` returned."""
    if isinstance(adjust_depth, str):
        return f"adjusted for depth, from {adjust_depth!r}"
    if adjust_depth:
        return "adjusted for depth (how much was detected), as read from the values"
    return "not adjusted for depth"
