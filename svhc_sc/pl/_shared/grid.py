"""Axes placed in inches, so that labels get the room they need at any figure size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .figures import new_figure
from .style import bare


class Interval(NamedTuple):
    """Inches from the figure's left edge, or from its top."""

    start: float
    length: float


class Grid:
    """A figure of named columns and rows, which are squeezed if `figsize` is too small."""

    def __init__(
        self,
        column_widths: Mapping[str, float],
        row_heights: Mapping[str, float],
        figsize: tuple[float, float] | None,
    ) -> None:
        self.columns = _end_to_end(column_widths)
        self.rows = _end_to_end(row_heights)
        self.width = sum(column_widths.values())
        self.height = sum(row_heights.values())
        self.figure = new_figure(figsize or (self.width, self.height), layout="none")

    def add_axes(self, column: str, row: str, *, frame: bool = False) -> Axes:
        return self.add_axes_at(self.columns[column], self.rows[row], frame=frame)

    def add_axes_at(self, x: Interval, y: Interval, *, frame: bool = False) -> Axes:
        # Matplotlib measures in shares of the figure, and from the bottom.
        left = x.start / self.width
        bottom = 1 - (y.start + y.length) / self.height
        rectangle = (left, bottom, x.length / self.width, y.length / self.height)
        return bare(self.figure.add_axes(rectangle), frame=frame)


def _end_to_end(lengths: Mapping[str, float]) -> dict[str, Interval]:
    starts = np.cumsum([0, *lengths.values()])
    return {name: Interval(starts[index], lengths[name]) for index, name in enumerate(lengths)}
