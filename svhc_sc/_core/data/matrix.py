"""A selection of records and elements, wherever they are stored, and how it is visited.

A `Matrix` is read in chunks that fit in memory, and a `Chunk` in tiles. A tile holds a few records
of one batch, element by element. Dense and sparse tiles share the interface of `DenseTile`. Either
can be read as a list of entries: those of element i are `indptr[i]:indptr[i + 1]`, in `records` and
in the flattened `values`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels import layout, sweep
from ..kernels.lanes import lane_array
from ..runtime import memory
from ..runtime.audience import has_option, option, option_set, worded

TILE_RECORDS = 1024
"""Few enough that single-precision sums stay accurate, and a tile's counts stay in cache."""

DASK_COPIES = 6
"""The copies of a pass's sums that exist while Dask's tasks run and their results are added."""

# A chunk has as many records as fit in these bytes, within the limits below.
_CHUNK_BYTES = 2**28
_BYTES_PER_ENTRY = 80  # as read, in a tile, and in that tile's steps
_FEWEST_CHUNK_RECORDS = 64
_MOST_CHUNK_TILES = 32
# The shares of non-zeros at which the other kind of tile is faster. In between, a tile stays as is.
_SPARSE_BELOW = 0.2
_DENSE_ABOVE = 0.4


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
        return cls(source, rows, columns, np.zeros(len(rows), np.int64), np.empty((len(rows), 0)))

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
        labels = {name: values[records] for name, values in self.labels.items()}
        rows = self.rows[records]
        batch = self.batch[records]
        covariates = self.covariates[records]
        return replace(self, rows=rows, batch=batch, covariates=covariates, labels=labels)

    def take_elements(self, elements: np.ndarray) -> Matrix:
        return replace(self, columns=self.columns[elements])

    def whole(self) -> Tile:
        """Return all of a matrix that is in memory as one tile, whatever its batches."""
        return self._chunk(self.source, np.arange(self.n_records)).tile(slice(None))

    def chunks(self) -> Iterator[Chunk]:
        """Visit every record once, in chunks that fit in memory."""
        # A file is read across its whole width, and through the rows that are not selected.
        n_columns = self.n_elements if self.in_memory else self.source.shape[1]
        row_bytes = _BYTES_PER_ENTRY * max(1.0, n_columns * _density(self.source))
        n_fitting = memory.budget(_CHUNK_BYTES) / row_bytes
        length = int(np.clip(n_fitting, _FEWEST_CHUNK_RECORDS, _MOST_CHUNK_TILES * TILE_RECORDS))
        if length > 2 * TILE_RECORDS:
            length -= length % (2 * TILE_RECORDS)  # whole tiles, as many for each of two threads

        if self.in_memory:
            by_batch = np.argsort(self.batch, kind="stable")  # so that tiles are full
            for records in np.split(by_batch, range(length, self.n_records, length)):
                yield self._chunk(self.source, records)
            return
        start = 0
        while start < self.n_records:
            first_row = int(self.rows[start])
            stop = int(np.searchsorted(self.rows, first_row + length))
            records = start + np.argsort(self.batch[start:stop], kind="stable")
            block = as_rows(self.source[first_row : int(self.rows[stop - 1]) + 1])
            yield self._chunk(block, records, first_row)
            start = stop

    def _chunk(self, block: Any, records: np.ndarray, first_row: int = 0) -> Chunk:
        own = self.take_records(records)
        in_block = replace(own, source=block, rows=own.rows - first_row)
        return Chunk(**vars(in_block), records=records)


class Fill(NamedTuple):
    """What stands for a NaN: offsets[batch] + covariates @ slopes."""

    offsets: np.ndarray  # (batches, elements)
    slopes: np.ndarray  # (covariates, elements)
    element_of: np.ndarray | None = None  # each column's element, if not the chunk's own


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunk(Matrix):
    """Some records of a `Matrix`, in memory and sorted by batch."""

    records: np.ndarray  # their positions in that matrix

    def in_batches(self) -> Chunk:
        """Give a chunk of `Matrix.cut_by` its real batches back. Use the original's `spans`."""
        return replace(self, batch=self.labels["batch"])

    def spans(self) -> list[slice]:
        """Return the records of each tile. No tile reaches across two batches."""
        batch_changes = np.flatnonzero(np.diff(self.batch)) + 1
        spans = []
        for batch_start, batch_stop in pairwise([0, *batch_changes.tolist(), len(self.rows)]):
            for start in range(batch_start, batch_stop, TILE_RECORDS):
                spans.append(slice(start, min(start + TILE_RECORDS, batch_stop)))
        return spans

    def tile(self, span: slice) -> Tile:
        """Copy the records in `span` to a tile."""
        block = self.source
        rows = self.rows[span]
        columns = self.columns
        tile: Tile
        if sparse.issparse(block):
            element_of = np.full(block.shape[1], -1, np.int32)
            element_of[columns] = np.arange(len(columns))
            stored = (block.indptr, block.indices, block.data)
            entries = layout.gather_rows(stored, rows, element_of, len(columns))
            tile = SparseTile(*entries, len(rows))
        else:
            if 2 * len(columns) < block.shape[1]:  # most are not wanted, so they are not copied
                values = block[np.ix_(rows, columns)]
                columns = np.arange(len(columns))
            else:
                values = block[rows]
            dtype = np.float32 if block.dtype == np.float32 else np.float64
            tile = DenseTile(layout.transpose(np.ascontiguousarray(values, dtype), columns))
        if self.fill is not None:
            self.fill_in(tile, span, self.fill)
        return tile

    def fill_in(self, tile: Tile, span: slice, fill: Fill) -> None:
        """Replace each NaN of a tile in place. Its values are a copy of the source's."""
        missing = np.flatnonzero(np.isnan(tile.values))
        if len(missing) == 0:
            return
        records = tile.records[missing]
        elements = elements_of_entries(tile, missing)
        if fill.element_of is not None:
            elements = fill.element_of[self.columns[elements]]
        fit = np.einsum("ik,ki->i", self.covariates[span][records], fill.slopes[:, elements])
        np.put(tile.values, missing, fill.offsets[self.batch[span][records], elements] + fit)


