"""The mean distances across a tree of groups, with the noise of the groups' means taken out.

A small group's mean is noisy, so it is farther from everything. With block sums s, block sizes n
and weights w, the product of the true means of groups a and b is estimated from different blocks:

    (Σ w s_a · Σ w s_b - Σ w² s_a · s_b) / (Σ w n_a Σ w n_b - Σ w² n_a n_b)

Cells are independent, so only a = b needs this. A donor's cells in two groups are not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from ...trees.linkages import LINKAGES
from ...trees.tree import Tree

DENOISED_METRICS = ("pearson", "cosine", "abs_pearson", "euclidean")
_LEAST_SIGNAL = 1e-3  # of a mean's squared norm, however much of it seems to be noise
_WILDEST = 2.0  # of a correlation. Clipping at 1 would move noisy groups away again.


@dataclass(frozen=True, eq=False)
class GroupHeights:
    """The groups are in leaf order, and the sums are centred if the metric asks for it."""

    tree: Tree
    sums: np.ndarray  # (blocks, groups, genes)
    sizes: np.ndarray  # (blocks, groups)
    by_donor: bool

    @cached_property
    def _within_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """s_a · s_b and n_a n_b in each block: for all pairs with donors, or else for a = b."""
        if self.by_donor:
            outer = self.sizes[:, :, None] * self.sizes[:, None]
            return self.sums @ self.sums.transpose(0, 2, 1), outer
        return np.einsum("bgi,bgi->bg", self.sums, self.sums), np.square(self.sizes)

    def heights(self, weights: np.ndarray, metric: str) -> np.ndarray:
        """(nodes, resamples), for `weights` of shape (resamples, blocks). They may be negative."""
        totals, sizes = np.tensordot(weights, self.sums, axes=1), weights @ self.sizes
        own = (np.tensordot(np.square(weights), x, axes=1) for x in self._within_blocks)
        each = zip(totals, sizes, *own, strict=True)
        return np.column_stack([self._of_resample(metric, *sums) for sums in each])

    def _of_resample(
        self, metric: str, totals: np.ndarray, sizes: np.ndarray, own: np.ndarray, n_own: np.ndarray
    ) -> np.ndarray:
        raw = np.einsum("gi,gi->g", totals, totals)
        on_diagonal = (own.diagonal(), n_own.diagonal()) if self.by_donor else (own, n_own)
        squares = (raw - on_diagonal[0]) / (sizes**2 - on_diagonal[1])
        norms = np.sqrt(np.maximum(squares, _LEAST_SIGNAL * raw / sizes**2))
        norms[norms == 0] = np.inf
        if not self.by_donor and metric in ("pearson", "cosine"):
            similarity = _mean_products(self.tree, totals / (sizes * norms)[:, None])
            return 1 - np.clip(similarity, -_WILDEST, _WILDEST)

        products, n_pairs = totals @ totals.T, np.outer(sizes, sizes)
        products = (products - own) / (n_pairs - n_own) if self.by_donor else products / n_pairs
        if metric == "euclidean":
            mean = self._mean(squares[:, None] + squares - 2 * products)
            return np.sign(mean) * np.sqrt(np.abs(mean))
        similarity = np.clip(products / np.outer(norms, norms), -_WILDEST, _WILDEST)
        return 1 - self._mean(np.abs(similarity) if metric == "abs_pearson" else similarity)

    def _mean(self, square: np.ndarray) -> np.ndarray:
        return LINKAGES["average"](squareform(square, checks=False), self.tree)


def _mean_products(tree: Tree, vectors: np.ndarray) -> np.ndarray:
    """Between each node's sides, with no matrix of pairs. Overwrites `vectors`."""
    products = np.empty(tree.n_leaves - 1)
    for node, (start, middle, _) in enumerate(tree.spans.tolist()):
        products[node] = vectors[start] @ vectors[middle]
        vectors[start] += vectors[middle]  # a clade's sum is kept at its first leaf
    return products / tree.n_pairs
