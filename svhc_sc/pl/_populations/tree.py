"""Drawing the tree of populations, with its root on the left. Both axes count inches.

The branches show the order of the splits and not their heights, which in many dimensions are too
alike to leave room for the badges. All populations begin at one line, and their leaves at another.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..._adata.downstream.populations import BRIDGED
from ..._adata.messages import warn
from .._shared.style import AS_TYPED, FAINT_INK, INK
from .._shared.text import POINTS_PER_INCH, SMALLEST_FONT, fitting_font, shortened, text_inches
from .badges import BRIDGE_COLOR, draw_badge
from .evidence import Evidence, tint
from .layout import POPULATION_GAP, PopulationsLayout

# Lengths in line heights.
_STEM = 0.7
_BAR_WIDTH = 0.45
_SPACE = 0.25
_LARGEST_LEAF_HEIGHT = 3

_INSIDE_SHARE = 0.3  # of the branches' width, for those within the populations
_BOLD_LINE = 1.6
_THIN_LINE = 0.8
_CENTRED: dict[str, Any] = {"va": "center_baseline", **AS_TYPED}


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the clades are. `y` runs down."""

    layout: PopulationsLayout
    leaf_x: float

    @property
    def evidence(self) -> Evidence:
        return self.layout.evidence

    @cached_property
    def leaf_height(self) -> float:
        """The leaves share what the heading and the gaps between populations leave."""
        line = self.layout.line_height
        room = self.layout.row_heights["body"] - line - len(self._sizes) * self._gap
        return min(room / self._sizes.sum(), _LARGEST_LEAF_HEIGHT * line)

    @cached_property
    def leaf_y(self) -> np.ndarray:
        """For each leaf that is drawn, in tree order."""
        population = np.repeat(np.arange(len(self._sizes)), self._sizes)
        leaves = self.leaf_height * (np.arange(len(population)) + 0.5)
        return self.layout.line_height + leaves + self._gap * (population + 0.5)

    def y_of_leaves(self, clade: int) -> np.ndarray:
        spans = self.evidence.result.spans
        start, stop = spans[clade] - spans[self.evidence.root, 0]
        return self.leaf_y[start:stop]

    @cached_property
    def xy(self) -> dict[int, tuple[float, float]]:
        """Each clade's joint."""
        evidence = self.evidence
        populations = list(evidence.populations.values())
        n_above = _steps_to_tips(evidence, evidence.root, tips=populations)
        is_zoomed = evidence.n_leaves < len(evidence.result.names)
        root_x = self.layout.line_height * _STEM * (4 if is_zoomed else 1)
        population_x = root_x
        if len(populations) > 1:
            share = _INSIDE_SHARE if self._sizes.max() > 1 else 0.0
            population_x = self.leaf_x - share * self.leaf_x

        x = _spread(n_above, root_x, population_x)
        for population in populations:
            x |= _spread(_steps_to_tips(evidence, population), population_x, self.leaf_x)

        y: dict[int, float] = {}
        for clade in reversed(list(_from_the_top(evidence, evidence.root))):
            children = evidence.children(clade)
            below = [y[child] for child in children] or self.y_of_leaves(clade)
            y[clade] = float(np.mean(below))
        return {clade: (x[clade], y[clade]) for clade in y}

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The number of leaves in each population."""
        spans = self.evidence.result.spans[list(self.evidence.populations.values())]
        return spans[:, 1] - spans[:, 0]

    @cached_property
    def _gap(self) -> float:
        """The space between two populations. With thin leaves it alone keeps the labels apart."""
        line = self.layout.line_height
        wanted = line * (POPULATION_GAP if self.layout.leaf_font else 1.1)
        room = self.layout.row_heights["body"] - line
        return min(wanted, 0.8 * room / len(self._sizes))


def _from_the_top(evidence: Evidence, top: int, tips: Collection[int] = ()) -> Iterator[int]:
    """Yield a clade and those within it, each before its children, and none below the `tips`."""
    waiting = [top]
    while waiting:
        clade = waiting.pop()
        yield clade
        if clade not in tips:
            waiting.extend(evidence.children(clade))


def _steps_to_tips(evidence: Evidence, top: int, tips: Collection[int] = ()) -> dict[int, int]:
    """For each clade from `top` down, the most branches between it and a tip or a leaf."""
    steps: dict[int, int] = {}
    for clade in reversed(list(_from_the_top(evidence, top, tips))):
        children = [] if clade in tips else evidence.children(clade)
        steps[clade] = max((steps[child] + 1 for child in children), default=0)
    return steps


def _spread(steps: dict[int, int], left: float, right: float) -> dict[int, float]:
    """Put the clades with no steps to go on the right, and that with the most on the left."""
    step_width = (right - left) / max(1, *steps.values())
    return {clade: right - step_width * n_steps for clade, n_steps in steps.items()}


def draw_tree(ax: Axes, layout: PopulationsLayout) -> Axes:
    """Draw the branches, then the leaves' names, then each population's bar and label."""
    line = layout.line_height
    width = layout.column_widths["tree"]
    ax.set(xlim=(0, width), ylim=(layout.row_heights["body"], 0), facecolor="none")

    caption_x = width - text_inches(layout.population_captions, layout.fontsize) - _SPACE * line
    bar_x = caption_x - (_SPACE + _BAR_WIDTH) * line
    leaf_x = bar_x - 2 * _SPACE * line
    names = []
    if layout.leaf_font is not None:
        names = layout.leaf_names(layout.leaf_font)
        leaf_x -= text_inches(names, layout.leaf_font) + _SPACE * line
    places = _Places(layout, leaf_x)

    _draw_branches(ax, places)
    _draw_badges(ax, places)
    for name, y in zip(names, places.leaf_y, strict=False):
        ax.text(leaf_x + _SPACE * line, y, name, size=layout.leaf_font, **_CENTRED)
    _label_populations(ax, places, bar_x, caption_x)
    _draw_bridges(ax, places, bar_x - _SPACE * line)
    heading = _heading(layout)
    ax.text(width, line / 2, heading, size=layout.fontsize, ha="right", color=FAINT_INK, **_CENTRED)
    return ax


def _heading(layout: PopulationsLayout) -> str:
    groupby = layout.evidence.result.params.get("groupby")
    if groupby is None or layout.leaf_font is None:
        return "population (n)"
    room = layout.column_widths["tree"] - text_inches([" | population (n)"], layout.fontsize)
    return f"{shortened([groupby], layout.fontsize, room)[0]} | population (n)"


def _draw_branches(ax: Axes, places: _Places) -> None:
    """The branches of a population have its colour."""
    evidence = places.evidence
    colors = _branch_colors(evidence)
    thin = min(_THIN_LINE, 0.4 * POINTS_PER_INCH * places.leaf_height)
    root_x, root_y = places.xy[evidence.root]
    branches = {evidence.root: [(0.0, root_y), (root_x, root_y)]}
    for clade, (x, y) in places.xy.items():
        for child in evidence.children(clade):
            child_x, child_y = places.xy[child]
            branches[child] = [(x, y), (x, child_y), (child_x, child_y)]
    lines = LineCollection(
        list(branches.values()),
        colors=[colors[clade] for clade in branches],
        linewidths=[_BOLD_LINE if clade in evidence.label_of_clade else thin for clade in branches],
    )
    ax.add_collection(lines)


def _branch_colors(evidence: Evidence) -> dict[int, str]:
    """Within a population, only the side of its best boundary has the full colour."""
    colors = dict.fromkeys([evidence.root, *evidence.label_of_clade], INK)
    side_of = {boundary.clade: boundary.side for boundary in evidence.boundaries}
    for population in evidence.populations.values():
        color = evidence.color_of(population)
        colors |= dict.fromkeys(_from_the_top(evidence, population), tint(color))
        colors |= dict.fromkeys(_from_the_top(evidence, side_of.get(population, population)), color)
        colors[population] = color
    return colors


def _draw_badges(ax: Axes, places: _Places) -> None:
    layout = places.layout
    letters = {boundary.clade: letter for letter, boundary in layout.shown.items()}
    _, root_y = places.xy[layout.evidence.root]
    on_stem = (_STEM * layout.line_height, root_y)  # for the boundary that sets the root apart
    for boundary in layout.evidence.boundaries:
        xy = places.xy.get(boundary.clade, on_stem)
        letter = letters.get(boundary.clade, "")
        draw_badge(ax, ax.transData, xy, letter, layout.fontsize, boundary)


def _draw_bridges(ax: Axes, places: _Places, x: float) -> None:
    """Draw a line along the bars of the populations that are connected."""
    evidence = places.evidence
    for boundary in evidence.boundaries:
        if boundary.verdict == BRIDGED and evidence.contains(boundary.clade):
            y = places.y_of_leaves(boundary.clade)[[0, -1]]
            ax.plot([x, x], y, color=BRIDGE_COLOR, lw=_THIN_LINE)


def _label_populations(ax: Axes, places: _Places, bar_x: float, caption_x: float) -> None:
    layout = places.layout
    populations = layout.evidence.populations.values()
    fontsize = fitting_font(len(populations), layout.row_heights["body"], layout.fontsize)
    if fontsize is None:
        warn(f"{len(populations)} labels may overlap. Pass a taller `figsize`, or `cluster`.")
    bar = (bar_x, bar_x + _BAR_WIDTH * layout.line_height)
    overhang = max(places.leaf_height / 2, layout.line_height / 5)
    for clade, caption in zip(populations, layout.population_captions, strict=True):
        leaf_y = places.y_of_leaves(clade)
        top = leaf_y[0] - overhang
        bottom = leaf_y[-1] + overhang
        ax.fill_between(bar, top, bottom, color=layout.evidence.color_of(clade), lw=0)
        ax.text(caption_x, leaf_y.mean(), caption, size=fontsize or SMALLEST_FONT, **_CENTRED)
