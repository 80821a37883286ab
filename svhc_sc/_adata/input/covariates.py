"""Columns that describe the records, as terms to regress on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.runtime import audience, memory
from ..columns import Axis, column, incomplete_column_message, is_numeric, label_codes

_BYTES_PER_INDICATOR = 40  # an estimate for each row and level: five copies in double precision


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
            terms.append(_indicator_terms(adata, axis, name, rows))
    return np.hstack(terms)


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


def _indicator_terms(adata: AnnData, axis: Axis, name: str, rows: np.ndarray) -> np.ndarray:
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
    memory.require(
        _BYTES_PER_INDICATOR * len(rows) * n_terms,
        f"Adjusting for the {n_levels:,} levels of {name!r}",
        f"Pass it as {audience.option('batch_key')}.",
    )
    return codes[:, None] == np.arange(1, n_levels)
