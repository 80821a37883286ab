"""The modules that all cells propose. Nothing here depends on the seed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..data.standardised import correlations_with_rest
from ..runtime.workers import Workers
from . import settings
from .assign import hub_correlation, member_floor, nearest_modules, protected_hubs
from .cores import CoreCriteria, Factors, equal_weights, find_cores
from .markers import CellSample
from .residuals import FoldResiduals
from .sums import FoldSums


@dataclass(frozen=True, eq=False)
class Layer:
    """The modules of one search: in the data, or in what the first modules leave of it."""

    sums: FoldSums
    sample: CellSample | None  # only the first layer has the values themselves
    available: np.ndarray  # a mask of the genes that are not protected hubs of the layer above
    correlations: np.ndarray  # (genes, genes), in all cells
    weights: np.ndarray  # (genes, modules): of each module's score, the most coherent first
    factors: Factors
    n_grown: int  # these come first and share no gene. The others are markers of small groups
    n_cores: int  # before they were grown, which not all survive

    @property
    def n_modules(self) -> int:
        return self.weights.shape[1]


@dataclass(frozen=True, eq=False)
class Proposals:
    """The proposed modules, numbered through the layers."""

    layers: list[Layer]  # the second, if there is one, has the hidden modules
    regressed_out: np.ndarray  # (genes, scores): v @ this are the terms that the second layer adds

    @property
    def n_modules(self) -> int:
        return sum(layer.n_modules for layer in self.layers)

    @property
    def weights(self) -> np.ndarray:
        return np.hstack([layer.weights for layer in self.layers])


def propose_modules(
    sums: FoldSums,
    sample: CellSample | None,
    screened: np.ndarray,
    criteria: CoreCriteria,
    known: Factors,
    workers: Workers,
) -> Proposals:
    """Find modules among the `screened` genes, regress them out, and look again beneath them.

    None repeats a factor that is `known` from an earlier round.
    """
    every_fold = np.ones(sums.n_folds, dtype=bool)
    residuals = FoldResiduals.of(sums, every_fold)
    first = _find_layer(residuals, sample, screened, criteria, known, above=None)

    most_scores = residuals.degrees_of_freedom // settings.CELLS_PER_REGRESSED_SCORE
    most_scores = min(most_scores, first.n_grown)
    # The weights are of standardised genes, but the sums are of v.
    regressed_out = first.weights[:, :most_scores] * residuals.scale[:, None]
    if not regressed_out.size:
        return Proposals([first], regressed_out)

    beneath = FoldResiduals.of(sums.with_scores(regressed_out, workers), every_fold)
    second = _find_layer(beneath, None, screened, criteria, known, above=first)
    return Proposals([first, second], regressed_out)


def _find_layer(
    residuals: FoldResiduals,
    sample: CellSample | None,
    screened: np.ndarray,
    criteria: CoreCriteria,
    known: Factors,
    above: Layer | None,
) -> Layer:
    """Find cores, and grow them into modules."""
    n_genes = residuals.n_genes
    degrees_of_freedom = residuals.degrees_of_freedom
    available = np.ones(n_genes, dtype=bool)
    if above is None:
        threshold = settings.PROPOSED_CORE_THRESHOLD
    else:
        threshold = settings.HIDDEN_CORE_THRESHOLD
        available[protected_hubs(above.weights, criteria.min_size)] = False
    allowed = screened & available

    cores = find_cores(residuals, allowed, criteria, threshold)
    correlations = residuals.correlations(np.arange(n_genes))

    def distinct(modules: sparse.csr_array) -> sparse.csr_array:
        return _drop_repeats(modules, correlations, degrees_of_freedom, known, above)

    modules = distinct(equal_weights(cores.members, n_genes))
    for _ in range(settings.GROWTH_ROUNDS):
        if modules.shape[0]:
            modules = distinct(_grow(modules, correlations, degrees_of_freedom, allowed, criteria))
    n_grown = modules.shape[0]
    if sample is not None:
        # Markers do not grow, since a few cells' chance genes would draw them away.
        markers = sample.add_cores(cores, residuals, allowed, criteria).members
        markers = markers[len(cores.members) :]
        modules = distinct(sparse.vstack([modules, equal_weights(markers, n_genes)], "csr"))

    return Layer(
        sums=residuals.sums,
        sample=sample,
        available=available,
        correlations=correlations,
        weights=modules.toarray().T,
        factors=Factors.of(correlations, modules),
        n_grown=n_grown,
        n_cores=len(cores.members),
    )


def _grow(
    modules: sparse.csr_array,
    correlations: np.ndarray,
    degrees_of_freedom: int,
    allowed: np.ndarray,
    criteria: CoreCriteria,
) -> sparse.csr_array:
    """Let each allowed gene join the module whose score it correlates with most.

    `modules` holds the scores' weights as (modules, genes), and so does the result.
    """
    weights = modules.toarray().T
    covariances = (modules.astype(correlations.dtype) @ correlations).T
    kme = correlations_with_rest(weights, covariances)
    kme[~allowed] = 0

    n_genes = criteria.n_candidate_genes
    floor = member_floor(kme, degrees_of_freedom, n_genes, lenient=criteria.lenient)
    needed = np.maximum(floor, settings.SHARE_OF_HUBS * hub_correlation(kme, weights))
    nearest, joins, large_enough = nearest_modules(kme, needed, criteria.min_size)

    # With squared correlations as weights, a score stays with its hubs as weak genes come and go.
    genes = np.flatnonzero(joins)
    module_of_gene = nearest[genes]
    new_weights = np.square(kme[genes, module_of_gene])
    grown = sparse.csr_array((new_weights, (module_of_gene, genes)), modules.shape)
    return grown[large_enough]


def _drop_repeats(
    modules: sparse.csr_array,
    correlations: np.ndarray,
    degrees_of_freedom: int,
    known: Factors,
    above: Layer | None,
) -> sparse.csr_array:
    """Drop the modules that repeat a stronger one's factor, a known one, or one from above."""
    allowance = settings.REPEAT_STANDARD_ERRORS / np.sqrt(max(degrees_of_freedom, 1))
    too_similar = settings.ONE_FACTOR_CORRELATION - allowance

    factors = Factors.of(correlations, modules)
    if above is None:
        with_earlier = factors.correlations(known)
    else:
        # Compared in the data, since the factors above are gone from this layer's residuals.
        in_data = Factors.of(above.correlations, modules)
        with_earlier = np.hstack([in_data.correlations(known), in_data.correlations(above.factors)])
    is_new = (with_earlier < too_similar).all(axis=1)

    similarity = factors.correlations(factors)
    for module in np.flatnonzero(is_new):
        stronger = np.flatnonzero(is_new[:module])
        is_new[module] = (similarity[module, stronger] < too_similar).all()
    return modules[is_new]
