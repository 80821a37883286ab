"""The cores of programs: the coherent clades of a tree, each of which follows a distinct factor.

A set's *factor* is what its genes have in common. If they correlate by r on average, and two sets
by b, then the factors correlate by b / √(r₁ r₂).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..data.checked import CheckedMatrix
from ..data.pair_sums import ROWS_AT_ONCE
from ..kernels import folds as kernels
from ..kernels.linkage import average_linkage
from ..runtime import memory
from ..runtime.workers import Workers
from ..trees.tree import from_merges
from . import settings
from .settings import LikelihoodThreshold
from .sums import FoldResiduals, FoldSums, Splits, correlation_at, keeps_values

_TINY = 1e-9  # keeps divisors and the arguments of logarithms above zero


@dataclass(frozen=True, eq=False)
class Cores:
    """Disjoint sets of genes, the most coherent first.

    A core's *rival* is the one, of the more coherent cores, whose factor is most like its factor.
    """

    members: list[np.ndarray]  # each in the order of the tree's leaves
    rival: np.ndarray  # the first core has none, and names itself


@dataclass(frozen=True)
class CoreCriteria:
    """What cores are judged by throughout one search."""

    min_size: int
    n_candidate_genes: int  # before any screen, since a screen is part of choosing a core
    lenient: bool = False  # whether members are chosen at a false discovery rate


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors of weighted sets of genes.

    Only pairs of different genes count, so that a set's noise does not dilute its factor.
    """

    shares: sparse.csr_array  # (sets, genes): the weights, with each row summing to 1
    with_genes: np.ndarray  # (sets, genes): a gene's mean correlation with the set's other genes
    scale: np.ndarray  # 1 / √(the mean correlation within the set), or 0 if that is not positive

    @classmethod
    def of(cls, correlations: np.ndarray, weights: sparse.csr_array) -> Factors:
        """`correlations` is (genes, genes), and `weights` is (sets, genes)."""
        return cls.of_covariances(weights.astype(correlations.dtype) @ correlations, weights)

    @classmethod
    def of_covariances(cls, covariances: np.ndarray, weights: sparse.csr_array) -> Factors:
        """`covariances` is `weights` @ R, for the genes' correlations R."""
        totals = weights.sum(axis=1)
        shares = sparse.csr_array(sparse.diags_array(1 / totals) @ weights)
        with_genes = covariances / totals[:, None].astype(covariances.dtype)
        with_genes[shares.nonzero()] -= shares.data  # each gene's correlation of 1 with itself
        weight_of_pairs = 1 - (shares * shares).sum(axis=1)
        within = (shares * with_genes).sum(axis=1) / weight_of_pairs
        return cls(shares, with_genes, np.where(within > 0, within, np.inf) ** -0.5)

    def take_genes(self, genes: np.ndarray) -> Factors:
        """The same factors, to be compared with sets among these `genes`."""
        return Factors(self.shares[:, genes], self.with_genes[:, genes], self.scale)

    def correlations(self, other: Factors) -> np.ndarray:
        """The correlations of these factors (rows) with the other's. The sets may overlap."""
        weight_of_pairs = 1 - (self.shares @ other.shares.T).toarray()
        between = self.shares @ other.with_genes.T / weight_of_pairs
        return between * np.outer(self.scale, other.scale)


def equal_weights(gene_sets: list[np.ndarray], n_genes: int) -> sparse.csr_array:
    """(sets, genes): the weight 1 for each gene of a set."""
    genes = np.concatenate([np.empty(0, np.int64), *gene_sets])  # there may be no sets
    sizes = [len(gene_set) for gene_set in gene_sets]
    starts = np.cumsum([0, *sizes])
    return sparse.csr_array((np.ones(len(genes)), genes, starts), (len(gene_sets), n_genes))


def log_ratio(correlation: float, size: int, degrees_of_freedom: int) -> float:
    """The log likelihood ratio of k normal genes with a common correlation r, to independent ones.

    It is -df / 2 × [log(1 + (k - 1) r) + (k - 1) log(1 - r)].
    """
    r = min(max(correlation, 0), 1 - _TINY)
    return -degrees_of_freedom / 2 * (np.log1p((size - 1) * r) + (size - 1) * np.log1p(-r))


