"""Which clades may be modules, and their held-out p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.resampling import Design
from ..trees.tree import Tree
from ..validation.heights.block import Block
from ..validation.pvalues.bootstrap import tally
from ..validation.under_test import TreeUnderTest

ONE_FACTOR = 0.85
"""Two sides whose factors correlate more than this are one program."""
BACKGROUND = 0.25
"""A sibling is mere background if it correlates with a side less than this share of its own."""
LEAST_CORRELATION = 0.02
"""Of a module's core. Sequencing depth alone makes unrelated genes correlate a little."""
_CORRELATED = 2  # standard errors from which two sides count as really correlated
_TESTS_PER_UNIT = 15  # a few donors cannot give p-values small enough to survive hundreds of tests


@dataclass(frozen=True, eq=False)
class Candidates:
    """The two sides of each split that leaves `min_size` elements on both. All are nodes."""

    tree: Tree
    side: np.ndarray
    sibling: np.ndarray
    core: np.ndarray  # the side's most coherent clade

    @classmethod
    def of(cls, tree: Tree, min_size: int, design: Design) -> Candidates:
        """`design` is that of the records which will test them."""
        sides = tree.children[tree.side_sizes.min(axis=1) >= min_size] - tree.n_leaves
        inner = inner_correlations(tree, 1 - tree.height[:, None])[:, 0]
        # Grows with size and with correlation, but falls when unrelated elements dilute a clade.
        coherence = np.where(tree.size >= min_size, (tree.size - 1) * inner * abs(inner), -np.inf)
        best, worth = list(range(len(inner))), coherence.tolist()
        for node, parent in enumerate(tree.parent[:-1].tolist()):
            if worth[best[node]] > worth[best[parent]]:
                best[parent] = best[node]
        side, sibling = sides.ravel(), sides[:, ::-1].ravel()
        most = _TESTS_PER_UNIT * (design.n_units - 1)
        chosen = np.sort(np.argsort(-coherence[side], kind="stable")[:most])
        return cls(tree, side[chosen], sibling[chosen], np.array(best)[side[chosen]])

    def pvalues(self, tested: TreeUnderTest) -> np.ndarray:
        """Every condition must hold, so the largest p-value counts."""
        if not len(self.side):
            return np.empty(0)
        margins = tally(tested, self._margins)
        coherent, apart, distinct, _ = margins.tail(tested.checked.design).reshape(4, -1)
        correlated = (margins.mean > _CORRELATED * margins.sd).reshape(4, -1)[3]
        return np.max([coherent, apart, np.where(correlated, distinct, 0)], axis=0)

    def _margins(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Four rows of values for each side: those of the three conditions, and `between`."""
        similarity = 1 - block.heights
        inner = inner_correlations(self.tree, similarity)
        own, other = inner[self.side], inner[self.sibling]
        between = similarity[self.tree.parent[self.side]]
        if_one_factor = np.sqrt(np.maximum(own, 0) * np.maximum(other, 0))
        margins = np.concatenate(
            [
                inner[self.core] - LEAST_CORRELATION,
                own - np.maximum(between, 0),
                np.maximum(ONE_FACTOR * if_one_factor, BACKGROUND * own) - between,
                between,
            ]
        )
        margins[np.abs(margins) <= block.noise.max()] = 0
        return margins, np.zeros(1)


def inner_correlations(tree: Tree, similarity: np.ndarray) -> np.ndarray:
    """Each clade's mean correlation over all its pairs, from those between each node's sides."""
    sums = tree.sum_below(similarity * tree.n_pairs[:, None])
    return sums / (tree.size * (tree.size - 1) / 2)[:, None]
