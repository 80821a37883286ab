"""Making a figure, and saving and showing it as scanpy's settings ask."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from matplotlib import pyplot as plt
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from scanpy import logging as logg
from scanpy import settings

Drawn = TypeVar("Drawn", Axes, dict[str, Axes])
_EDITABLE_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}


class _Editable(Figure):
    """Saves text as text, without a change to the user's settings."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A PdfPages embeds its fonts when it is closed, by the settings of that moment.
        with rc_context({} if isinstance(fname, PdfPages) else _EDITABLE_TEXT):
            super().savefig(fname, **options)


def new_figure(size: tuple[float, float], layout: str = "constrained") -> Figure:
    return plt.figure(figsize=size, layout=layout, FigureClass=_Editable)


def check_size(figsize: Any) -> tuple[float, float] | None:
    if figsize is None:
        return None
    with suppress(TypeError, ValueError):
        width, height = map(float, figsize)
        if 0 < min(width, height) <= max(width, height) < float("inf"):
            return width, height
    msg = f"`figsize` must be a width and a height in inches, not {figsize!r}."
    raise ValueError(msg)


def finish(
    drawn: Drawn, name: str, show: bool | None, *, in_users_axes: bool = False
) -> Drawn | None:
    """A figure that the user is still composing is not saved, and shown only on request."""
    if settings.autosave and not in_users_axes:
        path = Path(settings.figdir, f"{name}{settings.plot_suffix}.{settings.file_format_figs}")
        path.parent.mkdir(parents=True, exist_ok=True)
        logg.warning(f"saving figure to file {path}")
        plt.savefig(path, bbox_inches="tight")
    if (settings.autoshow and not in_users_axes) if show is None else show:
        plt.show()
        return None
    return drawn
