"""Each module's score across groups or time, in a small panel of its own."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adata.columns import column, has_column, is_numeric, listing
from .._adata.downstream.design import StudyDesign, cells_of_run, default_traits, read_column
from .._adata.downstream.ranking import MOST_MODULES, note_on_left_out
from .._adata.downstream.scoring import find_scores
from .._adata.input.covariates import covariate_terms
from .._adata.input.genes import symbols
from .._adata.input.units import is_within
from .._adata.messages import user_workers
from .._adata.result.derived import Scores, module_key, name_of_scores
from .._adata.result.present import caption
from .._adata.result.slots import PALETTE
from .._core.stats.association import without_nuisance
from .._docs import with_shared_docs
from . import _clusters as clusters
from . import _figures as figures
from ._figures import AS_TYPED, base_font, in_own_style, shortened, text_inches, wrapped

_MOST_GROUPS = 50
_MOST_HUES = 8
_MOST_DOTS = 200  # samples up to which each is drawn
_PANEL_INCHES = (1.8, 1.35)
_NARROWEST_PANEL = 1.1  # inches
_LONGEST_NAME = 2.0  # inches, of a group or a hue
_DODGE = 0.5  # the share of a group's width over which the hues are set side by side


class _Design(NamedTuple):
    """Where each cell is drawn."""

    groups: pd.Categorical
    x: np.ndarray  # of each group
    has_order: bool
    hues: pd.Categorical
    colors: list[str]  # of each hue


@in_own_style
@with_shared_docs(gene_symbols=figures.DOC_GENE_SYMBOLS, show=figures.DOC_SHOW)
def module_profiles(
    adata: AnnData,
    key: str | None = None,
    *,
    groupby: str | None = None,
    hue: str | None = None,
    modules: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    show: bool | None = None,
) -> dict[str, Axes] | None:
    """Draw each module's mean score, and its standard deviation, across groups or time.

    Up to 200 samples are drawn as dots too. Groups that have an order, such as times, are joined by
    a line. The cells are those that the modules were found in. The run's batches and covariates
    are taken out, as :func:`~svhc_sc.tl.module_traits` does.

    Parameters
    ----------
    adata
        Data with modules, or with scores from :func:`~svhc_sc.tl.score_modules`.
    key
        The modules' ``key_added``, or that of their scores.
        By default the tool's own, or the only one that fits.
    groupby
        The column of ``.obs`` along the x axis. By default the one that explains the scores best.
    hue
        A second column, such as the strain, with a colour for each of its levels.
    modules
        The labels or names of the modules to draw. By default the 30 that
        :func:`~svhc_sc.get.modules` ranks first. A note says how many are left out.
    {gene_symbols}
    title
        The figure's title.
    figsize
        Width and height in inches. By default the figure grows with the number of modules.
    {show}

    Returns
    -------
    If the figure is not shown, each module's axes by its label.

    See Also
    --------
    svhc_sc.tl.module_traits : Test the differences that this shows.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> module = adata.var.loc["NKG7", "svhc_modules"]
    >>> axes = sv.pl.module_profiles(adata, groupby="cell_type", modules=module, show=False)
    >>> list(axes) == [module]
    True
    """
    figsize = figures.check_figsize(figsize)
    key = module_key(adata, key, or_scores=True)
    if has_column(adata, "obs", key) and key not in adata.uns and not name_of_scores(adata, key):
        msg = f"The second argument is the modules' `key`. For a column, pass groupby={key!r}."
        raise KeyError(msg)
    symbols(adata, gene_symbols)  # a wrong column is an error even if no gene is shown
    with user_workers(None) as workers:
        scores = find_scores(adata, key, workers)
    captions = {label: caption(label, scores.names) for label in scores.labels}
    if scores.origin.key is not None:  # then those that matter most come first
        present = clusters.find_shown(adata, scores.origin.key, gene_symbols)
        ranked = present.members_by_centrality
        leading = {label: clusters.caption_with_members(present, label) for label in ranked}
        captions = leading | captions | leading
    labels = _chosen_labels(scores, list(captions)[:MOST_MODULES] if modules is None else modules)
    cells = cells_of_run(adata, scores.origin.key, quiet=True)
    if groupby is None:
        groupby = _best_grouping(adata, cells, scores.values[cells], hue)
    design = _design(adata, cells, groupby, hue)
    adjusted, adjusted_for = _adjusted(adata, scores, cells, groupby, design)
    values = pd.DataFrame(adjusted, columns=scores.labels)

    axes, n_columns = _make_panels(len(labels), design, figsize)
    figure = axes[0].figure
    width = figure.get_figwidth()
    fontsize = base_font(width if figsize else np.inf)
    for ax, label in zip(axes, labels, strict=True):
        _draw_profile(ax, values[label], design)
        figures.set_number_ticks(ax.yaxis, fontsize)
        ax.locator_params(axis="y", nbins=3)
        # A note gets a line of its own, or it would leave the hubs no room.
        number, name, note = figures.split_caption(captions[label])
        room = 0.8 * width / n_columns
        lines = [*shortened([number + name], fontsize, room), wrapped(note, fontsize, room)]
        ax.set_title("\n".join(lines).strip(), size=fontsize, pad=2, **AS_TYPED)
    longest_name = min(_LONGEST_NAME, figsize[1] / 3) if figsize else _LONGEST_NAME
    _name_groups(axes[-n_columns:], design, fontsize, width / n_columns, longest_name)

    heading = groupby + f", adjusted for {', '.join(adjusted_for)}" * bool(adjusted_for)
    if modules is None and (note := note_on_left_out(len(labels), len(scores.labels))):
        heading += "\n" + wrapped(note, fontsize, width)
    figure.supxlabel(heading, size=fontsize, **AS_TYPED)
    figure.supylabel("score, mean ± sd", size=fontsize)
    if hue is not None:
        handles = [Line2D([], [], color=color, linewidth=2) for color in design.colors]
        names = shortened(design.hues.categories, fontsize, width / 4 if figsize else _LONGEST_NAME)
        style = {"loc": "outside right center", "frameon": False, "handlelength": 1}
        legend = figure.legend(handles, names, title=hue, fontsize=fontsize, **style)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(size=fontsize, **AS_TYPED)
    if title := clusters.title_with_validation(title, is_validated=scores.is_validated):
        size = figures.TITLE_SCALE * fontsize
        figure.suptitle(wrapped(title, size, width), size=size, **AS_TYPED)
    return figures.save_and_show(dict(zip(labels, axes, strict=True)), "module_profiles", show)


def _chosen_labels(scores: Scores, modules: str | Sequence[str]) -> list[str]:
    label_of = {name: label for label, name in scores.names.items()}
    label_of |= {label: label for label in scores.labels}
    wanted = np.atleast_1d(modules).tolist()
    unknown = [name for name in wanted if str(name) not in label_of]
    if not wanted:
        msg = "There are no modules to draw. Run `sv.tl.modules`, or name some in `modules`."
        raise ValueError(msg)
    if unknown:
        msg = f"No module {listing(unknown)}. There are: {listing(scores.labels)}."
        raise KeyError(msg)
    return list(dict.fromkeys(label_of[str(name)] for name in wanted))


def _best_grouping(adata: AnnData, cells: np.ndarray, scores: np.ndarray, hue: str | None) -> str:
    """The column that explains most, or failing any, the first with groups."""
    informative = clusters.informative_columns(adata, cells, scores)
    names = [x.name for x in informative if x.codes is not None]
    names += [x for x in default_traits(adata, cells, []) if not is_numeric(read_column(adata, x))]
    for name in names:
        if name != hue:
            return name
    msg = f"Pass `groupby`, a column of groups or times. `.obs` has: {listing(adata.obs.columns)}."
    raise ValueError(msg)


def _design(adata: AnnData, cells: np.ndarray, groupby: str, hue: str | None) -> _Design:
    values = column(adata, "obs", groupby, "groupby")
    groups, has_order = clusters.levels_in_order(values)
    groups = _used_levels(groups[cells], groupby, _MOST_GROUPS)
    x = np.arange(len(groups.categories), dtype=np.float64)
    if is_numeric(values):
        x = groups.categories.to_numpy(np.float64)
    if hue is None:
        one_hue = pd.Categorical.from_codes(np.zeros(len(cells), np.int64), [""])
        return _Design(groups, x, has_order, one_hue, [PALETTE[0]])

    hue_values = column(adata, "obs", hue, "hue")
    all_hues, _ = clusters.levels_in_order(hue_values)
    colors = clusters.level_colors(adata, hue_values, all_hues, cycle(PALETTE), None)
    hues = _used_levels(all_hues[cells], hue, _MOST_HUES)
    used = all_hues.categories.get_indexer(hues.categories)
    return _Design(groups, x, has_order, hues, [colors[code] for code in used])


def _adjusted(
    adata: AnnData, scores: Scores, cells: np.ndarray, groupby: str, design: _Design
) -> tuple[np.ndarray, list[str]]:
    """The scores of `cells` without the run's batches and covariates, and the names of those."""
    study = StudyDesign.of(adata, scores.origin.key, False, None, scores.batch_key)
    numbers, groupings = study.columns_of_run(adata, groupby, cells)
    place = design.groups.codes.astype(np.int64) * (_MOST_HUES + 1) + design.hues.codes
    level = pd.factorize(place)[0]
    # As in the test, batches that each lie in one group cannot be told from it.
    groupings = {name: codes for name, codes in groupings.items() if not is_within(codes, level)}
    if not numbers and not groupings:
        return scores.values[cells], []
    terms = covariate_terms(adata, "obs", numbers, cells)
    adjusted = without_nuisance(scores.values[cells], level, list(groupings.values()), terms)
    return adjusted, [*numbers, *groupings]


