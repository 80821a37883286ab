"""The design of a test of modules: its cells, donors and covariates, by default those of the run.

Also which columns of `.obs` are traits, whether each is a number, and what its baseline is.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.runtime.audience import cell_noun, option, worded
from ..columns import (
    column,
    has_column,
    is_known,
    is_numeric,
    label_codes,
    levels_of,
    listing,
    plain_columns,
    to_numbers,
)
from ..input import units
from ..input.covariates import (
    covariate_terms,
    how_to_make_numeric,
    indicator_terms,
    resolve_covariates,
)
from ..input.sources import resolve_mask
from ..input.units import DonorKey, is_within
from ..messages import log_warning
from ..result import store
from ..result.derived import SIGNIFICANT
from ..result.present import mask_of_run
from ..result.slots import written_columns

# Batches as small as pairs are better tested as donors than fitted, once there are a few.
_LARGEST_PAIRING = 3
_FEWEST_PAIRINGS = 3
_MOST_LEVELS = 50  # of a column that is tested without being asked for
# Fewer numbers than this are as well compared as levels, such as times or doses with replicates.
_FEWEST_NUMBERS = 10
_ROWS_PER_LEVEL = 3  # the fewest, on average, of numbers that could be the names of groups


class Model(NamedTuple):
    """How one trait is tested. The arrays have a row for each of its cells."""

    donor: np.ndarray | None
    batch: np.ndarray | None  # only without donors; its means are taken out, and need no terms
    covariates: np.ndarray  # (cells, terms)
    donor_terms: np.ndarray | None  # (donors, terms), of batches that hold whole donors
    adjusted_for: list[str]
    confounded_with: list[str]  # the run's columns within whose groups the trait is constant

    def take(self, rows: np.ndarray) -> Model:
        return self._replace(
            donor=None if self.donor is None else self.donor[rows],
            batch=None if self.batch is None else self.batch[rows],
            covariates=self.covariates[rows],
        )


@dataclass(frozen=True)
class StudyDesign:
    """Columns of `.obs`. The user's must work, but the run's are left out where they cannot."""

    donor_key: str | None
    covariates: list[str]
    run_donor_key: str | None
    run_batches: list[str]  # which are groups even if they are numbered
    run_covariates: list[str]
    seeks_donors: bool = False  # no option has named them, or said to count cells
    found_donor_key: str | None = None  # by the run, or by `settled`

    @classmethod
    def of(
        cls,
        adata: AnnData,
        key: str | None,
        donor_key: DonorKey,
        covariates: Any,
        centred_by: str | None = None,
    ) -> StudyDesign:
        """An option that is None is as in the run under `key`. The scores' batches always count."""
        params = params_of_run(adata, key)
        adjusted_for = params if covariates is None else {}
        batches = [centred_by, adjusted_for.get("batch_key")]
        covariates = resolve_covariates(covariates) or []
        resampled = params.get("resample_by")
        of_run = params.get("donor_key")
        inherits = donor_key is None and resampled is not False and of_run is not False
        return cls(
            donor_key=None if donor_key is False else donor_key,
            covariates=covariates,
            run_donor_key=resampled if donor_key is None and resampled and not of_run else None,
            run_batches=[name for name in batches if name and name not in covariates],
            run_covariates=resolve_covariates(adjusted_for.get("covariates")) or [],
            seeks_donors=inherits and bool(of_run or not resampled),
            found_donor_key=of_run if inherits else None,
        )

    def settled(self, adata: AnnData, trait: pd.Series, cells: np.ndarray) -> list[StudyDesign]:
        """A design for each column that could hold the donors. `trait` is that of `cells`."""
        if not self.seeks_donors:
            return [self]
        of_run = self.found_donor_key
        if has_column(adata, "obs", of_run) and units.donor_codes(adata, str(of_run), cells).any():
            names = [str(of_run)]
        else:
            names = units.donor_columns(adata, cells)
            names = names or units.columns_nested_in(adata, trait, cells)
        if not names or trait.name in names:
            return [replace(self, found_donor_key=None)]
        return [replace(self, found_donor_key=name) for name in names]

    def check_replicated(self, adata: AnnData, trait: pd.Series, cells: np.ndarray) -> None:
        """Refuse a trait, a whole column, that has no replicate among the donors of `cells`."""
        cells = cells[is_known(trait.iloc[cells])]
        known = trait.iloc[cells]
        if known.nunique() < 2 or is_identifier(known):
            return
        design, *others = self.settled(adata, known, cells)
        donor_key = design.found_donor_key
        if donor_key is None or others or (is_numeric(known) and known.nunique() > 2):
            return
        donors = pd.Series(units.donor_codes(adata, donor_key, cells))
        if donors.groupby(pd.factorize(known)[0]).nunique().max() < 2:
            raise units.refuse_unreplicated(str(trait.name), donor_key)

    def donors(self, adata: AnnData, trait: str, cells: np.ndarray) -> np.ndarray | None:
        if self.donor_key is not None:
            return label_codes(adata, "obs", self.donor_key, "donor_key", cells)
        if self.found_donor_key is not None:
            return units.donor_codes(adata, self.found_donor_key, cells)
        if self.run_donor_key in (None, trait):
            return None
        values = _complete_column(adata, str(self.run_donor_key), cells)
        return None if values is None else pd.factorize(values)[0]

    def model(self, adata: AnnData, trait: pd.Series, cells: np.ndarray) -> Model:
        """`trait` holds the values of `cells`. It is not adjusted for itself."""
        donor = self.donors(adata, str(trait.name), cells)
        numbers, groupings = self.columns_of_run(adata, str(trait.name), cells)
        as_terms = [name for name in [*self.covariates, *numbers] if name != trait.name]

        finest = max(groupings, key=lambda name: groupings[name].max(), default=None)
        adjusted_for = []
        if donor is None and finest is not None and is_pairing(groupings[finest]):
            donor = groupings[finest]
            adjusted_for = [finest]
        if donor is not None:  # the units already allow for batches that lie within donors
            groupings = {x: codes for x, codes in groupings.items() if not is_within(codes, donor)}
        levels = pd.factorize(trait)[0]
        confounded_with = [name for name, codes in groupings.items() if is_within(codes, levels)]
        usable = [name for name in groupings if name not in confounded_with]
        adjusted_for += [*as_terms, *usable]

        batch = donor_terms = None
        if donor is not None:
            of_donors = [name for name in usable if is_within(donor, groupings[name])]
            usable = [name for name in usable if name not in of_donors]
            _, first_cells = np.unique(donor, return_index=True)
            indicators = [pd.get_dummies(groupings[name][first_cells]) for name in of_donors]
            donor_terms = np.hstack(indicators, dtype=np.float64) if of_donors else None
        elif usable:
            usable.sort(key=lambda name: groupings[name].max())
            batch = groupings[usable.pop()]
        terms = [covariate_terms(adata, "obs", as_terms, cells)]
        cure = f"Choose {option('covariates')} without it."
        terms += [indicator_terms(groupings[name], repr(name), cure) for name in usable]
        return Model(donor, batch, np.hstack(terms), donor_terms, adjusted_for, confounded_with)

    def columns_of_run(
        self, adata: AnnData, trait: str, cells: np.ndarray
    ) -> tuple[list[str], dict[str, np.ndarray]]:
        """Those that can be adjusted for: the numbers' names, and the groupings' codes by name."""
        numbers, groupings = [], {}
        for name in dict.fromkeys([*self.run_batches, *self.run_covariates]):
            values = None if name == trait else _complete_column(adata, name, cells)
            if values is None or values.nunique() < 2:
                continue
            if is_numeric(values) and name not in self.run_batches:
                numbers.append(name)
            else:
                groupings[name] = pd.factorize(values)[0]
        return numbers, groupings


