"""What was read and prepared, kept with the data for its report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from ..messages import recorded

_KEY = "svhc_history"


def extend(adata: AnnData, steps: Iterable[str]) -> None:
    """With these steps, and the warnings of the current call."""
    warnings = dict.fromkeys([*entries(adata, "warnings"), *recorded()])
    adata.uns[_KEY] = {
        "steps": np.array([*entries(adata, "steps"), *steps], dtype=object),
        "warnings": np.array(list(warnings), dtype=object),
    }


def entries(adata: AnnData, kind: str) -> list[str]:
    entry = adata.uns.get(_KEY)
    return [str(x) for x in entry.get(kind, ())] if isinstance(entry, Mapping) else []
