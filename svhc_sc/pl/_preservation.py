"""The plot of how well modules hold in a second data set."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.result.slots import PALETTE
from ._figures import FAINT_INK, INK, LIGHT_GREY, base_font, in_own_style, text_inches
from ._tables import Panel, table_and_captions, with_table_docs

_REQUIRED_COLUMNS = ("module", "n_genes", "n_missing", "correlation", "effect", "preserved")


@in_own_style
@with_table_docs
def module_preservation(
    data: pd.DataFrame | AnnData,
    key: str | None = None,
    *,
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's mean correlation in the second data set, the first, and random sets.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_preservation`, or some of its rows; or the
        second data set, in which it was stored.
    {key}
    {gene_symbols}
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.tl.module_preservation : Makes the table.

    Examples
    --------
    Find modules in one half of the cells, and see whether they hold in the other.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.planted_modules(n_cells=1000, n_genes=500)
    >>> reference = adata[:500].copy()
    >>> other = adata[500:].copy()
    >>> sv.tl.modules(reference)
    >>> table = sv.tl.module_preservation(other, reference)
    >>> ax = sv.pl.module_preservation(table, show=False)
    >>> ax.get_xlabel()
    'mean Pearson correlation'
    """
    table, captions = table_and_captions(data, key, "preservation", _REQUIRED_COLUMNS, gene_symbols)
    modules = [captions[label] for label in table["module"]]
    width = 4.2 + text_inches(modules, base_font())
    height = max(2.2, base_font() / 45 * len(modules) + 1.3)
    panel = Panel(table, title, ax, figsize, (width, height))
    if table.empty:
        return panel.finish("module_preservation", show, instead="no modules")

    ax = panel.ax
    rows = np.arange(len(table))
    observed = table["correlation"].to_numpy()
    by_chance = observed - table["effect"].to_numpy()  # the effect is the excess over random sets
    tested = table["correlation"].notna().to_numpy()
    preserved = table["preserved"].fillna(False).to_numpy(bool)

    def draw_points(correlations: np.ndarray, chosen: np.ndarray, **style: Any) -> None:
        area = 0.5 * panel.fontsize**2
        ax.scatter(correlations[chosen], rows[chosen], s=area, linewidths=0.8, zorder=3, **style)

    ax.hlines(rows[tested], by_chance[tested], observed[tested], color=LIGHT_GREY, linewidth=0.8)
    draw_points(observed, preserved, label="preserved", color=PALETTE[0])
    draw_points(observed, tested & ~preserved, label="not preserved", fc="white", ec=PALETTE[5])
    draw_points(by_chance, tested, label="random sets", color=INK, marker="|")
    if "reference_correlation" in table and table["reference_correlation"].notna().any():
        in_reference = table["reference_correlation"].to_numpy()
        draw_points(in_reference, tested, label="reference", color=FAINT_INK, marker="x")
    panel.add_legend(*ax.get_legend_handles_labels())

    counts = [f"{row.n_genes:,}/{row.n_genes + row.n_missing:,}" for row in table.itertuples()]
    fontsize = panel.label_correlations(modules, counts, "genes found")
    style: dict[str, Any] = {"size": fontsize, "va": "center", "color": INK, "style": "italic"}
    for row in rows[~tested]:
        ax.text(0.03, row, "not tested", transform=ax.get_yaxis_transform(), **style)
    return panel.finish("module_preservation", show)
