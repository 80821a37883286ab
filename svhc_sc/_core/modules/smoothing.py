"""Signs that values were smoothed or imputed: measured cells each have noise of their own."""

from __future__ import annotations

import numpy as np

from .repeats import SampleSpace

_FEWEST_DIMENSIONS = 50  # in fewer, real programs can hold nearly all of the variance
# The weaker half of the components holds 2% or more of measured data, even of clean bulk data.
_LEAST_NOISE_SHARE = 0.008

_FEWEST_CELLS = 200  # the skew of fewer correlations is too uncertain
_PROGRAM_COMPONENTS = 10
_MOST_SKEW = 0.2  # measured data without replicates stays near 0.1 or below


def lacks_noise(space: SampleSpace, n_dimensions: int) -> bool:
    """Whether a few components hold everything, as after diffusion or a low-rank fit."""
    if n_dimensions < _FEWEST_DIMENSIONS:
        return False
    weaker_half = space.variances[n_dimensions // 2 :].sum()
    return bool(weaker_half < _LEAST_NOISE_SHARE * space.variances.sum())


def shares_noise(space: SampleSpace) -> bool:
    """Whether the typical cell has neighbours that are alike even without the main programs.

    Independent noise makes a cell's correlations with the others symmetric. Averaging adds a few
    large ones.
    """
    n_cells = len(space.variances)
    if n_cells < _FEWEST_CELLS:
        return False
    is_other = ~np.eye(n_cells, dtype=bool)
    correlations = space.correlations(_PROGRAM_COMPONENTS)[is_other].reshape(n_cells, -1)
    deviations = correlations - correlations.mean(axis=1, keepdims=True)
    squares = np.square(deviations)
    cubed_spread = np.maximum(squares.mean(axis=1) ** 1.5, np.finfo(float).tiny)
    skew = (squares * deviations).mean(axis=1) / cubed_spread
    return bool(np.median(skew) > _MOST_SKEW)
