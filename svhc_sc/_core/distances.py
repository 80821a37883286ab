"""The metrics. Each gives condensed distances, for the data and for any resample of it.

Most follow from the weighted sums of products of all pairs of elements. As in `Scaling`, v is a
scaled value, y is v less its batch's offset and its covariates, and w is a record's count.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from .data.checked import CheckedMatrix, Correction, Scaling
from .data.matrix import Chunk, DenseTile, Tile, cannot_stream
from .data.pair_sums import ROWS_AT_ONCE, Summand, add_dense_products, add_pair_sums
from .data.passes import accumulate
from .kernels import pairs, sweep
from .kernels.correlation import MIN_SHARED, constant_floor
from .kernels.lanes import LANES, lane_array
from .runtime import audience, memory
from .runtime.audience import option_set
from .runtime.workers import Workers

Distances = Callable[[np.ndarray], np.ndarray]
"""A function from each record's count to condensed distances."""

_BYTES_TO_RANK_A_VALUE = 16  # the value in dense form, and its place in the sorted order
_BYTES_TO_RANK_A_CENTRED_VALUE = 64  # also its record, its element, and its rank in each thread
_BYTES_PER_INCOMPLETE_VALUE = 48  # an allowance for it, and the copies made on the way to `Holes`
_MATRIX_BYTES = 32  # times the square of the number of genes, with the copies on the way
_GENES_PER_PASS = 2000  # more would waste time on pairs between sets, and fewer on reading the data
_TILES_AT_ONCE = 16  # summing a tile's products copies it, so not all are taken together
_CALLING_THREAD = Workers()

# For the user's function:
_MAX_KEPT_VALUES = 2**23  # in all vectors of a resample, 64 MiB; beyond that each is made anew
_NEGATIVE_TOLERANCE = 1e-9  # a distance this far below 0 is taken for rounding error

# For `PairBlocks`:
_MAX_RECORDS = 4096  # so that a block's counts stay in the cache
_MAX_PRODUCTS = 4e9  # N² M: a block then takes seconds, and cannot be interrupted


@dataclass(frozen=True, eq=False)
class Metric:
    """A distance between two elements, measured over the records that both have."""

    name: str
    unitless: bool = True  # distances lie between 0 and 2, whatever the data's units
    from_products: bool = True  # so that `observed` does not need the data in memory
    angular: bool = False  # it is 1 less the inner product of two standardised vectors
    centred: bool = True  # those vectors have their mean taken out
    function: Callable[..., float] | None = None  # the user's, of two vectors

    def scaling(self, checked: CheckedMatrix) -> Scaling:
        """How to shift and scale the elements before their products are summed."""
        if self.name == "euclidean":
            return checked.for_distance()
        return checked.for_correlation() if self.centred else checked.for_cosine()

    def observed(self, checked: CheckedMatrix, workers: Workers) -> np.ndarray:
        """The distances in the data itself, where each record counts once."""
        if not self.from_products:
            return self.resampled(checked)(np.ones(checked.n_records))
        scaling = self.scaling(checked)
        holes, incomplete = _find_holes(checked, scaling)
        empty = partial(_Products.empty, checked.n_elements)
        add_chunk = partial(_add_chunk, scaling, checked.summary.has_missing)
        with workers.report.stage(f"comparing {audience.elements()}") as advance:
            products = accumulate(checked.matrix, empty, add_chunk, workers, advance)
        return self._distances(products, holes, np.ones(len(incomplete)), scaling)

    def resampled(self, checked: CheckedMatrix) -> Distances:
        """Prepare the data once, and return a function that gives any resample's distances."""
        if self.function is not None:
            return _custom_distances(self.function, checked)
        if self.name == "spearman":
            return _spearman_distances(checked)
        scaling = self.scaling(checked)
        holes, incomplete = _find_holes(checked, scaling)
        scaled = partial(_scaled_tile, scaling, checked.summary.has_missing)
        tiles = [scaled(chunk, span) for chunk in checked.matrix.chunks() for span in chunk.spans()]

        def distances(weights: np.ndarray) -> np.ndarray:
            products = _Products.empty(checked.n_elements)
            for start in range(0, len(tiles), _TILES_AT_ONCE):
                products.add(tiles[start : start + _TILES_AT_ONCE], weights, _CALLING_THREAD)
            return self._distances(products, holes, weights[incomplete], scaling)

        return distances

    def _distances(
        self, products: _Products, holes: pairs.Holes, hole_weights: np.ndarray, scaling: Scaling
    ) -> np.ndarray:
        """Turn `products.pairs` into distances in place, given the weights of the `holes`."""
        distances = products.pairs
        count = products.total_weight
        observed = holes.element_sums(count, products.moments[0], hole_weights)
        if self.name == "euclidean":  # which is scaled up for the records that a pair lacks
            pairs.to_euclidean(distances, observed, count, holes, hole_weights)
            distances /= scaling.scale[0]  # back to the data's units; all elements have this scale
            return _farthest_if_unknown(distances)

        centre = float(self.centred)
        if len(hole_weights):
            floors = constant_floor(count, products.moments[1, 0], products.moments[1, 1], centre)
            pairs.to_pairwise_angular(distances, observed, floors, holes, hole_weights, centre)
        else:
            products.to_angular(centre)
        if self.name == "abs_pearson":  # where r is negative, 1 - |r| = 2 - (1 - r)
            np.subtract(2, distances, out=distances, where=distances > 1)
        return distances


