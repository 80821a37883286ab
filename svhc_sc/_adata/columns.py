"""Reading and writing the columns of `.obs` and `.var`, which may be in memory or lazily read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .._core.runtime import audience
from .quantities import in_order

Axis = Literal["obs", "var"]

MOST_LEVELS_SORTED = 5000  # more are names, whose order is of no use and takes time


def check_anndata(adata: Any, option: str = "adata") -> None:
    """Refuse anything but an AnnData, and say how to get one. Results on disk are read in."""
    if isinstance(adata, AnnData):
        for name, entry in adata.uns.items():
            if isinstance(entry, dict) and (str(name).startswith("svhc") or "columns" in entry):
                in_memory(entry)
        return
    modalities = getattr(adata, "mod", None)  # a MuData, told apart without importing mudata
    if isinstance(modalities, Mapping):
        example = "rna" if "rna" in modalities else next(iter(modalities), "rna")
        cure = f'Pass one modality, such as `mdata["{example}"]`. It has: {listing(modalities)}.'
    else:
        cure = "Wrap it: `anndata.AnnData(x)`."
    msg = f"`{option}` must be an AnnData, not a {type(adata).__name__}. {cure}"
    raise TypeError(msg)


def in_memory(value: Any) -> Any:
    """Read what `read_lazy` left on disk. A dict is changed in place, so that it is read once."""
    if isinstance(value, dict):
        value.update({name: in_memory(item) for name, item in value.items()})
    elif hasattr(type(value), "to_memory"):  # a table
        return value.to_memory()
    elif hasattr(type(value), "compute"):  # an array
        return value.compute()
    return value


def other_axis(axis: Axis) -> Axis:
    return "obs" if axis == "var" else "var"


def listing(names: Iterable[Any], most: int = 30) -> str:
    """Quote names for a message, as in "'a', 'b' and 3 more"."""
    return first_few([repr(str(name)) for name in names if name is not None], most)


def first_few(names: Sequence[str], most: int) -> str:
    """List names as they are, as in "a, b and 3 more"."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text or "none"


def names_of(adata: AnnData, axis: Axis) -> np.ndarray:
    return np.asarray(getattr(adata, f"{axis}_names"), dtype=object)


def has_column(adata: AnnData, axis: Axis, name: Any) -> bool:
    """Whether `name` names a column. It may be any option's value, such as an array or None."""
    return isinstance(name, str) and name in getattr(adata, axis).columns


def column(adata: AnnData, axis: Axis, name: Any, option: str) -> pd.Series:
    """Read a column into memory. An error names the `option` through which the user chose it."""
    table = getattr(adata, axis)
    if not isinstance(name, str):
        msg = f"`{option}` must be the name of a column of `.{axis}`, not a {type(name).__name__}."
        raise TypeError(msg)
    if name not in table.columns:
        raise KeyError(_no_column_message(table, axis, name, option))
    values = _load_column(table, name)
    fault = _column_fault(values)
    if fault is not None:
        msg = f"{_describe_column(axis, name, option)} {fault}."
        raise ValueError(msg)
    return values


def plain_columns(adata: AnnData, axis: Axis) -> Iterator[pd.Series]:
    """Yield the columns that `column` would accept, loading one at a time."""
    table = getattr(adata, axis)
    for name in table.columns:
        if not isinstance(name, str):
            continue
        values = _load_column(table, name)
        if _column_fault(values) is None:
            yield values


def _load_column(table: Any, name: str) -> Any:
    if isinstance(table, pd.DataFrame):
        return table[name]
    return table[[name]].to_memory()[name]  # a lazy table, of which only this column is read


def _column_fault(values: Any) -> str | None:
    """Why a column cannot be used and what to do about it, or None if it can be."""
    if values.ndim > 1:  # pandas gives a DataFrame for a repeated name
        return "shares its name with another. Rename one of them"
    if values.dtype == object and not all(map(pd.api.types.is_hashable, values)):
        return "holds lists, not one value for each row. Join each into text, or pick one item"
    return None


def _describe_column(axis: Axis, name: str, option: str) -> str:
    return f"{audience.option(option)}: column {name!r} of {audience.annotations_of(axis)}"


def _no_column_message(table: Any, axis: Axis, name: str, option: str) -> str:
    choices = f"It has: {listing(table.columns)}."
    if axis == "obs" and len(table.columns) == 0:
        choices = audience.worded(
            python=choices, command="There are none: pass a sheet with --samples."
        )
    place = audience.annotations_of(axis)
    return f"{audience.option(option)}: no column {name!r} in {place}. {choices}"


