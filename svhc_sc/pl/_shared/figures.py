"""Making and measuring a figure, and saving and showing it as scanpy's settings ask."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from scanpy import logging as logg
from scanpy import settings

Drawn = TypeVar("Drawn", Axes, dict[str, Axes])
Plot = TypeVar("Plot", bound=Callable[..., Any])

# Type 42 is TrueType, which drawing programs can edit. SVG keeps the characters themselves.
_EDITABLE_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}

# The beginnings of matplotlib's settings. Colours and layouts are made for the defaults of these.
_FIXED_IN_ANY_AXES = ("image.origin", "text.usetex")
_FIXED_IN_OWN_FIGURE = (
    *("axes.", "grid.", "legend.", "lines.", "patch.", "text.", "xtick.", "ytick.", "image.origin"),
    *("figure.autolayout", "figure.constrained_layout", "figure.facecolor", "savefig.facecolor"),
)
_ALWAYS_THE_USERS = ("axes.unicode_minus",)  # their font may lack the sign


@contextmanager
def _default_settings(fixed: tuple[str, ...]) -> Iterator[None]:
    """Not `rc_context`, which would also undo what a notebook sets up at its first figure."""
    users: Any = {name: rcParams[name] for name in rcParams if name.startswith(fixed)}
    rcParams.update({x: rcParamsDefault[x] for x in users if x not in _ALWAYS_THE_USERS})
    try:
        yield
    finally:
        rcParams.update(users)


def in_own_style(plot: Plot) -> Plot:
    """Draw dark on white under any style, with the user's fonts, sizes and colour map."""

    @wraps(plot)
    def call(*args: Any, **options: Any) -> Any:
        fixed = _FIXED_IN_OWN_FIGURE if options.get("ax") is None else _FIXED_IN_ANY_AXES
        with _default_settings(fixed):
            return plot(*args, **options)

    return cast("Plot", call)


class _EditableFigure(Figure):
    """A figure that saves text as text, without a change to the user's settings."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A PdfPages embeds its fonts when it is closed, by the settings of that moment.
        overrides = {} if isinstance(fname, PdfPages) else _EDITABLE_TEXT
        with rc_context(overrides), _default_settings(_FIXED_IN_OWN_FIGURE):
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
