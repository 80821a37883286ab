"""Warnings of what a trait's test has left out, or could not adjust for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._adata.columns import listing
from ..._adata.downstream.traits import EFFECT_ONLY, name_of_test
from ..._adata.messages import log_warning, warn
from ..._core.runtime.audience import cell_noun, option
from .table import TraitTest


def warn_about_untested(tests: list[TraitTest], *, has_batches: bool) -> None:
    """Say why some tests have no p-value."""
    clusters = dict.fromkeys(test.trait for test in tests if test.scores.test == EFFECT_ONLY)
    if clusters:
        log_warning(
            f"{listing(clusters)} got effects but no p-values: "
            f"groups that were clustered from the same {cell_noun()}s differ even in noise."
        )
    untested = [x for x in tests if x.trait not in clusters and np.isnan(x.scores.pvalue).any()]
    scarce = [name_of_test(x.trait, level, x.group) for x in untested for level in x.unreplicated]
    if scarce:
        log_warning(
            f"Some tests have no p-value: a level needs 2 donors or {cell_noun()}s, and there are "
            f"fewer of {listing(dict.fromkeys(scarce), 8)}. Merge such levels, or add replicates."
        )
    others = [test for test in untested if not test.unreplicated]
    if not others:
        return
    message = (
        f"Some tests of {listing(dict.fromkeys(x.trait for x in others))} have no p-value: a "
        f"comparison needs 2 donors or {cell_noun()}s on each side, a correlation needs 3, and "
        "the score must vary."
    )
    if has_batches:
        message += " Scores that were centred in each batch do not vary between them."
    if any(test.adjusted_for for test in others):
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
