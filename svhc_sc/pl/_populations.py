"""The options of the plot of populations, and the steps that draw it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, dist, sqrt
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.transforms import ScaledTranslation, Transform

from .._adata.downstream.populations import (
    BRIDGED,
    EMPTY,
    GAP,
    NO_GAP,
    Boundary,
    find_population_cells,
    read_boundaries,
)
from .._adata.messages import warn
from .._adata.result.derived import POPULATIONS, population_key
from .._adata.result.present import PresentElements, caption
from .._adata.result.store import Result
from .._core.runtime.audience import cells_or_samples, worded
from .._docs import with_shared_docs
from ._clusters import current_cluster_colors
from ._figures import (
    AS_TYPED,
    DOC_SHOW,
    FAINT_INK,
    INK,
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
    shortened,
    size_in_inches,
    text_inches,
    wrapped,
)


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


# --- The boundaries that a figure of populations shows. Nothing here draws ---
#
# A *clade* is a row of the result's `clades`, which has one for each node and each leaf.

_MOST_POINTS = 100  # more cells are drawn as a histogram
_LEAST_COLOR_DISTANCE = 0.2  # in RGB; of two sides with nearer colours, one is tinted
_TINT_STRENGTH = 0.4  # of the full colour, for the rest of a population


class Side(NamedTuple):
    caption: str
    n_cells: int
    color: str
    positions: np.ndarray  # of its cells, or evenly spaced quantiles of those


def is_drawn_as_points(boundary: Boundary) -> bool:
    return boundary.n_near + boundary.n_far <= _MOST_POINTS


@dataclass(frozen=True, eq=False)
class Evidence:
    """The part of a result that lies in the clade `root`."""

    result: Result
    root: int
    names: dict[str, str]  # that the user gave, by label
    colors: dict[str, str]  # by label

    @cached_property
    def populations(self) -> dict[str, int]:
        """Each population's clade by label, in tree order."""
        return {label: clade for label, clade in self.result.flat.items() if self.contains(clade)}

    @cached_property
    def label_of_clade(self) -> dict[int, str]:
        return {clade: label for label, clade in self.result.clusters.items()}

    @cached_property
    def boundaries(self) -> list[Boundary]:
        """Those within the root and the one that sets it apart, the most important first."""
        parent = self.result.clades["parent"].iloc[self.root]
        boundaries = [
            boundary
            for boundary in read_boundaries(self.result)
            if self.contains(boundary.clade) or boundary.clade == parent
        ]
        return sorted(boundaries, key=self._rank)

    @property
    def n_leaves(self) -> int:
        start, stop = self.result.spans[self.root]
        return int(stop - start)

    def contains(self, clade: int) -> bool:
        start, stop = self.result.spans[clade]
        root_start, root_stop = self.result.spans[self.root]
        return bool(root_start <= start and stop <= root_stop)

    def children(self, clade: int) -> list[int]:
        """A clade's two sides in tree order, or none if it is a leaf."""
        tree = self.result.tree
        n_nodes = len(tree.linkage)
        if clade >= n_nodes:
            return []
        # The tree numbers the leaves first, and the table of clades the nodes.
        ids = tree.children[clade]
        return np.where(ids < tree.n_leaves, ids + n_nodes, ids - tree.n_leaves).tolist()

    def color_of(self, clade: int) -> str:
        """A population's colour. The clades above them have none."""
        is_population = self.result.clades["flat"].iloc[clade]
        return self.colors[self.label_of_clade[clade]] if is_population else INK

    def caption_of(self, clade: int) -> str:
        """A validated clade's label, with its name if it has one."""
        return caption(self.label_of_clade[clade], self.names)

    def n_cells(self, clade: int) -> int:
        return int(self.result.clades["n_cells"].iloc[clade])

    def _rank(self, boundary: Boundary) -> tuple[float, ...]:
        """Gaps from the root down, and then the others from the nearest miss."""
        if not boundary.holds:
            return 1, boundary.pvalue_adj, -self.n_cells(boundary.clade)
        level = self.result.clades["level"].iloc[boundary.side]
        return 0, level, self.result.spans[boundary.clade, 0]

    def sides(self, boundary: Boundary) -> tuple[Side, Side]:
        """What was compared, in the tree's order. The first has the lower positions."""
        projections = self.result.projections
        projections = projections[projections["boundary"] == boundary.row]
        is_near = projections["on_side"].to_numpy()
        positions = projections["position"].to_numpy(np.float64)
        near_comes_first = (
            self.result.spans[boundary.side, 0] == self.result.spans[boundary.clade, 0]
        )
        if near_comes_first:  # it is stored as the higher
            positions = -positions

        far_color = self.color_of(boundary.far)
        if boundary.holds:
            captions = self._side_caption(boundary.near), self._side_caption(boundary.far)
            near_color = self.color_of(boundary.near)
        else:
            captions = (
                self._part_caption(boundary.near),
                f"rest of {self.label_of_clade[boundary.far]}",
            )
            near_color = far_color
        if dist(to_rgb(near_color), to_rgb(far_color)) < _LEAST_COLOR_DISTANCE:
            far_color = tint(far_color)
        near = Side(captions[0], boundary.n_near, near_color, positions[is_near])
        far = Side(captions[1], boundary.n_far, far_color, positions[~is_near])
        return (near, far) if near_comes_first else (far, near)

    def _side_caption(self, clade: int) -> str:
        text = self.caption_of(clade)
        is_bare = text == self.label_of_clade[clade]  # it would be read as a number on the axis
        return f"pop. {text}" if is_bare else text

    def _part_caption(self, clade: int) -> str:
        """A part of a population goes by its groups, if it has any."""
        if self.result.groupby is None:
            return "part"
        groups = self.result.names[self.result.members(clade)]
        noun = "group" if len(groups) == 1 else "groups"
        return f"{noun} {', '.join(groups)}"


