"""Columns that describe the records, as terms to regress on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.runtime import memory
from ..columns import Axis, column, is_numeric, label_codes


def resolve_covariates(covariates: Any) -> list[str] | None:
    if isinstance(covariates, str):
        return [covariates]
    if covariates is not None and getattr(covariates, "ndim", 1) != 1:
        msg = "`covariates` must be names of columns. Store the values as columns first."
        raise TypeError(msg)
    names = covariates if isinstance(covariates, Iterable) else [covariates]
    return None if covariates is None else list(dict.fromkeys(names)) or None


def covariate_terms(adata: AnnData, axis: Axis, names: list[str], rows: np.ndarray) -> np.ndarray:
    """(rows, terms): a numeric column as it is, and any other as indicators of its levels."""
    terms = [np.empty((len(rows), 0))]
    for name in names if len(rows) else ():
        if is_numeric(column(adata, axis, name, "covariates")):
            values = numbers(adata, axis, name, "covariates", rows)
            values = values - np.median(values)
            terms.append(values[:, None] / (np.abs(values).max() or 1))
        else:
            codes = label_codes(adata, axis, name, "covariates", rows)
            if 2 * codes.max() >= len(rows):
                msg = (
                    f"`covariates`: {name!r} has {codes.max() + 1:,} levels in {len(rows):,} rows. "
                    "If it holds numbers, convert it with `astype(float)`. Otherwise leave it out."
                )
                raise ValueError(msg)
            memory.require(
                40 * len(rows) * codes.max(),
                f"Adjusting for the {codes.max() + 1:,} levels of {name!r}",
                "Pass it as `batch_key`.",
            )
            terms.append(codes[:, None] == np.arange(1, codes.max() + 1))
    return np.hstack(terms)


def numbers(adata: AnnData, axis: Axis, name: str, option: str, rows: np.ndarray) -> np.ndarray:
    values = column(adata, axis, name, option)
    if not is_numeric(values):
        msg = f"`{option}` must name a numeric column, but {name!r} holds {values.dtype}."
        raise ValueError(msg)
    found = values.to_numpy(np.float64, na_value=np.nan)[rows]
    if n_bad := np.count_nonzero(~np.isfinite(found)):
        msg = (
            f"`{option}`: column {name!r} of `.{axis}` has {n_bad:,} missing or infinite values. "
            f"Fill them in, or leave those rows out with `mask_{axis}`."
        )
        raise ValueError(msg)
    return found