def least_log_ratio(
    size: np.ndarray | int, criteria: CoreCriteria, threshold: LikelihoodThreshold
) -> np.ndarray:
    # log C(n, size), the number of sets that a core of this size was chosen from.
    n_genes = criteria.n_candidate_genes
    log_n_sets = -np.log1p(n_genes) - special.betaln(n_genes - size + 1, size + 1)
    bonferroni_bound = log_n_sets - np.log(settings.CORE_ALPHA)
    return threshold.bonferroni_weight * bonferroni_bound + threshold.margin


def find_cores(
    residuals: FoldResiduals,
    allowed: np.ndarray,
    criteria: CoreCriteria,
    threshold: LikelihoodThreshold,
) -> Cores:
    """Find the cores among the genes of the mask `allowed`."""
    genes = np.flatnonzero(count_partners(residuals, allowed) >= criteria.min_size - 1)
    if len(genes) < criteria.min_size:
        return Cores([], np.empty(0, np.int64))

    clades = _ScoredClades(residuals, genes, criteria, threshold)
    nodes = []
    for node in sorted(clades.candidate_cores(), key=lambda node: -clades.coherence[node]):
        is_correlated = clades.mean_correlation[node] > settings.LEAST_CORE_CORRELATION
        if is_correlated and clades.exceeds_threshold(node):
            nodes.append(node)

    # The tree compared only neighbouring cores. Distant ones can follow one factor too.
    leaves = [clades.tree.members(node) for node in nodes]
    factors = Factors.of(clades.correlations, equal_weights(leaves, len(genes)))
    similarity = factors.correlations(factors)
    kept: list[int] = []
    rivals = []
    for index, node in enumerate(nodes):
        rival = 0
        if kept:
            rival = int(similarity[index, kept].argmax())
            if not clades.is_apart(node, nodes[kept[rival]]):
                continue
        kept.append(index)
        rivals.append(rival)

    members = [genes[leaves[index]] for index in kept]
    return Cores(members, np.array(rivals, dtype=np.int64))


class _ScoredClades:
    """The average-linkage tree of some genes, and how well each clade would do as a core."""

    def __init__(
        self,
        residuals: FoldResiduals,
        genes: np.ndarray,
        criteria: CoreCriteria,
        threshold: LikelihoodThreshold,
    ) -> None:
        self.min_size = criteria.min_size
        self.degrees_of_freedom = residuals.degrees_of_freedom
        self.correlations = residuals.correlations(genes)
        children, between_sides = average_linkage(self.correlations.copy())
        tree = from_merges(children, 1 - between_sides)
        self.tree = tree

        # Each pair of a clade's genes is separated by one node in it, whose height is their mean.
        size = tree.size
        correlation_sums = tree.sum_below((1 - tree.height) * tree.n_pairs)
        self.mean_correlation = correlation_sums / (size * (size - 1) / 2)

        # A few outlying cells could cause a mean correlation of (the mean loading)².
        loading_by_id = np.append(residuals.outlier_loadings[genes], np.zeros(len(size)))
        loading_sums = tree.sum_below(loading_by_id[tree.children].sum(axis=1))
        self.from_outliers = np.square(loading_sums / size)

        # Grows with size and with correlation, but falls when unrelated genes dilute a clade.
        discounted = self.mean_correlation - self.from_outliers
        self.coherence = (size - 1) * discounted * abs(discounted)

        self.least_log_ratio = least_log_ratio(size, criteria, threshold)

    def exceeds_threshold(self, node: int, explained: float = 0.0) -> bool:
        """Whether a clade's correlation, beyond what is `explained` otherwise, is strong enough."""
        explained += self.from_outliers[node]
        partial_correlation = (self.mean_correlation[node] - explained) / max(1 - explained, _TINY)
        evidence = log_ratio(partial_correlation, self.tree.size[node], self.degrees_of_freedom)
        return evidence > self.least_log_ratio[node]

    def is_apart(self, node: int, stronger: int) -> bool:
        """Whether the factor of `stronger` leaves enough of a clade's correlation unexplained."""
        sides = (self.tree.members(node), self.tree.members(stronger))
        between = max(float(self.correlations[np.ix_(*sides)].mean(dtype=np.float64)), 0)
        # The clade's genes load on that factor by between / √(the correlation within `stronger`).
        explained = between**2 / max(self.mean_correlation[stronger], _TINY)
        if_one_factor = settings.ONE_FACTOR_CORRELATION**2 * self.mean_correlation[node]
        return explained < if_one_factor and self.exceeds_threshold(node, explained)

    def candidate_cores(self) -> list[int]:
        """Going up the tree, a clade has one core, its most coherent part, until two are apart."""
        tree = self.tree
        coherence_of = self.coherence.tolist().__getitem__
        nodes = np.flatnonzero(tree.size >= self.min_size)
        child_nodes = tree.children[nodes] - tree.n_leaves  # negative for a leaf

        most_coherent: dict[int, int] = {}
        cores_below: dict[int, list[int]] = {}
        for node, children in zip(nodes.tolist(), child_nodes.tolist(), strict=True):
            large_children = [child for child in children if child in most_coherent]
            contenders = [most_coherent[child] for child in large_children]
            most_coherent[node] = max([*contenders, node], key=coherence_of)

            cores = []
            for child in large_children:
                cores += cores_below.pop(child)

            if len(large_children) == 2 and len(cores) == 2:
                # Two single cores meet here for the first time.
                weaker, stronger = sorted(cores, key=coherence_of)
                has_several = self.is_apart(weaker, stronger)
            else:
                has_several = len(cores) > 1
            cores_below[node] = cores if has_several else [most_coherent[node]]

        root = tree.n_leaves - 2
        return cores_below[root]


