"""Cells that lie far from all others, alone or in twos."""

from __future__ import annotations

import numpy as np

from ..data.points import squared_lengths
from ..kernels.nearest import nearest_neighbours
from . import settings
from .rows import median

_SD_PER_MAD = 1.4826  # in a normal distribution


def find_outliers(centred: np.ndarray) -> np.ndarray:
    """A mask of the cells that are too far from others to be part of any population.

    A cell's *isolation* is the distance within which it has enough neighbours for the smallest
    population. An outlier's is large by three measures.
    """
    is_outlier = np.zeros(len(centred), dtype=bool)
    squared_radii = squared_lengths(centred)
    examined, is_suspect = _cells_to_examine(squared_radii)
    isolation, neighbours = _isolation(centred[examined].astype(np.float64))

    # Against the cloud's radius, since leaving out the cells of a thin stretch would make a gap.
    is_suspect &= isolation > np.sqrt(median(squared_radii))
    if not is_suspect.any() or median(isolation) == 0:  # among duplicates no distance is typical
        return is_outlier

    # Against its neighbours', since one population may be more diffuse than another.
    beyond_neighbours = isolation > settings.OUTLIER_RATIO * median(isolation[neighbours])

    # Against all cells', since shallow cells are noisier than deep ones by degrees.
    log_isolation = np.log(np.maximum(isolation, np.finfo(np.float64).tiny))
    deviation = log_isolation - median(log_isolation)
    spread = _SD_PER_MAD * median(np.abs(deviation))
    beyond_others = deviation > settings.OUTLIER_DEVIATIONS * spread

    is_outlier[examined] = is_suspect & beyond_neighbours & beyond_others
    return is_outlier


def _cells_to_examine(squared_radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells whose distances are taken, and a mask of those among them that can be judged.

    Of many cells, only the farthest from the centre are judged, since their true neighbours are far
    too. The first cells, which are a random sample, stand for the rest.
    """
    n_cells = len(squared_radii)
    n_suspects = settings.OUTLIER_SUSPECTS
    if n_cells <= 2 * n_suspects:
        return np.arange(n_cells), np.ones(n_cells, dtype=bool)
    is_suspect = np.zeros(n_cells, dtype=bool)
    is_suspect[np.argpartition(squared_radii, -n_suspects)[-n_suspects:]] = True
    is_examined = is_suspect.copy()
    is_examined[:n_suspects] = True
    return np.flatnonzero(is_examined), is_suspect[is_examined]


def _isolation(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's isolation, and its nearest neighbours."""
    neighbours, distances = nearest_neighbours(points, settings.SMALLEST_POPULATION)
    n_companions = settings.SMALLEST_POPULATION - 1
    return distances[:, n_companions - 1], neighbours
