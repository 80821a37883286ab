"""The matrices that plots show, averaged down to a size that a figure can hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from ..._core.data.checked import CheckedMatrix
from ..._core.data.standardised import Standardised
from ..._core.distances.metrics import METRICS
from ..._core.runtime.workers import Workers

MOST_PIXELS = 2000
_SHOWN = {
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "cosine": "cosine similarity",
    "euclidean": "Euclidean distance",
}


def pixels(n: int) -> np.ndarray:
    """The pixel of each of `n` positions."""
    return np.arange(n) * min(n, MOST_PIXELS) // n


def averaging(group: np.ndarray) -> sparse.csr_array:
    """(members, groups): the weights of each group's mean. Members of group -1 have none."""
    members = np.flatnonzero(group >= 0)
    weights = 1 / np.bincount(group[members])[group[members]]
    return sparse.csr_array((weights, (members, group[members])), (len(group), group.max() + 1))


def pair_image(checked: CheckedMatrix, metric: str, workers: Workers) -> tuple[np.ndarray, str]:
    """All pairs of elements, and the name of what is shown."""
    n = checked.n_elements
    if n > MOST_PIXELS:
        gram = Standardised.of(checked, workers).gram(averaging(pixels(n)), workers)
        return gram, f"mean {_SHOWN['pearson']}"
    metric = metric if metric in _SHOWN else "pearson"
    distances = (
        squareform(METRICS[metric].observed(checked, workers)) if n > 1 else np.zeros((1, 1))
    )
    return 1 - distances if METRICS[metric].unitless else distances, _SHOWN[metric]


def value_image(
    data: Standardised, column: np.ndarray, workers: Workers, *, standardize: bool
) -> np.ndarray:
    """(elements, columns): the means over the records that share a `column`."""
    checked, weights = data.checked, averaging(pixels(data.checked.n_elements))
    if standardize:
        image = data.group_means(weights, column, workers).T
    else:
        unscaled = replace(data, factor=1 / data.scaling.scale)
        image = (unscaled.group_means(weights, column, workers) + checked.summary.mean @ weights).T
    unaveraged = image.shape == (checked.n_elements, checked.n_records)
    if unaveraged and checked.summary.has_missing and checked.matrix.in_memory:
        image[np.isnan(checked.matrix.whole().dense())[:, np.argsort(column)]] = np.nan
    return image


def order_by_strongest(data: Standardised, cluster: np.ndarray, workers: Workers) -> np.ndarray:
    """Records by the `cluster` of elements in which they are highest, then by how high."""
    scores = data.scores(averaging(cluster), workers)
    return np.lexsort((-scores.max(axis=1), scores.argmax(axis=1)))
