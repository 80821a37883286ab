"""The factors behind weighted sets of elements, and how they correlate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Factors:
    """Only pairs of different elements count, so that a set's noise does not dilute its factor."""

    shares: sparse.csr_array  # (sets, elements), each row summing to 1
    with_rest: np.ndarray  # (sets, elements): each element's mean correlation with the set's others
    scale: np.ndarray  # 1 / √(the set's mean inner correlation)

    @classmethod
    def of(cls, correlations: np.ndarray, weights: sparse.csr_array) -> Factors:
        shares = sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1)) @ weights)
        with_rest = shares.astype(correlations.dtype) @ correlations
        with_rest[shares.nonzero()] -= shares.data
        inner = (shares * with_rest).sum(axis=1) / (1 - (shares * shares).sum(axis=1))
        return cls(shares, with_rest, np.where(inner > 0, inner, np.inf) ** -0.5)

    def correlations(self, other: Factors) -> np.ndarray:
        """(own sets, the other's sets)."""
        between = self.shares @ other.with_rest.T / (1 - (self.shares @ other.shares.T).toarray())
        return between * np.outer(self.scale, other.scale)


def indicators(sets: list[np.ndarray], n_elements: int) -> sparse.csr_array:
    """(sets, elements), 0 or 1."""
    elements, edges = (
        np.concatenate([np.empty(0, np.int64), *sets]),
        np.cumsum([0, *map(len, sets)]),
    )
    return sparse.csr_array((np.ones(len(elements)), elements, edges), (len(sets), n_elements))
