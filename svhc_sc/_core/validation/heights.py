"""The heights of a fixed tree in every resample, by the fastest route that its options allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.checked import Scaling
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.resampling import Counter, Draws, n_blocks
from ..distances import METRICS, Angular, Metric, PairBlocks, sorted_entries, tile_to_rank
from ..kernels import sweep
from ..kernels.lanes import LANES, lane_array
from ..kernels.sweep import correlation_sums
from ..runtime import memory
from ..runtime.workers import Advance, Workers
from ..trees.clustering import LINKAGES
from ..trees.tree import Tree
from .under_test import TreeUnderTest

# --- Average-linkage heights of Pearson's and cosine distance, in O(non-zeros) per resample ---
#
# With z_i the element standardised under the counts w, and S_p the sum of z_i over clade p, the
# mean correlation between siblings p and q is Σ w S_p S_q / (N_p N_q). The first pass finds what
# standardises each element. The second sums the products, leaving the means for one last step.
# Covariates are left for it too: the first pass also sums each element's products with them.
#
# For each block of resamples, the first pass fills *moments* of shape (sums, rows, LANES). The rows
# are the N elements, then the covariates, then the constant 1. The sums are, in order:
#
# - Σ w a and Σ w a², where a is the scaled value v less its batch's offset;
# - Σ w v and Σ w v², if there are offsets;
# - Σ w c a, for each covariate c.

# The rounding error of a mean correlation r summed in float32 is taken as noise * (|r| + floor).
_SINGLE_NOISE = 4e-6
_SINGLE_NOISE_FLOOR = 0.025
# Below this height, float32 cannot tell a gap from a tie. Nor is it trusted with a variance
# that is less than this share of its sum of squares.
_TIGHT = 0.01

# The doubles that a resample needs for each element, and for each element and covariate.
_ARRAYS = 8
_ARRAYS_PER_COVARIATE = 2
# The passes' shares of the progress bar.
_FIRST_PASS_SHARE = 0.3
_SECOND_PASS_SHARE = 0.7


def angular_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Work in single precision, which is twice as fast, until the data shows it needs double."""
    assert isinstance(tested.metric, Angular)
    tree = tested.tree
    centred = tested.metric.centred
    scaling = tested.metric.scaling(tested.leaves)
    if centred and tested.checked.record_means is not None and not tested.matrix.batch.any():
        # A shift changes no correlation, and would cost a pass.
        scaling = replace(scaling, offsets=np.zeros((1, tree.n_leaves)))
    dtype: type = np.float32 if centred and not _is_tight(tree, tree.height) else np.float64
    n_arrays = _ARRAYS + _ARRAYS_PER_COVARIATE * len(scaling.slopes)
    for draws, advance_round in rounds(tested, n_arrays, advance):
        blocks = _run_round(_Round(tree, scaling, draws, dtype, centred), tested, advance_round)
        if blocks is None:
            dtype = np.float64
            blocks = _run_round(_Round(tree, scaling, draws, dtype, centred), tested, advance_round)
        assert blocks is not None
        yield from blocks


def _is_tight(tree: Tree, heights: np.ndarray) -> bool:
    """Tell whether some clade's parent is too low for single precision."""
    return bool(heights[tree.parent[:-1]].min() < _TIGHT)


def _run_round(round_: _Round, tested: TreeUnderTest, advance: Advance) -> list[Block] | None:
    """Run both passes. Return None if single precision turns out not to be enough."""
    matrix = tested.matrix
    workers = tested.workers
    n_leaves = tested.tree.n_leaves
    n_blocks = len(round_.draws)
    n_covariates = len(round_.scaling.slopes)

    shape = (n_blocks, round_.n_element_sums + n_covariates, n_leaves + n_covariates + 1, LANES)
    empty = partial(np.zeros, shape)
    advance_first = part_of(advance, _FIRST_PASS_SHARE)
    moments = accumulate(matrix, empty, round_.add_moments, workers, advance_first)

    multipliers: np.ndarray = np.empty((n_blocks, n_leaves, LANES), round_.dtype)
    variance_shares = workers.map(
        lambda block: round_.standardise(moments[block], multipliers[block]), range(n_blocks)
    )
    if round_.is_single and min(variance_shares) < _TIGHT:
        return None

    empty = partial(np.zeros, (n_blocks, n_leaves - 1, LANES))
    advance_second = part_of(advance, _SECOND_PASS_SHARE)
    cross = accumulate(
        matrix, empty, partial(round_.add_cross, multipliers), workers, advance_second
    )

    blocks = workers.map(
        lambda block: round_.heights(moments[block], multipliers[block], cross[block]),
        range(n_blocks),
    )
    # A user's tree, or one built on other records, may be tighter here than its heights say.
    if round_.is_single and _is_tight(tested.tree, blocks[0].heights.mean(axis=1)):
        return None
    return blocks


