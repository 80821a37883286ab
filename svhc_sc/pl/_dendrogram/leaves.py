"""The foot of a dendrogram: its elements, or a wedge for each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.optimize import brentq

from ..._adata.result.present import PresentElements
from .._shared.captions import describe

MOST_LEAVES = 150


@dataclass(frozen=True, eq=False)
class Leaves:
    present: PresentElements  # one element for each leaf
    names: list[str]
    wedges: np.ndarray  # their nodes
    sizes: np.ndarray
    n_hidden: int = 0

    @classmethod
    def of(cls, present: PresentElements, collapse: bool | None) -> Leaves:
        spans = sorted(present.slices(present.result.flat).items(), key=lambda item: item[1].start)
        n = len(present.names)
        wanted = n > MOST_LEAVES and len(spans) > 1 if collapse is None else collapse
        if not (wanted and spans):
            return cls(present, list(present.names), np.empty(0, np.int64), np.ones(n))
        sizes = np.array([span.stop - span.start for _, span in spans])
        return cls(
            present.take(np.array([span.start for _, span in spans])),
            [
                f"{describe(present, x)} ({size:,})"
                for (x, _), size in zip(spans, sizes, strict=True)
            ],
            np.array([present.result.flat[label] for label, _ in spans]),
            sizes,
            n - sizes.sum(),
        )

    def slots(self, n_lines: float) -> tuple[np.ndarray, np.ndarray]:
        """Centres, from 0 to n - 1 if all are alike, and widths. Each has room for a label."""
        n, shares = len(self.sizes), self.sizes / self.sizes.sum()
        if not len(self.wedges):
            return np.arange(n), np.ones(n)
        least = n / max(n_lines, 1.001 * n) if n_lines >= n / 2 else 0.0
        widths = shares * brentq(lambda x: np.maximum(least, x * shares).sum() - n, 0, 2 * n)
        room = np.maximum(least, widths)
        return np.cumsum(room) - room / 2 - 0.5, widths

    def draw(
        self,
        ax: Axes,
        centres: np.ndarray,
        widths: np.ndarray,
        band: tuple[float, float],
        colors: dict[str, str],
        *,
        upright: bool,
    ) -> None:
        """The wedges, or else a bar between the heights `band` under each flat cluster."""
        result, (low, base) = self.present.result, band
        spans = sorted(self.present.slices(result.flat).items(), key=lambda item: item[1].start)
        shapes = []
        for label, span in spans:
            left = centres[span.start] - 0.45 * widths[span.start]
            right = centres[span.stop - 1] + 0.45 * widths[span.stop - 1]
            if len(self.wedges):
                top = result.tree.height[result.flat[label]]
                shapes.append([(centres[span.start], top), (left, base), (right, base)])
            else:
                shapes.append([(left, low), (right, low), (right, base), (left, base)])
        corners = [np.array(shape)[:, :: 1 if upright else -1] for shape in shapes]
        ax.add_collection(PolyCollection(corners, color=[colors[x] for x, _ in spans], lw=0.4))
