"""Saving and showing a figure, as scanpy's settings ask."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from scanpy import logging as logg
from scanpy import settings

Drawn = TypeVar("Drawn", Axes, dict[str, Axes])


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
