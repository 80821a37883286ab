"""The round marks that stand for boundaries: filled if one holds, and hollow if not."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import Transform

from .._shared.style import INK
from .._shared.text import SMALLEST_FONT

_DIAMETER = 1.35  # of the font size
_UNLETTERED_DIAMETER = 0.55
_LETTER_SIZE = 0.85


def draw_badge(
    ax: Axes,
    transform: Transform,
    xy: tuple[float, float],
    letter: str,
    fontsize: float,
    *,
    holds: bool,
) -> None:
    """Draw a boundary's mark. One without a panel has no letter, and is smaller."""
    x, y = xy
    diameter = fontsize * (_DIAMETER if letter else _UNLETTERED_DIAMETER)
    style: dict[str, Any] = {"transform": transform, "clip_on": False, "zorder": 4 if letter else 3}
    fill = INK if holds else "white"
    ax.plot(x, y, "o", ms=diameter, mfc=fill, mec=INK, mew=0.6, **style)
    if letter:
        ax.text(
            x,
            y,
            letter,
            color="white" if holds else INK,
            size=max(SMALLEST_FONT, _LETTER_SIZE * fontsize),
            weight="bold",
            ha="center",
            va="center_baseline",
            **style,
        )
