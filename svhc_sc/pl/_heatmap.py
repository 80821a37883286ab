"""The heatmap: its options, the room that each part gets, and the drawing.

Lengths are in inches. Without a `figsize`, the matrix gets a default size and the figure grows
around it. With one, each other part gets at most a share of the figure, and the matrix the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from scipy.optimize import isotonic_regression
from scipy.stats import entropy

from .._adata.columns import listing
from .._adata.messages import warn
from .._adata.result.present import MatchedResult, caption, caveats
from .._adata.result.slots import UNASSIGNED
from .._core.runtime.audience import check_choice, check_integer
from .._docs import with_shared_docs
from .._read.names import symbols_to_show
from ._clusters import (
    MOST_LABELLED_CLADES,
    add_legend,
    caption_with_members,
    cluster_rgba,
    current_cluster_colors,
    draw_branches,
    find_shown,
    flat_clusters,
    is_short,
    title_with_validation,
)
from ._figures import (
    AS_TYPED,
    DIVERGING_CMAP,
    DOC_CLUSTER,
    DOC_GENE_SYMBOLS,
    DOC_SHOW,
    DOC_STORED_RESULT,
    FAINT_INK,
    INK,
    LIGHT_GREY,
    SMALLEST_FONT,
    TITLE_SCALE,
    bare,
    base_font,
    check_figsize,
    fitting_font,
    in_own_style,
    line_inches,
    new_figure,
    save_and_show,
    set_labels,
    shortened,
    style_colorbar,
    text_inches,
    wrapped,
)
from ._heatmap_content import Content, Options, Strip, choose_content, choose_key, choose_rows


@in_own_style
@with_shared_docs(
    stored_result=DOC_STORED_RESULT,
    cluster=DOC_CLUSTER,
    gene_symbols=DOC_GENE_SYMBOLS,
    show=DOC_SHOW,
)
def svhc_heatmap(
    adata: AnnData,
    key: str | None = None,
    *,
    values: Literal["correlation", "expression", "markers"] | None = None,
    cluster: str | None = None,
    assigned_only: bool | None = None,
    annotate: str | Sequence[str] | None = None,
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
        Populations are drawn without adjusting for batches or covariates. By default, what fits
        the result.
    {cluster}
    assigned_only
        Whether to leave out what is in no cluster of the flat partition. By default, such genes
        are left out for modules and for large trees, and large modules are cut to their most
        central genes. Of many modules, those are shown that :func:`~svhc_sc.get.modules` ranks
        first. A note says so.
    annotate
        Columns of ``.obs`` or ``.var`` to draw as strips, with legends; ``[]`` for none. By
        default a few informative ones of ``.obs``, unless you give ``groupby``.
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
    check_choice("values", values, ("correlation", "expression", "markers", None))
    check_integer("n_hubs", n_hubs, 1)
    if (average and groupby is None) or (groupby and values not in (None, "expression")):
        msg = "`average` needs `groupby`, and `groupby` needs values='expression'."
        raise ValueError(msg)
    if cmap is not None:
        cmap = colormaps.get_cmap(cmap)
    figsize = check_figsize(figsize)
    if annotate is not None:
        annotate = [annotate] if isinstance(annotate, str) else list(dict.fromkeys(annotate))

    may_show_both = values is None and cluster is None and mark is None
    key = choose_key(adata, key, may_show_both=may_show_both)
    gene_symbols = symbols_to_show(adata, gene_symbols)
    whole = find_shown(adata, key, gene_symbols)
    present = whole if cluster is None else whole.zoom(cluster)
    marked = [] if mark is None else _rows_to_mark(present, mark, n_hubs)
    present, notes = choose_rows(present, assigned_only, marked)
    options = Options(values, annotate, groupby, average, standardize, gene_symbols)
    content = choose_content(adata, whole, present, options)
    parts = _Parts(
        present=present,
        content=content,
        colors=current_cluster_colors(adata, present),
        marked=None if mark is None else _rows_to_mark(present, mark, n_hubs),
        levels=_telling_levels(present),
        with_tree=dendrogram,
        with_levels=strips,
        figsize=figsize,
        fontsize=base_font(figsize[0]) if figsize else base_font(),
    )
    title = title_with_validation(title, is_validated=whole.result.is_validated) or ""
    note = " ".join(filter(None, [*caveats(whole.result), *notes, *content.notes]))
    axes = _draw(parts, title, note, _color_scale(content, cmap, vmin, vmax))
    return save_and_show(axes, "svhc_heatmap", show)


def _rows_to_mark(present: MatchedResult, mark: str | Sequence[str], n_hubs: int) -> list[int]:
    """The rows that `mark` asks for, the most important first."""
    if isinstance(mark, str) and mark == "hubs":
        # Every module's first hub comes before any second one, in case not all fit.
        hubs_by_module = present.hubs().values()
        rows: list[int] = []
        for rank in range(n_hubs):
            rows.extend(hubs[rank] for hubs in hubs_by_module if rank < len(hubs))
        return rows

    # With `gene_symbols`, an element goes by two names.
    wanted = pd.Index([mark] if isinstance(mark, str) else list(mark))
    shown_names = pd.Index(present.names)
    stored_names = pd.Index(present.result.names[present.leaves])
    unknown = wanted[~wanted.isin(shown_names) & ~wanted.isin(stored_names)]
    if len(unknown):
        msg = f"`mark`: {listing(unknown)} are not among the rows shown. Leave them out."
        raise KeyError(msg)
    return np.flatnonzero(shown_names.isin(wanted) | stored_names.isin(wanted)).tolist()


_MOST_NESTED_LEVELS = 2  # of a deep tree, beside the flat partition
_LEAST_NEW_BITS = 0.3  # that such a level must add; peeling off a few rows adds less


def _telling_levels(present: MatchedResult) -> dict[str, pd.Categorical]:
    """The strips of clusters: the nested levels from the outside in, then the flat partition.

    Of a deep tree's levels, those are kept that divide the rows most. A level that divides them
    just as a later strip does is left out.
    """
    flat, *nested = (labels[present.leaves] for labels in present.result.partitions.values())
    chosen = np.arange(len(nested))
    if len(nested) > _MOST_NESTED_LEVELS + 1:
        sizes = [np.bincount(labels.codes) for labels in nested]
        gains = np.diff([entropy(x, base=2) for x in sizes], prepend=0)
        # A level with many more clusters than the flat partition shows only minor divisions.
        gains[[np.count_nonzero(x) > 2 * len(flat.unique()) for x in sizes]] = 0
        best = np.argsort(-gains, kind="stable")[:_MOST_NESTED_LEVELS]
        chosen = np.sort(best[gains[best] >= _LEAST_NEW_BITS])

    distinct: dict[bytes, tuple[str, pd.Categorical]] = {}
    for name, labels in [*((f"level {k + 1}", nested[k]) for k in chosen), ("flat", flat)]:
        grouping = np.where(labels == UNASSIGNED, -1, pd.factorize(labels)[0]).tobytes()
        distinct.pop(grouping, None)
        distinct[grouping] = name, labels
    return dict(distinct.values())


def _color_scale(
    content: Content, cmap: Colormap | None, vmin: float | None, vmax: float | None
) -> ScalarMappable:
    """Choose limits that a few extreme values do not stretch, around zero if both signs matter."""
    values = content.image
    if content.shows_pairs and len(values) > 1:
        values = values[np.triu_indices(len(values), 1)]
    values = values[np.isfinite(values)]
    # Among few values each can be seen, and none is cut off.
    n_few, quantile = (5000, 0.995) if content.shows_pairs else (500, 0.98)
    if values.size <= n_few:
        quantile = 1.0
    low, high = np.quantile(values, [1 - quantile, quantile])

    is_similarity = content.shows_pairs and "distance" not in content.quantity
    is_negative = low < -1e-9  # a zero that was centred and restored may be slightly below
    if "z-score" in content.quantity or is_negative or (is_similarity and low == high):
        largest = np.quantile(np.abs(values), quantile)
        high = float(f"{largest:.2g}") or 1.0  # two digits, for the colour bar
        low = -high
        default_cmap = DIVERGING_CMAP
    else:
        if high <= low:  # nearly all values are the same
            high = values.max() or 1.0
        default_cmap = "Reds" if is_similarity else rcParams["image.cmap"]
    low = low if vmin is None else vmin
    high = high if vmax is None else vmax

    cmap = colormaps.get_cmap(cmap or default_cmap).with_extremes(bad=LIGHT_GREY)
    # The colour bar is pointed at each end that has values beyond it.
    slack = 0.03 * (high - low)  # the limits are rounded
    ends = (values.min() < low - slack) + 2 * (values.max() > high + slack)
    cmap.colorbar_extend = ("neither", "min", "max", "both")[ends]  # type: ignore[assignment]
    return ScalarMappable(Normalize(low, high), cmap)


# --- The layout ---

_MOST_NAMED = 130  # rows or columns up to which the default figure grows, so that all are named
_INCHES_PER_NAME = 0.09  # a little more than the smallest font needs
_INCHES_PER_CLUSTER = 0.11  # the default figure grows to label each, up to _TALLEST
_TALLEST = 12.0
_LONGEST_LABEL = 2.5
_GAP = 0.02  # between strips and the matrix

# Shares of a given width.
_TREE_SHARE = 0.06  # and as much for the strips of clusters
_LABELS_SHARE = 0.26  # for one column of labels
_BOTH_LABELS_SHARE = 0.32  # for the elements' labels and the clusters' together
# Shares of a given height.
_COLUMN_TREE_SHARE = 0.07
_COLUMN_NAMES_SHARE = 0.16
_HEADINGS_SHARE = 0.26
_LEGENDS_SHARE = 0.2


class _Parts(NamedTuple):
    present: MatchedResult
    content: Content
    colors: dict[str, str]  # of the rows' clusters
    marked: list[int] | None  # the rows that are labelled in place of all
    levels: dict[str, pd.Categorical]
    with_tree: bool
    with_levels: bool
    figsize: tuple[float, float] | None
    fontsize: float

    def of_width(self, share: float) -> float:
        return min(share * self.figsize[0], _LONGEST_LABEL) if self.figsize else _LONGEST_LABEL

    def of_height(self, share: float) -> float:
        return share * self.figsize[1] if self.figsize else _LONGEST_LABEL


def _draw(parts: _Parts, title: str, note: str, scale: ScalarMappable) -> dict[str, Axes]:
    """Measure each part, put the parts on a grid whose ratios are inches, and draw them."""
    content, fontsize, figsize = parts.content, parts.fontsize, parts.figsize
    line = line_inches(fontsize)
    levels = list(parts.levels) if parts.with_levels else []
    width, height = figsize or _default_matrix_size(parts)

    # The columns of the grid come first, with the rows' labels as wide as they can get.
    names, clusters = _row_labels(parts, height, np.inf)
    upper_names = [strip.name for strip in content.column_strips]
    upper_names = shortened(upper_names, fontsize, parts.of_width(_LABELS_SHARE))
    right = max(names.inches + clusters.inches, text_inches(upper_names, fontsize) + line / 3)
    tree_width = min(parts.of_width(_TREE_SHARE), 1.0)
    widths = {
        "left": line / 3,
        "tree": tree_width if parts.with_tree else 0.0,
        "levels": np.clip(tree_width, 0.8 * line * len(levels), line * len(levels)),  # for names
        "gap": _GAP,
        **{f"strip {index}": line for index in range(len(content.row_strips))},
        "second gap": _GAP if content.row_strips else 0.0,
    }
    if figsize:
        width = max(width - sum(widths.values()) - right - line / 3, width / 4)
    whole_width = sum(widths.values()) + width + right + line / 3

    # Then the rows of the grid.
    figure = new_figure(figsize or (whole_width, height), layout="none")
    lower_room = parts.of_height(_COLUMN_NAMES_SHARE)
    if content.shows_pairs and figsize and figsize[1] < 5:
        content.column_names = None  # in a low figure, they would only repeat the rows' names
    column_names = _fit_names(content.column_names, width, lower_room, fontsize)
    lower_names = shortened((strip.name for strip in content.row_strips), fontsize, lower_room)
    hanging = text_inches([*levels, *lower_names], fontsize) - column_names.inches
    headings = _headings(parts, width)
    named_above = content.groupby if headings.marks else None
    legends = _add_legends(figure, parts, scale, max(width + right, 2.0), named_above)
    title = wrapped(title, TITLE_SCALE * fontsize, whole_width - line)
    note = wrapped(note, fontsize, whole_width - line)
    column_tree = content.column_tree if parts.with_tree else None
    heights = {
        "title": line * (0.5 + TITLE_SCALE * len(title.splitlines())),
        "tree": min(parts.of_height(_COLUMN_TREE_SHARE), 0.5) if column_tree else 0.0,
        "headings": headings.inches,
        **{f"strip {index}": line for index in range(len(content.column_strips))},
        "gap": _GAP,
        "matrix": 0.0 if figsize else height,
        "names": column_names.inches + line / 2,
        "legends": max(hanging, *(box.y1 for _, box in legends.values())),
        "note": line * (len(note.splitlines()) + 0.6),
    }
    if figsize:
        height = heights["matrix"] = max(height - sum(heights.values()), height / 4)
        names, clusters = _row_labels(parts, height, right)
    widths |= {"matrix": width, "names": names.inches, "clusters": clusters.inches}
    widths["right"] = max(0.0, whole_width - sum(widths.values()))
    size = np.array([whole_width, sum(heights.values())])

    figure.set_size_inches(figsize or tuple(size))
    figure.subplots_adjust(left=0, right=1, bottom=0, top=1, wspace=0, hspace=0)
    ratios = {"width_ratios": list(widths.values()), "height_ratios": list(heights.values())}
    grid = figure.add_gridspec(len(heights), len(widths), **ratios)

    def add(column: str, row: str) -> Axes:
        """Along the matrix, row or column `i` is centred on `i`. Away from it, in inches."""
        cell = grid[list(heights).index(row), list(widths).index(column)]
        xlim = (-0.5, content.n_columns - 0.5) if column == "matrix" else (0, widths[column])
        ylim = (len(parts.present.names) - 0.5, -0.5) if row == "matrix" else (0, heights[row])
        ax = figure.add_subplot(cell, xlim=xlim, ylim=ylim, facecolor="none")
        ax.yaxis.tick_right()
        return bare(ax, frame=column == row == "matrix")

    matrix = _draw_matrix(add("matrix", "matrix"), parts, scale)
    axes = {"heatmap_ax": matrix}
    _set_names(matrix.xaxis, column_names.texts, column_names.fontsize)
    if names.marks:
        axes["marks_ax"] = _draw_marks(add("names", "matrix"), names, height)
    else:
        _set_names(matrix.yaxis, names.texts, names.fontsize)
    if parts.marked and len(names.marks) < len(parts.marked):
        warn(f"Only {len(names.marks)} of {len(parts.marked)} marks fit. Pass a taller `figsize`.")
    if clusters.marks:
        axes["clusters_ax"] = _draw_marks(add("clusters", "matrix"), clusters, height, bars=True)
    if headings.marks:
        axes["groups_ax"] = _draw_marks(add("matrix", "headings"), headings, width, above=True)
    if parts.with_tree:
        axes["dendrogram_ax"] = _draw_row_tree(add("tree", "matrix"), parts)
    if column_tree:
        ax = axes["column_dendrogram_ax"] = add("matrix", "tree")
        ax.set_ylim(0, 1.02 * (draw_branches(ax, *column_tree, upright=True) or 1.0))
    if levels:
        colors = np.stack([cluster_rgba(x, parts.colors) for x in parts.levels.values()], axis=1)
        ax = axes["levels_ax"] = _draw_strips(add("levels", "matrix"), colors)
        ax.vlines(np.arange(len(levels)) + 0.5, *ax.get_ylim(), color="white", linewidth=1)
        _set_names(ax.xaxis, levels, fontsize)
    for index, strip in enumerate(content.row_strips):
        ax = axes[f"annotation_ax:{strip.name}"] = add(f"strip {index}", "matrix")
        _set_names(_draw_strips(ax, strip.colors[:, None]).xaxis, [lower_names[index]], fontsize)
    for index, strip in enumerate(content.column_strips):
        ax = axes[f"annotation_ax:{strip.name}"] = add("matrix", f"strip {index}")
        _set_names(_draw_strips(ax, strip.colors[None]).yaxis, [upper_names[index]], fontsize)

    left = matrix.get_position().x0 * size[0]
    for name, (ax, box) in legends.items():
        corner = left + box.x0, heights["note"] + heights["legends"] - box.y1
        ax.set_position((*corner / size, *box.size / size))
        axes[name] = ax
    axes["colorbar_ax"] = axes["legend_ax"].child_axes[0]  # type: ignore[assignment]
    x, y = line / 3 / size
    if title:
        figure.suptitle(title, y=1 - y, size=TITLE_SCALE * fontsize, **AS_TYPED)
    if note:
        figure.text(x, y, note, size=fontsize, color=FAINT_INK, va="bottom", **AS_TYPED)
    return axes


def _default_matrix_size(parts: _Parts) -> tuple[float, float]:
    """Follow scanpy's figure size, but shrink for few rows or columns and grow for their names."""
    n_rows = len(parts.present.names)
    n_columns = parts.content.n_columns
    usual_side = 1.3 * max(4.0, rcParams["figure.figsize"][1])
    height = usual_side
    if n_rows <= _MOST_NAMED and parts.marked is None:
        height = max(min(usual_side, 0.25 * n_rows + 1), _INCHES_PER_NAME * n_rows)
    if parts.content.shows_pairs:
        return max(height, 2.0), height

    height = max(height, min(_INCHES_PER_CLUSTER * len(flat_clusters(parts.present)), _TALLEST))
    width = min(usual_side, 0.3 * n_columns + 0.5)
    if parts.content.column_names is not None and n_columns <= _MOST_NAMED:
        width = max(width, _INCHES_PER_NAME * n_columns)
    return max(width, 2.0), height


