"""Which modules come first, which may be technical, and what they follow, in words.

docs/figures.md gives the rules.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from statistics import mode

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.stats.association import correlation, deviations
from ..columns import has_column
from ..input.covariates import DEPTH_COLUMNS, depth_of_cells
from ..input.units import donor_codes, find_batch_key, find_donor_key
from ..messages import user_workers
from ..result.derived import SIGNIFICANT, own_table, significant
from ..result.present import MatchedResult
from .design import cells_of_run, depth_key_of_run
from .scoring import find_scores
from .traits import EFFECT_ONLY, THE_REST, name_of_test

MOST_MODULES = 30  # that a figure or a list shows unasked: a screen's worth

_MOST = 0.5  # of a score's variance, or of a module's genes
_FEWEST_OF_A_KIND = 3  # genes; two may meet by chance
_N_HUBS = 20  # that speak for a module, so that a long faint tail neither helps nor hides it
_SOURCES = ("batch", "donor", "depth")
# The symbols of mammals, flies, worms, yeast and bacteria, in any case.
_FAMILIES = {
    "ribosomal": r"rp[ls]-?\d+[abxyl]?\d?|rpl?p[0-2][ab]?|rp[lsm][a-y]|fau|uba52",
    "mitochondrial": r"mt[-:].+",
    "haemoglobin": r"hb[abdegmqz]\d?[ab]?(-\w+)?",
    "controls": r"(affx|ercc)-.+",
}
_NO_SYMBOL = re.compile(r"(?!AFFX).*_at|(ENS[A-Z]*G|ILMN_)[\d.]+")  # these tell no kind
_COPY_NUMBER = re.compile(r"[-.]\d+$")  # by which repeated names are made unique


_MOST_LEVELS = 3  # in one finding
_LEAST_SHARE_OF_HIGHEST = 0.5  # a level that is less above the rest is not where a module is high
_LEAST_EFFECT = 0.3  # at which a module marks a group; a p-value may be absent, or always small


def ranked(
    adata: AnnData, present: MatchedResult, shares: pd.DataFrame | None = None
) -> MatchedResult:
    """Put the modules in order and mark the technical ones. Other clusters stay as they are.

    First come those that follow a tested trait, and then the strongest that are not marked.
    `shares` are from `explained_shares`, if they are at hand.
    """
    result = present.result
    if result.membership is None or not present.members_by_centrality:
        return present
    if shares is None:
        shares = explained_shares(adata, present)
    # A module that was found within batches is not made by them, even if its score differs.
    sources = ("donor", "depth") if result.params.get("batch_key") else _SOURCES
    # Strength is the variance that a module explains in its hubs. Format 1 has no sd.
    sd = 1 if result.moments is None else result.moments["sd"].to_numpy()
    explained = np.square(result.membership["correlation"].to_numpy() * sd)[present.leaves]
    marks, strength = {}, {}
    for label, hubs in present.hubs().items():
        strength[label] = np.nansum(explained[hubs[:_N_HUBS]])
        followed = [source for source in sources if shares.loc[label, f"{source}_share"] > _MOST]
        reasons = [kind_of_genes(present, label)]
        if followed:
            reasons.append(f"follows {' and '.join(followed)}")
        if any(reasons):
            marks[label] = ", ".join(filter(None, reasons))

    order = []
    if (traits := own_table(adata, result.key, "traits")) is not None:
        groupings = _groupings(adata, present, cells_of_run(adata, result.key, quiet=True))
        is_technical = traits["trait"].isin([*groupings.values(), *DEPTH_COLUMNS])
        order += best_of_each_test(traits[~is_technical])["module"].tolist()
    if (changes := own_table(adata, result.key, "coexpression")) is not None:
        order += significant(changes)["module"].tolist()
    order += sorted(strength, key=lambda label: (label in marks, -strength[label]))
    return replace(present, order=tuple(dict.fromkeys(order)), technical=marks)


def note_on_left_out(n_shown: int, n_all: int) -> str:
    """What a figure or a list says if it has only the leading modules."""
    if n_shown >= n_all:
        return ""
    return (
        f"Left out: {n_all - n_shown:,} of {n_all:,} modules. Those that follow a tested trait "
        "come first, and then the strongest."
    )


def explained_shares(adata: AnnData, present: MatchedResult) -> pd.DataFrame:
    """By module, the share of its score's variance that each of batch, donor and depth explains.

    It is NaN without that column, or without a matrix.
    """
    key = present.result.key
    columns = ["depth_correlation", *(f"{source}_share" for source in _SOURCES)]
    table = pd.DataFrame(np.nan, list(present.result.flat), columns)
    cells = cells_of_run(adata, key, quiet=True)
    groupings = _groupings(adata, present, cells)
    try:
        with user_workers(None) as workers:
            use = present.result.params["use"]
            log_depth, has_depth = depth_of_cells(adata, depth_key_of_run(adata, key), use, workers)
            if not has_depth and not groupings:
                return table
            scores = find_scores(adata, key, workers, own=True)
    except (KeyError, ValueError):  # all else that is said of a module needs no matrix
        return table

    values = scores.values[cells]
    table = table.reindex(scores.labels)
    table["depth_correlation"] = correlation(log_depth[cells, 0], values)
    table["depth_share"] = np.square(table["depth_correlation"])
    for source, name in groupings.items():
        table[f"{source}_share"] = _share_between(values, donor_codes(adata, name, cells))
    return table


def kind_of_genes(present: MatchedResult, label: str) -> str:
    """The technical kind that most of a module's genes or hubs are of, or "" if there is none."""
    names = [str(name) for name in present.names[present.members_by_centrality.get(label, [])]]
    names = [name for name in names if not _NO_SYMBOL.fullmatch(name)]
    for kind, pattern in _FAMILIES.items():
        is_of_kind = [re.fullmatch(pattern, name, re.IGNORECASE) is not None for name in names]
        if _are_most(is_of_kind) or _are_most(is_of_kind[:_N_HUBS]):
            return kind
    known = set(names)
    genes = [stem if (stem := _COPY_NUMBER.sub("", name)) in known else name for name in names]
    commonest = mode(genes) if genes else None
    return "one gene" if _are_most([gene == commonest for gene in genes]) else ""


