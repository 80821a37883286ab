"""What all plots share: text that is drawn as typed, and that fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from scipy.optimize import isotonic_regression

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
SMALLEST_FONT = 5.0
DIVERGING = "RdBu_r"
INK = "#333333"
MISSING = "#bbbbbb"
LINE = 1.3  # of the font size


def font_size(width: float = np.inf) -> float:
    """In points: scanpy's font size, reduced for many labels, and in a figure of this `width`."""
    for_page = max(6.0, 4 + 4 * width / 7) if width <= 8 else np.inf
    return max(SMALLEST_FONT, min(0.75 * rcParams["font.size"], for_page))


def fitting_font(n_labels: int, inches: float, largest: float) -> float | None:
    """The size at which so many lines fit side by side, or None if they could not be read."""
    size = min(largest, 0.9 * 72 * inches / n_labels)
    return size if size >= SMALLEST_FONT else None


def text_inches(texts: Iterable[str], size: float) -> float:
    """The width of the widest text."""
    font = FontProperties(size=size)
    longest = sorted((line for text in texts for line in text.splitlines()), key=len)[-20:]
    widths = [text_to_path.get_text_width_height_descent(x, font, ismath=False)[0] for x in longest]
    return 1.05 * max(widths, default=0.0) / 72


def set_labels(axis: Axis, places: Any, labels: Sequence[str], size: float, **style: Any) -> None:
    axis.set_ticks(places, [str(label) for label in labels], fontsize=size, **AS_TYPED, **style)
    axis.set_tick_params(length=0, pad=2)


def bare(ax: Axes, *, frame: bool = False) -> Axes:
    ax.set(xticks=[], yticks=[])
    ax.grid(visible=False)
    for spine in ax.spines.values():
        spine.set(visible=frame, linewidth=0.5, color=INK)
    return ax


def room_of(ax: Axes, *, whole_figure: bool = False) -> np.ndarray:
    """Width and height in inches."""
    return np.divide((ax.figure if whole_figure else ax).bbox.size, ax.figure.dpi)


def settle(ax: Axes) -> None:
    """Lay the figure out now, so that the axes have their final size."""
    if (engine := ax.figure.get_layout_engine()) is not None:
        engine.execute(ax.figure)  # type: ignore[arg-type]


def spread(wanted: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """The positions nearest to the ascending `wanted` that are `gap` apart and within bounds."""
    steps = gap * np.arange(len(wanted))
    packed = isotonic_regression(wanted - steps).x
    return np.clip(packed, low, max(low, high - steps[-1])) + steps
