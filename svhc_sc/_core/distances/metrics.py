"""The metrics. Each gives condensed distances, for the data and for any resample of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.scaling import Scaling
from ..data.tiles import DenseTile, Tile
from ..kernels import pairs, ranks
from ..kernels.correlation import MIN_SHARED, spread_floor
from ..runtime import memory
from ..runtime.audience import option_set
from ..runtime.workers import Workers
from .products import (
    IncompleteRecords,
    Products,
    ScaledTile,
    find_incomplete_records,
    observed_products,
    products_of,
    resampled_products,
)

Distances = Callable[[np.ndarray], np.ndarray]
"""A function from each record's count to condensed distances."""

_BYTES_TO_RANK_A_VALUE = 16  # the value in dense form, and its place in the sorted order
_BYTES_TO_RANK_A_CENTRED_VALUE = 64  # also its record, its element, and its rank in each thread

# For the user's function:
_MAX_KEPT_VALUES = 2**23  # in all vectors of a resample, 64 MiB; beyond that each is made anew
_NEGATIVE_TOLERANCE = 1e-9  # a distance this far below 0 is taken for rounding error
_PROBED_ELEMENTS = 8  # few, since each pair costs two calls
_UNCHANGED_SHARE = 0.9  # of their distances, above which the function ignores the counts


class Metric(ABC):
    """A distance between two elements, measured over the records."""

    unitless = True
    """Whether distances lie between 0 and 2, whatever the data's units."""
    streams = False
    """Whether `observed` can do without the data in memory."""

    @abstractmethod
    def resampled(self, checked: CheckedMatrix) -> Distances:
        """Prepare the data once, and return a function that gives any resample's distances."""

    def observed(self, checked: CheckedMatrix, workers: Workers) -> np.ndarray:
        """The distances in the data itself, where each record counts once."""
        distances = self.resampled(checked)
        return distances(np.ones(checked.n_records))


