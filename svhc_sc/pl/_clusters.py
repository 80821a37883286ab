"""What plots share: the clusters' captions, colours and branches, and the choice of annotations."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like, to_hex, to_rgb, to_rgba_array
from matplotlib.legend import Legend
from matplotlib.patches import Patch

from .._adata.columns import (
    MOST_LEVELS_SORTED,
    column,
    has_column,
    in_memory,
    in_order,
    is_known,
    is_numeric,
    is_series,
    levels_of,
    quantities,
    stored_levels,
)
from .._adata.downstream.design import default_traits, is_within, read_column
from .._adata.downstream.ranking import ranked
from .._adata.input.covariates import DEPTH_COLUMNS
from .._adata.input.units import control_level
from .._adata.result.present import NOT_VALIDATED, MatchedResult, caption, find_present
from .._adata.result.slots import colors_key
from .._adata.result.store import Result
from .._core.stats.association import correlation, deviations
from .._read.names import symbols_to_show
from ._figures import AS_TYPED, INK, line_inches, shortened, size_in_inches, text_inches

MOST_LABELLED_CLADES = 30  # where a tree has very many, most are only pairs
_MEMBERS_IN_CAPTION = 2
_DEEPEST_SHOWN = 3  # levels of a label; "1.1.1.1.1.2" tells a reader nothing
_NO_FRAME: Any = {"frameon": False, "alignment": "left", "borderpad": 0, "borderaxespad": 0}
_TIGHT = {"handlelength": 0.8, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.25}


def find_shown(adata: AnnData, key: str, gene_symbols: str | None) -> MatchedResult:
    """A result as plots show it: by gene symbol, with its modules ranked and marked."""
    return ranked(adata, find_present(adata, key, symbols_to_show(adata, gene_symbols)))


def flat_clusters(present: MatchedResult) -> pd.DataFrame:
    """The flat clusters that have members left, by label, from the first leaf to the last."""
    table = pd.Series(present.result.flat, dtype=np.int64).to_frame("node")
    table["start"], table["stop"] = present.spans[table["node"]].T
    table["size"] = table["stop"] - table["start"]
    table["height"] = clade_heights(present.result)[table["node"]]
    return table[table["size"] > 0].sort_values("start")


def is_short(label: str) -> bool:
    return label.count(".") < _DEEPEST_SHOWN


def caption_with_members(present: MatchedResult, label: str) -> str:
    """A flat cluster's label with its name, or else with a few central members."""
    if label in present.cluster_names:
        return present.marked(label, caption(label, present.cluster_names))
    members = [str(name) for name in present.leading(label, _MEMBERS_IN_CAPTION + 1)]
    if len(members) > _MEMBERS_IN_CAPTION:
        members[-1] = "…"
    listed = ", ".join(members)
    return present.marked(label, f"{label}: {listed}" if is_short(label) else listed)


def title_with_validation(title: str | None, *, is_validated: bool) -> str | None:
    """The user's title, and beneath it a line that says so if the modules are not validated."""
    if is_validated:
        return title
    return f"{title}\n{NOT_VALIDATED}" if title else NOT_VALIDATED


def current_cluster_colors(adata: AnnData, present: MatchedResult) -> dict[str, str]:
    """Each cluster's stored colour, unless the user has changed it in `.uns["<key>_colors"]`."""
    result = present.result
    name = result.key_added
    if not has_column(adata, result.axis, name):
        return result.colors
    categories = column(adata, result.axis, name, "key").astype("category").cat.categories
    palette = _stored_colors(adata, colors_key(adata, name, result.axis, name))
    if len(palette) != len(categories):  # then it is not known which colour is whose
        return result.colors
    chosen = dict(zip(categories, palette, strict=True))
    return {x: chosen.get(present.renamed.get(x, x), color) for x, color in result.colors.items()}


def cluster_rgba(labels: pd.Categorical, colors: dict[str, str]) -> np.ndarray:
    """The colour of each label, and white where there is none."""
    return to_rgba_array([*(colors[label] for label in labels.categories), "white"])[labels.codes]


def add_legend(
    ax: Axes, colors: dict[str, Any], fontsize: float, width: float, most_lines: int, **place: Any
) -> Legend:
    """A legend of swatches, of at most this width. Entries that do not fit are only counted."""
    line = line_inches(fontsize)
    entries = list(colors.items())
    n_columns = max(1, int(width / (text_inches(colors, fontsize) + 1.6 * line)))
    n_fitting = n_columns * most_lines
    if len(entries) > n_fitting:  # the last one stays, since it may stand for missing values
        rest = f"and {len(entries) - n_fitting + 1:,} more"
        entries = [*entries[: n_fitting - 2], (rest, None), entries[-1]]
    labels = shortened((label for label, _ in entries), fontsize, width - 2 * line)
    swatches = [Patch(fc=x, ec=INK, lw=0.3, visible=x is not None) for _, x in entries]
    n_lines = max(1, math.ceil(len(entries) / n_columns))
    n_columns = max(1, math.ceil(len(entries) / n_lines))  # no more than those lines need
    style = _NO_FRAME | _TIGHT | place
    # The labels are set afterwards, since matplotlib drops one that starts with an underscore.
    legend = ax.legend(swatches, [""] * len(labels), ncols=n_columns, fontsize=fontsize, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TYPED)
    return legend


