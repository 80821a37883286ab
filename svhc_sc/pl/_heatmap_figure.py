"""Drawing a heatmap's panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.image import AxesImage

from .._adata.colors import UNASSIGNED
from .._adata.messages import warn
from .._adata.present import PresentElements
from ._content import Content
from ._layout import Grid
from ._style import (
    AS_TYPED,
    DIVERGING,
    INK,
    SMALLEST_FONT,
    fitting_font,
    font_size,
    set_labels,
    spread,
    text_inches,
)
from ._tree import draw_links, node_colors

_STRIP, _LEADER, _PAD, _COLORBAR = 0.16, 0.25, 0.12, 1.4  # inches
_FEW_VALUES = 5000  # up to which each can be seen, and none is cut off
_LINE = 1.3  # of the font size
_MOST_NAMED = 130  # rows up to which the default figure grows, so that all names can be read


@dataclass(frozen=True, eq=False)
class HeatmapFigure:
    present: PresentElements
    content: Content
    colors: dict[str, str]
    marks: list[tuple[int, str]] | None  # the user's, in place of all names
    cluster_marks: list[tuple[int, str]]
    title: str | None
    figsize: tuple[float, float] | None

    def draw(self, **image_style: Any) -> dict[str, Axes]:
        width, height = self._default_size()
        columns, rows = self._margins(width, height)
        for _ in range(2 if self.figsize else 0):  # the margins depend on which labels fit
            assert self.figsize is not None
            width = max(1.0, self.figsize[0] - sum(columns.values()) + width)
            height = max(1.0, self.figsize[1] - sum(rows.values()) + height)
            columns, rows = self._margins(width, height)
        grid = Grid(columns, rows, self.figsize)
        ax = grid.axes("heatmap", "heatmap", frame=True)
        image = self._draw_image(ax, **image_style)
        axes = {
            "heatmap_ax": ax,
            "dendrogram_ax": self._draw_tree(grid.axes("tree", "heatmap")),
            "levels_ax": self._draw_levels(grid.axes("levels", "heatmap"), columns["levels"]),
        }
        self._label_columns(ax, width)
        if size := self._name_font(height):
            ax.yaxis.tick_right()
            set_labels(ax.yaxis, range(len(self.present.names)), list(self.present.names), size)
        else:
            axes["marks_ax"] = self._draw_marks(grid.axes("labels", "heatmap"), columns, height)
        if self.title:
            grid.figure.suptitle(self.title, y=1 - 0.5 * _PAD / grid.size[1], **AS_TYPED)
        return axes | self._draw_strips(grid) | self._draw_legends(grid, image)

    def _default_size(self) -> tuple[float, float]:
        n, side = len(self.present.names), 1.3 * max(4.0, rcParams["figure.figsize"][1])
        height = side
        if n <= _MOST_NAMED and self.marks is None:
            height = max(0.09 * n, min(side, 0.25 * n + 1))
        if self.content.square:
            return height, height
        return max(min(side, 0.3 * self.content.n_columns + 0.5), self._named_width()), height

    def _named_width(self) -> float:
        named = self.content.column_names is not None and self.content.n_columns <= _MOST_NAMED
        return 0.09 * self.content.n_columns * named

    def _margins(self, width: float, height: float) -> tuple[dict[str, float], dict[str, float]]:
        content, size = self.content, font_size()
        if name_size := self._name_font(height):
            labels = text_inches(self.present.names, name_size)
        else:
            marks, mark_size = self._fitting_marks(height)
            labels = _LEADER + text_inches((text for _, text in marks), mark_size)
        labels = max(labels, text_inches((x.name for x in content.column_strips), size))
        below = text_inches(["level 10", *(x.name for x in content.row_strips)], size)
        _, names, column_size = self._column_labels(width)
        lines = [
            line for x in content.row_strips + content.column_strips for line in x.legend_lines
        ]
        columns = {
            "left": _PAD,
            "tree": 1.1,
            "levels": min(1.4, _STRIP * len(self.present.result.partitions)),
            "gap": 0.04,
            **{f"strip {k}": _STRIP for k in range(len(content.row_strips))},
            "gap 2": 0.04 * bool(content.row_strips),
            "heatmap": width,
            "labels": labels + 2 * _PAD,
            "legends": max(0.9, text_inches(lines, size) + 0.3) + _PAD,
        }
        legends = _COLORBAR + 2 * _PAD + (len(lines) + len(lines) / 4) * _LINE * size / 72
        rows = {
            "top": _PAD + (2.2 * rcParams["font.size"] / 72 if self.title else 0),
            **{f"strip {k}": _STRIP for k in range(len(content.column_strips))},
            "gap": 0.04,
            "heatmap": height,
            "bottom": max(below, text_inches(names, column_size), legends - height) + 1.5 * _PAD,
        }
        return columns, rows

    def _name_font(self, height: float) -> float | None:
        return None if self.marks is not None else fitting_font(len(self.present.names), height)

    def _fitting_marks(self, height: float) -> tuple[list[tuple[int, str]], float]:
        """Chosen marks shrink to fit; those of clusters give way to the larger ones."""
        size, marks = font_size(), self.cluster_marks
        if self.marks:
            marks = self.marks
            size = float(np.clip(72 * height / len(marks) / _LINE, SMALLEST_FONT, size))
        elif self.marks is not None:
            marks = []
        return sorted(marks[: int(72 * height / (_LINE * size) + 1e-6)]), size

    def _column_labels(self, width: float) -> tuple[Sequence[float], list[str], float]:
        content = self.content
        if content.column_names is not None and (size := fitting_font(content.n_columns, width)):
            return range(content.n_columns), list(content.column_names), size
        return [], [], font_size()

    def _label_columns(self, ax: Axes, width: float) -> None:
        set_labels(ax.xaxis, *self._column_labels(width), rotation=90)
        if 1 < len(self.content.blocks) <= 60:
            edges = [block.start - 0.5 for block in self.content.blocks.values()][1:]
            ax.vlines(edges, *ax.get_ylim(), color=INK, linewidth=0.4)

    def _draw_image(self, ax: Axes, cmap: Any, vmin: float | None, vmax: float | None) -> AxesImage:
        content, n = self.content, len(self.present.names)
        low, high = _limits(content)
        palette = colormaps.get_cmap(
            cmap or (DIVERGING if content.diverging else rcParams["image.cmap"])
        )
        image = ax.imshow(
            content.image.astype(np.float32),
            cmap=palette.with_extremes(bad="#bbbbbb"),
            vmin=low if vmin is None else vmin,
            vmax=high if vmax is None else vmax,
            extent=(-0.5, content.n_columns - 0.5, n - 0.5, -0.5),
            aspect="auto",
            interpolation="none" if max(content.image.shape) <= 400 else "antialiased",
            interpolation_stage="data",
        )
        result = self.present.result
        if content.square:
            spans = self.present.slices(result.clusters)
            boxes = [_box(span.start, span.stop, span) for span in spans.values()]
            bold = 1.2 if n <= 300 else 0.6
            widths = [bold if label in result.flat else bold / 2 for label in spans]
            ax.add_collection(PolyCollection(boxes, fc="none", ec="black", linewidths=widths))
        elif len(spans := self.present.slices(result.flat)) <= 60:
            edges = {edge - 0.5 for span in spans.values() for edge in (span.start, span.stop)}
            ax.hlines(sorted(edges), *ax.get_xlim(), color=INK, linewidth=0.4)
        ax.set(xlim=(-0.5, content.n_columns - 0.5), ylim=(n - 0.5, -0.5))
        return image

    def _draw_tree(self, ax: Axes) -> Axes:
        tree, nodes = self.present.pruned
        top = 1.0
        if len(nodes):
            draw_links(ax, tree, node_colors(self.present, self.colors)[nodes], upright=False)
            top = tree.height.max() or 1.0
        ax.set(xlim=(1.02 * top, 0), ylim=(tree.n_leaves - 0.5, -0.5), facecolor="none")
        return ax

    def _draw_levels(self, ax: Axes, inches: float) -> Axes:
        """The levels from the outside in, and then the flat partition."""
        flat, *levels = self.present.result.partitions.values()
        boxes, colors = [], []
        for index, labels in enumerate([*levels, flat]):
            codes = labels.codes[self.present.leaves]
            edges = [0, *np.flatnonzero(np.diff(codes)) + 1, len(codes)]
            for start, stop in pairwise(edges):
                boxes.append(_box(index + 0.05, index + 0.95, slice(start, stop)))
                colors.append(self.colors[labels.categories[codes[start]]])
        runs = PolyCollection(boxes, facecolors=colors, linewidths=0, antialiased=False)
        runs.set_rasterized(len(boxes) > 3000)
        ax.add_collection(runs)
        names = [*(f"level {k + 1}" for k in range(len(levels))), "flat"]
        ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(len(self.present.names) - 0.5, -0.5))
        size = fitting_font(len(names), inches)
        shown = range(len(names)) if size else [0, len(names) - 1]
        set_labels(ax.xaxis, shown, [names[k] for k in shown], size or font_size(), rotation=90)
        return ax

    def _draw_marks(self, ax: Axes, columns: dict[str, float], height: float) -> Axes:
        n, (marks, size) = len(self.present.names), self._fitting_marks(height)
        ax.set(xlim=(0, columns["labels"]), ylim=(n - 0.5, -0.5), facecolor="none")
        if self.marks is not None and len(marks) < len(self.marks):
            warn(f"Only {len(marks)} of {len(self.marks)} marks fit. Pass a taller `figsize`.")
        if marks:
            gap = _LINE * size / 72 / height * n
            flat = self.present.result.partitions[self.present.result.key][self.present.leaves]
            wanted = np.array([place for place, _ in marks], dtype=np.float64)
            placed = spread(wanted, gap, gap / 2 - 0.5, n - 0.5 - gap / 2)
            for (place, text), y in zip(marks, placed, strict=True):
                xs = _LEADER * np.array([0, 0.15, 0.75, 0.9])
                color = INK if flat[place] == UNASSIGNED else self.colors[flat[place]]
                ax.plot(xs, [place, place, y, y], color=color, linewidth=0.8)
                ax.text(_LEADER, y, text, va="center", size=size, **AS_TYPED)
        return ax

    def _draw_strips(self, grid: Grid) -> dict[str, Axes]:
        axes = {}
        for index, strip in enumerate(self.content.row_strips):
            ax = axes[f"annotation_ax:{strip.name}"] = grid.axes(f"strip {index}", "heatmap")
            strip.draw(ax, vertical=True)
            set_labels(ax.xaxis, [0], [strip.name], font_size(), rotation=90)
        for index, strip in enumerate(self.content.column_strips):
            ax = axes[f"annotation_ax:{strip.name}"] = grid.axes("heatmap", f"strip {index}")
            strip.draw(ax, vertical=False)
            ax.yaxis.tick_right()
            set_labels(ax.yaxis, [0], [strip.name], font_size())
        return axes

    def _draw_legends(self, grid: Grid, image: AxesImage) -> dict[str, Axes]:
        (x, width), (y, _), size = grid.columns["legends"], grid.rows["heatmap"], font_size()
        low, high = image.get_clim()
        values = _off_diagonal(self.content)
        slack = 0.03 * (high - low)  # the limits are rounded
        beyond = int((values < low - slack).any()) + 2 * int((values > high + slack).any())
        bar = grid.figure.colorbar(
            image,
            cax=grid.figure.add_axes(grid.rectangle(x, 0.13, y, _COLORBAR)),
            extend=("neither", "min", "max", "both")[beyond],
        )
        bar.set_label(self.content.quantity, size=size)
        bar.ax.tick_params(labelsize=size, length=2)
        bar.ax.locator_params(nbins=5)
        axes, y, line = {"colorbar_ax": bar.ax}, y + _COLORBAR + 2 * _PAD, _LINE * size / 72
        for strip in self.content.column_strips + self.content.row_strips:
            height = line * len(strip.legend_lines)
            ax = axes[f"legend_ax:{strip.name}"] = grid.place(x, width, y, height)
            strip.draw_legend(ax, size, line / width)
            y += height + line / 2
        return axes


def _box(left: float, right: float, rows: slice) -> np.ndarray:
    corners = [(left, rows.start), (right, rows.start), (right, rows.stop), (left, rows.stop)]
    return np.array(corners) - 0.5


def _off_diagonal(content: Content) -> np.ndarray:
    values = content.image
    if content.square and len(values) > 1:
        values = values[np.triu_indices(len(values), 1)]
    return values[np.isfinite(values)]


def _limits(content: Content) -> tuple[float, float]:
    """Limits that a few extreme values do not stretch."""
    values = _off_diagonal(content)
    share = 1.0 if values.size <= _FEW_VALUES else 0.995 if content.square else 0.98
    if not content.diverging:
        return values.min(), np.quantile(values, share) or values.max() or 1.0
    high = float(f"{np.quantile(np.abs(values), share):.2g}") or 1.0
    return -high, high
