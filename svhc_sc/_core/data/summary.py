"""The first look at the data: each element's range, mean and missing values, by batch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..kernels import layout
from ..kernels.correlation import MIN_SHARED
from ..runtime import audience, memory
from ..runtime.workers import Workers
from .matrix import Chunk, Matrix
from .passes import accumulate

# The rows of a summary's table, in the order of `layout.summarise_elements`.
_N_ROWS = 5
_OBSERVED, _ZEROS, _SUM, _MIN, _MAX = range(_N_ROWS)
_ADDITIVE = slice(_OBSERVED, _SUM + 1)

_BYTES_PER_MEAN = 128  # about three copies of the table's five numbers


@dataclass
class Summary:
    """Statistics of each element in each batch. The properties pool the batches."""

    n_records: np.ndarray  # (batches,)
    table: np.ndarray  # (5, batches, elements): observed, zeros, sum, min, max

    @classmethod
    def empty(cls, n_batches: int, n_elements: int) -> Summary:
        table = np.zeros((_N_ROWS, n_batches, n_elements))
        table[_MIN] = np.inf
        table[_MAX] = -np.inf
        return cls(np.zeros(n_batches), table)

    def __add__(self, other: Summary) -> Summary:
        """Combine the summaries of different records."""
        table = self.table.copy()
        _merge(table, other.table)
        return Summary(self.n_records + other.n_records, table)

    def take_batches(self, batches: slice) -> Summary:
        return Summary(self.n_records[batches], self.table[:, batches])

    def take_elements(self, elements: np.ndarray) -> Summary:
        return Summary(self.n_records, self.table[:, :, elements])

    def pooled(self) -> Summary:
        """Return the summary as if all records were of one batch."""
        table = np.empty((_N_ROWS, 1, self.table.shape[2]))
        table[_ADDITIVE, 0] = self.table[_ADDITIVE].sum(axis=1)
        table[_MIN, 0] = self.table[_MIN].min(axis=0)
        table[_MAX, 0] = self.table[_MAX].max(axis=0)
        return Summary(self.n_records.sum(keepdims=True), table)

    @property
    def observed(self) -> np.ndarray:
        return self.table[_OBSERVED].sum(axis=0)

    @property
    def zeros(self) -> np.ndarray:
        return self.table[_ZEROS].sum(axis=0)

    @property
    def mean(self) -> np.ndarray:
        return self.table[_SUM].sum(axis=0) / np.maximum(self.observed, 1)

    @property
    def low(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[_MIN].min(axis=0), 0.0)

    @property
    def high(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[_MAX].max(axis=0), 0.0)

    def batch_means(self, unobserved: float | np.ndarray) -> np.ndarray:
        """Return the means, (batches, elements), with `unobserved` where a batch has no value."""
        observed = self.table[_OBSERVED]
        return np.where(observed > 0, self.table[_SUM] / np.maximum(observed, 1), unobserved)

    @property
    def has_missing(self) -> bool:
        return bool((self.observed < self.n_records.sum()).any())

    @property
    def infinite(self) -> np.ndarray:
        """A mask of the elements that have an infinite value."""
        return np.isinf(self.low) | np.isinf(self.high)

    def flaws(self) -> np.ndarray:
        """Return why each element cannot be clustered, or an empty string if it can."""
        varies_in_a_batch = (self.table[_MAX] > self.table[_MIN]).any(axis=0)
        flaws = np.full(self.table.shape[2], "", dtype=object)
        # A later, more specific reason replaces an earlier one.
        flaws[~varies_in_a_batch] = "constant within each batch"
        flaws[self.low == self.high] = "constant"
        flaws[self.zeros == self.observed] = "all zero"
        flaws[self.observed < MIN_SHARED] = "too few observed values"
        return flaws


def summarise(matrix: Matrix, n_batches: int, workers: Workers) -> Summary:
    """Summarise a matrix in one pass."""
    memory.require(
        _BYTES_PER_MEAN * n_batches * matrix.n_elements,
        f"The means of {matrix.n_elements:,} {audience.elements()} in {n_batches:,} groups",
        f"Use fewer groups or fewer {audience.elements()}.",
    )
    empty = partial(Summary.empty, n_batches, matrix.n_elements)
    with workers.report.stage("checking the data") as advance:
        return accumulate(matrix, empty, _add_chunk, workers, advance)


def _add_chunk(total: Summary, chunk: Chunk, workers: Workers) -> None:
    def summarise_tile(span: slice) -> np.ndarray:
        tile = chunk.tile(span)
        return layout.summarise_elements(tile.indptr, tile.values.ravel(), tile.n_records)

    spans = chunk.spans()
    by_tile = workers.map(summarise_tile, spans)
    for span, table in zip(spans, by_tile, strict=True):
        batch = chunk.batch[span.start]
        total.n_records[batch] += span.stop - span.start
        _merge(total.table[:, batch], table)


def _merge(table: np.ndarray, other: np.ndarray) -> None:
    """Add the records of `other` to `table`, in place."""
    with np.errstate(invalid="ignore"):  # infinities of both signs, which are refused next
        table[_ADDITIVE] += other[_ADDITIVE]
    np.minimum(table[_MIN], other[_MIN], out=table[_MIN])
    np.maximum(table[_MAX], other[_MAX], out=table[_MAX])
