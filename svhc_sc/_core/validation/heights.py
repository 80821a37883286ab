"""The heights of a fixed tree in every resample, by the fastest route that its options allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..data.checked import CheckedMatrix, Scaling
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.resampling import Counter, Draws, n_blocks
from ..distances import Metric, PairBlocks, sorted_entries, tile_to_rank
from ..kernels import sweep
from ..kernels.lanes import LANES, lane_array
from ..runtime import memory
from ..runtime.workers import Advance, Workers
from ..trees.clustering import linkage_heights
from ..trees.tree import Tree

DOUBLE_NOISE = 1e-10  # a bound on the relative rounding error of a height in double precision
# The rounding error of a mean correlation r summed in float32 is taken as noise * (|r| + floor).
_SINGLE_NOISE = 4e-6
_SINGLE_NOISE_FLOOR = 0.025
# Below this height, float32 cannot tell a gap from a tie. Nor is it trusted with a variance
# that is less than this share of its sum of squares.
_TIGHT = 0.01

_ROUND_BYTES = 2**29  # for the sums of the resamples that share a pass over the data
_BLOCKS_PER_THREAD = 8  # at a time, so that not all results are held at once
_FIRST_PASS_SHARE = 0.3  # of the progress bar


@dataclass(frozen=True, eq=False)
class TreeUnderTest:
    """A fixed tree, the records that test it, and how its heights are measured."""

    tree: Tree
    checked: CheckedMatrix
    metric: Metric
    method: str
    n_resamples: int
    seed: int
    workers: Workers
    held_out: bool  # whether the tree was built on other records

    @cached_property
    def leaves(self) -> CheckedMatrix:
        """The checked matrix, with its elements in leaf order."""
        return self.checked.take_elements(self.tree.order)

    def sum_up(
        self, shape: tuple[int, ...], add: Callable[..., None], advance: Advance
    ) -> np.ndarray:
        """Make one pass over the `leaves`, whose records are labelled with their unit."""
        matrix = self.leaves.matrix.labelled(unit=self.checked.design.unit)
        return accumulate(matrix, partial(np.zeros, shape), add, self.workers, advance)


class Block(NamedTuple):
    """A tree's heights in some resamples. The arrays are (nodes, resamples)."""

    heights: np.ndarray
    noise: np.ndarray  # a bound on the rounding error of each height
    between: np.ndarray  # the mean distance between each node's sides


Route = Callable[[TreeUnderTest, Advance], Iterator[Block]]


def resampled_heights(tested: TreeUnderTest) -> Iterator[Block]:
    """Yield blocks that together hold `n_resamples` resamples, always in the same order."""
    chosen = route(tested.metric, tested.method, has_missing=tested.checked.summary.has_missing)
    remaining = tested.n_resamples
    with tested.workers.report.stage("resampling") as advance:
        for block in chosen(tested, advance):  # the last may be filled up with spare resamples
            yield Block(*(values[:, :remaining] for values in block))
            remaining -= LANES


def route(metric: Metric, method: str, *, has_missing: bool) -> Route:
    """Choose the fastest route. All but the general one need no distance matrix."""
    if has_missing:  # each pair then has different records, so the sums do not factorise
        return general_heights
    if metric.angular and method == "average":
        return _angular_heights
    routes = {("spearman", "average"): _spearman_heights, ("euclidean", "ward"): _ward_heights}
    return routes.get((metric.name, method), general_heights)


