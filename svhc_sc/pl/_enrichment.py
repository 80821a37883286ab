from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.lines import Line2D

from .._adata.result.keys import MODULES
from .._core.runtime.arguments import check_integer, check_share
from ._shared.figures import check_size, finish
from ._shared.style import INK, SLANTED, font_size, set_labels, text_inches
from ._shared.tables import Panel, find_table
from ._shared.text import shortened

_NEEDED = ("module", "term", "pvalue", "pvalue_adj", "overlap")
_LONGEST_TERM = 4.0  # inches


def module_enrichment(
    data: pd.DataFrame | AnnData,
    key: str = MODULES,
    *,
    n_terms: int = 3,
    alpha: float = 0.05,
    gene_symbols: str | None = None,
    cmap: str | Colormap = "viridis_r",
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's best terms as dots, sized by the overlap and coloured by significance.

    Only significant pairs have a dot. Modules without any are counted in a note.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_enrichment`, or some of its rows; or the AnnData
        in which it was stored.
    key
        With an AnnData, the ``key`` of that call.
    n_terms
        The most terms to choose for each module.
    alpha
        The largest adjusted p-value that is drawn.
    gene_symbols
        With an AnnData, a column of ``.var`` for the hubs that stand in for missing names.
    cmap
        The colour map.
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
    check_integer("n_terms", n_terms, 1)
    check_share("alpha", alpha)
    palette = colormaps.get_cmap(cmap)
    table, captions = find_table(data, key, "enrichment", _NEEDED, gene_symbols)
    rank, labels = pd.factorize(table["module"])
    rows = table.astype({"term": str}).iloc[np.lexsort((table["pvalue"], rank))]
    rows = rows[rows["pvalue_adj"] <= alpha]
    rows = rows[rows["term"].isin(best := rows.groupby("module").head(n_terms)["term"].unique())]
    x, shown = pd.factorize(rows["module"])
    size, modules = font_size(), [captions[label] for label in shown]
    terms, modules = (
        shortened(best, size, _LONGEST_TERM),
        shortened(modules, size, _LONGEST_TERM / 2),
    )
    width = max(size / 34 * len(modules), 1.0) + text_inches(terms, size) + 1.5
    height = size / 42 * len(terms) + 0.7 * text_inches(modules, size) + 0.8
    panel = Panel.of(ax, check_size(figsize), (max(4.0, width), max(3.0, height)), title)
    if rows.empty:
        panel.say(f"no term has an adjusted p ≤ {alpha:g}")
        return finish(panel.ax, "module_enrichment", show, in_users_axes=panel.is_users)

    ax, size = panel.ax, panel.size
    term_size = panel.font_for(len(terms), 0.72 * panel.height)
    module_size = panel.font_for(len(modules), 0.3 * panel.width)
    largest = 1.3 * min(term_size, module_size)
    most = rows["overlap"].max()
    dots = ax.scatter(
        x,
        pd.Index(best).get_indexer(rows["term"]),
        s=largest**2 * rows["overlap"] / most,
        c=-np.log10(np.maximum(rows["pvalue_adj"], 1e-300)),
        cmap=palette,
        vmin=-np.log10(alpha),
        edgecolors=INK,
        linewidths=0.3,
        zorder=3,
    )
    set_labels(ax.yaxis, range(len(terms)), panel.fitted(terms, 0.42 * panel.width), term_size)
    set_labels(
        ax.xaxis,
        range(len(modules)),
        panel.fitted(modules, 0.25 * panel.height),
        module_size,
        **SLANTED,
    )
    ax.set(xlim=(-0.7, len(modules) - 0.3), ylim=(len(terms) - 0.3, -0.7))
    ax.grid(color="#e8e8e8", linewidth=0.4)
    panel.colorbar(dots, "−log₁₀ adjusted p")
    _size_key(panel, int(rows["overlap"].min()), int(most), largest)
    n_without = len(labels) - len(shown)
    panel.note(
        f"Fisher's exact test, adjusted p ≤ {alpha:g}."
        + f" No term for {n_without} of {len(labels)} modules." * bool(n_without)
    )
    return finish(ax, "module_enrichment", show, in_users_axes=panel.is_users)


def _size_key(panel: Panel, least: int, most: int, largest: float) -> None:
    counts = sorted({least, round(np.sqrt(most * least)), most})
    dot: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "white", "mec": INK, "mew": 0.4}
    handles = [Line2D([], [], markersize=largest * np.sqrt(n / most), **dot) for n in counts]
    panel.key(handles, [f"{n} gene{'s' * (n > 1)}" for n in counts])
