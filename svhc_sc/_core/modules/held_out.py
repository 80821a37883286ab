"""Testing every split's cores on the records that it held out, in one pass.

A core is dealt into two halves, and so is its rival. The correlations of these four scores say
whether the core is coherent, and whether it follows a factor of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..kernels.weighted_sums import add_half_products
from ..runtime.workers import Workers
from ..validation.options import Options
from .cores import Cores
from .factors import indicators
from .part import Part
from .settings import LEAST_CORE_CORRELATION
from .splits import Splits

_N_SUMS = 7  # a², b² and a b for a core's halves; then a and b times each half of its rival
_CORRELATED = 2  # standard errors from which a core and its rival count as really correlated
_RESAMPLES_AT_ONCE = 256
_RECORDS_AT_ONCE = 128  # each has thousands of scores


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """A split's cores, and what turns a held-out record into the scores of their halves."""

    split: int
    cores: Cores
    freedom: int
    weights: sparse.csr_array  # (2 cores, N)
    offsets: np.ndarray  # (batches, 2 cores)
    slopes: np.ndarray  # (terms, 2 cores)

    @classmethod
    def of(cls, split: int, cores: Cores, held: Part) -> Hypotheses:
        halves = [members[turn::2] for turn in range(2) for members in cores.members]
        weights = sparse.csr_array(indicators(halves, len(held.scale)) * held.scale)
        fit = (np.ascontiguousarray(x @ weights.T) for x in (held.offsets, held.slopes))
        return cls(split, cores, held.freedom, weights, *fit)


def held_out_pvalues(
    checked: CheckedMatrix,
    splits: Splits,
    tests: Sequence[Hypotheses],
    first_scores: np.ndarray,
    options: Options,
    workers: Workers,
) -> list[np.ndarray]:
    """For each of `tests`, its cores' p-values.

    v @ `first_scores` are the terms, after the covariates, that hidden cores are regressed on.
    """
    weights = sparse.vstack([sparse.csr_array(first_scores.T), *(x.weights for x in tests)], "csr")
    used = np.union1d(weights.indices, [0])
    checked = checked.take_elements(used)
    job = _Pass(checked.for_correlation(), splits, tests, weights[:, used])
    with workers.report.stage("testing on held-out cells") as advance:
        by_fold = checked.matrix.cut_by(splits.fold).labelled(block=splits.block)
        sums = accumulate(by_fold, job.empty, job.add, workers, advance)

    def pvalues(index: int) -> np.ndarray:
        test = tests[index]
        own = sums.of_test[index][splits.held_blocks(test.split)]
        rng = np.random.default_rng([options.seed, 3, test.split])
        return _pvalues(own, test, splits, options.n_resamples, rng)

    return workers.map(pvalues, range(len(tests)))


@dataclass(frozen=True, eq=False)
class _Sums:
    of_test: list[np.ndarray]  # (blocks, sums, cores)

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums([a + b for a, b in zip(self.of_test, other.of_test, strict=True)])


