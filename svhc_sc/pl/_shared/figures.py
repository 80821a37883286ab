"""Making and measuring a figure, and saving and showing it as scanpy's settings ask."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from scanpy import logging as logg
from scanpy import settings

Drawn = TypeVar("Drawn", Axes, dict[str, Axes])

# Type 42 is TrueType, which drawing programs can edit. SVG keeps the characters themselves.
_EDITABLE_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}


class _EditableFigure(Figure):
    """A figure that saves text as text, without a change to the user's settings."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A PdfPages embeds its fonts when it is closed, by the settings of that moment.
        overrides = {} if isinstance(fname, PdfPages) else _EDITABLE_TEXT
        with rc_context(overrides):
            super().savefig(fname, **options)


def check_figsize(figsize: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the user's `figsize` as two floats."""
    if figsize is None:
        return None
    with suppress(TypeError, ValueError):
        width, height = map(float, figsize)
        if all(0 < inches < float("inf") for inches in (width, height)):
            return width, height
    msg = f"`figsize` must be a width and a height in inches, not {figsize!r}."
    raise ValueError(msg)


def new_figure(figsize: tuple[float, float], layout: str = "constrained") -> Figure:
    return plt.figure(figsize=figsize, layout=layout, FigureClass=_EditableFigure)


def size_in_inches(ax: Axes, *, whole_figure: bool = False) -> np.ndarray:
    """The width and height of the axes, or of their figure."""
    box = ax.figure.bbox if whole_figure else ax.bbox
    return np.divide(box.size, ax.figure.dpi)


def lay_out_now(ax: Axes) -> None:
    """Give the axes their final size, which they would otherwise get only when they are drawn."""
    figure = ax.figure.figure  # that of a SubFigure is the whole one
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)


def save_and_show(
    drawn: Drawn, plot_name: str, show: bool | None, *, in_users_axes: bool = False
) -> Drawn | None:
    """End a plot as scanpy does, and return the axes unless the figure is shown.

    A figure that the user is still composing is not saved, and is shown only on request.
    """
    if settings.autosave and not in_users_axes:
        filename = f"{plot_name}{settings.plot_suffix}.{settings.file_format_figs}"
        path = Path(settings.figdir, filename)
        path.parent.mkdir(parents=True, exist_ok=True)
        logg.warning(f"saving figure to file {path}")
        plt.savefig(path, bbox_inches="tight")
    if show is None:
        show = settings.autoshow and not in_users_axes
    if show:
        plt.show()
        return None
    return drawn
