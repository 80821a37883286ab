"""Drawing one boundary: its two sides along its direction, and its verdict."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from ..._adata.downstream.populations import Boundary
from .._shared.figures import size_in_inches
from .._shared.grid import Grid, Interval
from .._shared.style import AS_TYPED, FAINT_INK, INK
from .._shared.text import POINTS_PER_INCH, SMALLEST_FONT, line_inches, shortened, text_inches
from .badges import draw_badge
from .evidence import Side, is_drawn_as_points
from .layout import PopulationsLayout

# The room around a panel's axes, in line heights.
_LEFT = 2.2
_RIGHT = 0.3
_ABOVE = 2.4
_BELOW = 2.9

_MOST_LARGE_POINTS = 30
_FEWEST_BINS = 24
_MOST_BINS = 50
_MARGIN = 0.04  # of the positions' range, at each end
_RUG_SHARE = 0.06  # of the highest bar, for each side's ticks
_SMALLEST_PVALUE = 1e-300


def draw_panels(grid: Grid, layout: PopulationsLayout) -> dict[str, Axes]:
    """Draw each boundary that is shown, and return the axes by name."""
    axes = {}
    for index, (letter, boundary) in enumerate(layout.shown.items()):
        ax = _add_axes(grid, layout, index)
        ax.spines["bottom"].set_visible(True)
        sides = layout.evidence.sides(boundary)
        draw = _draw_points if is_drawn_as_points(boundary) else _draw_histogram
        draw(ax, sides, layout.fontsize)
        _write_labels(ax, letter, boundary, sides, layout.fontsize)
        axes[f"boundary_ax:{letter}"] = ax
    return axes


def _add_axes(grid: Grid, layout: PopulationsLayout, index: int) -> Axes:
    line = layout.line_height
    width, height = layout.panel_size
    row, column = divmod(index, layout.n_columns)
    left = grid.columns["panels"].start + column * width + _LEFT * line
    top = grid.rows["body"].start + row * height + _ABOVE * line
    x = Interval(left, max(line, width - (_LEFT + _RIGHT) * line))
    y = Interval(top, max(line, height - (_ABOVE + _BELOW) * line))
    return grid.add_axes_at(x, y)


def _bin_edges(sides: tuple[Side, Side], n_bins: int) -> np.ndarray:
    positions = np.concatenate([side.positions for side in sides])
    margin = _MARGIN * np.ptp(positions) or 1.0
    return np.linspace(positions.min() - margin, positions.max() + margin, n_bins + 1)


def _draw_points(ax: Axes, sides: tuple[Side, Side], fontsize: float) -> None:
    """Draw a point for each cell in bins as wide as a point, in which they are stacked."""
    positions = np.concatenate([side.positions for side in sides])
    colors = np.repeat([side.color for side in sides], [len(side.positions) for side in sides])
    width, height = POINTS_PER_INCH * size_in_inches(ax)
    diameter = fontsize * (0.55 if len(positions) <= _MOST_LARGE_POINTS else 0.4)

    edges = _bin_edges(sides, max(_FEWEST_BINS, int(width / diameter)))
    bins = np.digitize(positions, edges) - 1
    centres = (edges[bins] + edges[bins + 1]) / 2
    storeys = pd.Series(bins).groupby(bins).cumcount().to_numpy()
    ax.scatter(centres, storeys, s=diameter**2, c=colors, ec=INK, lw=0.25, clip_on=False)
    n_storeys = max(storeys.max() + 1, height / diameter)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(-0.8, n_storeys - 0.5))


def _draw_histogram(ax: Axes, sides: tuple[Side, Side], fontsize: float) -> None:
    """Stack the sides' counts, since scaling each to its own peak would fake a gap.

    A small side shows all the same, by the square-root scale and by a tick for each cell.
    """
    n_cells = sum(side.n_cells for side in sides)
    edges = _bin_edges(sides, int(np.clip(np.sqrt(n_cells), _FEWEST_BINS, _MOST_BINS)))
    counts = []
    for side in sides:
        n_stored, _ = np.histogram(side.positions, edges)
        counts.append(n_stored * side.n_cells / len(side.positions))
    total = counts[0] + counts[1]
    heights = np.sqrt(total)
    # Each side gets its share of a bar's height, so that the lower is not favoured.
    divide = heights * counts[0] / np.where(total > 0, total, 1)
    first, second = sides
    ax.stairs(divide, edges, fill=True, color=first.color, lw=0)
    ax.stairs(heights, edges, baseline=divide, fill=True, color=second.color, lw=0)

    rug = _RUG_SHARE * heights.max()
    for index, side in enumerate(sides):
        top = -rug * (index + 0.5)
        # One broken line is much quicker to draw than a line for each tick.
        x = side.positions.repeat(3)
        y = np.tile([top, top - rug, np.nan], len(side.positions))
        ax.plot(x, y, color=side.color, lw=0.4, solid_capstyle="butt")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(-3 * rug, heights.max()))
    _mark_counts(ax, total.max(), fontsize)


def _mark_counts(ax: Axes, highest: float, fontsize: float) -> None:
    """Mark zero and the highest round count."""
    unit = 10 ** max(0, int(np.log10(highest)))
    top = int(highest // unit) * unit
    counts = [0, top]
    labels = [f"{count // 1000}k" if count >= 1000 else str(count) for count in counts]
    ax.set_yticks(np.sqrt(counts), labels, fontsize=max(SMALLEST_FONT, 0.85 * fontsize))
    ax.tick_params(length=1.5, width=0.5, pad=1)
    ax.spines["left"].set_visible(True)
    ax.spines["left"].set_bounds(0, np.sqrt(highest))


def _write_labels(
    ax: Axes, letter: str, boundary: Boundary, sides: tuple[Side, Side], fontsize: float
) -> None:
    """Write the verdict above the axes, and each side's name and size beneath its end."""
    line = line_inches(fontsize)
    width, height = size_in_inches(ax)
    # Positions are in inches from the axes' lower left corner.
    corner = ScaledTranslation(0, 0, ax.transAxes)  # type: ignore[arg-type]
    inches = ax.figure.dpi_scale_trans + corner
    style: dict[str, Any] = {"size": fontsize, "va": "center_baseline", "transform": inches}
    style |= AS_TYPED

    first_line = height + 1.8 * line
    draw_badge(ax, inches, (-0.8 * line, first_line), letter, fontsize, boundary)
    ax.text(0, first_line, boundary.verdict, weight="bold", **style)
    pvalue = _format_pvalue(boundary.pvalue_adj)
    if boundary.holds:
        ax.text(width, first_line, pvalue, ha="right", **style)
        ax.text(0, first_line - line, f"separation {boundary.separation:.2f}", **style)
    else:  # sides that chose themselves can be well separated by chance
        ax.text(0, first_line - line, pvalue, **style)

    first, second = sides
    room = width - line / 2
    shorter = min(text_inches([side.caption], fontsize) for side in sides)
    for side, x, alignment in ((first, 0, "left"), (second, width, "right")):
        (caption,) = shortened([side.caption], fontsize, max(room / 2, room - shorter))
        ax.text(x, -0.6 * line, caption, ha=alignment, **style)
        ax.text(x, -1.55 * line, f"n = {side.n_cells:,}", ha=alignment, color=FAINT_INK, **style)


def _format_pvalue(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "not tested"
    if pvalue < _SMALLEST_PVALUE:
        return "p < 1e−300"
    digits = ".0e" if pvalue < 0.001 else ".2g"
    return f"p = {pvalue:{digits}}".replace("e-0", "e-").replace("-", "−")
