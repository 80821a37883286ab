"""One p-value for each proposed module, from random splits of the cells.

Each split finds cores in some of the cells and tests them on the rest. A module takes the p-value
of its matching core from each split, or 1 if there is none, and these are combined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import block_diag

from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..kernels.layout import add_half_products
from ..runtime.audience import cell_noun
from ..runtime.workers import Workers
from ..validation.options import Options
from ..validation.pvalues import adjust_pvalues
from . import settings
from .cores import CoreCriteria, Cores, Factors, equal_weights, find_cores
from .propose import Layer, Proposals, group_markers, with_markers
from .sums import FoldResiduals, Splits


class TestedCores(NamedTuple):
    """The cores that one split found in one layer."""

    split: int
    similarity: np.ndarray  # (the layer's modules, cores): the correlations of their factors
    pvalue: np.ndarray


class SplitPvalues(NamedTuple):
    """The p-values of one split's cores, and how like each module those cores are."""

    similarity: np.ndarray  # (modules, cores): the correlations of their factors
    pvalue: np.ndarray
    pvalue_adj: np.ndarray  # adjusted over this split's cores


@dataclass(frozen=True, eq=False)
class ModulePvalues:
    """The arrays have a value for each proposed module."""

    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    support: np.ndarray  # the share of the splits that confirm the module

    @classmethod
    def untested(cls, n_modules: int) -> ModulePvalues:
        missing = np.full(n_modules, np.nan)
        return cls(pvalue=missing, pvalue_adj=missing, support=missing)


def confirm_in_splits(
    checked: CheckedMatrix,
    splits: Splits,
    screened: np.ndarray,
    proposals: Proposals,
    criteria: CoreCriteria,
    options: Options,
    workers: Workers,
) -> list[TestedCores]:
    """Let each split find and test cores in each layer. `screened` is a mask (splits, genes)."""
    layers = [layer for layer in proposals.layers if layer.n_modules]
    jobs = [(split, layer) for split in range(splits.n_splits) for layer in layers]

    with workers.report.stage("searching each split") as advance:

        def search(job: tuple[int, Layer]) -> tuple[Hypotheses, np.ndarray]:
            split, layer = job
            held_out = splits.held_out[split]
            allowed = screened[split] & layer.available
            residuals = FoldResiduals.of(layer.sums, ~held_out)
            cores = find_cores(residuals, allowed, criteria, settings.SPLIT_CORE_THRESHOLD)
            markers = group_markers(layer.sample, residuals.folds, allowed, criteria)
            cores = with_markers(cores, markers, residuals)
            factors = Factors.of(layer.correlations, equal_weights(cores.members, len(allowed)))
            hypotheses = Hypotheses.of(split, cores, FoldResiduals.of(layer.sums, held_out))
            advance(1 / len(jobs))
            return hypotheses, layer.factors.correlations(factors)

        hypotheses, similarities = zip(*workers.map(search, jobs), strict=True)

    pvalues = held_out_pvalues(
        checked, splits, hypotheses, proposals.regressed_out, options, workers
    )
    return [
        TestedCores(test.split, similarity, pvalue)
        for test, similarity, pvalue in zip(hypotheses, similarities, pvalues, strict=True)
    ]


def module_pvalues(tested: Sequence[TestedCores], options: Options) -> ModulePvalues:
    """Adjust over all of a split's cores, and combine the splits. The layers come in order."""
    by_split = []
    for split in sorted({cores.split for cores in tested}):
        layers = [cores for cores in tested if cores.split == split]
        # The zeros off the diagonal keep a core from matching a module of another layer.
        similarity = block_diag(*(cores.similarity for cores in layers))
        pvalue = np.concatenate([cores.pvalue for cores in layers])
        pvalue_adj = adjust_pvalues(pvalue, options.correction)
        by_split.append(SplitPvalues(similarity, pvalue, pvalue_adj))
    return combine_splits(by_split, len(by_split[0].similarity), options.alpha)


