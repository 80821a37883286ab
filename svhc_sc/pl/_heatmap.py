"""The heatmap's options, and the steps that draw it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize
from scipy.optimize import isotonic_regression
from scipy.stats import entropy

from .._adata.columns import listing
from .._adata.messages import warn
from .._adata.result.derived import CLUSTERS, Default
from .._adata.result.present import PresentElements, caption, doubts
from .._adata.result.slots import UNASSIGNED
from .._core.runtime.audience import check_choice, check_integer
from .._docs import with_shared_docs
from .._read.names import symbols_to_show
from ._clusters import (
    MOST_VECTOR_SHAPES,
    caption_with_members,
    clade_heights,
    current_cluster_colors,
    draw_branches,
    find_shown,
    flat_spans_in_order,
    is_short,
    node_colors,
    title_with_validation,
)
from ._figures import (
    AS_TYPED,
    DOC_CLUSTER,
    DOC_GENE_SYMBOLS,
    DOC_SHOW,
    DOC_STORED_RESULT,
    FAINT_INK,
    INK,
    LIGHT_GREY,
    LINE_SPACING,
    POINTS_PER_INCH,
    SMALLEST_FONT,
    TITLE_SCALE,
    Grid,
    Interval,
    base_font,
    check_figsize,
    fitting_font,
    in_own_style,
    line_inches,
    save_and_show,
    set_labels,
    shortened,
    text_inches,
    wrapped,
)
from ._heatmap_content import (
    COLORBAR_HEIGHT,
    MISSING_LABEL,
    UNSET_FLAG,
    UNSET_NAMES,
    UNSET_VALUES,
    Content,
    ExpressionOptions,
    Legend,
    Markers,
    Strip,
    annotations_of_samples,
    arrange_legends,
    choose_key,
    choose_rows,
    color_scale,
    cut_off_ends,
    expression_content,
    marker_content,
    pair_content,
    result_of_columns,
    split_annotations,
)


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


# --- How much room each part of a heatmap gets ---
#
# Without a `figsize`, the matrix gets a default size and the figure grows around it. With one, each
# other part gets at most a share of the figure, and the matrix what is left.

_MOST_NAMED = 130  # rows up to which the default figure grows, so that all names can be read
_INCHES_PER_NAME = 0.09  # room for a name in a little more than the smallest font
_LONGEST_LABEL = 2.5  # inches
_GAP = 0.02  # inches, between strips and the matrix
_MOST_FITTING_ROUNDS = 6
_MOST_LABELLED_CLADES = 30
_MOST_NESTED_LEVELS = 2  # strips beside that of the flat partition
_LEAST_NEW_BITS = 0.3  # that a level of a deep tree must add; peeling off a few rows adds less
_INCHES_PER_CLUSTER = 0.11  # the default figure grows to label each, up to the next
_TALLEST = 12.0

# Shares of a given width.
_TREE_SHARE = 0.06
_LEVELS_SHARE = 0.06
_LABELS_SHARE = 0.26  # for one column of labels
_BOTH_LABELS_SHARE = 0.32  # for the elements' labels and the clusters' together
# Shares of a given height.
_COLUMN_TREE_SHARE = 0.07
_COLUMN_NAMES_SHARE = 0.16
_HEADINGS_SHARE = 0.25
_LEGENDS_SHARE = 0.2


class FittedNames(NamedTuple):
    texts: list[str]
    fontsize: float

    @property
    def inches(self) -> float:
        return text_inches(self.texts, self.fontsize)


@dataclass(frozen=True, eq=False)
class HeatmapParts:
    """What is to be drawn, whatever the figure's size."""

    present: PresentElements
    content: Content
    scale: ScalarMappable
    cluster_colors: dict[str, str]
    marked_rows: list[int] | None  # labelled in place of all rows
    title: str | None
    with_tree: bool
    with_levels: bool

    @cached_property
    def levels(self) -> dict[str, pd.Categorical]:
        """The strips of clusters: the nested levels from the outside in, then the flat partition.

        A level that divides the rows just as a later strip does is left out. Of a deep tree's
        levels, only those are drawn that divide the rows most.
        """
        return self._telling_levels if self.with_levels else {}

    @property
    def boxed_clusters(self) -> dict[str, int]:
        """All clusters of genes. Samples nest far deeper, so of those the strips' clusters."""
        result = self.present.result
        if result.axis == "var":
            return result.clusters
        in_strips = {label for labels in self._telling_levels.values() for label in labels.unique()}
        return {label: node for label, node in result.clusters.items() if label in in_strips}

    @cached_property
    def _telling_levels(self) -> dict[str, pd.Categorical]:
        partitions = self.present.result.partitions.values()
        flat, *nested = (labels[self.present.leaves] for labels in partitions)
        inside_out = {"flat": flat}
        for number in reversed(_main_levels(nested, flat)):
            labels = nested[number - 1]
            grouping = _grouping(labels)
            if not any(np.array_equal(grouping, _grouping(kept)) for kept in inside_out.values()):
                inside_out[f"level {number}"] = labels
        return dict(reversed(inside_out.items()))


