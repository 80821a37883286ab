"""The dot plot of the terms for which modules are enriched."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.lines import Line2D

from .._adata.result.present import with_term_captions
from .._core.runtime.audience import check_integer, check_share
from . import _figures as figures
from ._figures import INK, SLANTED, in_own_style, set_labels, shortened, text_inches
from ._tables import Panel, table_and_captions, with_table_docs

_REQUIRED_COLUMNS = ("module", "term", "pvalue", "pvalue_adj", "overlap")
_LONGEST_TERM = 4.0  # inches


@in_own_style
@with_table_docs
def module_enrichment(
    data: pd.DataFrame | AnnData,
    key: str | None = None,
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
    {key}
    n_terms
        The most terms to choose for each module.
    alpha
        The largest adjusted p-value that is drawn.
    {gene_symbols}
    cmap
        The colour map.
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.tl.module_enrichment : Makes the table.
    svhc_sc.tl.name_modules : Gives the modules the names that are shown.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.planted_modules(n_cells=500, n_genes=500)
    >>> sv.tl.modules(adata)
    >>> table = sv.tl.module_enrichment(adata, adata.uns["true_clusters"])
    >>> ax = sv.pl.module_enrichment(adata, n_terms=1, show=False)
    >>> ax.figure.savefig("enrichment.pdf")
    """
    check_integer("n_terms", n_terms, 1)
    check_share("alpha", alpha)
    cmap = colormaps.get_cmap(cmap)
    table, captions = table_and_captions(data, key, "enrichment", _REQUIRED_COLUMNS, gene_symbols)

    order = np.lexsort((table["pvalue"], pd.factorize(table["module"])[0]))
    dots = with_term_captions(table).astype({"term": str}).iloc[order]
    dots = dots[dots["pvalue_adj"] <= alpha]
    best_terms = pd.Index(dots.groupby("module").head(n_terms)["term"].unique())
    # A term that is among one module's best has a dot wherever else it is significant.
    dots = dots[dots["term"].isin(best_terms)]
    x, labels = pd.factorize(dots["module"])
    y = best_terms.get_indexer(dots["term"])

    font = figures.base_font()
    modules = shortened([captions[label] for label in labels], font, _LONGEST_TERM / 2)
    terms = shortened(best_terms, font, _LONGEST_TERM)
    width = max(font / 34 * len(modules), 1.0) + text_inches(terms, font) + 1.5
    height = font / 42 * len(terms) + 0.7 * text_inches(modules, font) + 0.8  # sin 45° = 0.7
    panel = Panel(table, title, ax, figsize, (max(4.0, width), max(3.0, height)))
    if dots.empty:
        return panel.finish("module_enrichment", show, f"no term has an adjusted p ≤ {alpha:g}")

    ax = panel.ax
    term_font = panel.font_for(len(terms), 0.72 * panel.height)
    module_font = panel.font_for(len(modules), 0.3 * panel.width)
    set_labels(ax.yaxis, range(len(terms)), panel.fit_labels(terms, 0.42 * panel.width), term_font)
    modules = panel.fit_labels(modules, 0.25 * panel.height)
    set_labels(ax.xaxis, range(len(modules)), modules, module_font, **SLANTED)
    ax.set(xlim=(-0.7, len(modules) - 0.3), ylim=(len(terms) - 0.3, -0.7))
    ax.grid(color="#e8e8e8", linewidth=0.4)

    overlaps = dots["overlap"]
    gene_area = (1.3 * min(term_font, module_font)) ** 2 / overlaps.max()
    significance = -np.log10(np.maximum(dots["pvalue_adj"], figures.SMALLEST_PVALUE))
    scatter = ax.scatter(x, y, gene_area * overlaps, significance, cmap=cmap, vmin=-np.log10(alpha))
    scatter.set(edgecolor=INK, linewidth=0.3, zorder=3)
    panel.add_colorbar(scatter, "−log₁₀ adjusted p")
    sizes = np.unique(np.geomspace(overlaps.min(), overlaps.max(), 3).round().astype(int))
    handles = [
        Line2D([], [], ms=np.sqrt(gene_area * n), marker="o", ls="", mfc="white", mec=INK, mew=0.4)
        for n in sizes
    ]
    panel.add_legend(handles, [f"{n} genes" if n > 1 else f"{n} gene" for n in sizes])

    note = f"Fisher's exact test, adjusted p ≤ {alpha:g}."
    n_tested = table["module"].nunique()
    if len(modules) < n_tested:
        note += f" No term for {n_tested - len(modules)} of {n_tested} modules."
    panel.add_notes([note])
    return panel.finish("module_enrichment", show)
