"""The matrices that a heatmap shows, averaged down to a size that a figure can hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import squareform

from ..._core.data.checked import CheckedMatrix
from ..._core.data.standardised import Standardised
from ..._core.distances.metrics import METRICS
from ..._core.runtime.workers import Workers

MOST_PIXELS = 2000  # along one side; it bounds the memory, whatever the size of the data
_VALUES_AT_ONCE = 2**22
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


class GenesInRows:
    """The values of a tree of genes, which may be streamed."""

    def __init__(self, checked: CheckedMatrix, workers: Workers) -> None:
        self._data = Standardised.of(checked, workers)
        self._workers = workers

    def scores(self, cluster_of_row: np.ndarray) -> np.ndarray:
        """The mean z-scores, as (columns, clusters)."""
        return self._data.scores(_averaging_weights(cluster_of_row), self._workers)

    def image(self, image_column: np.ndarray, *, standardize: bool) -> np.ndarray:
        return expression_image(self._data, image_column, self._workers, standardize=standardize)


@dataclass(frozen=True, eq=False)
class GenesInColumns:
    """The same for a tree of samples. Z-scores of each sample would show only genes' abundance."""

    checked: CheckedMatrix

    def scores(self, cluster_of_row: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._means(cluster_of_row, standardize=True).T)

    def image(self, image_column: np.ndarray, *, standardize: bool) -> np.ndarray:
        by_gene = self._means(pixel_of_each(self.checked.n_elements), standardize=standardize)
        return _observed_means(by_gene.T, _averaging_weights(image_column)).T

    def _means(self, group_of_row: np.ndarray, *, standardize: bool) -> np.ndarray:
        """(groups, genes). Of many cells, only a few genes are made dense at a time."""
        matrix = self.checked.matrix
        weights = _averaging_weights(group_of_row)
        means = np.empty((weights.shape[1], matrix.n_records), np.float32)
        n_at_once = max(1, _VALUES_AT_ONCE // matrix.n_elements)
        for start in range(0, matrix.n_records, n_at_once):
            genes = slice(start, start + n_at_once)
            values = pd.DataFrame(matrix.take_records(genes).whole().dense(), dtype=np.float64)
            if standardize:
                spread = values.std(ddof=0).where(values.max() > values.min(), np.inf)
                values = (values - values.mean()) / spread
            means[:, genes] = _observed_means(values.to_numpy(), weights)
        return means


def _observed_means(values: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Average groups of rows. A mean is missing only if all its values are."""
    with np.errstate(invalid="ignore"):
        return (weights.T @ np.nan_to_num(values)) / (weights.T @ np.isfinite(values))


def _averaging_weights(groups: np.ndarray) -> sparse.csr_array:
    """The weights of each group's mean, of shape (elements, groups). Group -1 is left out."""
    members = np.flatnonzero(groups >= 0)
    group_of_member = groups[members]
    group_sizes = np.bincount(group_of_member)
    weights = 1 / group_sizes[group_of_member]
    shape = (len(groups), groups.max() + 1)
    return sparse.csr_array((weights, (members, group_of_member)), shape)