@dataclass(frozen=True, eq=False)
class HeatmapLayout:
    """The parts around a matrix of `width` by `height`. Lengths are in inches."""

    parts: HeatmapParts
    figsize: tuple[float, float] | None
    width: float
    height: float

    @classmethod
    def of(cls, parts: HeatmapParts, figsize: tuple[float, float] | None) -> HeatmapLayout:
        if figsize is None:
            return cls(parts, None, *_default_matrix_size(parts))

        # The matrix gets what the labels leave, but which labels fit depends on the matrix's size.
        # So start with the whole figure, and repeat until nothing changes.
        figure_width, figure_height = figsize
        layout = cls(parts, figsize, figure_width, figure_height)
        for n_done in range(_MOST_FITTING_ROUNDS):
            width = figure_width - sum(layout.column_widths.values()) + layout.width
            height = figure_height - sum(layout.row_heights.values()) + layout.height
            if n_done >= 2:  # only shrink, or a label that barely fits could come and go
                width = min(width, layout.width)
                height = min(height, layout.height)
            if np.allclose((width, height), (layout.width, layout.height)):
                break
            width = max(width, figure_width / 4)
            height = max(height, figure_height / 4)
            layout = replace(layout, width=width, height=height)
        return layout

    @property
    def fontsize(self) -> float:
        return base_font(self._figure_width)

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def column_widths(self) -> dict[str, float]:
        """The columns of the figure's grid, from the left."""
        parts = self.parts
        margin = self.line_height / 3
        n_levels = len(parts.levels)
        n_strips = len(parts.content.row_strips)
        tree = self._share_of_width(_TREE_SHARE, at_most=1.0) if parts.with_tree else 0.0
        levels_room = self._share_of_width(_LEVELS_SHARE, at_most=1.4)
        level_width = min(self.line_height, levels_room / max(1, n_levels))
        labels = self.row_names.inches + margin if self.row_names else self.element_marks.width
        # The names of the strips above the matrix stand over the labels, and may be wider.
        strip_names = text_inches(self.column_strip_names, self.fontsize) + margin
        overhang = max(0.0, strip_names - labels - self.cluster_marks.width)
        return {
            "left": margin,
            "tree": tree,
            "levels": level_width * n_levels,
            "gap after levels": _GAP,
            **{f"strip {index}": self.line_height for index in range(n_strips)},
            "gap after strips": _GAP if n_strips else 0.0,
            "heatmap": self.width,
            "labels": labels,
            "clusters": self.cluster_marks.width,
            "right": overhang + margin,
        }

    @cached_property
    def row_heights(self) -> dict[str, float]:
        """The rows of the figure's grid, from the top."""
        margin = self.line_height / 2
        n_title_lines = len(self.title.splitlines())
        n_strips = len(self.parts.content.column_strips)
        names = self.column_names.inches if self.column_names else 0.0
        _, legends = arrange_legends(self.legends, self.legend_room)
        # The names of the strips on the left hang beside the legends, and may be longer.
        strip_names = [*self.level_names.values(), *self.row_strip_names]
        overhang = max(0.0, text_inches(strip_names, self.fontsize) - names - legends)
        has_tree = self.parts.with_tree and self.parts.content.column_tree is not None
        return {
            "top": self.line_height * (0.5 + TITLE_SCALE * n_title_lines),
            "tree": min(self._share_of_height(_COLUMN_TREE_SHARE), 0.5) if has_tree else 0.0,
            "headings": self.headings.height,
            **{f"strip {index}": self.line_height for index in range(n_strips)},
            "gap after strips": _GAP,
            "heatmap": self.height,
            "names": names + margin,
            "legends": legends,
            "below legends": overhang,
            "notes": self.line_height * len(self.notes.splitlines()),
            "bottom": margin,
        }

    @property
    def title(self) -> str:
        room = self.figsize[0] if self.figsize else self.width
        return wrapped(self.parts.title or "", TITLE_SCALE * self.fontsize, room - self.line_height)

    @cached_property
    def notes(self) -> str:
        room = sum(self.column_widths.values()) - self.line_height
        return wrapped(" ".join(self.parts.content.notes), self.fontsize, room)

    @cached_property
    def headings(self) -> Headings:
        content = self.parts.content
        # Where they stand in for a legend, they get its room too.
        room = self._share_of_height(
            _HEADINGS_SHARE if content.named_above else _COLUMN_NAMES_SHARE
        )
        names, starts = content.group_names, content.group_starts
        return Headings(names, starts, content.n_columns, self.width, room, self.fontsize)

    @cached_property
    def row_names(self) -> FittedNames | None:
        """Every row's name, unless some rows are marked or the names could not be read."""
        names = self.parts.present.names
        fontsize = fitting_font(len(names), self.height, self.fontsize)
        if fontsize is None or self.parts.marked_rows is not None:
            return None
        return FittedNames(shortened(names, fontsize, self._element_label_room), fontsize)

    @cached_property
    def column_names(self) -> FittedNames | None:
        """Every column's name, if they have names that can be read."""
        content = self.parts.content
        fontsize = fitting_font(content.n_columns, self.width, self.fontsize)
        if fontsize is None or content.column_names is None:
            return None
        is_low_figure = self.figsize is not None and self.figsize[1] < 5
        if content.shows_pairs and is_low_figure:  # they would only repeat the rows' names
            return None
        room = self._share_of_height(_COLUMN_NAMES_SHARE)
        return FittedNames(shortened(content.column_names, fontsize, room), fontsize)

    @property
    def level_names(self) -> dict[int, str]:
        """By position. Of narrow strips only the outer two are named, or only the last."""
        names = list(self.parts.levels)
        if not names:
            return {}
        name_width = self.fontsize / POINTS_PER_INCH  # they are written upwards
        levels_width = self.column_widths["levels"]
        if levels_width / len(names) >= name_width:
            return dict(enumerate(names))
        last = len(names) - 1
        first_to_last = levels_width * (1 - 1 / len(names))
        if first_to_last >= name_width:
            return {0: names[0], last: names[last]}
        return {last: names[last]}

    @property
    def row_strip_names(self) -> list[str]:
        names = [strip.name for strip in self.parts.content.row_strips]
        return shortened(names, self.fontsize, self._share_of_height(_COLUMN_NAMES_SHARE))

    @property
    def column_strip_names(self) -> list[str]:
        names = [strip.name for strip in self.parts.content.column_strips]
        return shortened(names, self.fontsize, self._share_of_width(_LABELS_SHARE))

    @cached_property
    def element_marks(self) -> MarkColumn:
        """The labels of the marked rows, with leaders in their flat clusters' colours."""
        present = self.parts.present
        colors = self.parts.cluster_colors | {UNASSIGNED: INK}
        cluster_of_row = present.flat_labels
        marks = [
            Mark(slice(row, row + 1), str(present.names[row]), colors[cluster_of_row[row]])
            for row in self.parts.marked_rows or ()
        ]
        room = self._element_label_room
        return MarkColumn(marks, len(present.names), self.height, room, self._two_column_font)

    @cached_property
    def cluster_marks(self) -> MarkColumn:
        """The labels of the flat clusters. If not all fit, leading or large ones keep theirs."""
        present = self.parts.present
        element_labels = self.row_names.inches if self.row_names else self.element_marks.width
        marks = []
        spans = present.slices(present.result.flat)
        for label in present.members_by_centrality:
            rows = spans[label]
            if not element_labels:
                text = caption_with_members(present, label)
            elif is_short(label) or label in present.cluster_names:  # members are named already
                text = present.marked(label, caption(label, present.cluster_names))
            else:
                text = f"n = {rows.stop - rows.start:,}"
            marks.append(Mark(rows, text, self.parts.cluster_colors[label]))
        if present.result.membership is None:  # the smallest clades of a tree are only pairs
            marks.sort(key=lambda mark: mark.n_rows, reverse=True)
            marks = marks[:_MOST_LABELLED_CLADES]

        if element_labels:
            room = self._share_of_width(_BOTH_LABELS_SHARE) - element_labels
            fontsize = self._two_column_font
        else:
            room = self._share_of_width(_LABELS_SHARE)
            fontsize = self.fontsize
        room = max(room, 4 * self.line_height)
        return MarkColumn(marks, len(present.names), self.height, room, fontsize)

    @cached_property
    def legends(self) -> list[Legend]:
        """The matrix's legend, then those of the numeric strips, then those of the others."""
        content = self.parts.content
        strips = content.column_strips + content.row_strips
        if self.headings.height:
            strips = [strip for strip in strips if strip.name != content.named_above]
        numeric = [strip for strip in strips if strip.scale is not None]
        categorical = [strip for strip in strips if strip.scale is None and strip.legend_entries]
        most_lines = self._most_legend_lines(categorical)
        room = self.legend_room

        entries = {MISSING_LABEL: LIGHT_GREY} if np.isnan(content.image).any() else {}
        of_matrix = Legend(
            content.quantity, entries, self.parts.scale, self.fontsize, room, most_lines
        )
        of_strips = [
            Legend(strip.name, strip.legend_entries, strip.scale, self.fontsize, room, most_lines)
            for strip in numeric + categorical
        ]
        return [of_matrix, *of_strips]

    @property
    def legend_room(self) -> float:
        """The legends' width, from the matrix's left edge."""
        widths = self.column_widths
        return max(widths["heatmap"] + widths["labels"] + widths["clusters"], 2.0)

    def _most_legend_lines(self, categorical: list[Strip]) -> int:
        """The lines of entries for each legend. They share what the colour bar leaves."""
        n_legends = max(1, len(categorical))
        n_lines = self._share_of_height(_LEGENDS_SHARE) / self.line_height - COLORBAR_HEIGHT
        below_title = int(n_lines / n_legends) - 1
        fewest = 3 if n_legends == 1 else 2
        return max(below_title, fewest)

    @property
    def _figure_width(self) -> float:
        """Infinite, if the figure may grow."""
        return self.figsize[0] if self.figsize else np.inf

    @property
    def _two_column_font(self) -> float:
        """Two columns of labels in a narrow figure need smaller type."""
        return max(SMALLEST_FONT, min(self.fontsize, 1.45 * self._figure_width))

    @property
    def _element_label_room(self) -> float:
        if self.parts.present.result.flat:  # the clusters' labels need the rest
            return self._share_of_width(_BOTH_LABELS_SHARE * 0.55)
        return self._share_of_width(_LABELS_SHARE)

    def _share_of_width(self, share: float, at_most: float = _LONGEST_LABEL) -> float:
        return min(share * self._figure_width, at_most)

    def _share_of_height(self, share: float) -> float:
        return share * self.figsize[1] if self.figsize else _LONGEST_LABEL


