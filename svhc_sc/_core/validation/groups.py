"""Testing a tree of groups of cells, by resampling the cells or their donors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.adjustment import decorrelated
from ..data.checked import CheckedMatrix
from ..data.groups import BlockSums, GroupedCells
from ..data.labels import indicators
from ..data.prepare import MIN_ELEMENTS, Input, Prepared, check_split
from ..data.resampling import evenly_held_out
from ..runtime import memory
from ..runtime.audience import cell_noun, option
from ..runtime.workers import Workers
from ..trees.tree import Tree
from .clades import Outcome, conclude, prepare_run, tree_to_test
from .heights.block import DOUBLE_NOISE, Block
from .heights.groups import DENOISED_METRICS, GroupHeights
from .options import Options
from .pvalues.bootstrap import gaps, tally
from .pvalues.result import Evidence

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
