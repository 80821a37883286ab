"""The sums of an embedding's rows, by group."""

from __future__ import annotations

import numpy as np

from . import kernel


@kernel
def add_to_groups(values: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    """Add each row of `values` to the row of `sums` that its code names."""
    for index in range(len(values)):
        row = values[index]
        total = sums[codes[index]]
        for column in range(len(row)):
            total[column] += row[column]