# --- Two screens, which keep the genes that have enough correlated *partners* to start a module ---
#
# `screen_all_genes` runs once, if there are too many genes to hold the sums of all their pairs.
# `count_partners` is the laxer screen before each tree in which cores are sought.

_BLOCK_BYTES = 2**29  # for the pair sums of one block of genes, each of which costs a pass
_BYTES_PER_PAIR = 4  # in single precision


class ScreenedGenes(NamedTuple):
    """Masks of the genes that passed.

    A screen is a selection, so each split has one that does not see its held-out cells.
    """

    in_all_cells: np.ndarray  # (genes,)
    by_split: np.ndarray  # (splits, genes)
    strength: np.ndarray  # (genes,): by how much its partners clear the bar, in all cells

    @classmethod
    def everything(cls, n_genes: int, n_splits: int) -> ScreenedGenes:
        passed = np.ones((1 + n_splits, n_genes), dtype=bool)
        return cls(in_all_cells=passed[0], by_split=passed[1:], strength=np.zeros(n_genes))

    def take(self, genes: np.ndarray) -> ScreenedGenes:
        return ScreenedGenes(
            self.in_all_cells[genes], self.by_split[:, genes], self.strength[genes]
        )


def screen_all_genes(
    checked: CheckedMatrix, splits: Splits, min_size: int, workers: Workers
) -> ScreenedGenes:
    """Keep the genes with enough strong partners, if that leaves few enough to search at once.

    Otherwise all are kept, to be searched in rounds.
    """
    everything = ScreenedGenes.everything(checked.n_elements, splits.n_splits)
    if checked.n_elements <= settings.MOST_SEARCHED:
        return everything

    every_fold = np.ones(splits.n_folds, dtype=bool)
    folds_by_screen = np.vstack([every_fold, ~splits.held_out])
    # Screens share the sums of pairs, but not the products of kept values. So those can wait.
    n_at_once = 1 if keeps_values(checked) else len(folds_by_screen)
    screen = partial(_strong_partners_in_blocks, checked, splits, workers=workers)
    n_partners, excess = screen(folds_by_screen[:n_at_once])

    in_all_cells = n_partners[0] >= min_size - 1
    strength = np.where(in_all_cells, excess[0], 0)
    if in_all_cells.sum() > settings.MOST_SEARCHED:
        return everything._replace(strength=strength)
    if in_all_cells.any() and n_at_once < len(folds_by_screen):
        n_partners, _ = screen(folds_by_screen)
    by_split = n_partners[1:] >= min_size - 1
    return ScreenedGenes(in_all_cells, by_split, strength)


