"""A selection of records and elements, wherever they are stored, visited chunk by chunk."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels import layout, sweep
from ..kernels.lanes import lane_array
from ..kernels.layout import weighted_sums
from ..runtime import memory
from ..runtime.audience import worded

TILE_RECORDS = 1024
"""Few enough that single-precision sums stay accurate, and a tile's counts stay in cache."""

DASK_COPIES = 6
"""The copies of a pass's sums that exist while Dask's tasks run and their results are added."""

# A chunk has as many records as fit in these bytes, within the limits below.
_CHUNK_BYTES = 2**28
_BYTES_PER_ENTRY = 80  # as read, in a tile, and in that tile's steps
_FEWEST_CHUNK_RECORDS = 64
_MOST_CHUNK_TILES = 32


@dataclass(frozen=True, eq=False)
class Fill:
    """What stands for a NaN: offsets[batch] + covariates @ slopes."""

    element_of: np.ndarray  # for each column of the source, its place in the other two
    offsets: np.ndarray  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)

    def apply(self, tile: Tile, chunk: Chunk, span: slice) -> None:
        """Fill in a tile in place. Its values are a copy, so the source is not changed."""
        missing = np.flatnonzero(np.isnan(tile.values))
        columns = chunk.columns[elements_of_entries(tile, missing)]
        elements = self.element_of[columns]
        values = chunk.fit_at(span, tile.records[missing], elements, self.offsets, self.slopes)
        np.put(tile.values, missing, values)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some records of a `Matrix`, in memory and sorted by batch."""

    block: Any  # an array or a CSR matrix
    rows: np.ndarray  # of `block`
    columns: np.ndarray  # of `block`
    records: np.ndarray  # positions in the `Matrix`
    batch: np.ndarray
    covariates: np.ndarray
    fill: Fill | None
    labels: dict[str, np.ndarray]

    def in_batches(self) -> Chunk:
        """Give a chunk of `Matrix.cut_by` its real batches back. Use the original's `spans`."""
        return replace(self, batch=self.labels["batch"])

    def spans(self) -> list[slice]:
        """Return the records of each tile. No tile reaches across two batches."""
        batch_changes = np.flatnonzero(np.diff(self.batch)) + 1
        edges = [0, *batch_changes.tolist(), len(self.rows)]
        spans = []
        for batch_start, batch_stop in pairwise(edges):
            for start in range(batch_start, batch_stop, TILE_RECORDS):
                spans.append(slice(start, min(start + TILE_RECORDS, batch_stop)))
        return spans

    def tile(self, span: slice) -> Tile:
        """Copy the records in `span` to a tile."""
        tile: Tile
        if sparse.issparse(self.block):
            tile = self._sparse_tile(self.rows[span])
        else:
            tile = self._dense_tile(self.rows[span])
        if self.fill is not None:
            self.fill.apply(tile, self, span)
        return tile

    def fit_at(
        self,
        span: slice,
        records: np.ndarray,
        elements: np.ndarray,
        offsets: np.ndarray,
        slopes: np.ndarray,
    ) -> np.ndarray:
        """Evaluate offsets[batch] + covariates @ slopes at some entries of a tile."""
        by_covariates = np.einsum("ik,ki->i", self.covariates[span][records], slopes[:, elements])
        return offsets[self.batch[span][records], elements] + by_covariates

    def _dense_tile(self, rows: np.ndarray) -> DenseTile:
        if 2 * len(self.columns) < self.block.shape[1]:
            # Most columns are not wanted, so they are not copied.
            values = self.block[np.ix_(rows, self.columns)]
            columns = np.arange(len(self.columns))
        else:
            values = self.block[rows]
            columns = self.columns
        dtype = np.float32 if self.block.dtype == np.float32 else np.float64
        return DenseTile(layout.transpose(np.ascontiguousarray(values, dtype), columns))

    def _sparse_tile(self, rows: np.ndarray) -> SparseTile:
        block = self.block
        indptr, records, values = layout.gather_rows(
            block.indptr, block.indices, block.data, rows, self._element_of, len(self.columns)
        )
        return SparseTile(indptr, records, values, len(rows))

    @cached_property
    def _element_of(self) -> np.ndarray:
        """The element in each column of `block`, or -1 if the column is not selected."""
        element_of = np.full(self.block.shape[1], -1, np.int32)
        element_of[self.columns] = np.arange(len(self.columns))
        return element_of


