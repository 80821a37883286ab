"""`mask_obs` and `mask_var`: a column, a boolean array, or a list of names."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import option, worded
from ..columns import Axis, column, listing
from ..messages import log_warning
from .genes import better_column, describe_name_mismatch


def resolve_mask(adata: AnnData, axis: Axis, mask: Any, *, by_default: bool = False) -> np.ndarray:
    """Turn a mask of any form into one boolean for each row. None selects all.

    `by_default` says that the user did not choose the mask, which an error then explains.
    """
    index = getattr(adata, f"{axis}_names")
    if mask is None:
        return np.ones(len(index), dtype=bool)

    if isinstance(mask, str):
        values = np.array(column(adata, axis, mask, f"mask_{axis}"))
        if not _is_boolean(values):
            raise ValueError(_not_boolean_message(values, axis, mask, by_default=by_default))
        return values.astype(bool)

    values = _as_array(mask, index)
    if values.ndim == 1 and pd.api.types.infer_dtype(values, skipna=True) == "string":
        return _mask_from_names(adata, axis, pd.Index(values).dropna().unique())
    if values.shape != (len(index),):
        msg = (
            f"`mask_{axis}` has shape {values.shape}, but its length must be {len(index):,}: "
            f"one True or False for each row of `.{axis}`."
        )
        raise ValueError(msg)
    if not _is_boolean(values):
        msg = f"`mask_{axis}` must be boolean, but {_describe_content(values)}."
        raise ValueError(msg)
    return values.astype(bool)


def _as_array(mask: Any, index: pd.Index) -> np.ndarray:
    if isinstance(mask, Set):
        return np.array(list(mask))
    if isinstance(mask, pd.Series) and _has_same_rows(mask, index):
        return np.array(mask.loc[index])  # it may be in another order than the data
    return np.array(mask)


def _has_same_rows(mask: pd.Series, index: pd.Index) -> bool:
    return len(mask) == len(index) and mask.index.is_unique and index.isin(mask.index).all()


def _is_boolean(values: np.ndarray) -> bool:
    """Booleans may also be stored as objects, or as pandas' nullable type."""
    return values.dtype == bool or pd.api.types.infer_dtype(values, skipna=False) == "boolean"


def _mask_from_names(adata: AnnData, axis: Axis, names: pd.Index) -> np.ndarray:
    index = getattr(adata, f"{axis}_names")
    absent = names[~names.isin(index)]
    if len(absent) == 0:
        return index.isin(names)
    complaint = (
        f"{len(absent):,} of the {len(names):,} names in `mask_{axis}` are not in "
        f"`.{axis}_names`: {listing(absent, 5)}."
    )
    # A list from elsewhere often has names that the data lacks. If most are absent, the list
    # may be of another kind of name.
    if 2 * len(absent) > len(names):
        n_found = len(names) - len(absent)
        difference = describe_name_mismatch(list(names), list(index))
        better = better_column(adata, names, n_found) if axis == "var" else None
        if difference or better or n_found == 0:
            explanation = difference or "Pass names, or one True or False for each row."
            msg = f"{complaint} {explanation}"
            if better:
                msg += f" Pass `adata.var[{better!r}].isin(genes)`."
            raise ValueError(msg)
    log_warning(complaint)
    return index.isin(names)


def _describe_content(values: np.ndarray) -> str:
    n_missing = np.count_nonzero(pd.isna(values))
    if n_missing:
        return f"has {n_missing:,} missing values"
    return f"holds {values.dtype}"


def _not_boolean_message(values: np.ndarray, axis: Axis, name: str, *, by_default: bool) -> str:
    """The error for a column that cannot serve as a mask."""
    code = f"adata.{axis}[{name!r}]"
    subject = worded(python=f"`{code}`", command=f"The column {name!r}")
    cure = worded(
        python=f"set `{code} = {code}.isin([1])`.",
        command="write TRUE there, and FALSE for the others.",
    )
    if by_default:
        role = "selects the genes by default"
        cure += worded(
            python=" Or pass mask_var=None for all genes.", command=" Or pass --all-genes."
        )
    else:
        role = option(f"mask_{axis}") + " names"
    return (
        f"{subject}, which {role}, must be boolean, but {_describe_content(values)}. "
        f"If 1 or True marks those to use, {cure}"
    )
