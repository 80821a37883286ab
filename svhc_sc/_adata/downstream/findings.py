"""What a biologist would say of a module: where it is high, and what it follows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..result.derived import SIGNIFICANT
from .traits import EFFECT_ONLY, THE_REST, name_of_test

_MOST_LEVELS = 3  # in one finding
_LEAST_SHARE_OF_HIGHEST = 0.5  # a level that is less above the rest is not where a module is high
_LEAST_EFFECT = 0.3  # at which a module marks a group; a p-value may be absent, or always small


def strongest_first(traits: pd.DataFrame) -> pd.DataFrame:
    """Sort a table of traits: the significant rows by effect, and then the others by p-value.

    Effect leads because a rare level has a modest p-value, however well a module marks it. That a
    module is low in one of many levels says least, since it is low in most.
    """
    is_significant = _is_finding(traits)
    is_low = _is_against_rest(traits) & (traits["effect"] < 0)
    strength = traits["effect"].abs().where(is_significant, 0)
    order = np.lexsort((traits["pvalue"], -strength, is_low & is_significant, ~is_significant))
    return traits.iloc[order]


def best_of_each_test(traits: pd.DataFrame) -> pd.DataFrame:
    """The clear findings: each comparison's strongest, then each one's second, and so on.

    Taking turns keeps a trait that moves many modules from crowding out a rare subtype.
    """
    effect = traits["effect"].where(_is_against_rest(traits), traits["effect"].abs())
    is_clear = _is_finding(traits) & (effect >= _LEAST_EFFECT)
    rows = traits.assign(strength=effect)[is_clear].sort_values("strength", ascending=False)
    tests = [name for name in ("trait", "level", "group") if name in rows]
    turn = rows.groupby(tests, observed=True).cumcount()
    return rows.iloc[np.argsort(turn.to_numpy(), kind="stable")]


def trait_findings(
    traits: pd.DataFrame, show_effect: Callable[[float], str]
) -> dict[str, list[str]]:
    """By module, a phrase for each trait that it follows, the strongest first."""
    traits = traits.assign(
        group=traits.get("group", ""),
        versus=traits.get("versus", ""),  # tables from before format 3 do not say
        is_against_rest=_is_against_rest(traits),
    )
    rows = strongest_first(traits[_is_finding(traits)])
    found: dict[str, list[tuple[float, str]]] = {}
    for (module, *_), of_trait in rows.groupby(
        ["module", "trait", "group"], observed=True, sort=False
    ):
        found.setdefault(module, []).append(_finding(of_trait, show_effect))
    return {
        module: [phrase for _, phrase in sorted(findings, key=lambda pair: -pair[0])]
        for module, findings in found.items()
    }


def name_of_change(group: str, versus: str, difference: float) -> str:
    """Name a difference in co-expression, as in "looser in treated than in control"."""
    return f"{'tighter' if difference > 0 else 'looser'} in {group} than in {versus}"


def _finding(rows: pd.DataFrame, show_effect: Callable[[float], str]) -> tuple[float, str]:
    """The strength of one trait's significant `rows`, and their phrase."""
    first = rows.iloc[0]
    if not first["is_against_rest"]:
        name = name_of_test(first["trait"], first["level"], first["group"], first["versus"])
        return abs(first["effect"]), f"{name} ({show_effect(first['effect'])})"

    # Among many levels each has a small r, so their squares are summed, as shares of the variance.
    high = rows[rows["effect"] > 0].sort_values("difference", ascending=False)
    high = high[high["difference"] >= _LEAST_SHARE_OF_HIGHEST * high["difference"].max()]
    named = high if len(high) else rows
    levels = [
        f"{row.level} ({show_effect(row.effect)})" for row in named.head(_MOST_LEVELS).itertuples()
    ]
    if len(named) > _MOST_LEVELS:
        levels.append(f"and {len(named) - _MOST_LEVELS} more")
    phrase = ", ".join(levels) if len(high) else f"low in {', '.join(levels)}"
    return float(np.linalg.norm(rows["effect"])), name_of_test(
        first["trait"], phrase, first["group"]
    )


def _is_finding(traits: pd.DataFrame) -> pd.Series:
    marks_cluster = (traits.get("test") == EFFECT_ONLY) & (traits["effect"] >= _LEAST_EFFECT)
    return (traits["pvalue_adj"] <= SIGNIFICANT) | marks_cluster


def _is_against_rest(traits: pd.DataFrame) -> pd.Series:
    if "versus" in traits and (traits["versus"] != "").any():
        return traits["versus"] == THE_REST
    return traits.groupby("trait", observed=True)["level"].transform("nunique") > 1
