"""Samples that repeat each other, as those of one patient do.

Unrelated genes then correlate by chance as they would in far fewer samples.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.labels import indicators

_FEWEST_SETS = 7  # fewer cannot be resampled, nor told from conditions or cell types
# Programs are taken out as leading components. More than this would take the sets with them.
_SETS_PER_COMPONENT = 6
_MOST_COMPONENTS = 10
_LEAST_LIKENESS = 0.2  # the cell types and donors of single cells stay near 0.1 or below
_LEAST_UNNAMED_LIKENESS = 0.3  # higher, since these sets are chosen for being alike
_SETS_TO_COLUMN = 0.8  # a column explains the sets if it reaches this share of their likeness
_CUTS = (0.2, 0.35, 0.5, 0.65, 0.75, 0.85, 0.9, 0.95)  # shares of the tree's merges
_N_GAPS = 2  # the tree is also cut in its widest gaps
_ROUNDING = 1e-9


class SampleSpace:
    """The samples' products with each other, and their principal components."""

    def __init__(self, values: np.ndarray) -> None:
        self._products = values @ values.T
        variances, components = np.linalg.eigh(self._products)
        self.variances = variances[::-1]
        self._components = components[:, ::-1]
        self._correlations: dict[int, np.ndarray] = {}

    def correlations(self, n_removed: int) -> np.ndarray:
        """The samples' correlations, without the first `n_removed` components."""
        if n_removed not in self._correlations:
            removed = self._components[:, :n_removed]
            left = self._products - (removed * self.variances[:n_removed]) @ removed.T
            scale = np.maximum(left.diagonal(), _ROUNDING) ** -0.5
            self._correlations[n_removed] = left * np.outer(scale, scale)
        return self._correlations[n_removed]


@dataclass(frozen=True, eq=False)
class Repeats:
    """Sets of samples that are alike across genes."""

    column: str | None  # that has a level for each set, if any does
    labels: np.ndarray  # of the examined samples, from 0 without gaps
    likeness: float  # about the genes' intraclass correlation
    n_mates: float  # the other samples in a sample's set, on average

    @property
    def inflation(self) -> float:
        """How many times the sets raise the variance of a chance correlation: the design effect."""
        return 1 + self.n_mates * self.likeness**2


def find_repeats(
    space: SampleSpace, columns: Mapping[str, np.ndarray], examined: np.ndarray
) -> Repeats | None:
    """Find the sets that matter most. `columns` label all samples, `space` has the `examined`."""
    named = []
    for name, codes in columns.items():
        n_mates = np.bincount(codes)[codes].mean() - 1
        _, labels = np.unique(codes[examined], return_inverse=True)
        likeness = _likeness(space, labels)
        if likeness >= _LEAST_LIKENESS:
            named.append(Repeats(name, labels, likeness, n_mates))

    unnamed = []
    for labels in _cuts_of_tree(space):
        n_mates = np.bincount(labels)[labels].mean() - 1
        likeness = _likeness(space, labels)
        if likeness >= _LEAST_UNNAMED_LIKENESS:
            unnamed.append(Repeats(None, labels, likeness, n_mates))

    by_column = max(named, key=lambda repeats: repeats.inflation, default=None)
    by_tree = max(unnamed, key=lambda repeats: repeats.inflation, default=None)
    if by_column is None or by_tree is None:
        return by_column or by_tree
    return by_column if by_column.likeness >= _SETS_TO_COLUMN * by_tree.likeness else by_tree


def _likeness(space: SampleSpace, labels: np.ndarray) -> float:
    """How much closer the typical sample is to its own set than to the nearest other, up to 1.

    This is the silhouette. Against the nearest set, a shared program or a gradient counts little.
    """
    sizes = np.bincount(labels)
    has_mates = sizes[labels] > 1
    if np.count_nonzero(sizes > 1) < _FEWEST_SETS:
        return 0.0
    n_removed = min(_MOST_COMPONENTS, len(sizes) // _SETS_PER_COMPONENT)
    distance_sums = sizes[:, None] - indicators(labels) @ space.correlations(n_removed)

    samples = np.arange(len(labels))
    to_own = distance_sums[labels, samples] / np.maximum(sizes[labels] - 1, 1)
    to_sets = distance_sums / sizes[:, None]
    to_sets[labels, samples] = np.inf
    to_nearest = np.maximum(to_sets.min(axis=0), _ROUNDING)
    return float(np.median((1 - to_own / to_nearest)[has_mates]))


def _cuts_of_tree(space: SampleSpace) -> list[np.ndarray]:
    """Some ways to put the samples into sets, from their average-linkage tree."""
    n_samples = len(space.variances)
    # Sets may have a few samples each, and their own components must stay.
    n_removed = min(_MOST_COMPONENTS, n_samples // _SETS_PER_COMPONENT**2)
    correlations = space.correlations(n_removed)
    with_nearest = (correlations - np.eye(n_samples)).max(axis=1)
    if np.median(with_nearest) < _LEAST_UNNAMED_LIKENESS:  # then most samples are in no set
        return []
    distances = squareform(1 - correlations, checks=False)
    tree = hierarchy.linkage(np.maximum(distances, 0), "average")
    heights = tree[:, 2]
    below_gaps = heights[np.argsort(np.diff(heights))[-_N_GAPS:]]
    cuts = np.append(below_gaps, np.quantile(heights, _CUTS))
    return [hierarchy.fcluster(tree, height, "distance") - 1 for height in cuts]
