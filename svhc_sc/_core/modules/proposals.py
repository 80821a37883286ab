"""The modules that all the records propose. Nothing here depends on the seed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..data.standardised import correlations_with_rest
from ..runtime.workers import Workers
from .cores import ONE_FACTOR, Demands, Evidence, find_cores
from .factors import Factors, indicators
from .fold_sums import FoldSums
from .membership import (
    HIDDEN_SHARE,
    SHARE_OF_HUBS,
    chance_correlation,
    hub_correlation,
    hubs_of,
    nearest_modules,
)
from .part import Part

_EVIDENCE = Evidence(of_chance=1, margin=40)
"""More than the splits need, since what they can barely find would depend on the seed."""
_HIDDEN_EVIDENCE = Evidence(of_chance=1, margin=120)
"""Residuals also hold whatever a straight line missed of the first modules."""
_ERRORS_APART = 1.5  # by which a module must be less alike another than ONE_FACTOR
_ROUNDS = 4
_RECORDS_PER_SCORE = 8  # that is regressed out


@dataclass(frozen=True, eq=False)
class Layer:
    """One search: of the data, or of what the first search's modules leave of it."""

    sums: FoldSums
    free: np.ndarray  # a mask of the elements that are no hubs of the layer above
    correlations: np.ndarray  # of all records
    weights: np.ndarray  # (elements, modules): each module's score, the most coherent first
    factors: Factors


@dataclass(frozen=True, eq=False)
class Proposals:
    layers: list[Layer]  # the second, if there is one, has the hidden modules
    taken_out: np.ndarray  # (elements, scores): the weights of v in what the second regresses on

    @property
    def weights(self) -> np.ndarray:
        return np.hstack([layer.weights for layer in self.layers])

    @property
    def hidden(self) -> np.ndarray:
        return np.arange(self.weights.shape[1]) >= self.layers[0].weights.shape[1]


def propose(sums: FoldSums, screened: np.ndarray, demands: Demands, workers: Workers) -> Proposals:
    every_fold = np.ones(len(sums.pairs), dtype=bool)
    whole = Part.of(sums, every_fold)
    first = _search(whole, screened, demands, None)
    taken_out = first.weights[:, : whole.freedom // _RECORDS_PER_SCORE] * whole.scale[:, None]
    if not taken_out.size:
        return Proposals([first], taken_out)
    beneath = Part.of(sums.with_scores(taken_out, workers), every_fold)
    return Proposals([first, _search(beneath, screened, demands, first)], taken_out)


def _search(whole: Part, screened: np.ndarray, demands: Demands, above: Layer | None) -> Layer:
    """Find cores and grow them.

    A score weighs its members by their squared correlation, so that it stays with its hubs as weak
    members come and go.
    """
    n, min_size = len(screened), demands.min_size
    free, share, evidence = np.ones(n, dtype=bool), SHARE_OF_HUBS, _EVIDENCE
    if above is not None:
        free[hubs_of(above.weights, min_size)] = False
        share, evidence = HIDDEN_SHARE, _HIDDEN_EVIDENCE
    cores = find_cores(whole, screened & free, demands, evidence)
    correlations, sets = whole.correlations(np.arange(n)), indicators(cores.members, n)
    alike = ONE_FACTOR - _ERRORS_APART / np.sqrt(max(whole.freedom, 1))
    for _ in range(_ROUNDS):
        sets = _without_repeats(sets, correlations, above, alike)
        if not sets.shape[0]:
            break
        weights, covariances = sets.toarray().T, (sets.astype(correlations.dtype) @ correlations).T
        kme = correlations_with_rest(weights, covariances) * (screened & free)[:, None]
        floor = chance_correlation(whole.freedom, demands.n_elements * sets.shape[0])
        needed = np.maximum(floor, share * hub_correlation(kme, weights))
        nearest, joins, alive = nearest_modules(kme, needed, min_size)
        members = nearest[joins], np.flatnonzero(joins)
        sets = sparse.csr_array((np.square(kme.T[members]), members), sets.shape)[alive]
    sets = _without_repeats(sets, correlations, above, alike)
    return Layer(whole.sums, free, correlations, sets.toarray().T, Factors.of(correlations, sets))


def _without_repeats(
    sets: sparse.csr_array, correlations: np.ndarray, above: Layer | None, alike: float
) -> sparse.csr_array:
    """Those whose factor is not `alike` that of a stronger set, or of a module above."""
    factors, new = Factors.of(correlations, sets), np.ones(sets.shape[0], dtype=bool)
    if above is not None:
        in_data = Factors.of(above.correlations, sets)
        new &= (in_data.correlations(above.factors) < alike).all(axis=1)
    among = factors.correlations(factors)
    for module in np.flatnonzero(new):
        new[module] = (among[module, :module][new[:module]] < alike).all()
    return sets[new]