def cannot_stream(what: str) -> str:
    """Return the message that refuses `what` for data that is not in memory."""
    load = worded(
        python="Load it with `adata.to_memory()`", command=f"Leave out {option('backed')}"
    )
    cure = f"{load}, or use the default options"
    if has_option("missing"):
        cure += f", with {option_set('missing', 'mean')} if there are missing values"
    source = worded(python="disk or Dask", command="disk")
    return f"{what} cannot be streamed from {source}, as each resample needs all the data. {cure}."


def is_in_memory(source: Any) -> bool:
    return isinstance(source, np.ndarray) or sparse.issparse(source)


def is_dask(source: Any) -> bool:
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
    if hasattr(source, "group"):  # a sparse data set on disk
        return source.group["data"].shape[0] / n_entries
    return source.nnz / n_entries if sparse.issparse(source) else 1.0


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
        is_stored = self.values != 0
        if np.count_nonzero(is_stored) > _SPARSE_BELOW * self.values.size:
            return self
        entries = np.flatnonzero(is_stored)
        indptr = np.searchsorted(entries, self.indptr)
        records = (entries - np.repeat(self.indptr[:-1], np.diff(indptr))).astype(np.uint32)
        return SparseTile(indptr, records, self.values.take(entries), self.n_records)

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

    def cross(self, tree: Any, dtype: type) -> Callable[..., None]:
        """Return the bootstrap's second pass, a function of (counts, table, cross).

        It adds each node's Σ w S_left S_right to `cross`. See `kernels.sweep` for the `table`.
        """
        starts = range(0, self.n_records, sweep.DENSE_RUN)
        runs: np.ndarray = np.empty((len(starts), self.n_elements, sweep.DENSE_RUN), dtype)
        for run, start in zip(runs, starts, strict=True):
            run[:, : self.n_records - start] = self.values[:, start : start + sweep.DENSE_RUN]

        def add(counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
            stack_depth = len(table) - runs.shape[1]
            stack = lane_array(stack_depth * sweep.DENSE_RUN, dtype)
            sweep.dense_cross(runs, tree.steps, counts, table, stack, cross)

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

    @property
    def entries(self) -> layout.Entries:
        return self.indptr, self.records, self.values

    def array(self) -> sparse.csr_array:
        indices = self.records.view(np.int32)  # SciPy's are signed
        shape = (self.n_elements, self.n_records)
        return sparse.csr_array((self.values, indices, self.indptr), shape)

    def dense(self) -> np.ndarray:
        return self.array().toarray()

    def rescaled(self, shift: np.ndarray, scale: np.ndarray) -> SparseTile:
        n_entries = np.where(shift != 0, self.n_records, np.diff(self.indptr))
        indptr = np.append(0, n_entries.cumsum())
        entries = (indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
        layout.rescale(self.entries, shift, scale, entries)
        return SparseTile(*entries, self.n_records)

    def compact(self) -> Tile:
        if len(self.values) > _DENSE_ABOVE * self.n_elements * self.n_records:
            return DenseTile(self.dense())
        return self

    def sums(self, weights: np.ndarray) -> np.ndarray:
        squared = replace(self, values=np.square(self.values))
        return np.stack([self.array() @ weights, squared.array() @ weights])

    def scores(self, weights: sparse.csr_array, span: slice = slice(None)) -> np.ndarray:
        (record_ptr, elements, values), _ = self._by_record
        start, stop, _ = span.indices(self.n_records)
        in_span = (record_ptr[start : stop + 1], elements, values)
        # Each type of index would be compiled.
        indices = (weights.indptr.astype(np.int64), weights.indices.astype(np.int64))
        return layout.weighted_sums(in_span, (*indices, weights.data), weights.shape[1])

    def moments(self, dtype: type) -> Callable[..., None]:
        values: np.ndarray = self.values.astype(dtype, copy=False)
        return partial(sweep.sparse_moments, (self.indptr, self.records, values))

    def cross(self, tree: Any, dtype: type) -> Callable[..., None]:
        (record_ptr, leaves, values), _ = self._by_record
        # The steps do not depend on the counts, so they are planned once for all resamples.
        plan = sweep.plan_steps(record_ptr, leaves, values.astype(dtype), tree.ancestors)
        return partial(sweep.sparse_cross, plan)

    @cached_property
    def _by_record(self) -> tuple[layout.Entries, np.ndarray]:
        return layout.by_record(self.entries, self.n_records, np.arange(self.n_elements))


Tile = DenseTile | SparseTile


def elements_of_entries(tile: Tile, entries: np.ndarray) -> np.ndarray:
    """Return the element that each of `entries`, positions in the flattened values, belongs to."""
    return np.searchsorted(tile.indptr, entries, side="right") - 1