def _are_most(is_of_kind: list[bool]) -> bool:
    return sum(is_of_kind) >= max(_FEWEST_OF_A_KIND, _MOST * len(is_of_kind))


def _groupings(adata: AnnData, present: MatchedResult, cells: np.ndarray) -> dict[str, str]:
    """The columns with the batches and the donors: those of the run, or else found by name."""
    params = present.result.params
    names = {
        "batch": params.get("batch_key") or find_batch_key(adata, cells),
        "donor": params.get("donor_key") or params.get("resample_by"),
    }
    if not names["donor"] and params.get("donor_key") is not False:
        names["donor"] = find_donor_key(adata, cells)
    return {source: str(x) for source, x in names.items() if has_column(adata, "obs", x)}


def _share_between(scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The adjusted R², since many small groups explain much by chance."""
    n_free = len(groups) - len(np.unique(groups))
    with np.errstate(divide="ignore", invalid="ignore"):
        within = np.square(deviations(scores, groups)).sum(axis=0) / n_free
        total = scores.var(axis=0) * len(groups) / (len(groups) - 1)
        return np.clip(1 - within / total, 0, 1)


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
    by_trait = rows.groupby(["module", "trait", "group"], observed=True, sort=False)
    for (module, *_), of_trait in by_trait:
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
    levels = [f"{x.level} ({show_effect(x.effect)})" for x in named.head(_MOST_LEVELS).itertuples()]
    if len(named) > _MOST_LEVELS:
        levels.append(f"and {len(named) - _MOST_LEVELS} more")
    phrase = ", ".join(levels) if len(high) else f"low in {', '.join(levels)}"
    strength = float(np.linalg.norm(rows["effect"]))
    return strength, name_of_test(first["trait"], phrase, first["group"])


def _is_finding(traits: pd.DataFrame) -> pd.Series:
    marks_cluster = (traits.get("test") == EFFECT_ONLY) & (traits["effect"] >= _LEAST_EFFECT)
    return (traits["pvalue_adj"] <= SIGNIFICANT) | marks_cluster


def _is_against_rest(traits: pd.DataFrame) -> pd.Series:
    if "versus" in traits and (traits["versus"] != "").any():
        return traits["versus"] == THE_REST
    return traits.groupby("trait", observed=True)["level"].transform("nunique") > 1
