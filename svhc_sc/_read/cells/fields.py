"""From the cells of annotations to typed columns that h5ad and zarr can hold."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from ..._adata.columns import MOST_LEVELS_SORTED, categorical
from ..._adata.quantities import in_order
from ..headings import is_grouping, is_symbol
from .numbers import MISSING, is_value, to_numbers, voted_decimal

Column = tuple[str, Sequence[str]]  # a heading, and the cells under it

# Among text, "none", "null" and "-" are levels. TCGA and cBioPortal put their absences in brackets.
_BRACKETED = ("[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "[pending]")
ABSENT = frozenset(("", "na", "n/a", "nan", "#n/a", "<na>", *_BRACKETED))
_NO_SYMBOL = ABSENT | MISSING | {"0", "---"}
_TRUTH = {"true": True, "false": False}
_LARGEST_EXACT_INTEGER = 2**53


def stored_heading(heading: str) -> str:
    """Files cannot hold a slash in a column's name, nor a few names at all."""
    if not heading.strip("._"):
        return "unnamed"
    return "index" if heading == "_index" else heading.replace("/", "_")


def as_frame(columns: Sequence[Column], n_rows: int, decimal: str) -> pd.DataFrame:
    # A heading that can stay as it is goes first, so that a changed one cannot take its name.
    stored = pd.Series([stored_heading(heading) for heading, _ in columns], dtype=object)
    order = np.argsort(stored != [heading for heading, _ in columns], kind="stable")
    stored.iloc[order] = make_index_unique(pd.Index(stored.iloc[order], dtype=object), "_")
    typed = {name: _typed(*column, decimal) for name, column in zip(stored, columns, strict=True)}
    return pd.DataFrame(typed, index=pd.RangeIndex(n_rows))


def _typed(heading: str, cells: Sequence[str], decimal: str) -> Any:
    absent = _NO_SYMBOL if is_symbol(heading) else ABSENT
    levels = [cell for cell in dict.fromkeys(cells) if cell.lower() not in absent]
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(cells, dtype=object))

    spellings = {level.lower() for level in levels}
    if levels and spellings <= set(_TRUTH):
        truths = pd.array([_TRUTH.get(cell.lower()) for cell in cells], dtype="boolean")
        return truths if truths.isna().any() else truths.to_numpy(bool)

    numbers = None if "none" in spellings else _as_numbers(levels, decimal)
    if numbers is None or _are_labels(heading, levels):
        order = in_order(levels) if len(levels) <= MOST_LEVELS_SORTED else levels
        return categorical(codes, levels).reorder_categories(pd.Index(order, dtype=object))
    numbers = np.where(codes < 0, np.nan, numbers[codes])
    is_whole = (np.abs(numbers) < _LARGEST_EXACT_INTEGER) & (numbers == np.round(numbers))
    return numbers.astype(np.int64) if is_whole.all() else numbers


def _as_numbers(levels: list[str], decimal: str) -> np.ndarray | None:
    if not all(map(is_value, levels)):
        return None
    numbers, is_word = to_numbers(levels, voted_decimal(levels) or decimal)
    return None if is_word.any() or np.isnan(numbers).all() else numbers


def _are_labels(heading: str, levels: Iterable[str]) -> bool:
    """Whether whole numbers name groups, by their heading or a leading zero."""
    if not all(re.fullmatch(r"\d+(\.0)?", level) for level in levels):
        return False
    return is_grouping(heading) or any(re.match(r"0\d", level) for level in levels)
