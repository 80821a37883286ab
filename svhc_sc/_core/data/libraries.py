"""Which bulk libraries look poor, judged without knowing the design."""

from __future__ import annotations

import numpy as np

from .bulk import PSEUDOCOUNT
from .points import squared_distances

SHALLOW_FACTOR = 10  # depths in one study commonly differ severalfold, but not by this much
DISTANT_FACTOR = 2  # four times the variance that is usual between similar samples

# Poor libraries resemble each other, so in a large study one neighbour is not enough.
_SAMPLES_PER_NEIGHBOUR = 10
_FEWEST_SAMPLES = 4  # fewer do not show what is usual
_FEWEST_GENES = 100  # among fewer, a distance may be one program's doing
_WELL_MEASURED_COUNT = 50  # counting noise is then 14%, below that of most replicates


def shallow_libraries(size_factors: np.ndarray) -> np.ndarray:
    return size_factors * SHALLOW_FACTOR < np.median(size_factors)


def distant_libraries(logs: np.ndarray) -> np.ndarray:
    """Mask the samples that are far even from those most like them. `logs` is (samples, genes)."""
    n_samples = len(logs)
    is_well_measured = np.median(logs, axis=0) >= np.log2(_WELL_MEASURED_COUNT + PSEUDOCOUNT)
    if n_samples < _FEWEST_SAMPLES or is_well_measured.sum() < _FEWEST_GENES:
        return np.zeros(n_samples, dtype=bool)

    distances = _distances_to_others(logs[:, is_well_measured])
    n_neighbours = max(1, n_samples // _SAMPLES_PER_NEIGHBOUR)
    reach = distances[:, n_neighbours - 1]
    usual_reach = np.median(reach)
    # A small group whose members agree with each other is biology.
    has_replicate = distances[:, 0] <= usual_reach
    return (reach > DISTANT_FACTOR * usual_reach) & ~has_replicate


def _distances_to_others(logs: np.ndarray) -> np.ndarray:
    """Each sample's Euclidean distances, in rising order. Its own comes last, as infinity."""
    centred = logs - logs.mean(axis=0, dtype=np.float64)
    distances = np.sqrt(squared_distances(centred, centred))
    np.fill_diagonal(distances, np.inf)
    return np.sort(distances, axis=1)
