"""Which columns of `.obs` tell the study's story, and whether their levels have an order."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import MOST_LEVELS_SORTED, is_known, is_numeric, levels_of
from ..._adata.downstream.design import is_within
from ..._adata.downstream.trait_columns import default_traits, read_column
from ..._adata.input.depth import DEPTH_COLUMNS
from ..._adata.input.units import control_level
from ..._adata.quantities import in_order, is_series, quantities
from ..._core.stats.association import correlation
from ..._core.stats.regression import deviations

_MOST_SAMPLES = 500  # more rows are taken for cells, whose many measurements are no design
_MOST_OF_SAMPLES = 4  # columns that are drawn unasked
_MOST_OF_CELLS = 2
_LEAST_SHARE_IN_CELLS = 0.05  # of the scores' variance, that a column of cells must explain
_LEAST_SHARE_TO_GROUP = 0.1  # with less, the data's own order shows more than the groups do
_MOST_GROUPS = 30
_FEWEST_IN_ORDER = 3


class Annotation(NamedTuple):
    name: str
    share: float  # of the scores' variance that it explains
    codes: np.ndarray | None  # of its levels; None for a measurement
    has_order: bool

    @property
    def can_group(self) -> bool:
        if self.codes is None or self.codes.max() >= _MOST_GROUPS:
            return False
        return self.share >= _LEAST_SHARE_TO_GROUP


def informative_columns(adata: AnnData, rows: np.ndarray, scores: np.ndarray) -> list[Annotation]:
    """The columns that explain most of `scores`, which are those of `rows`. The best is first."""
    scores = np.nan_to_num(scores)
    scores = scores[:, scores.std(axis=0) > 0]
    names = default_traits(adata, rows, skip=DEPTH_COLUMNS)
    found = [_annotation(read_column(adata, name).iloc[rows], scores) for name in names]
    most = _MOST_OF_SAMPLES
    if len(rows) > _MOST_SAMPLES:
        found = [x for x in found if x.codes is not None and x.share >= _LEAST_SHARE_IN_CELLS]
        most = _MOST_OF_CELLS
    found = _without_repeats(adata, found)
    return sorted(found, key=lambda annotation: -annotation.share)[:most]


def levels_in_order(values: pd.Series) -> tuple[pd.Categorical, bool]:
    """A column's levels, and whether they have an order, as times and doses do."""
    levels = levels_of(values)
    if levels.ordered or is_numeric(values):
        return levels, True
    names = [str(level) for level in levels.categories]
    read = quantities(names[:MOST_LEVELS_SORTED])
    has_unit = any(x.unit or x.after for x in read.values())
    baseline = control_level(values) if has_unit else None
    control = [name for name in names if name == baseline and name not in read]
    if len(names) < _FEWEST_IN_ORDER or len(read) + len(control) < len(names):
        return levels, False
    counts_up = not has_unit and (np.diff(sorted(x.size for x in read.values())) == 1).all()
    if counts_up or not is_series(read.values()):  # clusters count up
        return levels, False
    places = [names.index(name) for name in [*control, *in_order(read)]]
    return levels.reorder_categories(levels.categories[places]), True


def _annotation(values: pd.Series, scores: np.ndarray) -> Annotation:
    known = is_known(values)
    scores = scores[known]
    n_levels = values.nunique()
    is_measurement = is_numeric(values) and n_levels > min(_MOST_GROUPS, len(scores) / 2)
    if is_measurement:
        codes = None
        n_terms = 2
        left = 1 - np.square(correlation(values.to_numpy(np.float64, na_value=0)[known], scores))
    else:
        codes, _ = pd.factorize(values, use_na_sentinel=False)
        n_terms = n_levels
        with np.errstate(divide="ignore", invalid="ignore"):
            left = deviations(scores, codes[known]).var(axis=0) / scores.var(axis=0)

    # Many levels explain much by chance, so this is the adjusted R².
    left = np.nan_to_num(left, nan=1).mean() if left.size else 1
    share = 1 - left * (len(scores) - 1) / max(len(scores) - n_terms, 1)
    has_order = is_measurement or levels_in_order(values)[1]
    return Annotation(str(values.name), float(share), codes, has_order)


def _without_repeats(adata: AnnData, found: list[Annotation]) -> list[Annotation]:
    """Drop a column that says the same as another, or only joins two, such as strain and time."""

    def is_plain_numbering(annotation: Annotation) -> bool:
        labels = read_column(adata, annotation.name).dropna().unique()
        return not annotation.has_order and all(str(label).isdigit() for label in labels)

    distinct: dict[str, np.ndarray] = {}
    for annotation in sorted(found, key=lambda x: (not x.has_order, is_plain_numbering(x))):
        codes = annotation.codes
        if codes is not None and not any(_is_same(codes, other) for other in distinct.values()):
            distinct[annotation.name] = codes

    def is_joined(name: str) -> bool:
        codes = distinct[name]
        parts = [x for key, x in distinct.items() if key != name and is_within(codes, x)]
        return any(_is_same(codes, a * (b.max() + 1) + b) for a, b in combinations(parts, 2))

    return [x for x in found if x.codes is None or (x.name in distinct and not is_joined(x.name))]


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return is_within(first, second) and is_within(second, first)
