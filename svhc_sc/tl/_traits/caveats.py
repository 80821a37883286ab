"""Warnings of what a trait's test cannot correct: too few units, confounding, and depth."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._adata.columns import is_known, is_numeric, listing
from ..._adata.messages import log_warning, warn
from ..._adata.result.derived import SIGNIFICANT
from ..._core.runtime.audience import cell_noun, option, worded
from ..._core.stats.groupings import have_own_programs
from .table import TraitTest

# When a trait differs in depth. These are rules of thumb, and decide only whether to warn.
_LEAST_DEPTH_RATIO = 1.2  # of a level to the rest
_LEAST_DEPTH_CORRELATION = 0.3  # with a numeric trait
_SAME_AS_DEPTH = 0.9  # a measurement that correlates more is depth under another name
_MOST_SAMPLE_VALUES = 50  # a numeric trait with more values is taken to measure single cells
_FAR_BEYOND_DEPTH = 2  # an effect over this many times depth's is taken to be a cell type's


def warn_about_untested(table: pd.DataFrame, *, has_covariates: bool) -> None:
    """Say why some rows of the table have no p-value."""
    traits = table.loc[table["pvalue"].isna(), "trait"].unique()
    if not len(traits):
        return
    message = (
        f"Some tests of {listing(traits)} have no p-value: a comparison needs 2 donors or "
        f"{cell_noun()}s on each side, a correlation needs 3, and the score must vary. Scores "
        "that were centred in each batch do not vary between them."
    )
    if has_covariates:
        message += " The covariates must also leave some of the trait unexplained."
    log_warning(message)


def warn_if_lopsided(traits: list[str]) -> None:
    """Warn of `traits`, where two units against more have a small p-value."""
    if traits:
        warn(
            f"A level of {listing(dict.fromkeys(traits))} has only two donors or samples. Its "
            "p-values hold only if they vary no more than the others, which two cannot show. "
            "Add a third, or merge the level with another."
        )


def warn_if_confounded(tests: Iterable[TraitTest]) -> None:
    """Say which traits could not be adjusted as the run was."""
    traits_by_column: dict[str, dict[str, None]] = {}
    for test in tests:
        for name in test.confounded_with:
            traits_by_column.setdefault(name, {})[test.trait] = None
    for name, traits in traits_by_column.items():
        log_warning(
            f"The tests of {listing(traits)} are not adjusted for {name!r}, since each of its "
            "groups has one value. What differs between those groups counts as an effect. If they "
            f"are donors or samples, pass them as {option('donor_key')}."
        )


def warn_if_depth_differs(
    table: pd.DataFrame, depth_ratios: np.ndarray, traits: list[pd.Series], scores: np.ndarray
) -> None:
    """Warn of traits that go with both a module and sequencing depth.

    `depth_ratios` has, for each row of a level, its depth over that of what it is compared with.
    `traits` and `scores` are those of the tested cells. Cell types and measures of single cells
    differ in depth by nature, so they raise no warning.
    """
    rows = table.assign(depth_ratio=depth_ratios)
    rows = rows[(rows["pvalue_adj"] <= SIGNIFICANT) & (rows["depth_pvalue_adj"] <= SIGNIFICANT)]

    findings = []
    for trait in traits:
        difference = _describe_depth_difference(trait, rows[rows["trait"] == trait.name], scores)
        if difference is not None:
            findings.append(f"{trait.name!r} ({difference})")
    if not findings:
        return

    cure = worded(
        python=(
            "Bring the counts to one depth with `sc.pp.downsample_counts`, then normalise, score "
            "and test again."
        ),
        command="Downsample the counts to one depth, and run this again.",
    )
    warn(
        f"Sequencing depth differs with {', '.join(findings)}. That alone moves most scores, and "
        f"regressing on depth does not undo it. {cure}"
    )


def _describe_depth_difference(
    trait: pd.Series, rows: pd.DataFrame, scores: np.ndarray
) -> str | None:
    """Say how much depth differs in the trait's significant rows, if it is worth a warning."""
    if rows.empty:
        return None
    between_donors = (rows["test"] == "donors, unpaired").any()
    depth_effect = rows["depth_effect"].abs().max()
    score_effect = rows["effect"].abs().max()
    if not between_donors and score_effect > _FAR_BEYOND_DEPTH * depth_effect:
        return None

    if is_numeric(trait):
        is_measured_in_each_unit = 2 * trait.nunique() > rows["n"].max()
        if is_measured_in_each_unit and depth_effect >= _SAME_AS_DEPTH:
            return None
        describes_samples = between_donors or trait.nunique() <= _MOST_SAMPLE_VALUES
        if describes_samples and depth_effect >= _LEAST_DEPTH_CORRELATION:
            return f"r = {depth_effect:.2f}"
        return None

    known = is_known(trait)
    if not between_donors and have_own_programs(scores[known], pd.factorize(trait[known])[0]):
        return None
    fold_change = np.maximum(rows["depth_ratio"], 1 / rows["depth_ratio"]).max()
    if fold_change >= _LEAST_DEPTH_RATIO:
        return f"{fold_change:.1f}-fold"
    return None