PEARSON = Metric("pearson", angular=True)
METRICS = {
    "pearson": PEARSON,
    "spearman": Metric("spearman", from_products=False),
    "cosine": Metric("cosine", angular=True, centred=False),
    "abs_pearson": Metric("abs_pearson"),
    "euclidean": Metric("euclidean", unitless=False),
}


def correlation_matrix(
    checked: CheckedMatrix, workers: Workers, metric: Metric = PEARSON
) -> np.ndarray:
    """The correlations of all pairs of genes, with zeros on the diagonal."""
    n_genes = checked.n_elements
    what = f"Correlating {n_genes:,} genes"
    memory.require(_MATRIX_BYTES * n_genes**2, what, "Use fewer or smaller modules.")
    if n_genes < 2:
        return np.zeros((n_genes, n_genes))
    return squareform(1 - metric.observed(checked, workers))


def correlations_within(
    checked: CheckedMatrix, gene_sets: Sequence[np.ndarray], workers: Workers
) -> Iterator[np.ndarray]:
    """Yield each set's `correlation_matrix`. Several sets share a pass over the data."""
    start = 0
    while start < len(gene_sets):
        genes = np.unique(gene_sets[start])
        stop = start + 1
        while stop < len(gene_sets) and len(genes) + len(gene_sets[stop]) <= _GENES_PER_PASS:
            genes = np.union1d(genes, gene_sets[stop])
            stop += 1
        correlations = correlation_matrix(checked.take_elements(genes), workers)
        for gene_set in gene_sets[start:stop]:
            places = np.searchsorted(genes, gene_set)
            yield correlations[np.ix_(places, places)]
        start = stop


class _ScaledTile(NamedTuple):
    tile: Tile  # of v, without NaN
    correction: Correction | None  # which would turn it into y
    records: np.ndarray  # their positions in the matrix


