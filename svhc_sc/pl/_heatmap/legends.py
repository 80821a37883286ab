"""A heatmap's colour bars and keys, set like text: side by side, then on the next line."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Rectangle

from .._shared.style import AS_TYPED, INK, LINE, text_inches
from .._shared.text import shortened

_BAR_LINES, _SWATCH, _SPACE = 9, 1.0, 0.8  # in lines


@dataclass(frozen=True, eq=False)
class Legend:
    """A title, and beneath it a colour bar, entries, or both. Lengths are in inches."""

    title: str
    entries: dict[str, Any]
    scale: ScalarMappable | None
    size: float
    widest: float
    most_lines: int

    @property
    def line(self) -> float:
        return LINE * self.size / 72

    @cached_property
    def extent(self) -> tuple[float, float]:
        ends = [x + self._width(text) for x, _, text, _ in self._placed]
        width = max(self._bar_width, text_inches([self._title], self.size) * 1.15, *ends)
        n_lines = max([2.6 * (self.scale is not None), *(y + 1 for _, y, _, _ in self._placed)])
        return width, n_lines * self.line

    def draw(self, ax: Axes, **bar_style: Any) -> Axes | None:
        """Returns the colour bar's axes."""
        (width, height), line = self.extent, self.line
        ax.set(xlim=(0, width), ylim=(height / line, 0), facecolor="none")
        ax.text(0, 0.5, self._title, va="center", size=self.size, weight="bold", **AS_TYPED)
        for x, y, text, color in self._placed:
            if color is not None:
                ax.add_patch(
                    Rectangle(
                        (x, y + 0.15), 0.7 * line, 0.7, fc=color, ec=INK, lw=0.3, clip_on=False
                    )
                )
            ax.text(x + _SWATCH * line, y + 0.5, text, va="center", size=self.size, **AS_TYPED)
        if self.scale is None:
            return None
        place = ax.get_position()
        across, down = place.width / width * line, place.height / height * line
        box = place.x0 + across / 2, place.y1 - 1.6 * down, (_BAR_LINES - 1) * across, down / 2
        bar = ax.figure.colorbar(
            self.scale, cax=ax.figure.add_axes(box), orientation="horizontal", **bar_style
        )
        bar.ax.locator_params(nbins=3)
        bar.ax.tick_params(labelsize=self.size, length=1.5, pad=1, width=0.4)
        bar.ax.xaxis.get_offset_text().set_fontsize(self.size)
        bar.ax.spines["outline"].set_linewidth(0.4)
        return bar.ax

    @property
    def _title(self) -> str:
        return shortened([self.title], self.size, self.widest / 1.15)[0]

    @property
    def _bar_width(self) -> float:
        return (_BAR_LINES + _SPACE) * self.line * (self.scale is not None)

    def _width(self, text: str) -> float:
        return text_inches([text], self.size) + (_SWATCH + _SPACE) * self.line

    @cached_property
    def _placed(self) -> list[tuple[float, int, str, Any]]:
        """(x, line, text, colour). Those that do not fit are counted, but "missing" is kept."""
        entries = list(self.entries.items())
        last = [entries.pop()] if entries and entries[-1][0] == "missing" else []
        n_shown = min(len(entries), 12 * self.most_lines)
        while True:
            more = [(f"and {len(entries) - n_shown:,} more", None)] * (n_shown < len(entries))
            placed = list(self._flow([*entries[:n_shown], *more, *last]))
            if not n_shown or placed[-1][1] <= self.most_lines:
                return placed
            n_shown = min(n_shown - 1, sum(y <= self.most_lines for _, y, _, _ in placed))

    def _flow(self, entries: Iterable[tuple[str, Any]]) -> Iterator[tuple[float, int, str, Any]]:
        x, y = self._bar_width, 1
        for label, color in entries:
            text = shortened([label], self.size, self.widest - 2 * self.line)[0]
            if x > self._bar_width and x + self._width(text) > self.widest + _SPACE * self.line:
                x, y = 0.0, y + 1
            yield x, y, text, color
            x += self._width(text)


def arrange(legends: Iterable[Legend], width: float) -> tuple[list[tuple[float, float]], float]:
    """Each one's top left corner, and the height of all."""
    corners, x, y, bottom = [], 0.0, 0.0, 0.0
    for legend in legends:
        if x and x + legend.extent[0] > width:
            x, y = 0.0, bottom + legend.line / 3
        corners.append((x, y))
        x, bottom = x + legend.extent[0] + legend.line / 2, max(bottom, y + legend.extent[1])
    return corners, bottom