def tint(color: str) -> str:
    """A colour mixed with white."""
    red, green, blue = 1 - _TINT_STRENGTH * (1 - np.array(to_rgb(color)))
    return to_hex((red, green, blue))


# --- How much room the tree, the panels and the notes get ---
#
# The tree is on the left, the panels are beside it in rows, and the notes run beneath both. Without
# a `figsize` the figure grows with what it shows. With one, it has as many panels as can be read.

MOST_PANELS = 18  # three by six fill a page

# Lengths in line heights, so that they follow the font.
_PANEL_WIDTH = 12.5
_PANEL_HEIGHT = 9.5
_SMALLEST_PANEL_WIDTH = 10.5
_SMALLEST_PANEL_HEIGHT = 7
_POINTS_PANEL_HEIGHT = 8  # if no panel has a histogram
_LARGEST_GROWTH = 1.1  # of a panel's height, where there is room to spare
_TREE_WIDTH = 9  # without its labels, and with few populations
_WIDTH_PER_POPULATION = 0.2
_WIDEST_TREE = 24
_LONGEST_LABEL = 12
_MARGIN = 0.5
POPULATION_GAP = 0.5
_LEAF_HEIGHT = 0.8
_SMALLEST_LEAF_HEIGHT = 0.6
_POPULATION_HEIGHT = 1.5
_SMALLEST_POPULATION_HEIGHT = 0.85

_MOST_COLUMNS = 3
_MOST_NAMED = 100  # leaves up to which the default figure grows, so that their names can be read
_TREE_SHARE = 0.4  # of a given width
_LABEL_SHARE = 0.14  # of a given width, for the leaves' names and again for the populations'


