"""Weighted sums of products of all pairs of elements: what most metrics are made from."""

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
from ..runtime import memory
from ..runtime.workers import Workers

_INLINE = Workers()


@dataclass
class Products:
    """Missing values count as 0 here; `holes` lets a metric take their records out again."""

    pairs: np.ndarray  # condensed Σ w y_i y_j
    moments: np.ndarray  # (2, 2, N): Σ w ((y, y²), (v, v²)), with v and y as in `Scaling`
    total: float  # Σ w

    @classmethod
    def empty(cls, n_elements: int) -> Products:
        return cls(np.zeros(n_elements * (n_elements - 1) // 2), np.zeros((2, 2, n_elements)), 0.0)

    def __add__(self, other: Products) -> Products:
        moments = self.moments + other.moments
        return Products(self.pairs + other.pairs, moments, self.total + other.total)

    def add(self, parts: Sequence[Part], weights: Sequence[np.ndarray], workers: Workers) -> None:
        n, offsets, pulls = self.moments.shape[2], [], []
        summands = [Summand(part.tile, own) for part, own in zip(parts, weights, strict=True)]
        add_pair_sums(summands, self.pairs[None], n, workers)
        all_sums = workers.map(lambda each: each.tile.sums(each.weights), summands)
        for part, own, sums in zip(parts, weights, all_sums, strict=True):
            self.total += own.sum()
            self.moments += sums
            if part.correction is not None:
                # Σ w (v - Bᵀc)(v - Bᵀc)ᵀ = Σ w v vᵀ - Bᵀ U - Uᵀ B, with U = Σ w c (v - Bᵀc / 2)ᵀ
                basis, terms = part.correction
                weighted = basis * own[:, None]
                linear = sums[:1] if len(terms) == 1 else (part.tile.array() @ weighted).T
                pull = linear - (weighted.T @ basis) @ terms / 2
                offsets += list(terms)
                pulls += list(pull)
                self.moments[0] -= (weighted.sum(axis=0) @ terms, 2 * (terms * pull).sum(axis=0))
        if offsets:
            left, right = np.column_stack(offsets + pulls), -np.column_stack(pulls + offsets)
            workers.map(
                lambda start: add_dense_products(
                    left, right, start, start + ROWS_AT_ONCE, self.pairs
                ),
                range(0, n, ROWS_AT_ONCE),
            )


@dataclass(frozen=True, eq=False)
class Part:
    """A tile without NaN, its correction, and its records' positions."""

    tile: Tile
    correction: Correction | None
    records: np.ndarray


@dataclass(frozen=True, eq=False)
class Missing:
    holes: Holes
    records: np.ndarray  # positions of the records that `holes` lists

    @classmethod
    def of(cls, values: np.ndarray, records: np.ndarray) -> Missing:
        """From the (elements, records) values of the records that have a NaN."""
        missing = np.isnan(values)
        elements, places = np.nonzero(missing)
        holes = Holes(
            values=np.ascontiguousarray(np.where(missing, 0.0, values).T),
            observed=np.ascontiguousarray(~missing.T, dtype=np.float64),
            indptr=np.searchsorted(elements, np.arange(len(values) + 1)),
            records=places.astype(np.uint32),
            elements=elements.astype(np.uint32),
        )
        return cls(holes, records)

    @classmethod
    def none(cls, n_elements: int) -> Missing:
        return cls.of(np.empty((n_elements, 0)), np.empty(0, np.int64))


def observed_products(checked: CheckedMatrix, scaling: Scaling, workers: Workers) -> Products:
    """The products of the data itself, in one pass."""
    empty = partial(Products.empty, checked.n_elements)
    add = partial(_add_chunk, scaling, checked.summary.has_missing)
    with workers.report.stage("comparing elements") as advance:
        return accumulate(checked.matrix, empty, add, workers, advance)


def resampled_products(
    checked: CheckedMatrix, scaling: Scaling
) -> Callable[[np.ndarray], Products]:
    """A function from the records' counts to products. Keeps the data's tiles in memory."""
    parts = [
        _part(scaling, checked.summary.has_missing, chunk, span)
        for chunk in checked.matrix.chunks()
        for span in chunk.spans()
    ]
    return partial(products_of, parts)


def products_of(parts: Sequence[Part], weights: np.ndarray) -> Products:
    products = Products.empty(len(parts[0].tile.indptr) - 1)
    for start in range(0, len(parts), 16):  # preparing a part copies it
        some = parts[start : start + 16]
        products.add(some, [weights[part.records] for part in some], _INLINE)
    return products


def find_missing(checked: CheckedMatrix, scaling: Scaling) -> Missing:
    if not checked.summary.has_missing:
        return Missing.none(checked.n_elements)
    if not checked.matrix.in_memory:
        raise ValueError(cannot_stream("Data with missing values"))
    records = _incomplete_records(checked.matrix)
    memory.require(
        48 * len(records) * checked.n_elements,
        f"The {len(records):,} records with missing values",
        "Fill in the missing values, or select fewer elements or records.",
    )
    values = np.empty((checked.n_elements, len(records)))
    for chunk in checked.matrix.take_records(records).chunks():
        for span in chunk.spans():
            values[:, chunk.records[span]] = scaling.dense(chunk, span)
    return Missing.of(values, records)


def _incomplete_records(matrix: Matrix) -> np.ndarray:
    incomplete = np.zeros(matrix.n_records, dtype=bool)
    for chunk in matrix.chunks():
        for span in chunk.spans():
            tile = chunk.tile(span)
            incomplete[chunk.records[span][tile.records[np.isnan(tile.values.ravel())]]] = True
    return np.flatnonzero(incomplete)


def _part(scaling: Scaling, has_missing: bool, chunk: Chunk, span: slice) -> Part:
    tile = scaling.filled(chunk, span) if has_missing else scaling.tile(chunk, span)
    return Part(tile, scaling.correction(chunk, span), chunk.records[span])


def _add_chunk(
    scaling: Scaling, has_missing: bool, total: Products, chunk: Chunk, workers: Workers
) -> None:
    parts = workers.map(partial(_part, scaling, has_missing, chunk), chunk.spans())
    total.add(parts, [np.ones(part.tile.n_records) for part in parts], workers)
