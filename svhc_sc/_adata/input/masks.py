"""`mask_obs` and `mask_var`: a column, a boolean array, or a list of names."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import Axis, column, listing
from ..messages import log_warning
from .genes import better_column, mismatch


def resolve_mask(adata: AnnData, axis: Axis, mask: Any, *, by_default: bool = False) -> np.ndarray:
    index, option = getattr(adata, f"{axis}_names"), f"mask_{axis}"
    if mask is None:
        return np.ones(len(index), dtype=bool)
    name = mask if isinstance(mask, str) else None
    if name is not None:
        mask = column(adata, axis, mask, option)
    elif isinstance(mask, pd.Series) and len(mask) == len(index) and mask.index.is_unique:
        mask = mask.loc[index] if index.isin(mask.index).all() else mask
    values = np.array(list(mask) if isinstance(mask, Set) else mask)
    if (
        name is None
        and values.ndim == 1
        and pd.api.types.infer_dtype(values, skipna=True) == "string"
    ):
        return _listed(adata, axis, pd.Index(values).dropna().unique())
    if values.shape != (len(index),):
        msg = (
            f"`{option}` has shape {values.shape}, but its length must be {len(index):,}: "
            f"one True or False for each row of `.{axis}`."
        )
        raise ValueError(msg)
    if values.dtype != bool and pd.api.types.infer_dtype(values, skipna=False) != "boolean":
        raise ValueError(_not_boolean(values, axis, name, by_default=by_default))
    return values.astype(bool)


def _listed(adata: AnnData, axis: Axis, names: pd.Index) -> np.ndarray:
    index = getattr(adata, f"{axis}_names")
    absent = names[~names.isin(index)]
    said = (
        f"{len(absent):,} of the {len(names):,} names in `mask_{axis}` are not in "
        f"`.{axis}_names`: {listing(absent, 5)}."
    )
    if 2 * len(absent) > len(names):
        n_found, differs = len(names) - len(absent), mismatch(list(names), list(index))
        better = better_column(adata, names, n_found) if axis == "var" else None
        if differs or better or not n_found:
            cure = f" Pass `adata.var[{better!r}].isin(genes)`." if better else ""
            msg = f"{said} {differs or 'Pass names, or one True or False for each row.'}{cure}"
            raise ValueError(msg)
    if len(absent):
        log_warning(said)
    return index.isin(names)


def _not_boolean(values: np.ndarray, axis: Axis, name: str | None, *, by_default: bool) -> str:
    n_missing = np.count_nonzero(pd.isna(values))
    holds = f"has {n_missing:,} missing values" if n_missing else f"holds {values.dtype}"
    if name is None:
        return f"`mask_{axis}` must be boolean, but {holds}."
    place = f"adata.{axis}[{name!r}]"
    role = "selects the genes by default" if by_default else f"`mask_{axis}` names"
    return (
        f"`{place}`, which {role}, must be boolean, but {holds}. If 1 or True marks those to use, "
        f"set `{place} = {place}.isin([1])`." + " Or pass mask_var=None for all genes." * by_default
    )
