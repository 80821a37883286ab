"""Comparing the groups, and the table of those tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ..._adata.columns import as_categorical, storable_name
from ..._adata.downstream.traits import EFFECT_ONLY
from ..._adata.result.derived import CORRELATION_PREFIX
from ..._core.stats.association import Association
from ..._core.stats.coexpression import Group, compare_coherence
from ..._core.validation.pvalues import adjust_pvalues


def coexpression_table(
    labels: list[str],
    groups: Mapping[str, Group | None],
    baseline: str | None,
    has_floor: np.ndarray,
    can_test: Callable[[str, str], bool],
) -> pd.DataFrame:
    """A row for each module, and with a `baseline` for each other group."""
    if baseline is None:
        pairs = [(later, earlier) for earlier, later in combinations(groups, 2)]
    else:
        pairs = [(name, baseline) for name in groups if name != baseline]
    tests = [_test(groups[name], groups[versus], has_floor) for name, versus in pairs]
    no_pvalues = np.full(len(labels), np.nan)
    tests = [
        test if can_test(*pair) else replace(test, test=EFFECT_ONLY, pvalue=no_pvalues)
        for test, pair in zip(tests, pairs, strict=True)
    ]
    pvalues = np.array([test.pvalue for test in tests]).T  # (modules, pairs)
    differences = np.array([test.difference for test in tests]).T

    if baseline is None:  # each module's surest pair stands for all, by Bonferroni's bound
        module = np.arange(len(labels))
        pair = np.argmin(np.nan_to_num(pvalues, nan=np.inf), axis=1)
        pvalue = np.minimum(pvalues[module, pair] * np.isfinite(pvalues).sum(axis=1), 1)
    else:
        module, pair = np.divmod(np.arange(pvalues.size), len(pairs))
        pvalue = pvalues[module, pair]

    correlations = {
        storable_name(f"{CORRELATION_PREFIX}{name}"): (
            np.full(len(module), np.nan) if group is None else group.coherence.correlation[module]
        )
        for name, group in groups.items()
    }
    return pd.DataFrame(
        {
            "module": as_categorical(labels[index] for index in module),
            **correlations,
            "group": as_categorical(pairs[index][0] for index in pair),
            "versus": as_categorical(pairs[index][1] for index in pair),
            "difference": differences[module, pair],
            "pvalue": pvalue,
            "pvalue_adj": adjust_pvalues(pvalue, "bh"),
            "test": as_categorical(tests[index].test for index in pair),
        }
    )


def _test(first: Group | None, second: Group | None, has_floor: np.ndarray) -> Association:
    if first is None or second is None:
        return Association.untested(len(has_floor))
    if not (first.has_enough_units and second.has_enough_units):
        return Association.untested(len(has_floor))
    return compare_coherence(first, second, has_floor)