_COLORBAR_SIZE = (9, 1.7)  # in lines, with its ticks and margins
_HINTING = 1.06  # at another resolution, text may be this much larger than measured


def _add_legends(
    figure: Figure, parts: _Parts, scale: ScalarMappable, room: float, named_above: str | None
) -> dict[str, tuple[Axes, Bbox]]:
    """Give each legend its axes, and a box below the matrix. They fill lines as words do."""
    content, fontsize = parts.content, parts.fontsize
    line = line_inches(fontsize)
    missing = {"missing": LIGHT_GREY} if np.isnan(content.image).any() else {}
    keys = {"legend_ax": Strip(content.quantity, content.image, missing, scale)}
    for strip in sorted([*content.column_strips, *content.row_strips], key=lambda x: not x.scale):
        if (strip.scale or strip.legend) and strip.name != named_above:
            keys[f"legend_ax:{strip.name}"] = strip
    # The legends of levels share the lines that the colour bar leaves.
    n_legends = max(1, sum(key.scale is None for key in keys.values()))
    n_lines = parts.of_height(_LEGENDS_SHARE) / line - 1 - _COLORBAR_SIZE[1]
    most_lines = max(int(n_lines / n_legends) - 1, 3 if n_legends == 1 else 2)

    legends = {}
    x = y = bottom = 0.0
    for name, key in keys.items():
        ax = bare(figure.add_axes((0, 0, 1, 1), facecolor="none"))
        legend = add_legend(ax, key.legend, fontsize, room, most_lines, loc="upper left")
        legend.set_title(shortened([key.name], fontsize, 0.85 * room)[0])  # bold type is wider
        legend.get_title().set(size=fontsize, weight="bold", **AS_TYPED)
        width, height = np.multiply(legend.get_window_extent().size, _HINTING / figure.dpi)
        if key.scale is not None:
            bar_width, bar_height = line * np.array(_COLORBAR_SIZE)
            width, height = max(width, bar_width), height + bar_height
            bounds = np.array([line / 2, 1.1 * line, bar_width - line, line / 2])
            bar = ax.inset_axes(tuple(bounds / [width, height, width, height]))
            figure.colorbar(key.scale, cax=bar, orientation="horizontal")
            bar.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
            bar.xaxis.get_offset_text().set_fontsize(fontsize)
            style_colorbar(bar, fontsize)
        if x > 0 and x + width > room:
            x, y = 0.0, bottom + line / 3
        legends[name] = ax, Bbox.from_bounds(x, y, width, height)  # y counts downwards
        x += width + line
        bottom = max(bottom, y + height)
    return legends