@dataclass(frozen=True, eq=False)
class Matrix:
    """`source[rows, columns]`: records in rows, elements in columns.

    `source` is an array, a CSR matrix, a Dask array, or a data set on disk that gives its rows
    when sliced. `rows` ascend. `batch` numbers each record's batch, and `covariates` has a row
    for each record. Its last `n_depth_terms` columns describe sequencing depth.

    `labels` hold whatever else a pass needs to know of each record. They travel with the
    records, so a Dask task is sent only those of its chunk.
    """

    source: Any
    rows: np.ndarray
    columns: np.ndarray
    batch: np.ndarray
    covariates: np.ndarray
    fill: Fill | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    n_depth_terms: int = 0

    @classmethod
    def of(cls, source: Any, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        """Make a matrix with one batch and no covariates."""
        batch = np.zeros(len(rows), np.int64)
        covariates = np.empty((len(rows), 0))
        return cls(source, rows, columns, batch, covariates)

    @property
    def n_records(self) -> int:
        return len(self.rows)

    @property
    def n_elements(self) -> int:
        return len(self.columns)

    @property
    def in_memory(self) -> bool:
        return is_in_memory(self.source)

    @property
    def n_stored(self) -> float:
        """About how many entries the selection holds."""
        return self.n_records * self.n_elements * _density(self.source)

    def labelled(self, **labels: np.ndarray) -> Matrix:
        return replace(self, labels=self.labels | labels)

    def cut_by(self, group: np.ndarray) -> Matrix:
        """Cut tiles by `group` and not by batch. `Chunk.in_batches` brings the batches back."""
        return replace(self.labelled(batch=self.batch), batch=group)

    def take_records(self, records: np.ndarray | slice) -> Matrix:
        return replace(
            self,
            rows=self.rows[records],
            batch=self.batch[records],
            covariates=self.covariates[records],
            labels={name: values[records] for name, values in self.labels.items()},
        )

    def take_elements(self, elements: np.ndarray) -> Matrix:
        return replace(self, columns=self.columns[elements])

    def whole(self) -> Tile:
        """Return all of a matrix that is in memory as one tile, whatever its batches."""
        chunk = self._chunk(self.source, self.rows, np.arange(self.n_records))
        return chunk.tile(slice(None))

    def chunks(self) -> Iterator[Chunk]:
        """Visit every record once, in chunks that fit in memory."""
        if self.in_memory:
            return self._chunks_in_memory()
        return self._chunks_from_disk()

    def _chunks_in_memory(self) -> Iterator[Chunk]:
        length = self._chunk_length(self.n_elements)
        by_batch = np.argsort(self.batch, kind="stable")  # so that tiles are full
        for records in np.split(by_batch, range(length, self.n_records, length)):
            yield self._chunk(self.source, self.rows[records], records)

    def _chunks_from_disk(self) -> Iterator[Chunk]:
        # A file is read across its whole width, and through the rows that are not selected.
        length = self._chunk_length(self.source.shape[1])
        start = 0
        while start < self.n_records:
            first_row = int(self.rows[start])
            stop = int(np.searchsorted(self.rows, first_row + length))
            last_row = int(self.rows[stop - 1])
            records = start + np.argsort(self.batch[start:stop], kind="stable")
            block = as_rows(self.source[first_row : last_row + 1])
            yield self._chunk(block, self.rows[records] - first_row, records)
            start = stop

    def _chunk_length(self, n_columns: int) -> int:
        """Return how many rows of `n_columns` to take at a time."""
        row_bytes = _BYTES_PER_ENTRY * max(1.0, n_columns * _density(self.source))
        n_fitting = memory.budget(_CHUNK_BYTES) / row_bytes
        length = int(np.clip(n_fitting, _FEWEST_CHUNK_RECORDS, _MOST_CHUNK_TILES * TILE_RECORDS))
        if length > 2 * TILE_RECORDS:
            length -= length % (2 * TILE_RECORDS)  # whole tiles, as many for each of two threads
        return length

    def _chunk(self, block: Any, rows: np.ndarray, records: np.ndarray) -> Chunk:
        selected = self.take_records(records)
        return Chunk(
            block=block,
            rows=rows,
            columns=self.columns,
            records=records,
            batch=selected.batch,
            covariates=selected.covariates,
            fill=self.fill,
            labels=selected.labels,
        )


def cannot_stream(what: str) -> str:
    """Return the message that refuses `what` for data that is not in memory."""
    return worded(
        python=(
            f"{what} cannot be streamed from disk or Dask, as each resample needs all the data. "
            "Load it with `adata.to_memory()`, or use the default options, with missing='mean' if "
            "there are missing values."
        ),
        command=(
            f"{what} cannot be streamed from disk, as each resample needs all the data. "
            "Leave out --backed, or use the default options. If there are missing values, "
            "`svhc-sc run` also needs --missing mean."
        ),
    )


def is_in_memory(source: Any) -> bool:
    return isinstance(source, np.ndarray) or sparse.issparse(source)


def is_dask(source: Any) -> bool:
    # Dask is optional, so it is not imported for this.
    return hasattr(source, "__dask_graph__")


def as_rows(block: Any) -> Any:
    """Return an array, or a CSR matrix of floats without repeated entries.

    Masked values become NaN. `block` itself is never changed.
    """
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.float64), np.nan)
    if not sparse.issparse(block):
        return np.asarray(block)
    rows = sparse.csr_array(block)
    if not rows.has_canonical_format:
        rows = rows.astype(np.float64, copy=True)
        rows.sum_duplicates()
    elif rows.dtype not in (np.float32, np.float64):
        # Unlike `astype`, this shares the indices with `block`.
        values = rows.data.astype(np.float64)
        rows = sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
    return rows


def _density(source: Any) -> float:
    """Return the share of the entries that is stored."""
    n_entries = max(1, source.shape[0] * source.shape[1])
    if sparse.issparse(source):
        return source.nnz / n_entries
    if hasattr(source, "group"):  # a sparse data set on disk
        return source.group["data"].shape[0] / n_entries
    return 1.0


# --- A tile: a few records of one batch, stored element by element ---
#
# Dense and sparse tiles share an interface, which `DenseTile` documents. Either can be read as a
# list of entries: those of element i are `indptr[i]:indptr[i + 1]`, in `records` and in the
# flattened `values`.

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