@dataclass
class _Products:
    """Sums over records. Missing values count as 0; `Holes` lets a metric take them out again."""

    pairs: np.ndarray  # condensed Σ w y_i y_j
    moments: np.ndarray  # (2, 2, N): Σ w ((y, y²), (v, v²))
    total_weight: float  # Σ w

    @classmethod
    def empty(cls, n_elements: int) -> _Products:
        return cls(np.zeros(n_elements * (n_elements - 1) // 2), np.zeros((2, 2, n_elements)), 0.0)

    def __add__(self, other: _Products) -> _Products:
        total_weight = self.total_weight + other.total_weight
        return _Products(self.pairs + other.pairs, self.moments + other.moments, total_weight)

    def add(self, tiles: list[_ScaledTile], weights: np.ndarray | None, workers: Workers) -> None:
        """Add the records of `tiles`. The `weights` are of all records, or None for 1 each.

        The products of v are summed first and corrected afterwards, so a sparse tile stays sparse.
        With c a record's row of the correction's basis and B its coefficients, y = v - Bᵀc, and

            Σ w y yᵀ = Σ w v vᵀ - Bᵀ U - Uᵀ B,  where U = Σ w c (v - Bᵀc / 2)ᵀ
        """
        n_elements = self.moments.shape[2]
        summands = [
            Summand(tile, np.ones(len(records)) if weights is None else weights[records])
            for tile, _, records in tiles
        ]
        add_pair_sums(summands, self.pairs[None], n_elements, workers)
        moments = workers.map(lambda summand: summand.tile.sums(summand.weights), summands)

        coefficient_rows: list[np.ndarray] = []  # of every tile's B
        cross_rows: list[np.ndarray] = []  # of every tile's U
        for scaled, summand, tile_moments in zip(tiles, summands, moments, strict=True):
            self.total_weight += summand.weights.sum()
            self.moments += tile_moments  # to those of both y and v
            if scaled.correction is None:
                continue
            basis, coefficients = scaled.correction
            weighted_basis = basis * summand.weights[:, None]
            if len(coefficients) == 1:  # only the offset: c is 1, and Σ w v is known already
                with_values = tile_moments[:1]
            else:
                with_values = (scaled.tile.array() @ weighted_basis).T
            cross = with_values - (weighted_basis.T @ basis) @ coefficients / 2
            coefficient_rows.extend(coefficients)
            cross_rows.extend(cross)
            self.moments[0, 0] -= weighted_basis.sum(axis=0) @ coefficients
            self.moments[0, 1] -= 2 * (coefficients * cross).sum(axis=0)

        if coefficient_rows:  # Bᵀ U + Uᵀ B is the single product of [Bᵀ Uᵀ] and [Uᵀ Bᵀ]ᵀ
            left = np.column_stack(coefficient_rows + cross_rows)
            right = -np.column_stack(cross_rows + coefficient_rows)
            workers.map(
                lambda row: add_dense_products(left, right, row, row + ROWS_AT_ONCE, self.pairs),
                range(0, n_elements, ROWS_AT_ONCE),
            )

    def to_angular(self, centre: float) -> np.ndarray:
        """Turn the `pairs` of complete data into 1 - r, or with a `centre` of 0 into 1 - cosine."""
        count = self.total_weight
        (sums, squares), unadjusted = self.moments
        mean_part = centre * sums / np.sqrt(max(count, 1))
        squares = squares - np.square(mean_part)
        varies = squares > constant_floor(count, unadjusted[0], unadjusted[1], centre)
        scale = np.where(varies & (count >= MIN_SHARED), squares, np.inf) ** -0.5
        pairs.to_angular(self.pairs, scale, mean_part * scale)
        return self.pairs


def _scaled_tile(scaling: Scaling, has_missing: bool, chunk: Chunk, span: slice) -> _ScaledTile:
    tile = scaling.filled(chunk, span) if has_missing else scaling.tile(chunk, span)
    return _ScaledTile(tile, scaling.correction(chunk, span), chunk.records[span])


def _add_chunk(
    scaling: Scaling, has_missing: bool, products: _Products, chunk: Chunk, workers: Workers
) -> None:
    tiles = workers.map(partial(_scaled_tile, scaling, has_missing, chunk), chunk.spans())
    products.add(tiles, None, workers)


def _find_holes(checked: CheckedMatrix, scaling: Scaling) -> tuple[pairs.Holes, np.ndarray]:
    """Load the y of the records that have a missing value. Also return those records."""
    records = np.empty(0, np.int64)
    values = np.empty((checked.n_elements, 0))
    if checked.summary.has_missing:
        if not checked.matrix.in_memory:
            raise ValueError(cannot_stream("Data with missing values"))
        has_nan = np.zeros(checked.n_records, dtype=bool)
        for chunk in checked.matrix.chunks():
            for span in chunk.spans():
                tile = chunk.tile(span)
                has_nan[chunk.records[span][tile.records[np.isnan(tile.values.ravel())]]] = True
        records = np.flatnonzero(has_nan)
        memory.require(
            _BYTES_PER_INCOMPLETE_VALUE * len(records) * checked.n_elements,
            f"The {len(records):,} {audience.records()} with missing values",
            "Fill in the missing values, or select less of the data.",
        )
        values = np.empty((checked.n_elements, len(records)))
        for chunk in checked.matrix.take_records(records).chunks():
            for span in chunk.spans():
                values[:, chunk.records[span]] = scaling.dense(chunk, span)

    missing = np.isnan(values)
    hole_elements, hole_records = np.nonzero(missing)
    holes = pairs.Holes(
        values=np.ascontiguousarray(np.where(missing, 0.0, values).T),
        observed=np.ascontiguousarray(~missing.T, dtype=np.float64),
        indptr=np.searchsorted(hole_elements, np.arange(len(values) + 1)),
        records=hole_records.astype(np.uint32),
        elements=hole_elements.astype(np.uint32),
    )
    return holes, records


def _spearman_distances(checked: CheckedMatrix) -> Distances:
    """1 - Pearson's correlation of the ranks, which are found anew in each resample."""
    tile = tile_to_rank(checked)
    if checked.summary.has_missing:  # an element's ranks then depend on its partner's records
        memory.require(
            _BYTES_TO_RANK_A_VALUE * checked.n_elements * checked.n_records,
            "Ranking pair by pair around missing values",
            f"Fill in the missing values, or use {option_set('metric', 'pearson')}.",
        )
        values = tile.dense()
        return partial(sweep.pairwise_spearman, values, np.argsort(values, axis=1))
    ranks_for = ranker(tile)
    records = np.arange(checked.n_records)

    def distances(weights: np.ndarray) -> np.ndarray:
        ranked = replace(tile, values=ranks_for(weights).reshape(tile.values.shape))
        products = _Products.empty(checked.n_elements)
        products.add([_ScaledTile(ranked, None, records)], weights, _CALLING_THREAD)
        return products.to_angular(centre=1.0)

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
        by_entry[ascending] = sweep.weighted_ranks(tile.indptr, records, values, weights)
        return by_entry

    return ranks_for


def _custom_distances(function: Callable[..., float], checked: CheckedMatrix) -> Distances:
    """Call the user's function on each pair of elements, less any batch means and covariates."""
    matrix, fit = checked.matrix, checked.fit
    values = matrix.whole().array()
    batch_means = checked.summary.batch_means(0.0) if checked.centre_batches else None
    has_missing = checked.summary.has_missing

    def vector(element: int, drawn: np.ndarray) -> np.ndarray:
        row = values[element] if isinstance(values, np.ndarray) else values[element].toarray()
        if fit is not None:
            row = row - fit.offsets[matrix.batch, element]
            row = row - matrix.covariates @ fit.slopes[:, element]
        elif batch_means is not None:
            row = row - batch_means[matrix.batch, element]
        return row[drawn]

    def distance(u: np.ndarray, v: np.ndarray) -> float:
        if has_missing:
            shared = ~(np.isnan(u) | np.isnan(v))
            u, v = u[shared], v[shared]
        return function(u, v) if len(u) else np.nan

    def distances(weights: np.ndarray) -> np.ndarray:
        # The function takes no weights, so a record is repeated as often as it is drawn.
        drawn = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
        vector_of: Callable[[int], np.ndarray] = partial(vector, drawn=drawn)
        if checked.n_elements * len(drawn) <= _MAX_KEPT_VALUES:
            vector_of = cache(vector_of)
        all_pairs = combinations(range(checked.n_elements), 2)
        found = np.array([distance(vector_of(i), vector_of(j)) for i, j in all_pairs], np.float64)
        if found.ndim != 1 or np.isinf(found).any() or (found < -_NEGATIVE_TOLERANCE).any():
            msg = "A callable `metric` must return one finite, non-negative distance for a pair."
            raise ValueError(msg)
        return _farthest_if_unknown(np.maximum(found, 0))

    return distances


def _farthest_if_unknown(distances: np.ndarray) -> np.ndarray:
    """Replace NaN by the largest distance, in place, so that it never supports a clade."""
    unknown = np.isnan(distances)
    if unknown.any():
        distances[unknown] = np.max(distances, where=~unknown, initial=0.0)
    return distances


class PairBlocks:
    """Angular distances of a small dense matrix, for a block of resamples at a time.

    At this size a matrix product per resample spends most of its time outside BLAS.
    """

    @staticmethod
    def suits(checked: CheckedMatrix, metric: Metric) -> bool:
        n_products = checked.n_elements**2 * checked.n_records
        is_small = checked.n_records <= _MAX_RECORDS and n_products <= _MAX_PRODUCTS
        return metric.angular and is_small and not sparse.issparse(checked.matrix.source)

    def __init__(self, checked: CheckedMatrix, metric: Metric) -> None:
        matrix = checked.matrix
        scaling = metric.scaling(checked)
        versions = [matrix.whole().rescaled(scaling.shift, scaling.scale).dense()]
        if scaling.offsets is not None:
            fit = scaling.offsets[matrix.batch] + matrix.covariates @ scaling.slopes
            versions.insert(0, versions[0] - fit.T)
        missing = np.isnan(versions[0])
        powers = [~missing]
        for values in np.where(missing, 0.0, versions):
            powers += [values, values**2]
        # 1, y and y², and then v and v² if those differ, as (3 or 5, N, M). 0 where missing.
        self.powers = np.array(powers, dtype=np.float64, order="C")
        hole_elements, hole_records = np.nonzero(missing)
        self.elements = pairs.ElementArrays(
            values=self.powers[1],
            observed=self.powers[0],
            indptr=np.searchsorted(hole_elements, np.arange(checked.n_elements + 1)),
            missing=hole_records.astype(np.uint32),
            centre=float(metric.centred),
        )

    def node_sums(self, next_ancestor: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The sum of the distances between each node's two sides, (LANES, nodes).

        Elements are in leaf order. `next_ancestor[i]` is the lowest common ancestor of i and i + 1.
        """
        sums = lane_array(len(next_ancestor), np.float64)
        pairs.node_sums(*self._kernel_arguments(counts), next_ancestor, sums)
        return sums.T

    def distances(self, counts: np.ndarray) -> np.ndarray:
        """Each resample's condensed distances, (LANES, pairs), from `counts` of (M, LANES)."""
        return pairs.all_distances(*self._kernel_arguments(counts))

    def _kernel_arguments(self, counts: np.ndarray) -> tuple[Any, Any, Any, Any, Any]:
        _, n_elements, n_records = self.powers.shape
        sums = self.powers @ counts
        element_sums = lane_array(4 * n_elements, np.float64).reshape(4, n_elements, LANES)
        element_sums[:3] = sums[:3]
        # The last two sums are those before any correction, whether or not there is one.
        element_sums[3] = constant_floor(sums[0], sums[-2], sums[-1], self.elements.centre)
        weighted = lane_array(n_records, np.float64)
        row = lane_array(n_elements + pairs.SPARE_ROWS, np.float64)
        return self.elements, counts, element_sums, weighted, row
