"""The metrics. Each gives condensed distances, for the data and for any resample of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from .data.checked import CheckedMatrix, Correction, Scaling
from .data.matrix import Chunk, DenseTile, Matrix, Tile, cannot_stream
from .data.pair_sums import ROWS_AT_ONCE, Summand, add_dense_products, add_pair_sums
from .data.passes import accumulate
from .kernels import pairs
from .kernels import pairs as pair_lanes
from .kernels import sweep as ranks
from .kernels.correlation import MIN_SHARED, spread_floor
from .kernels.lanes import LANES, lane_array
from .kernels.pairs import Holes
from .runtime import audience, memory
from .runtime.audience import option_set
from .runtime.workers import Workers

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


# --- Weighted sums of products of all pairs of elements: what most metrics are made from ---
#
# As in `Scaling`, v is a scaled value, and y is v less its batch's offset and its covariates.

_CALLING_THREAD = Workers()
_TILES_AT_ONCE = 16  # summing a tile's products copies it, so not all are taken together
_BYTES_PER_INCOMPLETE_VALUE = 48  # an allowance for it, and the copies made on the way to `Holes`


@dataclass(frozen=True, eq=False)
class ScaledTile:
    """A tile of v without NaN, the correction that would turn it into y, and where it is."""

    tile: Tile
    correction: Correction | None
    records: np.ndarray  # their positions in the matrix


@dataclass
class Products:
    """Sums over records. Missing values count as 0; `Holes` lets a metric take them out again."""

    pairs: np.ndarray  # condensed Σ w y_i y_j
    moments: np.ndarray  # (2, 2, N): Σ w ((y, y²), (v, v²))
    total_weight: float  # Σ w

    @classmethod
    def empty(cls, n_elements: int) -> Products:
        n_pairs = n_elements * (n_elements - 1) // 2
        return cls(pairs=np.zeros(n_pairs), moments=np.zeros((2, 2, n_elements)), total_weight=0.0)

    @property
    def n_elements(self) -> int:
        return self.moments.shape[2]

    def __add__(self, other: Products) -> Products:
        return Products(
            pairs=self.pairs + other.pairs,
            moments=self.moments + other.moments,
            total_weight=self.total_weight + other.total_weight,
        )

    def add(
        self, tiles: Sequence[ScaledTile], weights: Sequence[np.ndarray], workers: Workers
    ) -> None:
        """Add the records of `tiles`. `weights` has an array for each tile.

        The products of v are summed first and corrected afterwards, so a sparse tile stays sparse.
        With c a record's row of the correction's basis and B its coefficients, y = v - Bᵀc, and

            Σ w y yᵀ = Σ w v vᵀ - Bᵀ U - Uᵀ B,  where U = Σ w c (v - Bᵀc / 2)ᵀ
        """
        summands = [
            Summand(scaled.tile, tile_weights)
            for scaled, tile_weights in zip(tiles, weights, strict=True)
        ]
        add_pair_sums(summands, self.pairs[None], self.n_elements, workers)
        moments = workers.map(lambda summand: summand.tile.sums(summand.weights), summands)

        coefficient_rows: list[np.ndarray] = []  # of every tile's B
        cross_rows: list[np.ndarray] = []  # of every tile's U
        for scaled, tile_weights, tile_moments in zip(tiles, weights, moments, strict=True):
            self.total_weight += tile_weights.sum()
            self.moments += tile_moments  # to those of both y and v
            if scaled.correction is None:
                continue
            basis, coefficients = scaled.correction
            weighted_basis = basis * tile_weights[:, None]
            if len(coefficients) == 1:  # only the offset: c is 1, and Σ w v is known already
                with_values = tile_moments[:1]
            else:
                with_values = (scaled.tile.array() @ weighted_basis).T
            cross = with_values - (weighted_basis.T @ basis) @ coefficients / 2
            coefficient_rows.extend(coefficients)
            cross_rows.extend(cross)
            self.moments[0, 0] -= weighted_basis.sum(axis=0) @ coefficients
            self.moments[0, 1] -= 2 * (coefficients * cross).sum(axis=0)
        if coefficient_rows:
            self._correct_pairs(coefficient_rows, cross_rows, workers)

    def _correct_pairs(
        self, coefficient_rows: list[np.ndarray], cross_rows: list[np.ndarray], workers: Workers
    ) -> None:
        """Subtract Bᵀ U + Uᵀ B from `pairs`, as the single product of [Bᵀ Uᵀ] and -[Uᵀ Bᵀ]ᵀ."""
        left = np.column_stack(coefficient_rows + cross_rows)
        right = -np.column_stack(cross_rows + coefficient_rows)

        def correct_rows(start: int) -> None:
            add_dense_products(left, right, start, start + ROWS_AT_ONCE, self.pairs)

        workers.map(correct_rows, range(0, self.n_elements, ROWS_AT_ONCE))


@dataclass(frozen=True, eq=False)
class IncompleteRecords:
    """The records that have a missing value."""

    holes: Holes
    records: np.ndarray  # their positions in the matrix

    @classmethod
    def of(cls, values: np.ndarray, records: np.ndarray) -> IncompleteRecords:
        """List the holes in `values`, (N, records), which holds only these records."""
        missing = np.isnan(values)
        hole_elements, hole_records = np.nonzero(missing)
        holes = Holes(
            values=np.ascontiguousarray(np.where(missing, 0.0, values).T),
            observed=np.ascontiguousarray(~missing.T, dtype=np.float64),
            indptr=np.searchsorted(hole_elements, np.arange(len(values) + 1)),
            records=hole_records.astype(np.uint32),
            elements=hole_elements.astype(np.uint32),
        )
        return cls(holes, records)

    @classmethod
    def none(cls, n_elements: int) -> IncompleteRecords:
        """Those of complete data."""
        return cls.of(np.empty((n_elements, 0)), np.empty(0, np.int64))


def observed_products(checked: CheckedMatrix, scaling: Scaling, workers: Workers) -> Products:
    """Sum the products of the data itself, in one pass."""
    empty = partial(Products.empty, checked.n_elements)
    add_chunk = partial(_add_chunk, scaling, checked.summary.has_missing)
    with workers.report.stage(f"comparing {audience.elements()}") as advance:
        return accumulate(checked.matrix, empty, add_chunk, workers, advance)


def resampled_products(
    checked: CheckedMatrix, scaling: Scaling
) -> Callable[[np.ndarray], Products]:
    """Return a function from the records' counts to products. It keeps all tiles in memory."""
    tiles = [
        _scaled_tile(scaling, checked.summary.has_missing, chunk, span)
        for chunk in checked.matrix.chunks()
        for span in chunk.spans()
    ]
    return partial(products_of, tiles)


