"""Columns of `.obs` and `.var`, in memory or lazily read, and the numbers in their labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsort_key, natsorted

from .._core.runtime import audience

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
    raise TypeError(f"`{option}` must be an AnnData, not a {type(adata).__name__}. {cure}")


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
    place = audience.annotations_of(axis)
    if name not in table.columns:
        choices = f"It has: {listing(table.columns)}."
        if axis == "obs" and len(table.columns) == 0:
            cure = "There are none: pass a sheet with --samples."
            choices = audience.worded(python=choices, command=cure)
        raise KeyError(f"{audience.option(option)}: no column {name!r} in {place}. {choices}")
    # Of a lazy table, only this column is read.
    values = table[name] if isinstance(table, pd.DataFrame) else table[[name]].to_memory()[name]
    if values.ndim > 1:  # pandas gives a DataFrame for a repeated name
        fault = "shares its name with another. Rename one of them"
    elif values.dtype == object and not all(map(pd.api.types.is_hashable, values)):
        fault = "holds lists, not one value for each row. Join each into text, or pick one item"
    else:
        return values
    raise ValueError(f"{audience.option(option)}: column {name!r} of {place} {fault}.")


def plain_columns(adata: AnnData, axis: Axis) -> Iterator[pd.Series]:
    """Yield the columns that `column` accepts, loading one at a time."""
    for name in getattr(adata, axis).columns:
        with suppress(TypeError, ValueError):
            yield column(adata, axis, name, "")


def complete_column(
    adata: AnnData, axis: Axis, name: Any, option: str, rows: np.ndarray, *, as_labels: bool = False
) -> pd.Series:
    """Read a column at `rows`, and refuse missing values there, and infinite quantities."""
    values = column(adata, axis, name, option).iloc[rows]
    as_labels = as_labels or not is_numeric(values)
    n_unknown = np.count_nonzero(values.isna() if as_labels else ~is_known(values))
    if n_unknown:
        kind = "missing labels" if as_labels else "missing or infinite values"
        raise ValueError(
            f"{audience.option(option)}: column {name!r} of {audience.annotations_of(axis)} has "
            f"{n_unknown:,} {kind}. Fill them in, or leave those rows out with "
            f"{audience.option(f'mask_{axis}')}."
        )
    return values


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
    return stored_levels(column(adata, axis, name, "groupby")).remove_unused_categories()


def label_codes(adata: AnnData, axis: Axis, name: Any, option: str, rows: np.ndarray) -> np.ndarray:
    """Number a column's labels at `rows` from 0 without gaps, and refuse missing ones."""
    return pd.factorize(complete_column(adata, axis, name, option, rows, as_labels=True))[0]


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
    new = {}
    if isinstance(table, pd.DataFrame):
        table = table.drop(columns=stale)
        new = {name: values for name, values in add.items() if name not in table}
    else:
        table = table[[name for name in table.columns if name not in stale]]
    for name, values in add.items():
        if name not in new:
            table[name] = values
    if new:  # all at once, since pandas warns of a fragmented table after many insertions
        table = pd.concat([table, pd.DataFrame(new, index=table.index)], axis=1)
    setattr(adata, axis, table)


# --- Numbers in text: reading them, and ordering labels such as "30min" and "2h" by their size ---

# The words for a missing value. The first are missing anywhere; among text, the others are levels.
_ABSENT = (
    *("", "NA", "N/A", "NaN", "#N/A", "<NA>"),
    *("[Not Available]", "[Not Applicable]", "[Not Evaluated]", "[Unknown]", "[Pending]"),  # TCGA's
)
MISSING_AS_WRITTEN = (
    *_ABSENT,
    *("n.a.", "-nan", "#NA", "#NV", "NULL", "None", "ND", "missing", "unknown", "Filtered"),
    *(".", "-", "--", "–", "—", "?", "\\N"),
)
ABSENT, MISSING = (frozenset(map(str.lower, words)) for words in (_ABSENT, MISSING_AS_WRITTEN))

_SPACES = " '\u00a0\u202f"  # between thousands
NUMBER = {  # by its decimal mark
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in ((".", ","), (",", "."))
}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", _SPACES + ","),
    ",": str.maketrans("\u2212,", "-.", _SPACES + "."),
}