class ProductMetric(Metric):
    """A metric that follows from the sums of products."""

    streams = True

    @abstractmethod
    def scaling(self, checked: CheckedMatrix) -> Scaling:
        """How to shift and scale the elements before their products are summed."""

    @abstractmethod
    def to_distances(
        self, products: Products, holes: pairs.Holes, hole_weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        """Turn `products.pairs` into distances in place, and return them.

        `hole_weights` are the weights of the records in `holes`.
        """

    def observed(self, checked: CheckedMatrix, workers: Workers) -> np.ndarray:
        scaling = self.scaling(checked)
        incomplete = find_incomplete_records(checked, scaling)
        products = observed_products(checked, scaling, workers)
        hole_weights = np.ones(len(incomplete.records))
        return self.to_distances(products, incomplete.holes, hole_weights, scaling)

    def resampled(self, checked: CheckedMatrix) -> Distances:
        scaling = self.scaling(checked)
        incomplete = find_incomplete_records(checked, scaling)
        products_for = resampled_products(checked, scaling)

        def distances(weights: np.ndarray) -> np.ndarray:
            products = products_for(weights)
            hole_weights = weights[incomplete.records]
            return self.to_distances(products, incomplete.holes, hole_weights, scaling)

        return distances


@dataclass(frozen=True)
class Angular(ProductMetric):
    """1 - Pearson's correlation if `centred`, or else 1 - cosine."""

    centred: bool

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_correlation() if self.centred else checked.for_cosine()

    def to_distances(
        self, products: Products, holes: pairs.Holes, hole_weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        return _angular_distances(products, holes, hole_weights, centred=self.centred)


class AbsolutePearson(ProductMetric):
    """1 - |r|, for Pearson's correlation r."""

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_correlation()

    def to_distances(
        self, products: Products, holes: pairs.Holes, hole_weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        distances = _angular_distances(products, holes, hole_weights, centred=True)
        # Where r is negative, 1 - |r| = 2 - (1 - r).
        return np.subtract(2, distances, out=distances, where=distances > 1)


class Euclidean(ProductMetric):
    """The Euclidean distance, scaled up for the records that a pair does not share."""

    unitless = False

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_distance()

    def to_distances(
        self, products: Products, holes: pairs.Holes, hole_weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        distances = products.pairs
        sums = holes.element_sums(products.total_weight, products.moments[0], hole_weights)
        pairs.to_euclidean(distances, sums, products.total_weight, holes, hole_weights)
        distances /= scaling.scale[0]  # back to the data's units; all elements have this scale
        return _farthest_if_unknown(distances)


class Spearman(Metric):
    """1 - Pearson's correlation of the ranks, which are found anew in each resample."""

    def resampled(self, checked: CheckedMatrix) -> Distances:
        tile = tile_to_rank(checked)
        if checked.summary.has_missing:
            return self._ranked_by_pair(checked, tile)
        return self._ranked_by_element(checked, tile)

    @staticmethod
    def _ranked_by_pair(checked: CheckedMatrix, tile: Tile) -> Distances:
        """With missing values, an element's ranks depend on which records its partner has."""
        memory.require(
            _BYTES_TO_RANK_A_VALUE * checked.n_elements * checked.n_records,
            "Ranking pair by pair around missing values",
            f"Fill in the missing values, or use {option_set('metric', 'pearson')}.",
        )
        values = tile.dense()
        ascending = np.argsort(values, axis=1)
        return lambda weights: ranks.pairwise_spearman(values, ascending, weights)

    @staticmethod
    def _ranked_by_element(checked: CheckedMatrix, tile: Tile) -> Distances:
        ranks_for = ranker(tile)
        records = np.arange(checked.n_records)
        no_holes = IncompleteRecords.none(checked.n_elements).holes

        def distances(weights: np.ndarray) -> np.ndarray:
            ranked = replace(tile, values=ranks_for(weights).reshape(tile.values.shape))
            products = products_of([ScaledTile(ranked, None, records)], weights)
            return _angular_distances(products, no_holes, weights[:0], centred=True)

        return distances


@dataclass(frozen=True, eq=False)
class Custom(Metric):
    """The user's function of two vectors, called on the records that both elements have."""

    function: Callable[[np.ndarray, np.ndarray], float]
    unitless = False

    def ignores_counts(self, checked: CheckedMatrix) -> bool:
        """Whether the function ignores how often a record is drawn, as a maximum does.

        Such a function cannot be bootstrapped. It is tried on the first few elements.
        """
        probed = np.arange(min(checked.n_elements, _PROBED_ELEMENTS))
        distances = self.resampled(checked.take_elements(probed))
        uneven_counts = 1.0 + np.arange(checked.n_records) % 3  # 1, 2, 3, 1, ...
        drawn_once = distances(np.ones_like(uneven_counts))
        drawn_unevenly = distances(uneven_counts)
        if not drawn_once.any():
            return False
        # A distance of 0 stays 0 under any metric, and so tells nothing.
        unchanged = (drawn_once == drawn_unevenly)[drawn_once > 0]
        return bool(np.mean(unchanged) > _UNCHANGED_SHARE)

    def resampled(self, checked: CheckedMatrix) -> Distances:
        residuals_of = _residual_reader(checked)
        n_elements = checked.n_elements
        has_missing = checked.summary.has_missing

        def distance(u: np.ndarray, v: np.ndarray) -> float:
            if has_missing:
                shared = ~(np.isnan(u) | np.isnan(v))
                u = u[shared]
                v = v[shared]
            return self.function(u, v) if len(u) else np.nan

        def distances(weights: np.ndarray) -> np.ndarray:
            # The function takes no weights, so a record is repeated as often as it is drawn.
            drawn = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
            if n_elements * len(drawn) <= _MAX_KEPT_VALUES:
                vectors = [residuals_of(element)[drawn] for element in range(n_elements)]
                results = [distance(u, v) for u, v in combinations(vectors, 2)]
            else:
                results = [
                    distance(residuals_of(i)[drawn], residuals_of(j)[drawn])
                    for i, j in combinations(range(n_elements), 2)
                ]
            return _as_distances(results)

        return distances


def tile_to_rank(checked: CheckedMatrix) -> Tile:
    """Return all values as one tile. Centred zeros are no longer tied, so it is then dense."""
    if checked.record_means is None:
        return checked.matrix.whole()
    memory.require(
        _BYTES_TO_RANK_A_CENTRED_VALUE * checked.n_elements * checked.n_records,
        "Ranking the centred values",
        f"Use fewer genes, or {option_set('metric', 'pearson')}.",
    )
    return DenseTile(checked.matrix.whole().dense() - checked.record_means)


def sorted_entries(tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort each element's entries by value. Return their old places, records and values."""
    values = tile.values.ravel()
    by_element = [start + values[start:stop].argsort() for start, stop in pairwise(tile.indptr)]
    ascending = np.concatenate(by_element)
    return ascending, tile.records[ascending], values[ascending]


def ranker(tile: Tile) -> Callable[[np.ndarray], np.ndarray]:
    """Sort a tile once, and return a function from the records' counts to its entries' ranks."""
    ascending, records, values = sorted_entries(tile)

    def ranks_for(weights: np.ndarray) -> np.ndarray:
        by_entry = np.empty_like(values)
        by_entry[ascending] = ranks.weighted_ranks(tile.indptr, records, values, weights)
        return by_entry

    return ranks_for


def _angular_distances(
    products: Products, holes: pairs.Holes, hole_weights: np.ndarray, *, centred: bool
) -> np.ndarray:
    centre = float(centred)
    count = products.total_weight
    (sums, squares), unadjusted = products.moments
    floors = spread_floor(count, unadjusted[0], unadjusted[1], centre)
    if len(hole_weights):
        observed = holes.element_sums(count, products.moments[0], hole_weights)
        pairs.to_pairwise_angular(products.pairs, observed, floors, holes, hole_weights, centre)
    else:
        mean_part = centre * sums / np.sqrt(max(count, 1))
        spread = squares - np.square(mean_part)
        is_known = (spread > floors) & (count >= MIN_SHARED)
        scale = np.where(is_known, spread, np.inf) ** -0.5
        pairs.to_angular(products.pairs, scale, mean_part * scale)
    return products.pairs


def _residual_reader(checked: CheckedMatrix) -> Callable[[int], np.ndarray]:
    """A function from an element to its dense values, less any batch means and covariates."""
    matrix = checked.matrix
    values = matrix.whole().array()
    batch_means = checked.summary.batch_means(0.0) if checked.centre_batches else None
    fit = checked.fit

    def residuals_of(element: int) -> np.ndarray:
        row = values[element]
        if not isinstance(values, np.ndarray):
            row = row.toarray()
        if fit is not None:
            row = row - fit.offsets[matrix.batch, element]
            return row - matrix.covariates @ fit.slopes[:, element]
        if batch_means is not None:
            return row - batch_means[matrix.batch, element]
        return row

    return residuals_of


def _as_distances(results: list[float]) -> np.ndarray:
    """Check what the user's function returned for each pair. NaN means that it is unknown."""
    distances = np.asarray(results, dtype=np.float64)
    if distances.ndim != 1 or np.isinf(distances).any() or (distances < -_NEGATIVE_TOLERANCE).any():
        msg = "A callable `metric` must return one finite, non-negative distance for two vectors."
        raise ValueError(msg)
    return _farthest_if_unknown(np.maximum(distances, 0))


def _farthest_if_unknown(distances: np.ndarray) -> np.ndarray:
    """Replace NaN by the largest distance, in place, so that it never supports a clade."""
    unknown = np.isnan(distances)
    if unknown.any():
        distances[unknown] = np.max(distances, where=~unknown, initial=0.0)
    return distances


PEARSON = Angular(centred=True)
METRICS: dict[str, Metric] = {
    "pearson": PEARSON,
    "spearman": Spearman(),
    "cosine": Angular(centred=False),
    "abs_pearson": AbsolutePearson(),
    "euclidean": Euclidean(),
}
