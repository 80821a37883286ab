"""From the cells of annotation columns to typed columns that h5ad and zarr can hold."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from natsort import natsorted

from .._adata.columns import categorical
from .headings import is_grouping, is_symbol
from .numbers import MISSING, is_number, marks_for, to_numbers

# Among text, "none", "null" and "-" are levels.
_ABSENT = frozenset(("", "na", "n/a", "nan", "#n/a", "<na>"))
_NO_SYMBOL = _ABSENT | MISSING | {"0", "---"}
_TRUTH = {"true": True, "false": False}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|Err:\d+")
_FEW_WORDS = 2


def words_in(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in MISSING and not is_number(cell)]


def is_text(cells: list[str]) -> bool:
    """Numbers beside a word or two, such as "<LOD", are a sample with bad cells."""
    words = [word for word in words_in(cells) if not _SPREADSHEET_ERROR.fullmatch(word)]
    n_numbers = sum(map(is_number, cells))
    return len(words) > n_numbers and (not n_numbers or len(set(words)) > _FEW_WORDS)


def as_frame(columns: Iterable[tuple[str, list[str]]], n_rows: int, decimal: str) -> pd.DataFrame:
    columns = list(columns)
    headings = [
        heading.replace("/", "_") if heading.strip("._") else "unnamed" for heading, _ in columns
    ]
    headings = ["index" if heading == "_index" else heading for heading in headings]
    unique = make_index_unique(pd.Index(headings, dtype=object), "_")
    typed = {name: _typed(*column, decimal) for name, column in zip(unique, columns, strict=True)}
    return pd.DataFrame(typed, index=pd.RangeIndex(n_rows))


def _typed(heading: str, cells: list[str], decimal: str) -> Any:
    absent = _NO_SYMBOL if is_symbol(heading) else _ABSENT
    present = [cell for cell in cells if cell.lower() not in absent]
    kinds = {cell.lower() for cell in present}
    if kinds and kinds <= set(_TRUTH):
        truths = pd.array([_TRUTH.get(cell.lower()) for cell in cells], dtype="boolean")
        return truths.to_numpy(bool) if len(present) == len(cells) else truths
    numbers = None if "none" in kinds else _numbers(cells, decimal)
    are_labels = all(re.fullmatch(r"\d+(\.0)?", cell) for cell in present) and (
        is_grouping(heading) or any(re.match(r"0\d", cell) for cell in present)
    )
    if numbers is None or are_labels or np.isnan(numbers).all():
        levels = natsorted(set(present))
        return categorical(pd.Index(levels, dtype=object).get_indexer(cells), levels)
    is_whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def _numbers(cells: list[str], decimal: str) -> np.ndarray | None:
    marked = (marks_for(cell) for cell in cells[:1000] if "." in cell or "," in cell)
    votes = Counter(marks[0] for marks in marked if len(marks) == 1)
    numbers = to_numbers(cells, votes.most_common(1)[0][0] if votes else decimal)
    return None if isinstance(numbers, int) else numbers
