"""Warnings of what a trait's test has left out, or could not adjust for."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from ..._adata.columns import listing
from ..._adata.downstream.traits import EFFECT_ONLY
from ..._adata.messages import log_warning, warn
from ..._core.runtime.audience import cell_noun, option
from .table import TraitTest


def warn_about_untested(table: pd.DataFrame, *, has_covariates: bool) -> None:
    """Say why some rows of the table have no p-value."""
    is_cluster = table["test"] == EFFECT_ONLY
    if is_cluster.any():
        log_warning(
            f"{listing(table.loc[is_cluster, 'trait'].unique())} got effects but no p-values: "
            f"groups that were clustered from the same {cell_noun()}s differ even in noise."
        )
    traits = table.loc[table["pvalue"].isna() & ~is_cluster, "trait"].unique()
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
