"""From `.obs` to the comparisons that `tl.module_traits` makes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.stats.association import Association, compare_groups, follow_trait
from ..columns import column, has_column, is_numeric, label_codes, levels_of, plain_columns
from ..input.covariates import covariate_terms
from ..input.masks import resolve_mask
from ..messages import log_warning
from ..result import store
from ..result.reselect import mask_of_run
from ..result.slots import own_columns

_MOST_LEVELS = 50  # of a column that is tested without being asked for


@dataclass(frozen=True, eq=False)
class Comparison:
    """A numeric trait, or one level against the rest, in one group of cells."""

    trait: str
    level: str
    group: str
    cells: np.ndarray
    values: np.ndarray  # numbers, or a mask of the level
    donor: np.ndarray | None
    covariates: np.ndarray

    def test(self, scores: np.ndarray, *, adjusted: bool = True) -> Association:
        if not len(self.cells) or (self.values == self.values[0]).all():
            return Association.untested(scores.shape[1])
        test = compare_groups if self.values.dtype == bool else follow_trait
        return test(
            scores[self.cells], self.values, self.donor, self.covariates if adjusted else None
        )


def cells_of_run(adata: AnnData, key: str | None, *, quiet: bool = False) -> np.ndarray:
    """Those that the result under `key` was found in, if it is here and so are they."""
    mask = None if key is None else mask_of_run(adata, store.read(adata, key), "obs")
    lost = isinstance(mask, str) and not has_column(adata, "obs", mask)
    if lost or not len(cells := np.flatnonzero(resolve_mask(adata, "obs", mask))):
        if not quiet:
            log_warning("The cells that the modules were found in are not known here. Testing all.")
        return np.arange(adata.n_obs)
    if len(cells) < adata.n_obs and not quiet:
        logg.info(f"    testing the {len(cells):,} cells of the run; mask_obs=None tests all")
    return cells


def testable(adata: AnnData, cells: np.ndarray, skip: Sequence[Any]) -> list[str]:
    skip = [*skip, *own_columns(adata)]
    columns = (x.iloc[cells] for x in plain_columns(adata, "obs") if x.name not in skip)
    return [
        values.name
        for values in columns
        if 2 <= values.nunique() <= (np.inf if is_numeric(values) else _MOST_LEVELS)
        and not _names_cells(values)
    ]


def comparisons(
    adata: AnnData,
    trait: str,
    cells: np.ndarray,
    groupby: str | None,
    donor_key: str | None,
    covariates: list[str],
) -> Iterator[Comparison]:
    values = column(adata, "obs", trait, "traits").iloc[cells]
    known = values.notna().to_numpy()
    if is_numeric(values):
        known = np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    values, cells = values[known], cells[known]
    if values.nunique() < 2 or _names_cells(values):
        msg = f"The trait {trait!r} is constant, or has a level for each cell. Leave it out."
        raise ValueError(msg)
    donor = None if donor_key is None else label_codes(adata, "obs", donor_key, "donor_key", cells)
    terms = covariate_terms(adata, "obs", [x for x in covariates if x != trait], cells)
    groups = pd.Categorical.from_codes(np.zeros(len(cells), np.int64), [""])
    if groupby is not None:
        groups = levels_of(column(adata, "obs", groupby, "groupby"))[cells]
        groups = groups.remove_unused_categories()
    for code, group in enumerate(groups.categories):
        own = np.flatnonzero(groups.codes == code)
        rest = None if donor is None else donor[own], terms[own]
        for level, x in _contrasts(values):
            yield Comparison(trait, level, str(group), cells[own], x[own], *rest)


def name_of_test(trait: str, level: str, group: str = "") -> str:
    return trait + f": {level}" * bool(level) + f" in {group}" * bool(group)


def _contrasts(values: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    if is_numeric(values):
        yield "", values.to_numpy(np.float64)
        return
    levels = levels_of(values).remove_unused_categories()
    for code in range(len(levels.categories) == 2, len(levels.categories)):
        yield str(levels.categories[code]), levels.codes == code


def _names_cells(values: pd.Series) -> bool:
    return not is_numeric(values) and values.nunique() == values.count() > 2