def _used_levels(levels: pd.Categorical, name: str, most: int) -> pd.Categorical:
    levels = levels.remove_unused_categories()
    if not 1 <= len(levels.categories) <= most:
        msg = (
            f"{name!r} has {len(levels.categories):,} values, but 1 to {most} can be drawn. "
            "Choose another column, or cut it into a few ranges."
        )
        raise ValueError(msg)
    return levels


def _make_panels(
    n_panels: int, design: _Design, figsize: tuple[float, float] | None
) -> tuple[list[Any], int]:
    """The axes of a new figure, and the number of its columns."""
    width, height = _PANEL_INCHES
    width = max(width, 0.14 * len(design.x))
    n_columns = max(3, round(np.sqrt(n_panels)))
    if figsize is not None:  # as near to the usual shape as fits
        n_columns = round(np.sqrt(n_panels * figsize[0] / figsize[1] * height / width))
        n_columns = max(1, min(n_columns, int(figsize[0] // _NARROWEST_PANEL)))
    n_columns = min(n_columns, n_panels)
    n_rows = -(-n_panels // n_columns)
    groups = min(_LONGEST_NAME, text_inches(map(str, design.groups.categories), base_font()))
    hues = min(_LONGEST_NAME, text_inches(map(str, design.hues.categories), base_font()))
    default_figsize = n_columns * width + hues + 0.7, n_rows * height + groups + 0.6
    figure = figures.new_figure(figsize or default_figsize)
    grid = figure.add_gridspec(n_rows, n_columns)
    return [figure.add_subplot(grid[index]) for index in range(n_panels)], n_columns


def _draw_profile(ax: Axes, scores: pd.Series, design: _Design) -> None:
    figures.bare(ax, frame=True).axhline(0, color=figures.LIGHT_GREY, linewidth=0.5)
    n_hues = len(design.colors)
    step = np.diff(design.x).min(initial=np.ptp(design.x) or 1)
    for hue, color in enumerate(design.colors):
        offset = 0 if design.has_order else step * _DODGE * ((hue + 0.5) / n_hues - 0.5)
        is_drawn = (design.hues.codes == hue) & (design.groups.codes >= 0)
        x = design.x[design.groups.codes[is_drawn]] + offset
        by_group = scores[is_drawn].groupby(x)
        mean = by_group.mean()
        sd = by_group.std().fillna(0)
        if design.has_order:
            ax.fill_between(mean.index, mean - sd, mean + sd, color=color, alpha=0.2, lw=0)
            ax.plot(mean.index, mean, color=color, linewidth=1.2)
        else:
            ax.errorbar(mean.index, mean, sd, fmt="o", color=color, markersize=3, linewidth=1)
        if len(scores) <= _MOST_DOTS:
            dots = color if design.has_order else figures.INK
            ax.scatter(x, scores[is_drawn], s=3, color=dots, alpha=0.6, linewidths=0, zorder=3)
    ax.set_xlim(design.x[0] - step / 2, design.x[-1] + step / 2)


def _name_groups(
    axes: list[Any], design: _Design, fontsize: float, panel_width: float, longest_name: float
) -> None:
    """Label the x axis of these panels, which are the lowest of their columns."""
    names = [f"{x:g}" if isinstance(x, float) else str(x) for x in design.groups.categories]
    room = 0.75 * panel_width / len(names)
    rotation = 0 if text_inches(names, fontsize) <= room else 90
    name_font = fontsize
    if rotation:
        name_font = figures.fitting_font(1, room, fontsize) or figures.SMALLEST_FONT
        names = shortened(names, name_font, longest_name)
    for ax in axes:
        if np.array_equal(design.x, np.arange(len(names))):
            figures.set_labels(ax.xaxis, design.x, names, name_font, rotation=rotation)
        else:
            figures.set_number_ticks(ax.xaxis, fontsize)
        for label in ax.get_xticklabels():  # those of a higher row hang into an empty place
            label.set_in_layout(ax.get_subplotspec().is_last_row())