# --- Labels: a name for every row or column, or marks that point at some ---

_LEADER = 1.2  # in lines; the length of the line from a row or a group to its label


class _Mark(NamedTuple):
    start: int
    stop: int
    text: str
    color: str


class _Labels(NamedTuple):
    texts: Sequence[str] = ()  # shortened
    fontsize: float = SMALLEST_FONT
    inches: float = 0.0  # that they reach out from the matrix
    marks: Sequence[_Mark] = ()  # what each points at, unless every row or column has one
    are_level: bool = False  # headings are otherwise upright


def _fit_names(names: np.ndarray | None, length: float, room: float, largest: float) -> _Labels:
    """All the names along a side of this `length`, or none if they could not be read."""
    fontsize = None if names is None else fitting_font(len(names), length, largest)
    if names is None or fontsize is None:
        return _Labels()
    texts = shortened(names, fontsize, room)
    return _Labels(texts, fontsize, text_inches(texts, fontsize) + line_inches(largest) / 3)


def _fit_marks(marks: list[_Mark], length: float, room: float, largest: float) -> _Labels:
    """The first marks, as many as fit along a side of this `length`."""
    marks = sorted(marks[: int(length / line_inches(SMALLEST_FONT))])
    if not marks:
        return _Labels()
    fontsize = min(largest, length / len(marks) / line_inches(1))
    indent = (_LEADER + 0.2) * line_inches(fontsize)
    texts = shortened((mark.text for mark in marks), fontsize, room - indent)
    return _Labels(texts, fontsize, text_inches(texts, fontsize) + indent, marks)


