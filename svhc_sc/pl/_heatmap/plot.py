"""The heatmap's options, and the steps that draw it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from ..._adata.result.keys import CLUSTERS, Default, result_key
from ..._adata.result.present import PresentElements, find_present
from ..._core.runtime.arguments import check_choice, check_integer
from ..._docs import with_shared_docs
from .._shared.clusters import current_cluster_colors, title_with_validation
from .._shared.docs import DOC_CLUSTER, DOC_GENE_SYMBOLS, DOC_SHOW, DOC_STORED_RESULT
from .._shared.figures import check_figsize, save_and_show
from .colors import color_scale
from .content import expression_content, pair_content
from .drawing import draw_heatmap
from .layout import HeatmapLayout, HeatmapParts
from .markers import Markers, marker_content
from .marks import rows_to_mark

_CORRELATION: Any = Default("correlation")  # it gives way to the markers of populations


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
    values: Literal["correlation", "expression", "markers"] = _CORRELATION,
    cluster: str | None = None,
    assigned_only: bool = False,
    annotate: str | Sequence[str] | None = (),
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
    """Draw the elements in tree order, beside their dendrogram and validated clusters.

    The values are those of the data now in ``adata``, selected and centred as in the run. Above
    2,000 rows or columns, neighbours are averaged.

    Parameters
    ----------
    {stored_result}
    values
        ``"correlation"`` shows all pairs of elements, with each validated cluster boxed.
        ``"expression"`` shows elements by records. ``"markers"`` shows the marker genes of
        populations in each group or sample, and is their default if they have any. Populations are
        drawn without adjusting for batches or covariates.
    {cluster}
    assigned_only
        Whether to leave out the elements that are in no cluster of the flat partition.
    annotate
        Columns of ``.obs`` or ``.var`` to draw as strips, with legends.
    groupby
        For expression, a column by which to group the records. Within a group, or without any,
        they are ordered by the cluster in which they are highest.
    average
        Whether to show one mean for each group of ``groupby``.
    standardize
        For expression, whether to show each element's z-scores. For markers, each gene's.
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
    ``"colorbar_ax"``, and those of any marks, strips and legends.

    See Also
    --------
    svhc_sc.pl.svhc_dendrogram : The tree alone, with its p-values.
    svhc_sc.get.hubs : The genes that ``mark="hubs"`` labels.

    Examples
    --------
    Draw the correlations of the modules' genes, and label each module's hubs.

    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> adata = sv.datasets.blood()
    >>> sc.pp.normalize_total(adata)
    >>> sc.pp.log1p(adata)
    >>> sv.tl.modules(adata)
    >>> axes = sv.pl.svhc_heatmap(
    ...     adata, "svhc_modules", assigned_only=True, mark="hubs", n_hubs=2, show=False
    ... )
    >>> axes["heatmap_ax"].figure.savefig("modules.pdf")

    Draw each gene's mean z-score in each cell type.

    >>> axes = sv.pl.svhc_heatmap(
    ...     adata, "svhc_modules", values="expression", groupby="cell_type", average=True,
    ...     show=False,
    ... )
    """
    check_choice("values", values, ("correlation", "expression", "markers"))
    check_integer("n_hubs", n_hubs, 1)
    if (groupby is not None and values != "expression") or (average and groupby is None):
        msg = "`average` needs `groupby`, and `groupby` needs values='expression'."
        raise ValueError(msg)
    if cmap is not None:
        cmap = colormaps.get_cmap(cmap)
    figsize = check_figsize(figsize)

    present = find_present(adata, result_key(adata, key), gene_symbols)
    markers = _markers_to_show(adata, present, values, gene_symbols)
    if cluster is not None:
        present = present.zoom(cluster)
    if assigned_only:
        present = present.assigned()
    marked_rows = None if mark is None else rows_to_mark(present, mark, n_hubs)

    annotate = _distinct_names(annotate)
    colors = current_cluster_colors(adata, present)
    if markers is not None:
        content = marker_content(adata, present, markers, annotate, colors, standardize=standardize)
    elif values == "correlation":
        content = pair_content(adata, present, annotate)
    else:
        content = expression_content(
            adata,
            present,
            annotate,
            groupby,
            average=average,
            standardize=standardize,
            gene_symbols=gene_symbols,
        )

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


def _markers_to_show(
    adata: AnnData, present: PresentElements, values: str, gene_symbols: str | None
) -> Markers | None:
    """The populations' markers, if they were asked for, or if nothing was and there are some."""
    markers = None
    if present.result.is_populations and (values == "markers" or isinstance(values, Default)):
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
