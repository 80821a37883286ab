"""The plot of how tightly modules hold together in each condition."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.columns import storable_name
from .._adata.result.derived import SIGNIFICANT, correlations_by_group
from .._adata.result.slots import PALETTE
from ._figures import INK, LIGHT_GREY, base_font, format_pvalue, in_own_style, text_inches
from ._tables import Panel, table_and_captions, with_table_docs

_REQUIRED_COLUMNS = ("module", "group", "versus", "pvalue_adj")
_NOTE = f"Dark line: adjusted p ≤ {SIGNIFICANT}, beyond what a higher mean or depth explains."
_MARKERS = "osD^v"  # so that groups differ in grey too, and beyond the palette's length


@in_own_style
@with_table_docs
def module_coexpression(
    data: pd.DataFrame | AnnData,
    key: str | None = None,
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
    correlations = correlations_by_group(table.drop_duplicates("module").set_index("module"))
    modules = [captions[label] for label in correlations.index]
    groups = list(correlations)
    width = 4.2 + text_inches(modules, base_font())
    height = max(2.2, base_font() / 45 * (len(modules) + len(groups) / 3) + 1.5)
    panel = Panel(table, title, ax, figsize, (width, height))
    if table.empty:
        return panel.finish("module_coexpression", show, instead="no modules")

    ax = panel.ax
    rows = np.arange(len(modules))
    ax.hlines(rows, correlations.min(axis=1), correlations.max(axis=1), color=LIGHT_GREY, lw=0.8)
    for test in table[table["pvalue_adj"] <= SIGNIFICANT].itertuples():
        pair = [storable_name(str(name)) for name in (test.group, test.versus)]
        ends = correlations.loc[test.module].reindex(pair)
        ax.hlines(correlations.index.get_loc(test.module), *ends, color=INK, lw=1.8)
    area = 0.5 * panel.fontsize**2
    handles = [
        ax.scatter(correlations[group], rows, s=area, color=color, marker=marker, lw=0, zorder=3)
        for group, color, marker in zip(groups, cycle(PALETTE), cycle(_MARKERS), strict=False)
    ]
    panel.add_legend(handles, panel.fit_labels(groups, 0.4 * panel.width))

    pvalues = table.groupby("module", sort=False)["pvalue_adj"].min()
    texts = ["n/a" if np.isnan(pvalue) else format_pvalue(pvalue) for pvalue in pvalues]
    heading = "least adjusted p" if len(table) > len(pvalues) else "adjusted p"
    panel.label_correlations(modules, texts, heading)
    panel.add_notes([_NOTE])
    return panel.finish("module_coexpression", show)