def _row_labels(parts: _Parts, height: float, widest: float) -> tuple[_Labels, _Labels]:
    """The labels of all rows or of the marked ones, and beside them those of the flat clusters."""
    present = parts.present
    fontsize = parts.fontsize
    if parts.figsize:  # two columns of labels in a narrow figure need smaller type
        fontsize = float(np.clip(1.45 * parts.figsize[0], SMALLEST_FONT, fontsize))
    room = parts.of_width(0.55 * _BOTH_LABELS_SHARE if present.result.flat else _LABELS_SHARE)
    if parts.marked is None:
        names = _fit_names(present.names, height, room, parts.fontsize)
    else:
        colors = parts.colors | {UNASSIGNED: INK}
        labels = present.flat_labels
        marks = [_Mark(x, x + 1, str(present.names[x]), colors[labels[x]]) for x in parts.marked]
        names = _fit_marks(marks, height, room, fontsize)

    # If not all clusters can be labelled, the leading modules or the largest clades are.
    clusters = flat_clusters(present)
    if present.result.membership is None:
        clusters = clusters.nlargest(MOST_LABELLED_CLADES, "size")
    else:
        clusters = clusters.loc[list(present.members_by_centrality)]
    marks = []
    for label, start, stop in clusters[["start", "stop"]].itertuples():
        if not names.texts:
            text = caption_with_members(present, label)
        elif is_short(label) or label in present.cluster_names:  # members are named already
            text = present.marked(label, caption(label, present.cluster_names))
        else:
            text = f"n = {stop - start:,}"
        marks.append(_Mark(start, stop, text, parts.colors[label]))

    room = parts.of_width(_BOTH_LABELS_SHARE if names.texts else _LABELS_SHARE) - names.inches
    room = min(max(room, 4 * line_inches(parts.fontsize)), widest - names.inches + _GAP)
    return names, _fit_marks(marks, height, room, fontsize if names.texts else parts.fontsize)


