"""The dot plot of the terms for which modules are enriched."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.lines import Line2D

from .._adata.result.derived import MODULES
from .._adata.result.present import is_about_validated, with_term_captions
from .._core.runtime.audience import check_integer, check_share
from .._docs import with_shared_docs
from ._clusters import title_with_validation
from ._figures import (
    DOC_AXES,
    DOC_HUB_SYMBOLS,
    DOC_SHOW,
    DOC_TABLE_KEY,
    INK,
    SLANTED,
    base_font,
    check_figsize,
    in_own_style,
    save_and_show,
    set_labels,
    shortened,
    text_inches,
)
from ._tables import Panel, table_and_captions

_REQUIRED_COLUMNS = ("module", "term", "pvalue", "pvalue_adj", "overlap")
_LONGEST_TERM = 4.0  # inches
_SMALLEST_PVALUE = 1e-300  # a p-value of zero has no logarithm


@in_own_style
@with_shared_docs(key=DOC_TABLE_KEY, gene_symbols=DOC_HUB_SYMBOLS, axes=DOC_AXES, show=DOC_SHOW)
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
    figsize = check_figsize(figsize)

    dots = _choose_dots(with_term_captions(table), n_terms, alpha)
    modules = [captions[label] for label in dots["module"].cat.categories]
    modules = shortened(modules, base_font(), _LONGEST_TERM / 2)
    terms = shortened(dots["term"].cat.categories, base_font(), _LONGEST_TERM)

    title = title_with_validation(title, is_validated=is_about_validated(table))
    panel = Panel.of(ax, figsize, _default_figsize(modules, terms), title)
    if dots.empty:
        panel.add_placeholder(f"no term has an adjusted p ≤ {alpha:g}")
    else:
        _draw_dots(panel, dots, modules, terms, cmap, alpha)
        panel.add_notes([_note(alpha, len(modules), n_tested=table["module"].nunique())])
    return save_and_show(panel.ax, "module_enrichment", show, in_users_axes=panel.in_users_axes)


def _choose_dots(table: pd.DataFrame, n_terms: int, alpha: float) -> pd.DataFrame:
    """The rows to draw. `module` and `term` become categories, in the order of their axes."""
    module_codes, _ = pd.factorize(table["module"])
    by_module_then_pvalue = np.lexsort((table["pvalue"], module_codes))
    ranked = table.astype({"term": str}).iloc[by_module_then_pvalue]
    significant = ranked[ranked["pvalue_adj"] <= alpha]
    best_terms = significant.groupby("module").head(n_terms)["term"].unique()
    # A term that is among one module's best has a dot wherever else it is significant.
    dots = significant[significant["term"].isin(best_terms)]
    return dots.assign(
        module=pd.Categorical(dots["module"], categories=dots["module"].unique()),
        term=pd.Categorical(dots["term"], categories=best_terms),
    )


def _default_figsize(modules: list[str], terms: list[str]) -> tuple[float, float]:
    """Room for the grid of dots, the labels and the margins."""
    fontsize = base_font()
    grid_width = max(fontsize / 34 * len(modules), 1.0)
    grid_height = fontsize / 42 * len(terms)
    width = grid_width + text_inches(terms, fontsize) + 1.5
    height = grid_height + 0.7 * text_inches(modules, fontsize) + 0.8  # slanted: sin 45° = 0.7
    return max(4.0, width), max(3.0, height)


def _draw_dots(
    panel: Panel,
    dots: pd.DataFrame,
    modules: list[str],
    terms: list[str],
    cmap: Colormap,
    alpha: float,
) -> None:
    ax = panel.ax
    term_font = panel.font_for(len(terms), 0.72 * panel.height)
    module_font = panel.font_for(len(modules), 0.3 * panel.width)
    largest_diameter = 1.3 * min(term_font, module_font)
    overlaps = dots["overlap"]
    scatter = ax.scatter(
        dots["module"].cat.codes,
        dots["term"].cat.codes,
        s=largest_diameter**2 * overlaps / overlaps.max(),  # the area follows the overlap
        c=-np.log10(np.maximum(dots["pvalue_adj"], _SMALLEST_PVALUE)),
        cmap=cmap,
        vmin=-np.log10(alpha),
        edgecolors=INK,
        linewidths=0.3,
        zorder=3,
    )

    terms = panel.fit_labels(terms, 0.42 * panel.width)
    modules = panel.fit_labels(modules, 0.25 * panel.height)
    set_labels(ax.yaxis, range(len(terms)), terms, term_font)
    set_labels(ax.xaxis, range(len(modules)), modules, module_font, **SLANTED)
    ax.set(xlim=(-0.7, len(modules) - 0.3), ylim=(len(terms) - 0.3, -0.7))
    ax.grid(color="#e8e8e8", linewidth=0.4)

    panel.add_colorbar(scatter, "−log₁₀ adjusted p")
    _add_size_legend(panel, overlaps, largest_diameter)


def _add_size_legend(panel: Panel, overlaps: pd.Series, largest_diameter: float) -> None:
    """Show the dots of the smallest and the largest overlap, and of their geometric mean."""
    smallest = int(overlaps.min())
    largest = int(overlaps.max())
    middle = round(np.sqrt(largest * smallest))
    style: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "white", "mec": INK, "mew": 0.4}
    handles = []
    labels = []
    for n_genes in sorted({smallest, middle, largest}):
        diameter = largest_diameter * np.sqrt(n_genes / largest)
        handles.append(Line2D([], [], markersize=diameter, **style))
        labels.append(f"{n_genes} genes" if n_genes > 1 else f"{n_genes} gene")
    panel.add_legend(handles, labels)


def _note(alpha: float, n_shown: int, n_tested: int) -> str:
    note = f"Fisher's exact test, adjusted p ≤ {alpha:g}."
    if n_shown < n_tested:
        note += f" No term for {n_tested - n_shown} of {n_tested} modules."
    return note
