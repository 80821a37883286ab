"""A selection of records and elements, wherever they are stored, visited chunk by chunk."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels import layout
from ..runtime import memory
from .tiles import DenseTile, SparseTile, Tile

TILE_RECORDS = 1024
"""Few enough that single-precision sums stay accurate, and a tile's counts stay in cache."""

DASK_COPIES = 6
"""Of a pass's sums, while tasks run and their results are added."""

_CHUNK_BYTES = 2**28
_BYTES_PER_ENTRY = 80  # as read, in a tile, and in that tile's steps


@dataclass(frozen=True, eq=False)
class Fill:
    """What stands for a NaN: offsets[batch] + covariates @ slopes."""

    element_of: np.ndarray  # for each column of the source, its place in the other two
    offsets: np.ndarray
    slopes: np.ndarray

    def apply(self, tile: Tile, chunk: Chunk, span: slice) -> Tile:
        missing = np.flatnonzero(np.isnan(tile.values))
        element = self.element_of[chunk.columns[np.searchsorted(tile.indptr, missing, "right") - 1]]
        values = chunk.fit_at(span, tile.records[missing], element, self.offsets, self.slopes)
        np.put(tile.values, missing, values)  # a tile's values are its own
        return tile


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some records of a `Matrix`, in memory and sorted by batch."""

    block: Any  # an array or a CSR matrix
    rows: np.ndarray  # of `block`
    columns: np.ndarray
    records: np.ndarray  # positions in the `Matrix`
    batch: np.ndarray
    covariates: np.ndarray
    fill: Fill | None
    labels: dict[str, np.ndarray]

    def in_batches(self) -> Chunk:
        """A chunk of `Matrix.cut_by`, with its real batches. Its `spans` no longer apply."""
        return replace(self, batch=self.labels["batch"])

    def spans(self) -> list[slice]:
        """The records of each tile."""
        edges = [0, *(np.flatnonzero(np.diff(self.batch)) + 1).tolist(), len(self.rows)]
        return [
            slice(start, min(start + TILE_RECORDS, last))
            for first, last in pairwise(edges)
            for start in range(first, last, TILE_RECORDS)
        ]

    def tile(self, span: slice) -> Tile:
        return (
            self._read(span) if self.fill is None else self.fill.apply(self._read(span), self, span)
        )

    def fit_at(
        self,
        span: slice,
        records: np.ndarray,
        elements: np.ndarray,
        offsets: np.ndarray,
        slopes: np.ndarray,
    ) -> np.ndarray:
        """offsets[batch] + covariates @ slopes, at some entries of a tile."""
        pulls = np.einsum("ik,ki->i", self.covariates[span][records], slopes[:, elements])
        return offsets[self.batch[span][records], elements] + pulls

    def _read(self, span: slice) -> Tile:
        rows, block = self.rows[span], self.block
        if not sparse.issparse(block):
            columns = self.columns
            if 2 * len(columns) < block.shape[1]:
                values, columns = block[np.ix_(rows, columns)], np.arange(len(columns))
            else:
                values = block[rows]
            dtype = np.float32 if block.dtype == np.float32 else np.float64
            return DenseTile(layout.transpose(np.ascontiguousarray(values, dtype), columns))
        entries = layout.gather(
            block.indptr, block.indices, block.data, rows, self._element_of, len(self.columns)
        )
        return SparseTile(*entries, len(rows))

    @cached_property
    def _element_of(self) -> np.ndarray:
        element_of = np.full(self.block.shape[1], -1, np.int32)
        element_of[self.columns] = np.arange(len(self.columns))
        return element_of


@dataclass(frozen=True, eq=False)
class Matrix:
    """`source[rows, columns]`: records in rows, elements in columns.

    `source` is an array, a CSR matrix, a Dask array, or a data set on disk that gives its rows
    when sliced. `rows` ascend. `batch` numbers each record's batch, and `covariates` has a row
    for each record. So has each of `labels`: a pass finds there whatever else it needs to know of
    a record, and on Dask is sent only its own chunk's.
    """

    source: Any
    rows: np.ndarray
    columns: np.ndarray
    batch: np.ndarray
    covariates: np.ndarray
    fill: Fill | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        """With one batch and no covariates."""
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
        """With tiles that each hold one `group`, and any batches."""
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
        """All of a matrix that is in memory, as one tile, whatever its batches."""
        records = np.arange(self.n_records)
        return self._chunk(self.source, self.rows, records).tile(slice(None))

    def chunks(self) -> Iterator[Chunk]:
        # A file is read across its whole width, and through the rows that are not selected.
        width = self.n_elements if self.in_memory else self.source.shape[1]
        row_bytes = _BYTES_PER_ENTRY * max(1.0, width * _density(self.source))
        length = int(np.clip(memory.budget(_CHUNK_BYTES) / row_bytes, 64, 32 * TILE_RECORDS))
        if length > 2 * TILE_RECORDS:
            length -= length % (2 * TILE_RECORDS)  # whole tiles, as many for each of two threads
        if self.in_memory:
            order = np.argsort(self.batch, kind="stable")  # so that tiles are full
            for records in np.split(order, range(length, self.n_records, length)):
                yield self._chunk(self.source, self.rows[records], records)
            return
        start = 0
        while start < self.n_records:
            first = int(self.rows[start])
            stop = int(np.searchsorted(self.rows, first + length))
            records = start + np.argsort(self.batch[start:stop], kind="stable")
            block = as_rows(self.source[first : int(self.rows[stop - 1]) + 1])
            yield self._chunk(block, self.rows[records] - first, records)
            start = stop

    def _chunk(self, block: Any, rows: np.ndarray, records: np.ndarray) -> Chunk:
        own = self.take_records(records)
        return Chunk(
            block, rows, own.columns, records, own.batch, own.covariates, own.fill, own.labels
        )


def cannot_stream(what: str) -> str:
    return (
        f"{what} cannot be streamed from disk or Dask, as each resample needs all the data. "
        "Load it with `adata.to_memory()`, or use the default options, with missing='mean' if "
        "there are missing values."
    )


def is_in_memory(source: Any) -> bool:
    return isinstance(source, np.ndarray) or sparse.issparse(source)


def is_dask(source: Any) -> bool:
    return hasattr(source, "__dask_graph__")


def as_rows(block: Any) -> Any:
    """An array, or a CSR matrix without repeated entries. Never changes `block`."""
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.float64), np.nan)
    if not sparse.issparse(block):
        return np.asarray(block)
    rows = sparse.csr_array(block)
    if not rows.has_canonical_format:
        rows = rows.astype(np.float64, copy=True)
        rows.sum_duplicates()
    elif rows.dtype not in (np.float32, np.float64):
        values = rows.data.astype(np.float64)
        rows = sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
    return rows


def _density(source: Any) -> float:
    n_entries = max(1, source.shape[0] * source.shape[1])
    if sparse.issparse(source):
        return source.nnz / n_entries
    if hasattr(source, "group"):  # a sparse data set on disk
        return source.group["data"].shape[0] / n_entries
    return 1.0