# --- Colours for a column of `.obs` or `.var`: the user's, or else ones that suit its levels ---

# R numbers its shades of a colour, from the brightest at 1, and its greys from black at 0.
_R_SHADE = re.compile(r"([a-z]+?)([1-4])")
_R_GREY = re.compile(r"gr[ae]y(\d\d?|100)")
_R_BRIGHTNESS = {"1": 1.0, "2": 238 / 255, "3": 205 / 255, "4": 139 / 255}

_LIGHTEST = 0.12  # of a colour map from light to dark, since white is for missing values


def level_colors(
    adata: AnnData,
    values: pd.Series,
    levels: pd.Categorical,
    unused: Iterator[str],
    ordered_cmap: str | None,
) -> list[str]:
    """A colour for each of a column's `levels`, which may be in another order than it has them.

    Without stored colours, they take a ramp if they have an order, and otherwise the next `unused`.
    """
    n_levels = len(levels.categories)
    stored = _stored_colors(adata, f"{values.name}_colors")
    if len(stored) >= n_levels:
        codes = stored_levels(values).categories.get_indexer(levels.categories)
        return [stored[code] for code in codes]
    return list(islice(unused, n_levels)) if ordered_cmap is None else ramp(ordered_cmap, n_levels)


def ramp(cmap: str, n_colors: int) -> list[str]:
    return [to_hex(color) for color in colormaps[cmap](np.linspace(_LIGHTEST, 1, n_colors))]


def _stored_colors(adata: AnnData, key: str) -> list[str]:
    """The colours that scanpy keeps under `key`. None of them if one cannot be read."""
    colors = [_read_color(color) for color in in_memory(adata.uns.get(key, ()))]
    return [color for color in colors if color is not None] if all(colors) else []


def _read_color(color: Any) -> str | None:
    """Take any of matplotlib's colours, and R's names too, as scanpy does."""
    if is_color_like(color):
        return to_hex(color, keep_alpha=True)
    name = str(color).lower()
    if grey := _R_GREY.fullmatch(name):
        return to_hex(str(int(grey[1]) / 100))
    shade = _R_SHADE.fullmatch(name)
    if shade is None or not is_color_like(shade[1]):
        return None
    base = np.array(to_rgb(shade[1]))
    red, green, blue = _R_BRIGHTNESS[shade[2]] * base / (base.max() or 1)
    return to_hex((red, green, blue))


# --- Drawing a tree's branches, coloured by flat cluster ---

UNVALIDATED_COLOR = "#888888"
_MOST_VECTOR_SHAPES = 3000  # more are saved as an image, which keeps a PDF or an SVG small


def node_colors(result: Result, colors: dict[str, str]) -> np.ndarray:
    """The colour of each stored node: that of the flat cluster that holds it, or else grey."""
    color_of_place = np.empty(result.tree.n_leaves, dtype=object)
    stop_of_place = np.zeros(result.tree.n_leaves, np.int64)
    for label, row in result.flat.items():
        start, stop = result.spans[row]
        color_of_place[start:stop] = colors[label]
        stop_of_place[start:stop] = stop
    starts, stops = result.spans.T
    return np.where(stops <= stop_of_place[starts], color_of_place[starts], UNVALIDATED_COLOR)


def clade_heights(result: Result) -> np.ndarray:
    """The height of each row of the stored clades. Those that are single leaves are at zero."""
    return np.pad(result.tree.height, (0, len(result.clades) - len(result.tree.height)))


def draw_branches(
    ax: Axes,
    present: MatchedResult,
    colors: dict[str, str],
    centres: np.ndarray | None = None,
    tips: np.ndarray | None = None,
    *,
    upright: bool,
) -> float:
    """Draw a bracket for each node, and return the greatest height.

    The leaves lie along x if `upright`, and otherwise along y. From left to right, they are at
    `centres`, by default 0, 1, 2, ..., and at the heights `tips`, by default zero.
    """
    tree, nodes = present.pruned
    if len(nodes) == 0:
        return 0.0
    along, across = tree.links  # each (nodes, 4 corners)
    if centres is not None:
        along = np.interp(along, np.arange(len(centres)), centres)
    if tips is not None:
        across = across.copy()  # the tree caches its links
        # The first and last corners are the bracket's feet, which stand on the node's children.
        across[:, [0, 3]] = np.append(tips[np.argsort(present.leaves)], tree.height)[tree.children]
    corners = np.stack([along, across] if upright else [across, along], axis=-1)

    # Lines get thinner as the leaves crowd, but main and coloured branches stay visible.
    line_colors = node_colors(present.result, colors)[nodes]
    is_grey = line_colors == UNVALIDATED_COLOR
    thin = np.clip(15 * size_in_inches(ax)[0 if upright else 1] / tree.n_leaves, 0.25, 1.0)
    widths = max(0.5, thin) * np.where(is_grey, 1, 1.3)
    widths[is_grey & (tree.side_sizes.min(axis=1) < tree.n_leaves / 50)] = thin

    order = np.argsort(~is_grey, kind="stable")  # coloured branches lie on top
    lines = LineCollection(list(corners[order]), colors=list(line_colors[order]), lw=widths[order])
    lines.set_rasterized(tree.n_leaves > _MOST_VECTOR_SHAPES)
    ax.add_collection(lines)
    return tree.height.max()


