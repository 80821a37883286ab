"""Average-linkage heights of Pearson's and cosine distance, in O(non-zeros) per resample.

With z_i the element standardised under the counts w, and S_p the sum of z_i over clade p, the
mean correlation between siblings p and q is Σ w S_p S_q / (N_p N_q). The first pass finds what
standardises each element. The second sums the products, leaving the means for one last step.
Covariates are left for it too: the first pass also sums each element's products with them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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

_SINGLE_NOISE = 4e-6  # of a mean correlation summed in float32, relative to its size
_TIGHT = 0.01  # below this height, float32 cannot tell a gap from a tie


def angular_heights(tested: TreeUnderTest, advance: Advance) -> Iterator[Block]:
    """In single precision, which is twice as fast, until the data shows that it needs double."""
    assert isinstance(tested.metric, Angular)
    centred, tree = tested.metric.centred, tested.tree
    scaling = tested.metric.scaling(tested.leaves)
    dtype: type = np.float32 if centred and not _is_tight(tree, tree.height) else np.float64
    for draws, advance_round in rounds(tested, 8 + 2 * len(scaling.slopes), advance):
        blocks = _run(_Round(tree, scaling, draws, dtype), tested, centred, advance_round)
        if blocks is None:
            dtype = np.float64
            blocks = _run(_Round(tree, scaling, draws, dtype), tested, centred, advance_round)
        yield from blocks or ()


def _is_tight(tree: Tree, heights: np.ndarray) -> bool:
    return bool(heights[tree.parent[:-1]].min() < _TIGHT)


def _run(
    round_: _Round, tested: TreeUnderTest, centred: bool, advance: Advance
) -> list[Block] | None:
    """Both passes, or None if single precision will not do."""
    matrix, workers, tree = tested.matrix, tested.workers, tested.tree
    n, blocks, single = tree.n_leaves, range(len(round_.draws)), round_.dtype is np.float32
    n_sums = 2 if round_.scaling.offsets is None else 4
    slopes = round_.scaling.slopes
    empty = partial(np.zeros, (len(blocks), n_sums + len(slopes), n + len(slopes) + 1, LANES))
    moments = accumulate(matrix, empty, round_.add_moments, workers, part_of(advance, 0.3))
    multipliers: np.ndarray = np.empty((len(blocks), n, LANES), round_.dtype)

    def standardise(block: int) -> float:
        if len(slopes):
            _take_out_covariates(moments[block], slopes)
        return sweep.standardise(moments[block, :n_sums], float(centred), multipliers[block])

    if min(workers.map(standardise, blocks)) < _TIGHT and single:
        return None
    empty = partial(np.zeros, (len(blocks), n - 1, LANES))
    add = partial(round_.add_cross, multipliers)
    cross = accumulate(matrix, empty, add, workers, part_of(advance, 0.7))

    def finish(block: int) -> Block:
        similarity, first = cross[block], moments[block, 0]
        if centred:
            means = np.empty((tree.table_rows, LANES))
            np.multiply(multipliers[block], first[:n] / np.sqrt(2 * first[-1]), out=means[:n])
            sweep.subtract_cross(tree.steps, means, means, similarity)
        for slope, pull in zip(slopes, moments[block, n_sums:], strict=True):
            u, v = np.empty((2, tree.table_rows, LANES))
            u[:n], v[:n] = multipliers[block] * slope[:, None], multipliers[block] * pull[:n]
            sweep.subtract_cross(tree.steps, u, v, similarity)
        similarity /= tree.n_pairs[:, None]
        noise = np.abs(similarity, dtype=np.float32)
        noise += 0.025 if single else 1
        noise *= _SINGLE_NOISE if single else DOUBLE_NOISE
        return Block(np.subtract(1, similarity, out=similarity), noise)

    finished = workers.map(finish, blocks)
    return None if single and _is_tight(tree, finished[0].heights.mean(axis=1)) else finished


def _take_out_covariates(sums: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the sums of a = v - offset into those of y = a - c @ slopes.

    Each covariate's Σ w c a becomes Σ w c (a + y) / 2, which corrects the products.
    """
    n, with_covariates = slopes.shape[1], sums[-len(slopes) :]
    pulls = with_covariates[:, :n]
    pulls -= slopes.T @ with_covariates[:, n:-1] / 2
    sums[0, :n] -= slopes.T @ with_covariates[:, -1]
    sums[1, :n] -= 2 * np.einsum("ki,kil->il", slopes, pulls)


@dataclass(frozen=True, eq=False)
class _Round:
    """The work on one chunk, for the resamples of `draws`."""

    tree: Tree
    scaling: Scaling
    draws: Draws
    dtype: type

    def add_moments(self, moments: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        """Add to (blocks, sums, rows, LANES). `sweep.standardise` reads the first two or four sums.

        One more follows for each covariate c: Σ w c times each element, each covariate, and 1.
        """
        spans, n = chunk.spans(), self.tree.n_leaves
        passes = workers.map(lambda span: self.scaling.tile(chunk, span).moments(self.dtype), spans)
        counter = self.draws.counter(chunk.labels["unit"], self.dtype)

        def add_block(block: int) -> None:
            counts, sums = counter(block), moments[block]
            for span, add in zip(spans, passes, strict=True):
                total, offset = counts[span].sum(axis=0), self.scaling.offset(chunk, span)
                sums[0, -1] += total
                if offset is None:
                    add(counts[span], sums[0], sums[1])
                else:
                    own: np.ndarray = np.zeros((2, n, LANES), self.dtype)
                    add(counts[span], own[0], own[1])
                    sweep.add_batch_moments(own, offset, total, sums)
                    covariates = chunk.covariates[span]
                    for covariate, own_sums in zip(covariates.T, sums[4:], strict=True):
                        weighted = counts[span] * covariate[:, None]
                        own[0] = 0
                        add(weighted.astype(self.dtype), own[0], own[1])
                        total = weighted.sum(axis=0)
                        own_sums[:n] += own[0] - offset[:, None] * total
                        own_sums[n:-1] += covariates.T @ weighted
                        own_sums[-1] += total

        workers.map(add_block, range(len(self.draws)))

    def add_cross(
        self, multipliers: np.ndarray, cross: np.ndarray, chunk: Chunk, workers: Workers
    ) -> None:
        """Add each node's Σ w S_left S_right to `cross`, (blocks, N - 1, LANES)."""
        spans, n = chunk.spans(), self.tree.n_leaves
        passes = workers.map(partial(self._cross_pass, chunk), spans)
        counter = self.draws.counter(chunk.labels["unit"], self.dtype)

        def add_block(block: int) -> None:
            counts, part = counter(block), lane_array(n - 1, self.dtype)
            table = lane_array(self.tree.table_rows, self.dtype)
            table[:n] = multipliers[block]
            for span, add in zip(spans, passes, strict=True):
                add(counts[span], table, part)
                sweep.add_into(cross[block], part)

        workers.map(add_block, range(len(self.draws)))

    def _cross_pass(self, chunk: Chunk, span: slice) -> Callable[..., None]:
        tile, offset = self.scaling.tile(chunk, span), self.scaling.offset(chunk, span)
        add_cross = tile.cross(self.tree, self.dtype)
        if offset is None:
            return add_cross
        add_moments = tile.moments(self.dtype)

        def add_centred(counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
            add_cross(counts, table, cross)
            u, v = np.zeros_like(table), np.zeros_like(table)
            add_moments(counts, v, u)
            sweep.batch_terms(table, offset, counts.sum(axis=0), u, v)
            sweep.subtract_cross(self.tree.steps, u, v, cross)

        return add_centred