def _headings(parts: _Parts, width: float) -> _Labels:
    """The names of the columns' groups: level if each fits over its group, and else upright."""
    content, fontsize = parts.content, parts.fontsize
    groups = pairwise([*content.groups, (content.n_columns, "")])
    marks = [_Mark(start, stop, name, FAINT_INK) for (start, name), (stop, _) in groups if name]
    if not 0 < len(marks) <= width / line_inches(SMALLEST_FONT):
        return _Labels()
    texts = [mark.text for mark in marks]
    middles = np.array([mark.start + mark.stop for mark in marks]) / 2 * width / content.n_columns
    halves = np.array([text_inches([f"{text} "], fontsize) for text in texts]) / 2
    if (np.append(0, middles + halves) <= np.append(middles - halves, width)).all():
        return _Labels(texts, fontsize, line_inches(fontsize), marks, are_level=True)

    # Smaller type, so that no name pushes its neighbour away from its group.
    closest = np.diff(middles).min(initial=width)
    fontsize = float(np.clip(closest / line_inches(1), SMALLEST_FONT, fontsize))
    return _fit_marks(marks, width, parts.of_height(_HEADINGS_SHARE), fontsize)


def _set_names(axis: Any, names: Sequence[str], fontsize: float) -> None:
    rotation = 90 if axis.axis_name == "x" else 0
    set_labels(axis, range(len(names)), names, fontsize, rotation=rotation)


