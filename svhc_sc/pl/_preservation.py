"""The plot of how well modules hold in a second data set."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.result.derived import MODULES
from .._adata.result.present import is_about_validated
from .._adata.result.slots import PALETTE
from .._docs import with_shared_docs
from ._clusters import title_with_validation
from ._figures import (
    DOC_AXES,
    DOC_HUB_SYMBOLS,
    DOC_SHOW,
    DOC_TABLE_KEY,
    FAINT_INK,
    INK,
    LIGHT_GREY,
    base_font,
    check_figsize,
    in_own_style,
    save_and_show,
    set_number_ticks,
    text_inches,
)
from ._tables import Panel, table_and_captions

_REQUIRED_COLUMNS = ("module", "n_genes", "n_missing", "correlation", "effect", "preserved")


@in_own_style
@with_shared_docs(key=DOC_TABLE_KEY, gene_symbols=DOC_HUB_SYMBOLS, axes=DOC_AXES, show=DOC_SHOW)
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
    figsize = check_figsize(figsize)
    modules = [captions[label] for label in table["module"]]

    title = title_with_validation(title, is_validated=is_about_validated(table))
    panel = Panel.of(ax, figsize, _default_figsize(modules), title)
    if table.empty:
        panel.add_placeholder("no modules")
    else:
        _draw_correlations(panel, table)
        _label_rows(panel, table, modules)
        panel.add_legend(*panel.ax.get_legend_handles_labels())
    return save_and_show(panel.ax, "module_preservation", show, in_users_axes=panel.in_users_axes)


def _default_figsize(modules: list[str]) -> tuple[float, float]:
    fontsize = base_font()
    width = 4.2 + text_inches(modules, fontsize)
    height = fontsize / 45 * len(modules) + 1.3
    return width, max(2.2, height)


def _draw_correlations(panel: Panel, table: pd.DataFrame) -> None:
    """For each module, draw a line from the random sets' correlation to a dot at the module's."""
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
    set_number_ticks(ax.xaxis, panel.fontsize)
    ax.set_xlabel("mean Pearson correlation", size=panel.fontsize)


def _label_rows(panel: Panel, table: pd.DataFrame, modules: list[str]) -> None:
    """Name each module on the left, and say on the right how many of its genes were found."""
    ax = panel.ax
    n_found = table["n_genes"]
    n_total = n_found + table["n_missing"]
    counts = [f"{found:,}/{total:,}" for found, total in zip(n_found, n_total, strict=True)]
    fontsize = panel.label_rows(modules, counts, "genes found")
    for row in np.flatnonzero(table["correlation"].isna()).tolist():
        ax.text(
            0.03,
            row,
            "not tested",
            size=fontsize,
            va="center",
            color=INK,
            style="italic",
            transform=ax.get_yaxis_transform(),  # x is a share of the width, and y a row
        )