def combine_splits(by_split: list[SplitPvalues], n_modules: int, alpha: float) -> ModulePvalues:
    """Match each module with a core in each split, and combine those cores' p-values.

    The modules choose in their order. A core that supports a validated module supports no other.
    """
    split_alpha = settings.SPLIT_QUANTILE * alpha
    pvalues = np.ones((n_modules, len(by_split)))
    pvalues_adj = np.ones((n_modules, len(by_split)))
    unclaimed = [np.ones(len(cores.pvalue), dtype=bool) for cores in by_split]

    for module in range(n_modules):
        matches = {}
        for split, cores in enumerate(by_split):
            similarity = cores.similarity[module]
            is_like = unclaimed[split] & (similarity >= settings.LEAST_MATCH_CORRELATION)
            if is_like.any():
                # The most similar, but significant ones come first.
                core = np.lexsort((similarity, cores.pvalue_adj <= split_alpha, is_like))[-1]
                matches[split] = core
                pvalues[module, split] = cores.pvalue[core]
                pvalues_adj[module, split] = cores.pvalue_adj[core]

        if _quantile_pvalue(pvalues_adj[module]) <= alpha:
            for split, core in matches.items():
                unclaimed[split][core] = False

    return ModulePvalues(
        pvalue=_quantile_pvalue(pvalues),
        pvalue_adj=_quantile_pvalue(pvalues_adj),
        support=(pvalues_adj <= split_alpha).mean(axis=1),
    )


def _quantile_pvalue(pvalues: np.ndarray) -> np.ndarray:
    """Combine the splits' p-values, on the last axis, as min(1, their γ quantile / γ).

    If each split errs with a chance of at most q, then a share γ of them or more err with a chance
    of at most q / γ, however they depend on each other (Markov's inequality; Meinshausen, Meier
    and Bühlmann 2009).
    """
    rank = int(np.ceil(settings.SPLIT_QUANTILE * pvalues.shape[-1]))
    quantile = np.sort(pvalues, axis=-1)[..., rank - 1]
    return np.minimum(quantile / settings.SPLIT_QUANTILE, 1)


# --- The test of every split's cores on the cells that it held out, in one pass ---
#
# A core's genes are dealt into two halves, with the scores a and b. Those of its rival are c and d.
# The correlations of these four say whether the core is coherent, and whether its factor differs
# from the rival's.

_N_PRODUCTS = 7  # a², b², a b, a c, a d, b c and b d
_N_STATISTICS = 3  # see `_statistics`
_RANDOM_STREAM = 3  # keeps these draws apart from the others that come from the same seed

# These two bound the memory: each resample and each cell has values for thousands of cores.
_RESAMPLES_AT_ONCE = 256
_CELLS_AT_ONCE = 128

_LEAST_VARIANCE = 1e-12  # of a statistic, so that its t is finite
_CONSTANT_SHARE = 1e-9  # of a score's largest sum of squares, up to which a resample's counts as 0
_LARGEST_CORRELATION = 0.9999  # so that Fisher's z is finite


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """A split's cores, and what turns a held-out cell into the scores of their halves.

    The scores are weights @ v - offsets[batch] - terms @ slopes: first every a, then every b.
    """

    split: int
    cores: Cores
    degrees_of_freedom: int  # of the held-out cells
    weights: sparse.csr_array  # (halves, genes)
    offsets: np.ndarray  # (batches, halves)
    slopes: np.ndarray  # (terms, halves)

    @classmethod
    def of(cls, split: int, cores: Cores, held_out: FoldResiduals) -> Hypotheses:
        # Alternate leaves of the tree, so that each half spans the whole core.
        first_halves = [members[0::2] for members in cores.members]
        second_halves = [members[1::2] for members in cores.members]
        halves = equal_weights(first_halves + second_halves, held_out.n_genes)
        weights = sparse.csr_array(halves * held_out.scale)
        return cls(
            split=split,
            cores=cores,
            degrees_of_freedom=held_out.degrees_of_freedom,
            weights=weights,
            offsets=np.ascontiguousarray(held_out.offsets @ weights.T),
            slopes=np.ascontiguousarray(held_out.slopes @ weights.T),
        )

    @property
    def n_cores(self) -> int:
        return len(self.cores.members)


