"""Which columns of `.obs` are traits, whether each is a number, and what its control level is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import option, worded
from ..columns import column, is_numeric, levels_of, listing, plain_columns
from ..messages import log_warning
from ..quantities import to_numbers
from ..result.slots import written_columns

_MOST_LEVELS = 50  # of a column that is tested without being asked for
# Fewer numbers than this are as well compared as levels, such as times or doses with replicates.
_FEWEST_NUMBERS = 10
_ROWS_PER_LEVEL = 3  # the fewest, on average, of numbers that could be the names of groups


class Trait(NamedTuple):
    values: pd.Series  # of all cells
    baseline: Any = None  # the level that the others are compared with
    seeks_control: bool = False  # without one, whether a level may serve by its name

    @property
    def name(self) -> str:
        return str(self.values.name)


def default_traits(adata: AnnData, cells: np.ndarray, skip: Sequence[Any]) -> list[str]:
    """The columns of `.obs` to test if the user names none. This package's are left out."""
    skip = [*skip, *written_columns(adata)]
    if "svhc_bulk" in adata.uns:
        skip += ["size_factors", "svhc_size_factors"]
    traits = []
    for values in plain_columns(adata, "obs"):
        if values.name not in skip and _is_plausible_trait(values, cells):
            traits.append(values.name)
    return traits


def read_column(adata: AnnData, name: str) -> pd.Series:
    """A column of `.obs`, as numbers if it holds measurements as text."""
    values = column(adata, "obs", name, "annotate")
    numbers = _numbers_in_text(values)
    return numbers if _is_measurement(numbers) else values


def read_traits(adata: AnnData, names: str | Sequence[str], baseline: Any) -> list[Trait]:
    """Read the named columns, each once, and give them their baselines."""
    if isinstance(names, str):
        names = [names]
    columns = {name: column(adata, "obs", name, "traits") for name in names}
    baselines = _baselines(columns, baseline)
    traits = []
    for name, values in columns.items():
        if name in baselines:  # even a dose is then tested level by level
            traits.append(Trait(pd.Series(levels_of(values), name=name), baselines[name]))
        else:
            traits.append(
                Trait(_as_numbers_if_text(values), None, not isinstance(baseline, Mapping))
            )
    return traits


def find_level(values: pd.Series, wanted: Any) -> Any:
    """The level that is `wanted`, which may have been typed as text. None if there is none."""
    number = pd.to_numeric(str(wanted), errors="coerce")
    for level in values.dropna().unique():
        if str(level) == str(wanted) or (not isinstance(level, str) and level == number):
            return level
    return None


def refuse_baseline(baseline: Any, columns: Sequence[pd.Series]) -> ValueError:
    """The error for a baseline that none of the columns has."""
    levels = [f"{values.name!r} has {listing(values.dropna().unique(), 8)}" for values in columns]
    return ValueError(
        f"{option('baseline')} is {baseline!r}, but there is no such level: {'; '.join(levels)}."
    )


def is_identifier(values: pd.Series) -> bool:
    """Whether a column has another label for each cell, as barcodes do."""
    if is_numeric(values):
        return False
    n_levels = values.nunique()
    return n_levels > 2 and n_levels == values.count()


def _baselines(columns: Mapping[str, pd.Series], baseline: Any) -> dict[str, Any]:
    """By trait. One level serves every trait that has it, and a number only failing those."""
    if baseline is None:
        return {}
    if not isinstance(baseline, Mapping):
        levels = {name: find_level(values, baseline) for name, values in columns.items()}
        levels = {name: level for name, level in levels.items() if level is not None}
        if not levels:
            raise refuse_baseline(baseline, list(columns.values()))
        return {name: levels[name] for name in levels if not is_numeric(columns[name])} or levels

    untested = [name for name in baseline if name not in columns]
    if untested:
        msg = f"`baseline` names {listing(untested)}, but the traits are {listing(columns)}."
        raise ValueError(msg)
    return {name: _baselines({name: columns[name]}, baseline[name])[name] for name in baseline}


def _is_plausible_trait(values: pd.Series, cells: np.ndarray) -> bool:
    n_levels = values.iloc[cells].nunique()
    if is_numeric(values) or _is_measurement(_numbers_in_text(values)):
        return n_levels >= 2
    return 2 <= n_levels <= _MOST_LEVELS and not is_identifier(values.iloc[cells])


def _as_numbers_if_text(values: pd.Series) -> pd.Series:
    numbers = _numbers_in_text(values)
    if numbers is None:
        return values
    if _is_measurement(numbers):
        log_warning(f"{values.name!r} holds numbers as text. It was tested as a number.")
        return numbers
    cure = worded(python="convert it with `astype(float)`", command="write NA for any text in it")
    log_warning(
        f"{values.name!r} holds numbers as text, and was tested as {numbers.nunique()} levels. "
        f"If it is a quantity, {cure}."
    )
    return values


def _numbers_in_text(values: pd.Series) -> pd.Series | None:
    """The numbers in a column of text, if they are many and do not just count, as clusters do."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if is_numeric(values.cat.categories if is_categorical else values):
        return None
    codes, levels = pd.factorize(values)
    if len(levels) < _FEWEST_NUMBERS:
        return None
    # A look at the first few spares parsing a million barcodes.
    numbers = None if _parsed(levels[:_FEWEST_NUMBERS]) is None else _parsed(levels)
    if numbers is None:
        return None
    distinct = np.unique(numbers.dropna())
    if len(distinct) == 0 or (distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()):
        return None
    by_row = np.append(numbers, np.nan)[codes]  # a missing value has the code -1
    return pd.Series(by_row, values.index, name=values.name)


def _parsed(levels: pd.Index) -> pd.Series | None:
    """Each text's number, or NaN for a word such as "n/a". None if any is another word."""
    numbers, is_word = to_numbers(map(str, levels), ",.")
    return None if is_word.any() else pd.Series(numbers)


def _is_measurement(numbers: pd.Series | None) -> bool:
    """Whether the numbers repeat too seldom to name groups, such as donors."""
    return numbers is not None and numbers.count() < _ROWS_PER_LEVEL * numbers.nunique()
