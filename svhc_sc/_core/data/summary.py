"""The first look at the data: each element's range, mean and missing values, by batch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..kernels import layout
from ..kernels.correlation import MIN_SHARED
from ..runtime import memory
from ..runtime.workers import Workers
from .matrix import Chunk, Matrix
from .passes import accumulate

HIGHEST_LOG, _SKEW, _SPAN, _MANY_ELEMENTS = 50, 2, 20, 100


@dataclass
class Summary:
    n_records: np.ndarray  # (batches,)
    table: np.ndarray  # (5, batches, elements): observed, zeros, sum, min, max
    whole_numbers: bool = True

    @classmethod
    def empty(cls, n_batches: int, n_elements: int) -> Summary:
        table = np.zeros((5, n_batches, n_elements))
        table[3], table[4] = np.inf, -np.inf
        return cls(np.zeros(n_batches), table)

    def __add__(self, other: Summary) -> Summary:
        table = self.table.copy()
        _merge(table, other.table)
        whole_numbers = self.whole_numbers and other.whole_numbers
        return Summary(self.n_records + other.n_records, table, whole_numbers)

    def take_batches(self, batches: slice) -> Summary:
        return Summary(self.n_records[batches], self.table[:, batches], self.whole_numbers)

    def pooled(self) -> Summary:
        """As one batch."""
        table = [*self.table[:3].sum(axis=1), self.table[3].min(axis=0), self.table[4].max(axis=0)]
        return Summary(
            self.n_records.sum(keepdims=True), np.array(table)[:, None], self.whole_numbers
        )

    def take_elements(self, elements: np.ndarray) -> Summary:
        return Summary(self.n_records, self.table[:, :, elements], self.whole_numbers)

    @property
    def observed(self) -> np.ndarray:
        return self.table[0].sum(axis=0)

    @property
    def zeros(self) -> np.ndarray:
        return self.table[1].sum(axis=0)

    @property
    def mean(self) -> np.ndarray:
        return self.table[2].sum(axis=0) / np.maximum(self.observed, 1)

    @property
    def low(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[3].min(axis=0), 0.0)

    @property
    def high(self) -> np.ndarray:
        return np.where(self.observed > 0, self.table[4].max(axis=0), 0.0)

    def batch_means(self, unobserved: float | np.ndarray) -> np.ndarray:
        """(batches, elements), with `unobserved` where a batch has no value."""
        observed = self.table[0]
        return np.where(observed > 0, self.table[2] / np.maximum(observed, 1), unobserved)

    @property
    def has_missing(self) -> bool:
        return bool((self.observed < self.n_records.sum()).any())

    @property
    def infinite(self) -> np.ndarray:
        return np.isinf(self.low) | np.isinf(self.high)

    @property
    def looks_like_counts(self) -> bool:
        return bool(self.whole_numbers and self.low.min() >= 0 and 2 < self.high.max() < 2**31)

    @property
    def looks_unlogged(self) -> bool:
        """Too large for logarithms, and skewed: within most elements, or among their means."""
        low, mean, high = (x[self.high > self.low] for x in (self.low, self.mean, self.high))
        if not len(low) or low.min() < 0 or not HIGHEST_LOG < high.max() < 2**40:
            return False
        skewed = high - mean > np.maximum(_SKEW * (mean - low), mean)
        within = skewed.mean() > 0.5 and high[skewed].max() > HIGHEST_LOG
        among = len(mean) >= _MANY_ELEMENTS and mean.max() > _SPAN * np.median(mean)
        return bool(within or among)

    def flaws(self) -> np.ndarray:
        """Why each element cannot be clustered, or an empty string."""
        flaws = np.full(self.table.shape[2], "", dtype=object)
        flaws[~(self.table[4] > self.table[3]).any(axis=0)] = "constant within each batch"
        flaws[self.low == self.high] = "constant"
        flaws[self.zeros == self.observed] = "all zero"
        flaws[self.observed < MIN_SHARED] = "too few observed values"
        return flaws


def summarise(matrix: Matrix, n_batches: int, workers: Workers) -> Summary:
    memory.require(
        128 * n_batches * matrix.n_elements,
        f"The means of {matrix.n_elements:,} elements in {n_batches:,} groups",
        "Use fewer groups or fewer elements.",
    )
    empty = partial(Summary.empty, n_batches, matrix.n_elements)
    with workers.report.stage("checking the data") as advance:
        return accumulate(matrix, empty, _add_chunk, workers, advance)


def _add_chunk(total: Summary, chunk: Chunk, workers: Workers) -> None:
    def of_tile(span: slice) -> tuple[np.ndarray, bool]:
        tile = chunk.tile(span)
        return layout.summarise(tile.indptr, tile.values.ravel(), tile.n_records)

    spans = chunk.spans()
    for span, (summary, whole) in zip(spans, workers.map(of_tile, spans), strict=True):
        batch = chunk.batch[span.start]
        total.n_records[batch] += span.stop - span.start
        total.whole_numbers &= whole
        _merge(total.table[:, batch], summary)


def _merge(table: np.ndarray, other: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):  # infinities of both signs, which are refused next
        table[:3] += other[:3]
    np.minimum(table[3], other[3], out=table[3])
    np.maximum(table[4], other[4], out=table[4])