def _draw_marks(
    ax: Axes, labels: _Labels, length: float, *, above: bool = False, bars: bool = False
) -> Axes:
    """Draw the labels and their leaders, and with `bars` a bar along each mark's rows."""
    starts, stops, _, colors = map(np.array, zip(*labels.marks, strict=True))
    middles = (starts + stops - 1) / 2
    style: dict[str, Any] = {"size": labels.fontsize, **AS_TYPED}
    if labels.are_level:
        for middle, text in zip(middles, labels.texts, strict=True):
            ax.text(middle, labels.inches / 2, text, ha="center", va="center", **style)
        return ax

    # The labels go as near to their marks as they can while a `gap` apart. That
    # y[i + 1] >= y[i] + gap says that y[i] - i * gap never falls, which is isotonic regression.
    n_places = np.ptp(ax.get_xlim() if above else ax.get_ylim())
    line = line_inches(labels.fontsize)
    gap = n_places * line / length
    offsets = gap * np.arange(len(middles))
    packed = isotonic_regression(middles - offsets).x
    places = offsets + np.clip(packed, gap / 2 - 0.5, n_places - 0.5 - gap / 2 - offsets[-1])

    # A leader starts in line with its mark, slants, and ends in line with its label.
    leader = _LEADER * line
    across = leader * np.array([0.1 if bars else 0.0, 0.3, 0.75, 0.9])
    for middle, place, text, color in zip(middles, places, labels.texts, colors, strict=True):
        along = [middle, middle, place, place]
        if above:
            ax.plot(along, across, color=color, linewidth=0.4)
            ax.text(place, leader, text, ha="center", va="bottom", rotation=90, **style)
        else:
            ax.plot(across, along, color=color, linewidth=0.7)
            ax.text(leader, place, text, va="center", **style)
    if bars:
        style = {"colors": list(colors), "linewidth": labels.fontsize / 3}
        ax.vlines(np.full(len(starts), 0.13 * leader), starts - 0.5, stops - 0.5, **style)
    return ax


