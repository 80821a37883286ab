"""The comparisons that `tl.module_traits` makes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import cell_noun
from ..._core.stats import association
from ..._core.stats.association import Association, compare_within_batches
from ..._core.stats.overall import Effect, effect_in_group, overall_pvalues
from ..columns import column, is_known, is_numeric, levels_of
from ..input.units import control_level
from .design import Model, StudyDesign, Trait, is_identifier, refuse_baseline

THE_REST = "the rest"
EFFECT_ONLY = "effect only"  # the `test` of groups that differ by construction


@dataclass(frozen=True, eq=False)
class Comparison:
    """A numeric trait, or one level against a baseline or the rest."""

    level: str  # "" for a numeric trait
    versus: str  # likewise
    cells: np.ndarray  # positions in `.obs`; the others have a row for each
    values: np.ndarray  # the trait's numbers, or a mask of the level
    model: Model

    def test(self, scores: np.ndarray, *, adjusted: bool = True) -> Association:
        """Test each column of `scores`, which has a row for every cell of the data."""
        if len(self.cells) == 0 or (self.values == self.values[0]).all():
            return Association.untested(scores.shape[1])
        scores = scores[self.cells]
        model = self.model
        test = association.compare_groups if self.values.dtype == bool else association.follow_trait
        if not adjusted:
            return test(scores, self.values, model.donor)
        if model.batch is not None:
            return compare_within_batches(scores, self.values, model.batch, model.covariates)
        return test(scores, self.values, model.donor, model.covariates, model.donor_terms)


@dataclass(frozen=True, eq=False)
class TraitInGroup:
    """A trait where it is known, in one group of cells."""

    trait: Trait
    group: str  # "" without `groupby`
    cells: np.ndarray
    values: np.ndarray | pd.Categorical  # the levels are those of all groups
    model: Model

    def comparisons(self) -> Iterator[Comparison]:
        if not isinstance(self.values, pd.Categorical):
            yield Comparison("", "", self.cells, self.values, self.model)
            return
        codes = self.values.codes
        names = [str(level) for level in self.values.categories]
        baseline = 0 if len(names) == 2 else None  # or one level would only mirror the other
        if self.trait.baseline is not None:
            baseline = self.values.categories.get_loc(self.trait.baseline)
        for code, name in enumerate(names):
            if baseline is None:
                yield Comparison(name, THE_REST, self.cells, codes == code, self.model)
            elif code != baseline:
                rows = np.flatnonzero((codes == code) | (codes == baseline))
                in_level = codes[rows] == code
                model = self.model.take(rows)
                yield Comparison(name, names[baseline], self.cells[rows], in_level, model)

    def overall_pvalues(self, scores: np.ndarray) -> np.ndarray | None:
        """Test for any difference between the levels. None unless there are over two."""
        if not isinstance(self.values, pd.Categorical) or len(self.values.categories) <= 2:
            return None
        if len(self.cells) == 0:
            return np.full(scores.shape[1], np.nan)
        level = self.values.codes.astype(np.int64)
        model = self.model
        return overall_pvalues(
            scores[self.cells], level, model.donor, model.covariates, model.batch, model.donor_terms
        )

    def replicated_levels(self) -> set[str]:
        """Those with at least two donors, or else cells."""
        if not isinstance(self.values, pd.Categorical):
            return set()
        unit = self.cells if self.model.donor is None else self.model.donor
        n_units = pd.Series(unit).groupby(self.values, observed=True).nunique()
        return set(map(str, n_units.index[n_units >= 2]))

    def effect(self, scores: np.ndarray, levels: list[str]) -> Effect | None:
        """The slope of a number, or the first of the `levels` against the others."""
        trait = self.values
        rows = np.arange(len(trait))
        if isinstance(trait, pd.Categorical):
            trait = pd.Index(levels).get_indexer(trait.categories.map(str))[trait.codes]
            rows = np.flatnonzero(trait >= 0)
        model = self.model.take(rows)
        scores = scores[self.cells[rows]]
        return effect_in_group(
            scores, trait[rows], model.donor, model.covariates, model.batch, model.donor_terms
        )


def trait_in_groups(
    adata: AnnData, trait: Trait, cells: np.ndarray, groupby: str | None, design: StudyDesign
) -> Iterator[TraitInGroup]:
    """Yield the trait among the `cells` where it is known, group by group."""
    cells = cells[is_known(trait.values.iloc[cells])]
    known = trait.values.iloc[cells]
    if known.nunique() < 2 or is_identifier(known):
        fault = f"is constant, or has a level for each {cell_noun()}"
        raise ValueError(f"The trait {trait.name!r} {fault}. Leave it out.")
    if trait.baseline is not None and not (known == trait.baseline).any():
        raise refuse_baseline(trait.baseline, [known])

    if trait.seeks_control:
        trait = trait._replace(baseline=control_level(known))

    model = design.model(adata, known, cells)
    if is_numeric(known):
        values = known.to_numpy(np.float64)
    else:
        values = levels_of(known).remove_unused_categories()
    if groupby is None:
        yield TraitInGroup(trait, "", cells, values, model)
        return
    groups = levels_of(column(adata, "obs", groupby, "groupby"))[cells].remove_unused_categories()
    for code, group in enumerate(groups.categories):
        rows = np.flatnonzero(groups.codes == code)
        yield TraitInGroup(trait, str(group), cells[rows], values[rows], model.take(rows))


def name_of_test(trait: str, level: str, group: str = "", versus: str = "") -> str:
    """Name a comparison, as in "age" or "condition: treated vs control in B cells"."""
    name = trait
    if level:
        name += f": {level}"
    if versus not in ("", THE_REST):
        name += f" vs {versus}"
    if group:
        name += f" in {group}"
    return name
