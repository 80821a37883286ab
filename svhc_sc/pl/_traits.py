from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .._adata.derived import read_table
from .._adata.tables import listing
from ._finish import finish
from ._style import AS_TYPED, DIVERGING, bare, font_size, set_labels, text_inches

_NEEDED = ("module", "trait", "level", "effect", "pvalue_adj", "follows_depth")
_CAPTION = "adjusted p: * ≤ .05, ** ≤ .01, *** ≤ .001"


def module_traits(
    data: pd.DataFrame | AnnData,
    key: str = "svhc_modules",
    *,
    cmap: str | Colormap = DIVERGING,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's correlation with each trait, starred by its adjusted p-value.

    Modules that mostly follow sequencing depth are labelled so.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_traits`, or some of its rows; or the AnnData in
        which it was stored.
    key
        With an AnnData, the ``key`` of that call.
    cmap
        The colour map, from -1 to 1.
    title
        The axes' title.
    figsize
        In inches, if no ``ax`` is given. By default it grows with the table.
    ax
        Axes to draw into. The figure is then shown only if ``show=True``.
    show
        Whether to show the figure. By default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    table = read_table(data, key, "traits") if hasattr(data, "uns") else data
    if lacking := [name for name in _NEEDED if name not in getattr(table, "columns", ())]:
        msg = f"Expected the output of `sv.tl.module_traits`, but it lacks {listing(lacking)}."
        raise ValueError(msg)
    flags = np.where(table["follows_depth"], " (follows depth)", "")
    row, modules = pd.factorize(table["module"].astype(str) + flags)
    groups = table["group"] if "group" in table else [""] * len(table)
    tests = zip(table["trait"], table["level"], groups, strict=True)
    names = [x + f": {y}" * bool(y) + f" in {group}" * bool(group) for x, y, group in tests]
    column, traits = pd.factorize(np.array(names, dtype=object))
    size, palette = font_size(), colormaps.get_cmap(cmap).with_extremes(bad="#dddddd")

    in_users_axes = ax is not None
    if ax is None:
        width = max(3.2, size / 14 * len(traits) + text_inches(modules, size) + 1.6)
        height = max(2.0, size / 22 * len(modules) + text_inches(traits, size) + 0.9)
        ax = plt.figure(figsize=figsize or (width, height), layout="constrained").add_subplot()
    bare(ax, frame=True)
    if title:
        ax.set_title(title, **AS_TYPED)
    if table.empty:
        ax.text(0.5, 0.5, "no modules", ha="center", va="center", transform=ax.transAxes)
        return finish(ax, "module_traits", show, in_users_axes=in_users_axes)

    effects = np.full((len(modules), len(traits)), np.nan)
    effects[row, column] = table["effect"]
    image = ax.imshow(effects, cmap=palette, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    for y, x, effect, pvalue in zip(row, column, table["effect"], table["pvalue_adj"], strict=True):
        if not np.isnan(effect):
            stars = "*" * sum(pvalue <= level for level in (0.05, 0.01, 0.001))
            dark = np.dot(palette((effect + 1) / 2)[:3], (0.3, 0.59, 0.11)) < 0.5
            style = {"ha": "center", "va": "center", "color": "white" if dark else "black"}
            ax.text(x, y, f"{round(effect, 2) + 0:.2f}{stars}", size=0.85 * size, fontdict=style)
    set_labels(ax.yaxis, range(len(modules)), list(modules), size)
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    set_labels(ax.xaxis, range(len(traits)), list(traits), size, **slanted)
    ax.set_ylabel("module", size=size)
    ax.set_xlabel(_CAPTION, size=0.85 * size)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6, aspect=15, ticks=[-1, 0, 1])
    bar.set_label("correlation", size=size)
    bar.ax.tick_params(labelsize=size, length=2)
    return finish(ax, "module_traits", show, in_users_axes=in_users_axes)