def count_partners(residuals: FoldResiduals, allowed: np.ndarray) -> np.ndarray:
    """With how many genes each gene clearly correlates. Only those in the mask `allowed` count."""
    # Without the outlying cells, the correlation is (r - l_i l_j) / √((1 - l_i²) (1 - l_j²)),
    # where l are the loadings on those cells.
    rescale = (1 - np.square(residuals.outlier_loadings)) ** -0.5
    scale = np.where(allowed, residuals.scale, 0) * rescale
    loadings = residuals.outlier_loadings * rescale
    n_partners, _ = _sum_partners(
        residuals, scale, loadings, settings.PARTNER_STANDARD_ERRORS, residuals.n_genes
    )
    return n_partners


def strong_partners(residuals: FoldResiduals, standard_errors: float, n_rows: int) -> np.ndarray:
    """`_sum_partners` for the screen of all genes.

    Among thousands of rare genes, more meet by chance. So even a split discounts the full number
    of cells, and what is left of a correlation is not scaled up again.
    """
    loadings = residuals.outlier_loadings_for(settings.DISCOUNTED_CELLS)
    return _sum_partners(residuals, residuals.scale, loadings, standard_errors, n_rows)


def _strong_partners_in_blocks(
    checked: CheckedMatrix, splits: Splits, folds_by_screen: np.ndarray, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The two rows of `strong_partners`, each as (screens, genes).

    Each pass over the data pairs a block of genes with itself and with all later genes.
    """
    n_genes = checked.n_elements
    standard_errors = -special.ndtri(settings.CHANCE_PARTNERS / n_genes)

    def in_folds(sums: FoldSums, n_rows: int, folds: np.ndarray) -> np.ndarray:
        return strong_partners(FoldResiduals.of(sums, folds), standard_errors, n_rows)

    totals = np.zeros((len(folds_by_screen), 2, n_genes))
    start = 0
    while start < n_genes:
        n_remaining = n_genes - start
        row_bytes = _BYTES_PER_PAIR * splits.n_folds * n_remaining
        n_rows = int(np.clip(memory.budget(_BLOCK_BYTES) // row_bytes, 1, n_remaining))
        if keeps_values(checked):
            n_rows = n_remaining

        remaining = checked.take_elements(np.arange(start, n_genes))
        sums = FoldSums.of(remaining, splits, workers, n_rows)
        totals[:, :, start:] += workers.map(partial(in_folds, sums, n_rows), folds_by_screen)
        del remaining, sums  # before the next block's are made
        start += n_rows
    return totals[:, 0], totals[:, 1]


def _sum_partners(
    residuals: FoldResiduals,
    scale: np.ndarray,
    loadings: np.ndarray,
    standard_errors: float,
    n_rows: int,
) -> np.ndarray:
    """(2, genes): each gene's number of partners, and by how much in all they clear the bar.

    Only pairs with one of the first `n_rows` genes count. A correlation is discounted by the
    product of the two genes' `loadings`.
    """
    significant = correlation_at(standard_errors, residuals.degrees_of_freedom)
    least_correlation = max(settings.LEAST_CORE_CORRELATION, significant)

    pairs = residuals.sums.pairs
    scale = scale.astype(pairs.dtype)
    loadings = loadings.astype(pairs.dtype)
    folds = residuals.summed_folds
    totals = np.zeros((2, len(scale)), pairs.dtype)
    # A few rows at a time, so that the correlation matrix is never held.
    for start in range(0, n_rows, ROWS_AT_ONCE):
        stop = min(start + ROWS_AT_ONCE, n_rows)
        explained = residuals.left[start:stop] @ residuals.right[:, start:]
        kernels.count_partners(
            pairs, folds, start, explained, scale, loadings, least_correlation, totals
        )
    return totals
