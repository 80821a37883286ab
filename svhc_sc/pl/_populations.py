"""The plot of populations: their tree, a panel for each boundary beside it, and notes beneath.

A *clade* is a row of the result's `clades`, which has one for each node and each leaf.
"""

from __future__ import annotations

from math import ceil, dist, sqrt
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.transforms import offset_copy

from .._adata.downstream import populations as stored
from .._adata.downstream.populations import BRIDGED, EMPTY, GAP, NO_GAP, Boundary
from .._adata.messages import warn
from .._adata.result.derived import population_key
from .._adata.result.present import MatchedResult, caption
from .._core.runtime.audience import cells_or_samples, worded
from .._docs import with_shared_docs
from . import _figures as figures
from ._clusters import current_cluster_colors
from ._figures import AS_TYPED, FAINT_INK, INK, SMALLEST_FONT, line_inches, shortened, text_inches

_MOST_COLUMNS, _MOST_ROWS = 3, 6  # of panels, which then fill a page
_MOST_NAMED = 100  # leaves up to which the default figure grows, so that their names can be read
_MOST_POINTS = 100  # more cells are drawn as a histogram
_FEWEST_BINS, _MOST_BINS = 24, 50
_LEAST_COLOR_DISTANCE = 0.2  # in RGB; of two sides with nearer colours, one is tinted
_BRIDGE_COLOR = "#0a58ca"
_CENTRED: dict[str, Any] = {"va": "center_baseline", **AS_TYPED}

# Lengths in line heights, so that they follow the font. Those of a panel include its labels.
_PANEL_WIDTH = 12.5
_PANEL_HEIGHT = 9.5
_POINTS_PANEL_HEIGHT = 8  # if no panel has a histogram
_SMALLEST_PANEL = (10.5, 7)
_PANEL_LABELS = (2.5, 5.2)
_LONGEST_LABEL = 12
_POPULATION_GAP = 0.5
_LARGEST_LEAF_HEIGHT = 3

_LEGEND = {
    EMPTY: "Disc: an empty boundary.",
    BRIDGED: "Square: a bridged boundary. A line joins the populations that are so connected.",
    GAP: "Disc: a gap.",
    NO_GAP: "Ring: no gap shown, which does not mean that the sides are the same.",
}


