"""The heatmap's options, and the steps that draw it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from ..._adata.result.keys import CLUSTERS, Default
from ..._adata.result.present import PresentElements
from ..._adata.result.unvalidated import doubts
from ..._core.runtime.arguments import check_choice, check_integer
from ..._docs import with_shared_docs
from ..._read.names import symbols_to_show
from .._shared.clusters import current_cluster_colors, find_shown, title_with_validation
from .._shared.docs import DOC_CLUSTER, DOC_GENE_SYMBOLS, DOC_SHOW, DOC_STORED_RESULT
from .._shared.figures import check_figsize, in_own_style, save_and_show
from .colors import color_scale
from .content import annotations_of_samples, pair_content, split_annotations
from .defaults import (
    UNSET_FLAG,
    UNSET_NAMES,
    UNSET_VALUES,
    choose_key,
    choose_rows,
    result_of_columns,
)
from .drawing import draw_heatmap
from .expression import ExpressionOptions, expression_content
from .layout import HeatmapLayout, HeatmapParts
from .markers import Markers, marker_content
from .marks import rows_to_mark


@in_own_style
@with_shared_docs(
    stored_result=DOC_STORED_RESULT,
    cluster=DOC_CLUSTER,
    gene_symbols=DOC_GENE_SYMBOLS,
    show=DOC_SHOW,
)
def svhc_heatmap(
    adata: AnnData,
    key: str = CLUSTERS,
    *,
    values: Literal["correlation", "expression", "markers"] = UNSET_VALUES,
    cluster: str | None = None,
    assigned_only: bool = UNSET_FLAG,
    annotate: str | Sequence[str] | None = UNSET_NAMES,
    groupby: str | None = None,
    average: bool = False,
    standardize: bool = True,
    mark: str | Sequence[str] | None = None,
    n_hubs: int = 3,
    gene_symbols: str | None = None,
    dendrogram: bool = True,
    strips: bool = True,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    show: bool | None = None,
) -> dict[str, Axes] | None:
    """Draw a result's genes or samples, beside their tree and validated clusters.

    With no options it fits the result. For modules it shows their genes' expression, with the cells
    grouped and annotated by the columns of ``.obs`` that explain most. For populations it shows
    their markers, and for any other tree the correlations. If there are results for both the genes
    and the samples, it draws both trees.

    The values are those of the data now in ``adata``, adjusted for the run's batches and
    covariates, and with genes centred if it centred them. Only correlations are adjusted for depth
    too. Above 2,000 rows or columns, neighbours are averaged.

    Parameters
    ----------
    {stored_result}
    values
        ``"correlation"`` shows all pairs, with validated clusters boxed. ``"expression"``
        shows genes against cells or samples. ``"markers"`` shows the marker genes of populations.
        Populations are drawn without adjusting for batches or covariates.
    {cluster}
    assigned_only
        Whether to leave out what is in no cluster of the flat partition. If neither this nor
        ``values`` is given, such genes are left out for modules and for large trees, and large
        modules are cut to their most central genes. Of many modules, those are shown that
        :func:`~svhc_sc.get.modules` ranks first. A note says so.
    annotate
        Columns of ``.obs`` or ``.var`` to draw as strips, with legends; ``None`` for none. By
        default a few informative ones of ``.obs``, unless you give ``groupby``, or ``values`` for
        a tree of genes.
    groupby
        For expression, a column by which to group the heatmap's columns. Within a group, similar
        ones are neighbours.
    average
        Whether to show one mean for each group of ``groupby``.
    standardize
        For expression and markers, whether to show each gene's z-scores.
    mark
        Names to label, or ``"hubs"`` for each module's. By default all names, if they can be
        read. The clusters are labelled in any case.
    n_hubs
        How many hubs to mark in each module.
    {gene_symbols}
    dendrogram
        Whether to draw the tree.
    strips
        Whether to draw the strips of validated clusters.
    cmap
        The colour map, by default blue to red around zero. Values of one sign get a scale over
        their range.
    vmin
        The lower colour limit. By default, rare extremes are cut off.
    vmax
        The upper colour limit.
    title
        The figure's title.
    figsize
        In inches. By default it follows scanpy's figure size, and grows to fit the labels.
        Otherwise long labels are shortened, so that the matrix keeps most of the room.
    {show}

    Returns
    -------
    If the figure is not shown, its axes: ``"heatmap_ax"``, ``"dendrogram_ax"``, ``"levels_ax"``,
    ``"colorbar_ax"``, and those of any marks, strips and legends. Above the matrix there may be
    ``"column_dendrogram_ax"`` and ``"groups_ax"``.

    See Also
    --------
    svhc_sc.pl.svhc_dendrogram : The tree alone, with its p-values.
    svhc_sc.get.hubs : The genes that ``mark="hubs"`` labels.

    Examples
    --------
    Draw the modules' genes in each cell type.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> axes = sv.pl.svhc_heatmap(adata, groupby="cell_type", show=False)
    >>> axes["heatmap_ax"].figure.savefig("modules.pdf")

    Draw their correlations, and label each module's hubs.

    >>> axes = sv.pl.svhc_heatmap(
    ...     adata, values="correlation", assigned_only=True, mark="hubs", n_hubs=2, show=False
    ... )
    """
    check_choice("values", values, ("correlation", "expression", "markers"))
    check_integer("n_hubs", n_hubs, 1)
    fits_result = isinstance(values, Default)
    is_ungroupable = not fits_result and values != "expression"
    if (groupby is not None and is_ungroupable) or (average and groupby is None):
        msg = "`average` needs `groupby`, and `groupby` needs values='expression'."
        raise ValueError(msg)
    if cmap is not None:
        cmap = colormaps.get_cmap(cmap)
    figsize = check_figsize(figsize)

    key = choose_key(adata, key, may_show_both=fits_result and cluster is None and mark is None)
    gene_symbols = symbols_to_show(adata, gene_symbols)
    present = find_shown(adata, key, gene_symbols)
    if annotate is not UNSET_NAMES:
        annotate = _distinct_names(annotate)
    if values is UNSET_VALUES and _calls_for_expression(adata, present, annotate, groupby):
        values = "expression"
    markers = _markers_to_show(adata, present, values, gene_symbols)

    if cluster is not None:
        present = present.zoom(cluster)
    marked = np.array([] if mark is None else rows_to_mark(present, mark, n_hubs), dtype=np.int64)
    present, notes = choose_rows(present, assigned_only, fits_result=fits_result, marked=marked)
    marked_rows = None if mark is None else rows_to_mark(present, mark, n_hubs)
    if annotate is UNSET_NAMES and present.result.axis == "obs":
        annotate = annotations_of_samples(adata, present)

    colors = current_cluster_colors(adata, present)
    if markers is not None:
        content = marker_content(adata, present, markers, annotate, colors, standardize=standardize)
    elif values == "correlation":
        content = pair_content(adata, present, annotate)
    else:
        options = ExpressionOptions(
            annotate, groupby, average, standardize, gene_symbols, fits_result
        )
        content = expression_content(adata, present, options)
    content = replace(content, notes=[*doubts(present.result), *notes, *content.notes])

    parts = HeatmapParts(
        present=present,
        content=content,
        scale=color_scale(content, cmap, vmin, vmax),
        cluster_colors=colors,
        marked_rows=marked_rows,
        title=title_with_validation(title, is_validated=present.result.is_validated),
        with_tree=dendrogram,
        with_levels=strips,
    )
    axes = draw_heatmap(HeatmapLayout.of(parts, figsize))
    return save_and_show(axes, "svhc_heatmap", show)


def _calls_for_expression(
    adata: AnnData, present: PresentElements, annotate: Sequence[str], groupby: str | None
) -> bool:
    """Whether expression fits best, or the other options need it."""
    _, of_columns = split_annotations(adata, present, annotate)
    result = present.result
    if groupby is not None or of_columns or result.membership is not None:
        return True
    return result.axis == "var" and result_of_columns(adata, present, None, None) is not None


def _markers_to_show(
    adata: AnnData, present: PresentElements, values: str, gene_symbols: str | None
) -> Markers | None:
    """The populations' markers, if they were asked for, or if nothing was and there are some."""
    markers = None
    if present.result.is_populations and (values == "markers" or values is UNSET_VALUES):
        markers = Markers.of(adata, present, gene_symbols)
    if markers is None and values == "markers":
        msg = (
            "values='markers' needs a result of `sv.tl.populations` with at least two populations, "
            "and their genes in `.X`. Choose another `key`, or other `values`."
        )
        raise ValueError(msg)
    return markers


def _distinct_names(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    return list(dict.fromkeys(names))
