"""The correlations of some genes, as a square matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..runtime import memory
from ..runtime.workers import Workers
from .metrics import PEARSON, Metric

_MATRIX_BYTES = 32  # times the square of the number of genes, with the copies on the way
_GENES_PER_PASS = 2000  # more would waste time on pairs between sets, and fewer on reading the data


def correlation_matrix(
    checked: CheckedMatrix, workers: Workers, metric: Metric = PEARSON
) -> np.ndarray:
    """The correlations of all pairs of genes, with zeros on the diagonal."""
    n_genes = checked.n_elements
    what = f"Correlating {n_genes:,} genes"
    memory.require(_MATRIX_BYTES * n_genes**2, what, "Use fewer or smaller modules.")
    if n_genes < 2:
        return np.zeros((n_genes, n_genes))
    return squareform(1 - metric.observed(checked, workers))


def correlations_within(
    checked: CheckedMatrix, gene_sets: Sequence[np.ndarray], workers: Workers
) -> Iterator[np.ndarray]:
    """Yield each set's `correlation_matrix`. Several sets share a pass over the data."""
    start = 0
    while start < len(gene_sets):
        genes = np.unique(gene_sets[start])
        stop = start + 1
        while stop < len(gene_sets) and len(genes) + len(gene_sets[stop]) <= _GENES_PER_PASS:
            genes = np.union1d(genes, gene_sets[stop])
            stop += 1
        correlations = correlation_matrix(checked.take_elements(genes), workers)
        for gene_set in gene_sets[start:stop]:
            places = np.searchsorted(genes, gene_set)
            yield correlations[np.ix_(places, places)]
        start = stop
