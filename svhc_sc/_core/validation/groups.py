"""Testing a tree of groups of cells, by resampling the cells or their donors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.adjustment import independent
from ..data.checked import CheckedMatrix
from ..data.groups import BlockSums, GroupedCells
from ..data.labels import indicators
from ..data.prepare import Input, Prepared, check_split
from ..data.resampling import held_units
from ..runtime import memory
from ..runtime.workers import Workers
from ..trees.tree import Tree
from .clades import Outcome, conclude, start, tree_to_test
from .heights.block import DOUBLE_NOISE, Block
from .heights.groups import DENOISED_METRICS, GroupHeights
from .options import Options
from .pvalues.bootstrap import gaps, tally
from .pvalues.result import Evidence

_VALUES_AT_ONCE = 2**22
_FEWEST_GENES = 3


@dataclass(frozen=True, eq=False)
class GroupTest:
    prepared: Prepared
    sums: BlockSums  # of the cells that test the tree, and of the groups that are kept
    options: Options  # for the groups' means
    by_gene: bool

    @classmethod
    def start(
        cls, means: Input, cells: GroupedCells, options: Options, workers: Workers
    ) -> GroupTest:
        """Some options are defined only over genes. A clade must then pass that test as well."""
        by_gene = means.donor is not None or options.pvalue != "bootstrap"
        by_gene |= options.metric_name not in DENOISED_METRICS
        holdout = None if by_gene else options.holdout
        if cells.donor is not None:
            check_split(int(cells.donor.max()) + 1, holdout, by_donor=True)
        options.check_combination(has_donors=False, has_batches=means.centre_batches)
        options = options if by_gene else replace(options, holdout=None)
        prepared = start(means, options, workers)
        sums = BlockSums.of(cells, 0 if holdout is None else options.seed, workers)
        blocks, groups = (np.arange(n) for n in sums.sizes.shape)
        if holdout is not None:
            held = np.diff(held_units(np.arange(len(blocks) + 1), holdout)) > 0
            train = sums.take(blocks[~held], groups).means().T
            source = np.where(np.isnan(train), means.matrix.source, train)
            means = replace(means, matrix=replace(means.matrix, source=source))
            prepared, blocks = start(means, options, workers), blocks[held]
        return cls(prepared, sums.take(blocks, groups[prepared.kept]), options, by_gene)

    @property
    def testable(self) -> np.ndarray:
        """A mask of the groups whose noise can be seen."""
        return np.count_nonzero(self.sums.sizes, axis=0) >= 2

    def run(self, workers: Workers) -> Outcome:
        tested = tree_to_test(self.prepared, self.options, workers)
        pvalue, gap_se = (
            np.ones(tested.tree.n_leaves - 2),
            np.full(tested.tree.n_leaves - 2, np.nan),
        )
        if self.testable.sum() >= 3:
            tree, nodes = tested.tree.pruned(self.testable)
            found = self._test_cells(tree, workers)
            # A clade whose sibling cannot be tested has no known gap.
            own = tested.tree.parent[nodes[:-1]] == nodes[tree.parent[:-1]]
            pvalue[nodes[:-1][own]], gap_se[nodes[:-1][own]] = found.pvalue[own], found.gap_se[own]
        evidence = self.options.test.run(tested) if self.by_gene else Evidence(pvalue, gap_se)
        evidence = Evidence(np.maximum(evidence.pvalue, pvalue), evidence.gap_se, evidence.extra)
        return conclude(tested, evidence, self.options)

    def _test_cells(self, tree: Tree, workers: Workers) -> Evidence:
        leaves = np.flatnonzero(self.testable)[tree.order]
        own = self.sums.take(np.arange(len(self.sums.sizes)), leaves)
        sums, genes = own.completed()
        if len(genes) < _FEWEST_GENES:
            msg = (
                f"Only {len(genes)} genes have two observed values in every group, which is too "
                "few to measure the groups' noise. Leave out the smallest groups with `mask_obs`."
            )
            raise ValueError(msg)
        if own.by_donor:
            n_bytes = 16 * own.sizes.size * len(leaves)
            memory.require(
                n_bytes, f"Comparing {len(leaves):,} groups by donor", "Use fewer groups."
            )
        name, freedom = self.options.metric_name, _freedom(tree, own)
        # No formula takes the noise out of ranks, or of a user's function. Either stand-in will do.
        metrics = [str(name)] if name in DENOISED_METRICS else ["pearson", "euclidean"]
        found = [
            _test_gaps(
                GroupHeights(
                    tree,
                    _adjusted(sums, own, genes, self.prepared.whole, x),
                    own.sizes,
                    own.by_donor,
                ),
                x,
                freedom,
                self.options,
                workers,
            )
            for x in metrics
        ]
        least = np.min([each.pvalue for each in found], axis=0)
        return Evidence(np.minimum(len(metrics) * least, 1), found[0].gap_se)


def _test_gaps(
    source: GroupHeights, metric: str, freedom: np.ndarray, options: Options, workers: Workers
) -> Evidence:
    """Weights are exponential (Rubin 1981), so that even a group of two is in every resample."""
    rng, parent = np.random.default_rng([options.seed, 5]), source.tree.parent[:-1]
    weights = rng.exponential(size=(options.n_resamples, len(source.sizes)))
    length = int(np.clip(_VALUES_AT_ONCE // source.sums[0].size, 1, 32))
    noise = DOUBLE_NOISE
    if metric == "euclidean":  # the root of a rounding error
        noise = np.sqrt(DOUBLE_NOISE) * np.linalg.norm(source.sums.sum(axis=0)) / source.sizes.sum()
    with workers.report.stage("resampling cells") as advance:

        def job(first: int) -> tuple[np.ndarray, np.ndarray]:
            heights = source.heights(weights[first : first + length], metric)
            advance(heights.shape[1] / options.n_resamples)
            return gaps(Block(heights, np.broadcast_to(noise, heights.shape)), parent)

        tallied = tally(workers.map(job, range(0, options.n_resamples, length)))
    shrinkage = freedom / (freedom + 2)
    return Evidence(tallied.at_least_student(freedom, shrinkage), tallied.sd / np.sqrt(shrinkage))


def _adjusted(
    sums: np.ndarray, own: BlockSums, genes: np.ndarray, means: CheckedMatrix, metric: str
) -> np.ndarray:
    """As the means are adjusted along the genes. That is linear, so it serves their sums."""
    if means.centre_batches or metric in ("pearson", "abs_pearson"):
        batch = means.matrix.batch[genes]
        member = indicators(batch).T
        rows = sums.reshape(-1, len(genes))
        rows = rows - (rows @ member / np.maximum(member.sum(axis=0), 1))[:, batch]
        terms = independent(means.matrix.covariates[genes], batch)
        sums = (rows - rows @ terms @ terms.T / len(genes)).reshape(sums.shape)
    if metric == "euclidean":  # so that squares do not cancel
        sums = sums - own.sizes[:, :, None] * (sums.sum(axis=(0, 1)) / own.sizes.sum())
    return np.ascontiguousarray(sums)


def _freedom(tree: Tree, own: BlockSums) -> np.ndarray:
    """Satterthwaite's degrees of freedom for each gap, from the clade's sides and its sibling.

    A group's variance is taken to fall with its cells, or with its effective number of donors.
    """
    n_cells = own.sizes.sum(axis=0)
    n_blocks = n_cells**2 / np.square(own.sizes).sum(axis=0)
    variance = 1 / (n_blocks if own.by_donor else n_cells)
    terms = np.column_stack([variance, variance**2 / np.maximum(n_blocks - 1, 1)])
    running = np.vstack([np.zeros(2), np.cumsum(terms, axis=0)])
    size, n = np.append(np.ones(tree.n_leaves, np.int64), tree.size), tree.n_leaves
    of_ids = (running[tree.start + size] - running[tree.start]) / size[:, None] ** [2.0, 4.0]
    sibling = tree.children[tree.parent[:-1]].sum(axis=1) - np.arange(n, 2 * n - 2)
    total, uncertainty = (of_ids[tree.children[:-1]].sum(axis=1) + of_ids[sibling]).T
    most = own.sizes.any(axis=1).sum() - 1
    return np.clip(total**2 / np.maximum(uncertainty, 1e-300), 1, most)
