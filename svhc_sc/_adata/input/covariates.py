"""Columns that describe the records, as terms to regress on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime import audience, memory
from ..columns import Axis, column, incomplete_column_message, is_numeric, label_codes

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
