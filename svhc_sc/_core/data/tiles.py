"""A tile: a few records of one batch, element by element. Dense and sparse share an interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..kernels import layout, sweep
from ..kernels.lanes import lane_array
from ..kernels.weighted_sums import weighted_sums

_SPARSE_BELOW, _DENSE_ABOVE = 0.2, 0.4  # shares of non-zeros


@dataclass(frozen=True)
class DenseTile:
    values: np.ndarray  # (elements, records)

    @property
    def n_records(self) -> int:
        return self.values.shape[1]

    @cached_property
    def indptr(self) -> np.ndarray:
        return np.arange(len(self.values) + 1) * self.n_records

    @property
    def records(self) -> np.ndarray:
        return np.tile(np.arange(self.n_records, dtype=np.uint32), len(self.values))

    def array(self) -> np.ndarray:
        return self.values

    def dense(self) -> np.ndarray:
        return self.values

    def rescaled(self, shift: np.ndarray, scale: np.ndarray) -> DenseTile:
        values = self.values - shift[:, None]
        values *= scale[:, None]
        return DenseTile(values)

    def compact(self) -> Tile:
        """Sparse, if that is faster."""
        indptr, records, values = layout.non_zeros(
            self.values, int(_SPARSE_BELOW * self.values.size)
        )
        return SparseTile(indptr, records, values, self.n_records) if len(indptr) else self

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Rows Σ w x and Σ w x² of each element."""
        return layout.dense_sums(self.values, weights)

    def scores(self, weights: sparse.csr_array, span: slice = slice(None)) -> np.ndarray:
        """(records, scores), for `weights` of shape (elements, scores)."""
        return np.ascontiguousarray((weights.T @ self.values[:, span]).T)

    def moments(self, dtype: type) -> Callable[..., None]:
        """The first pass: (counts, first, second)."""
        return partial(sweep.dense_moments, self.values.astype(dtype, copy=False))

    def cross(self, order: sweep.Order, dtype: type) -> Callable[..., None]:
        """The second pass: (counts, table, cross)."""
        n, n_runs = len(self.values), -(-self.n_records // sweep.DENSE_RUN)
        runs: np.ndarray = np.empty((n_runs, n, sweep.DENSE_RUN), dtype)
        sweep.in_runs(self.values, runs)

        def add(counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
            stack = lane_array((len(table) - n) * sweep.DENSE_RUN, dtype)
            sweep.dense_cross(runs, order.steps, counts, table, stack, cross)

        return add


@dataclass(frozen=True)
class SparseTile:
    indptr: np.ndarray
    records: np.ndarray
    values: np.ndarray
    n_records: int

    def array(self) -> sparse.csr_array:
        shape = (len(self.indptr) - 1, self.n_records)
        return sparse.csr_array((self.values, self.records.view(np.int32), self.indptr), shape)

    def dense(self) -> np.ndarray:
        return self.array().toarray()

    def rescaled(self, shift: np.ndarray, scale: np.ndarray) -> SparseTile:
        return SparseTile(*layout.rescale(*self._fields(), shift, scale), self.n_records)

    def compact(self) -> Tile:
        """Dense, if that is faster."""
        crowded = len(self.values) > _DENSE_ABOVE * (len(self.indptr) - 1) * self.n_records
        return DenseTile(self.dense()) if crowded else self

    def sums(self, weights: np.ndarray) -> np.ndarray:
        return layout.sparse_sums(self.indptr, self.records, self.values, weights)

    def scores(self, weights: sparse.csr_array, span: slice = slice(None)) -> np.ndarray:
        record_ptr, elements, values, _ = self._by_record
        start, stop, _ = span.indices(self.n_records)
        matrix = weights.indptr, weights.indices, weights.data, weights.shape[1]
        return weighted_sums(record_ptr[start : stop + 1], elements, values, *matrix)

    def moments(self, dtype: type) -> Callable[..., None]:
        values: np.ndarray = self.values.astype(dtype, copy=False)
        return partial(sweep.sparse_moments, self.indptr, self.records, values)

    def cross(self, order: sweep.Order, dtype: type) -> Callable[..., None]:
        record_ptr, leaves, values, _ = self._by_record
        plan = sweep.plan_steps(record_ptr, leaves, values.astype(dtype), order.ancestors)
        return partial(sweep.sparse_cross, *plan)

    @cached_property
    def _by_record(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return layout.by_record(*self._fields(), np.arange(len(self.indptr) - 1))

    def _fields(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        return self.indptr, self.records, self.values, self.n_records


Tile = DenseTile | SparseTile
