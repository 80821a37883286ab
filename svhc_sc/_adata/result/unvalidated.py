"""How tables, plots and text say that modules were kept without validation."""

from __future__ import annotations

import pandas as pd

NOT_VALIDATED = "Modules not validated"
NOT_VALIDATED_IN_FULL = (
    "The modules are not validated: they were proposed, but not tested, and have no p-values. "
    "Take them as leads, to be confirmed in other data."
)


def with_validation(table: pd.DataFrame, *, is_validated: bool) -> pd.DataFrame:
    """Give a table about modules the column `validated`, all False, unless they are validated."""
    if is_validated:
        return table
    return table.assign(validated=False)


def is_about_validated(table: pd.DataFrame) -> bool:
    """Read back what `with_validation` put into a table."""
    return "validated" not in table or bool(table["validated"].all())