# --- Which columns of `.obs` tell the study's story, and whether their levels have an order ---

_MOST_SAMPLES = 500  # more rows are taken for cells, whose many measurements are no design
_MOST_OF_SAMPLES = 4  # columns that are drawn unasked
_MOST_OF_CELLS = 2
_LEAST_SHARE_IN_CELLS = 0.05  # of the scores' variance, that a column of cells must explain
_LEAST_SHARE_TO_GROUP = 0.1  # with less, the data's own order shows more than the groups do
_MOST_GROUPS = 30
_FEWEST_IN_ORDER = 3


class Annotation(NamedTuple):
    name: str
    share: float  # of the scores' variance that it explains
    codes: np.ndarray | None  # of its levels; None for a measurement
    can_group: bool


def informative_columns(adata: AnnData, rows: np.ndarray, scores: np.ndarray) -> list[Annotation]:
    """The columns that explain most of `scores`, which are those of `rows`. The best is first."""
    scores = np.nan_to_num(scores)
    scores = scores[:, scores.std(axis=0) > 0]
    names = default_traits(adata, rows, skip=DEPTH_COLUMNS)
    found = [_annotation(read_column(adata, name).iloc[rows], scores) for name in names]
    most = _MOST_OF_SAMPLES
    if len(rows) > _MOST_SAMPLES:
        found = [x for x in found if x.codes is not None and x.share >= _LEAST_SHARE_IN_CELLS]
        most = _MOST_OF_CELLS
    found = _without_repeats(adata, found)
    return sorted(found, key=lambda annotation: -annotation.share)[:most]


def levels_in_order(values: pd.Series) -> tuple[pd.Categorical, bool]:
    """A column's levels, and whether they have an order, as times and doses do."""
    levels = levels_of(values)
    if levels.ordered or is_numeric(values):
        return levels, True
    names = [str(level) for level in levels.categories]
    read = quantities(names[:MOST_LEVELS_SORTED])
    has_unit = any(x.unit or x.after for x in read.values())
    baseline = control_level(values) if has_unit else None
    control = [name for name in names if name == baseline and name not in read]
    if len(names) < _FEWEST_IN_ORDER or len(read) + len(control) < len(names):
        return levels, False
    counts_up = not has_unit and (np.diff(sorted(x.size for x in read.values())) == 1).all()
    if counts_up or not is_series(read.values()):  # clusters count up
        return levels, False
    places = [names.index(name) for name in [*control, *in_order(read)]]
    return levels.reorder_categories(levels.categories[places]), True


def _annotation(values: pd.Series, scores: np.ndarray) -> Annotation:
    known = is_known(values)
    scores = scores[known]
    n_levels = values.nunique()
    is_measurement = is_numeric(values) and n_levels > min(_MOST_GROUPS, len(scores) / 2)
    if is_measurement:
        codes = None
        n_terms = 2
        left = 1 - np.square(correlation(values.to_numpy(np.float64, na_value=0)[known], scores))
    else:
        codes, _ = pd.factorize(values, use_na_sentinel=False)
        n_terms = n_levels
        with np.errstate(divide="ignore", invalid="ignore"):
            left = deviations(scores, codes[known]).var(axis=0) / scores.var(axis=0)

    # Many levels explain much by chance, so this is the adjusted R².
    left = np.nan_to_num(left, nan=1).mean() if left.size else 1
    share = 1 - left * (len(scores) - 1) / max(len(scores) - n_terms, 1)
    has_few_levels = codes is not None and codes.max() < _MOST_GROUPS
    can_group = has_few_levels and share >= _LEAST_SHARE_TO_GROUP
    return Annotation(str(values.name), float(share), codes, can_group)


def _without_repeats(adata: AnnData, found: list[Annotation]) -> list[Annotation]:
    """Drop a column that says the same as another, or only joins two, such as strain and time."""

    def preference(name: str) -> tuple[bool, bool]:  # for an order, and else for names over numbers
        levels, has_order = levels_in_order(read_column(adata, name))
        return not has_order, not has_order and all(str(x).isdigit() for x in levels.categories)

    codes = {x.name: x.codes for x in found if x.codes is not None}
    distinct: dict[str, np.ndarray] = {}
    for name in sorted(codes, key=preference):
        if not any(_is_same(codes[name], other) for other in distinct.values()):
            distinct[name] = codes[name]

    def is_joined(name: str) -> bool:
        parts = [x for key, x in distinct.items() if key != name and is_within(codes[name], x)]
        return any(_is_same(codes[name], a * (b.max() + 1) + b) for a, b in combinations(parts, 2))

    return [x for x in found if x.codes is None or (x.name in distinct and not is_joined(x.name))]


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return is_within(first, second) and is_within(second, first)
