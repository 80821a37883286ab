"""A tile: a few records of one batch, stored element by element.

Dense and sparse tiles share an interface, which `DenseTile` documents. Either can be read as a
list of entries: those of element i are `indptr[i]:indptr[i + 1]`, in `records` and in the
flattened `values`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..kernels import layout, sweep
from ..kernels.lanes import lane_array
from ..kernels.weighted_sums import weighted_sums

# The shares of non-zeros at which the other kind of tile is faster. In between, a tile stays as is.
_SPARSE_BELOW = 0.2
_DENSE_ABOVE = 0.4


@dataclass(frozen=True)
class DenseTile:
    values: np.ndarray  # (elements, records)

    @property
    def n_elements(self) -> int:
        return self.values.shape[0]

    @property
    def n_records(self) -> int:
        return self.values.shape[1]

    @cached_property
    def indptr(self) -> np.ndarray:
        return np.arange(self.n_elements + 1) * self.n_records

    @property
    def records(self) -> np.ndarray:
        return np.tile(np.arange(self.n_records, dtype=np.uint32), self.n_elements)

    def array(self) -> np.ndarray:
        """Return the values, (elements, records), as sparse or dense as the tile is."""
        return self.values

    def dense(self) -> np.ndarray:
        return self.values

    def rescaled(self, shift: np.ndarray, scale: np.ndarray) -> DenseTile:
        """Return a tile of (values - shift) * scale, with a shift and a scale for each element."""
        values = self.values - shift[:, None]
        values *= scale[:, None]
        return DenseTile(values)

    def compact(self) -> Tile:
        """Return the other kind of tile if that is faster, or else this one."""
        most_entries = int(_SPARSE_BELOW * self.values.size)
        indptr, records, values = layout.non_zeros(self.values, most_entries)
        if len(indptr) == 0:  # there are more than that
            return self
        return SparseTile(indptr, records, values, self.n_records)

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Return Σ w x and Σ w x² of each element, as two rows."""
        return np.stack([self.values @ weights, np.square(self.values) @ weights])

    def scores(self, weights: sparse.csr_array, span: slice = slice(None)) -> np.ndarray:
        """Return weighted sums, (records, scores), for `weights` of shape (elements, scores)."""
        return np.ascontiguousarray((weights.T @ self.values[:, span]).T)

    def moments(self, dtype: type) -> Callable[..., None]:
        """Return the bootstrap's first pass, a function of (counts, first, second).

        It adds each element's Σ w x to `first`, and its Σ w x² to `second`.
        """
        return partial(sweep.dense_moments, self.values.astype(dtype, copy=False))

    def cross(self, order: sweep.SweptTree, dtype: type) -> Callable[..., None]:
        """Return the bootstrap's second pass, a function of (counts, table, cross).

        It adds each node's Σ w S_left S_right to `cross`. See `kernels.sweep` for the `table`.
        """
        n_elements = self.n_elements
        n_runs = math.ceil(self.n_records / sweep.DENSE_RUN)
        runs: np.ndarray = np.empty((n_runs, n_elements, sweep.DENSE_RUN), dtype)
        for run, start in zip(runs, range(0, self.n_records, sweep.DENSE_RUN), strict=True):
            run[:, : self.n_records - start] = self.values[:, start : start + sweep.DENSE_RUN]

        def add(counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
            stack_depth = len(table) - n_elements
            stack = lane_array(stack_depth * sweep.DENSE_RUN, dtype)
            sweep.dense_cross(runs, order.steps, counts, table, stack, cross)

        return add


@dataclass(frozen=True)
class SparseTile:
    indptr: np.ndarray
    records: np.ndarray
    values: np.ndarray
    n_records: int

    @property
    def n_elements(self) -> int:
        return len(self.indptr) - 1

    def array(self) -> sparse.csr_array:
        indices = self.records.view(np.int32)  # SciPy's are signed
        shape = (self.n_elements, self.n_records)
        return sparse.csr_array((self.values, indices, self.indptr), shape)

    def dense(self) -> np.ndarray:
        return self.array().toarray()

    def rescaled(self, shift: np.ndarray, scale: np.ndarray) -> SparseTile:
        n_entries = np.where(shift != 0, self.n_records, np.diff(self.indptr))
        indptr = np.append(0, n_entries.cumsum())
        records = np.empty(indptr[-1], np.uint32)
        values = np.empty(indptr[-1])
        layout.rescale(
            self.indptr, self.records, self.values, shift, scale, indptr, records, values
        )
        return SparseTile(indptr, records, values, self.n_records)

    def compact(self) -> Tile:
        if len(self.values) > _DENSE_ABOVE * self.n_elements * self.n_records:
            return DenseTile(self.dense())
        return self

    def sums(self, weights: np.ndarray) -> np.ndarray:
        squared = replace(self, values=np.square(self.values))
        return np.stack([self.array() @ weights, squared.array() @ weights])

    def scores(self, weights: sparse.csr_array, span: slice = slice(None)) -> np.ndarray:
        record_ptr, elements, values, _ = self._by_record
        start, stop, _ = span.indices(self.n_records)
        n_scores = weights.shape[1]
        return weighted_sums(
            record_ptr[start : stop + 1],
            elements,
            values,
            weights.indptr.astype(np.int64),  # each type of index would be compiled
            weights.indices.astype(np.int64),
            weights.data,
            n_scores,
        )

    def moments(self, dtype: type) -> Callable[..., None]:
        values: np.ndarray = self.values.astype(dtype, copy=False)
        return partial(sweep.sparse_moments, self.indptr, self.records, values)

    def cross(self, order: sweep.SweptTree, dtype: type) -> Callable[..., None]:
        record_ptr, leaves, values, _ = self._by_record
        # The steps do not depend on the counts, so they are planned once for all resamples.
        plan = sweep.plan_steps(record_ptr, leaves, values.astype(dtype), order.ancestors)
        return partial(sweep.sparse_cross, *plan)

    @cached_property
    def _by_record(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The same entries, listed record by record."""
        all_elements = np.arange(self.n_elements)
        return layout.by_record(
            self.indptr, self.records, self.values, self.n_records, all_elements
        )


Tile = DenseTile | SparseTile


def elements_of_entries(tile: Tile, entries: np.ndarray) -> np.ndarray:
    """Return the element that each of `entries`, positions in the flattened values, belongs to."""
    return np.searchsorted(tile.indptr, entries, side="right") - 1
