"""The names of the columns' groups, written above them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._shared.style import AS_TYPED, FAINT_INK
from .._shared.text import SMALLEST_FONT, fitting_font, line_inches, shortened, text_inches
from .marks import spread

_LEADER_HEIGHT = 0.8  # in line heights


@dataclass(frozen=True, eq=False)
class Headings:
    """Level if each fits over its group, and otherwise upright. Lengths are in inches."""

    names: list[str]  # "" for a group that gets none
    starts: list[int]
    n_columns: int
    width: float
    tallest: float
    largest_font: float

    @cached_property
    def height(self) -> float:
        if not self._shown:
            return 0.0
        if self._are_level:
            return line_inches(self._fontsize)
        return text_inches(self._upright_texts, self._fontsize) + self._leader_height

    def draw(self, ax: Axes) -> Axes:
        # x is in columns of the matrix, and y in inches.
        ax.set(xlim=(-0.5, self.n_columns - 0.5), ylim=(0, self.height), facecolor="none")
        style: dict[str, Any] = {"ha": "center", "size": self._fontsize, **AS_TYPED}
        middles = self._middles
        if self._are_level:
            for (name, _, _), middle in zip(self._shown, middles, strict=True):
                ax.text(middle, self.height / 2, name, va="center", **style)
            return ax

        gap = min(line_inches(self._fontsize) / self.width, 1 / len(middles)) * self.n_columns
        places = spread(middles, gap, gap / 2 - 0.5, self.n_columns - 0.5 - gap / 2)
        leader = self._leader_height
        for text, middle, x in zip(self._upright_texts, middles, places, strict=True):
            ax.plot([middle, x], [0, 0.8 * leader], color=FAINT_INK, linewidth=0.4)
            ax.text(x, leader, text, va="bottom", rotation=90, **style)
        return ax

    @cached_property
    def _shown(self) -> list[tuple[str, int, int]]:
        """Each name with its group's first column and its end. None if they could not be read."""
        spans = pairwise([*self.starts, self.n_columns])
        named = [(name, *span) for name, span in zip(self.names, spans, strict=False) if name]
        if not named or fitting_font(len(named), self.width, self.largest_font) is None:
            return []
        return named

    @property
    def _middles(self) -> np.ndarray:
        return np.array([(start + stop - 1) / 2 for _, start, stop in self._shown])

    @cached_property
    def _are_level(self) -> bool:
        """Whether no name would reach its neighbour's, or beyond the matrix."""
        inches_per_column = self.width / self.n_columns
        reached = 0.0
        for name, start, stop in self._shown:
            middle = inches_per_column * (start + stop) / 2
            half = text_inches([f"{name} "], self.largest_font) / 2
            if middle - half < reached:
                return False
            reached = middle + half
        return reached <= self.width

    @property
    def _fontsize(self) -> float:
        if self._are_level:
            return self.largest_font
        # Smaller type, so that no name pushes its neighbour away from its group.
        closest = np.diff(self._middles).min(initial=self.n_columns) / self.n_columns * self.width
        return float(np.clip(closest / line_inches(1), SMALLEST_FONT, self.largest_font))

    @property
    def _leader_height(self) -> float:
        return _LEADER_HEIGHT * line_inches(self._fontsize)

    @cached_property
    def _upright_texts(self) -> list[str]:
        room = self.tallest - self._leader_height
        return shortened([name for name, _, _ in self._shown], self._fontsize, room)
