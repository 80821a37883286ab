"""Average-linkage heights of Pearson's and cosine distance, in O(non-zeros) per resample.

With z_i the element standardised under the counts w, and S_p the sum of z_i over clade p, the
mean correlation between siblings p and q is Σ w S_p S_q / (N_p N_q). The first pass finds what
standardises each element. The second sums the products, leaving the means for one last step.
Covariates are left for it too: the first pass also sums each element's products with them.

For each block of resamples, the first pass fills *moments* of shape (sums, rows, LANES). The rows
are the N elements, then the covariates, then the constant 1. The sums are, in order:

- Σ w a and Σ w a², where a is the scaled value v less its batch's offset;
- Σ w v and Σ w v², if there are offsets;
- Σ w c a, for each covariate c.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.draws import Draws
from ...data.matrix import Chunk
from ...data.passes import accumulate
from ...data.scaling import Scaling
from ...distances.metrics import Angular
from ...kernels import sweep
from ...kernels.lanes import LANES, lane_array
from ...runtime.workers import Advance, Workers
from ...trees.tree import Tree
from ..under_test import TreeUnderTest
from .block import DOUBLE_NOISE, Block, part_of, rounds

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
