"""Numeric columns that do not look like the samples beside them."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

_WILD, _WILD_IF_STRANGE, _WILD_IN_FEW_ROWS = 20, 5, 1000  # times the usual column's scale
_FEW_ROWS, _ROWS_FOR_PROFILE, _MOST_ROWS_FOR_PROFILE = 10, 50, 2000


class Oddity(NamedTuple):
    why: str
    is_foreign: bool
    """Whether the numbers are of another kind. A shallow sample is odd, but not foreign."""


def scale_of(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def is_wild(scale: float, usual: float, n_rows: int, *, is_strange: bool = False) -> bool:
    limit = _WILD_IN_FEW_ROWS if n_rows < _FEW_ROWS else _WILD_IF_STRANGE if is_strange else _WILD
    return not usual / limit < scale < usual * limit


def odd_columns(values: np.ndarray, strange: Container[int]) -> dict[int, Oddity]:
    """The `strange` ones are named unlike the rest, and so need less to stand out."""
    n_rows, n_columns = values.shape
    scale, fractions, zeros = np.array([_describe(column) for column in values.T]).T
    if n_columns < 3 or not scale.any():
        return {}
    usual = np.quantile(scale[scale > 0], 0.5, method="lower")
    usual_fractions, usual_zeros = np.median(fractions[scale > 0]), np.nanmedian(zeros)
    likeness = _likeness(values)
    usual_likeness = np.median(likeness)
    follows = (likeness >= 0.8 * usual_likeness) & (usual_likeness > 0.5)
    found = {}
    for k in np.flatnonzero(~np.isnan(zeros)).tolist():
        if not scale[k]:
            found[k] = Oddity("only zeros", is_foreign=False)
        elif is_wild(scale[k], usual, n_rows, is_strange=k in strange and not follows[k]):
            why = f"values near {_short(scale[k])}, against {_short(usual)}"
            found[k] = Oddity(why, not follows[k])
        elif n_rows < _FEW_ROWS or follows[k]:
            continue
        elif not fractions[k] and usual_fractions > 0.8:
            found[k] = Oddity("whole numbers among fractions", is_foreign=True)
        elif fractions[k] > 0.8 and not usual_fractions:
            found[k] = Oddity("fractions among whole numbers", is_foreign=True)
        elif likeness[k] < 0.2 and usual_likeness > 0.8:
            found[k] = Oddity("unrelated to the others, which agree", is_foreign=True)
        elif n_rows >= _ROWS_FOR_PROFILE and not zeros[k] and usual_zeros > 0.2:
            found[k] = Oddity("no zeros, where the others have many", is_foreign=False)
    return found


def lost_thousands(values: np.ndarray) -> float | None:
    """A value such as 1.467, if it seems that a spreadsheet took 1467 for it."""
    if not (values.size and np.nanmax(values, initial=0) < 1000):
        return None
    rows = values[:: max(1, len(values) // _MOST_ROWS_FOR_PROFILE)]
    numbers = rows[np.isfinite(rows) & (rows != 0)]
    whole, broken = numbers[numbers % 1 == 0], numbers[numbers % 1 != 0]
    if len(broken) < 3 or 4 * len(whole) < len(numbers) or broken.min() < 1:
        return None
    are_thousandths = np.abs(broken - broken.round(3)).max() < 1e-9
    return broken[0] if are_thousandths and np.median(whole) > 5 * np.median(broken) else None


def _describe(column: np.ndarray) -> tuple[float, float, float]:
    """Its scale, the share of fractions among values other than zero, and the share of zeros."""
    known = column[np.isfinite(column)]
    others = known[known != 0]
    fractions = np.mean(others % 1 != 0) if len(others) else 0.0
    return scale_of(others), fractions, 1 - len(others) / len(known) if len(known) else np.nan


def _likeness(values: np.ndarray) -> np.ndarray:
    """Each column's rank correlation with the others. Samples agree on which genes are high."""
    if len(values) < _ROWS_FOR_PROFILE:
        return np.zeros(values.shape[1])
    rows = values[:: max(1, len(values) // _MOST_ROWS_FOR_PROFILE)]
    ranks = pd.DataFrame(rows).rank(pct=True)
    own = (ranks - ranks.mean()).fillna(0).to_numpy()
    others = own.sum(axis=1, keepdims=True) - own
    norms = np.linalg.norm(own, axis=0) * np.linalg.norm(others, axis=0)
    return (own * others).sum(axis=0) / np.maximum(norms, 1e-12)


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.2g}"
