"""Panels placed in inches, so that labels get the room they need at any figure size."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._shared.figures import new_figure
from .._shared.style import bare


class Grid:
    """Named columns from the left and rows from the top, squeezed if `figsize` is too small."""

    def __init__(
        self,
        columns: Mapping[str, float],
        rows: Mapping[str, float],
        figsize: tuple[float, float] | None,
    ) -> None:
        self.columns, self.rows = _extents(columns), _extents(rows)
        self.size = sum(columns.values()), sum(rows.values())
        self.figure = new_figure(figsize or self.size, "none")

    def axes(self, column: str, row: str, *, frame: bool = False) -> Axes:
        return self.place(*self.columns[column], *self.rows[row], frame=frame)

    def place(
        self, x: float, width: float, y: float, height: float, *, frame: bool = False
    ) -> Axes:
        return bare(self.figure.add_axes(self.rectangle(x, width, y, height)), frame=frame)

    def rectangle(
        self, x: float, width: float, y: float, height: float
    ) -> tuple[float, float, float, float]:
        across, down = self.size
        return x / across, 1 - (y + height) / down, width / across, height / down


def _extents(lengths: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    starts = np.cumsum([0, *lengths.values()])
    return {name: (starts[k], length) for k, (name, length) in enumerate(lengths.items())}