@figures.in_own_style
@with_shared_docs(show=figures.DOC_SHOW)
def populations(
    adata: AnnData,
    key: str | None = None,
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
        By default the tool's own, or the only one that fits.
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
    figsize = figures.check_figsize(figsize)
    evidence = _Evidence(adata, population_key(adata, key), cluster)
    sizes = _sizes(evidence, figsize, title)
    title, notes, text_height = _texts(evidence, title, sizes.n_panels, sizes.width, sizes.fontsize)
    figure = figures.new_figure(figsize or (sizes.width, sizes.height + text_height))
    if title:
        figure.suptitle(title, size=figures.TITLE_SCALE * sizes.fontsize, **AS_TYPED)
    figure.supxlabel(notes, x=0.01, ha="left", size=sizes.fontsize, **AS_TYPED)

    # The gaps keep their order, and the others follow in that of the tree.
    shown = evidence.boundaries[: sizes.n_panels]
    shown.sort(key=lambda boundary: -1 if boundary.holds else evidence.spans[boundary.clade, 0])
    lettered = dict(zip(ascii_uppercase, shown, strict=False))

    # Panels do not grow with a tall tree, but leave the room beneath them empty.
    n_rows = max(1, ceil(len(shown) / sizes.n_columns))
    height = min(sizes.height, 1.1 * n_rows * evidence.panel_height * line_inches(sizes.fontsize))
    width = sizes.width - sizes.tree_width
    grid = figure.add_gridspec(
        2, 2, width_ratios=[sizes.tree_width, width], height_ratios=[height, sizes.height - height]
    )
    tree_grid = grid[:, 0].subgridspec(1, 1)  # nested, so that its labels count towards its width
    axes = {"tree_ax": figures.bare(figure.add_subplot(tree_grid[0], facecolor="none"))}
    _draw_tree(axes["tree_ax"], evidence, sizes, lettered)
    panel_grid = grid[0, 1].subgridspec(n_rows, sizes.n_columns, wspace=0.06, hspace=0.08)
    panel_size = np.array([width / sizes.n_columns, height / n_rows])
    for index, (letter, boundary) in enumerate(lettered.items()):
        ax = axes[f"boundary_ax:{letter}"] = figures.bare(figure.add_subplot(panel_grid[index]))
        _draw_panel(ax, letter, boundary, evidence.sides(boundary), sizes.fontsize, panel_size)
    figures.lay_out_now(axes["tree_ax"])
    figure.set_layout_engine(None)  # or each drawing would lay it out again
    return figures.save_and_show(axes, "populations", show)


class _Side(NamedTuple):
    caption: str
    n_cells: int
    color: str
    positions: np.ndarray  # of its cells, or evenly spaced quantiles of those


class _Evidence:
    """The part of a result that lies in one cluster, with leaves that were since removed too."""

    def __init__(self, adata: AnnData, key: str, cluster: str | None) -> None:
        found = stored.find_population_cells(adata, key)
        self.result = result = found.result
        self.spans = result.spans
        order = result.tree.order
        present = MatchedResult(
            result, order, result.positions[order], result.names[order], found.names, found.names
        )
        self.root = int(result.clades["size"].argmax())
        if cluster is not None:
            self.root = result.clusters[present.find_label(cluster)]
        self.clades = self.within(self.root)
        self.leaf_names = result.names[result.members(self.root)]
        self.labels = {clade: label for label, clade in result.clusters.items()}
        self.captions = {clade: caption(x, found.names) for clade, x in self.labels.items()}
        colors = current_cluster_colors(adata, present)
        self.colors = {clade: colors[label] for label, clade in result.flat.items()}
        self.n_cells = result.clades["n_cells"].to_numpy()
        self.populations = {  # each one's caption and size, in tree order
            clade: f"{self.captions[clade]} ({self.n_cells[clade]:,})"
            for clade in result.flat.values()
            if clade in self.clades
        }
        # Those within the root, and the one that sets it apart.
        divided = {*self.clades, result.clades["parent"].iloc[self.root]}
        boundaries = [x for x in stored.read_boundaries(result) if x.clade in divided]
        self.boundaries = sorted(boundaries, key=self._rank)
        has_histogram = not all(map(_has_points, boundaries))
        self.panel_height = _PANEL_HEIGHT if has_histogram else _POINTS_PANEL_HEIGHT

    def _rank(self, boundary: Boundary) -> tuple[float, ...]:
        """Gaps from the root down, and then the others from the nearest miss."""
        if not boundary.holds:
            return 1, boundary.pvalue_adj, -self.n_cells[boundary.clade]
        return 0, self.result.clades["level"].iloc[boundary.side], self.spans[boundary.clade, 0]

    def within(self, clade: int) -> list[int]:
        """A clade and all that it holds, each after its children."""
        starts, stops = self.spans.T
        rows = np.flatnonzero((starts >= starts[clade]) & (stops <= stops[clade]))
        return rows[np.argsort(stops[rows] - starts[rows])].tolist()

    def sides(self, boundary: Boundary) -> list[_Side]:
        """What was compared, in the tree's order. The first has the lower positions."""
        result = self.result
        projections = result.projections[result.projections["boundary"] == boundary.row]
        is_near = projections["on_side"].to_numpy()
        positions = projections["position"].to_numpy(np.float64)
        near_comes_first = self.spans[boundary.side, 0] == self.spans[boundary.clade, 0]
        if near_comes_first:  # it is stored as the higher
            positions = -positions

        near_color = far_color = self.colors.get(boundary.far, INK)
        if boundary.holds:
            near_color = self.colors.get(boundary.near, INK)
            # A bare label would be read as a number on the axis.
            near, far = (
                "pop. " * (self.captions[clade] == self.labels[clade]) + self.captions[clade]
                for clade in (boundary.near, boundary.far)
            )
        else:
            groups = result.names[result.members(boundary.near)]
            noun = "group" if len(groups) == 1 else "groups"
            near = "part" if result.groupby is None else f"{noun} {', '.join(groups)}"
            far = f"rest of {self.labels[boundary.far]}"
        if dist(to_rgb(near_color), to_rgb(far_color)) < _LEAST_COLOR_DISTANCE:
            far_color = _tint(far_color)
        sides = [
            _Side(near, boundary.n_near, near_color, positions[is_near]),
            _Side(far, boundary.n_far, far_color, positions[~is_near]),
        ]
        return sides if near_comes_first else sides[::-1]


def _has_points(boundary: Boundary) -> bool:
    return boundary.n_near + boundary.n_far <= _MOST_POINTS


def _tint(color: str) -> str:
    """Two parts of a colour, mixed with three of white."""
    return to_hex(tuple(0.6 + 0.4 * np.array(to_rgb(color))))


# --- The figure's size, and its notes ---


class _Sizes(NamedTuple):
    """Lengths are in inches."""

    fontsize: float
    width: float
    height: float  # without the title and the notes
    tree_width: float
    longest_label: float
    n_columns: int
    n_panels: int


def _sizes(evidence: _Evidence, figsize: tuple[float, float] | None, title: str | None) -> _Sizes:
    """Have as many panels as can be read in `figsize`, or else grow with them and the tree."""
    fontsize = figures.base_font(figsize[0] if figsize else np.inf)
    line = line_inches(fontsize)
    n_panels = min(len(evidence.boundaries), _MOST_COLUMNS * _MOST_ROWS)
    if figsize is not None:
        width, height = figsize
        tree_width = (0.4 if n_panels else 0.8) * width
        *_, text_height = _texts(evidence, title, 1, width, fontsize)  # with the note on the rest
        height = max(height / 4, height - text_height)
        n_across, n_down = np.divide([width - tree_width, height], _SMALLEST_PANEL) // line
        n_columns = max(1, min(n_panels, int(n_across)))
        n_panels = min(n_panels, max(1, n_columns * int(n_down)))
        return _Sizes(fontsize, width, height, tree_width, 0.14 * width, n_columns, n_panels)

    # The tree's size, in line heights. Crowded labels get a smaller font.
    n_leaves = len(evidence.leaf_names)
    n_populations = len(evidence.populations)
    width = min(9 + 0.2 * n_populations, 24)
    width += min(text_inches(evidence.populations.values(), fontsize) / line, _LONGEST_LABEL)
    height = (1.5 if n_populations <= _MOST_NAMED / 2 else 0.85) * (n_populations + 2)
    if n_leaves <= _MOST_NAMED:
        width += min(text_inches(evidence.leaf_names, 0.8 * fontsize) / line, _LONGEST_LABEL)
        leaf_height = 0.8 if n_leaves <= _MOST_NAMED / 2 else 0.6
        height = max(height, leaf_height * n_leaves + _POPULATION_GAP * n_populations + 1)
    n_beside_tree = min(_MOST_ROWS, max(1, int(height / evidence.panel_height)))
    n_columns = max(1, min(_MOST_COLUMNS, ceil(sqrt(n_panels)), ceil(n_panels / n_beside_tree)))
    height = max(height, evidence.panel_height * ceil(n_panels / n_columns))
    panels = max(1.4, n_columns) * _PANEL_WIDTH  # a lone one is wider, which gives the notes room
    width, height, tree_width = line * np.array([width + panels + 1, height, width])
    return _Sizes(fontsize, width, height, tree_width, line * _LONGEST_LABEL, n_columns, n_panels)


def _texts(
    evidence: _Evidence, title: str | None, n_panels: int, width: float, fontsize: float
) -> tuple[str, str, float]:
    """The title and the notes in lines of this width, and their height with the margins."""
    title = figures.wrapped(title or "", figures.TITLE_SCALE * fontsize, 0.98 * width)
    notes = figures.wrapped(" ".join(_notes(evidence, n_panels)), fontsize, 0.98 * width)
    n_lines = figures.TITLE_SCALE * len(title.splitlines()) + len(notes.splitlines()) + 1.5
    return title, notes, n_lines * line_inches(fontsize)


def _notes(evidence: _Evidence, n_panels: int) -> list[str]:
    """How to read the first `n_panels` boundaries, and what is left out."""
    boundaries = evidence.boundaries
    if not boundaries:
        return ["No boundary could be tested, which does not mean that there is none."]
    verdicts = {boundary.verdict for boundary in boundaries}
    notes = [sentence for verdict, sentence in _LEGEND.items() if verdict in verdicts]
    compared = f"the {cells_or_samples()} that were compared"
    notes.append(f"Panels show {compared}, along the boundary's direction, with its adjusted p.")
    if verdicts != {NO_GAP}:
        notes.append("Separation is 1 if no neighbours are linked across it.")
    if not all(map(_has_points, boundaries[:n_panels])):
        notes.append("Counts are on a square-root scale.")
    if any(_has_points(boundary) and not boundary.holds for boundary in boundaries[:n_panels]):
        notes.append("A few points can look apart by chance.")
    if n_outliers := len(evidence.result.outliers):
        outliers = "1 outlier was" if n_outliers == 1 else f"{n_outliers:,} outliers were"
        notes.append(f"{outliers} left out of the tests.")
    if hidden := boundaries[n_panels:]:
        cure = "pass a larger figsize"
        if hidden[0].clade != evidence.root:
            cure = f"zoom in, as with cluster={evidence.labels[hidden[0].clade]!r}"
        cure = worded(python=f": {cure}", command="")
        notes.append(f"No panel for {len(hidden)} of the {len(boundaries)} boundaries{cure}.")
    return notes


# --- The tree ---


def _draw_tree(ax: Axes, evidence: _Evidence, sizes: _Sizes, lettered: dict[str, Boundary]) -> None:
    """Draw the branches and the leaves' names, and then each population's bar and caption."""
    fontsize = sizes.fontsize
    line = line_inches(fontsize)
    spans = evidence.spans - evidence.spans[evidence.root, 0]
    n_leaves = len(evidence.leaf_names)
    n_populations = len(evidence.populations)

    # y counts inches. With thin leaves, the gaps between populations keep the captions apart.
    room = sizes.height - line
    leaf_room = room - n_populations * _POPULATION_GAP * line
    leaf_font = figures.fitting_font(n_leaves, leaf_room, 0.9 * fontsize)
    gap = min(line * (_POPULATION_GAP if leaf_font else 1.1), 0.8 * room / n_populations)
    leaf_height = min((room - n_populations * gap) / n_leaves, _LARGEST_LEAF_HEIGHT * line)
    n_gaps = np.searchsorted(spans[list(evidence.populations), 1], range(n_leaves), side="right")
    leaf_y = leaf_height * (np.arange(n_leaves) + 0.5) + gap * (n_gaps + 0.5)
    ax.set(xlim=(0, 1), ylim=(room, -line))

    def beside(lines: float) -> dict[str, Any]:
        return {"transform": _offset(ax, ax.transData, fontsize, x=lines), "clip_on": False}

    heading = "population (n)"
    bar = 0.7  # line heights from the leaves
    if leaf_font:
        names = shortened(evidence.leaf_names, leaf_font, sizes.longest_label)
        for name, y in zip(names, leaf_y, strict=True):
            ax.text(1, y, name, size=leaf_font, **beside(0.25), **_CENTRED)
        bar += 0.25 + text_inches(names, leaf_font) / line
        if groupby := evidence.result.params.get("groupby"):
            (groupby,) = shortened([groupby], fontsize, sizes.tree_width - 8 * line)
            heading = f"{groupby} | {heading}"
    font = figures.fitting_font(n_populations, sizes.height, fontsize)
    if font is None:
        warn(f"{n_populations} labels may overlap. Pass a taller `figsize`, or `cluster`.")
    captions = shortened(evidence.populations.values(), fontsize, sizes.longest_label)
    overhang = max(leaf_height / 2, line / 5)
    for clade, text in zip(evidence.populations, captions, strict=True):
        ends = leaf_y[spans[clade] - (0, 1)] + (-overhang, overhang)
        ax.vlines(1, *ends, color=evidence.colors[clade], lw=0.6 * fontsize, **beside(bar))
        ax.text(1, ends.mean(), text, size=font or SMALLEST_FONT, **beside(bar + 0.5), **_CENTRED)
    at_end = beside(bar + text_inches(captions, fontsize) / line)
    ax.text(1, -line / 2, heading, size=fontsize, ha="right", c=FAINT_INK, **at_end, **_CENTRED)

    xy = _draw_branches(ax, evidence, leaf_y, leaf_height)
    letters = {boundary.clade: letter for letter, boundary in lettered.items()}
    on_stem = (0.08, xy[evidence.root][1])  # for the boundary that sets the root apart
    for boundary in evidence.boundaries:
        letter = letters.get(boundary.clade, "")
        _draw_badge(ax, xy.get(boundary.clade, on_stem), letter, boundary, fontsize, ax.transData)
        if boundary.verdict == BRIDGED and boundary.clade in xy:
            ends = leaf_y[spans[boundary.clade] - (0, 1)]
            ax.plot([1, 1], ends, color=_BRIDGE_COLOR, lw=0.8, **beside(bar - 0.45))


def _draw_branches(
    ax: Axes, evidence: _Evidence, leaf_y: np.ndarray, leaf_height: float
) -> dict[int, tuple[float, float]]:
    """Draw the tree from x = 0 to 1, and return where each clade's fork is.

    The branches show the order of the splits and not their heights, which in many dimensions are
    too alike to leave room for the badges. All populations begin at one line.
    """
    root = evidence.root
    parent = evidence.result.clades["parent"].to_numpy()
    children: dict[int, list[int]] = {}
    steps: dict[int, int] = {}  # the most branches down to a population, or within one to a leaf
    y: dict[int, float] = {}
    for clade in evidence.clades:
        below = children.get(clade, [])
        steps[clade] = max((1 if x in evidence.colors else steps[x] + 1 for x in below), default=0)
        place = evidence.spans[clade, 0] - evidence.spans[root, 0]
        y[clade] = sum(y[child] for child in below) / 2 if below else leaf_y[place]
        children.setdefault(parent[clade], []).append(clade)

    root_x = 0.07 if len(leaf_y) == len(evidence.result.names) else 0.38
    population_x = 0.7 if len(leaf_y) > len(evidence.populations) else 1
    if len(evidence.populations) == 1:
        population_x = root_x
    step = (population_x - root_x) / max(1, steps[root])
    x = {clade: population_x - step * steps[clade] for clade in steps}
    colors = dict.fromkeys(steps, INK)
    side_of = {boundary.clade: boundary.side for boundary in evidence.boundaries}
    for population in evidence.populations:
        inside = evidence.within(population)
        step = (1 - population_x) / max(1, steps[population])
        x |= {clade: 1 - step * steps[clade] for clade in inside}
        # Within a population, only the side of its best boundary has the full colour.
        color = evidence.colors[population]
        colors |= dict.fromkeys(inside, _tint(color))
        side = evidence.within(side_of.get(population, population))
        colors |= dict.fromkeys([population, *side], color)

    branches = []
    for clade in evidence.clades:
        fork_x, fork_y = (0, y[root]) if clade == root else (x[parent[clade]], y[parent[clade]])
        branches.append([(fork_x, fork_y), (fork_x, y[clade]), (x[clade], y[clade])])
    thin = min(0.8, 0.4 * figures.POINTS_PER_INCH * leaf_height)
    widths = [1.6 if clade in evidence.labels else thin for clade in evidence.clades]
    ax.add_collection(LineCollection(branches, colors=list(colors.values()), linewidths=widths))
    return {clade: (x[clade], y[clade]) for clade in x}


def _offset(ax: Any, transform: Any, fontsize: float, x: float = 0, y: float = 0) -> Any:
    """Shift a transform by so many line heights."""
    return offset_copy(transform, ax.figure, x * line_inches(fontsize), y * line_inches(fontsize))


def _draw_badge(
    ax: Axes, xy: tuple[float, float], letter: str, boundary: Boundary, fontsize: float, at: Any
) -> None:
    """Mark a boundary at `xy` of the transform `at`. Without a letter, the mark is smaller."""
    style: dict[str, Any] = {"transform": at, "clip_on": False, "zorder": 4 if letter else 3}
    marker, ink = ("s", _BRIDGE_COLOR) if boundary.verdict == BRIDGED else ("o", INK)
    fill, color = (ink, "white") if boundary.holds else ("white", INK)
    diameter = fontsize * (1.35 if letter else 0.55)
    ax.plot(*xy, marker, ms=diameter, mfc=fill, mec=ink, mew=0.6, **style)
    if letter:
        style.update(size=max(SMALLEST_FONT, 0.85 * fontsize), weight="bold", ha="center")
        ax.text(xy[0], xy[1], letter, color=color, **_CENTRED, **style)


# --- The panels ---


def _draw_panel(
    ax: Axes, letter: str, boundary: Boundary, sides: list[_Side], fontsize: float, size: np.ndarray
) -> None:
    """Draw both sides, with the verdict above, and each side's name and size beneath its end."""
    line = line_inches(fontsize)
    inches = np.maximum(line, size - line * np.array(_PANEL_LABELS))
    ax.spines["bottom"].set_visible(True)
    positions = np.concatenate([side.positions for side in sides])
    margin = 0.04 * np.ptp(positions) or 1.0
    limits = ax.set_xlim(positions.min() - margin, positions.max() + margin)
    if _has_points(boundary):  # they are stacked, in bins as wide as a point
        diameter = fontsize * (0.55 if len(positions) <= 30 else 0.4)  # a few can be larger
        n_across, n_down = figures.POINTS_PER_INCH * inches / diameter
        edges = np.linspace(*limits, max(_FEWEST_BINS, int(n_across)) + 1)
        bins = np.digitize(positions, edges) - 1
        rows = pd.Series(bins).groupby(bins).cumcount().to_numpy()
        colors = [side.color for side in sides for _ in side.positions]
        centres = (edges[bins] + edges[bins + 1]) / 2
        ax.scatter(centres, rows, s=diameter**2, c=colors, ec=INK, lw=0.25, clip_on=False)
        ax.set_ylim(-0.8, max(rows.max() + 1, n_down) - 0.5)
    else:
        _draw_histogram(ax, sides, fontsize)

    def write(text: str, x: int, y: int, lines: float, **style: Any) -> None:
        at = _offset(ax, ax.transAxes, fontsize, y=lines)
        style.update(ha="right" if x else "left", size=fontsize, transform=at)
        ax.text(x, y, text, **style, **_CENTRED)

    corner = _offset(ax, ax.transAxes, fontsize, x=-0.8, y=1.8)
    _draw_badge(ax, (0, 1), letter, boundary, fontsize, corner)
    write(boundary.verdict, 0, 1, 1.8, weight="bold")
    pvalue = figures.format_pvalue(boundary.pvalue_adj, "p")
    if boundary.holds:
        write(pvalue, 1, 1, 1.8)
        write(f"separation {boundary.separation:.2f}", 0, 1, 0.8)
    else:  # sides that chose themselves can be well separated by chance
        write(pvalue, 0, 1, 0.8)
    room = inches[0] - line / 2
    shorter = min(text_inches([side.caption], fontsize) for side in sides)
    for x, side in enumerate(sides):
        write(shortened([side.caption], fontsize, max(room / 2, room - shorter))[0], x, 0, -0.6)
        write(f"n = {side.n_cells:,}", x, 0, -1.55, color=FAINT_INK)


def _draw_histogram(ax: Axes, sides: list[_Side], fontsize: float) -> None:
    """Stack the sides' counts, since scaling each to its own peak would fake a gap.

    A small side shows all the same, by the square-root scale and by a tick for each cell.
    """
    n_bins = np.clip(sqrt(sum(side.n_cells for side in sides)), _FEWEST_BINS, _MOST_BINS)
    edges = np.linspace(*ax.get_xlim(), int(n_bins) + 1)
    counts = [np.histogram(x.positions, edges)[0] * x.n_cells / len(x.positions) for x in sides]
    total = counts[0] + counts[1]
    heights = np.sqrt(total)
    # Each side gets its share of a bar's height, so that the lower is not favoured.
    divide = heights * counts[0] / np.where(total > 0, total, 1)
    ax.stairs(divide, edges, fill=True, color=sides[0].color, lw=0)
    ax.stairs(heights, edges, baseline=divide, fill=True, color=sides[1].color, lw=0)

    rug = 0.06 * heights.max()
    for index, side in enumerate(sides):
        top = -rug * (index + 0.5)
        # One broken line is much quicker to draw than a line for each tick.
        y = np.tile([top, top - rug, np.nan], len(side.positions))
        ax.plot(side.positions.repeat(3), y, color=side.color, lw=0.4, solid_capstyle="butt")
    ax.set_ylim(-3 * rug, heights.max())

    # Mark zero and the highest round count.
    unit = 10 ** max(0, int(np.log10(total.max())))
    highest = int(total.max() // unit) * unit
    label = f"{highest // 1000}k" if highest >= 1000 else str(highest)
    ax.set_yticks([0, sqrt(highest)], ["0", label], fontsize=max(SMALLEST_FONT, 0.85 * fontsize))
    ax.tick_params(length=1.5, width=0.5, pad=1)
    ax.spines["left"].set(visible=True, bounds=(0, heights.max()))