def products_of(tiles: Sequence[ScaledTile], weights: np.ndarray) -> Products:
    """Sum the products of `tiles`, given a weight for every record of the matrix."""
    n_elements = len(tiles[0].tile.indptr) - 1
    products = Products.empty(n_elements)
    for start in range(0, len(tiles), _TILES_AT_ONCE):
        some_tiles = tiles[start : start + _TILES_AT_ONCE]
        tile_weights = [weights[scaled.records] for scaled in some_tiles]
        products.add(some_tiles, tile_weights, _CALLING_THREAD)
    return products


def find_incomplete_records(checked: CheckedMatrix, scaling: Scaling) -> IncompleteRecords:
    """Find the records that have a missing value, and load their y in dense form."""
    if not checked.summary.has_missing:
        return IncompleteRecords.none(checked.n_elements)
    if not checked.matrix.in_memory:
        raise ValueError(cannot_stream("Data with missing values"))
    records = _records_with_nan(checked.matrix)
    memory.require(
        _BYTES_PER_INCOMPLETE_VALUE * len(records) * checked.n_elements,
        f"The {len(records):,} {audience.records()} with missing values",
        "Fill in the missing values, or select less of the data.",
    )
    values = np.empty((checked.n_elements, len(records)))
    for chunk in checked.matrix.take_records(records).chunks():
        for span in chunk.spans():
            values[:, chunk.records[span]] = scaling.dense(chunk, span)
    return IncompleteRecords.of(values, records)


def _records_with_nan(matrix: Matrix) -> np.ndarray:
    has_nan = np.zeros(matrix.n_records, dtype=bool)
    for chunk in matrix.chunks():
        for span in chunk.spans():
            tile = chunk.tile(span)
            records_in_tile = tile.records[np.isnan(tile.values.ravel())]
            has_nan[chunk.records[span][records_in_tile]] = True
    return np.flatnonzero(has_nan)


def _scaled_tile(scaling: Scaling, has_missing: bool, chunk: Chunk, span: slice) -> ScaledTile:
    tile = scaling.filled(chunk, span) if has_missing else scaling.tile(chunk, span)
    return ScaledTile(tile, scaling.correction(chunk, span), chunk.records[span])


