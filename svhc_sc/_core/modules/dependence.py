"""Whether the cells are independent, as the test of modules takes them to be."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.excerpt import Excerpt
from ..data.labels import indicators
from ..runtime.workers import Workers
from .repeats import Repeats, SampleSpace, find_repeats
from .smoothing import lacks_noise, shares_noise

Smoothing = Literal["no noise", "shared noise"]

# These bound the cost.
_MOST_CELLS = 400
_MOST_GENES = 600
_MOST_CELLS_FOR_NEIGHBOURS = 4000

_FEWEST_GENES = 100  # fewer may be a chosen list, and say nothing of genes in general
_FEWEST_CELLS = 14  # seven pairs
_HARMFUL_INFLATION = 1.6  # in simulations, false modules begin near 1.8
_NOTABLE_INFLATION = 1.2  # below this, the sets are a few close neighbours
_MOST_ZEROS_IF_AVERAGED = 0.5  # averaging fills zeros in; in sparser data, rare genes make skew
_ROUNDING = 1e-9


def find_dependence(
    checked: CheckedMatrix, columns: Mapping[str, np.ndarray], workers: Workers
) -> Repeats | Smoothing | None:
    """Find what ties the cells together, if anything does. `columns` hold codes of their labels."""
    if checked.n_elements < _FEWEST_GENES or checked.n_records < _FEWEST_CELLS:
        return None
    excerpt = Excerpt(checked, _MOST_CELLS, _MOST_GENES, workers)
    if excerpt.values.shape[1] < _FEWEST_GENES:
        return None
    repeats, smoothing = _examine(excerpt, slice(None), columns)
    if smoothing is not None:
        return smoothing
    if repeats is not None and repeats.inflation >= _HARMFUL_INFLATION:
        return repeats
    if checked.n_records <= _MOST_CELLS or excerpt.zero_share > _MOST_ZEROS_IF_AVERAGED:
        return None

    # A few cells out of many are seldom neighbours, so look again around one cell.
    excerpt = Excerpt(checked, _MOST_CELLS_FOR_NEIGHBOURS, _MOST_GENES, workers)
    squares = np.einsum("ij,ij->i", excerpt.values, excerpt.values)
    typical = np.argsort(squares)[len(squares) // 2]
    closeness = excerpt.values @ excerpt.values[typical] / np.sqrt(squares + _ROUNDING)
    _, smoothing = _examine(excerpt, np.argsort(closeness)[-_MOST_CELLS:], columns)
    return smoothing


def _examine(
    excerpt: Excerpt, cells: np.ndarray | slice, columns: Mapping[str, np.ndarray]
) -> tuple[Repeats | None, Smoothing | None]:
    values = excerpt.values[cells]
    values = values - values.mean(axis=0)
    space = SampleSpace(values)
    repeats = find_repeats(space, columns, excerpt.records[cells])

    # Repeats share noise too, and smoothing tightens clusters. Only smoothing shows within sets.
    n_fitted = excerpt.n_fitted
    if repeats is not None and repeats.inflation >= _NOTABLE_INFLATION:
        sizes = np.bincount(repeats.labels)
        means = indicators(repeats.labels) @ values / sizes[:, None]
        has_mates = sizes[repeats.labels] > 1
        values = (values - means[repeats.labels])[has_mates]
        if np.median(values.var(axis=0)) < _ROUNDING:  # exact copies
            return repeats, None
        space = SampleSpace(values)
        n_fitted += int(np.count_nonzero(sizes > 1))

    n_cells, n_genes = values.shape
    if lacks_noise(space, min(n_cells - n_fitted, n_genes)):
        return repeats, "no noise"
    if excerpt.zero_share <= _MOST_ZEROS_IF_AVERAGED and shares_noise(space):
        return repeats, "shared noise"
    return repeats, None
