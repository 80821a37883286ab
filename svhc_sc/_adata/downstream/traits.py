"""From `.obs` to the comparisons that `tl.module_traits` makes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.runtime.audience import cell_noun, worded
from ..._core.stats.association import Association, compare_groups, follow_trait
from ..columns import column, has_column, is_numeric, label_codes, levels_of, plain_columns
from ..input.covariates import covariate_terms
from ..input.masks import resolve_mask
from ..messages import log_warning
from ..result import store
from ..result.reselect import mask_of_run
from ..result.slots import written_columns

_MOST_LEVELS = 50  # of a column that is tested without being asked for


@dataclass(frozen=True, eq=False)
class Comparison:
    """A numeric trait, or one level against the rest, in one group of cells."""

    trait: str
    level: str  # "" for a numeric trait
    group: str  # "" without `groupby`
    cells: np.ndarray  # positions in `.obs`; the arrays below have a row for each
    values: np.ndarray  # the trait's numbers, or a mask of the level
    donor: np.ndarray | None
    covariates: np.ndarray  # (cells, terms)

    def test(self, scores: np.ndarray, *, adjusted: bool = True) -> Association:
        """Test each column of `scores`, which has a row for every cell of the data."""
        if len(self.cells) == 0 or (self.values == self.values[0]).all():
            return Association.untested(scores.shape[1])
        covariates = self.covariates if adjusted else None
        if self.values.dtype == bool:
            return compare_groups(scores[self.cells], self.values, self.donor, covariates)
        return follow_trait(scores[self.cells], self.values, self.donor, covariates)


def cells_of_run(adata: AnnData, key: str | None, *, quiet: bool = False) -> np.ndarray:
    """The cells that the result under `key` was found in, or all if those cannot be told."""
    mask = None
    if key is not None:
        mask = mask_of_run(adata, store.read_result(adata, key), "obs")
    if isinstance(mask, str) and not has_column(adata, "obs", mask):  # removed since the run
        cells = np.empty(0, np.int64)
    else:
        cells = np.flatnonzero(resolve_mask(adata, "obs", mask))

    if len(cells) == 0:
        if not quiet:
            log_warning("The cells that the modules were found in are not known here. Testing all.")
        return np.arange(adata.n_obs)
    if len(cells) < adata.n_obs and not quiet:
        hint = worded(python="; mask_obs=None tests all", command="")
        logg.info(f"    testing the {len(cells):,} {cell_noun()}s of the run{hint}")
    return cells


def default_traits(adata: AnnData, cells: np.ndarray, skip: Sequence[Any]) -> list[str]:
    """The columns of `.obs` to test if the user names none. This package's are left out."""
    skip = [*skip, *written_columns(adata)]
    traits = []
    for values in plain_columns(adata, "obs"):
        if values.name not in skip and _is_plausible_trait(values.iloc[cells]):
            traits.append(values.name)
    return traits


def comparisons(
    adata: AnnData,
    trait: str,
    cells: np.ndarray,
    groupby: str | None,
    donor_key: str | None,
    covariates: list[str],
) -> Iterator[Comparison]:
    """Yield a trait's comparisons among the `cells` where it is known, group by group."""
    values = column(adata, "obs", trait, "traits").iloc[cells]
    is_known = _is_known(values)
    values = values[is_known]
    cells = cells[is_known]
    if values.nunique() < 2 or _is_identifier(values):
        msg = (
            f"The trait {trait!r} is constant, or has a level for each {cell_noun()}. Leave it out."
        )
        raise ValueError(msg)

    donor = None
    if donor_key is not None:
        donor = label_codes(adata, "obs", donor_key, "donor_key", cells)
    # Adjusting a trait for itself would leave nothing to test.
    other_covariates = [name for name in covariates if name != trait]
    terms = covariate_terms(adata, "obs", other_covariates, cells)

    groups = _groups_of_cells(adata, groupby, cells)
    for code, group in enumerate(groups.categories):
        in_group = np.flatnonzero(groups.codes == code)
        group_donor = None if donor is None else donor[in_group]
        group_terms = terms[in_group]
        for level, contrast in _contrasts(values):
            yield Comparison(
                trait=trait,
                level=level,
                group=str(group),
                cells=cells[in_group],
                values=contrast[in_group],
                donor=group_donor,
                covariates=group_terms,
            )


def name_of_test(trait: str, level: str, group: str = "") -> str:
    """Name a comparison, as in "age" or "condition: treated in B cells"."""
    name = trait
    if level:
        name += f": {level}"
    if group:
        name += f" in {group}"
    return name


def _is_plausible_trait(values: pd.Series) -> bool:
    n_levels = values.nunique()
    if is_numeric(values):
        return n_levels >= 2
    return 2 <= n_levels <= _MOST_LEVELS and not _is_identifier(values)


def _is_identifier(values: pd.Series) -> bool:
    """Whether a column has another label for each cell, as barcodes do."""
    if is_numeric(values):
        return False
    n_levels = values.nunique()
    return n_levels > 2 and n_levels == values.count()


def _is_known(values: pd.Series) -> np.ndarray:
    if is_numeric(values):
        return np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    return values.notna().to_numpy()


def _groups_of_cells(adata: AnnData, groupby: str | None, cells: np.ndarray) -> pd.Categorical:
    """Without `groupby`, all cells are in one group that is named ""."""
    if groupby is None:
        return pd.Categorical.from_codes(np.zeros(len(cells), np.int64), [""])
    groups = levels_of(column(adata, "obs", groupby, "groupby"))
    return groups[cells].remove_unused_categories()


def _contrasts(values: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each level with its mask, or "" with the numbers of a numeric trait."""
    if is_numeric(values):
        yield "", values.to_numpy(np.float64)
        return
    levels = levels_of(values).remove_unused_categories()
    n_levels = len(levels.categories)
    first = 1 if n_levels == 2 else 0  # of two levels, the first would only mirror the second
    for code in range(first, n_levels):
        yield str(levels.categories[code]), levels.codes == code