def agreed_design(
    designs: list[StudyDesign], pvalues_of: Callable[[StudyDesign], np.ndarray]
) -> StudyDesign:
    """The first of the `designs`, if all find the same."""
    if len(designs) > 1:
        first, *others = (pvalues_of(design) <= SIGNIFICANT for design in designs)
        if any((found != first).any() for found in others):
            raise units.refuse_several([str(design.found_donor_key) for design in designs])
    return designs[0]


def params_of_run(adata: AnnData, key: str | None) -> Mapping[str, Any]:
    """The options of the run under `key`. Modules from elsewhere have none."""
    return {} if key is None else store.read_result(adata, key).params


def depth_key_of_run(adata: AnnData, key: str | None) -> str | None:
    """The column that the run took for depth, if it is still there."""
    depth_key = params_of_run(adata, key).get("adjust_depth")  # a name, True or False
    return depth_key if has_column(adata, "obs", depth_key) else None


def cells_to_test(adata: AnnData, mask_obs: Any, key: str | None) -> np.ndarray:
    """Find the positions of the masked cells; by default, those that the modules were found in."""
    mask = None if mask_obs is ... else resolve_mask(adata, "obs", mask_obs)
    cells = cells_of_run(adata, key) if mask is None else np.flatnonzero(mask)
    if not len(cells):
        raise ValueError(f"No {cell_noun()}s to test. Check `mask_obs`.")
    return cells


