"""The foot of a dendrogram: its elements, or a wedge for each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..._adata.result.present import PresentElements
from .._shared.clusters import caption_with_members, flat_spans_in_order

MOST_LEAVES = 150  # more are collapsed to wedges by default, since their names could not be read


@dataclass(frozen=True, eq=False)
class Leaves:
    """The leaves that are drawn, in tree order."""

    present: PresentElements  # one element for each leaf; for a wedge, its cluster's first
    names: list[str]
    wedge_nodes: np.ndarray  # in the stored tree; empty unless the tree is collapsed
    sizes: np.ndarray  # how many elements each leaf stands for
    n_hidden: int = 0  # the elements that are in no wedge

    @classmethod
    def of(cls, present: PresentElements, collapse: bool | None) -> Leaves:
        spans = flat_spans_in_order(present)
        n_elements = len(present.names)
        if collapse is None:
            collapse = n_elements > MOST_LEAVES and len(spans) > 1
        if not collapse or not spans:
            no_wedges = np.empty(0, np.int64)
            return cls(present, list(present.names), no_wedges, np.ones(n_elements))

        first_members = np.array([span.start for span in spans.values()])
        sizes = np.array([span.stop - span.start for span in spans.values()])
        names = [
            f"{caption_with_members(present, label)} ({size:,})"
            for label, size in zip(spans, sizes, strict=True)
        ]
        return cls(
            present=present.take(first_members),
            names=names,
            wedge_nodes=np.array([present.result.flat[label] for label in spans]),
            sizes=sizes,
            n_hidden=n_elements - sizes.sum(),
        )

    @property
    def are_wedges(self) -> bool:
        return len(self.wedge_nodes) > 0

    def centres_and_widths(self, n_lines: float) -> tuple[np.ndarray, np.ndarray]:
        """Share an axis of one unit a leaf, along which `n_lines` lines of text would fit.

        A wedge is as wide as its cluster is large. A narrow one gets space around it, so that
        there is room for its label.
        """
        n_leaves = len(self.sizes)
        if not self.are_wedges:
            return np.arange(n_leaves), np.ones(n_leaves)

        label_width = 0.0  # if there are far too many leaves to label
        if n_lines >= n_leaves / 2:
            # It must stay below one unit, or the labels alone would fill the axis.
            label_width = n_leaves / max(n_lines, 1.001 * n_leaves)
        shares = self.sizes / self.sizes.sum()

        def excess_length(total_width: float) -> float:
            return np.maximum(label_width, total_width * shares).sum() - n_leaves

        widths = shares * brentq(excess_length, 0, 2 * n_leaves)
        slots = np.maximum(label_width, widths)
        centres = np.cumsum(slots) - slots / 2 - 0.5
        return centres, widths
