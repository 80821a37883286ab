"""The markers of small groups of cells, which are proposed as cores beside the tree's clades.

A tree of genes finds a rare type's markers only by luck, since each also follows a larger program.
A fine group of cells finds them surely. Each split makes its groups from its own cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..data.labels import indicators
from ..data.standardised import Standardised
from ..kernels.ward import highest_clades
from ..populations.cells import fine_groups, group_means
from ..runtime.workers import Workers
from . import settings
from .cores import CoreCriteria, Cores, Factors, equal_weights, least_log_ratio, log_ratio
from .residuals import FoldResiduals
from .splits import Splits

_CONSTANT = 1e-4  # the squares of a standardised gene that only rounding error is left of


@dataclass(frozen=True, eq=False)
class CellSample:
    """A fixed draw of the cells, so that neither time nor memory grows with their number."""

    values: np.ndarray  # (cells, genes): adjusted, standardised and clipped
    fold: np.ndarray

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
        return cls(values, splits.fold[cells])

    def add_cores(
        self, cores: Cores, residuals: FoldResiduals, allowed: np.ndarray, criteria: CoreCriteria
    ) -> Cores:
        """Add the markers of the residuals' cells that correlate, and follow no earlier factor."""
        values = self.values[np.isin(self.fold, residuals.folds)]
        n_markers = max(settings.N_MARKERS, criteria.min_size)
        if len(values) * settings.LARGEST_RARE_SHARE < 1 or allowed.sum() <= n_markers:
            return cores
        markers = _markers(values, allowed, n_markers)
        n_discounted = round(settings.DISCOUNTED_CELLS * len(values) / len(self.values))
        correlation = _correlation_without_highest(values, markers, max(n_discounted, 1))
        needed = least_log_ratio(n_markers, criteria, settings.SPLIT_CORE_THRESHOLD)
        holds = np.array([log_ratio(r, n_markers, len(values)) > needed for r in correlation], bool)
        holds &= correlation > settings.LEAST_CORE_CORRELATION
        markers = markers[holds][np.argsort(-correlation[holds], kind="stable")]
        if len(markers) == 0:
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


def _markers(values: np.ndarray, allowed: np.ndarray, n_markers: int) -> np.ndarray:
    """(groups, markers): the `allowed` genes that set each small group most apart, the best first.

    The groups are the fine ones and the clades of their tree, since a type may be cut into several.
    """
    points = values @ _leading_axes(values)
    group = fine_groups(points - points.mean(axis=0), np.ones(len(points), dtype=bool))
    sizes = np.bincount(group)
    clades = highest_clades(group_means(points, group)[None], len(sizes) - 1)[0] * sizes
    n_cells = clades.sum(axis=1)
    is_rare = n_cells < settings.LARGEST_RARE_SHARE * len(values)
    clades = clades[is_rare & (n_cells > settings.DISCOUNTED_CELLS)]

    means = indicators(group).astype(values.dtype) @ values / sizes[:, None]
    elsewhere = np.sort(means, axis=0)[int(settings.QUANTILE_ELSEWHERE * (len(means) - 1))]
    excess = clades @ means / clades.sum(axis=1, keepdims=True) - elsewhere
    excess[:, ~allowed] = -np.inf
    best = np.argpartition(-excess, n_markers)[:, :n_markers]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(excess, best, 1)), 1)


def _leading_axes(values: np.ndarray) -> np.ndarray:
    """Roughly the leading principal axes, by subspace iteration (Halko et al. 2011)."""
    shape = values.shape[1], settings.AXES_TO_GROUP
    axes = np.random.default_rng(0).standard_normal(shape, values.dtype)
    for _ in range(settings.AXIS_ITERATIONS):
        axes, _ = np.linalg.qr(values.T @ (values @ axes))
    return axes


def _correlation_without_highest(values: np.ndarray, sets: np.ndarray, n_cells: int) -> np.ndarray:
    """The mean correlation in each set of genes, without the `n_cells` in which it is highest."""
    n_genes = sets.shape[1]
    by_set = values.T[sets]  # (sets, genes, cells)
    highest = np.argpartition(by_set.sum(axis=1), -n_cells)[:, None, -n_cells:]
    np.put_along_axis(by_set, highest, 0, axis=2)  # which is each gene's mean
    products = by_set @ by_set.swapaxes(1, 2)
    squares = products.diagonal(axis1=1, axis2=2)
    scale = np.where(squares > _CONSTANT, squares, np.inf) ** -0.5
    total = np.einsum("si,sij,sj->s", scale, products, scale)
    return (total - n_genes) / (n_genes * (n_genes - 1))
