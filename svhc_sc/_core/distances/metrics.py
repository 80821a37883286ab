"""The metrics. Each gives condensed distances, for the data and for any resample of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.scaling import Scaling
from ..data.tiles import Tile
from ..kernels import pairs, ranks
from ..runtime import memory
from ..runtime.workers import Workers
from .products import (
    Missing,
    Part,
    Products,
    find_missing,
    observed_products,
    products_of,
    resampled_products,
)

Distances = Callable[[np.ndarray], np.ndarray]
"""From each record's count to condensed distances."""


class Metric(ABC):
    unitless = True
    """Whether distances lie between 0 and 2, whatever the data's units."""
    streams = False
    """Whether `observed` can do without the data in memory."""

    @abstractmethod
    def resampled(self, checked: CheckedMatrix) -> Distances: ...

    def observed(self, checked: CheckedMatrix, workers: Workers) -> np.ndarray:
        return self.resampled(checked)(np.ones(checked.n_records))


class ProductMetric(Metric):
    """A metric that follows from the sums of products."""

    streams = True

    @abstractmethod
    def scaling(self, checked: CheckedMatrix) -> Scaling: ...

    @abstractmethod
    def finish(
        self, products: Products, holes: pairs.Holes, weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        """Distances, in the memory of `products`. `weights` are those of the holes' records."""

    def observed(self, checked: CheckedMatrix, workers: Workers) -> np.ndarray:
        scaling = self.scaling(checked)
        missing = find_missing(checked, scaling)
        products = observed_products(checked, scaling, workers)
        return self.finish(products, missing.holes, np.ones(len(missing.records)), scaling)

    def resampled(self, checked: CheckedMatrix) -> Distances:
        scaling = self.scaling(checked)
        missing, products = find_missing(checked, scaling), resampled_products(checked, scaling)
        return lambda weights: self.finish(
            products(weights), missing.holes, weights[missing.records], scaling
        )


@dataclass(frozen=True)
class Angular(ProductMetric):
    """1 - Pearson's correlation if `centred`, else 1 - cosine."""

    centred: bool

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_correlation() if self.centred else checked.for_cosine()

    def finish(
        self, products: Products, holes: pairs.Holes, weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        return _angular(products, holes, weights, centred=self.centred)


class AbsolutePearson(ProductMetric):
    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_correlation()

    def finish(
        self, products: Products, holes: pairs.Holes, weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        distances = _angular(products, holes, weights, centred=True)
        return np.subtract(2, distances, out=distances, where=distances > 1)


class Euclidean(ProductMetric):
    unitless = False

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        return checked.for_distance()

    def finish(
        self, products: Products, holes: pairs.Holes, weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        distances = products.pairs
        pairs.to_euclidean(distances, products.moments[0, 1], products.total, holes, weights)
        distances /= scaling.scale[0]
        return _farthest_if_unknown(distances)


class Spearman(Metric):
    def resampled(self, checked: CheckedMatrix) -> Distances:
        tile = checked.matrix.whole()
        if checked.summary.has_missing:
            memory.require(
                16 * checked.n_elements * checked.n_records,
                "Ranking pair by pair around missing values",
                "Fill in the missing values, or use metric='pearson'.",
            )
            values = tile.dense()
            ascending = np.argsort(values, axis=1)
            return lambda weights: ranks.pairwise_spearman(values, ascending, weights)
        rank, records = ranker(tile), np.arange(checked.n_records)
        holes = Missing.none(checked.n_elements).holes

        def distances(weights: np.ndarray) -> np.ndarray:
            ranked = replace(tile, values=rank(weights).reshape(tile.values.shape))
            products = products_of([Part(ranked, None, records)], weights)
            return _angular(products, holes, weights[:0], centred=True)

        return distances


@dataclass(frozen=True, eq=False)
class Custom(Metric):
    """The user's function of two vectors, called on the records that both elements have."""

    function: Callable[[np.ndarray, np.ndarray], float]
    unitless = False

    def is_an_extreme(self, checked: CheckedMatrix) -> bool:
        """Whether it ignores how often a record is drawn, as a maximum does."""
        distances = self.resampled(checked.take_elements(np.arange(min(checked.n_elements, 8))))
        counts = 1.0 + np.arange(checked.n_records) % 3
        once, uneven = distances(np.ones_like(counts)), distances(counts)
        return bool(once.any() and np.mean((once == uneven)[once > 0]) > 0.9)

    def resampled(self, checked: CheckedMatrix) -> Distances:
        values, n = checked.matrix.whole().array(), checked.n_elements
        means = checked.summary.batch_means(0.0) if checked.centre_batches else None
        has_missing, fit, matrix = checked.summary.has_missing, checked.fit, checked.matrix

        def vector(element: int, drawn: np.ndarray) -> np.ndarray:
            row = values[element] if isinstance(values, np.ndarray) else values[element].toarray()
            if fit is not None:
                row = (
                    row
                    - fit.offsets[matrix.batch, element]
                    - matrix.covariates @ fit.slopes[:, element]
                )
            elif means is not None:
                row = row - means[matrix.batch, element]
            return row[drawn]

        def distance(u: np.ndarray, v: np.ndarray) -> float:
            if has_missing:
                shared = ~(np.isnan(u) | np.isnan(v))
                u, v = u[shared], v[shared]
            return self.function(u, v) if len(u) else np.nan

        def distances(weights: np.ndarray) -> np.ndarray:
            drawn = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
            if n * len(drawn) <= 2**23:
                vectors = combinations([vector(i, drawn) for i in range(n)], 2)
                results = [distance(u, v) for u, v in vectors]
            else:
                indices = combinations(range(n), 2)
                results = [distance(vector(i, drawn), vector(j, drawn)) for i, j in indices]
            return _checked(results)

        return distances


def ranker(tile: Tile) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the records' counts to the ranks of the tile's entries."""
    indptr, records, values = tile.indptr, tile.records, tile.values.ravel()
    ascending = np.lexsort((values, np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))))
    return lambda weights: ranks.weighted_ranks(indptr, records, values, ascending, weights)


def _angular(
    products: Products, holes: pairs.Holes, weights: np.ndarray, *, centred: bool
) -> np.ndarray:
    pairs.to_angular(
        products.pairs, products.moments, products.total, holes, weights, float(centred)
    )
    return products.pairs


def _farthest_if_unknown(distances: np.ndarray) -> np.ndarray:
    """NaN is never support: such a pair is as far apart as any."""
    unknown = np.isnan(distances)
    if unknown.any():
        distances[unknown] = np.max(distances, where=~unknown, initial=0.0)
    return distances


def _checked(results: list[float]) -> np.ndarray:
    distances = np.asarray(results, dtype=np.float64)
    if distances.ndim != 1 or np.isinf(distances).any() or (distances < -1e-9).any():
        msg = "A callable `metric` must return one finite, non-negative distance for two vectors."
        raise ValueError(msg)
    return _farthest_if_unknown(np.maximum(distances, 0))


PEARSON = Angular(centred=True)
METRICS: dict[str, Metric] = {
    "pearson": PEARSON,
    "spearman": Spearman(),
    "cosine": Angular(centred=False),
    "abs_pearson": AbsolutePearson(),
    "euclidean": Euclidean(),
}
