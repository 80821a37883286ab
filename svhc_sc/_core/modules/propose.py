"""The modules that all cells propose. Nothing here depends on the seed."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..data.arrays import indicators
from ..data.standardised import Standardised, correlations_with_rest
from ..kernels.linkage import highest_clades
from ..populations.cells import fine_groups, group_means
from ..runtime.workers import Workers
from . import settings
from .assign import hub_correlation, member_floor, nearest_modules, protected_hubs
from .cores import (
    CoreCriteria,
    Cores,
    Factors,
    equal_weights,
    find_cores,
    least_log_ratio,
    log_ratio,
)
from .sums import FoldResiduals, FoldSums, Splits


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
    first = _find_layer(residuals, sample, screened, criteria, known, workers, above=None)

    most_scores = residuals.degrees_of_freedom // settings.CELLS_PER_REGRESSED_SCORE
    most_scores = min(most_scores, first.n_grown)
    # The weights are of standardised genes, but the sums are of v.
    regressed_out = first.weights[:, :most_scores] * residuals.scale[:, None]
    if not regressed_out.size:
        return Proposals([first], regressed_out)

    beneath = FoldResiduals.of(sums.with_scores(regressed_out, workers), every_fold)
    second = _find_layer(beneath, None, screened, criteria, known, workers, above=first)
    return Proposals([first, second], regressed_out)


def _find_layer(
    residuals: FoldResiduals,
    sample: CellSample | None,
    screened: np.ndarray,
    criteria: CoreCriteria,
    known: Factors,
    workers: Workers,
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

    jobs: list[Callable[[], Any]] = [
        partial(group_markers, sample, residuals.folds, allowed, criteria),
        partial(find_cores, residuals, allowed, criteria, threshold),
        partial(residuals.correlations, np.arange(n_genes)),
    ]
    markers, cores, correlations = workers.map(operator.call, jobs)

    def distinct(modules: sparse.csr_array) -> sparse.csr_array:
        return _drop_repeats(modules, correlations, degrees_of_freedom, known, above)

    modules = distinct(equal_weights(cores.members, n_genes))
    for _ in range(settings.GROWTH_ROUNDS):
        if modules.shape[0]:
            modules = distinct(_grow(modules, correlations, degrees_of_freedom, allowed, criteria))
    n_grown = modules.shape[0]
    if markers:
        # Markers do not grow, since a few cells' chance genes would draw them away.
        markers = with_markers(cores, markers, residuals).members[len(cores.members) :]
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


# --- The markers of small groups of cells, which are proposed as cores beside the tree's clades ---
#
# A tree of genes finds a rare type's markers only by luck, since each also follows a larger
# program. A fine group of cells finds them surely. Each split makes its groups from its own cells.

_CONSTANT = 1e-4  # the squares of a standardised gene that only rounding error is left of


@dataclass(frozen=True, eq=False)
class CellSample:
    """A fixed draw of the cells, so that neither time nor memory grows with their number."""

    values: np.ndarray  # (cells, genes): adjusted, standardised and clipped
    fold: np.ndarray
    sketches: np.ndarray  # (folds, genes, axes): valuesᵀ @ values @ the same random axes, by fold

    @classmethod
    def draw(
        cls, data: Standardised, genes: np.ndarray, splits: Splits, workers: Workers
    ) -> CellSample | None:
        n_cells = data.checked.n_records
        # Markers are chosen to differ, so only a test tells them from chance.
        if splits.n_splits == 0 or splits.design.n_units < settings.FEWEST_TO_GROUP:
            return None
        cells = np.sort(np.random.default_rng(0).permutation(n_cells)[: settings.MOST_GROUPED])
        checked = replace(data.checked, matrix=data.checked.matrix.take_records(cells))
        each_gene = sparse.eye_array(checked.n_elements, format="csr")[:, genes]
        values = replace(data, checked=checked).scores(each_gene, workers)
        np.clip(values, -settings.LARGEST_Z, settings.LARGEST_Z, out=values)
        fold = splits.fold[cells]
        shape = len(genes), settings.AXES_TO_GROUP
        axes = np.random.default_rng(0).standard_normal(shape, values.dtype)
        folds = range(splits.fold.max() + 1)
        sketches = workers.map(lambda one: _times_gram(values[fold == one], axes), folds)
        return cls(values, fold, np.array(sketches))


def group_markers(
    sample: CellSample | None, folds: np.ndarray, allowed: np.ndarray, criteria: CoreCriteria
) -> list[np.ndarray]:
    """The sets of markers that correlate in the cells of these `folds`, the most coherent first."""
    if sample is None:
        return []
    values = sample.values[np.isin(sample.fold, folds)]
    n_cells = len(values)
    n_markers = max(settings.N_MARKERS, criteria.min_size)
    if n_cells * settings.LARGEST_RARE_SHARE < 1 or allowed.sum() <= n_markers:
        return []
    axes = _leading_axes(values, sample.sketches[folds].sum(axis=0))
    markers = _markers(values, values @ axes, allowed, n_markers)
    n_discounted = round(settings.DISCOUNTED_CELLS * n_cells / len(sample.fold))
    correlation = _correlation_without_highest(values, markers, max(n_discounted, 1))
    needed = least_log_ratio(n_markers, criteria, settings.SPLIT_CORE_THRESHOLD)
    holds = np.array([log_ratio(r, n_markers, n_cells) > needed for r in correlation], bool)
    holds &= correlation > settings.LEAST_CORE_CORRELATION
    return list(markers[holds][np.argsort(-correlation[holds], kind="stable")])


def with_markers(cores: Cores, markers: list[np.ndarray], residuals: FoldResiduals) -> Cores:
    """Add as cores the sets of markers that follow no earlier factor."""
    if not markers:
        return cores
    gene_sets = [*cores.members, *markers]
    genes = np.unique(np.concatenate(gene_sets))
    weights = equal_weights([np.searchsorted(genes, one) for one in gene_sets], len(genes))
    factors = Factors.of(residuals.correlations(genes), weights)
    similarity = factors.correlations(factors)
    kept = list(range(len(cores.members)))
    rivals = cores.rival.tolist()
    for index in range(len(kept), len(gene_sets)):
        if (similarity[index, kept] < settings.ONE_FACTOR_CORRELATION).all():
            rivals.append(int(similarity[index, kept].argmax()) if kept else 0)
            kept.append(index)
    return Cores([gene_sets[index] for index in kept], np.array(rivals, dtype=np.int64))


def _markers(
    values: np.ndarray, points: np.ndarray, allowed: np.ndarray, n_markers: int
) -> np.ndarray:
    """(groups, markers): the `allowed` genes that set each small group most apart, the best first.

    The groups are the fine ones and the clades of their tree, since a type may be cut into several.
    """
    group = fine_groups(points - points.mean(axis=0), np.ones(len(points), dtype=bool))
    sizes = np.bincount(group).astype(values.dtype)
    clades = highest_clades(group_means(points, group)[None], len(sizes) - 1)[0] * sizes
    n_cells = clades.sum(axis=1)
    is_rare = n_cells < settings.LARGEST_RARE_SHARE * len(points)
    clades = clades[is_rare & (n_cells > settings.DISCOUNTED_CELLS)]

    means = indicators(group).astype(values.dtype) @ values / sizes[:, None]
    elsewhere = np.sort(means, axis=0)[int(settings.QUANTILE_ELSEWHERE * (len(means) - 1))]
    excess = clades / clades.sum(axis=1, keepdims=True) @ means - elsewhere
    excess[:, ~allowed] = -np.inf
    best = np.argpartition(-excess, n_markers)[:, :n_markers]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(excess, best, 1)), 1)


def _leading_axes(values: np.ndarray, sketch: np.ndarray) -> np.ndarray:
    """Roughly the leading principal axes, by two steps of subspace iteration (Halko et al. 2011).

    The `sketch` is the first step, which the splits share by fold.
    """
    orthonormal = partial(linalg.qr, mode="economic", check_finite=False)
    return orthonormal(_times_gram(values, orthonormal(sketch)[0]))[0]


def _times_gram(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return ((values @ axes).T @ values).T  # in this order BLAS takes a third less


def _correlation_without_highest(values: np.ndarray, sets: np.ndarray, n_cells: int) -> np.ndarray:
    """The mean correlation in each set of genes, without the `n_cells` in which it is highest."""
    n_genes = sets.shape[1]
    genes, positions = np.unique(sets, return_inverse=True)  # many sets share their genes
    by_set = values.take(genes, axis=1).T.copy()[positions.reshape(sets.shape)]
    highest = np.argpartition(by_set.sum(axis=1), -n_cells)[:, None, -n_cells:]
    np.put_along_axis(by_set, highest, 0, axis=2)  # which is each gene's mean
    products = by_set @ by_set.swapaxes(1, 2)
    squares = products.diagonal(axis1=1, axis2=2)
    scale = np.where(squares > _CONSTANT, squares, np.inf) ** -0.5
    total = np.einsum("si,sij,sj->s", scale, products, scale)
    return (total - n_genes) / (n_genes * (n_genes - 1))