def cells_of_run(adata: AnnData, key: str | None, *, quiet: bool = False) -> np.ndarray:
    """The cells that the result under `key` was found in, or all if those cannot be told."""
    mask = None if key is None else mask_of_run(adata, store.read_result(adata, key), "obs")
    is_removed = isinstance(mask, str) and not has_column(adata, "obs", mask)
    cells = np.flatnonzero([] if is_removed else resolve_mask(adata, "obs", mask))
    if len(cells) == 0:
        if not quiet:
            log_warning(f"The {cell_noun()}s of the run are not known here. Testing all.")
        return np.arange(adata.n_obs)
    if len(cells) < adata.n_obs and not quiet:
        hint = worded(python="; mask_obs=None tests all", command="")
        logg.info(f"    testing the {len(cells):,} {cell_noun()}s of the run{hint}")
    return cells


def widened_if_constant(trait: pd.Series, cells: np.ndarray) -> np.ndarray:
    """Take all cells for a trait that varies only outside the run's cells, such as their type."""
    if trait.iloc[cells].nunique() == 1 and trait.nunique() > 1:
        log_warning(
            f"{trait.name!r} is constant in the run's {cell_noun()}s, so it is tested on all."
        )
        return np.arange(len(trait))
    return cells


def is_pairing(codes: np.ndarray) -> bool:
    """Whether the groups are many and tiny, as the people of a paired study are."""
    n_groups = codes.max() + 1
    return bool(n_groups >= max(_FEWEST_PAIRINGS, len(codes) / _LARGEST_PAIRING))


def _complete_column(adata: AnnData, name: str, cells: np.ndarray) -> pd.Series | None:
    """A column of the run at `cells`, unless it has been removed or has holes there."""
    if has_column(adata, "obs", name):
        values = column(adata, "obs", name, "covariates").iloc[cells]
        if is_known(values).all():
            return values
    log_warning(
        f"The run allowed for {name!r}, but these tests cannot: it is missing for some of their "
        f"{cell_noun()}s. Fill it in, or leave those out."
    )
    return None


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
        n_levels = 0 if values.name in skip else values.iloc[cells].nunique()
        if n_levels < 2:
            continue
        is_grouping = n_levels <= _MOST_LEVELS and not is_identifier(values.iloc[cells])
        if is_grouping or is_numeric(values) or _is_measurement(_numbers_in_text(values)):
            traits.append(values.name)
    return traits


def read_column(adata: AnnData, name: str) -> pd.Series:
    """A column of `.obs`, as numbers if it holds measurements as text."""
    values = column(adata, "obs", name, "annotate")
    numbers = _numbers_in_text(values)
    return numbers if _is_measurement(numbers) else values


def read_traits(adata: AnnData, names: str | Sequence[str], baseline: Any) -> list[Trait]:
    """Read the named columns, each once, and give them their baselines."""
    names = [names] if isinstance(names, str) else names
    columns = {name: column(adata, "obs", name, "traits") for name in names}
    baselines = _baselines(columns, baseline)
    traits = []
    for name, values in columns.items():
        if name in baselines:  # even a dose is then tested level by level
            traits.append(Trait(pd.Series(levels_of(values), name=name), baselines[name]))
            continue
        numbers = _numbers_in_text(values)
        if _is_measurement(numbers):
            log_warning(f"{name!r} holds numbers as text. It was tested as a number.")
            values = numbers
        elif numbers is not None:
            log_warning(
                f"{name!r} holds numbers as text, and was tested as {numbers.nunique()} levels. "
                f"If it is a quantity, {how_to_make_numeric()}."
            )
        traits.append(Trait(values, seeks_control=not isinstance(baseline, Mapping)))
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
    return not is_numeric(values) and 2 < values.nunique() == values.count()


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


def _numbers_in_text(values: pd.Series) -> pd.Series | None:
    """The numbers in a column of text, if they are many and do not just count, as clusters do."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if is_numeric(values.cat.categories if is_categorical else values):
        return None
    codes, levels = pd.factorize(values)
    # A look at the first few spares parsing a million barcodes.
    _, is_word = to_numbers(map(str, levels[:_FEWEST_NUMBERS]), ",.")
    if len(levels) < _FEWEST_NUMBERS or is_word.any():
        return None
    numbers, is_word = to_numbers(map(str, levels), ",.")
    distinct = np.unique(numbers[~np.isnan(numbers)])
    only_count = len(distinct) == 0 or (distinct[0] in (0, 1) and (np.diff(distinct) == 1).all())
    if is_word.any() or only_count:
        return None
    by_row = np.append(numbers, np.nan)[codes]  # a missing value has the code -1
    return pd.Series(by_row, values.index, name=values.name)


def _is_measurement(numbers: pd.Series | None) -> bool:
    """Whether the numbers repeat too seldom to name groups, such as donors."""
    return numbers is not None and numbers.count() < _ROWS_PER_LEVEL * numbers.nunique()