@dataclass(frozen=True, eq=False)
class PopulationsLayout:
    """Lengths are in inches."""

    evidence: Evidence
    figsize: tuple[float, float] | None
    unwrapped_title: str

    @property
    def fontsize(self) -> float:
        return base_font(self.figsize[0]) if self.figsize else base_font()

    @property
    def line_height(self) -> float:
        return line_inches(self.fontsize)

    @cached_property
    def column_widths(self) -> dict[str, float]:
        """The columns of the figure's grid, from the left."""
        margin = _MARGIN * self.line_height
        tree = self._tree_width
        panels = self._width - tree - 2 * margin
        return {"left": margin, "tree": tree, "panels": panels, "right": margin}

    @cached_property
    def row_heights(self) -> dict[str, float]:
        """The rows of the figure's grid, from the top."""
        notes = self._height_of(self.notes)
        return {
            "top": self._top_height,
            "body": self._body_height(notes),
            "notes": notes,
        }

    @property
    def title(self) -> str:
        return wrapped(self.unwrapped_title, TITLE_SCALE * self.fontsize, self._text_width)

    @cached_property
    def shown(self) -> dict[str, Boundary]:
        """The boundaries that get a panel, by letter: those that hold, and then the others."""
        kept = self.evidence.boundaries[: self._n_panels]
        holding = [boundary for boundary in kept if boundary.holds]
        failed = [boundary for boundary in kept if not boundary.holds]
        failed.sort(key=lambda boundary: self.evidence.result.spans[boundary.clade, 0])
        return dict(zip(ascii_uppercase, holding + failed, strict=False))

    @cached_property
    def n_columns(self) -> int:
        n_boundaries = len(self.evidence.boundaries)
        if self.figsize is None:
            n_beside_tree = max(1, int(self._tree_height / self._panel_height))
            n_needed = min(ceil(sqrt(n_boundaries)), ceil(n_boundaries / n_beside_tree))
            return _MOST_COLUMNS if n_boundaries > MOST_PANELS else min(_MOST_COLUMNS, n_needed)
        n_fitting = self.column_widths["panels"] / (_SMALLEST_PANEL_WIDTH * self.line_height)
        return max(1, min(n_boundaries, int(n_fitting)))

    @property
    def panel_size(self) -> tuple[float, float]:
        """The width and height of a panel, with its labels."""
        width = self.column_widths["panels"] / self.n_columns
        height = self.row_heights["body"] / self._n_rows(len(self.shown))
        return width, min(height, _LARGEST_GROWTH * self._panel_height * self.line_height)

    @cached_property
    def notes(self) -> str:
        return self._notes(self._n_panels)

    @cached_property
    def population_captions(self) -> list[str]:
        """Each population's label and size, in tree order."""
        evidence = self.evidence
        captions = [
            f"{evidence.caption_of(clade)} ({evidence.n_cells(clade):,})"
            for clade in evidence.populations.values()
        ]
        return shortened(captions, self.fontsize, self._label_room)

    @cached_property
    def leaf_font(self) -> float | None:
        """None if the leaves' names could not be read."""
        gaps = len(self.evidence.populations) * POPULATION_GAP * self.line_height
        room = self.row_heights["body"] - self.line_height - gaps
        return fitting_font(self.evidence.n_leaves, room, 0.9 * self.fontsize)

    def leaf_names(self, fontsize: float) -> list[str]:
        """In tree order."""
        result = self.evidence.result
        names = result.names[result.members(self.evidence.root)]
        return shortened(names, fontsize, self._label_room)

    @property
    def _label_room(self) -> float:
        if self.figsize is None:
            return _LONGEST_LABEL * self.line_height
        return _LABEL_SHARE * self.figsize[0]

    @cached_property
    def _tree_width(self) -> float:
        if self.figsize is not None:
            share = _TREE_SHARE if self.evidence.boundaries else 2 * _TREE_SHARE
            return share * self.figsize[0]
        labels = text_inches(self.population_captions, self.fontsize)
        if self.evidence.n_leaves <= _MOST_NAMED:
            labels += text_inches(self.leaf_names(self.fontsize), 0.8 * self.fontsize)
        branches = _TREE_WIDTH + _WIDTH_PER_POPULATION * len(self.evidence.populations)
        return min(branches, _WIDEST_TREE) * self.line_height + labels

    @property
    def _width(self) -> float:
        if self.figsize is not None:
            return self.figsize[0]
        # A lone panel is wider, which also gives the notes room.
        panels = max(1.4, self.n_columns) * _PANEL_WIDTH
        return self._tree_width + (panels + 2 * _MARGIN) * self.line_height

    @property
    def _text_width(self) -> float:
        return self._width - 2 * _MARGIN * self.line_height

    @property
    def _top_height(self) -> float:
        return self.line_height * (_MARGIN + TITLE_SCALE * len(self.title.splitlines()))

    def _height_of(self, notes: str) -> float:
        return self.line_height * (len(notes.splitlines()) + 2 * _MARGIN)

    def _body_height(self, notes_height: float) -> float:
        if self.figsize is not None:
            height = self.figsize[1]
            return max(height / 4, height - self._top_height - notes_height)
        panels = self._panel_height * self._n_rows(self._n_panels)
        return self.line_height * max(panels, self._tree_height)

    @property
    def _panel_height(self) -> float:
        """The line heights that a panel should have."""
        if all(is_drawn_as_points(boundary) for boundary in self.evidence.boundaries):
            return _POINTS_PANEL_HEIGHT
        return _PANEL_HEIGHT

    @property
    def _tree_height(self) -> float:
        """The line heights that the tree's labels need."""
        n_leaves = self.evidence.n_leaves
        n_populations = len(self.evidence.populations)
        leaves = 0.0
        if n_leaves <= _MOST_NAMED:
            leaf_height = _LEAF_HEIGHT if n_leaves <= _MOST_NAMED / 2 else _SMALLEST_LEAF_HEIGHT
            leaves = leaf_height * n_leaves + POPULATION_GAP * n_populations + 1
        is_crowded = n_populations > _MOST_NAMED / 2
        population_height = _SMALLEST_POPULATION_HEIGHT if is_crowded else _POPULATION_HEIGHT
        return max(leaves, population_height * (n_populations + 2))

    def _n_rows(self, n_panels: int) -> int:
        return ceil(n_panels / self.n_columns) if n_panels else 0

    @cached_property
    def _n_panels(self) -> int:
        n_panels = min(len(self.evidence.boundaries), MOST_PANELS)
        if self.figsize is None:
            return n_panels
        while n_panels > 1:
            room = self._body_height(self._height_of(self._notes(n_panels)))
            if self._n_rows(n_panels) * _SMALLEST_PANEL_HEIGHT * self.line_height <= room:
                break
            n_panels = self.n_columns * (self._n_rows(n_panels) - 1) or 1
        return n_panels

    def _notes(self, n_panels: int) -> str:
        sentences = note_sentences(self.evidence, n_panels)
        return wrapped(" ".join(sentences), self.fontsize, self._text_width)