def _main_levels(nested: list[pd.Categorical], flat: pd.Categorical) -> list[int]:
    """The numbers of the levels to draw: all of a few, or else those that tell most."""
    numbers = np.arange(1, len(nested) + 1)
    if len(nested) <= _MOST_NESTED_LEVELS + 1:
        return numbers.tolist()
    bits = [entropy(np.bincount(labels.codes), base=2) for labels in nested]
    gains = np.diff(bits, prepend=0)
    # A level with many more clusters than the flat partition shows only its fine print.
    n_clusters = np.array([len(labels.unique()) for labels in nested])
    gains[n_clusters > 2 * len(flat.unique())] = 0
    best = np.argsort(-gains, kind="stable")[:_MOST_NESTED_LEVELS]
    return sorted(numbers[best[gains[best] >= _LEAST_NEW_BITS]].tolist())


def _grouping(labels: pd.Categorical) -> np.ndarray:
    """Codes that are equal for two partitions that differ only in their clusters' labels."""
    codes, _ = pd.factorize(labels)
    return np.where(labels == UNASSIGNED, -1, codes)


def _default_matrix_size(parts: HeatmapParts) -> tuple[float, float]:
    """Follow scanpy's figure size, but shrink for few rows or columns and grow for their names."""
    content = parts.content
    n_rows = len(parts.present.names)
    usual_side = 1.3 * max(4.0, rcParams["figure.figsize"][1])

    height = usual_side
    if n_rows <= _MOST_NAMED and parts.marked_rows is None:
        height = min(usual_side, 0.25 * n_rows + 1)
        height = max(height, _INCHES_PER_NAME * n_rows)

    if content.shows_pairs:
        width = height
    else:
        n_clusters = len(parts.present.slices(parts.present.result.flat))
        height = max(height, min(_INCHES_PER_CLUSTER * n_clusters, _TALLEST))
        width = min(usual_side, 0.3 * content.n_columns + 0.5)
        if content.column_names is not None and content.n_columns <= _MOST_NAMED:
            width = max(width, _INCHES_PER_NAME * content.n_columns)
    return max(width, 2.0), height