def _angular_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Work in single precision, which is twice as fast, until the data shows it needs double."""
    tree = tested.tree
    centred = tested.metric.centred
    scaling = tested.metric.scaling(tested.leaves)
    if centred and tested.leaves.record_means is not None and not tested.leaves.matrix.batch.any():
        # A shift changes no correlation, and would cost a pass.
        scaling = replace(scaling, offsets=np.zeros((1, tree.n_leaves)))
    is_tight = tree.height[tree.parent[:-1]].min() < _TIGHT
    dtype: type = np.float32 if centred and not is_tight else np.float64
    for draws, advance_round in _rounds(tested, advance, n_doubles=8 + 2 * len(scaling.slopes)):
        blocks = _Round(tree, scaling, draws, dtype, centred).run(tested, advance_round)
        if not blocks:
            dtype = np.float64
            blocks = _Round(tree, scaling, draws, dtype, centred).run(tested, advance_round)
        yield from blocks


@dataclass(frozen=True, eq=False)
class _Round:
    """Average-linkage heights of an angular metric for `draws`, in O(non-zeros) per resample.

    With z_i the element standardised under the counts w, and S_p the sum of z_i over clade p, the
    mean correlation between siblings p and q is Σ w S_p S_q / (N_p N_q). The first pass finds what
    standardises each element. The second sums the products, and leaves the means and the covariates
    for one last step. No data is held here, since Dask's tasks are sent this.

    For each block of resamples, the first pass fills *moments* of shape (sums, rows, LANES). The
    rows are the N elements, then the covariates, then the constant 1. The sums are, in order:

    - Σ w a and Σ w a², where a is the scaled value v less its batch's offset;
    - Σ w v and Σ w v², if there are offsets;
    - Σ w c a, for each covariate c.
    """

    tree: Tree
    scaling: Scaling
    draws: Draws
    dtype: type
    centred: bool  # for Pearson's correlation, and not for the cosine

    @property
    def n_element_sums(self) -> int:
        """How many sums of the moments come before those with the covariates."""
        return 2 if self.scaling.offsets is None else 4

    def run(self, tested: TreeUnderTest, advance: Advance) -> list[Block]:
        """Run both passes. Return no block if single precision turns out not to be enough."""
        n_covariates, n_leaves = self.scaling.slopes.shape
        n = len(self.draws)
        is_single = self.dtype is np.float32
        shape = (n, self.n_element_sums + n_covariates, n_leaves + n_covariates + 1, LANES)
        moments = tested.sum_up(shape, self.add_moments, part_of(advance, _FIRST_PASS_SHARE))

        factors: np.ndarray = np.empty((n, n_leaves, LANES), self.dtype)
        shares = tested.workers.map(lambda i: self.standardise(moments[i], factors[i]), range(n))
        if is_single and min(shares) < _TIGHT:
            return []

        advance = part_of(advance, 1 - _FIRST_PASS_SHARE)
        cross = tested.sum_up((n, n_leaves - 1, LANES), partial(self.add_cross, factors), advance)
        blocks = tested.workers.map(
            lambda i: self.heights(moments[i], factors[i], cross[i]), range(n)
        )
        # A user's tree, or one built on other records, may be tighter here than its heights say.
        lowest_parent = blocks[0].heights.mean(axis=1)[self.tree.parent[:-1]].min()
        return [] if is_single and lowest_parent < _TIGHT else blocks

    def add_moments(self, moments: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        """Make the first pass: add a chunk to the `moments` of every block."""
        spans = chunk.spans()
        adders = workers.map(lambda span: self.scaling.tile(chunk, span).moments(self.dtype), spans)
        counter = self.draws.counter(chunk.labels["unit"], self.dtype)
        n_leaves = self.tree.n_leaves

        def add_block(block: int) -> None:
            all_counts = counter(block)
            sums = moments[block]
            for span, add_tile in zip(spans, adders, strict=True):
                counts = all_counts[span]
                n_drawn = counts.sum(axis=0)
                sums[0, -1] += n_drawn
                offset = self.scaling.offset(chunk, span)
                if offset is None:
                    add_tile(counts, sums[0], sums[1])
                    continue
                tile_sums: np.ndarray = np.zeros((2, n_leaves, LANES), self.dtype)
                add_tile(counts, tile_sums[0], tile_sums[1])
                sweep.add_batch_moments(tile_sums, offset, n_drawn, sums)

                # With w c for the counts, the same kernel gives Σ w c v. Its second sum is unused.
                covariates = chunk.covariates[span]
                for covariate, products in zip(
                    covariates.T, sums[self.n_element_sums :], strict=True
                ):
                    weighted = counts * covariate[:, None]
                    tile_sums[0] = 0
                    add_tile(weighted.astype(self.dtype), tile_sums[0], tile_sums[1])
                    total = weighted.sum(axis=0)
                    products[:n_leaves] += tile_sums[0] - offset[:, None] * total
                    products[n_leaves:-1] += covariates.T @ weighted
                    products[-1] += total

        workers.map(add_block, range(len(self.draws)))

    def standardise(self, moments: np.ndarray, factors: np.ndarray) -> float:
        """Set one block's `factors`, which give each element unit length in each resample.

        Returns the least share of an element's sum of squares that is left after centring. First,
        the sums of a become those of y = a - c @ slopes, and each covariate's Σ w c a becomes
        P = Σ w c (a + y) / 2. That corrects squares and products:

            Σ w y_i y_j = Σ w a_i a_j - slopes_i · P_j - slopes_j · P_i
        """
        slopes = self.scaling.slopes
        if len(slopes):
            n_leaves = self.tree.n_leaves
            products = moments[self.n_element_sums :]
            products[:, :n_leaves] -= slopes.T @ products[:, n_leaves:-1] / 2
            moments[0, :n_leaves] -= slopes.T @ products[:, -1]
            moments[1, :n_leaves] -= 2 * np.einsum("ki,kil->il", slopes, products[:, :n_leaves])
        centring = self.centred / moments[0, -1]
        least_left = np.ones(LANES)
        sweep.set_multipliers(moments[: self.n_element_sums], centring, factors, least_left)
        return least_left.min()

    def add_cross(
        self, factors: np.ndarray, cross: np.ndarray, chunk: Chunk, workers: Workers
    ) -> None:
        """Make the second pass: add Σ w S_left S_right to `cross`, (blocks, nodes, LANES)."""
        n_leaves = self.tree.n_leaves
        spans = chunk.spans()
        adders = workers.map(partial(self._cross_adder, chunk), spans)
        counter = self.draws.counter(chunk.labels["unit"], self.dtype)

        def add_block(block: int) -> None:
            counts = counter(block)
            tile_cross = lane_array(n_leaves - 1, self.dtype)
            table = lane_array(self.tree.table_rows, self.dtype)
            table[:n_leaves] = factors[block]
            for span, add_tile in zip(spans, adders, strict=True):
                add_tile(counts[span], table, tile_cross)
                # Across tiles, sums run in double precision.
                cross[block] += tile_cross
                tile_cross.fill(0)

        workers.map(add_block, range(len(self.draws)))

    def _cross_adder(self, chunk: Chunk, span: slice) -> Callable[..., None]:
        """Return a tile's second pass, a function of (counts, table, cross), less its offset."""
        tile = self.scaling.tile(chunk, span)
        offset = self.scaling.offset(chunk, span)
        add_cross = tile.cross(self.tree, self.dtype)
        if offset is None or not offset.any():
            return add_cross
        add_moments = tile.moments(self.dtype)

        def add_centred(counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
            add_cross(counts, table, cross)
            # Subtracting the offset would fill a sparse tile, so the products are corrected.
            offsets = np.zeros_like(table)
            sums = np.zeros_like(table)
            add_moments(counts, sums, offsets)  # the squares are overwritten next
            sweep.batch_terms(table, offset, counts.sum(axis=0), offsets, sums)
            sweep.subtract_cross(self.tree.steps, offsets, sums, cross)

        return add_centred

    def heights(self, moments: np.ndarray, factors: np.ndarray, cross: np.ndarray) -> Block:
        """Take the means and covariates out of one block's `cross`, which becomes the heights."""
        tree = self.tree
        n_leaves = tree.n_leaves
        if self.centred:
            # Centring takes (Σ w S_left)(Σ w S_right) / Σ w off. `subtract_cross` subtracts each
            # product twice, which the 2 undoes.
            means = np.empty((tree.table_rows, LANES))
            root = np.sqrt(2 * moments[0, -1])
            np.multiply(factors, moments[0, :n_leaves] / root, out=means[:n_leaves])
            sweep.subtract_cross(tree.steps, means, means, cross)
        with_covariates = moments[self.n_element_sums :]
        for slope, products in zip(self.scaling.slopes, with_covariates, strict=True):
            slope_table, product_table = np.empty((2, tree.table_rows, LANES))
            slope_table[:n_leaves] = factors * slope[:, None]
            product_table[:n_leaves] = factors * products[:n_leaves]
            sweep.subtract_cross(tree.steps, slope_table, product_table, cross)

        similarity = np.divide(cross, tree.n_pairs[:, None], out=cross)
        noise = np.abs(similarity, dtype=np.float32)
        noise += _SINGLE_NOISE_FLOOR if self.dtype is np.float32 else 1
        noise *= _SINGLE_NOISE if self.dtype is np.float32 else DOUBLE_NOISE
        heights = np.subtract(1, similarity, out=similarity)
        return Block(heights, noise, heights)


def _ward_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Ward's heights of Euclidean distance. Their squares are linear in the counts: O(N M).

    For sides of p and q leaves whose centroids are d apart, the height is d √(2 p q / (p + q)).
    """
    tree = tested.tree
    scaling = tested.leaves.for_distance()
    scale = scaling.scale[0]  # the same for all elements
    for draws, advance_round in _rounds(tested, advance, n_doubles=2):
        add = partial(_add_squares, tree, scaling, draws)
        for squares in tested.sum_up((len(draws), tree.n_leaves - 1, LANES), add, advance_round):
            # Each merge adds d² p q / (p + q) to the sum of squares about the centroid.
            added = squares * (tree.n_pairs / tree.size)[:, None]
            heights = np.sqrt(2 * added) / scale
            noise = np.broadcast_to(DOUBLE_NOISE * heights.max(axis=0), heights.shape)
            # The mean square distance between the sides is d², plus each side's variance.
            variance = tree.sum_below(added) / tree.size[:, None]
            between = np.sqrt(squares + tree.of_sides(variance).sum(axis=1))
            yield Block(heights, noise, between / scale)


def _add_squares(
    tree: Tree, scaling: Scaling, draws: Draws, total: np.ndarray, chunk: Chunk, workers: Workers
) -> None:
    """Add the weighted squared distance between the centroids of each node's sides."""

    def add_block(squares: np.ndarray, counter: Counter, block: int) -> None:
        total[block] += squares @ counter(block)

    left_ids, right_ids = tree.children.T
    for span in chunk.spans():
        # The matrix is in leaf order, and the tree's children are ids.
        values = scaling.dense(chunk, span)[tree.start[: tree.n_leaves]]
        leaf_sums = np.zeros_like(values[1:], np.float64)  # of the leaves that hang from each node
        for ids in (left_ids, right_ids):
            leaf_sums[ids < tree.n_leaves] += values[ids[ids < tree.n_leaves]]
        centroids = np.concatenate([values, tree.sum_below(leaf_sums) / tree.size[:, None]])
        squares = np.square(centroids[left_ids] - centroids[right_ids])
        counter = draws.counter(chunk.labels["unit"][span])
        workers.map(partial(add_block, squares, counter), range(len(draws)))


STREAMING_ROUTES = (_angular_heights, _ward_heights)  # these do not need the data in memory


def _spearman_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Rank each resample anew, since a record that is drawn twice is two tied values: O(N M)."""
    tree = tested.tree
    tile = tile_to_rank(tested.leaves)
    _, records, values = sorted_entries(tile)

    def measure(counts: np.ndarray) -> np.ndarray:
        sums = sweep.correlation_sums(tile.indptr, records, values, counts, tree.steps)
        return 1 - sums / tree.n_pairs

    for rows in each_resample(tested, measure, advance):
        yield Block(rows.T, rounding_noise(rows.T, tested.metric), rows.T)


def general_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Make a distance matrix for each resample: O(N² M) each, for any metric and linkage."""
    tree, metric = tested.tree, tested.metric
    if tested.method == "average" and PairBlocks.suits(tested.leaves, metric):
        pairs = PairBlocks(tested.leaves, metric)
        for sums in each_block(tested, partial(pairs.node_sums, tree.ancestors[0]), advance):
            heights = (sums / tree.n_pairs).T
            yield Block(heights, rounding_noise(heights, metric), heights)
        return
    distances_of = metric.resampled(tested.leaves)
    methods = ["average"] if tested.method == "average" else [tested.method, "average"]

    def measure(counts: np.ndarray) -> np.ndarray:
        distances = distances_of(counts)
        return np.array([linkage_heights(distances, tree, method) for method in methods])

    for rows in each_resample(tested, measure, advance):
        yield Block(rows[:, 0].T, rounding_noise(rows[:, 0].T, metric), rows[:, -1].T)


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    """Bound each height's rounding error: absolute for 1 - r, and relative for other distances."""
    return np.full_like(heights, DOUBLE_NOISE) if metric.unitless else DOUBLE_NOISE * heights


def _rounds(
    tested: TreeUnderTest, advance: Advance, n_doubles: int
) -> Iterator[tuple[Draws, Advance]]:
    """Yield as many resamples at a time as fit in memory, if each needs `n_doubles` per element."""
    all_blocks = range(n_blocks(tested.n_resamples))
    block_bytes = 8 * LANES * n_doubles * tested.tree.n_leaves
    at_once = max(1, memory.budget(_ROUND_BYTES) // block_bytes)
    for start in all_blocks[::at_once]:
        draws = tested.checked.design.draw(tested.seed, all_blocks[start : start + at_once])
        yield draws, part_of(advance, len(draws) / len(all_blocks))


def each_resample(
    tested: TreeUnderTest, function: Callable[..., np.ndarray], advance: Advance, scale: float = 1.0
) -> Iterator[np.ndarray]:
    """Apply `function` to each resample's counts. Yield each block's results as rows."""

    def job(counts: np.ndarray) -> np.ndarray:
        result = function(np.ascontiguousarray(counts))
        advance(1 / tested.n_resamples)
        return result

    for block in range(n_blocks(tested.n_resamples)):
        counts = _block_counts(tested, block, scale)
        yield np.array(tested.workers.map(job, counts.T[: tested.n_resamples - block * LANES]))


def each_block(
    tested: TreeUnderTest, function: Callable[..., np.ndarray], advance: Advance, scale: float = 1.0
) -> Iterator[np.ndarray]:
    """Do as `each_resample` does, with a `function` that takes a whole block's counts."""
    all_blocks = range(n_blocks(tested.n_resamples))

    def job(block: int) -> np.ndarray:
        results = function(_block_counts(tested, block, scale))
        advance(1 / len(all_blocks))
        return results[: tested.n_resamples - block * LANES]

    at_once = _BLOCKS_PER_THREAD * tested.workers.n_jobs
    for start in all_blocks[::at_once]:
        yield from tested.workers.map(job, all_blocks[start : start + at_once])


def _block_counts(tested: TreeUnderTest, block: int, scale: float = 1.0) -> np.ndarray:
    """Return how often each record is drawn in one block's resamples, (records, LANES)."""
    design = tested.checked.design
    counter = design.draw(tested.seed, range(block, block + 1), scale).counter(design.unit)
    return counter(0)


def part_of(advance: Advance, share: float) -> Advance:
    """Return the progress reporter for a step that is `share` of a stage."""
    return lambda done: advance(done * share)
