"""Labels for rows that are too many to name: chosen elements, and the clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..._adata.columns import listing
from ..._adata.result.present import PresentElements
from .._shared.style import AS_TYPED, LINE, SMALLEST_FONT, spread, text_inches
from .._shared.text import shortened

_LEADER = 1.5  # in lines


def chosen_places(present: PresentElements, mark: str | Sequence[str], n_hubs: int) -> list[int]:
    """The most important first. An element is known by the name shown, or by its own."""
    if isinstance(mark, str) and mark == "hubs":
        ranked = present.hubs().values()
        return [own[rank] for rank in range(n_hubs) for own in ranked if rank < len(own)]
    wanted = pd.Index([mark] if isinstance(mark, str) else list(mark))
    shown, own = pd.Index(present.names), pd.Index(present.result.names[present.leaves])
    if len(unknown := wanted[~(wanted.isin(shown) | wanted.isin(own))]):
        msg = f"`mark`: {listing(unknown)} are not among the elements shown. Leave them out."
        raise KeyError(msg)
    return np.flatnonzero(shown.isin(wanted) | own.isin(wanted)).tolist()


@dataclass(frozen=True)
class Mark:
    rows: slice
    text: str
    color: str


@dataclass(frozen=True, eq=False)
class MarkColumn:
    """Marks beside `n_rows`, the most important first. Lengths are in inches."""

    marks: list[Mark]
    n_rows: int
    height: float
    widest: float
    largest_font: float

    @property
    def size(self) -> float:
        fitting = 72 * self.height / max(1, len(self.marks)) / LINE
        return float(np.clip(fitting, SMALLEST_FONT, self.largest_font))

    @cached_property
    def shown(self) -> list[tuple[Mark, str]]:
        marks = self.marks[: int(self.height / self._line + 1e-6)]
        marks.sort(key=lambda mark: mark.rows.start)
        room = self.widest - (_LEADER + 0.2) * self._line
        return list(zip(marks, shortened((x.text for x in marks), self.size, room), strict=True))

    @property
    def width(self) -> float:
        texts = [text for _, text in self.shown]
        return text_inches(texts, self.size) + (_LEADER + 0.2) * self._line if texts else 0.0

    def draw(self, ax: Axes, *, bars: bool) -> Axes:
        n, leader, gap = self.n_rows, _LEADER * self._line, self._line / self.height * self.n_rows
        ax.set(xlim=(0, self.width or 1), ylim=(n - 0.5, -0.5), facecolor="none")
        if not self.shown:
            return ax
        middles = np.array([(mark.rows.start + mark.rows.stop - 1) / 2 for mark, _ in self.shown])
        placed = spread(middles, gap, gap / 2 - 0.5, n - 0.5 - gap / 2)
        xs = leader * np.array([0.1 * bars, 0.3, 0.75, 0.9])
        for (mark, text), middle, y in zip(self.shown, middles, placed, strict=True):
            if bars:
                edges = [mark.rows.start - 0.5, mark.rows.stop - 0.5]
                ax.fill_betweenx(edges, 0.03 * leader, 0.22 * leader, color=mark.color, lw=0)
            ax.plot(xs, [middle, middle, y, y], color=mark.color, linewidth=0.7)
            ax.text(leader, y, text, va="center", size=self.size, **AS_TYPED)
        return ax

    @property
    def _line(self) -> float:
        return LINE * self.size / 72
