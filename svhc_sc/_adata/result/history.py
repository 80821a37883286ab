"""What was read and prepared, kept with the data for its report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from ..messages import recorded_warnings

_KEY = "svhc_history"


def extend(adata: AnnData, steps: Iterable[str]) -> None:
    """Add these steps to the history, and those warnings of the current call that are new."""
    all_steps = [*entries(adata, "steps"), *steps]
    distinct_warnings = dict.fromkeys([*entries(adata, "warnings"), *recorded_warnings()])
    adata.uns[_KEY] = {
        "steps": np.array(all_steps, dtype=object),
        "warnings": np.array(list(distinct_warnings), dtype=object),
    }


def entries(adata: AnnData, kind: str) -> list[str]:
    """Read the history's "steps" or "warnings". Data without a history has none."""
    history = adata.uns.get(_KEY)
    if not isinstance(history, Mapping):
        return []
    return [str(line) for line in history.get(kind, ())]
