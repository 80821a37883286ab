"""The mean distances across a tree of groups, with the noise of the groups' means taken out.

A small group's mean is noisy, so it is farther from everything. With block sums s, block sizes n
and weights w, the product of the true means of groups a and b is estimated from different blocks:

    (Σ w s_a · Σ w s_b - Σ w² s_a · s_b) / (Σ w n_a Σ w n_b - Σ w² n_a n_b)

Cells are independent, so only a = b needs this. A donor's cells in two groups are not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ...trees.linkages import LINKAGES
from ...trees.tree import Tree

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