@dataclass(frozen=True, eq=False)
class _Round:
    """The steps for the resamples of `draws`. It holds no data, since Dask's tasks are sent it."""

    tree: Tree
    scaling: Scaling
    draws: Draws
    dtype: type
    centred: bool  # for Pearson's correlation, and not for the cosine

    @property
    def is_single(self) -> bool:
        return self.dtype is np.float32

    @property
    def n_element_sums(self) -> int:
        """How many sums of the moments come before those with the covariates."""
        return 2 if self.scaling.offsets is None else 4

    def add_moments(self, moments: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        """Make the first pass: add a chunk to the `moments` of every block."""
        spans = chunk.spans()
        adders = workers.map(lambda span: self.scaling.tile(chunk, span).moments(self.dtype), spans)
        counter = self.draws.counter(chunk.labels["unit"], self.dtype)

        def add_block(block: int) -> None:
            counts = counter(block)
            sums = moments[block]
            for span, add_tile in zip(spans, adders, strict=True):
                offset = self.scaling.offset(chunk, span)
                if offset is None:
                    sums[0, -1] += counts[span].sum(axis=0)
                    add_tile(counts[span], sums[0], sums[1])
                else:
                    self._add_adjusted(add_tile, counts[span], offset, chunk.covariates[span], sums)

        workers.map(add_block, range(len(self.draws)))

    def _add_adjusted(
        self,
        add_tile: Callable[..., None],
        counts: np.ndarray,
        offset: np.ndarray,
        covariates: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        """Add one tile, less its batch's `offset`, to one block's moments."""
        n_leaves = self.tree.n_leaves
        n_drawn = counts.sum(axis=0)
        sums[0, -1] += n_drawn
        tile_sums: np.ndarray = np.zeros((2, n_leaves, LANES), self.dtype)
        first, second = tile_sums
        add_tile(counts, first, second)
        sweep.add_batch_moments(tile_sums, offset, n_drawn, sums)

        # With w c for the counts, the same kernel gives Σ w c v. Its second sum is not used.
        for covariate, products in zip(covariates.T, sums[self.n_element_sums :], strict=True):
            weighted = counts * covariate[:, None]
            first[:] = 0
            add_tile(weighted.astype(self.dtype), first, second)
            total = weighted.sum(axis=0)
            products[:n_leaves] += first - offset[:, None] * total
            products[n_leaves:-1] += covariates.T @ weighted
            products[-1] += total

    def standardise(self, moments: np.ndarray, multipliers: np.ndarray) -> float:
        """Set one block's `multipliers`, which give each element unit length in each resample.

        Returns the least share of an element's sum of squares that is left after centring.
        """
        if len(self.scaling.slopes):
            _take_out_covariates(moments, self.scaling.slopes)
        centring = self.centred / moments[0, -1]
        least_left = np.ones(LANES)
        sweep.set_multipliers(moments[: self.n_element_sums], centring, multipliers, least_left)
        return least_left.min()

    def add_cross(
        self, multipliers: np.ndarray, cross: np.ndarray, chunk: Chunk, workers: Workers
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
            table[:n_leaves] = multipliers[block]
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

    def heights(self, moments: np.ndarray, multipliers: np.ndarray, cross: np.ndarray) -> Block:
        """Take the means and covariates out of one block's `cross`, which becomes the heights."""
        tree = self.tree
        n_leaves = tree.n_leaves
        if self.centred:
            # Centring takes (Σ w S_left)(Σ w S_right) / Σ w off. `subtract_cross` subtracts each
            # product twice, which the 2 undoes.
            sums = moments[0, :n_leaves]
            n_drawn = moments[0, -1]
            means = np.empty((tree.table_rows, LANES))
            np.multiply(multipliers, sums / np.sqrt(2 * n_drawn), out=means[:n_leaves])
            sweep.subtract_cross(tree.steps, means, means, cross)
        with_covariates = moments[self.n_element_sums :]
        for slope, products in zip(self.scaling.slopes, with_covariates, strict=True):
            slope_table, product_table = np.empty((2, tree.table_rows, LANES))
            slope_table[:n_leaves] = multipliers * slope[:, None]
            product_table[:n_leaves] = multipliers * products[:n_leaves]
            sweep.subtract_cross(tree.steps, slope_table, product_table, cross)

        similarity = np.divide(cross, tree.n_pairs[:, None], out=cross)
        noise = np.abs(similarity, dtype=np.float32)
        if self.is_single:
            noise += _SINGLE_NOISE_FLOOR
            noise *= _SINGLE_NOISE
        else:
            noise += 1
            noise *= DOUBLE_NOISE
        return Block(np.subtract(1, similarity, out=similarity), noise)


def _take_out_covariates(moments: np.ndarray, slopes: np.ndarray) -> None:
    """Turn one block's sums of a = v - offset into those of y = a - c @ slopes, in place.

    Each covariate's Σ w c a becomes P = Σ w c (a + y) / 2. That corrects squares and products:

        Σ w y_i y_j = Σ w a_i a_j - slopes_i · P_j - slopes_j · P_i
    """
    n_covariates, n_leaves = slopes.shape
    with_covariates = moments[-n_covariates:]
    products = with_covariates[:, :n_leaves]
    covariate_products = with_covariates[:, n_leaves:-1]
    covariate_sums = with_covariates[:, -1]
    products -= slopes.T @ covariate_products / 2
    moments[0, :n_leaves] -= slopes.T @ covariate_sums
    moments[1, :n_leaves] -= 2 * np.einsum("ki,kil->il", slopes, products)


# --- Ward's heights of Euclidean distance. Their squares are linear in the counts: O(N M) ---

_ARRAYS_WARD = 2  # the doubles that a resample needs for each element


def ward_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Measure Ward's heights from the distance d between the centroids of each node's sides.

    For sides of p and q leaves, the height is d √(2 p q / (p + q)).
    """
    tree = tested.tree
    scaling = tested.leaves.for_distance()
    scale = scaling.scale[0]  # the same for all elements
    size_factor = (2 * tree.n_pairs / tree.size)[:, None]
    for draws, advance_round in rounds(tested, _ARRAYS_WARD, advance):
        empty = partial(np.zeros, (len(draws), tree.n_leaves - 1, LANES))
        add = partial(_add_squares, tree, scaling, draws)
        for squares in accumulate(tested.matrix, empty, add, tested.workers, advance_round):
            heights = np.sqrt(squares * size_factor)
            heights /= scale
            noise = np.broadcast_to(DOUBLE_NOISE * heights.max(axis=0), heights.shape)
            yield Block(heights, noise, between=_root_mean_square_distances(tree, squares) / scale)


def _root_mean_square_distances(tree: Tree, squares: np.ndarray) -> np.ndarray:
    """Return the root mean square distance between the leaves of each node's two sides.

    The mean square is that between the centroids, `squares`, plus each side's variance.
    """
    # Each merge adds d² p q / (p + q) to the sum of squares about the centroid.
    added_squares = squares * (tree.n_pairs / tree.size)[:, None]
    node_variance = tree.sum_below(added_squares) / tree.size[:, None]
    variance_by_id = np.concatenate([np.zeros((tree.n_leaves, LANES)), node_variance])
    return np.sqrt(squares + variance_by_id[tree.children].sum(axis=1))


def _add_squares(
    tree: Tree, scaling: Scaling, draws: Draws, total: np.ndarray, chunk: Chunk, workers: Workers
) -> None:
    """Add the weighted squared distance between the centroids of each node's sides."""
    left_ids, right_ids = tree.children.T
    for span in chunk.spans():
        # The matrix is in leaf order, and the tree's children are ids.
        values = scaling.dense(chunk, span)[tree.start[: tree.n_leaves]]
        centroids = _centroids(tree, values)
        squares = np.square(centroids[left_ids] - centroids[right_ids])
        counter = draws.counter(chunk.labels["unit"][span])
        workers.map(partial(_add_block, squares, counter, total), range(len(draws)))


def _centroids(tree: Tree, values: np.ndarray) -> np.ndarray:
    """Return the mean of the leaves' `values` below each id of the tree, (ids, records)."""
    # Each leaf is counted at the node that it hangs from.
    leaf_sums = np.zeros((tree.n_leaves - 1, values.shape[1]))
    for child_ids in tree.children.T:
        is_leaf = child_ids < tree.n_leaves
        leaf_sums[is_leaf] += values[child_ids[is_leaf]]
    return np.concatenate([values, tree.sum_below(leaf_sums) / tree.size[:, None]])


def _add_block(squares: np.ndarray, counter: Counter, total: np.ndarray, block: int) -> None:
    total[block] += squares @ counter(block)


# --- Average-linkage heights of Spearman's distance: each resample is ranked, then swept in O(N M)
# ---


def spearman_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Rank each resample anew, since a record that is drawn twice is two tied values."""
    tree = tested.tree
    tile = tile_to_rank(tested.leaves)
    _, records, values = sorted_entries(tile)

    def measure(counts: np.ndarray) -> np.ndarray:
        sums = correlation_sums(tile.indptr, records, values, counts, tree.steps)
        return 1 - sums / tree.n_pairs

    for rows in each_resample(tested, measure, advance):
        heights = rows.T
        yield Block(heights, np.full_like(heights, DOUBLE_NOISE))


# --- Heights from a distance matrix per resample: O(N² M) each, for any metric and linkage ---


def general_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """Measure the linkage's heights, and the mean distances too if those differ."""
    if tested.method == "average":
        for rows in _average_heights(tested, advance):
            heights = rows.T
            yield Block(heights, rounding_noise(heights, tested.metric))
    else:
        n_nodes = tested.tree.n_leaves - 1
        for rows in _linkage_heights(tested, [tested.method, "average"], advance):
            heights = rows.T[:n_nodes]
            between = rows.T[n_nodes:]
            yield Block(heights, rounding_noise(heights, tested.metric), between)


def _average_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[np.ndarray]:
    """Yield blocks of (resamples, nodes). Small dense data is done a whole block at a time."""
    tree = tested.tree
    pairs = PairBlocks.of(tested.leaves, tested.metric)
    if pairs is None:
        return _linkage_heights(tested, ["average"], advance)

    def measure(counts: np.ndarray) -> np.ndarray:
        return pairs.node_sums(counts, tree.ancestors[0]) / tree.n_pairs

    return each_block(tested, measure, advance)


def _linkage_heights(
    tested: TreeUnderTest, methods: list[str], advance: Advance
) -> Iterator[np.ndarray]:
    """Yield blocks with a row for each resample: its heights by each of `methods` in turn."""
    distances_of = tested.metric.resampled(tested.leaves)

    def measure(counts: np.ndarray) -> np.ndarray:
        distances = distances_of(counts)
        return np.concatenate([LINKAGES[method](distances, tested.tree) for method in methods])

    return each_resample(tested, measure, advance)


def rounding_noise(heights: np.ndarray, metric: Metric) -> np.ndarray:
    """Bound each height's rounding error: absolute for 1 - r, and relative for other distances."""
    if metric.unitless:
        return np.full_like(heights, DOUBLE_NOISE)
    return DOUBLE_NOISE * heights


# --- The heights of a fixed tree in every resample, by the fastest route that its options all ---


@dataclass(frozen=True)
class Route:
    """A way to compute the resampled heights."""

    heights: Callable[[TreeUnderTest, Advance], Iterator[Block]]
    streams: bool  # whether it works on data that is not in memory


GENERAL = Route(general_heights, streams=False)
# These pairs of a metric and a linkage need no distance matrix.
_FACTORISED = {
    (METRICS["pearson"], "average"): Route(angular_heights, streams=True),
    (METRICS["cosine"], "average"): Route(angular_heights, streams=True),
    (METRICS["spearman"], "average"): Route(spearman_heights, streams=False),
    (METRICS["euclidean"], "ward"): Route(ward_heights, streams=True),
}


def route(metric: Metric, method: str, *, has_missing: bool) -> Route:
    """Choose the fastest route for a metric and a linkage."""
    if has_missing:  # each pair then has different records, so the sums do not factorise
        return GENERAL
    return _FACTORISED.get((metric, method), GENERAL)


def resampled_heights(tested: TreeUnderTest) -> Iterator[Block]:
    """Yield blocks that together hold `n_resamples` resamples, always in the same order."""
    chosen = route(tested.metric, tested.method, has_missing=tested.checked.summary.has_missing)
    remaining = tested.n_resamples
    with tested.workers.report.stage("resampling") as advance:
        for block in chosen.heights(tested, advance):
            yield block.first(remaining)  # a route may fill its last block with spare resamples
            remaining -= block.heights.shape[1]


# --- Blocks of resampled heights, and the ways in which a route can go through the resamples ---

DOUBLE_NOISE = 1e-10  # a bound on the relative rounding error of a height in double precision
_ROUND_BYTES = 2**29  # for the sums of the resamples that share a pass over the data
_BLOCKS_PER_THREAD = 8  # at a time, so that not all results are held at once


class Block(NamedTuple):
    """A tree's heights in some resamples. The arrays are (nodes, resamples)."""

    heights: np.ndarray
    noise: np.ndarray  # a bound on the rounding error of each height
    # The mean distance between each node's sides, unless that is the height.
    between: np.ndarray | None = None

    def first(self, n_resamples: int) -> Block:
        """Keep at most the first `n_resamples`."""
        between = None if self.between is None else self.between[:, :n_resamples]
        return Block(self.heights[:, :n_resamples], self.noise[:, :n_resamples], between)


def rounds(
    tested: TreeUnderTest, n_arrays: int, advance: Advance
) -> Iterator[tuple[Draws, Advance]]:
    """Yield as many resamples at a time as fit in memory, with their share of the progress.

    A resample needs `n_arrays` doubles for each element.
    """
    total_blocks = n_blocks(tested.n_resamples)
    block_bytes = 8 * LANES * n_arrays * tested.tree.n_leaves
    at_once = max(1, memory.budget(_ROUND_BYTES) // block_bytes)
    for start in range(0, total_blocks, at_once):
        blocks = range(start, min(start + at_once, total_blocks))
        draws = tested.checked.design.draw(tested.seed, blocks)
        yield draws, part_of(advance, len(blocks) / total_blocks)


def each_resample(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """Apply `function` to each resample's counts. Yield each block's results as rows."""

    def job(counts: np.ndarray) -> np.ndarray:
        result = function(np.ascontiguousarray(counts))
        advance(1 / tested.n_resamples)
        return result

    for block in range(n_blocks(tested.n_resamples)):
        counts = _block_counts(tested, block, scale)
        remaining = tested.n_resamples - block * LANES
        yield np.array(tested.workers.map(job, counts.T[:remaining]))


def each_block(
    tested: TreeUnderTest,
    function: Callable[[np.ndarray], np.ndarray],
    advance: Advance,
    scale: float = 1.0,
) -> Iterator[np.ndarray]:
    """Do as `each_resample` does, with a `function` that takes a whole block's counts."""
    total_blocks = n_blocks(tested.n_resamples)

    def job(block: int) -> np.ndarray:
        results = function(_block_counts(tested, block, scale))
        advance(1 / total_blocks)
        remaining = tested.n_resamples - block * LANES
        return results[:remaining]

    at_once = _BLOCKS_PER_THREAD * tested.workers.n_jobs
    for start in range(0, total_blocks, at_once):
        yield from tested.workers.map(job, range(start, min(start + at_once, total_blocks)))


def _block_counts(tested: TreeUnderTest, block: int, scale: float) -> np.ndarray:
    """Return how often each record is drawn in one block's resamples, (records, LANES)."""
    design = tested.checked.design
    draws = design.draw(tested.seed, range(block, block + 1), scale)
    counter = draws.counter(design.unit)
    return counter(0)


def part_of(advance: Advance, share: float) -> Advance:
    """Return the progress reporter for a step that is `share` of a stage."""
    return lambda done: advance(done * share)
