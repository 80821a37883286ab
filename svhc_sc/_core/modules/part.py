"""Some folds of the records, regressed on their batches and terms with no help from the others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.adjustment import whitening
from ..data.pair_sums import ROWS_AT_ONCE
from ..kernels import folds as kernels
from .fold_sums import FoldSums

_LEFT = 100  # roundings of an element's sum of squares, up to which it counts as constant
_LEVER_RECORDS = 2  # of all records; a split's part has its share of them
_SCREEN_ERRORS = 3.0
_LEAST_PARTNER = 0.03


@dataclass(frozen=True, eq=False)
class Part:
    sums: FoldSums
    folds: np.ndarray
    n_records: int
    freedom: int  # the records, less the means and slopes that were fitted
    offsets: np.ndarray  # (batches, N)
    slopes: np.ndarray  # (terms, N)
    explained: np.ndarray  # (N, rank): a pair's sum is explained as far as these rows' product
    scale: np.ndarray  # 1 / √(what is left of Σ v²), or 0

    @classmethod
    def of(cls, sums: FoldSums, chosen: np.ndarray) -> Part:
        """`chosen` is a mask of the folds."""
        sizes, by_batch, by_term, terms_by_batch, terms, squares = (
            np.tensordot(chosen.astype(np.float64), getattr(sums, name), axes=1)
            for name in ("sizes", "by_batch", "by_term", "terms_by_batch", "terms", "squares")
        )
        divisor = np.maximum(sizes, 1)[:, None]
        means = terms_by_batch / divisor
        whiten = whitening(terms - means.T @ terms_by_batch, terms.diagonal())
        whitened = whiten @ (by_term - means.T @ by_batch)
        slopes = whiten.T @ whitened
        explained = np.vstack([(by_batch / np.sqrt(divisor))[sizes > 0], whitened])
        left = squares - np.square(explained).sum(axis=0)
        left[left <= _LEFT * np.finfo(sums.pairs.dtype).eps * squares] = np.inf
        return cls(
            sums=sums,
            folds=np.flatnonzero(chosen),
            n_records=int(sizes.sum()),
            freedom=int(sizes.sum()) - len(explained),
            offsets=by_batch / divisor - means @ slopes,
            slopes=slopes,
            explained=np.ascontiguousarray(explained.T, sums.pairs.dtype),
            scale=left**-0.5,
        )

    @cached_property
    def lever(self) -> np.ndarray:
        return self._lever(max(1, _LEVER_RECORDS * len(self.folds) / len(self.sums.pairs)))

    def _lever(self, n_levers: float) -> np.ndarray:
        """These few records can make a correlation of lever_i lever_j, beyond normal data's.

        Rarely detected genes that meet in a cell or two are otherwise the tightest clades of all.
        """
        sums, n = self.sums, self.n_records
        mean = sums.by_batch[self.folds].sum(axis=(0, 1)) / n
        spread = sums.squares[self.folds].sum(axis=0) - n * mean**2
        farthest = (sums.extremes[self.folds].max(axis=0) + np.stack([mean, -mean])).max(axis=0)
        share = farthest**2 / np.where(self.scale > 0, spread, np.inf)
        return np.sqrt(np.clip(n_levers * (share - 2 * np.log(n) / n), 0, 0.9))

    def partners(self, allowed: np.ndarray) -> np.ndarray:
        """With how many `allowed` elements each clearly correlates."""
        without = (1 - np.square(self.lever)) ** -0.5  # the correlation without those records
        scale, lever = self.scale * allowed * without, self.lever * without
        return self._partners(scale, lever, _SCREEN_ERRORS, len(allowed))[0]

    def strong_partners(self, errors: float, n_rows: int) -> np.ndarray:
        """Among thousands of rare genes, more meet by chance. Rows: how many, and by how much."""
        return self._partners(self.scale, self._lever(_LEVER_RECORDS), errors, n_rows)

    def _partners(
        self, scale: np.ndarray, lever: np.ndarray, errors: float, n_rows: int
    ) -> np.ndarray:
        dtype = self.sums.pairs.dtype
        least = max(_LEAST_PARTNER, correlation_at(errors, self.freedom))
        scale, lever, found = (
            scale.astype(dtype),
            lever.astype(dtype),
            np.zeros((2, len(scale)), dtype),
        )
        for start in range(0, n_rows, ROWS_AT_ONCE):
            panel = (
                self.explained[start : min(start + ROWS_AT_ONCE, n_rows)] @ self.explained[start:].T
            )
            kernels.count_partners(
                self.sums.pairs, self.folds, start, panel, scale, lever, least, found
            )
        return found

    def correlations(self, elements: np.ndarray) -> np.ndarray:
        """The square matrix of the ascending `elements`."""
        explained = self.explained[elements]
        square = explained @ explained.T.copy()
        kernels.to_correlations(self.sums.pairs, self.folds, elements, self.scale, square)
        return square


def correlation_at(t: float, freedom: int) -> float:
    """The correlation whose t statistic is `t`."""
    return t / np.sqrt(t * t + max(freedom, 0))