def held_out_pvalues(
    checked: CheckedMatrix,
    splits: Splits,
    tests: Sequence[Hypotheses],
    regressed_out: np.ndarray,
    options: Options,
    workers: Workers,
) -> list[np.ndarray]:
    """For each of `tests`, the p-values of its cores.

    v @ `regressed_out` are the terms, after the covariates, that hidden cores are regressed on.
    """
    half_weights = [test.weights for test in tests]
    weights = sparse.vstack([sparse.csr_array(regressed_out.T), *half_weights], "csr")
    # Only genes with a weight are read. The first is added, since a pass needs at least one.
    genes = np.union1d(weights.indices, [0])
    checked = checked.take_elements(genes)
    scaling = checked.for_correlation()

    # A fold's cells are scored only for the tests that hold it out.
    is_held_out = splits.held_out[[test.split for test in tests]].T  # (folds, tests)
    n_terms = regressed_out.shape[1]
    n_rows = [n_terms, *(2 * test.n_cores for test in tests)]
    weights = weights[:, genes]
    weights_by_fold = [weights[np.repeat([True, *x], n_rows)].T.tocsr() for x in is_held_out]

    # Each test's sums are (blocks, products, cores). They lie end to end, so that totals add up.
    n_blocks = splits.block.max() + 1
    ends = np.cumsum([n_blocks * _N_PRODUCTS * test.n_cores for test in tests])

    def of_test(total: np.ndarray, index: int) -> np.ndarray:
        start = ends[index - 1] if index else 0
        return total[start : ends[index]].reshape(n_blocks, _N_PRODUCTS, tests[index].n_cores)

    def add_tile(total: np.ndarray, chunk: Chunk, span: slice, fold: int) -> None:
        tile = scaling.filled(chunk, span)
        for start in range(0, tile.n_records, _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            scores = tile.scores(weights_by_fold[fold], cells)
            terms = np.hstack([chunk.covariates[span][cells], scores[:, :n_terms]])
            batch = chunk.batch[span][cells]
            block = chunk.labels["block"][span][cells]
            column = n_terms
            for index in np.flatnonzero(is_held_out[fold]).tolist():
                test = tests[index]
                # A test in the first layer has slopes for the covariates only.
                fit = terms[:, : len(test.slopes)] @ test.slopes
                sums = of_test(total, index)
                rival = test.cores.rival
                add_half_products(scores, column, fit, test.offsets, batch, rival, block, sums)
                column += 2 * test.n_cores

    def add(total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        in_batches = chunk.in_batches()
        spans = chunk.spans()

        # A block lies in one fold, so no two threads write to the same sums.
        def add_fold(fold: int) -> None:
            for span in spans:
                if chunk.batch[span.start] == fold:  # the matrix was cut by fold
                    add_tile(total, in_batches, span, fold)

        workers.map(add_fold, np.unique(chunk.batch))

    with workers.report.stage(f"testing on held-out {cell_noun()}s") as advance:
        by_fold = checked.matrix.cut_by(splits.fold).labelled(block=splits.block)
        products = accumulate(by_fold, partial(np.zeros, ends[-1]), add, workers, advance)

    def pvalues_of_test(index: int) -> np.ndarray:
        test = tests[index]
        by_block = of_test(products, index)[splits.held_out_blocks(test.split)]
        rng = np.random.default_rng([options.seed, _RANDOM_STREAM, test.split])
        return _core_pvalues(by_block, test, splits, options.n_resamples, rng)

    return workers.map(pvalues_of_test, range(len(tests)))


def _core_pvalues(
    by_block: np.ndarray,
    test: Hypotheses,
    splits: Splits,
    n_resamples: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Test each core by Student's t, with a standard error from resampling the blocks.

    `by_block` is (held-out blocks, products, cores).
    """
    design = splits.design
    n_blocks = len(by_block)
    degrees_of_freedom = n_blocks - 1
    if design.grouped:
        degrees_of_freedom -= design.n_slopes
    degrees_of_freedom = min(degrees_of_freedom, test.degrees_of_freedom - 1)
    if not by_block.size or degrees_of_freedom < 1 or n_resamples < 2:
        return np.ones(test.n_cores)

    mean, variance = _bootstrap_statistics(by_block, test.cores, n_resamples, rng)

    # What was fitted is missing from the resamples' variance. Fisher's z has variance 1 / (n - 3).
    if design.grouped:
        shrinkage = degrees_of_freedom / n_blocks
    else:
        n_cells = np.count_nonzero(splits.held_out[test.split, splits.fold])
        shrinkage = max(test.degrees_of_freedom - 2, 1) / n_cells
    standard_error = np.sqrt(np.maximum(variance, _LEAST_VARIANCE) / shrinkage)
    t_coherent, t_apart, t_with_rival = mean / standard_error

    p_coherent = special.stdtr(degrees_of_freedom, -t_coherent)
    p_apart = special.stdtr(degrees_of_freedom, -t_apart)
    has_rival = test.cores.rival != np.arange(test.n_cores)
    must_be_apart = has_rival & (t_with_rival > settings.RIVAL_STANDARD_ERRORS)
    # Both conditions must hold, so the larger p-value counts.
    return np.maximum(p_coherent, np.where(must_be_apart, p_apart, 0))


def _bootstrap_statistics(
    by_block: np.ndarray, cores: Cores, n_resamples: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of `_statistics` over resamples, each as (statistics, cores)."""
    sums = np.zeros((_N_STATISTICS, len(cores.members)))
    squares = np.zeros_like(sums)
    n_blocks = len(by_block)
    for start in range(0, n_resamples, _RESAMPLES_AT_ONCE):
        n_at_once = min(_RESAMPLES_AT_ONCE, n_resamples - start)
        drawn = rng.integers(n_blocks, size=(n_at_once, n_blocks))
        # Each resample gets a separate range of numbers, so that one call counts them all.
        drawn += n_blocks * np.arange(n_at_once)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        statistics = _statistics(np.tensordot(counts, by_block, axes=1), cores)
        sums += statistics.sum(axis=1)
        squares += np.square(statistics).sum(axis=1)
    mean = sums / n_resamples
    return mean, squares / n_resamples - mean**2


def _statistics(products: np.ndarray, cores: Cores) -> np.ndarray:
    """From (resamples, products, cores) to three statistics, as (3, resamples, cores).

    They are positive if the core is coherent, if it is apart from its rival, and if it correlates
    with that rival at all.
    """
    aa, bb, ab, ac, ad, bc, bd = products.transpose(1, 0, 2)
    scale_a = _inverse_root(aa)
    scale_b = _inverse_root(bb)
    scale_c = scale_a[:, cores.rival]
    scale_d = scale_b[:, cores.rival]

    within = np.clip(ab * scale_a * scale_b, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    # The mean of the four correlations between a half of the core and a half of its rival.
    between = (
        scale_a * (ac * scale_c + ad * scale_d) + scale_b * (bc * scale_c + bd * scale_d)
    ) / 4

    # Spearman and Brown: if genes correlate by r, two sums of k correlate by k r / (1 + (k - 1) r).
    half_size = np.array([len(members) for members in cores.members]) / 2
    null_r = settings.LEAST_CORE_CORRELATION
    within_if_null = half_size * null_r / (1 + (half_size - 1) * null_r)
    coherent = np.arctanh(within) - np.arctanh(within_if_null)

    # If both followed one factor, `between` would be the geometric mean of their `within`.
    between_if_one_factor = np.sqrt(np.maximum(within, 0) * np.maximum(within[:, cores.rival], 0))
    return np.stack([coherent, between_if_one_factor - between, between])


def _inverse_root(squares: np.ndarray) -> np.ndarray:
    """1 / √`squares`, or 0 in a resample in which the score is constant."""
    varies = squares > _CONSTANT_SHARE * squares.max(axis=0)
    return np.where(varies, squares, np.inf) ** -0.5
