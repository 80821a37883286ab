"""The options of the plot of populations, and the steps that draw it."""

from __future__ import annotations

from anndata import AnnData
from matplotlib.axes import Axes

from ..._adata.downstream.populations import find_population_cells
from ..._adata.result.keys import POPULATIONS, population_key
from ..._adata.result.present import PresentElements
from ..._docs import with_shared_docs
from .._shared.clusters import current_cluster_colors
from .._shared.docs import DOC_SHOW
from .._shared.figures import check_figsize, in_own_style, save_and_show
from .._shared.grid import Grid
from .._shared.style import AS_TYPED
from .._shared.text import TITLE_SCALE
from .evidence import Evidence
from .layout import PopulationsLayout
from .panels import draw_panels
from .tree import draw_tree


@in_own_style
@with_shared_docs(show=DOC_SHOW)
def populations(
    adata: AnnData,
    key: str = POPULATIONS,
    *,
    cluster: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    show: bool | None = None,
) -> dict[str, Axes] | None:
    """Draw the tree of populations, and the evidence for each of its boundaries.

    Each boundary has a letter in the tree, and a panel with the cells that were compared, along
    the direction that parts them. At a fork, those are the two populations that come closest
    across it. A disc marks an *empty* boundary, and a square a *bridged* one; a line joins the
    populations that bridges connect. A ring marks the best boundary within a population, where no
    gap was shown. Its sides may still differ, as the ends of a gradient do.

    Each cell is placed by a direction that was fitted without it. A few samples may still look
    further apart than they are, since they chose their sides; their p-value allows for it.

    Up to 18 boundaries get a panel: the gaps from the root down, and then the nearest misses. The
    tree shows the order of the splits, and not their heights.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.populations`. If it has been subset since, the
        figure still shows all that was tested.
    key
        The result's ``key_added``.
    cluster
        The label or name of a population, or the label of a clade such as ``"1-4"``. Only the
        boundary that sets it apart and those within it are shown.
    title
        The figure's title.
    figsize
        Width and height in inches. By default the figure grows with what it shows. Otherwise it
        has as many panels as can be read.
    {show}

    Returns
    -------
    If the figure is not shown, its axes: ``"tree_ax"``, and ``"boundary_ax:A"`` and so on.

    See Also
    --------
    svhc_sc.get.populations : The populations, as a table.
    svhc_sc.pl.svhc_heatmap : Their marker genes.
    svhc_sc.pl.svhc_dendrogram : The tree with its heights.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.populations(adata, "cell_type")
    >>> axes = sv.pl.populations(adata, show=False)
    >>> axes["tree_ax"].figure.savefig("populations.pdf")

    Show only what concerns the first population.

    >>> axes = sv.pl.populations(adata, cluster="1", show=False)
    """
    figsize = check_figsize(figsize)
    present = _as_tested(adata, population_key(adata, key))
    evidence = Evidence(
        result=present.result,
        root=_root_clade(present, cluster),
        names=present.cluster_names,
        colors=current_cluster_colors(adata, present),
    )
    layout = PopulationsLayout(evidence, figsize, title or "")

    grid = Grid(layout.column_widths, layout.row_heights, figsize)
    axes = {"tree_ax": draw_tree(grid.add_axes("tree", "body"), layout)}
    axes |= draw_panels(grid, layout)
    _write_title_and_notes(grid, layout)
    return save_and_show(axes, "populations", show)


def _as_tested(adata: AnnData, key: str) -> PresentElements:
    """All leaves, even those that were since removed or renamed, with the populations' names."""
    found = find_population_cells(adata, key)
    result = found.result
    leaves = result.tree.order
    return PresentElements(
        result=result,
        leaves=leaves,
        positions=result.positions[leaves],
        names=result.names[leaves],
        cluster_names=found.names,
        renamed=found.names,
    )


def _root_clade(present: PresentElements, cluster: str | None) -> int:
    """The row of the clade that is drawn."""
    result = present.result
    if cluster is None:
        return int(result.clades["size"].argmax())
    return result.clusters[present.find_label(cluster)]


def _write_title_and_notes(grid: Grid, layout: PopulationsLayout) -> None:
    margin = layout.line_height / 2
    if layout.title:
        top = 1 - margin / 2 / grid.height
        grid.figure.suptitle(layout.title, y=top, size=TITLE_SCALE * layout.fontsize, **AS_TYPED)
    grid.figure.text(
        grid.columns["tree"].start / grid.width,
        margin / grid.height,
        layout.notes,
        size=layout.fontsize,
        va="bottom",
        **AS_TYPED,
    )
