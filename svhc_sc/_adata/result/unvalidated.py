"""How tables, plots and text say that clusters are not validated."""

from __future__ import annotations

import pandas as pd

from ..columns import first_few
from .store import Result

NOT_VALIDATED = "Modules not validated"
NOT_VALIDATED_IN_FULL = (
    "The modules are not validated: they were proposed, but not tested, and have no p-values. "
    "Take them as leads, to be confirmed in other data."
)
_MOST_NAMED = 20  # clusters; the tables have them all


def doubts(result: Result) -> list[str]:
    """What a reader must know before taking a tested tree's branches or clusters for groups."""
    sentences = []
    if result.is_one_population:
        sentences.append("The samples cannot be told from one population.")
    if result.unvalidated:
        sentences.append(f"Clusters not validated: {first_few(result.unvalidated, _MOST_NAMED)}.")
    return sentences


def with_validation(table: pd.DataFrame, *, is_validated: bool) -> pd.DataFrame:
    """Give a table about modules the column `validated`, all False, unless they are validated."""
    if is_validated:
        return table
    return table.assign(validated=False)


def is_about_validated(table: pd.DataFrame) -> bool:
    """Read back what `with_validation` put into a table."""
    return "validated" not in table or bool(table["validated"].all())
