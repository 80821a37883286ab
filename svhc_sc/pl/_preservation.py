from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._adata.result.colors import PALETTE
from .._adata.result.keys import MODULES
from ._shared.figures import check_size, finish
from ._shared.style import INK, MISSING, font_size, set_labels, text_inches
from ._shared.tables import Panel, find_table

_NEEDED = ("module", "n_genes", "n_missing", "correlation", "effect", "preserved")


def module_preservation(
    data: pd.DataFrame | AnnData,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's mean correlation in the second data set, beside that of random sets.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_preservation`, or some of its rows; or the
        second data set, in which it was stored.
    key
        With an AnnData, the ``key`` of that call.
    gene_symbols
        Accepted as by every plot. This one shows no genes.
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
    table, captions = find_table(data, key, "preservation", _NEEDED, gene_symbols)
    modules, size = [captions[label] for label in table["module"]], font_size()
    default = 3.8 + text_inches(modules, size), max(2.2, size / 45 * len(modules) + 1.3)
    panel = Panel.of(ax, check_size(figsize), default, title)
    if table.empty:
        panel.say("no modules")
        return finish(panel.ax, "module_preservation", show, in_users_axes=panel.is_users)

    ax, size, y = panel.ax, panel.size, np.arange(len(table))
    observed, tested = table["correlation"].to_numpy(), table["correlation"].notna().to_numpy()
    random = observed - table["effect"].to_numpy()
    preserved = table["preserved"].fillna(False).to_numpy(bool)
    ax.hlines(y[tested], random[tested], observed[tested], color=MISSING, linewidth=0.8)
    kinds: list[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]] = [
        ("preserved", preserved, observed, {"color": PALETTE[0]}),
        ("not preserved", tested & ~preserved, observed, {"fc": "white", "ec": PALETTE[5]}),
        ("random sets", tested, random, {"color": INK, "marker": "|"}),
    ]
    for name, chosen, x, style in kinds:
        ax.scatter(
            x[chosen], y[chosen], s=0.5 * size**2, linewidths=0.8, zorder=3, label=name, **style
        )
    row_size = panel.font_for(len(modules), 0.75 * panel.height)
    for place in y[~tested]:
        ax.text(
            0.03,
            place,
            "not tested",
            size=row_size,
            va="center",
            color=INK,
            style="italic",
            transform=ax.get_yaxis_transform(),
        )
    set_labels(ax.yaxis, y, panel.fitted(modules, 0.3 * panel.width), row_size)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.tick_params(axis="x", labelsize=size, length=2, width=0.5)
    ax.set_xlabel("mean Pearson correlation", size=size)
    found = ax.secondary_yaxis("right")
    counts = zip(table["n_genes"], table["n_genes"] + table["n_missing"], strict=True)
    set_labels(found.yaxis, y, [f"{used:,}/{all_:,}" for used, all_ in counts], row_size)
    found.set_ylabel("genes found", size=size)
    found.spines["right"].set_visible(False)
    panel.key(*ax.get_legend_handles_labels())
    return finish(ax, "module_preservation", show, in_users_axes=panel.is_users)
