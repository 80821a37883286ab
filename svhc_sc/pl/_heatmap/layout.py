"""How much room each part of a heatmap gets. In a figure of a given size, the matrix has most."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.cm import ScalarMappable

from ..._adata.result.colors import UNASSIGNED
from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements
from .._shared.captions import describe
from .._shared.style import INK, LINE, MISSING, SMALLEST_FONT, fitting_font, font_size, text_inches
from .._shared.text import shortened, wrapped
from .content import Content
from .legends import Legend, arrange
from .marks import Mark, MarkColumn

_MOST_NAMED = 130  # rows up to which the default figure grows, so that all names can be read
_LONGEST_LABEL = 2.5  # inches, if the figure may grow
# Of a given width, and then of a given height:
_TREE_SHARE, _STRIPS_SHARE, _LABELS_SHARE, _BOTH_LABELS_SHARE = 0.06, 0.06, 0.26, 0.32
_NAMES_SHARE, _LEGENDS_SHARE = 0.16, 0.2


@dataclass(frozen=True, eq=False)
class Parts:
    """What is to be drawn."""

    present: PresentElements
    content: Content
    colors: dict[str, str]
    marked: list[int] | None  # the user's rows, in place of all names
    title: str | None
    with_tree: bool
    with_levels: bool

    @cached_property
    def levels(self) -> dict[str, pd.Categorical]:
        """From the outside in, then the flat partition. None repeats the one after it."""
        flat, *nested = (x[self.present.leaves] for x in self.present.result.partitions.values())
        levels = {"flat": flat}
        for index in reversed(range(len(nested))):
            if not np.array_equal(_pattern(nested[index]), _pattern(next(iter(levels.values())))):
                levels = {f"level {index + 1}": nested[index], **levels}
        return levels if self.with_levels else {}


@dataclass(frozen=True, eq=False)
class Layout:
    """For a matrix of `width` by `height`. Lengths are in inches."""

    parts: Parts
    scale: ScalarMappable
    figsize: tuple[float, float] | None
    width: float
    height: float

    @classmethod
    def of(cls, parts: Parts, scale: ScalarMappable, figsize: tuple[float, float] | None) -> Layout:
        layout = cls(parts, scale, figsize, *(figsize or _default_size(parts)))
        if figsize is None:
            return layout
        for turn in range(6):  # the margins depend on which labels fit
            width = figsize[0] - sum(layout.columns.values()) + layout.width
            height = figsize[1] - sum(layout.rows.values()) + layout.height
            if turn > 1:  # it must settle, even if a label is on the edge of fitting
                width, height = min(width, layout.width), min(height, layout.height)
            if np.allclose((width, height), (layout.width, layout.height)):
                break
            layout = cls(
                parts, scale, figsize, max(width, figsize[0] / 4), max(height, figsize[1] / 4)
            )
        return layout

    @property
    def size(self) -> float:
        return font_size(self.figsize[0] if self.figsize else np.inf)

    @property
    def line(self) -> float:
        return LINE * self.size / 72

    @cached_property
    def columns(self) -> dict[str, float]:
        n_levels, n_strips = len(self.parts.levels), len(self.parts.content.row_strips)
        strip = min(self.line, self._across(_STRIPS_SHARE, 1.4) / max(1, n_levels))
        names = text_inches(*self.row_names) + self.line / 3 if self.row_names else 0.0
        labels = names + self.marks.width
        above = text_inches(self.strip_names(vertical=False), self.size) + self.line / 3
        return {
            "left": self.line / 3,
            "tree": self._across(_TREE_SHARE, 1.0) * self.parts.with_tree,
            "levels": strip * n_levels,
            "gap": 0.02,
            **{f"strip {k}": self.line for k in range(n_strips)},
            "gap 2": 0.02 * bool(n_strips),
            "heatmap": self.width,
            "labels": labels,
            "clusters": self.clusters.width,
            "right": max(0.0, above - labels - self.clusters.width) + self.line / 3,
        }

    @cached_property
    def rows(self) -> dict[str, float]:
        names = text_inches(*self.column_names) if self.column_names else 0.0
        beside = [*self.level_names.values(), *self.strip_names(vertical=True)]
        legends = arrange(self.legends, self.legend_room)[1]
        below = text_inches(beside, self.size) - names - legends
        n_title_lines = len(self.title.splitlines())
        return {
            "top": self.line * (0.5 + 1.2 * n_title_lines),
            **{f"strip {k}": self.line for k in range(len(self.parts.content.column_strips))},
            "gap": 0.02,
            "heatmap": self.height,
            "names": names + self.line / 2,
            "legends": legends,
            "bottom": max(0.0, below) + self.line / 2,
        }

    @property
    def title(self) -> str:
        room = self.figsize[0] if self.figsize else self.width
        return wrapped(self.parts.title or "", 1.2 * self.size, room - self.line)

    @cached_property
    def row_names(self) -> tuple[list[str], float] | None:
        """With their font size, if all are shown."""
        names = self.parts.present.names
        size = fitting_font(len(names), self.height, self.size)
        if size is None or self.parts.marked is not None:
            return None
        return shortened(names, size, self._label_room), size

    @cached_property
    def column_names(self) -> tuple[list[str], float] | None:
        content = self.parts.content
        size = fitting_font(content.n_columns, self.width, self.size)
        if size is None or content.column_names is None:
            return None
        if content.square and self.figsize and self.figsize[1] < 5:  # they repeat the rows'
            return None
        return shortened(content.column_names, size, self._down(_NAMES_SHARE)), size

    @property
    def level_names(self) -> dict[int, str]:
        names = list(self.parts.levels)
        if not names or self.columns["levels"] / len(names) >= self.size / 72:
            return dict(enumerate(names))
        apart = self.columns["levels"] * (1 - 1 / len(names)) >= self.size / 72
        return {k: names[k] for k in (0, len(names) - 1)[not apart :]}

    def strip_names(self, *, vertical: bool) -> list[str]:
        content = self.parts.content
        room = self._down(_NAMES_SHARE) if vertical else self._across(_LABELS_SHARE)
        strips = content.row_strips if vertical else content.column_strips
        return shortened((strip.name for strip in strips), self.size, room)

    @cached_property
    def marks(self) -> MarkColumn:
        present, colors = self.parts.present, self.parts.colors | {UNASSIGNED: INK}
        flat = present.result.partitions[present.result.key][present.leaves]
        marks = [
            Mark(slice(place, place + 1), str(present.names[place]), colors[flat[place]])
            for place in self.parts.marked or ()
        ]
        return MarkColumn(marks, len(present.names), self.height, self._label_room, self._mark_size)

    @cached_property
    def clusters(self) -> MarkColumn:
        """The largest first. Beside their members' names, they do not repeat those."""
        present, marks = self.parts.present, []
        taken = text_inches(*self.row_names) if self.row_names else self.marks.width
        for label, rows in present.slices(present.result.flat).items():
            text = caption(label, present.cluster_names) if taken else describe(present, label)
            marks.append(Mark(rows, text, self.parts.colors[label]))
        marks.sort(key=lambda mark: mark.rows.start - mark.rows.stop)
        room = max(
            self._across(_BOTH_LABELS_SHARE if taken else _LABELS_SHARE) - taken, 4 * self.line
        )
        return MarkColumn(
            marks, len(present.names), self.height, room, self._mark_size if taken else self.size
        )

    @cached_property
    def legends(self) -> list[Legend]:
        """The matrix's own comes first."""
        content, room = self.parts.content, self.legend_room
        strips = content.column_strips + content.row_strips
        n_keys = max(1, sum(strip.scale is None for strip in strips))
        most = max(1, int((self._down(_LEGENDS_SHARE) / self.line - 2.6) / n_keys) - 1)
        most = max(most, 3 if n_keys == 1 else 2)
        holes: dict[str, Any] = {"missing": MISSING} if np.isnan(content.image).any() else {}
        shown = [
            (x.name, x.entries, x.scale) for x in sorted(strips, key=lambda x: x.scale is None)
        ]
        return [
            Legend(*each, self.size, room, most)
            for each in [(content.quantity, holes, self.scale), *shown]
        ]

    @property
    def legend_room(self) -> float:
        """From the matrix's left edge."""
        columns = self.columns
        return max(columns["heatmap"] + columns["labels"] + columns["clusters"], 2.0)

    @property
    def _mark_size(self) -> float:
        """Two columns of labels in a narrow figure need smaller type."""
        return max(SMALLEST_FONT, min(self.size, 1.45 * (self.figsize or (np.inf,))[0]))

    @property
    def _label_room(self) -> float:
        has_clusters = bool(self.parts.present.result.flat)
        return self._across(_BOTH_LABELS_SHARE * 0.55 if has_clusters else _LABELS_SHARE)

    def _across(self, share: float, otherwise: float = _LONGEST_LABEL) -> float:
        return min(share * self.figsize[0], otherwise) if self.figsize else otherwise

    def _down(self, share: float) -> float:
        return share * self.figsize[1] if self.figsize else _LONGEST_LABEL


def _pattern(labels: pd.Categorical) -> np.ndarray:
    return np.where(labels == UNASSIGNED, -1, pd.factorize(labels)[0])


def _default_size(parts: Parts) -> tuple[float, float]:
    content, n = parts.content, len(parts.present.names)
    height = side = 1.3 * max(4.0, rcParams["figure.figsize"][1])
    if n <= _MOST_NAMED and parts.marked is None:
        height = max(0.09 * n, min(side, 0.25 * n + 1))
    if content.square:
        return max(height, 2.0), height
    named = content.column_names is not None and content.n_columns <= _MOST_NAMED
    return max(
        2.0, min(side, 0.3 * content.n_columns + 0.5), 0.09 * content.n_columns * named
    ), height