# --- What a figure of populations says beneath its panels ---

_LEGEND = {
    EMPTY: "Disc: an empty boundary.",
    BRIDGED: "Square: a bridged boundary. A line joins the populations that are so connected.",
    GAP: "Disc: a gap.",
    NO_GAP: "Ring: no gap shown, which does not mean that the sides are the same.",
}


def note_sentences(evidence: Evidence, n_panels: int) -> list[str]:
    """How to read the first `n_panels` boundaries, and what is left out."""
    boundaries = evidence.boundaries
    if not boundaries:
        return ["No boundary could be tested, which does not mean that there is none."]

    verdicts = {boundary.verdict for boundary in boundaries}
    sentences = [sentence for verdict, sentence in _LEGEND.items() if verdict in verdicts]
    sentences.append(
        f"Panels show the {cells_or_samples()} that were compared, along the boundary's direction, "
        "with its adjusted p."
    )
    if verdicts != {NO_GAP}:
        sentences.append("Separation is 1 if no neighbours are linked across it.")
    shown = boundaries[:n_panels]
    if not all(is_drawn_as_points(boundary) for boundary in shown):
        sentences.append("Counts are on a square-root scale.")
    if any(is_drawn_as_points(boundary) and not boundary.holds for boundary in shown):
        sentences.append("A few points can look apart by chance.")
    n_outliers = len(evidence.result.outliers)
    if n_outliers:
        outliers = "1 outlier was" if n_outliers == 1 else f"{n_outliers:,} outliers were"
        sentences.append(f"{outliers} left out of the tests.")
    if n_panels < len(boundaries):
        cure = worded(python=f": {_how_to_see(evidence, boundaries[n_panels])}", command="")
        n_hidden = len(boundaries) - n_panels
        sentences.append(f"No panel for {n_hidden} of the {len(boundaries)} boundaries{cure}.")
    return sentences


def _how_to_see(evidence: Evidence, hidden: Boundary) -> str:
    if hidden.clade == evidence.root:
        return "pass a larger figsize"
    return f"zoom in, as with cluster={evidence.label_of_clade[hidden.clade]!r}"


# --- Drawing the tree of populations, with its root on the left. Both axes count inches ---
#
# The branches show the order of the splits and not their heights, which in many dimensions are too
# alike to leave room for the badges. All populations begin at one line, and their leaves at
# another.

# Lengths in line heights.
_STEM = 0.7
_BAR_WIDTH = 0.45
_SPACE = 0.25
_LARGEST_LEAF_HEIGHT = 3

