"""Columns of `.obs` and `.var`, in memory or lazily read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

Axis = Literal["obs", "var"]


def check_anndata(adata: Any, option: str = "adata") -> None:
    if isinstance(adata, AnnData):
        return
    cure = "Wrap it: `anndata.AnnData(x)`."
    if isinstance(modalities := getattr(adata, "mod", None), Mapping):
        name = "rna" if "rna" in modalities else next(iter(modalities), "rna")
        cure = f'Pass one modality, such as `mdata["{name}"]`. It has: {listing(modalities)}.'
    msg = f"`{option}` must be an AnnData, not a {type(adata).__name__}. {cure}"
    raise TypeError(msg)


def other(axis: Axis) -> Axis:
    return "obs" if axis == "var" else "var"


def listing(names: Iterable[Any], most: int = 30) -> str:
    shown = [repr(str(name)) for name in names if name is not None]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more if shown else "none"


def names_of(adata: AnnData, axis: Axis) -> np.ndarray:
    return np.asarray(getattr(adata, f"{axis}_names"), dtype=object)


def has_column(adata: AnnData, axis: Axis, name: Any) -> bool:
    return isinstance(name, str) and name in getattr(adata, axis).columns


def column(adata: AnnData, axis: Axis, name: Any, option: str) -> pd.Series:
    table = getattr(adata, axis)
    if not isinstance(name, str):
        msg = f"`{option}` must be the name of a column of `.{axis}`, not a {type(name).__name__}."
        raise TypeError(msg)
    if name not in table.columns:
        msg = f"`{option}`: no column {name!r} in `.{axis}`. It has: {listing(table.columns)}."
        raise KeyError(msg)
    values = _values(table, name)
    if fault := _fault(values):
        msg = f"`{option}`: column {name!r} of `.{axis}` {fault}."
        raise ValueError(msg)
    return values


def plain_columns(adata: AnnData, axis: Axis) -> Iterator[pd.Series]:
    """The columns that `column` would accept."""
    table = getattr(adata, axis)
    named = (_values(table, name) for name in table.columns if isinstance(name, str))
    return (values for values in named if not _fault(values))


def _values(table: Any, name: str) -> Any:
    return table[name] if isinstance(table, pd.DataFrame) else table[[name]].to_memory()[name]


def _fault(values: Any) -> str | None:
    if values.ndim > 1:
        return "shares its name with another. Rename one of them"
    if values.dtype == object and not all(map(pd.api.types.is_hashable, values)):
        return "holds lists, not one value for each row. Join each into text, or pick one item"
    return None


def is_numeric(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def levels_of(values: pd.Series) -> pd.Categorical:
    """Text is ordered as anndata will order it when saving or plotting: c2 before c10."""
    levels = pd.Categorical(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or levels.categories.inferred_type != "string":
        return levels
    return levels.reorder_categories(natsorted(levels.categories))


def groups_of(adata: AnnData, axis: Axis, name: str) -> pd.Categorical:
    """A copy of the `groupby` column, with only the categories that are in use."""
    return levels_of(column(adata, axis, name, "groupby")).remove_unused_categories()


def label_codes(adata: AnnData, axis: Axis, name: Any, option: str, rows: np.ndarray) -> np.ndarray:
    """The labels at `rows`, numbered from 0 without gaps."""
    codes = pd.factorize(column(adata, axis, name, option).iloc[rows])[0]
    if (codes < 0).any():
        msg = (
            f"`{option}`: column {name!r} of `.{axis}` has {(codes < 0).sum():,} missing labels. "
            f"Fill them in, or leave those rows out with `mask_{axis}`."
        )
        raise ValueError(msg)
    return codes


def categorical(codes: np.ndarray, categories: Iterable[str]) -> pd.Categorical:
    """With plain Python strings, which every anndata version can save."""
    return pd.Categorical.from_codes(codes, pd.Index(list(categories), dtype=object))


def as_categorical(values: Iterable[str | None]) -> pd.Categorical:
    """Categories in order of appearance."""
    return categorical(*pd.factorize(np.array(list(values), dtype=object)))


def replace_columns(
    adata: AnnData, axis: Axis, drop: Iterable[str], add: Mapping[str, Any]
) -> None:
    """Also turns a view into an AnnData of its own, so that its parent stays as it is."""
    table = getattr(adata, axis)
    stale = [name for name in dict.fromkeys(drop) if name in table.columns and name not in add]
    if not (stale or add):
        return
    if isinstance(table, pd.DataFrame):
        table = table.drop(columns=stale)
        for name in table.columns.intersection(list(add)):  # these keep their place
            table[name] = add[name]
        new = pd.DataFrame({k: v for k, v in add.items() if k not in table}, index=table.index)
        table = pd.concat([table, new], axis=1) if len(new.columns) else table
    else:
        table = table[[name for name in table.columns if name not in stale]]
        for name, values in add.items():
            table[name] = values
    setattr(adata, axis, table)
