"""The plot of how tightly modules hold together in each condition."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.columns import storable_name
from .._adata.result.derived import MODULES, SIGNIFICANT, correlations_by_group
from .._adata.result.present import is_about_validated
from .._adata.result.slots import PALETTE
from .._docs import with_shared_docs
from ._clusters import title_with_validation
from ._figures import (
    DOC_AXES,
    DOC_HUB_SYMBOLS,
    DOC_SHOW,
    DOC_TABLE_KEY,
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

_REQUIRED_COLUMNS = ("module", "group", "versus", "pvalue_adj")
_NOTE = f"Dark line: adjusted p ≤ {SIGNIFICANT}, beyond what a higher mean or depth explains."
_MARKERS = "osD^v"  # so that groups differ in grey too, and beyond the palette's length


@in_own_style
@with_shared_docs(key=DOC_TABLE_KEY, gene_symbols=DOC_HUB_SYMBOLS, axes=DOC_AXES, show=DOC_SHOW)
def module_coexpression(
    data: pd.DataFrame | AnnData,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's mean correlation in each group. A dark line joins groups that differ.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_coexpression`, or some of its rows; or the AnnData
        in which it was stored.
    {key}
    {gene_symbols}
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.tl.module_coexpression : Makes the table.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> adata = sv.datasets.blood("bulk")
    >>> sv.pp.normalize_bulk(adata)
    >>> sv.tl.modules(adata)
    >>> table = sv.tl.module_coexpression(adata, "sex")
    >>> ax = sv.pl.module_coexpression(adata, show=False)
    >>> ax.get_xlabel()
    'mean Pearson correlation'
    """
    table, captions = table_and_captions(data, key, "coexpression", _REQUIRED_COLUMNS, gene_symbols)
    figsize = check_figsize(figsize)
    by_module = table.drop_duplicates("module").set_index("module")
    correlations = correlations_by_group(by_module)
    modules = [captions[label] for label in correlations.index]

    title = title_with_validation(title, is_validated=is_about_validated(table))
    panel = Panel.of(ax, figsize, _default_figsize(modules, list(correlations)), title)
    if table.empty:
        panel.add_placeholder("no modules")
    else:
        _draw_differences(panel, table, correlations)
        _draw_groups(panel, correlations)
        _label_rows(panel, table, modules)
        panel.add_notes([_NOTE])
    return save_and_show(panel.ax, "module_coexpression", show, in_users_axes=panel.in_users_axes)


def _default_figsize(modules: list[str], groups: list[str]) -> tuple[float, float]:
    fontsize = base_font()
    width = 4.2 + text_inches(modules, fontsize)
    height = fontsize / 45 * (len(modules) + len(groups) / 3) + 1.5
    return width, max(2.2, height)


def _draw_differences(panel: Panel, table: pd.DataFrame, correlations: pd.DataFrame) -> None:
    ax = panel.ax
    rows = np.arange(len(correlations))
    lowest, highest = correlations.min(axis=1), correlations.max(axis=1)
    ax.hlines(rows, lowest, highest, color=LIGHT_GREY, linewidth=0.8)
    for test in table[table["pvalue_adj"] <= SIGNIFICANT].itertuples():
        pair = [storable_name(str(name)) for name in (test.group, test.versus)]
        ends = correlations.loc[test.module].reindex(pair)
        ax.hlines(correlations.index.get_loc(test.module), *ends, color=INK, linewidth=1.8)
    set_number_ticks(ax.xaxis, panel.fontsize)
    ax.set_xlabel("mean Pearson correlation", size=panel.fontsize)


def _draw_groups(panel: Panel, correlations: pd.DataFrame) -> None:
    rows = np.arange(len(correlations))
    area = 0.5 * panel.fontsize**2
    styles = zip(correlations.items(), cycle(PALETTE), cycle(_MARKERS), strict=False)
    handles = [
        panel.ax.scatter(values, rows, s=area, color=color, marker=marker, linewidths=0, zorder=3)
        for (_, values), color, marker in styles
    ]
    panel.add_legend(handles, panel.fit_labels(list(correlations), 0.4 * panel.width))


def _label_rows(panel: Panel, table: pd.DataFrame, modules: list[str]) -> None:
    """Name each module on the left, and give its least adjusted p-value on the right."""
    pvalues = table.groupby("module", sort=False)["pvalue_adj"].min()
    texts = ["n/a" if np.isnan(pvalue) else f"{pvalue:.2g}" for pvalue in pvalues]
    has_several = len(table) > len(pvalues)
    panel.label_rows(modules, texts, "least adjusted p" if has_several else "adjusted p")