_INSIDE_SHARE = 0.3  # of the branches' width, for those within the populations
_BOLD_LINE = 1.6
_THIN_LINE = 0.8
_CENTRED: dict[str, Any] = {"va": "center_baseline", **AS_TYPED}


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the clades are. `y` runs down."""

    layout: PopulationsLayout
    leaf_x: float

    @property
    def evidence(self) -> Evidence:
        return self.layout.evidence

    @cached_property
    def leaf_height(self) -> float:
        """The leaves share what the heading and the gaps between populations leave."""
        line = self.layout.line_height
        room = self.layout.row_heights["body"] - line - len(self._sizes) * self._gap
        return min(room / self._sizes.sum(), _LARGEST_LEAF_HEIGHT * line)

    @cached_property
    def leaf_y(self) -> np.ndarray:
        """For each leaf that is drawn, in tree order."""
        population = np.repeat(np.arange(len(self._sizes)), self._sizes)
        leaves = self.leaf_height * (np.arange(len(population)) + 0.5)
        return self.layout.line_height + leaves + self._gap * (population + 0.5)

    def y_of_leaves(self, clade: int) -> np.ndarray:
        spans = self.evidence.result.spans
        start, stop = spans[clade] - spans[self.evidence.root, 0]
        return self.leaf_y[start:stop]

    @cached_property
    def xy(self) -> dict[int, tuple[float, float]]:
        """Each clade's joint."""
        evidence = self.evidence
        populations = list(evidence.populations.values())
        n_above = _steps_to_tips(evidence, evidence.root, tips=populations)
        is_zoomed = evidence.n_leaves < len(evidence.result.names)
        root_x = self.layout.line_height * _STEM * (4 if is_zoomed else 1)
        population_x = root_x
        if len(populations) > 1:
            share = _INSIDE_SHARE if self._sizes.max() > 1 else 0.0
            population_x = self.leaf_x - share * self.leaf_x

        x = _spread(n_above, root_x, population_x)
        for population in populations:
            x |= _spread(_steps_to_tips(evidence, population), population_x, self.leaf_x)

        y: dict[int, float] = {}
        for clade in reversed(list(_from_the_top(evidence, evidence.root))):
            children = evidence.children(clade)
            below = [y[child] for child in children] or self.y_of_leaves(clade)
            y[clade] = float(np.mean(below))
        return {clade: (x[clade], y[clade]) for clade in y}

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The number of leaves in each population."""
        spans = self.evidence.result.spans[list(self.evidence.populations.values())]
        return spans[:, 1] - spans[:, 0]

    @cached_property
    def _gap(self) -> float:
        """The space between two populations. With thin leaves it alone keeps the labels apart."""
        line = self.layout.line_height
        wanted = line * (POPULATION_GAP if self.layout.leaf_font else 1.1)
        room = self.layout.row_heights["body"] - line
        return min(wanted, 0.8 * room / len(self._sizes))


def _from_the_top(evidence: Evidence, top: int, tips: Collection[int] = ()) -> Iterator[int]:
    """Yield a clade and those within it, each before its children, and none below the `tips`."""
    waiting = [top]
    while waiting:
        clade = waiting.pop()
        yield clade
        if clade not in tips:
            waiting.extend(evidence.children(clade))


def _steps_to_tips(evidence: Evidence, top: int, tips: Collection[int] = ()) -> dict[int, int]:
    """For each clade from `top` down, the most branches between it and a tip or a leaf."""
    steps: dict[int, int] = {}
    for clade in reversed(list(_from_the_top(evidence, top, tips))):
        children = [] if clade in tips else evidence.children(clade)
        steps[clade] = max((steps[child] + 1 for child in children), default=0)
    return steps


def _spread(steps: dict[int, int], left: float, right: float) -> dict[int, float]:
    """Put the clades with no steps to go on the right, and that with the most on the left."""
    step_width = (right - left) / max(1, *steps.values())
    return {clade: right - step_width * n_steps for clade, n_steps in steps.items()}


def draw_tree(ax: Axes, layout: PopulationsLayout) -> Axes:
    """Draw the branches, then the leaves' names, then each population's bar and label."""
    line = layout.line_height
    width = layout.column_widths["tree"]
    ax.set(xlim=(0, width), ylim=(layout.row_heights["body"], 0), facecolor="none")

    caption_x = width - text_inches(layout.population_captions, layout.fontsize) - _SPACE * line
    bar_x = caption_x - (_SPACE + _BAR_WIDTH) * line
    leaf_x = bar_x - 2 * _SPACE * line
    names = []
    if layout.leaf_font is not None:
        names = layout.leaf_names(layout.leaf_font)
        leaf_x -= text_inches(names, layout.leaf_font) + _SPACE * line
    places = _Places(layout, leaf_x)

    _draw_branches(ax, places)
    _draw_badges(ax, places)
    for name, y in zip(names, places.leaf_y, strict=False):
        ax.text(leaf_x + _SPACE * line, y, name, size=layout.leaf_font, **_CENTRED)
    _label_populations(ax, places, bar_x, caption_x)
    _draw_bridges(ax, places, bar_x - _SPACE * line)
    heading = _heading(layout)
    ax.text(width, line / 2, heading, size=layout.fontsize, ha="right", color=FAINT_INK, **_CENTRED)
    return ax


def _heading(layout: PopulationsLayout) -> str:
    groupby = layout.evidence.result.params.get("groupby")
    if groupby is None or layout.leaf_font is None:
        return "population (n)"
    room = layout.column_widths["tree"] - text_inches([" | population (n)"], layout.fontsize)
    return f"{shortened([groupby], layout.fontsize, room)[0]} | population (n)"


def _draw_branches(ax: Axes, places: _Places) -> None:
    """The branches of a population have its colour."""
    evidence = places.evidence
    colors = _branch_colors(evidence)
    thin = min(_THIN_LINE, 0.4 * POINTS_PER_INCH * places.leaf_height)
    root_x, root_y = places.xy[evidence.root]
    branches = {evidence.root: [(0.0, root_y), (root_x, root_y)]}
    for clade, (x, y) in places.xy.items():
        for child in evidence.children(clade):
            child_x, child_y = places.xy[child]
            branches[child] = [(x, y), (x, child_y), (child_x, child_y)]
    lines = LineCollection(
        list(branches.values()),
        colors=[colors[clade] for clade in branches],
        linewidths=[_BOLD_LINE if clade in evidence.label_of_clade else thin for clade in branches],
    )
    ax.add_collection(lines)


def _branch_colors(evidence: Evidence) -> dict[int, str]:
    """Within a population, only the side of its best boundary has the full colour."""
    colors = dict.fromkeys([evidence.root, *evidence.label_of_clade], INK)
    side_of = {boundary.clade: boundary.side for boundary in evidence.boundaries}
    for population in evidence.populations.values():
        color = evidence.color_of(population)
        colors |= dict.fromkeys(_from_the_top(evidence, population), tint(color))
        colors |= dict.fromkeys(_from_the_top(evidence, side_of.get(population, population)), color)
        colors[population] = color
    return colors


def _draw_badges(ax: Axes, places: _Places) -> None:
    layout = places.layout
    letters = {boundary.clade: letter for letter, boundary in layout.shown.items()}
    _, root_y = places.xy[layout.evidence.root]
    on_stem = (_STEM * layout.line_height, root_y)  # for the boundary that sets the root apart
    for boundary in layout.evidence.boundaries:
        xy = places.xy.get(boundary.clade, on_stem)
        letter = letters.get(boundary.clade, "")
        draw_badge(ax, ax.transData, xy, letter, layout.fontsize, boundary)


def _draw_bridges(ax: Axes, places: _Places, x: float) -> None:
    """Draw a line along the bars of the populations that are connected."""
    evidence = places.evidence
    for boundary in evidence.boundaries:
        if boundary.verdict == BRIDGED and evidence.contains(boundary.clade):
            y = places.y_of_leaves(boundary.clade)[[0, -1]]
            ax.plot([x, x], y, color=BRIDGE_COLOR, lw=_THIN_LINE)


def _label_populations(ax: Axes, places: _Places, bar_x: float, caption_x: float) -> None:
    layout = places.layout
    populations = layout.evidence.populations.values()
    fontsize = fitting_font(len(populations), layout.row_heights["body"], layout.fontsize)
    if fontsize is None:
        warn(f"{len(populations)} labels may overlap. Pass a taller `figsize`, or `cluster`.")
    bar = (bar_x, bar_x + _BAR_WIDTH * layout.line_height)
    overhang = max(places.leaf_height / 2, layout.line_height / 5)
    for clade, words in zip(populations, layout.population_captions, strict=True):
        leaf_y = places.y_of_leaves(clade)
        top = leaf_y[0] - overhang
        bottom = leaf_y[-1] + overhang
        ax.fill_between(bar, top, bottom, color=layout.evidence.color_of(clade), lw=0)
        ax.text(caption_x, leaf_y.mean(), words, size=fontsize or SMALLEST_FONT, **_CENTRED)


# --- Drawing one boundary: its two sides along its direction, and its verdict ---

# The room around a panel's axes, in line heights.
_LEFT = 2.2
_RIGHT = 0.3
_ABOVE = 2.4
_BELOW = 2.9

_MOST_LARGE_POINTS = 30
_FEWEST_BINS = 24
_MOST_BINS = 50
_MARGIN_PANELS = 0.04  # of the positions' range, at each end
_RUG_SHARE = 0.06  # of the highest bar, for each side's ticks
_SMALLEST_PVALUE = 1e-300


def draw_panels(grid: Grid, layout: PopulationsLayout) -> dict[str, Axes]:
    """Draw each boundary that is shown, and return the axes by name."""
    axes = {}
    for index, (letter, boundary) in enumerate(layout.shown.items()):
        ax = _add_axes(grid, layout, index)
        ax.spines["bottom"].set_visible(True)
        sides = layout.evidence.sides(boundary)
        draw = _draw_points if is_drawn_as_points(boundary) else _draw_histogram
        draw(ax, sides, layout.fontsize)
        _write_labels(ax, letter, boundary, sides, layout.fontsize)
        axes[f"boundary_ax:{letter}"] = ax
    return axes


def _add_axes(grid: Grid, layout: PopulationsLayout, index: int) -> Axes:
    line = layout.line_height
    width, height = layout.panel_size
    row, column = divmod(index, layout.n_columns)
    left = grid.columns["panels"].start + column * width + _LEFT * line
    top = grid.rows["body"].start + row * height + _ABOVE * line
    x = Interval(left, max(line, width - (_LEFT + _RIGHT) * line))
    y = Interval(top, max(line, height - (_ABOVE + _BELOW) * line))
    return grid.add_axes_at(x, y)


def _bin_edges(sides: tuple[Side, Side], n_bins: int) -> np.ndarray:
    positions = np.concatenate([side.positions for side in sides])
    margin = _MARGIN_PANELS * np.ptp(positions) or 1.0
    return np.linspace(positions.min() - margin, positions.max() + margin, n_bins + 1)


def _draw_points(ax: Axes, sides: tuple[Side, Side], fontsize: float) -> None:
    """Draw a point for each cell in bins as wide as a point, in which they are stacked."""
    positions = np.concatenate([side.positions for side in sides])
    colors = np.repeat([side.color for side in sides], [len(side.positions) for side in sides])
    width, height = POINTS_PER_INCH * size_in_inches(ax)
    diameter = fontsize * (0.55 if len(positions) <= _MOST_LARGE_POINTS else 0.4)

    edges = _bin_edges(sides, max(_FEWEST_BINS, int(width / diameter)))
    bins = np.digitize(positions, edges) - 1
    centres = (edges[bins] + edges[bins + 1]) / 2
    storeys = pd.Series(bins).groupby(bins).cumcount().to_numpy()
    ax.scatter(centres, storeys, s=diameter**2, c=colors, ec=INK, lw=0.25, clip_on=False)
    n_storeys = max(storeys.max() + 1, height / diameter)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(-0.8, n_storeys - 0.5))


def _draw_histogram(ax: Axes, sides: tuple[Side, Side], fontsize: float) -> None:
    """Stack the sides' counts, since scaling each to its own peak would fake a gap.

    A small side shows all the same, by the square-root scale and by a tick for each cell.
    """
    n_cells = sum(side.n_cells for side in sides)
    edges = _bin_edges(sides, int(np.clip(np.sqrt(n_cells), _FEWEST_BINS, _MOST_BINS)))
    counts = []
    for side in sides:
        n_stored, _ = np.histogram(side.positions, edges)
        counts.append(n_stored * side.n_cells / len(side.positions))
    total = counts[0] + counts[1]
    heights = np.sqrt(total)
    # Each side gets its share of a bar's height, so that the lower is not favoured.
    divide = heights * counts[0] / np.where(total > 0, total, 1)
    first, second = sides
    ax.stairs(divide, edges, fill=True, color=first.color, lw=0)
    ax.stairs(heights, edges, baseline=divide, fill=True, color=second.color, lw=0)

    rug = _RUG_SHARE * heights.max()
    for index, side in enumerate(sides):
        top = -rug * (index + 0.5)
        # One broken line is much quicker to draw than a line for each tick.
        x = side.positions.repeat(3)
        y = np.tile([top, top - rug, np.nan], len(side.positions))
        ax.plot(x, y, color=side.color, lw=0.4, solid_capstyle="butt")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(-3 * rug, heights.max()))
    _mark_counts(ax, total.max(), fontsize)


def _mark_counts(ax: Axes, highest: float, fontsize: float) -> None:
    """Mark zero and the highest round count."""
    unit = 10 ** max(0, int(np.log10(highest)))
    top = int(highest // unit) * unit
    counts = [0, top]
    labels = [f"{count // 1000}k" if count >= 1000 else str(count) for count in counts]
    ax.set_yticks(np.sqrt(counts), labels, fontsize=max(SMALLEST_FONT, 0.85 * fontsize))
    ax.tick_params(length=1.5, width=0.5, pad=1)
    ax.spines["left"].set_visible(True)
    ax.spines["left"].set_bounds(0, np.sqrt(highest))


def _write_labels(
    ax: Axes, letter: str, boundary: Boundary, sides: tuple[Side, Side], fontsize: float
) -> None:
    """Write the verdict above the axes, and each side's name and size beneath its end."""
    line = line_inches(fontsize)
    width, height = size_in_inches(ax)
    # Positions are in inches from the axes' lower left corner.
    corner = ScaledTranslation(0, 0, ax.transAxes)  # type: ignore[arg-type]
    inches = ax.figure.dpi_scale_trans + corner
    style: dict[str, Any] = {"size": fontsize, "va": "center_baseline", "transform": inches}
    style |= AS_TYPED

    first_line = height + 1.8 * line
    draw_badge(ax, inches, (-0.8 * line, first_line), letter, fontsize, boundary)
    ax.text(0, first_line, boundary.verdict, weight="bold", **style)
    pvalue = _format_pvalue(boundary.pvalue_adj)
    if boundary.holds:
        ax.text(width, first_line, pvalue, ha="right", **style)
        ax.text(0, first_line - line, f"separation {boundary.separation:.2f}", **style)
    else:  # sides that chose themselves can be well separated by chance
        ax.text(0, first_line - line, pvalue, **style)

    first, second = sides
    room = width - line / 2
    shorter = min(text_inches([side.caption], fontsize) for side in sides)
    for side, x, alignment in ((first, 0, "left"), (second, width, "right")):
        (caption,) = shortened([side.caption], fontsize, max(room / 2, room - shorter))
        ax.text(x, -0.6 * line, caption, ha=alignment, **style)
        ax.text(x, -1.55 * line, f"n = {side.n_cells:,}", ha=alignment, color=FAINT_INK, **style)