# --- The names of the columns' groups, written above them ---

_LEADER_HEIGHT = 0.8  # in line heights


@dataclass(frozen=True, eq=False)
class Headings:
    """Level if each fits over its group, and otherwise upright. Lengths are in inches."""

    names: list[str]  # "" for a group that gets none
    starts: list[int]
    n_columns: int
    width: float
    tallest: float
    largest_font: float

    @cached_property
    def height(self) -> float:
        if not self._shown:
            return 0.0
        if self._are_level:
            return line_inches(self._fontsize)
        return text_inches(self._upright_texts, self._fontsize) + self._leader_height

    def draw(self, ax: Axes) -> Axes:
        # x is in columns of the matrix, and y in inches.
        ax.set(xlim=(-0.5, self.n_columns - 0.5), ylim=(0, self.height), facecolor="none")
        style: dict[str, Any] = {"ha": "center", "size": self._fontsize, **AS_TYPED}
        middles = self._middles
        if self._are_level:
            for (name, _, _), middle in zip(self._shown, middles, strict=True):
                ax.text(middle, self.height / 2, name, va="center", **style)
            return ax

        gap = min(line_inches(self._fontsize) / self.width, 1 / len(middles)) * self.n_columns
        places = spread(middles, gap, gap / 2 - 0.5, self.n_columns - 0.5 - gap / 2)
        leader = self._leader_height
        for text, middle, x in zip(self._upright_texts, middles, places, strict=True):
            ax.plot([middle, x], [0, 0.8 * leader], color=FAINT_INK, linewidth=0.4)
            ax.text(x, leader, text, va="bottom", rotation=90, **style)
        return ax

    @cached_property
    def _shown(self) -> list[tuple[str, int, int]]:
        """Each name with its group's first column and its end. None if they could not be read."""
        spans = pairwise([*self.starts, self.n_columns])
        named = [(name, *span) for name, span in zip(self.names, spans, strict=False) if name]
        if not named or fitting_font(len(named), self.width, self.largest_font) is None:
            return []
        return named

    @property
    def _middles(self) -> np.ndarray:
        return np.array([(start + stop - 1) / 2 for _, start, stop in self._shown])

    @cached_property
    def _are_level(self) -> bool:
        """Whether no name would reach its neighbour's, or beyond the matrix."""
        inches_per_column = self.width / self.n_columns
        reached = 0.0
        for name, start, stop in self._shown:
            middle = inches_per_column * (start + stop) / 2
            half = text_inches([f"{name} "], self.largest_font) / 2
            if middle - half < reached:
                return False
            reached = middle + half
        return reached <= self.width

    @property
    def _fontsize(self) -> float:
        if self._are_level:
            return self.largest_font
        # Smaller type, so that no name pushes its neighbour away from its group.
        closest = np.diff(self._middles).min(initial=self.n_columns) / self.n_columns * self.width
        return float(np.clip(closest / line_inches(1), SMALLEST_FONT, self.largest_font))

    @property
    def _leader_height(self) -> float:
        return _LEADER_HEIGHT * line_inches(self._fontsize)

    @cached_property
    def _upright_texts(self) -> list[str]:
        room = self.tallest - self._leader_height
        return shortened([name for name, _, _ in self._shown], self._fontsize, room)