# A hyphen after a letter is no minus.
_IN_LABEL = re.compile(r"(\D*?)((?:(?<![^\s_(])-)?\d+(?:[.,]\d+)?(?:e-\d+)?)(.*)", re.DOTALL)
_THOUSANDS = re.compile(r"^([1-9]\d*),(?=\d{3}$)")
_HOUR = 3600
_DAY = 24 * _HOUR
_SECONDS = {
    "s|sec|second": 1,
    "min|minute": 60,
    "h|hr|hour": _HOUR,
    "d|day": _DAY,
    "w|wk|week": 7 * _DAY,
    "mo|month": 30.4 * _DAY,
    "y|yr|year": 365.25 * _DAY,
}
_AFTER_TIME = r"s?(?:p[a-z])?(?![a-z])"  # a plural, and "post infection" or the like
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3}
_DOSE = re.compile(r"([fpnumck]?)(mol|m|gy|g|l|i?u)(?:[/_]([umk]?)(l|g))?(?![a-z])")


class Quantity(NamedTuple):
    before: str
    size: float  # in the base unit, if the unit is known
    unit: str  # that base unit, or ""
    after: str


def to_numbers(
    cells: Iterable[str], marks: str, missing: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, by the first of the decimal `marks` that fits, and a mask of the words.

    A word is any cell that is neither a number nor missing. Its value is NaN.
    """
    codes, distinct = pd.factorize(np.array(list(cells), dtype=object))
    numbers = np.full(len(distinct), np.nan)
    is_word = np.zeros(len(distinct), dtype=bool)
    for index, cell in enumerate(map(str.strip, distinct)):
        for mark in marks:
            if NUMBER[mark].fullmatch(cell):
                numbers[index] = float(cell.translate(_TO_PLAIN[mark]))
                break
        else:
            is_word[index] = cell.lower() not in MISSING and cell not in missing
    return numbers[codes], is_word[codes]


def quantities(labels: Iterable[str]) -> dict[str, Quantity]:
    """Read the labels that hold a number. Units count if all have one, or are zero."""
    parts = {x: match.groups() for x in labels if (match := _IN_LABEL.fullmatch(x))}
    plain = {
        label: Quantity(before, float(_THOUSANDS.sub(r"\1", number).replace(",", ".")), "", after)
        for label, (before, number, after) in parts.items()
    }
    # Beside hours, "m" is minutes. Beside days it is months.
    is_brief = any(0 < _in_seconds(x.after.lower().strip(" _-"))[0] < _DAY for x in plain.values())
    read = {label: _with_unit(x, "min" if is_brief else "mo") for label, x in plain.items()}
    units = {x.unit for x in read.values() if x.size}
    if len(units) != 1 or "" in units:
        return plain
    unit = units.pop()
    return {label: x._replace(unit=unit) for label, x in read.items()}


def in_order(labels: Iterable[str]) -> list[str]:
    """Sort times and doses by their size, and other text as anndata does: c2 before c10."""
    labels = natsorted(labels)
    read = quantities(labels)
    if not (any(x.unit for x in read.values()) or is_series(read.values())):
        return labels
    # Labels without a number keep their places.
    by_size = iter(sorted(read, key=lambda x: (natsort_key(read[x].before), read[x].size)))
    return [next(by_size) if label in read else label for label in labels]


def is_series(read: Collection[Quantity]) -> bool:
    """Whether the labels differ only in their size. Subclusters 1.1 and 1.10 do not."""
    sizes = {x.size for x in read}
    return len({(x.before, x.after) for x in read}) == 1 and len(sizes) == len(read)


def _with_unit(plain: Quantity, meaning_of_m: str) -> Quantity:
    text = plain.after.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    text = re.sub(r"^m(?=(pi)?(?![a-zA-Z]))", meaning_of_m, text.strip(" _-")).lower()
    seconds, after = _in_seconds(text)
    if seconds:
        return Quantity(plain.before, plain.size * seconds, "s", after)
    if dose := _DOSE.match(text):
        size = plain.size * _PREFIXES[dose[1]] / _PREFIXES[dose[3] or ""]
        return Quantity(plain.before, size, f"{dose[2]}/{dose[4]}", text[dose.end() :])
    seconds, after = _in_seconds(plain.before.lower().strip(" _-"))  # as in "day 3"
    if seconds and not after and len(plain.before) > 1:  # one letter may be a well's row
        return Quantity("", plain.size * seconds, "s", plain.after)
    return plain


def _in_seconds(text: str) -> tuple[float, str]:
    """The unit of time that `text` starts with, or 0, and the rest of it."""
    for names, seconds in _SECONDS.items():
        if match := re.match(f"(?:{names}){_AFTER_TIME}", text):
            return seconds, text[match.end() :]
    return 0, text
