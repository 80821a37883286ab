"""Whether groups of cells were cut from the data that tests them, as clusters are.

Groups that were known beforehand overlap as far as their means and spreads imply. Clusters have
sharper borders than that. So the groups are compared with mock ones of the same means and spreads.
"""

from __future__ import annotations

import numpy as np

from ..data.matrix import Matrix
from ..data.passes import load
from ..data.points import nearest_neighbours, squared_distances
from ..runtime.workers import Workers

# Enough to see a border, and few enough to take a fraction of a second.
_MOST_CELLS = 2000
_MOST_GENES = 2000
_MOST_DIMENSIONS = 50
_N_COMPONENTS = 30
_POWER_ITERATIONS = 4
_N_MOCKS = 12
_FEWEST_MOCKS = 3  # enough to see that the groups overlap as they should
_N_NEIGHBOURS = 10
_FEWEST_CELLS = 50
_MOCK_STREAM = 11  # keeps these random numbers apart from the seed's other uses

_LEAST_Z = 4.5  # high, since the mocks are few and only roughly like real cells
_LEAST_SHARPENING = 0.08  # the share of the expected overlap that is missing


def have_sharp_borders(matrix: Matrix, group: np.ndarray, seed: int, workers: Workers) -> bool:
    """Tell whether the groups overlap less than mock ones do. `matrix` is (cells, features)."""
    if matrix.n_records < _FEWEST_CELLS:
        return False
    rng = np.random.default_rng([seed, _MOCK_STREAM])
    cells = _some(matrix.n_records, _MOST_CELLS, rng)
    features = _some(matrix.n_elements, _MOST_GENES, rng)
    values = load(matrix.take_records(cells).take_elements(features), workers).T
    points = _reduced(values, rng)
    _, group = np.unique(group[cells], return_inverse=True)

    observed = _overlaps(points, group)
    mocks = []
    for _ in range(_N_MOCKS):
        mocks.append(_overlaps(_mock(points, group, rng), group))
        expected = np.mean(mocks, axis=0)
        is_sharper = observed < (1 - _LEAST_SHARPENING) * expected
        if len(mocks) >= _FEWEST_MOCKS and not is_sharper.any():
            return False
    # Few mocks can agree by chance, and a count of rare cells varies by its root.
    sd = np.maximum(np.std(mocks, axis=0, ddof=1), np.sqrt(expected / len(points)) / 2)
    return bool(np.any(is_sharper & (expected - observed > _LEAST_Z * sd)))


def _some(n_all: int, most: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(n_all, min(n_all, most), replace=False))


def _reduced(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Centre the cells, and take their first principal components if they have many features."""
    is_observed = np.isfinite(values)
    values = np.where(is_observed, values, 0)
    values -= values.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    values *= is_observed / (np.abs(values).max() or 1)
    if values.shape[1] <= _MOST_DIMENSIONS:
        return values
    axes = rng.standard_normal((values.shape[1], _N_COMPONENTS))
    for _ in range(_POWER_ITERATIONS):
        axes, _ = np.linalg.qr(values.T @ (values @ axes))
    return values @ axes


def _mock(points: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mix the cells of each group by a random rotation, which keeps its mean and covariance."""
    mock = points.copy()
    for code in np.flatnonzero(np.bincount(group) > 2):
        members = points[group == code]
        centre = members.mean(axis=0)
        _, spreads, axes = np.linalg.svd(members - centre, full_matrices=False)
        rank = min(len(members) - 1, len(spreads))
        draws = rng.standard_normal((len(members), rank))
        left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        mixed = (left @ right * spreads[:rank]) @ axes[:rank]
        # Each cell keeps its distance from the centre, since cells differ in depth and so in noise.
        lengths = np.linalg.norm(mixed, axis=1)
        stretch = np.linalg.norm(members - centre, axis=1) / np.where(lengths > 0, lengths, 1)
        mock[group == code] = centre + mixed * stretch[:, None]
    return mock


def _overlaps(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The shares of cells nearest to another group's mean, and of neighbours in another group.

    Clustering by centres lowers the first, and clustering by a graph or a tree the second.
    """
    means = np.array([points[group == code].mean(axis=0) for code in range(group.max() + 1)])
    nearest_mean = squared_distances(points, means).argmin(axis=1)
    neighbours, _ = nearest_neighbours(points.astype(np.float32), _N_NEIGHBOURS)
    return np.array([np.mean(nearest_mean != group), np.mean(group[neighbours] != group[:, None])])