# --- The matrix, its tree, and the strips of clusters ---

_FEW_PIXELS = 400  # along one side, up to which the image is not smoothed
_MOST_SEPARATED = 60  # clusters or groups; lines between more would hide the matrix
_MOST_BRANCHES = 150  # rows; the branches of more would merge into a slab
_MOST_ROWS_FOR_BOLD = 300  # boxes get thinner lines above this


def _draw_matrix(ax: Axes, parts: _Parts, scale: ScalarMappable) -> Axes:
    """Draw the image, with lines between the clusters and the groups, or with boxes around them."""
    content, result = parts.content, parts.present.result
    ax.imshow(
        content.image.astype(np.float32),
        cmap=scale.cmap,
        norm=scale.norm,  # type: ignore[arg-type]
        extent=(*ax.get_xlim(), *ax.get_ylim()),
        aspect="auto",
        # Smoothing works along both axes, and would blend a wide row or column into the next.
        interpolation="none" if min(content.image.shape) <= _FEW_PIXELS else "antialiased",
        interpolation_stage="data",
    )
    if not content.shows_pairs:
        clusters = flat_clusters(parts.present)
        if len(clusters) <= _MOST_SEPARATED:
            edges = np.unique(clusters[["start", "stop"]]) - 0.5
            ax.hlines(edges, *ax.get_xlim(), color=INK, linewidth=0.4)
        if len(content.groups) <= _MOST_SEPARATED:
            edges = np.array([start for start, _ in content.groups[1:]]) - 0.5
            ax.vlines(edges, *ax.get_ylim(), color=INK, linewidth=0.4)
        return ax

    boxed = pd.Series(result.clusters, dtype=np.int64)
    if result.axis == "obs":  # samples nest far deeper than genes, so only the strips' clusters
        boxed = boxed[boxed.index.isin(np.concatenate(list(parts.levels.values())))]
    boxed = boxed[np.ptp(parts.present.spans[boxed], axis=1) > 0]
    # The corners of a box pair its start and its stop in all four ways.
    boxes = list(parts.present.spans[boxed][:, [(0, 0), (1, 0), (1, 1), (0, 1)]] - 0.5)
    # Flat clusters are bold, and dashed if they failed their test.
    bold = 1.0 if len(parts.present.names) <= _MOST_ROWS_FOR_BOLD else 0.6
    widths = np.where(boxed.index.isin(result.flat), bold, bold / 2)
    styles = np.where(boxed.index.isin(result.unvalidated), "--", "-").tolist()
    style: dict[str, Any] = {"lw": widths, "ls": styles if "--" in styles else "-"}
    ax.add_collection(PolyCollection(boxes, fc="none", ec="black", **style))
    return ax


