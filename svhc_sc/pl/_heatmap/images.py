"""The matrices that a heatmap shows, averaged down to a size that a figure can hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from ..._core.data.checked import CheckedMatrix
from ..._core.data.standardised import Standardised
from ..._core.distances.metrics import METRICS
from ..._core.runtime.workers import Workers

MOST_PIXELS = 2000  # along one side; it bounds the memory, whatever the size of the data
_QUANTITY_OF_METRIC = {
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "cosine": "cosine similarity",
    "euclidean": "Euclidean distance",
}


def pixel_of_each(n_positions: int) -> np.ndarray:
    """The pixel of each row or column. If there are too many, neighbours share one."""
    n_pixels = min(n_positions, MOST_PIXELS)
    return np.arange(n_positions) * n_pixels // n_positions


def pair_image(checked: CheckedMatrix, metric: str, workers: Workers) -> tuple[np.ndarray, str]:
    """The similarity or distance of all pairs of elements, and the name of that quantity."""
    n_elements = checked.n_elements
    if n_elements > MOST_PIXELS:
        # The mean correlation between two pixels' elements is the product of their mean z-scores,
        # so the matrix of all pairs is never formed.
        weights = _averaging_weights(pixel_of_each(n_elements))
        image = Standardised.of(checked, workers).gram(weights, workers)
        return image, f"mean {_QUANTITY_OF_METRIC['pearson']}"

    if metric not in _QUANTITY_OF_METRIC:
        metric = "pearson"
    if n_elements > 1:
        distances = squareform(METRICS[metric].observed(checked, workers))
    else:
        distances = np.zeros((1, 1))
    image = 1 - distances if METRICS[metric].unitless else distances
    return image, _QUANTITY_OF_METRIC[metric]


def expression_image(
    data: Standardised, column_of_record: np.ndarray, workers: Workers, *, standardize: bool
) -> np.ndarray:
    """The means over the records that share a column, of shape (pixels of elements, columns)."""
    checked = data.checked
    weights = _averaging_weights(pixel_of_each(checked.n_elements))
    if standardize:
        means = data.group_means(weights, column_of_record, workers)
    else:
        # Undo the scaling, and then the centring.
        unscaled = replace(data, factor=1 / data.scaling.scale)
        means = unscaled.group_means(weights, column_of_record, workers)
        means = means + checked.summary.mean @ weights
    image = means.T

    # Where a pixel is a single value, a missing one is shown as missing and not as filled in.
    is_unaveraged = image.shape == (checked.n_elements, checked.n_records)
    if is_unaveraged and checked.summary.has_missing and checked.matrix.in_memory:
        is_missing = np.isnan(checked.matrix.whole().dense())
        image[is_missing[:, np.argsort(column_of_record)]] = np.nan
    return image


def order_by_strongest(
    data: Standardised, cluster_of_element: np.ndarray, workers: Workers
) -> np.ndarray:
    """Order the records by the cluster in which they are highest, and then by how high."""
    scores = data.scores(_averaging_weights(cluster_of_element), workers)  # (records, clusters)
    return np.lexsort((-scores.max(axis=1), scores.argmax(axis=1)))


def _averaging_weights(groups: np.ndarray) -> sparse.csr_array:
    """The weights of each group's mean, of shape (elements, groups). Group -1 is left out."""
    members = np.flatnonzero(groups >= 0)
    group_of_member = groups[members]
    group_sizes = np.bincount(group_of_member)
    weights = 1 / group_sizes[group_of_member]
    shape = (len(groups), groups.max() + 1)
    return sparse.csr_array((weights, (members, group_of_member)), shape)
