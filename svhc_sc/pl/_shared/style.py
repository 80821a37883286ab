"""The colours of the plots, and the look of their axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

# Names come from the user's data, where a `$` or a `_` is no mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}

DIVERGING_CMAP = "RdBu_r"
INK = "#333333"
FAINT_INK = "#666666"
LIGHT_GREY = "#bbbbbb"


def bare(ax: Axes, *, frame: bool = False) -> Axes:
    """Remove the ticks and the grid, and leave a thin frame or none."""
    ax.set(xticks=[], yticks=[])
    ax.grid(visible=False)  # scanpy's style turns it on
    for spine in ax.spines.values():
        spine.set(visible=frame, linewidth=0.5, color=INK)
    return ax


def set_labels(
    axis: Axis,
    positions: Sequence[float] | np.ndarray,
    labels: Sequence[str],
    fontsize: float,
    **style: Any,
) -> None:
    """Write names along an axis, without tick marks."""
    texts = [str(label) for label in labels]
    axis.set_ticks(positions, texts, fontsize=fontsize, **AS_TYPED, **style)
    axis.set_tick_params(length=0, pad=2)


def set_number_ticks(axis: Axis, fontsize: float) -> None:
    """Mark a few round numbers along an axis."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_tick_params(labelsize=fontsize, length=2, width=0.5)


def style_colorbar(ax: Axes, fontsize: float) -> None:
    ax.tick_params(labelsize=fontsize, length=1.5, pad=1, width=0.4)
    ax.spines["outline"].set_linewidth(0.4)
