"""A heatmap's colour bars and legends, set like text: side by side, then on the next line."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Rectangle

from .._shared.style import AS_TYPED, INK, style_colorbar
from .._shared.text import line_inches, shortened, text_inches

MISSING_LABEL = "missing"

# Lengths in line heights, so that they follow the font.
COLORBAR_HEIGHT = 2.6  # with its title and its ticks
_COLORBAR_WIDTH = 9
_SWATCH_WIDTH = 1.0
_SPACE_WIDTH = 0.8

_BOLD_WIDENING = 1.15  # titles are bold, but are measured in regular type
_MOST_ENTRIES_A_LINE = 12  # a bound, so that of thousands of levels only a few are measured


class _PlacedEntry(NamedTuple):
    x: float  # inches
    line: int  # the title is on line 0
    text: str
    color: Any  # None for an entry without a swatch


@dataclass(frozen=True, eq=False)
class Legend:
    """A title, and beneath it a colour bar, entries, or both. Lengths are in inches."""

    title: str
    entries: dict[str, Any]  # each label's colour
    scale: ScalarMappable | None
    fontsize: float
    widest: float
    most_lines: int  # of entries

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def width(self) -> float:
        title_width = text_inches([self._short_title], self.fontsize) * _BOLD_WIDENING
        right_ends = [entry.x + self._entry_width(entry.text) for entry in self._placed_entries]
        return max(self._colorbar_width, title_width, *right_ends)

    @cached_property
    def height(self) -> float:
        n_lines: float = max((entry.line + 1 for entry in self._placed_entries), default=0)
        if self.scale is not None:
            n_lines = max(n_lines, COLORBAR_HEIGHT)
        return n_lines * self.line_height

    def draw_entries(self, ax: Axes) -> None:
        """Draw the title and the entries, with x in inches and y in lines from the top."""
        line_height = self.line_height
        style: dict[str, Any] = {"va": "center", "size": self.fontsize, **AS_TYPED}
        ax.set(xlim=(0, self.width), ylim=(self.height / line_height, 0), facecolor="none")
        ax.text(0, 0.5, self._short_title, weight="bold", **style)
        for entry in self._placed_entries:
            if entry.color is not None:
                swatch = Rectangle(
                    (entry.x, entry.line + 0.15),
                    width=0.7 * line_height,
                    height=0.7,
                    fc=entry.color,
                    ec=INK,
                    lw=0.3,
                    clip_on=False,
                )
                ax.add_patch(swatch)
            ax.text(entry.x + _SWATCH_WIDTH * line_height, entry.line + 0.5, entry.text, **style)

    def draw_colorbar(self, ax: Axes, **style: Any) -> Axes:
        """Draw the colour bar beneath the title in `ax`, and return the bar's axes."""
        assert self.scale is not None
        box = ax.get_position()
        # One line height, as a share of the figure's width and of its height.
        unit_x = box.width / self.width * self.line_height
        unit_y = box.height / self.height * self.line_height
        left = box.x0 + unit_x / 2
        bottom = box.y1 - 1.6 * unit_y
        bar_ax = ax.figure.add_axes((left, bottom, (_COLORBAR_WIDTH - 1) * unit_x, unit_y / 2))

        ax.figure.colorbar(self.scale, cax=bar_ax, orientation="horizontal", **style)
        bar_ax.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
        bar_ax.xaxis.get_offset_text().set_fontsize(self.fontsize)
        style_colorbar(bar_ax, self.fontsize)
        return bar_ax

    @property
    def _short_title(self) -> str:
        return shortened([self.title], self.fontsize, self.widest / _BOLD_WIDENING)[0]

    @property
    def _colorbar_width(self) -> float:
        if self.scale is None:
            return 0.0
        return (_COLORBAR_WIDTH + _SPACE_WIDTH) * self.line_height

    def _entry_width(self, text: str) -> float:
        swatch_and_space = (_SWATCH_WIDTH + _SPACE_WIDTH) * self.line_height
        return text_inches([text], self.fontsize) + swatch_and_space

    @cached_property
    def _placed_entries(self) -> list[_PlacedEntry]:
        """As many entries as fit, then a count of the rest. The one for missing values stays."""
        entries = list(self.entries.items())
        always_shown = []
        if entries and entries[-1][0] == MISSING_LABEL:
            always_shown.append(entries.pop())

        n_shown = min(len(entries), _MOST_ENTRIES_A_LINE * self.most_lines)
        while True:
            shown = entries[:n_shown]
            if n_shown < len(entries):
                shown.append((f"and {len(entries) - n_shown:,} more", None))
            placed = self._set_in_lines(shown + always_shown)
            if n_shown == 0 or placed[-1].line <= self.most_lines:
                return placed
            n_fitting = sum(entry.line <= self.most_lines for entry in placed)
            n_shown = min(n_shown - 1, n_fitting)

    def _set_in_lines(self, entries: Iterable[tuple[str, Any]]) -> list[_PlacedEntry]:
        # The space after a line's last entry may stick out.
        right_edge = self.widest + _SPACE_WIDTH * self.line_height
        placed = []
        x = self._colorbar_width
        line = 1
        for label, color in entries:
            text = shortened([label], self.fontsize, self.widest - 2 * self.line_height)[0]
            width = self._entry_width(text)
            if x > self._colorbar_width and x + width > right_edge:
                x = 0.0
                line += 1
            placed.append(_PlacedEntry(x, line, text, color))
            x += width
        return placed


def arrange_legends(
    legends: Iterable[Legend], width: float
) -> tuple[list[tuple[float, float]], float]:
    """Each legend's top left corner, and the height of them all."""
    corners = []
    x = y = bottom = 0.0
    for legend in legends:
        if x > 0 and x + legend.width > width:
            x = 0.0
            y = bottom + legend.line_height / 3
        corners.append((x, y))
        x = x + legend.width + legend.line_height / 2
        bottom = max(bottom, y + legend.height)
    return corners, bottom
