"""What every test returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Evidence:
    """The result of a test. The arrays have one value for each node below the root."""

    pvalue: np.ndarray
    gap_se: np.ndarray  # the standard error of the gap
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    """Further columns for the table of clades."""
    calibrated: np.ndarray | None = None
    """The default test's p-values, to check those of a rule that may not hold."""
    caveat: str | None = None
    """Why the p-values do not hold on this data, and what to use instead."""
