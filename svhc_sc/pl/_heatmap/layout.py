"""How much room each part of a heatmap gets.

Without a `figsize`, the matrix gets a default size and the figure grows around it. With one, each
other part gets at most a share of the figure, and the matrix what is left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.cm import ScalarMappable
from scipy.stats import entropy

from ..._adata.result.colors import UNASSIGNED
from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements
from .._shared.clusters import caption_with_members, is_short
from .._shared.style import INK, LIGHT_GREY
from .._shared.text import (
    POINTS_PER_INCH,
    SMALLEST_FONT,
    TITLE_SCALE,
    base_font,
    fitting_font,
    line_inches,
    shortened,
    text_inches,
    wrapped,
)
from .content import Content
from .headings import Headings
from .legends import COLORBAR_HEIGHT, MISSING_LABEL, Legend, arrange_legends
from .marks import Mark, MarkColumn
from .strips import Strip

_MOST_NAMED = 130  # rows up to which the default figure grows, so that all names can be read
_INCHES_PER_NAME = 0.09  # room for a name in a little more than the smallest font
_LONGEST_LABEL = 2.5  # inches
_GAP = 0.02  # inches, between strips and the matrix
_MOST_FITTING_ROUNDS = 6
_MOST_LABELLED_CLADES = 30
_MOST_NESTED_LEVELS = 2  # strips beside that of the flat partition
_LEAST_NEW_BITS = 0.3  # that a level of a deep tree must add; peeling off a few rows adds less
_INCHES_PER_CLUSTER = 0.11  # the default figure grows to label each, up to the next
_TALLEST = 12.0

# Shares of a given width.
_TREE_SHARE = 0.06
_LEVELS_SHARE = 0.06
_LABELS_SHARE = 0.26  # for one column of labels
_BOTH_LABELS_SHARE = 0.32  # for the elements' labels and the clusters' together
# Shares of a given height.
_COLUMN_TREE_SHARE = 0.07
_COLUMN_NAMES_SHARE = 0.16
_HEADINGS_SHARE = 0.25
_LEGENDS_SHARE = 0.2


class FittedNames(NamedTuple):
    texts: list[str]
    fontsize: float

    @property
    def inches(self) -> float:
        return text_inches(self.texts, self.fontsize)


@dataclass(frozen=True, eq=False)
class HeatmapParts:
    """What is to be drawn, whatever the figure's size."""

    present: PresentElements
    content: Content
    scale: ScalarMappable
    cluster_colors: dict[str, str]
    marked_rows: list[int] | None  # labelled in place of all rows
    title: str | None
    with_tree: bool
    with_levels: bool

    @cached_property
    def levels(self) -> dict[str, pd.Categorical]:
        """The strips of clusters: the nested levels from the outside in, then the flat partition.

        A level that divides the rows just as a later strip does is left out. Of a deep tree's
        levels, only those are drawn that divide the rows most.
        """
        return self._telling_levels if self.with_levels else {}

    @property
    def boxed_clusters(self) -> dict[str, int]:
        """All clusters of genes. Samples nest far deeper, so of those the strips' clusters."""
        result = self.present.result
        if result.axis == "var":
            return result.clusters
        in_strips = {label for labels in self._telling_levels.values() for label in labels.unique()}
        return {label: node for label, node in result.clusters.items() if label in in_strips}

    @cached_property
    def _telling_levels(self) -> dict[str, pd.Categorical]:
        partitions = self.present.result.partitions.values()
        flat, *nested = (labels[self.present.leaves] for labels in partitions)
        inside_out = {"flat": flat}
        for number in reversed(_main_levels(nested, flat)):
            labels = nested[number - 1]
            grouping = _grouping(labels)
            if not any(np.array_equal(grouping, _grouping(kept)) for kept in inside_out.values()):
                inside_out[f"level {number}"] = labels
        return dict(reversed(inside_out.items()))


