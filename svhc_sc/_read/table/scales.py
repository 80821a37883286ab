"""Columns of numbers that do not look like the samples beside them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._adata.messages import warn
from ..._core.runtime.audience import option
from ..names import is_sample, stem
from ..options import TableOptions
from .body import Body

# The numbers here are by trial, on the tables of the tests.
_WILD, _WILD_IF_STRANGE, _WILD_IN_FEW_ROWS = 20, 5, 1000  # times the usual column's scale
_FEW_ROWS, _ROWS_FOR_PROFILE = 10, 50
_MOST_ROWS_JUDGED = 1000  # set by time
_MOSTLY, _HARDLY = 0.8, 0.2  # of a share or a correlation
_SERIES_SHARE = 0.7  # of the headings, that must be numbered alike for the others to stand out
_MOST_DESCRIBED = 8


class _Oddity(NamedTuple):
    why: str
    is_foreign: bool
    """Whether the numbers are of another kind. A shallow sample is odd, but not foreign."""


def foreign_columns(
    body: Body, headings: list[str], rows: np.ndarray, places: list[int], options: TableOptions
) -> list[int]:
    """Those at either end that hold numbers of another kind. Other odd ones are pointed out."""
    columns = np.searchsorted(body.places, places)
    values = body.values[np.ix_(_thinned(rows), columns)]
    stems = [stem(headings[place]) for place in places]
    if options.transpose:  # genes differ in scale, so only a sign can give a trait away
        odd = _signed_columns(values)
    else:
        usual, n_usual = Counter(stems).most_common(1)[0]
        is_series = n_usual >= max(3, _SERIES_SHARE * len(stems))
        strange = {k for k, own in enumerate(stems) if is_series and own != usual}
        odd = _odd_columns(values, strange)
        for k in np.flatnonzero((values == 0).all(axis=0)).tolist():
            if len(places) > 2 and not np.nan_to_num(body.values[rows, columns[k]]).any():
                odd[k] = _Oddity("only zeros", is_foreign=False)

    sample_stems = {own for k, own in enumerate(stems) if k not in odd}
    movable = {
        k for k in odd if stems[k] not in sample_stems and not is_sample(headings[places[k]])
    }
    foreign: set[int] = set()
    for side in (range(len(places)), reversed(range(len(places)))):
        run = list(takewhile(movable.__contains__, side)) if options.drop_columns is None else []
        while run and not odd[run[-1]].is_foreign:
            run.pop()
        foreign.update(run)

    def described(which: list[int]) -> str:
        shown = [f"{headings[places[k]]!r} ({odd[k].why})" for k in which[:_MOST_DESCRIBED]]
        if len(which) > _MOST_DESCRIBED:
            shown.append(f"and {len(which) - _MOST_DESCRIBED:,} more")
        return "; ".join(shown)

    if foreign:
        noun = "gene" if options.transpose else "sample"
        warn(
            "These columns are unlike the others, and were taken for annotations: "
            f"{described(sorted(foreign))}. If any is a {noun}, "
            f"name only the others in {option('drop_columns')}."
        )
    if (kept := sorted(set(odd) - foreign)) and not options.transpose:
        warn(
            f"These columns are unlike the others, but were taken for samples: {described(kept)}. "
            f"Name any that is none in {option('drop_columns')}."
        )
    return [places[k] for k in sorted(foreign)]


def scale_of(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def is_wild(scale: float, usual: float, n_rows: int, *, is_strange: bool = False) -> bool:
    limit = _WILD_IF_STRANGE if is_strange else _WILD
    if n_rows < _FEW_ROWS:
        limit = _WILD_IN_FEW_ROWS
    return not usual / limit < scale < usual * limit


def follows(values: np.ndarray) -> np.ndarray:
    """Whether each column ranks the genes as the others do."""
    return _follows(_likeness(values))


def rows_are_shares(values: np.ndarray) -> bool:
    """Whether the rows, and not the columns, each add up to nearly all of 1 or of 100."""
    if min(values.shape) < _FEW_ROWS or np.nanmin(values, initial=0) < 0:
        return False
    row_sums = np.nansum(values, axis=1)
    for whole in (1, 100):
        slightly_more = 1.01 * whole  # shares are rounded
        if row_sums.max() < slightly_more and np.median(row_sums) > 0.9 * whole:
            return bool(np.nansum(values, axis=0).max() > slightly_more)
    return False


def lost_thousands(values: np.ndarray) -> float | None:
    """A value such as 1.467, if it seems that a spreadsheet took 1467 for it."""
    if not np.nanmax(values, initial=0) < 1000:
        return None
    rows = _thinned(values)
    numbers = rows[np.isfinite(rows) & (rows != 0)]
    is_whole = numbers == np.round(numbers)
    whole, broken = numbers[is_whole], numbers[~is_whole]
    if len(broken) < 3 or 4 * len(whole) < len(numbers) or broken.min() < 1:
        return None
    are_thousandths = np.abs(broken - broken.round(3)).max() < 1e-9
    return broken[0] if are_thousandths and np.median(whole) > 5 * np.median(broken) else None


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(1, len(rows) // _MOST_ROWS_JUDGED)]


def _signed_columns(values: np.ndarray) -> dict[int, _Oddity]:
    """The one column that is often negative, if many others never are."""
    negative_share = (values < 0).mean(axis=0)
    signed = np.flatnonzero(negative_share).tolist()
    if len(signed) != 1 or min(values.shape) < _FEW_ROWS or negative_share.max() < _HARDLY:
        return {}
    return {signed[0]: _Oddity("negative values, where no other has any", is_foreign=True)}


def _odd_columns(values: np.ndarray, strange: Container[int]) -> dict[int, _Oddity]:
    """The `strange` ones are named unlike the rest, and so need less to stand out."""
    n_rows, n_columns = values.shape
    scale = np.array([scale_of(column) for column in values.T])
    if n_columns < 3 or not scale.any():
        return {}
    is_known = np.isfinite(values)
    n_nonzero = np.count_nonzero(is_known & (values != 0), axis=0)
    n_fractions = np.count_nonzero(is_known & (values != np.round(values)), axis=0)
    fractions = n_fractions / np.maximum(n_nonzero, 1)
    zeros = 1 - n_nonzero / np.maximum(is_known.sum(axis=0), 1)
    likeness = _likeness(values)
    has_profile = _follows(likeness)

    usual = np.quantile(scale[scale > 0], 0.5, method="lower")
    usual_fractions, usual_zeros = np.median(fractions[scale > 0]), np.median(zeros[scale > 0])
    usual_likeness = np.median(likeness)
    found = {}
    for k in np.flatnonzero(scale).tolist():
        if is_wild(scale[k], usual, n_rows, is_strange=k in strange and not has_profile[k]):
            why = f"values near {_short(scale[k])}, against {_short(usual)}"
            found[k] = _Oddity(why, is_foreign=not has_profile[k])
        elif n_rows < _FEW_ROWS or has_profile[k]:
            continue
        elif fractions[k] == 0 and usual_fractions > _MOSTLY:
            found[k] = _Oddity("whole numbers among fractions", is_foreign=True)
        elif fractions[k] > _MOSTLY and usual_fractions == 0:
            found[k] = _Oddity("fractions among whole numbers", is_foreign=True)
        elif likeness[k] < _HARDLY and usual_likeness > _MOSTLY:
            found[k] = _Oddity("unrelated to the others, which agree", is_foreign=True)
        elif n_rows >= _ROWS_FOR_PROFILE and zeros[k] == 0 and usual_zeros > _HARDLY:
            found[k] = _Oddity("no zeros, where the others have many", is_foreign=False)
    return found


def _follows(likeness: np.ndarray) -> np.ndarray:
    usual = np.median(likeness)
    return (likeness >= _MOSTLY * usual) & (usual > 0.5)


def _likeness(values: np.ndarray) -> np.ndarray:
    """Each column's rank correlation with the others. Samples agree on which genes are high."""
    if len(values) < _ROWS_FOR_PROFILE:
        return np.zeros(values.shape[1])
    ranks = pd.DataFrame(values).rank(pct=True)
    own = (ranks - ranks.mean()).fillna(0).to_numpy()
    others = own.sum(axis=1, keepdims=True) - own
    norms = np.linalg.norm(own, axis=0) * np.linalg.norm(others, axis=0)
    return (own * others).sum(axis=0) / np.maximum(norms, 1e-12)


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.2g}"
