"""Testing a tree of groups of cells, by resampling the cells or their donors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ..data.adjustment import decorrelated
from ..data.arrays import indicators, nearest_neighbours, squared_distances
from ..data.checked import CheckedMatrix
from ..data.groups import BlockSums, GroupedCells
from ..data.matrix import Matrix
from ..data.passes import load
from ..data.prepare import MIN_ELEMENTS, Input, Prepared, check_split
from ..data.resampling import evenly_held_out
from ..runtime import memory
from ..runtime.audience import cell_noun, option
from ..runtime.workers import Workers
from ..trees.clustering import LINKAGES
from ..trees.tree import Tree
from .clades import Outcome, conclude, prepare_run, tree_to_test
from .heights import DOUBLE_NOISE, Block
from .options import Options
from .pvalues import gaps, tally
from .under_test import Evidence

# A job takes as many resamples as keep its groups' totals within this many values.
_VALUES_AT_ONCE = 2**22
_MOST_RESAMPLES_AT_ONCE = 32
_FEWEST_GENES_TO_COMPARE = 3  # on two, every correlation is ±1
_WEIGHT_STREAM = 5  # keeps these random numbers apart from the seed's other uses


@dataclass(frozen=True, eq=False)
class GroupTest:
    """The test of a tree of groups, ready to run.

    Some options are defined only over genes. With those the genes are resampled too (`by_gene`),
    and a clade must pass both tests.
    """

    prepared: Prepared  # the groups' means, with genes as records
    sums: BlockSums  # of the cells that test the tree, and of the groups that are kept
    options: Options  # for the groups' means
    by_gene: bool

    @classmethod
    def start(
        cls, means: Input, cells: GroupedCells, options: Options, workers: Workers
    ) -> GroupTest:
        """Check the groups' means, sum the cells in blocks, and hold some blocks out if asked."""
        by_gene = (
            means.donor is not None  # `resample_by` names sets of genes
            or options.pvalue != "bootstrap"
            or options.metric_name not in DENOISED_METRICS
        )
        # `holdout` applies to the genes if they are resampled, and otherwise to the cells.
        cell_holdout = None if by_gene else options.holdout
        if cells.donor is not None:
            n_donors = int(cells.donor.max()) + 1
            check_split(n_donors, cell_holdout, by_donor=True)
        options.check_combination(has_donors=False, has_batches=means.centre_batches)
        if not by_gene:
            options = replace(options, holdout=None)
        prepared = prepare_run(means, options, workers)

        deal_seed = 0 if cell_holdout is None else options.seed
        sums = BlockSums.of(cells, deal_seed, workers)
        n_blocks, n_groups = sums.sizes.shape
        blocks = np.arange(n_blocks)
        groups = np.arange(n_groups)
        if cell_holdout is not None:
            held_out = evenly_held_out(n_blocks, cell_holdout)
            means = _with_means(means, sums.take(blocks[~held_out], groups).means())
            prepared = prepare_run(means, options, workers)
            blocks = blocks[held_out]
        return cls(prepared, sums.take(blocks, groups[prepared.kept]), options, by_gene)

    @property
    def testable(self) -> np.ndarray:
        """A mask of the groups whose noise can be seen, as they are in two blocks or more."""
        return np.count_nonzero(self.sums.sizes, axis=0) >= 2

    def run(self, workers: Workers) -> Outcome:
        tested = tree_to_test(self.prepared, self.options, workers)
        evidence = self._test_testable_clades(tested.tree, workers)
        if self.by_gene:
            on_genes = self.options.test.run(tested)
            # Its caveats are dropped, since the test on cells guards against what they warn of.
            pvalue = np.maximum(on_genes.pvalue, evidence.pvalue)
            evidence = Evidence(pvalue, on_genes.gap_se, on_genes.extra)
        return conclude(tested, evidence, self.options)

    def _test_testable_clades(self, tree: Tree, workers: Workers) -> Evidence:
        """Test the tree of the testable groups. All other clades get p = 1."""
        n_clades = tree.n_leaves - 2
        pvalue = np.ones(n_clades)
        gap_se = np.full(n_clades, np.nan)
        if self.testable.sum() >= MIN_ELEMENTS:
            pruned, original_node = tree.pruned(self.testable)
            evidence = self._test_cells(pruned, workers)
            # A clade whose sibling cannot be tested has lost its parent, and has no known gap.
            clades = original_node[:-1]
            same_parent = tree.parent[clades] == original_node[pruned.parent[:-1]]
            pvalue[clades[same_parent]] = evidence.pvalue[same_parent]
            gap_se[clades[same_parent]] = evidence.gap_se[same_parent]
        return Evidence(pvalue, gap_se)

    def _test_cells(self, tree: Tree, workers: Workers) -> Evidence:
        """Test a tree whose leaves are the testable groups."""
        all_blocks = np.arange(len(self.sums.sizes))
        leaves = np.flatnonzero(self.testable)[tree.order]
        blocks = self.sums.take(all_blocks, leaves)
        sums, genes = blocks.completed()
        _check_testable(blocks, len(genes))
        degrees_of_freedom = _degrees_of_freedom(tree, blocks)

        def test_with(metric: str) -> Evidence:
            adjusted = _adjust_sums(sums, blocks.sizes, genes, self.prepared.whole, metric)
            source = GroupHeights(tree, adjusted, blocks.sizes, blocks.by_donor)
            return _test_gaps(source, metric, degrees_of_freedom, self.options, workers)

        if self.options.metric_name in DENOISED_METRICS:
            return test_with(str(self.options.metric_name))
        # No formula takes the noise out of ranks, or of a user's function. Either of two stand-ins
        # may pass the clade, each at half the level.
        pearson = test_with("pearson")
        euclidean = test_with("euclidean")
        smaller = np.minimum(pearson.pvalue, euclidean.pvalue)
        return Evidence(np.minimum(2 * smaller, 1), pearson.gap_se)


