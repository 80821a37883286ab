"""Labels that point at rows of a heatmap: at chosen elements, or at the clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import isotonic_regression

from ..._adata.columns import listing
from ..._adata.result.present import PresentElements
from .._shared.style import AS_TYPED
from .._shared.text import (
    LINE_SPACING,
    POINTS_PER_INCH,
    SMALLEST_FONT,
    line_inches,
    shortened,
    text_inches,
)

# Lengths in line heights. A leader is the line from a row to its label.
_LEADER_WIDTH = 1.5
_PADDING = 0.2


def rows_to_mark(present: PresentElements, mark: str | Sequence[str], n_hubs: int) -> list[int]:
    """The rows that `mark` asks for, the most important first."""
    if isinstance(mark, str) and mark == "hubs":
        # Every module's first hub comes before any second one, in case not all fit.
        hubs_by_module = present.hubs().values()
        rows: list[int] = []
        for rank in range(n_hubs):
            rows.extend(hubs[rank] for hubs in hubs_by_module if rank < len(hubs))
        return rows

    # With `gene_symbols`, an element goes by two names.
    wanted = pd.Index([mark] if isinstance(mark, str) else list(mark))
    shown_names = pd.Index(present.names)
    stored_names = pd.Index(present.result.names[present.leaves])
    is_known = wanted.isin(shown_names) | wanted.isin(stored_names)
    if not is_known.all():
        unknown = wanted[~is_known]
        msg = f"`mark`: {listing(unknown)} are not among the rows shown. Leave them out."
        raise KeyError(msg)
    return np.flatnonzero(shown_names.isin(wanted) | stored_names.isin(wanted)).tolist()


@dataclass(frozen=True)
class Mark:
    rows: slice
    text: str
    color: str

    @property
    def n_rows(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def middle(self) -> float:
        return (self.rows.start + self.rows.stop - 1) / 2


@dataclass(frozen=True, eq=False)
class MarkColumn:
    """A column of marks beside the matrix. Lengths are in inches."""

    marks: list[Mark]  # the most important first
    n_rows: int  # of the matrix
    height: float
    widest: float
    largest_font: float

    @property
    def fontsize(self) -> float:
        fitting = POINTS_PER_INCH * self.height / max(1, len(self.marks)) / LINE_SPACING
        return float(np.clip(fitting, SMALLEST_FONT, self.largest_font))

    @cached_property
    def shown(self) -> list[Mark]:
        """The marks that fit, from top to bottom, with their texts shortened."""
        # Where the font was chosen to fit them all, rounding must not lose the last.
        n_fitting = int(self.height / self._line_height + 1e-6)
        marks = sorted(self.marks[:n_fitting], key=lambda mark: mark.rows.start)
        texts = shortened((mark.text for mark in marks), self.fontsize, self.widest - self._indent)
        return [Mark(mark.rows, text, mark.color) for mark, text in zip(marks, texts, strict=True)]

    @property
    def width(self) -> float:
        if not self.shown:
            return 0.0
        return text_inches((mark.text for mark in self.shown), self.fontsize) + self._indent

    def draw(self, ax: Axes, *, bars: bool) -> Axes:
        """Draw the labels and their leaders, and with `bars` a bar along each mark's rows."""
        # x is in inches, and y in rows of the matrix.
        ax.set(xlim=(0, self.width or 1), ylim=(self.n_rows - 0.5, -0.5), facecolor="none")
        if not self.shown:
            return ax
        rows_per_label = self._line_height / self.height * self.n_rows
        label_positions = spread(
            np.array([mark.middle for mark in self.shown]),
            gap=rows_per_label,
            low=rows_per_label / 2 - 0.5,
            high=self.n_rows - 0.5 - rows_per_label / 2,
        )

        # A leader starts level with its rows, slants, and ends level with its label.
        leader_width = _LEADER_WIDTH * self._line_height
        leader_start = 0.1 if bars else 0.0
        leader_x = leader_width * np.array([leader_start, 0.3, 0.75, 0.9])
        for mark, y in zip(self.shown, label_positions, strict=True):
            if bars:
                ends = [mark.rows.start - 0.5, mark.rows.stop - 0.5]
                ax.fill_betweenx(
                    ends, 0.03 * leader_width, 0.22 * leader_width, color=mark.color, lw=0
                )
            ax.plot(leader_x, [mark.middle, mark.middle, y, y], color=mark.color, linewidth=0.7)
            ax.text(leader_width, y, mark.text, va="center", size=self.fontsize, **AS_TYPED)
        return ax

    @property
    def _line_height(self) -> float:
        return line_inches(self.fontsize)

    @property
    def _indent(self) -> float:
        """The part of the column's width that is not text."""
        return (_LEADER_WIDTH + _PADDING) * self._line_height


def spread(wanted: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """The positions nearest to the ascending `wanted` that are `gap` apart and within bounds."""
    # y[i + 1] >= y[i] + gap says that y[i] - i * gap never falls, which is isotonic regression.
    offsets = gap * np.arange(len(wanted))
    without_gaps = isotonic_regression(wanted - offsets).x
    return np.clip(without_gaps, low, max(low, high - offsets[-1])) + offsets
