"""The marks of boundaries: a disc if one is empty, a square if bridged, and a ring if it failed."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import Transform

from ..._adata.downstream.populations import BRIDGED, Boundary
from .._shared.style import INK
from .._shared.text import SMALLEST_FONT

BRIDGE_COLOR = "#0a58ca"

_DIAMETER = 1.35  # of the font size
_UNLETTERED_DIAMETER = 0.55
_LETTER_SIZE = 0.85


def draw_badge(
    ax: Axes,
    transform: Transform,
    xy: tuple[float, float],
    letter: str,
    fontsize: float,
    boundary: Boundary,
) -> None:
    """Draw a boundary's mark. One without a panel has no letter, and is smaller."""
    x, y = xy
    diameter = fontsize * (_DIAMETER if letter else _UNLETTERED_DIAMETER)
    style: dict[str, Any] = {"transform": transform, "clip_on": False, "zorder": 4 if letter else 3}
    marker, ink = ("s", BRIDGE_COLOR) if boundary.verdict == BRIDGED else ("o", INK)
    fill = ink if boundary.holds else "white"
    ax.plot(x, y, marker, ms=diameter, mfc=fill, mec=ink, mew=0.6, **style)
    if letter:
        ax.text(
            x,
            y,
            letter,
            color="white" if boundary.holds else INK,
            size=max(SMALLEST_FONT, _LETTER_SIZE * fontsize),
            weight="bold",
            ha="center",
            va="center_baseline",
            **style,
        )
