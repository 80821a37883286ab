"""The tests behind `tl.module_traits`, and their table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._adata.columns import as_categorical
from ..._adata.downstream.traits import EFFECT_ONLY, THE_REST, TraitInGroup
from ..._adata.result.derived import SIGNIFICANT
from ..._core.stats.association import Association
from ..._core.stats.interaction import interaction_pvalues
from ..._core.validation.pvalues import adjust_pvalues

_MOST_OF_VARIANCE = 0.5  # a score follows depth if log depth explains more than this share of it
# A module's genes may feel depth more than those of any whole range of abundance. By trial.
_DEPTH_MARGIN = 1.25


class TraitTest(NamedTuple):
    """The test of a numeric trait, or of one level of a trait, in one group of cells."""

    trait: str
    level: str  # "" for a numeric trait
    versus: str  # likewise
    group: str  # "" without `groupby`
    adjusted_for: str
    confounded_with: list[str]
    scores: Association  # with a value for each module
    overall_pvalue: np.ndarray  # likewise, of the whole trait in this group
    interaction_pvalue: np.ndarray  # likewise, of this comparison in all groups
    unreplicated: list[str]  # those of its two levels that have under two units
    depth: Association  # the same test of log depth, with one value

    def without_pvalues(self) -> TraitTest:
        missing = np.full_like(self.overall_pvalue, np.nan)
        scores = replace(self.scores, test=EFFECT_ONLY, pvalue=missing)
        return self._replace(scores=scores, overall_pvalue=missing, interaction_pvalue=missing)


def tests_of(
    tested: TraitInGroup,
    scores: np.ndarray,
    log_depth: np.ndarray,
    get_controls: Callable[[], np.ndarray],
) -> list[TraitTest]:
    """Test `scores` (all cells, modules) and `log_depth` (all cells, 1) against one trait.

    Where depth follows the trait, it moves every gene. A module must then move further than each
    of the control scores, which are of ordinary genes from the rarest to the most abundant.
    """
    comparisons = list(tested.comparisons())
    depths = [comparison.test(log_depth, adjusted=False) for comparison in comparisons]
    differs_in_depth = [depth.pvalue[0] <= SIGNIFICANT for depth in depths]
    controls = _DEPTH_MARGIN * get_controls().T if any(differs_in_depth) else []

    enough = {"", THE_REST, *tested.replicated_levels()}
    tests = []
    for comparison, depth, differs in zip(comparisons, depths, differs_in_depth, strict=True):
        association = comparison.test(scores)
        for control in controls if differs else []:
            beyond = comparison.test(scores - control[:, None])
            is_explained = beyond.difference * association.difference <= 0
            pvalue = np.maximum(association.pvalue, np.where(is_explained, 1, beyond.pvalue))
            association = replace(association, pvalue=pvalue)
        test = TraitTest(
            trait=tested.trait.name,
            level=comparison.level,
            versus=comparison.versus,
            group=tested.group,
            adjusted_for=", ".join(tested.model.adjusted_for),
            confounded_with=tested.model.confounded_with,
            scores=association,
            overall_pvalue=association.pvalue,
            interaction_pvalue=np.full(scores.shape[1], np.nan),
            unreplicated=[x for x in (comparison.level, comparison.versus) if x not in enough],
            depth=depth,
        )
        tests.append(test)

    overall = tested.overall_pvalues(scores)
    if overall is None:
        return tests
    if len(controls):  # some level must then differ by more than depth explains
        least = np.fmin.reduce([test.scores.pvalue for test in tests])
        overall = np.where(np.isnan(overall), np.nan, np.fmax(overall, least))
    return [test._replace(overall_pvalue=overall) for test in tests]


def with_interactions(
    groups: list[TraitInGroup],
    tests: list[list[TraitTest]],
    scores: np.ndarray,
    get_controls: Callable[[], np.ndarray],
) -> list[TraitTest]:
    """Join the `tests` of each of the `groups`, and compare those that have a p-value."""
    replicated = [group.replicated_levels() for group in groups]
    joined = [list(of_group) for of_group in tests]
    for index, alike in enumerate(zip(*tests, strict=True)):
        tested = [k for k, test in enumerate(alike) if np.isfinite(test.scores.pvalue).any()]
        if len(tested) < 2:
            continue
        level, versus = alike[0].level, alike[0].versus
        others = [versus]
        if versus == THE_REST:  # which must be the same mixture in every group
            others = sorted(set.intersection(*(replicated[k] for k in tested)) - {level})
        values = [scores]
        if any(alike[k].depth.pvalue[0] <= SIGNIFICANT for k in tested):
            values += [scores - _DEPTH_MARGIN * control[:, None] for control in get_controls().T]

        stacked = np.hstack(values)
        fits = {k: groups[k].effect(stacked, [level, *others]) for k in tested if others}
        effects = {k: effect for k, effect in fits.items() if effect is not None}
        if len(effects) < 2:
            continue
        pvalues, departures = interaction_pvalues(list(effects.values()))
        departures = departures.reshape(len(effects), len(values), -1)
        is_explained = (departures * departures[:, :1]).sum(axis=0) < 0
        pvalue = np.where(is_explained, 1, pvalues.reshape(len(values), -1)).max(axis=0)
        for k in effects:
            joined[k][index] = alike[k]._replace(interaction_pvalue=pvalue)
    return [test for of_group in joined for test in of_group]


def traits_table(
    labels: list[str], tests: list[TraitTest], depth_correlation: np.ndarray
) -> pd.DataFrame:
    """Make a row for each module and test: the first module's tests, then the second's, ..."""

    def per_module(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, len(tests))

    def per_test(values: list[Any] | np.ndarray, dtype: type = object) -> np.ndarray:
        return np.tile(np.array(values, dtype=dtype), len(labels))

    def per_module_and_test(values: list[np.ndarray]) -> np.ndarray:
        return np.column_stack(values).ravel()

    pvalue = per_module_and_test([test.scores.pvalue for test in tests])
    overall = [test.overall_pvalue for test in tests]
    overall_adj = _adjusted_once(overall, [(test.trait, test.group) for test in tests])
    interaction = [test.interaction_pvalue for test in tests]
    interaction_adj = _adjusted_once(interaction, [(test.trait, test.level) for test in tests])
    depth_pvalue = np.array([test.depth.pvalue[0] for test in tests])
    return pd.DataFrame(
        {
            "module": as_categorical(per_module(np.array(labels, dtype=object))),
            "group": as_categorical(per_test([test.group for test in tests])),
            "trait": as_categorical(per_test([test.trait for test in tests])),
            "level": as_categorical(per_test([test.level for test in tests])),
            "versus": as_categorical(per_test([test.versus for test in tests])),
            "effect": per_module_and_test([test.scores.effect for test in tests]),
            "difference": per_module_and_test([test.scores.difference for test in tests]),
            "pvalue": pvalue,
            "pvalue_adj": adjust_pvalues(pvalue, "bh"),
            "overall_pvalue": per_module_and_test(overall),
            "overall_pvalue_adj": per_module_and_test(overall_adj),
            "interaction_pvalue": per_module_and_test(interaction),
            "interaction_pvalue_adj": per_module_and_test(interaction_adj),
            "test": as_categorical(per_test([test.scores.test for test in tests])),
            "n": per_test([test.scores.n for test in tests], np.int64),
            "adjusted_for": as_categorical(per_test([test.adjusted_for for test in tests])),
            "depth_correlation": per_module(depth_correlation),
            "follows_depth": per_module(np.square(depth_correlation) > _MOST_OF_VARIANCE),
            "depth_effect": per_test([test.depth.effect[0] for test in tests], np.float64),
            "depth_pvalue_adj": per_test(adjust_pvalues(depth_pvalue, "bh"), np.float64),
        }
    )


def _adjusted_once(pvalues: list[np.ndarray], keys: list[tuple[str, str]]) -> list[np.ndarray]:
    """Adjust each test's p-values. Tests with one key share theirs, which count once."""
    distinct: dict[tuple[str, str], np.ndarray] = {}
    for key, pvalue in zip(keys, pvalues, strict=True):
        distinct[key] = np.fmin(distinct.get(key, pvalue), pvalue)
    table = np.array(list(distinct.values()))
    adjusted = adjust_pvalues(table.ravel(), "bh").reshape(table.shape)
    by_key = dict(zip(distinct, adjusted, strict=True))
    return [
        np.where(np.isnan(x), np.nan, by_key[key]) for key, x in zip(keys, pvalues, strict=True)
    ]


def lopsided_traits(tests: list[TraitTest]) -> list[str]:
    """List the traits where two units against more have a small p-value, before adjustment."""
    lopsided = [test for test in tests if test.scores.lopsided]
    return [test.trait for test in lopsided if (test.scores.pvalue < SIGNIFICANT).any()]