class _Pass:
    """The work on one chunk, whose tiles are cut by fold."""

    def __init__(
        self,
        scaling: Scaling,
        splits: Splits,
        tests: Sequence[Hypotheses],
        weights: sparse.csr_array,
    ) -> None:
        self.scaling, self.n_blocks, self.tests = scaling, splits.block.max() + 1, tests
        n_halves = [test.weights.shape[0] for test in tests]
        self.n_first = weights.shape[0] - sum(n_halves)
        self.held = splits.held[[test.split for test in tests]].T
        sizes = [self.n_first, *n_halves]
        self.weights = [weights[np.repeat([True, *held], sizes)].T.tocsr() for held in self.held]

    def empty(self) -> _Sums:
        return _Sums([np.zeros((self.n_blocks, _N_SUMS, len(x.cores.rival))) for x in self.tests])

    def add(self, total: _Sums, chunk: Chunk, workers: Workers) -> None:
        in_batches, spans = chunk.in_batches(), chunk.spans()

        def add_fold(fold: int) -> None:
            for span in (span for span in spans if chunk.batch[span.start] == fold):
                self._add_tile(total, in_batches, span, fold)

        workers.map(add_fold, np.unique(chunk.batch))

    def _add_tile(self, total: _Sums, chunk: Chunk, span: slice, fold: int) -> None:
        tile, labels = (
            self.scaling.filled(chunk, span),
            (chunk.covariates, chunk.batch, chunk.labels["block"]),
        )
        for start in range(0, tile.n_records, _RECORDS_AT_ONCE):
            some = slice(start, start + _RECORDS_AT_ONCE)
            scores = tile.scores(self.weights[fold], some)
            self._add_scores(total, fold, scores, *(each[span][some] for each in labels))

    def _add_scores(
        self,
        total: _Sums,
        fold: int,
        scores: np.ndarray,
        covariates: np.ndarray,
        batch: np.ndarray,
        block: np.ndarray,
    ) -> None:
        terms, start = np.hstack([covariates, scores[:, : self.n_first]]), self.n_first
        for index in np.flatnonzero(self.held[fold]).tolist():
            test = self.tests[index]
            fit = terms[:, : len(test.slopes)] @ test.slopes
            add_half_products(
                scores,
                start,
                fit,
                test.offsets,
                batch,
                test.cores.rival,
                block,
                total.of_test[index],
            )
            start += fit.shape[1]


def _pvalues(
    sums: np.ndarray, test: Hypotheses, splits: Splits, n_resamples: int, rng: np.random.Generator
) -> np.ndarray:
    """Both conditions must hold, so the larger p-value counts. `sums` is (blocks, sums, cores)."""
    n_blocks, design = len(sums), splits.design
    freedom = min(n_blocks - 1 - design.n_slopes * design.grouped, test.freedom - 1)
    if not sums.size or freedom < 1 or n_resamples < 2:
        return np.ones(sums.shape[2])
    moments = np.zeros((2, 3, sums.shape[2]))
    for start in range(0, n_resamples, _RESAMPLES_AT_ONCE):
        size = min(_RESAMPLES_AT_ONCE, n_resamples - start)
        drawn = rng.integers(n_blocks, size=(size, n_blocks)) + n_blocks * np.arange(size)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        margins = _margins(np.tensordot(counts.astype(np.float64), sums, axes=1), test.cores)
        moments += margins.sum(axis=1), np.square(margins).sum(axis=1)
    mean, squares = moments / n_resamples
    n_records = np.count_nonzero(splits.held[test.split, splits.fold])
    # What was fitted is missing from the resamples' spread. Fisher's z has variance 1 / (n - 3).
    left = freedom / n_blocks if design.grouped else max(test.freedom - 2, 1) / n_records
    t = mean / np.sqrt(np.maximum(squares - mean**2, 1e-12) / left)
    coherent, apart = special.stdtr(freedom, -t[:2])
    has_rival = (t[2] > _CORRELATED) & (test.cores.rival != np.arange(len(coherent)))
    return np.maximum(coherent, np.where(has_rival, apart, 0))


def _margins(sums: np.ndarray, cores: Cores) -> np.ndarray:
    """(3, resamples, cores): coherence, distance from the rival, and correlation with it."""
    aa, bb, ab, ac, ad, bc, bd = sums.transpose(1, 0, 2)
    a, b = (np.where(x > 1e-9 * x.max(axis=0), x, np.inf) ** -0.5 for x in (aa, bb))
    c, d = a[:, cores.rival], b[:, cores.rival]
    own = np.clip(ab * a * b, -0.9999, 0.9999)
    between = (a * (ac * c + ad * d) + b * (bc * c + bd * d)) / 4
    half = np.array([len(members) for members in cores.members]) / 2
    least = (
        half * LEAST_CORE_CORRELATION / (1 + (half - 1) * LEAST_CORE_CORRELATION)
    )  # Spearman and Brown
    if_one_factor = np.sqrt(np.maximum(own, 0) * np.maximum(own[:, cores.rival], 0))
    return np.stack([np.arctanh(own) - np.arctanh(least), if_one_factor - between, between])
