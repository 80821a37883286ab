from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from ..._adata.result.keys import CLUSTERS, result_key
from ..._adata.result.present import find_present
from ..._core.runtime.arguments import check_choice, check_integer
from .._shared.branches import cluster_colors
from .._shared.figures import check_size, finish
from .content import expression_content, pair_content
from .drawing import color_scale, draw
from .layout import Layout, Parts
from .marks import chosen_places


def svhc_heatmap(
    adata: AnnData,
    key: str = CLUSTERS,
    *,
    values: Literal["correlation", "expression"] = "correlation",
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
    adata
        Data with a result. It may have been subset or reordered since.
    key
        The result's ``key_added``.
    values
        ``"correlation"`` shows all pairs of elements, with each validated cluster boxed.
        ``"expression"`` shows elements by records.
    cluster
        The label or name of one cluster to zoom in on.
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
        For expression, whether to show each element's z-scores.
    mark
        Names to label, or ``"hubs"`` for each module's. By default all names, if they can be
        read. The clusters are labelled in any case.
    n_hubs
        How many hubs to mark in each module.
    gene_symbols
        A column of ``.var`` with the names to show.
    dendrogram
        Whether to draw the tree.
    strips
        Whether to draw the strips of validated clusters.
    cmap
        By default blue to red around zero. Values of one sign get a scale over their own range.
    vmin
        The lower colour limit. By default, rare extremes are cut off.
    vmax
        The upper colour limit.
    title
        The figure's title.
    figsize
        In inches. By default it follows scanpy's figure size, and grows to fit the labels.
        Otherwise long labels are shortened, so that the matrix keeps most of the room.
    show
        Whether to show the figure. By default ``scanpy.settings.autoshow``.

    Returns
    -------
    If the figure is not shown, its axes: ``"heatmap_ax"``, ``"dendrogram_ax"``, ``"levels_ax"``,
    ``"colorbar_ax"``, and those of any marks, strips and legends.

    Examples
    --------
    >>> axes = sv.pl.svhc_heatmap(adata, "svhc_modules", mark="hubs", show=False)
    >>> axes["heatmap_ax"].figure.savefig("modules.pdf")
    """
    check_choice("values", values, ("correlation", "expression"))
    check_integer("n_hubs", n_hubs, 1)
    if (groupby is not None and values != "expression") or (average and groupby is None):
        msg = "`average` needs `groupby`, and `groupby` needs values='expression'."
        raise ValueError(msg)
    palette = None if cmap is None else colormaps.get_cmap(cmap)
    figsize = check_size(figsize)
    present = find_present(adata, result_key(adata, key), gene_symbols)
    present = present if cluster is None else present.zoom(cluster)
    present = present.assigned() if assigned_only else present
    marked = None if mark is None else chosen_places(present, mark, n_hubs)
    annotate = [annotate] if isinstance(annotate, str) else [] if annotate is None else annotate
    annotate = list(dict.fromkeys(annotate))
    if values == "correlation":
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
    parts = Parts(
        present, content, cluster_colors(adata, present), marked, title, dendrogram, strips
    )
    layout = Layout.of(parts, color_scale(content, palette, vmin, vmax), figsize)
    return finish(draw(layout), "svhc_heatmap", show)