@dataclass(frozen=True, eq=False)
class HeatmapLayout:
    """The parts around a matrix of `width` by `height`. Lengths are in inches."""

    parts: HeatmapParts
    figsize: tuple[float, float] | None
    width: float
    height: float

    @classmethod
    def of(cls, parts: HeatmapParts, figsize: tuple[float, float] | None) -> HeatmapLayout:
        if figsize is None:
            return cls(parts, None, *_default_matrix_size(parts))

        # The matrix gets what the labels leave, but which labels fit depends on the matrix's size.
        # So start with the whole figure, and repeat until nothing changes.
        figure_width, figure_height = figsize
        layout = cls(parts, figsize, figure_width, figure_height)
        for n_done in range(_MOST_FITTING_ROUNDS):
            width = figure_width - sum(layout.column_widths.values()) + layout.width
            height = figure_height - sum(layout.row_heights.values()) + layout.height
            if n_done >= 2:  # only shrink, or a label that barely fits could come and go
                width = min(width, layout.width)
                height = min(height, layout.height)
            if np.allclose((width, height), (layout.width, layout.height)):
                break
            width = max(width, figure_width / 4)
            height = max(height, figure_height / 4)
            layout = replace(layout, width=width, height=height)
        return layout

    @property
    def fontsize(self) -> float:
        return base_font(self._figure_width)

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def column_widths(self) -> dict[str, float]:
        """The columns of the figure's grid, from the left."""
        parts = self.parts
        margin = self.line_height / 3
        n_levels = len(parts.levels)
        n_strips = len(parts.content.row_strips)
        tree = self._share_of_width(_TREE_SHARE, at_most=1.0) if parts.with_tree else 0.0
        levels_room = self._share_of_width(_LEVELS_SHARE, at_most=1.4)
        level_width = min(self.line_height, levels_room / max(1, n_levels))
        labels = self.row_names.inches + margin if self.row_names else self.element_marks.width
        # The names of the strips above the matrix stand over the labels, and may be wider.
        strip_names = text_inches(self.column_strip_names, self.fontsize) + margin
        overhang = max(0.0, strip_names - labels - self.cluster_marks.width)
        return {
            "left": margin,
            "tree": tree,
            "levels": level_width * n_levels,
            "gap after levels": _GAP,
            **{f"strip {index}": self.line_height for index in range(n_strips)},
            "gap after strips": _GAP if n_strips else 0.0,
            "heatmap": self.width,
            "labels": labels,
            "clusters": self.cluster_marks.width,
            "right": overhang + margin,
        }

    @cached_property
    def row_heights(self) -> dict[str, float]:
        """The rows of the figure's grid, from the top."""
        margin = self.line_height / 2
        n_title_lines = len(self.title.splitlines())
        n_strips = len(self.parts.content.column_strips)
        names = self.column_names.inches if self.column_names else 0.0
        _, legends = arrange_legends(self.legends, self.legend_room)
        # The names of the strips on the left hang beside the legends, and may be longer.
        strip_names = [*self.level_names.values(), *self.row_strip_names]
        overhang = max(0.0, text_inches(strip_names, self.fontsize) - names - legends)
        has_tree = self.parts.with_tree and self.parts.content.column_tree is not None
        return {
            "top": self.line_height * (0.5 + TITLE_SCALE * n_title_lines),
            "tree": min(self._share_of_height(_COLUMN_TREE_SHARE), 0.5) if has_tree else 0.0,
            "headings": self.headings.height,
            **{f"strip {index}": self.line_height for index in range(n_strips)},
            "gap after strips": _GAP,
            "heatmap": self.height,
            "names": names + margin,
            "legends": legends,
            "below legends": overhang,
            "notes": self.line_height * len(self.notes.splitlines()),
            "bottom": margin,
        }

    @property
    def title(self) -> str:
        room = self.figsize[0] if self.figsize else self.width
        return wrapped(self.parts.title or "", TITLE_SCALE * self.fontsize, room - self.line_height)

    @cached_property
    def notes(self) -> str:
        room = sum(self.column_widths.values()) - self.line_height
        return wrapped(" ".join(self.parts.content.notes), self.fontsize, room)

    @cached_property
    def headings(self) -> Headings:
        content = self.parts.content
        # Where they stand in for a legend, they get its room too.
        room = self._share_of_height(
            _HEADINGS_SHARE if content.named_above else _COLUMN_NAMES_SHARE
        )
        names, starts = content.group_names, content.group_starts
        return Headings(names, starts, content.n_columns, self.width, room, self.fontsize)

    @cached_property
    def row_names(self) -> FittedNames | None:
        """Every row's name, unless some rows are marked or the names could not be read."""
        names = self.parts.present.names
        fontsize = fitting_font(len(names), self.height, self.fontsize)
        if fontsize is None or self.parts.marked_rows is not None:
            return None
        return FittedNames(shortened(names, fontsize, self._element_label_room), fontsize)

    @cached_property
    def column_names(self) -> FittedNames | None:
        """Every column's name, if they have names that can be read."""
        content = self.parts.content
        fontsize = fitting_font(content.n_columns, self.width, self.fontsize)
        if fontsize is None or content.column_names is None:
            return None
        is_low_figure = self.figsize is not None and self.figsize[1] < 5
        if content.shows_pairs and is_low_figure:  # they would only repeat the rows' names
            return None
        room = self._share_of_height(_COLUMN_NAMES_SHARE)
        return FittedNames(shortened(content.column_names, fontsize, room), fontsize)

    @property
    def level_names(self) -> dict[int, str]:
        """By position. Of narrow strips only the outer two are named, or only the last."""
        names = list(self.parts.levels)
        if not names:
            return {}
        name_width = self.fontsize / POINTS_PER_INCH  # they are written upwards
        levels_width = self.column_widths["levels"]
        if levels_width / len(names) >= name_width:
            return dict(enumerate(names))
        last = len(names) - 1
        first_to_last = levels_width * (1 - 1 / len(names))
        if first_to_last >= name_width:
            return {0: names[0], last: names[last]}
        return {last: names[last]}

    @property
    def row_strip_names(self) -> list[str]:
        names = [strip.name for strip in self.parts.content.row_strips]
        return shortened(names, self.fontsize, self._share_of_height(_COLUMN_NAMES_SHARE))

    @property
    def column_strip_names(self) -> list[str]:
        names = [strip.name for strip in self.parts.content.column_strips]
        return shortened(names, self.fontsize, self._share_of_width(_LABELS_SHARE))

    @cached_property
    def element_marks(self) -> MarkColumn:
        """The labels of the marked rows, with leaders in their flat clusters' colours."""
        present = self.parts.present
        colors = self.parts.cluster_colors | {UNASSIGNED: INK}
        cluster_of_row = present.flat_labels
        marks = [
            Mark(slice(row, row + 1), str(present.names[row]), colors[cluster_of_row[row]])
            for row in self.parts.marked_rows or ()
        ]
        room = self._element_label_room
        return MarkColumn(marks, len(present.names), self.height, room, self._two_column_font)

    @cached_property
    def cluster_marks(self) -> MarkColumn:
        """The labels of the flat clusters. If not all fit, leading or large ones keep theirs."""
        present = self.parts.present
        element_labels = self.row_names.inches if self.row_names else self.element_marks.width
        marks = []
        spans = present.slices(present.result.flat)
        for label in present.members_by_centrality:
            rows = spans[label]
            if not element_labels:
                text = caption_with_members(present, label)
            elif is_short(label) or label in present.cluster_names:  # members are named already
                text = present.marked(label, caption(label, present.cluster_names))
            else:
                text = f"n = {rows.stop - rows.start:,}"
            marks.append(Mark(rows, text, self.parts.cluster_colors[label]))
        if present.result.membership is None:  # the smallest clades of a tree are only pairs
            marks.sort(key=lambda mark: mark.n_rows, reverse=True)
            marks = marks[:_MOST_LABELLED_CLADES]

        if element_labels:
            room = self._share_of_width(_BOTH_LABELS_SHARE) - element_labels
            fontsize = self._two_column_font
        else:
            room = self._share_of_width(_LABELS_SHARE)
            fontsize = self.fontsize
        room = max(room, 4 * self.line_height)
        return MarkColumn(marks, len(present.names), self.height, room, fontsize)

    @cached_property
    def legends(self) -> list[Legend]:
        """The matrix's legend, then those of the numeric strips, then those of the others."""
        content = self.parts.content
        strips = content.column_strips + content.row_strips
        if self.headings.height:
            strips = [strip for strip in strips if strip.name != content.named_above]
        numeric = [strip for strip in strips if strip.scale is not None]
        categorical = [strip for strip in strips if strip.scale is None and strip.legend_entries]
        most_lines = self._most_legend_lines(categorical)
        room = self.legend_room

        entries = {MISSING_LABEL: LIGHT_GREY} if np.isnan(content.image).any() else {}
        of_matrix = Legend(
            content.quantity, entries, self.parts.scale, self.fontsize, room, most_lines
        )
        of_strips = [
            Legend(strip.name, strip.legend_entries, strip.scale, self.fontsize, room, most_lines)
            for strip in numeric + categorical
        ]
        return [of_matrix, *of_strips]

    @property
    def legend_room(self) -> float:
        """The legends' width, from the matrix's left edge."""
        widths = self.column_widths
        return max(widths["heatmap"] + widths["labels"] + widths["clusters"], 2.0)

    def _most_legend_lines(self, categorical: list[Strip]) -> int:
        """The lines of entries for each legend. They share what the colour bar leaves."""
        n_legends = max(1, len(categorical))
        n_lines = self._share_of_height(_LEGENDS_SHARE) / self.line_height - COLORBAR_HEIGHT
        below_title = int(n_lines / n_legends) - 1
        fewest = 3 if n_legends == 1 else 2
        return max(below_title, fewest)

    @property
    def _figure_width(self) -> float:
        """Infinite, if the figure may grow."""
        return self.figsize[0] if self.figsize else np.inf

    @property
    def _two_column_font(self) -> float:
        """Two columns of labels in a narrow figure need smaller type."""
        return max(SMALLEST_FONT, min(self.fontsize, 1.45 * self._figure_width))

    @property
    def _element_label_room(self) -> float:
        if self.parts.present.result.flat:  # the clusters' labels need the rest
            return self._share_of_width(_BOTH_LABELS_SHARE * 0.55)
        return self._share_of_width(_LABELS_SHARE)

    def _share_of_width(self, share: float, at_most: float = _LONGEST_LABEL) -> float:
        return min(share * self._figure_width, at_most)

    def _share_of_height(self, share: float) -> float:
        return share * self.figsize[1] if self.figsize else _LONGEST_LABEL