def _format_pvalue(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "not tested"
    if pvalue < _SMALLEST_PVALUE:
        return "p < 1e−300"
    digits = ".0e" if pvalue < 0.001 else ".2g"
    return f"p = {pvalue:{digits}}".replace("e-0", "e-").replace("-", "−")


# --- The marks of boundaries: a disc if one is empty, a square if bridged, and a ring if it failed
# ---

BRIDGE_COLOR = "#0a58ca"

_DIAMETER = 1.35  # of the font size
_UNLETTERED_DIAMETER = 0.55
_LETTER_SIZE = 0.85


def draw_badge(
    ax: Axes,
    transform: Transform,
    xy: tuple[float, float],
    letter: str,
    fontsize: float,
    boundary: Boundary,
) -> None:
    """Draw a boundary's mark. One without a panel has no letter, and is smaller."""
    x, y = xy
    diameter = fontsize * (_DIAMETER if letter else _UNLETTERED_DIAMETER)
    style: dict[str, Any] = {"transform": transform, "clip_on": False, "zorder": 4 if letter else 3}
    marker, ink = ("s", BRIDGE_COLOR) if boundary.verdict == BRIDGED else ("o", INK)
    fill = ink if boundary.holds else "white"
    ax.plot(x, y, marker, ms=diameter, mfc=fill, mec=ink, mew=0.6, **style)
    if letter:
        ax.text(
            x,
            y,
            letter,
            color="white" if boundary.holds else INK,
            size=max(SMALLEST_FONT, _LETTER_SIZE * fontsize),
            weight="bold",
            ha="center",
            va="center_baseline",
            **style,
        )
