"""Weighted sums of products of all pairs of elements: what most metrics are made from.

As in `Scaling`, v is a scaled value, and y is v less its batch's offset and its covariates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk, Matrix, cannot_stream
from ..data.pair_sums import ROWS_AT_ONCE, Summand, add_dense_products, add_pair_sums
from ..data.passes import accumulate
from ..data.scaling import Correction, Scaling
from ..data.tiles import Tile
from ..kernels.pairs import Holes
from ..runtime import audience, memory
from ..runtime.workers import Workers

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