def _main_levels(nested: list[pd.Categorical], flat: pd.Categorical) -> list[int]:
    """The numbers of the levels to draw: all of a few, or else those that tell most."""
    numbers = np.arange(1, len(nested) + 1)
    if len(nested) <= _MOST_NESTED_LEVELS + 1:
        return numbers.tolist()
    bits = [entropy(np.bincount(labels.codes), base=2) for labels in nested]
    gains = np.diff(bits, prepend=0)
    # A level with many more clusters than the flat partition shows only its fine print.
    n_clusters = np.array([len(labels.unique()) for labels in nested])
    gains[n_clusters > 2 * len(flat.unique())] = 0
    best = np.argsort(-gains, kind="stable")[:_MOST_NESTED_LEVELS]
    return sorted(numbers[best[gains[best] >= _LEAST_NEW_BITS]].tolist())


def _grouping(labels: pd.Categorical) -> np.ndarray:
    """Codes that are equal for two partitions that differ only in their clusters' labels."""
    codes, _ = pd.factorize(labels)
    return np.where(labels == UNASSIGNED, -1, codes)


def _default_matrix_size(parts: HeatmapParts) -> tuple[float, float]:
    """Follow scanpy's figure size, but shrink for few rows or columns and grow for their names."""
    content = parts.content
    n_rows = len(parts.present.names)
    usual_side = 1.3 * max(4.0, rcParams["figure.figsize"][1])

    height = usual_side
    if n_rows <= _MOST_NAMED and parts.marked_rows is None:
        height = min(usual_side, 0.25 * n_rows + 1)
        height = max(height, _INCHES_PER_NAME * n_rows)

    if content.shows_pairs:
        width = height
    else:
        n_clusters = len(parts.present.slices(parts.present.result.flat))
        height = max(height, min(_INCHES_PER_CLUSTER * n_clusters, _TALLEST))
        width = min(usual_side, 0.3 * content.n_columns + 0.5)
        if content.column_names is not None and content.n_columns <= _MOST_NAMED:
            width = max(width, _INCHES_PER_NAME * content.n_columns)
    return max(width, 2.0), height