def _draw_row_tree(ax: Axes, parts: _Parts) -> Axes:
    """Of many rows that are all in flat clusters, each cluster is drawn as a wedge."""
    present = parts.present
    clusters = flat_clusters(present)
    if clusters["size"].sum() == len(present.names) > _MOST_BRANCHES:
        starts, stops, tips = clusters[["start", "stop", "height"]].to_numpy().T
        middles = (starts + stops - 1) / 2
        zeros = np.zeros(len(tips))
        wedges = np.transpose([[tips, zeros, zeros], [middles, starts - 0.5, stops - 0.5]])
        colors = [parts.colors[label] for label in clusters.index]
        ax.add_collection(PolyCollection(list(wedges), fc=colors, linewidths=0, alpha=0.45))
        firsts = present.take(clusters["start"].to_numpy())
        top = max(draw_branches(ax, firsts, parts.colors, middles, tips, upright=False), tips.max())
    else:
        top = draw_branches(ax, present, parts.colors, upright=False)
    ax.set_xlim(1.02 * (top or 1.0), 0)
    return ax


def _draw_strips(ax: Axes, colors: np.ndarray) -> Axes:
    """Draw an image of (rows, columns, RGBA). A small one stays sharp in a PDF."""
    interpolation = "none" if max(colors.shape) <= _FEW_PIXELS else "nearest"
    ax.imshow(colors, aspect="auto", interpolation=interpolation)
    ax.set(xlim=(-0.5, colors.shape[1] - 0.5), ylim=(len(colors) - 0.5, -0.5))
    return ax