# --- Labels that point at rows of a heatmap: at chosen elements, or at the clusters ---

# Lengths in line heights. A leader is the line from a row to its label.
_LEADER_WIDTH = 1.5
_PADDING = 0.2


def rows_to_mark(present: PresentElements, mark: str | Sequence[str], n_hubs: int) -> list[int]:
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
    is_known = wanted.isin(shown_names) | wanted.isin(stored_names)
    if not is_known.all():
        unknown = wanted[~is_known]
        msg = f"`mark`: {listing(unknown)} are not among the rows shown. Leave them out."
        raise KeyError(msg)
    return np.flatnonzero(shown_names.isin(wanted) | stored_names.isin(wanted)).tolist()


@dataclass(frozen=True)
class Mark:
    rows: slice
    text: str
    color: str

    @property
    def n_rows(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def middle(self) -> float:
        return (self.rows.start + self.rows.stop - 1) / 2


@dataclass(frozen=True, eq=False)
class MarkColumn:
    """A column of marks beside the matrix. Lengths are in inches."""

    marks: list[Mark]  # the most important first
    n_rows: int  # of the matrix
    height: float
    widest: float
    largest_font: float

    @property
    def fontsize(self) -> float:
        fitting = POINTS_PER_INCH * self.height / max(1, len(self.marks)) / LINE_SPACING
        return float(np.clip(fitting, SMALLEST_FONT, self.largest_font))

    @cached_property
    def shown(self) -> list[Mark]:
        """The marks that fit, from top to bottom, with their texts shortened."""
        # Where the font was chosen to fit them all, rounding must not lose the last.
        n_fitting = int(self.height / self._line_height + 1e-6)
        marks = sorted(self.marks[:n_fitting], key=lambda mark: mark.rows.start)
        texts = shortened((mark.text for mark in marks), self.fontsize, self.widest - self._indent)
        return [Mark(mark.rows, text, mark.color) for mark, text in zip(marks, texts, strict=True)]

    @property
    def width(self) -> float:
        if not self.shown:
            return 0.0
        return text_inches((mark.text for mark in self.shown), self.fontsize) + self._indent

    def draw(self, ax: Axes, *, bars: bool) -> Axes:
        """Draw the labels and their leaders, and with `bars` a bar along each mark's rows."""
        # x is in inches, and y in rows of the matrix.
        ax.set(xlim=(0, self.width or 1), ylim=(self.n_rows - 0.5, -0.5), facecolor="none")
        if not self.shown:
            return ax
        rows_per_label = self._line_height / self.height * self.n_rows
        label_positions = spread(
            np.array([mark.middle for mark in self.shown]),
            gap=rows_per_label,
            low=rows_per_label / 2 - 0.5,
            high=self.n_rows - 0.5 - rows_per_label / 2,
        )

        # A leader starts level with its rows, slants, and ends level with its label.
        leader_width = _LEADER_WIDTH * self._line_height
        leader_start = 0.1 if bars else 0.0
        leader_x = leader_width * np.array([leader_start, 0.3, 0.75, 0.9])
        for mark, y in zip(self.shown, label_positions, strict=True):
            if bars:
                ends = [mark.rows.start - 0.5, mark.rows.stop - 0.5]
                ax.fill_betweenx(
                    ends, 0.03 * leader_width, 0.22 * leader_width, color=mark.color, lw=0
                )
            ax.plot(leader_x, [mark.middle, mark.middle, y, y], color=mark.color, linewidth=0.7)
            ax.text(leader_width, y, mark.text, va="center", size=self.fontsize, **AS_TYPED)
        return ax

    @property
    def _line_height(self) -> float:
        return line_inches(self.fontsize)

    @property
    def _indent(self) -> float:
        """The part of the column's width that is not text."""
        return (_LEADER_WIDTH + _PADDING) * self._line_height


def spread(wanted: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """The positions nearest to the ascending `wanted` that are `gap` apart and within bounds."""
    # y[i + 1] >= y[i] + gap says that y[i] - i * gap never falls, which is isotonic regression.
    offsets = gap * np.arange(len(wanted))
    without_gaps = isotonic_regression(wanted - offsets).x
    return np.clip(without_gaps, low, max(low, high - offsets[-1])) + offsets


# --- Drawing a heatmap's parts, each into its axes. Row `i` reaches from `i - 0.5` to `i + 0.5` ---

_FEW_PIXELS = 400  # along one side, up to which the image is not smoothed
_MOST_SEPARATED = 60  # clusters or groups; lines between more would hide the matrix
_MOST_BRANCHES = 150  # rows; the branches of more would merge into a slab
_MOST_ROWS_FOR_BOLD = 300  # boxes get thinner lines above this


def draw_heatmap(layout: HeatmapLayout) -> dict[str, Axes]:
    """Make the figure, and return its axes by name."""
    parts = layout.parts
    grid = Grid(layout.column_widths, layout.row_heights, layout.figsize)
    heatmap_ax = grid.add_axes("heatmap", "heatmap", frame=True)
    _draw_matrix(heatmap_ax, parts)

    axes = {"heatmap_ax": heatmap_ax}
    if parts.with_tree:
        axes["dendrogram_ax"] = _draw_row_tree(grid.add_axes("tree", "heatmap"), parts)
    if layout.row_heights["tree"]:
        axes["column_dendrogram_ax"] = _draw_column_tree(grid.add_axes("heatmap", "tree"), parts)
    if layout.headings.height:
        axes["groups_ax"] = layout.headings.draw(grid.add_axes("heatmap", "headings"))
    if layout.notes:
        _draw_notes(grid, layout)
    if parts.with_levels:
        axes["levels_ax"] = _draw_levels(grid.add_axes("levels", "heatmap"), layout)
    if layout.title:
        top = 1 - layout.line_height / 3 / grid.height
        grid.figure.suptitle(layout.title, y=top, size=TITLE_SCALE * layout.fontsize, **AS_TYPED)
    axes |= _draw_labels(heatmap_ax, grid, layout)
    axes |= _draw_strips(grid, layout)
    axes |= _draw_legends(grid, layout)
    return axes


def _draw_matrix(ax: Axes, parts: HeatmapParts) -> None:
    content = parts.content
    xlim = (-0.5, content.n_columns - 0.5)
    ylim = (len(parts.present.names) - 0.5, -0.5)
    # Smoothing works along both axes, and would blend a wide row or column into the next.
    sharp = content.shows_group_means or min(content.image.shape) <= _FEW_PIXELS
    ax.imshow(
        content.image.astype(np.float32),
        cmap=parts.scale.cmap,
        norm=cast("Normalize", parts.scale.norm),
        extent=(*xlim, *ylim),
        aspect="auto",
        interpolation="none" if sharp else "antialiased",
        interpolation_stage="data",
    )
    if content.shows_pairs:
        _box_clusters(ax, parts)
    else:
        _separate_clusters(ax, parts.present)
        _separate_groups(ax, content.group_starts)
    ax.set(xlim=xlim, ylim=ylim)  # the lines may have widened them


def _box_clusters(ax: Axes, parts: HeatmapParts) -> None:
    """Box the clusters on the diagonal: flat ones in bold, and dashed if they failed their test."""
    present = parts.present
    spans = present.slices(parts.boxed_clusters)
    boxes = [_box(span.start, span.stop, span) for span in spans.values()]
    bold = 1.0 if len(present.names) <= _MOST_ROWS_FOR_BOLD else 0.6
    linewidths = [bold if label in present.result.flat else bold / 2 for label in spans]
    styles = ["--" if label in present.result.unvalidated else "-" for label in spans] or "-"
    ax.add_collection(PolyCollection(boxes, fc="none", ec="black", lw=linewidths, ls=styles))


def _separate_clusters(ax: Axes, present: PresentElements) -> None:
    spans = present.slices(present.result.flat).values()
    if len(spans) <= _MOST_SEPARATED:
        edges = {edge - 0.5 for span in spans for edge in (span.start, span.stop)}
        ax.hlines(sorted(edges), *ax.get_xlim(), color=INK, linewidth=0.4)


def _separate_groups(ax: Axes, group_starts: list[int]) -> None:
    if 1 < len(group_starts) <= _MOST_SEPARATED:
        edges = [start - 0.5 for start in group_starts[1:]]
        ax.vlines(edges, *ax.get_ylim(), color=INK, linewidth=0.4)


def _draw_row_tree(ax: Axes, parts: HeatmapParts) -> Axes:
    present = parts.present
    n_rows = len(present.names)
    colors = node_colors(present.result, parts.cluster_colors)
    spans = flat_spans_in_order(present)
    is_all_assigned = sum(span.stop - span.start for span in spans.values()) == n_rows
    if n_rows > _MOST_BRANCHES and is_all_assigned:
        top = _draw_wedges(ax, parts, spans, colors)
    else:
        tree, nodes = present.pruned
        top = tree.height.max(initial=0)
        if len(nodes):
            draw_branches(ax, tree, colors[nodes], upright=False)
    ax.set(xlim=(1.02 * (top or 1.0), 0), ylim=(n_rows - 0.5, -0.5), facecolor="none")
    return ax


def _draw_wedges(
    ax: Axes, parts: HeatmapParts, spans: dict[str, slice], colors: np.ndarray
) -> float:
    """Draw each flat cluster as a wedge, and the tree above those. Returns the greatest height."""
    result = parts.present.result
    starts, stops = np.array([(span.start, span.stop) for span in spans.values()]).T - 0.5
    middles = (starts + stops) / 2
    heights = clade_heights(result)[[result.flat[label] for label in spans]]
    zeros = np.zeros(len(spans))
    corners = np.transpose([[heights, zeros, zeros], [middles, starts, stops]], (2, 1, 0))
    faces = [parts.cluster_colors[label] for label in spans]
    ax.add_collection(PolyCollection(list(corners), facecolors=faces, linewidths=0, alpha=0.45))

    first_members = parts.present.take(np.array([span.start for span in spans.values()]))
    tree, nodes = first_members.pruned
    if len(nodes):
        by_leaf = heights[np.argsort(first_members.leaves)]
        draw_branches(
            ax, tree, colors[nodes], upright=False, leaf_heights=by_leaf, leaf_centres=middles
        )
    return max(heights.max(), tree.height.max(initial=0))


def _draw_column_tree(ax: Axes, parts: HeatmapParts) -> Axes:
    assert parts.content.column_tree is not None
    tree, colors, centres = parts.content.column_tree
    draw_branches(ax, tree, colors, upright=True, leaf_centres=centres)
    xlim = (-0.5, parts.content.n_columns - 0.5)
    ax.set(xlim=xlim, ylim=(0, 1.02 * (tree.height.max() or 1.0)), facecolor="none")
    return ax


def _draw_notes(grid: Grid, layout: HeatmapLayout) -> None:
    left = grid.columns["tree"].start / grid.width
    top = 1 - grid.rows["notes"].start / grid.height
    style = {"size": layout.fontsize, "color": FAINT_INK, "va": "top", **AS_TYPED}
    grid.figure.text(left, top, layout.notes, **style)


def _draw_levels(ax: Axes, layout: HeatmapLayout) -> Axes:
    """Draw a strip for each level, with one box for each run of rows that share a label."""
    parts = layout.parts
    boxes = []
    colors = []
    for index, labels in enumerate(parts.levels.values()):
        changes = np.flatnonzero(np.diff(labels.codes)) + 1
        for start, stop in pairwise([0, *changes, len(labels)]):
            boxes.append(_box(index + 0.05, index + 0.95, slice(start, stop)))
            colors.append(parts.cluster_colors[labels[start]])
    runs = PolyCollection(boxes, facecolors=colors, linewidths=0, antialiased=False)
    runs.set_rasterized(len(boxes) > MOST_VECTOR_SHAPES)
    ax.add_collection(runs)
    ax.set(xlim=(-0.5, len(parts.levels) - 0.5), ylim=(len(parts.present.names) - 0.5, -0.5))
    names = layout.level_names
    set_labels(ax.xaxis, list(names), list(names.values()), layout.fontsize, rotation=90)
    return ax


def _draw_labels(heatmap_ax: Axes, grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    """Label the columns, the clusters, and all rows or the marked ones."""
    if layout.column_names:
        names, fontsize = layout.column_names
        set_labels(heatmap_ax.xaxis, range(len(names)), names, fontsize, rotation=90)

    axes = {}
    if layout.cluster_marks.marks:
        ax = grid.add_axes("clusters", "heatmap")
        axes["clusters_ax"] = layout.cluster_marks.draw(ax, bars=True)

    marks = layout.element_marks
    if layout.row_names:
        names, fontsize = layout.row_names
        heatmap_ax.yaxis.tick_right()
        set_labels(heatmap_ax.yaxis, range(len(names)), names, fontsize)
    elif marks.marks or "clusters_ax" not in axes:
        axes["marks_ax"] = marks.draw(grid.add_axes("labels", "heatmap"), bars=False)
    else:  # the clusters' labels are the only marks
        axes["marks_ax"] = axes["clusters_ax"]

    if len(marks.shown) < len(marks.marks):
        warn(f"Only {len(marks.shown)} of {len(marks.marks)} marks fit. Pass a taller `figsize`.")
    return axes


def _draw_strips(grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    """Draw the rows' annotations to the left of the matrix, and the columns' above it."""
    content = layout.parts.content
    axes = {}
    for index, name in enumerate(layout.row_strip_names):
        strip = content.row_strips[index]
        ax = grid.add_axes(f"strip {index}", "heatmap")
        strip.draw(ax, vertical=True)
        ax.yaxis.tick_right()
        set_labels(ax.xaxis, [0], [name], layout.fontsize, rotation=90)
        axes[f"annotation_ax:{strip.name}"] = ax
    for index, name in enumerate(layout.column_strip_names):
        strip = content.column_strips[index]
        ax = grid.add_axes("heatmap", f"strip {index}")
        strip.draw(ax, vertical=False)
        ax.yaxis.tick_right()
        set_labels(ax.yaxis, [0], [name], layout.fontsize, rotation=0)
        axes[f"annotation_ax:{strip.name}"] = ax
    return axes


def _draw_legends(grid: Grid, layout: HeatmapLayout) -> dict[str, Axes]:
    parts = layout.parts
    corners, _ = arrange_legends(layout.legends, layout.legend_room)
    axes = {}
    for legend, corner in zip(layout.legends, corners, strict=True):
        ax = _add_legend_axes(grid, legend, corner)
        legend.draw_entries(ax)
        if legend.scale is parts.scale:  # that of the matrix
            extend = cut_off_ends(parts.content, parts.scale)
            axes["colorbar_ax"] = legend.draw_colorbar(ax, extend=extend)
            axes["legend_ax"] = ax
        else:
            if legend.scale is not None:
                legend.draw_colorbar(ax)
            axes[f"legend_ax:{legend.title}"] = ax
    return axes


def _add_legend_axes(grid: Grid, legend: Legend, corner: tuple[float, float]) -> Axes:
    x, y = corner
    left = grid.columns["heatmap"].start + x
    top = grid.rows["legends"].start + y
    return grid.add_axes_at(Interval(left, legend.width), Interval(top, legend.height))


def _box(left: float, right: float, rows: slice) -> np.ndarray:
    """The corners of a box around `rows`. Its sides are counted from the first column's edge."""
    corners = [(left, rows.start), (right, rows.start), (right, rows.stop), (left, rows.stop)]
    return np.array(corners) - 0.5