def incomplete_column_message(axis: Axis, name: str, option: str, holes: str) -> str:
    """The error for a column that has `holes`, such as "3 missing labels"."""
    mask_option = audience.option(f"mask_{axis}")
    return (
        f"{_describe_column(axis, name, option)} has {holes}. "
        f"Fill them in, or leave those rows out with {mask_option}."
    )


def is_numeric(values: pd.Series) -> bool:
    """Whether a column holds quantities. Booleans count as labels."""
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def is_known(values: pd.Series) -> np.ndarray:
    """A mask of the values that are neither missing nor infinite."""
    if is_numeric(values):
        return np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    return values.notna().to_numpy()


def is_clustering(adata: AnnData, name: Any) -> bool:
    """Whether scanpy made a column. It keeps a clustering's resolution under the same name."""
    entry = adata.uns.get(name)
    params = entry.get("params") if isinstance(entry, Mapping) else None
    return isinstance(params, Mapping) and "resolution" in params


def levels_of(values: pd.Series) -> pd.Categorical:
    """Make a column categorical, with its text `in_order` unless the user has chosen another."""
    levels = stored_levels(values)
    names = levels.categories
    if levels.ordered or names.inferred_type != "string" or len(names) > MOST_LEVELS_SORTED:
        return levels
    is_automatic = list(names) in (natsorted(names), sorted(names))  # by anndata, or by pandas
    ordered = in_order(names)
    if is_automatic and ordered != natsorted(names):
        return levels.reorder_categories(ordered)
    return levels


def stored_levels(values: pd.Series) -> pd.Categorical:
    """A column as anndata will save it. Scanpy's colours and dendrograms go by this order."""
    levels = pd.Categorical(values)
    is_ordered_by_user = isinstance(values.dtype, pd.CategoricalDtype)
    if is_ordered_by_user or levels.categories.inferred_type != "string":
        return levels
    return levels.reorder_categories(natsorted(levels.categories))


def groups_of(adata: AnnData, axis: Axis, name: str) -> pd.Categorical:
    """A copy of the `groupby` column, with only the categories that are in use."""
    values = column(adata, axis, name, "groupby")
    return stored_levels(values).remove_unused_categories()


def label_codes(adata: AnnData, axis: Axis, name: Any, option: str, rows: np.ndarray) -> np.ndarray:
    """Number a column's labels at `rows` from 0 without gaps, and refuse missing ones."""
    labels = column(adata, axis, name, option).iloc[rows]
    codes, _ = pd.factorize(labels)
    n_missing = np.count_nonzero(codes < 0)
    if n_missing:
        msg = incomplete_column_message(axis, name, option, f"{n_missing:,} missing labels")
        raise ValueError(msg)
    return codes


def categorical(codes: np.ndarray, categories: Iterable[str]) -> pd.Categorical:
    """Build a categorical of plain Python strings, which every anndata version can save."""
    return pd.Categorical.from_codes(codes, pd.Index(list(categories), dtype=object))


def as_categorical(values: Iterable[str | None]) -> pd.Categorical:
    """Build a categorical whose categories are in order of appearance. None is missing."""
    codes, categories = pd.factorize(np.array(list(values), dtype=object))
    return categorical(codes, categories)


def storable_name(column_name: str) -> str:
    """Replace slashes, which files cannot hold in a column's name, by a look-alike."""
    return column_name.replace("/", "\N{DIVISION SLASH}")


def replace_columns(
    adata: AnnData, axis: Axis, drop: Iterable[str], add: Mapping[str, Any]
) -> None:
    """Drop some columns and set others. One that is there already keeps its place.

    The table is assigned whole, which detaches a view and leaves its parent as it is.
    """
    table = getattr(adata, axis)
    stale = [name for name in dict.fromkeys(drop) if name in table.columns and name not in add]
    if not stale and not add:
        return
    if isinstance(table, pd.DataFrame):
        table = _with_columns(table.drop(columns=stale), add)
    else:
        table = table[[name for name in table.columns if name not in stale]]
        for name, values in add.items():
            table[name] = values
    setattr(adata, axis, table)


def _with_columns(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    for name in table.columns.intersection(list(columns)):
        table[name] = columns[name]
    new = {name: values for name, values in columns.items() if name not in table}
    if not new:
        return table
    # All at once, since pandas warns of a fragmented table after many insertions.
    return pd.concat([table, pd.DataFrame(new, index=table.index)], axis=1)
