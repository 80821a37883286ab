"""Testing a tree of groups of cells, by resampling the cells or their donors.

`have_sharp_borders` tells whether the groups were cut from the same data, as clusters are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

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
from ..trees.clustering import linkage_heights
from ..trees.tree import Tree
from .clades import Outcome, conclude, prepare_run, tree_to_test
from .heights import DOUBLE_NOISE
from .options import Options
from .pvalues import Evidence, tally

# A job takes as many resamples as keep its groups' totals within this many values.
_VALUES_AT_ONCE = 2**22
_MOST_RESAMPLES_AT_ONCE = 32
_FEWEST_GENES_TO_COMPARE = 3  # on two, every correlation is ±1
_WEIGHT_STREAM = 5  # these keep the random numbers apart from the seed's other uses
_MOCK_STREAM = 11

DENOISED_METRICS = ("pearson", "cosine", "abs_pearson", "euclidean")
_LEAST_SIGNAL = 1e-3  # of a mean's squared norm, however much of it seems to be noise
# Without the noise a correlation can pass 1. Clipping it there would move noisy groups away again.
_LARGEST_CORRELATION = 2.0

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
_LEAST_Z = 4.5  # high, since the mocks are few and only roughly like real cells
_LEAST_SHARPENING = 0.08  # the share of the expected overlap that is missing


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

        sums = BlockSums.of(cells, 0 if cell_holdout is None else options.seed, workers)
        n_blocks, n_groups = sums.sizes.shape
        blocks = np.arange(n_blocks)
        groups = np.arange(n_groups)
        if cell_holdout is not None:
            held_out = evenly_held_out(n_blocks, cell_holdout)
            known = sums.take(blocks[~held_out], groups).means().T
            source = np.where(np.isnan(known), means.matrix.source, known)
            means = replace(means, matrix=replace(means.matrix, source=source))
            prepared = prepare_run(means, options, workers)
            blocks = blocks[held_out]
        return cls(prepared, sums.take(blocks, groups[prepared.kept]), options, by_gene)

    @property
    def testable(self) -> np.ndarray:
        """A mask of the groups whose noise can be seen, as they are in two blocks or more."""
        return np.count_nonzero(self.sums.sizes, axis=0) >= 2

    def run(self, workers: Workers) -> Outcome:
        """Test the tree of the testable groups. All other clades get p = 1."""
        tested = tree_to_test(self.prepared, self.options, workers)
        tree = tested.tree
        pvalue = np.ones(tree.n_leaves - 2)
        gap_se = np.full(tree.n_leaves - 2, np.nan)
        if self.testable.sum() >= MIN_ELEMENTS:
            pruned, original_node = tree.pruned(self.testable)
            found = self._test_cells(pruned, workers)
            # A clade whose sibling cannot be tested has lost its parent, and has no known gap.
            clades = original_node[:-1]
            same_parent = tree.parent[clades] == original_node[pruned.parent[:-1]]
            pvalue[clades[same_parent]] = found.pvalue[same_parent]
            gap_se[clades[same_parent]] = found.gap_se[same_parent]
        if not self.by_gene:
            return conclude(tree, Evidence(pvalue, gap_se), self.options)
        # Its caveats are dropped, since the test on cells guards against what they warn of.
        on_genes = self.options.test.run(tested)
        evidence = Evidence(np.maximum(on_genes.pvalue, pvalue), on_genes.gap_se, on_genes.extra)
        return conclude(tree, evidence, self.options)

    def _test_cells(self, tree: Tree, workers: Workers) -> Evidence:
        """Test a tree whose leaves are the testable groups."""
        leaves = np.flatnonzero(self.testable)[tree.order]
        blocks = self.sums.take(np.arange(len(self.sums.sizes)), leaves)
        sums, genes = blocks.completed()
        if len(genes) < _FEWEST_GENES_TO_COMPARE:
            msg = (
                f"Only {len(genes)} genes have two observed values in every group, which is too "
                "few to measure the groups' noise. "
                f"Leave out the smallest groups with {option('mask_obs')}."
            )
            raise ValueError(msg)
        if blocks.by_donor:  # two doubles are kept for each pair of groups in each block
            what = f"Comparing {len(leaves):,} groups by donor"
            memory.require(16 * len(sums) * len(leaves) ** 2, what, "Use fewer groups.")

        def test_with(metric: str) -> Evidence:
            adjusted = _adjust_sums(sums, blocks.sizes, genes, self.prepared.whole, metric)
            source = GroupHeights(tree, adjusted, blocks.sizes, blocks.by_donor, metric)
            return _test_gaps(source, _degrees_of_freedom(tree, blocks), self.options, workers)

        if self.options.metric_name in DENOISED_METRICS:
            return test_with(self.options.metric.name)
        # No formula takes the noise out of ranks, or of a user's function. Either of two stand-ins
        # may pass the clade, each at half the level.
        pearson = test_with("pearson")
        smaller = np.minimum(pearson.pvalue, test_with("euclidean").pvalue)
        return Evidence(np.minimum(2 * smaller, 1), pearson.gap_se)


def _test_gaps(
    source: GroupHeights, freedom: np.ndarray, options: Options, workers: Workers
) -> Evidence:
    """Resample the blocks, and test whether each clade's gap is positive.

    The weights are exponential (Rubin 1981), so that even a group of two is in every resample.
    """
    n_resamples = options.n_resamples
    rng = np.random.default_rng([options.seed, _WEIGHT_STREAM])
    weights = rng.exponential(size=(n_resamples, len(source.sizes)))
    at_once = int(np.clip(_VALUES_AT_ONCE // source.sums[0].size, 1, _MOST_RESAMPLES_AT_ONCE))
    noise = DOUBLE_NOISE
    if source.metric == "euclidean":  # a distance is a root, and so is its rounding error
        noise = np.sqrt(DOUBLE_NOISE) * np.linalg.norm(source.sums.sum(axis=0)) / source.sizes.sum()

    with workers.report.stage(f"resampling {cell_noun()}s") as advance:

        def job(first: int) -> tuple[np.ndarray, float]:
            heights = source.heights(weights[first : first + at_once])
            advance(heights.shape[1] / n_resamples)
            return heights[source.tree.parent[:-1]] - heights[:-1], noise

        tallied = tally(workers.map(job, range(0, n_resamples, at_once)))

    # Such weights on n blocks show (n - 1) / (n + 1) of a mean's variance.
    shrinkage = freedom / (freedom + 2)
    return Evidence(tallied.at_least_student(freedom, shrinkage), tallied.sd / np.sqrt(shrinkage))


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
    their variances, and lies in an effective number n_g of blocks, then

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
    size = tree.size_by_id
    by_id = (running[tree.start + size] - running[tree.start]) / size[:, None] ** [2.0, 4.0]

    total_variance, denominator = (by_id[tree.children[:-1]].sum(axis=1) + by_id[tree.sibling]).T
    satterthwaite = total_variance**2 / np.maximum(denominator, 1e-300)  # never divides by zero
    return np.clip(satterthwaite, 1, blocks.sizes.any(axis=1).sum() - 1)


class GroupHeights:
    """The mean distances across a tree of groups, with the noise of the groups' means taken out.

    A small group's mean is noisy, so it is farther from everything. With block sums s, block sizes
    n and weights w, the product of the true means of groups a and b comes from different blocks:

        (Σ w s_a · Σ w s_b - Σ w² s_a · s_b) / (Σ w n_a Σ w n_b - Σ w² n_a n_b)

    Cells are independent, so only a = b needs this. A donor's cells in two groups are not.
    """

    def __init__(
        self, tree: Tree, sums: np.ndarray, sizes: np.ndarray, by_donor: bool, metric: str
    ) -> None:
        self.tree = tree
        self.sums = sums  # (blocks, groups, genes), in leaf order, and centred if the metric asks
        self.sizes = sizes  # (blocks, groups)
        self.by_donor = by_donor
        self.metric = metric
        # s_a · s_b and n_a n_b in each block: for all pairs with donors, or else for a = b.
        if by_donor:
            self.within_blocks = sums @ sums.transpose(0, 2, 1), sizes[:, :, None] * sizes[:, None]
        else:
            self.within_blocks = np.einsum("bgi,bgi->bg", sums, sums), np.square(sizes)

    def heights(self, weights: np.ndarray) -> np.ndarray:
        """Return heights (nodes, resamples), maybe negative, for `weights` (resamples, blocks)."""
        totals = np.tensordot(weights, self.sums, axes=1)
        within = [np.tensordot(np.square(weights), terms, axes=1) for terms in self.within_blocks]
        return np.column_stack(list(map(self._of_resample, totals, weights @ self.sizes, *within)))

    def _of_resample(
        self, totals: np.ndarray, sizes: np.ndarray, in_blocks: np.ndarray, n_in_blocks: np.ndarray
    ) -> np.ndarray:
        """The arguments are Σ w s, Σ w n, Σ w² s_a · s_b and Σ w² n_a n_b."""
        tree = self.tree
        with_noise = np.einsum("gi,gi->g", totals, totals)
        if self.by_donor:
            products = (totals @ totals.T - in_blocks) / (np.outer(sizes, sizes) - n_in_blocks)
            squares = products.diagonal()
        else:
            squares = (with_noise - in_blocks) / (sizes**2 - n_in_blocks)
        norms = np.sqrt(np.maximum(squares, _LEAST_SIGNAL * with_noise / sizes**2))
        norms[norms == 0] = np.inf  # so that a constant group has correlation 0

        if not self.by_donor and self.metric in ("pearson", "cosine"):
            # Only the norms needed correcting, so the mean of products is a product of sums.
            vectors = totals / (sizes * norms)[:, None]
            cross = np.empty(tree.n_leaves - 1)
            for node, (start, middle, _) in enumerate(tree.spans.tolist()):
                cross[node] = vectors[start] @ vectors[middle]
                vectors[start] += vectors[middle]  # a clade's sum is kept at its first leaf
            return 1 - np.clip(cross / tree.n_pairs, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)

        if not self.by_donor:
            products = totals @ totals.T / np.outer(sizes, sizes)
        if self.metric == "euclidean":  # the root of the mean square, with the sign of that mean
            distances = squareform(squares[:, None] + squares - 2 * products, checks=False)
            mean_square = linkage_heights(distances, tree, "average")
            return np.sign(mean_square) * np.sqrt(np.abs(mean_square))
        r = squareform(products / np.outer(norms, norms), checks=False)
        r = np.clip(r, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        return 1 - linkage_heights(abs(r) if self.metric == "abs_pearson" else r, tree, "average")


def have_sharp_borders(matrix: Matrix, group: np.ndarray, seed: int, workers: Workers) -> bool:
    """Tell whether the groups overlap less than mock ones do. `matrix` is (cells, features).

    Groups that were known beforehand overlap as far as their means and covariances imply, and the
    mock ones have the same. Clusters have sharper borders than that.
    """
    n_cells, n_features = matrix.n_records, matrix.n_elements
    if n_cells < _FEWEST_CELLS:
        return False
    rng = np.random.default_rng([seed, _MOCK_STREAM])
    cells = np.sort(rng.choice(n_cells, min(n_cells, _MOST_CELLS), replace=False))
    features = np.sort(rng.choice(n_features, min(n_features, _MOST_GENES), replace=False))
    _, group = np.unique(group[cells], return_inverse=True)
    points = load(matrix.take_records(cells).take_elements(features), workers).T
    is_observed = np.isfinite(points)
    points = np.where(is_observed, points, 0)
    points -= points.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    points *= is_observed / (np.abs(points).max() or 1)
    if len(features) > _MOST_DIMENSIONS:  # take the first principal components
        axes = rng.standard_normal((len(features), _N_COMPONENTS))
        for _ in range(_POWER_ITERATIONS):
            axes, _ = np.linalg.qr(points.T @ (points @ axes))
        points = points @ axes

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


def _mock(points: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mix the cells of each group by a random rotation, which keeps its mean and covariance."""
    mock = points.copy()
    for code in np.flatnonzero(np.bincount(group) > 2):
        members = points[group == code]
        centre = members.mean(axis=0)
        _, singular_values, axes = np.linalg.svd(members - centre, full_matrices=False)
        rank = min(len(members) - 1, len(singular_values))
        draws = rng.standard_normal((len(members), rank))
        left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        mixed = (left @ right * singular_values[:rank]) @ axes[:rank]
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
