"""The dendrogram's options, and the steps that draw it."""

from __future__ import annotations

from typing import Literal

from anndata import AnnData
from matplotlib.axes import Axes

from ..._adata.result.keys import CLUSTERS, result_key
from ..._adata.result.store import Result
from ..._adata.result.unvalidated import doubts
from ..._core.runtime.arguments import check_choice
from ..._docs import with_shared_docs
from .._shared.clusters import current_cluster_colors, find_shown, title_with_validation
from .._shared.docs import DOC_AXES, DOC_CLUSTER, DOC_GENE_SYMBOLS, DOC_SHOW, DOC_STORED_RESULT
from .._shared.figures import check_figsize, in_own_style, new_figure, save_and_show
from .._shared.style import AS_TYPED
from .._shared.text import TITLE_SCALE, wrapped
from .drawing import add_cluster_legend, draw_tree, set_up_axes
from .layout import DendrogramLayout, default_figsize
from .leaves import Leaves
from .support import dot_validated, locate_nodes, write_support

_SUPPORT_NAMES = {"pvalue": "p-value", "pvalue_adj": "adjusted p-value", "au": "AU/BP (%)"}
_DISTANCE_NAMES = {
    "pearson": "1 − Pearson correlation",
    "spearman": "1 − Spearman correlation",
    "abs_pearson": "1 − |Pearson correlation|",
    "cosine": "1 − cosine similarity",
    "euclidean": "Euclidean distance",
}


@in_own_style
@with_shared_docs(
    stored_result=DOC_STORED_RESULT,
    cluster=DOC_CLUSTER,
    gene_symbols=DOC_GENE_SYMBOLS,
    axes=DOC_AXES,
    show=DOC_SHOW,
)
def svhc_dendrogram(
    adata: AnnData,
    key: str = CLUSTERS,
    *,
    cluster: str | None = None,
    collapse: bool | None = None,
    support: Literal["auto", "pvalue", "pvalue_adj", "au"] | None = "auto",
    orientation: Literal["top", "bottom", "left", "right"] = "top",
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the tree, with a colour for each flat cluster and a dot on each validated clade.

    Parameters
    ----------
    {stored_result}
    {cluster}
    collapse
        Whether to draw each cluster of the flat partition as a wedge as wide as it is large, and
        leave out the elements in none. By default, above 150 elements.
    support
        What to write on the nodes, wherever there is room, validated ones first. ``"auto"`` is
        AU and BP for ``pvalue="au"``, and otherwise the adjusted p-value. In a tree of centred
        samples it is written on clusters only, since any clade may have a small one.
    orientation
        Where the root is.
    {gene_symbols}
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.pl.svhc_heatmap : The tree beside the data.
    svhc_sc.get.clades : The nodes and their p-values, as a table.
    svhc_sc.get.newick : The tree, for other programs to draw.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.nested_factor_model(n_elements=40)
    >>> sv.tl.svhc(adata)
    >>> ax = sv.pl.svhc_dendrogram(adata, show=False)
    >>> print(ax.get_ylabel())
    1 − Pearson correlation
    on nodes: adjusted p-value

    Draw each cluster as one wedge, with the root on the left.

    >>> ax = sv.pl.svhc_dendrogram(adata, collapse=True, orientation="left", show=False)
    >>> ax.figure.savefig("clusters.pdf")
    """
    check_choice("orientation", orientation, ("top", "bottom", "left", "right"))
    figsize = check_figsize(figsize)
    present = find_shown(adata, result_key(adata, key), gene_symbols)
    support_column = _support_column(present.result, support)
    if cluster is not None:
        present = present.zoom(cluster)
    leaves = Leaves.of(present, collapse)

    in_users_axes = ax is not None
    grows = ax is None and figsize is None
    if ax is None:
        ax = new_figure(figsize or default_figsize(leaves, orientation)).add_subplot()
    layout = DendrogramLayout.of(ax, leaves, orientation, in_users_axes=in_users_axes, grows=grows)
    colors = current_cluster_colors(adata, present)

    draw_tree(ax, leaves, layout, colors)
    set_up_axes(ax, leaves, layout, _height_label(leaves, support_column))
    title = title_with_validation(title, is_validated=present.result.is_validated)
    if sentences := doubts(present.result):
        lines = [wrapped(x, TITLE_SCALE * layout.fontsize, 0.8 * layout.width) for x in sentences]
        title = "\n".join(filter(None, [title, *lines]))
    if title:
        ax.set_title(title, size=TITLE_SCALE * layout.fontsize, **AS_TYPED)
    if not leaves.are_wedges:  # a wedge's label already has its cluster's name
        add_cluster_legend(ax, present, layout, colors)

    # The p-values come last, since where they fit depends on all the rest.
    nodes = locate_nodes(leaves, layout, colors)
    dot_validated(ax, nodes, layout)
    if support_column is not None:
        clusters_only = support == "auto" and "pvalue_groups" in present.result.clades
        write_support(ax, nodes, layout, support_column, clusters_only=clusters_only)
    return save_and_show(ax, "svhc_dendrogram", show, in_users_axes=in_users_axes)


def _support_column(result: Result, support: str | None) -> str | None:
    """The column of the clades' table that is written on the nodes."""
    available = [name for name in _SUPPORT_NAMES if name in result.clades]
    check_choice("support", support, ["auto", *available, None])
    if not result.is_validated:  # nothing was tested
        return None
    if support != "auto":
        return support
    if "pvalue_groups" in result.clades and not result.clusters:
        return None
    return "au" if "au" in available else "pvalue_adj"


def _height_label(leaves: Leaves, support_column: str | None) -> list[str]:
    """The lines beside the height axis: the distance, and then any notes."""
    distance = _name_of_heights(leaves.present.result)
    notes = []
    if leaves.n_hidden:
        notes.append(f"{leaves.n_hidden:,} unassigned not drawn")
    if support_column is not None:
        notes.append(f"on nodes: {_SUPPORT_NAMES[support_column]}")
    return [distance, "; ".join(notes)] if notes else [distance]


def _name_of_heights(result: Result) -> str:
    if result.is_populations:
        return "spread within the clade"
    metric = result.params.get("metric", "pearson")
    method = result.params.get("method", "average")
    distance = _DISTANCE_NAMES.get(metric, f"distance by {metric.removeprefix('callable ')}")
    if method != "average":
        distance += f", {method} linkage"
    return distance
