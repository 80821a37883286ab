"""One p-value for each proposed module, from random splits of the cells.

Each split finds cores in some of the cells and tests them on the rest. A module takes the p-value
of its matching core from each split, or 1 if there is none, and these are combined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..data.checked import CheckedMatrix
from ..runtime.workers import Workers
from ..validation.options import Options
from ..validation.pvalues import adjust_pvalues
from . import settings
from .cores import CoreCriteria, Factors, equal_weights, find_cores
from .held_out import Hypotheses, held_out_pvalues
from .propose import Layer, Proposals
from .residuals import FoldResiduals
from .splits import Splits


class TestedCores(NamedTuple):
    """The cores that one split found in one layer."""

    split: int
    similarity: np.ndarray  # (the layer's modules, cores): the correlations of their factors
    pvalue: np.ndarray


@dataclass(frozen=True, eq=False)
class SplitPvalues:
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
            found = _search_split(splits, split, layer, screened[split], criteria)
            advance(1 / len(jobs))
            return found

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


def _search_split(
    splits: Splits, split: int, layer: Layer, screened: np.ndarray, criteria: CoreCriteria
) -> tuple[Hypotheses, np.ndarray]:
    """Find a split's cores in one layer, and their similarity to its modules (modules, cores)."""
    held_out = splits.held_out[split]
    allowed = screened & layer.available
    residuals = FoldResiduals.of(layer.sums, ~held_out)
    cores = find_cores(residuals, allowed, criteria, settings.SPLIT_CORE_THRESHOLD)
    if layer.sample is not None:
        cores = layer.sample.add_cores(cores, residuals, allowed, criteria)

    factors = Factors.of(layer.correlations, equal_weights(cores.members, len(allowed)))
    hypotheses = Hypotheses.of(split, cores, FoldResiduals.of(layer.sums, held_out))
    return hypotheses, layer.factors.correlations(factors)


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
            core = _matching_core(cores, module, unclaimed[split], split_alpha)
            if core is not None:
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


def _matching_core(
    cores: SplitPvalues, module: int, unclaimed: np.ndarray, split_alpha: float
) -> int | None:
    """Of the cores that are like a module, the most similar. Significant ones come first."""
    similarity = cores.similarity[module]
    candidates = np.flatnonzero(unclaimed & (similarity >= settings.LEAST_MATCH_CORRELATION))
    if len(candidates) == 0:
        return None
    is_significant = cores.pvalue_adj[candidates] <= split_alpha
    worst_to_best = np.lexsort((similarity[candidates], is_significant))
    return int(candidates[worst_to_best[-1]])


def _quantile_pvalue(pvalues: np.ndarray) -> np.ndarray:
    """Combine the splits' p-values, on the last axis, as min(1, their γ quantile / γ).

    If each split errs with a chance of at most q, then a share γ of them or more err with a chance
    of at most q / γ, however they depend on each other (Markov's inequality; Meinshausen, Meier
    and Bühlmann 2009).
    """
    rank = int(np.ceil(settings.SPLIT_QUANTILE * pvalues.shape[-1]))
    quantile = np.sort(pvalues, axis=-1)[..., rank - 1]
    return np.minimum(quantile / settings.SPLIT_QUANTILE, 1)