def _add_chunk(
    scaling: Scaling, has_missing: bool, products: Products, chunk: Chunk, workers: Workers
) -> None:
    tiles = workers.map(partial(_scaled_tile, scaling, has_missing, chunk), chunk.spans())
    weights = [np.ones(scaled.tile.n_records) for scaled in tiles]
    products.add(tiles, weights, workers)


# --- Pairwise-complete correlations of a small dense matrix, vectorised over resamples ---
#
# At this size a matrix product per resample spends most of its time outside BLAS.

_MAX_RECORDS = 4096  # so that a block's counts stay in the cache
_MAX_PRODUCTS = 4e9  # N² M: a block then takes seconds, and cannot be interrupted


class _KernelArguments(NamedTuple):
    """What the kernels of `pair_lanes` take first. The shapes are given there."""

    elements: pair_lanes.ElementArrays
    counts: np.ndarray
    element_sums: np.ndarray
    weighted: np.ndarray
    row: np.ndarray


@dataclass(frozen=True, eq=False)
class PairBlocks:
    """Gives the distances of a block of resamples from their counts, (M, LANES)."""

    elements: pair_lanes.ElementArrays
    powers: np.ndarray  # from `_powers`

    @classmethod
    def of(cls, checked: CheckedMatrix, metric: Metric) -> PairBlocks | None:
        """Prepare the data, or return None for a metric or a matrix that this does not suit."""
        n_elements = checked.n_elements
        n_records = checked.n_records
        if not isinstance(metric, Angular) or sparse.issparse(checked.matrix.source):
            return None
        if n_records > _MAX_RECORDS or n_elements * n_elements * n_records > _MAX_PRODUCTS:
            return None

        powers = _powers(checked, metric.scaling(checked))
        observed = powers[0]
        hole_elements, hole_records = np.nonzero(observed == 0)
        elements = pair_lanes.ElementArrays(
            values=powers[1],
            observed=observed,
            indptr=np.searchsorted(hole_elements, np.arange(n_elements + 1)),
            missing=hole_records.astype(np.uint32),
            centre=float(metric.centred),
        )
        return cls(elements, powers)

    def node_sums(self, counts: np.ndarray, next_ancestor: np.ndarray) -> np.ndarray:
        """The sum of the distances between each node's two sides, (LANES, nodes).

        Elements are in leaf order. `next_ancestor[i]` is the lowest common ancestor of i and i + 1.
        """
        sums = lane_array(len(next_ancestor), np.float64)
        pair_lanes.node_sums(*self._kernel_arguments(counts), next_ancestor, sums)
        return sums.T

    def distances(self, counts: np.ndarray) -> np.ndarray:
        """Each resample's condensed distances, (LANES, pairs)."""
        return pair_lanes.all_distances(*self._kernel_arguments(counts))

    def _kernel_arguments(self, counts: np.ndarray) -> _KernelArguments:
        _, n_elements, n_records = self.powers.shape
        sums = self.powers @ counts
        element_sums = lane_array(4 * n_elements, np.float64).reshape(4, n_elements, LANES)
        element_sums[:3] = sums[:3]
        # The last two sums are those before any correction, whether or not there is one.
        element_sums[3] = spread_floor(sums[0], sums[-2], sums[-1], self.elements.centre)
        return _KernelArguments(
            elements=self.elements,
            counts=counts,
            element_sums=element_sums,
            weighted=lane_array(n_records, np.float64),
            row=lane_array(n_elements + pair_lanes.SPARE_ROWS, np.float64),
        )


def _powers(checked: CheckedMatrix, scaling: Scaling) -> np.ndarray:
    """1, y and y², and then v and v² if those differ, as (3 or 5, N, M). All are 0 where missing.

    v is the scaled value, and y is v less its batch's offset and its covariates, as in `Scaling`.
    """
    matrix = checked.matrix
    scaled = matrix.whole().rescaled(scaling.shift, scaling.scale).dense()
    if scaling.offsets is None:
        versions = [scaled]
    else:
        fit = scaling.offsets[matrix.batch] + matrix.covariates @ scaling.slopes
        versions = [scaled - fit.T, scaled]

    missing = np.isnan(versions[0])
    powers = [~missing]
    for values in versions:
        powers.append(np.where(missing, 0.0, values))
        powers.append(np.where(missing, 0.0, values**2))
    return np.array(powers, dtype=np.float64, order="C")


# --- The correlations of some genes, as a square matrix ---

_MATRIX_BYTES = 32  # times the square of the number of genes, with the copies on the way
_GENES_PER_PASS = 2000  # more would waste time on pairs between sets, and fewer on reading the data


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
