"""How much room the tree, the panels and the notes get.

The tree is on the left, the panels are beside it in rows, and the notes run beneath both. Without
a `figsize` the figure grows with what it shows. With one, it has as many panels as can be read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt
from string import ascii_uppercase

from ..._adata.downstream.populations import Boundary
from .._shared.text import (
    TITLE_SCALE,
    base_font,
    fitting_font,
    line_inches,
    shortened,
    text_inches,
    wrapped,
)
from .evidence import Evidence, is_drawn_as_points
from .notes import note_sentences

MOST_PANELS = 18  # three by six fill a page

# Lengths in line heights, so that they follow the font.
_PANEL_WIDTH = 12.5
_PANEL_HEIGHT = 9.5
_SMALLEST_PANEL_WIDTH = 10.5
_SMALLEST_PANEL_HEIGHT = 7
_POINTS_PANEL_HEIGHT = 8  # if no panel has a histogram
_LARGEST_GROWTH = 1.1  # of a panel's height, where there is room to spare
_TREE_WIDTH = 9  # without its labels, and with few populations
_WIDTH_PER_POPULATION = 0.2
_WIDEST_TREE = 24
_LONGEST_LABEL = 12
_MARGIN = 0.5
POPULATION_GAP = 0.5
_LEAF_HEIGHT = 0.8
_SMALLEST_LEAF_HEIGHT = 0.6
_POPULATION_HEIGHT = 1.5
_SMALLEST_POPULATION_HEIGHT = 0.85

_MOST_COLUMNS = 3
_MOST_NAMED = 100  # leaves up to which the default figure grows, so that their names can be read
_TREE_SHARE = 0.4  # of a given width
_LABEL_SHARE = 0.14  # of a given width, for the leaves' names and again for the populations'


@dataclass(frozen=True, eq=False)
class PopulationsLayout:
    """Lengths are in inches."""

    evidence: Evidence
    figsize: tuple[float, float] | None
    unwrapped_title: str

    @property
    def fontsize(self) -> float:
        return base_font(self.figsize[0]) if self.figsize else base_font()

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def column_widths(self) -> dict[str, float]:
        """The columns of the figure's grid, from the left."""
        margin = _MARGIN * self.line_height
        tree = self._tree_width
        panels = self._width - tree - 2 * margin
        return {"left": margin, "tree": tree, "panels": panels, "right": margin}

    @cached_property
    def row_heights(self) -> dict[str, float]:
        """The rows of the figure's grid, from the top."""
        notes = self._height_of(self.notes)
        return {
            "top": self._top_height,
            "body": self._body_height(notes),
            "notes": notes,
        }

    @property
    def title(self) -> str:
        return wrapped(self.unwrapped_title, TITLE_SCALE * self.fontsize, self._text_width)

    @cached_property
    def shown(self) -> dict[str, Boundary]:
        """The boundaries that get a panel, by letter: those that hold, and then the others."""
        kept = self.evidence.boundaries[: self._n_panels]
        holding = [boundary for boundary in kept if boundary.holds]
        failed = [boundary for boundary in kept if not boundary.holds]
        failed.sort(key=lambda boundary: self.evidence.result.spans[boundary.clade, 0])
        return dict(zip(ascii_uppercase, holding + failed, strict=False))

    @cached_property
    def n_columns(self) -> int:
        n_boundaries = len(self.evidence.boundaries)
        if self.figsize is None:
            n_beside_tree = max(1, int(self._tree_height / self._panel_height))
            n_needed = min(ceil(sqrt(n_boundaries)), ceil(n_boundaries / n_beside_tree))
            return _MOST_COLUMNS if n_boundaries > MOST_PANELS else min(_MOST_COLUMNS, n_needed)
        n_fitting = self.column_widths["panels"] / (_SMALLEST_PANEL_WIDTH * self.line_height)
        return max(1, min(n_boundaries, int(n_fitting)))

    @property
    def panel_size(self) -> tuple[float, float]:
        """The width and height of a panel, with its labels."""
        width = self.column_widths["panels"] / self.n_columns
        height = self.row_heights["body"] / self._n_rows(len(self.shown))
        return width, min(height, _LARGEST_GROWTH * self._panel_height * self.line_height)

    @cached_property
    def notes(self) -> str:
        return self._notes(self._n_panels)

    @cached_property
    def population_captions(self) -> list[str]:
        """Each population's label and size, in tree order."""
        evidence = self.evidence
        captions = [
            f"{evidence.caption_of(clade)} ({evidence.n_cells(clade):,})"
            for clade in evidence.populations.values()
        ]
        return shortened(captions, self.fontsize, self._label_room)

    @cached_property
    def leaf_font(self) -> float | None:
        """None if the leaves' names could not be read."""
        gaps = len(self.evidence.populations) * POPULATION_GAP * self.line_height
        room = self.row_heights["body"] - self.line_height - gaps
        return fitting_font(self.evidence.n_leaves, room, 0.9 * self.fontsize)

    def leaf_names(self, fontsize: float) -> list[str]:
        """In tree order."""
        result = self.evidence.result
        names = result.names[result.members(self.evidence.root)]
        return shortened(names, fontsize, self._label_room)

    @property
    def _label_room(self) -> float:
        if self.figsize is None:
            return _LONGEST_LABEL * self.line_height
        return _LABEL_SHARE * self.figsize[0]

    @cached_property
    def _tree_width(self) -> float:
        if self.figsize is not None:
            share = _TREE_SHARE if self.evidence.boundaries else 2 * _TREE_SHARE
            return share * self.figsize[0]
        labels = text_inches(self.population_captions, self.fontsize)
        if self.evidence.n_leaves <= _MOST_NAMED:
            labels += text_inches(self.leaf_names(self.fontsize), 0.8 * self.fontsize)
        branches = _TREE_WIDTH + _WIDTH_PER_POPULATION * len(self.evidence.populations)
        return min(branches, _WIDEST_TREE) * self.line_height + labels

    @property
    def _width(self) -> float:
        if self.figsize is not None:
            return self.figsize[0]
        # A lone panel is wider, which also gives the notes room.
        panels = max(1.4, self.n_columns) * _PANEL_WIDTH
        return self._tree_width + (panels + 2 * _MARGIN) * self.line_height

    @property
    def _text_width(self) -> float:
        return self._width - 2 * _MARGIN * self.line_height

    @property
    def _top_height(self) -> float:
        return self.line_height * (_MARGIN + TITLE_SCALE * len(self.title.splitlines()))

    def _height_of(self, notes: str) -> float:
        return self.line_height * (len(notes.splitlines()) + 2 * _MARGIN)

    def _body_height(self, notes_height: float) -> float:
        if self.figsize is not None:
            height = self.figsize[1]
            return max(height / 4, height - self._top_height - notes_height)
        panels = self._panel_height * self._n_rows(self._n_panels)
        return self.line_height * max(panels, self._tree_height)

    @property
    def _panel_height(self) -> float:
        """The line heights that a panel should have."""
        if all(is_drawn_as_points(boundary) for boundary in self.evidence.boundaries):
            return _POINTS_PANEL_HEIGHT
        return _PANEL_HEIGHT

    @property
    def _tree_height(self) -> float:
        """The line heights that the tree's labels need."""
        n_leaves = self.evidence.n_leaves
        n_populations = len(self.evidence.populations)
        leaves = 0.0
        if n_leaves <= _MOST_NAMED:
            leaf_height = _LEAF_HEIGHT if n_leaves <= _MOST_NAMED / 2 else _SMALLEST_LEAF_HEIGHT
            leaves = leaf_height * n_leaves + POPULATION_GAP * n_populations + 1
        is_crowded = n_populations > _MOST_NAMED / 2
        population_height = _SMALLEST_POPULATION_HEIGHT if is_crowded else _POPULATION_HEIGHT
        return max(leaves, population_height * (n_populations + 2))

    def _n_rows(self, n_panels: int) -> int:
        return ceil(n_panels / self.n_columns) if n_panels else 0

    @cached_property
    def _n_panels(self) -> int:
        n_panels = min(len(self.evidence.boundaries), MOST_PANELS)
        if self.figsize is None:
            return n_panels
        while n_panels > 1:
            room = self._body_height(self._height_of(self._notes(n_panels)))
            if self._n_rows(n_panels) * _SMALLEST_PANEL_HEIGHT * self.line_height <= room:
                break
            n_panels = self.n_columns * (self._n_rows(n_panels) - 1) or 1
        return n_panels

    def _notes(self, n_panels: int) -> str:
        sentences = note_sentences(self.evidence, n_panels)
        return wrapped(" ".join(sentences), self.fontsize, self._text_width)