def _with_means(data: Input, means: np.ndarray) -> Input:
    """Replace the groups' means by `means`, (groups, genes), wherever those are not NaN."""
    source = np.where(np.isnan(means.T), data.matrix.source, means.T)
    return replace(data, matrix=replace(data.matrix, source=source))


def _check_testable(blocks: BlockSums, n_genes: int) -> None:
    if n_genes < _FEWEST_GENES_TO_COMPARE:
        msg = (
            f"Only {n_genes} genes have two observed values in every group, which is too few to "
            f"measure the groups' noise. Leave out the smallest groups with {option('mask_obs')}."
        )
        raise ValueError(msg)
    if blocks.by_donor:
        n_blocks, n_groups = blocks.sizes.shape
        # `GroupHeights` keeps two doubles for each pair of groups in each block.
        n_bytes = 16 * n_blocks * n_groups**2
        memory.require(n_bytes, f"Comparing {n_groups:,} groups by donor", "Use fewer groups.")


def _test_gaps(
    source: GroupHeights,
    metric: str,
    degrees_of_freedom: np.ndarray,
    options: Options,
    workers: Workers,
) -> Evidence:
    """Resample the blocks, and test whether each clade's gap is positive.

    The weights are exponential (Rubin 1981), so that even a group of two is in every resample.
    """
    n_resamples = options.n_resamples
    rng = np.random.default_rng([options.seed, _WEIGHT_STREAM])
    weights = rng.exponential(size=(n_resamples, len(source.sizes)))
    parent = source.tree.parent[:-1]
    at_once = int(np.clip(_VALUES_AT_ONCE // source.sums[0].size, 1, _MOST_RESAMPLES_AT_ONCE))

    noise = DOUBLE_NOISE
    if metric == "euclidean":  # a distance is the root of a square, and so is its rounding error
        noise = np.sqrt(DOUBLE_NOISE) * np.linalg.norm(source.sums.sum(axis=0)) / source.sizes.sum()

    with workers.report.stage(f"resampling {cell_noun()}s") as advance:

        def job(first: int) -> tuple[np.ndarray, np.ndarray]:
            heights = source.heights(weights[first : first + at_once], metric)
            advance(heights.shape[1] / n_resamples)
            return gaps(Block(heights, np.broadcast_to(noise, heights.shape)), parent)

        tallied = tally(workers.map(job, range(0, n_resamples, at_once)))

    # Such weights on n blocks show (n - 1) / (n + 1) of a mean's variance.
    shrinkage = degrees_of_freedom / (degrees_of_freedom + 2)
    pvalue = tallied.at_least_student(degrees_of_freedom, shrinkage)
    return Evidence(pvalue, gap_se=tallied.sd / np.sqrt(shrinkage))


def _adjust_sums(
    sums: np.ndarray, sizes: np.ndarray, genes: np.ndarray, means: CheckedMatrix, metric: str
) -> np.ndarray:
    """Centre and adjust `sums`, (blocks, groups, genes), along the genes, as the `means` are.

    That is linear, so the adjusted sums add up to the adjusted means.
    """
    if means.centre_batches or metric in ("pearson", "abs_pearson"):
        batch = means.matrix.batch[genes]
        in_batch = indicators(batch).T  # (genes, batches)
        rows = sums.reshape(-1, len(genes))
        batch_means = rows @ in_batch / np.maximum(in_batch.sum(axis=0), 1)
        rows = rows - batch_means[:, batch]
        # These are uncorrelated with variance 1, so regressing on them is a projection.
        covariates = decorrelated(means.matrix.covariates[genes], batch)
        sums = (rows - rows @ covariates @ covariates.T / len(genes)).reshape(sums.shape)
    if metric == "euclidean":
        # A common shift changes no distance, and keeps the squares from cancelling.
        overall_mean = sums.sum(axis=(0, 1)) / sizes.sum()
        sums = sums - sizes[:, :, None] * overall_mean
    return np.ascontiguousarray(sums)


def _degrees_of_freedom(tree: Tree, blocks: BlockSums) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom for each gap.

    A gap involves the means of a clade's two sides and of its sibling. If group g adds v_g to
    their variances, and is spread over an effective number n_g of blocks, then

        df = (Σ v_g)² / Σ (v_g² / (n_g - 1))

    A group's variance is taken to fall with its cells, or with its effective number of donors.
    """
    n_cells = blocks.sizes.sum(axis=0)
    effective_blocks = n_cells**2 / np.square(blocks.sizes).sum(axis=0)
    variance = 1 / (effective_blocks if blocks.by_donor else n_cells)
    by_group = np.column_stack([variance, variance**2 / np.maximum(effective_blocks - 1, 1)])

    # The groups are in leaf order, so a clade's sum is a difference of running sums. In the mean
    # of k groups, each variance counts 1 / k², and so its square 1 / k⁴.
    running = np.vstack([np.zeros(2), np.cumsum(by_group, axis=0)])
    n_leaves = tree.n_leaves
    size = np.append(np.ones(n_leaves, np.int64), tree.size)
    by_id = (running[tree.start + size] - running[tree.start]) / size[:, None] ** [2.0, 4.0]

    by_gap = by_id[tree.children[:-1]].sum(axis=1) + by_id[tree.sibling]
    total_variance, denominator = by_gap.T
    satterthwaite = total_variance**2 / np.maximum(denominator, 1e-300)  # never divides by zero
    n_filled_blocks = blocks.sizes.any(axis=1).sum()
    return np.clip(satterthwaite, 1, n_filled_blocks - 1)


# --- The mean distances across a tree of groups, with the noise of the groups' means taken out ---
#
# A small group's mean is noisy, so it is farther from everything. With block sums s, block sizes n
# and weights w, the product of the true means of groups a and b is estimated from different blocks:
#
#     (Σ w s_a · Σ w s_b - Σ w² s_a · s_b) / (Σ w n_a Σ w n_b - Σ w² n_a n_b)
#
# Cells are independent, so only a = b needs this. A donor's cells in two groups are not.

DENOISED_METRICS = ("pearson", "cosine", "abs_pearson", "euclidean")
_LEAST_SIGNAL = 1e-3  # of a mean's squared norm, however much of it seems to be noise
# Without the noise a correlation can pass 1. Clipping it there would move noisy groups away again.
_LARGEST_CORRELATION = 2.0


class _Resample(NamedTuple):
    """The weighted sums of one resample.

    The last two are (groups, groups) with donors. Otherwise they are (groups,), for a = b.
    """

    totals: np.ndarray  # Σ w s, (groups, genes)
    sizes: np.ndarray  # Σ w n, (groups,)
    same_block_products: np.ndarray  # Σ w² s_a · s_b
    same_block_pairs: np.ndarray  # Σ w² n_a n_b


@dataclass(frozen=True, eq=False)
class GroupHeights:
    """A tree of groups with their block sums, from which any resample's heights follow.

    The groups are in leaf order, and the sums are centred if the metric asks for it.
    """

    tree: Tree
    sums: np.ndarray  # (blocks, groups, genes)
    sizes: np.ndarray  # (blocks, groups)
    by_donor: bool

    def heights(self, weights: np.ndarray, metric: str) -> np.ndarray:
        """Return heights, (nodes, resamples), for `weights` of shape (resamples, blocks).

        With the noise taken out, a height may be negative.
        """
        block_products, block_pairs = self._within_blocks
        squared_weights = np.square(weights)
        resamples = map(
            _Resample,
            np.tensordot(weights, self.sums, axes=1),
            weights @ self.sizes,
            np.tensordot(squared_weights, block_products, axes=1),
            np.tensordot(squared_weights, block_pairs, axes=1),
        )
        if metric == "euclidean":
            heights = [self._euclidean_heights(resample) for resample in resamples]
        else:
            heights = [self._angular_heights(resample, metric) for resample in resamples]
        return np.column_stack(heights)

    @cached_property
    def _within_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """s_a · s_b and n_a n_b in each block: for all pairs with donors, or else for a = b."""
        if self.by_donor:
            products = self.sums @ self.sums.transpose(0, 2, 1)
            n_pairs = self.sizes[:, :, None] * self.sizes[:, None]
        else:
            products = np.einsum("bgi,bgi->bg", self.sums, self.sums)
            n_pairs = np.square(self.sizes)
        return products, n_pairs

    def _euclidean_heights(self, resample: _Resample) -> np.ndarray:
        """Return the root of the mean squared distance, with the sign of that mean."""
        squares, _ = self._squared_norms(resample)
        products = self._products(resample)
        mean_square = self._mean_between_sides(squares[:, None] + squares - 2 * products)
        return np.sign(mean_square) * np.sqrt(np.abs(mean_square))

    def _angular_heights(self, resample: _Resample, metric: str) -> np.ndarray:
        squares, floor = self._squared_norms(resample)
        norms = np.sqrt(np.maximum(squares, floor))
        norms[norms == 0] = np.inf  # so that a constant group has correlation 0

        if not self.by_donor and metric in ("pearson", "cosine"):
            # Only the norms needed correcting, so the mean of products is a product of sums.
            directions = resample.totals / (resample.sizes * norms)[:, None]
            similarity = _mean_products(self.tree, directions)
            return 1 - np.clip(similarity, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)

        similarity = self._products(resample) / np.outer(norms, norms)
        similarity = np.clip(similarity, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        if metric == "abs_pearson":
            similarity = np.abs(similarity)
        return 1 - self._mean_between_sides(similarity)

    def _squared_norms(self, resample: _Resample) -> tuple[np.ndarray, np.ndarray]:
        """Estimate each true mean's squared norm. Also return the least that is believed."""
        totals, sizes, same_block_products, same_block_pairs = resample
        if self.by_donor:
            same_block_products = same_block_products.diagonal()
            same_block_pairs = same_block_pairs.diagonal()
        with_noise = np.einsum("gi,gi->g", totals, totals)
        squares = (with_noise - same_block_products) / (sizes**2 - same_block_pairs)
        return squares, _LEAST_SIGNAL * with_noise / sizes**2

    def _products(self, resample: _Resample) -> np.ndarray:
        """Estimate the products of different groups' true means, (groups, groups)."""
        products = resample.totals @ resample.totals.T
        n_pairs = np.outer(resample.sizes, resample.sizes)
        if self.by_donor:
            products -= resample.same_block_products
            n_pairs -= resample.same_block_pairs
        return products / n_pairs

    def _mean_between_sides(self, square: np.ndarray) -> np.ndarray:
        """Average a matrix (groups, groups) over the pairs that each node separates."""
        return LINKAGES["average"](squareform(square, checks=False), self.tree)


def _mean_products(tree: Tree, vectors: np.ndarray) -> np.ndarray:
    """Average the products between each node's sides, with no matrix. Overwrites `vectors`."""
    products = np.empty(tree.n_leaves - 1)
    for node, (start, middle, _) in enumerate(tree.spans.tolist()):
        products[node] = vectors[start] @ vectors[middle]
        vectors[start] += vectors[middle]  # a clade's sum is kept at its first leaf
    return products / tree.n_pairs


# --- Whether groups of cells were cut from the data that tests them, as clusters are ---
#
# Groups that were known beforehand overlap as far as their means and spreads imply. Clusters have
# sharper borders than that. So the groups are compared with mock ones of the same means and
# spreads.

# Enough to see a border, and few enough to take a fraction of a second.
_MOST_CELLS = 2000
_MOST_GENES = 2000
_MOST_DIMENSIONS = 50
_N_COMPONENTS = 30
_POWER_ITERATIONS = 4
_N_MOCKS = 12
_FEWEST_MOCKS = 3  # enough to see that the groups overlap as they should
_N_NEIGHBOURS = 10
_FEWEST_CELLS = 50
_MOCK_STREAM = 11  # keeps these random numbers apart from the seed's other uses

_LEAST_Z = 4.5  # high, since the mocks are few and only roughly like real cells
_LEAST_SHARPENING = 0.08  # the share of the expected overlap that is missing


def have_sharp_borders(matrix: Matrix, group: np.ndarray, seed: int, workers: Workers) -> bool:
    """Tell whether the groups overlap less than mock ones do. `matrix` is (cells, features)."""
    if matrix.n_records < _FEWEST_CELLS:
        return False
    rng = np.random.default_rng([seed, _MOCK_STREAM])
    cells = _some(matrix.n_records, _MOST_CELLS, rng)
    features = _some(matrix.n_elements, _MOST_GENES, rng)
    values = load(matrix.take_records(cells).take_elements(features), workers).T
    points = _reduced(values, rng)
    _, group = np.unique(group[cells], return_inverse=True)

    observed = _overlaps(points, group)
    mocks = []
    for _ in range(_N_MOCKS):
        mocks.append(_overlaps(_mock(points, group, rng), group))
        expected = np.mean(mocks, axis=0)
        is_sharper = observed < (1 - _LEAST_SHARPENING) * expected
        if len(mocks) >= _FEWEST_MOCKS and not is_sharper.any():
            return False
    # Few mocks can agree by chance, and a count of rare cells varies by its root.
    sd = np.maximum(np.std(mocks, axis=0, ddof=1), np.sqrt(expected / len(points)) / 2)
    return bool(np.any(is_sharper & (expected - observed > _LEAST_Z * sd)))


def _some(n_all: int, most: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(n_all, min(n_all, most), replace=False))


def _reduced(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Centre the cells, and take their first principal components if they have many features."""
    is_observed = np.isfinite(values)
    values = np.where(is_observed, values, 0)
    values -= values.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    values *= is_observed / (np.abs(values).max() or 1)
    if values.shape[1] <= _MOST_DIMENSIONS:
        return values
    axes = rng.standard_normal((values.shape[1], _N_COMPONENTS))
    for _ in range(_POWER_ITERATIONS):
        axes, _ = np.linalg.qr(values.T @ (values @ axes))
    return values @ axes


def _mock(points: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mix the cells of each group by a random rotation, which keeps its mean and covariance."""
    mock = points.copy()
    for code in np.flatnonzero(np.bincount(group) > 2):
        members = points[group == code]
        centre = members.mean(axis=0)
        _, spreads, axes = np.linalg.svd(members - centre, full_matrices=False)
        rank = min(len(members) - 1, len(spreads))
        draws = rng.standard_normal((len(members), rank))
        left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        mixed = (left @ right * spreads[:rank]) @ axes[:rank]
        # Each cell keeps its distance from the centre, since cells differ in depth and so in noise.
        lengths = np.linalg.norm(mixed, axis=1)
        stretch = np.linalg.norm(members - centre, axis=1) / np.where(lengths > 0, lengths, 1)
        mock[group == code] = centre + mixed * stretch[:, None]
    return mock


def _overlaps(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The shares of cells nearest to another group's mean, and of neighbours in another group.

    Clustering by centres lowers the first, and clustering by a graph or a tree the second.
    """
    means = np.array([points[group == code].mean(axis=0) for code in range(group.max() + 1)])
    nearest_mean = squared_distances(points, means).argmin(axis=1)
    neighbours, _ = nearest_neighbours(points.astype(np.float32), _N_NEIGHBOURS)
    return np.array([np.mean(nearest_mean != group), np.mean(group[neighbours] != group[:, None])])
