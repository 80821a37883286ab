"""The grid of modules against traits."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .._adata.downstream.traits import EFFECT_ONLY, name_of_test
from .._adata.result.derived import MODULES, SIGNIFICANT
from .._adata.result.present import is_about_validated
from .._core.runtime.audience import cells_or_samples
from .._docs import with_shared_docs
from .._read.kind import in_words_of
from ._clusters import title_with_validation
from ._figures import (
    DIVERGING_CMAP,
    DOC_AXES,
    DOC_HUB_SYMBOLS,
    DOC_SHOW,
    DOC_TABLE_KEY,
    POINTS_PER_INCH,
    SLANTED,
    SMALLEST_FONT,
    base_font,
    check_figsize,
    in_own_style,
    lay_out_now,
    save_and_show,
    set_labels,
    size_in_inches,
    text_inches,
)
from ._tables import Panel, table_and_captions

_REQUIRED_COLUMNS = ("module", "trait", "level", "effect", "pvalue_adj", "follows_depth")
# Among thousands of cells nearly any correlation is significant, so a star also asks for this much.
_LEAST_STARRED_IN_CELLS = 0.2
_MOST_NUMBERS = 2000  # more are not read, and each takes a millisecond to draw
_UNTESTED = "n/a"
_UNTESTED_COLOR = "#dddddd"
_BRIGHTNESS_OF_RGB = (0.3, 0.59, 0.11)


class _TraitGrid(NamedTuple):
    """What the plot shows. Each row of the table is one square of the grid."""

    modules: list[str]  # the label of each row
    traits: list[str]  # the label of each column
    effects: np.ndarray  # (modules, traits), NaN where nothing was tested
    rows: np.ndarray  # of each square
    columns: np.ndarray  # of each square
    texts: list[str]  # of each square
    notes: list[str]


@in_own_style
@with_shared_docs(key=DOC_TABLE_KEY, gene_symbols=DOC_HUB_SYMBOLS, axes=DOC_AXES, show=DOC_SHOW)
def module_traits(
    data: pd.DataFrame | AnnData,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    cmap: str | Colormap = DIVERGING_CMAP,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's association with each trait.

    The colour and the number are the correlation. A star marks an adjusted p-value of at most 0.05,
    and with cells as units also a correlation of at least 0.2. A note names each test and its
    units. Modules that may be technical, such as those that follow depth, are labelled so.
    Above 2,000 squares, or where numbers would not fit, the stars stand alone.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_traits`, or some of its rows; or the AnnData in
        which it was stored.
    {key}
    {gene_symbols}
    cmap
        The colour map, from -1 to 1.
    {axes}
    {show}

    Returns
    -------
    The axes, if the figure is not shown.

    See Also
    --------
    svhc_sc.tl.module_traits : Makes the table.
    svhc_sc.tl.name_modules : Gives the modules the names that are shown.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood("bulk")
    >>> sv.tl.modules(adata)
    >>> table = sv.tl.module_traits(adata, ["crp", "age"])
    >>> ax = sv.pl.module_traits(adata, show=False)
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['crp', 'age']
    """
    table, captions = table_and_captions(data, key, "traits", _REQUIRED_COLUMNS, gene_symbols)
    figsize = check_figsize(figsize)
    cmap = colormaps.get_cmap(cmap).with_extremes(bad=_UNTESTED_COLOR)

    with in_words_of(data) if isinstance(data, AnnData) else nullcontext():
        grid = _make_grid(table, captions)
    has_given_size = figsize is not None or ax is not None
    if has_given_size and table["trait"].nunique() == 1 and table["level"].nunique() > 1:
        grid = _name_trait_once(grid, table["trait"].iloc[0])

    title = title_with_validation(title, is_validated=is_about_validated(table))
    panel = Panel.of(ax, figsize, _default_figsize(grid), title)
    if table.empty:
        panel.add_placeholder("no modules")
    else:
        _draw_squares(panel, grid, cmap)
        _write_in_squares(panel, grid, cmap)
    return save_and_show(panel.ax, "module_traits", show, in_users_axes=panel.in_users_axes)


def _make_grid(table: pd.DataFrame, captions: dict[str, str]) -> _TraitGrid:
    rows, modules = _grid_rows(table, captions)
    columns, traits = _grid_columns(table)
    effects = np.full((len(modules), len(traits)), np.nan)
    is_shown = table["pvalue_adj"].notna() | (table.get("test") == EFFECT_ONLY)
    effects[rows, columns] = table["effect"].where(is_shown)

    texts, columns_by_note = _texts_and_notes(table, columns)
    if len(columns_by_note) > 1:
        traits, notes = _add_footnote_letters(traits, columns_by_note)
    else:
        notes = list(columns_by_note)
    notes += _note_on_baselines(table)
    notes.append(_note_on_marks(table, texts))
    return _TraitGrid(modules, traits, effects, rows, columns, texts, notes)


def _grid_rows(table: pd.DataFrame, captions: dict[str, str]) -> tuple[np.ndarray, list[str]]:
    """Each square's row, and each row's label."""
    rows, labels = pd.factorize(table["module"])
    following_depth = set(table["module"][table["follows_depth"]])
    modules = []
    for label in labels:
        needs_note = label in following_depth and not captions[label].endswith("depth)")
        modules.append(captions[label] + " (follows depth)" * needs_note)
    return rows, modules


def _grid_columns(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each square's column, and each column's label."""
    groups = table.get("group", np.full(len(table), "", dtype=object))
    tests = zip(table["trait"], table["level"], groups, strict=True)
    names = [name_of_test(trait, level, group) for trait, level, group in tests]
    columns, traits = pd.factorize(np.array(names, dtype=object))
    return columns, list(traits)


def _texts_and_notes(
    table: pd.DataFrame, columns: np.ndarray
) -> tuple[list[str], dict[str, list[int]]]:
    """Each square's text, and a note on each kind of test with the columns that it is about."""
    # Of these, a column that the table lacks is filled with NaN.
    tests = table.reindex(columns=["level", "effect", "pvalue_adj", "test", "n"])
    texts = []
    sample_sizes: dict[tuple[str, str], dict[int, int]] = {}  # by (method, unit), then by column
    for column, test in zip(columns, tests.itertuples(index=False), strict=True):
        if np.isnan(test.effect) or (np.isnan(test.pvalue_adj) and test.test != EFFECT_ONLY):
            texts.append(_UNTESTED)
            continue
        design = str(test.test) if pd.notna(test.test) else "cells"  # such as "donors, paired"
        unit, _, pairing = design.partition(", ")
        is_large = unit != "cells" or abs(test.effect) >= _LEAST_STARRED_IN_CELLS
        star = "*" if test.pvalue_adj <= SIGNIFICANT and is_large else ""
        number = f"{round(test.effect, 2) + 0:.2f}"  # adding zero turns -0.0 into 0.0
        texts.append(number.replace("-", "−") + star)
        method = _method(test.level, pairing)
        sample_sizes.setdefault((method, unit), {})[column] = test.n

    columns_by_note = {}
    for (method, unit), size_by_column in sample_sizes.items():
        note = _note_on_test(method, unit, list(size_by_column.values()))
        columns_by_note[note] = list(size_by_column)
    return texts, columns_by_note


def _method(level: str, pairing: str) -> str:
    if level:
        return f"Means compared by {pairing or 'unpaired'} t-test"
    if pairing == "paired":
        return "Slope within donors, by t-test"
    return "Correlation, by t-test"


def _note_on_marks(table: pd.DataFrame, texts: list[str]) -> str:
    note = f"* Adjusted p ≤ {SIGNIFICANT}"
    n_starred = sum("*" in text for text in texts)
    if n_starred < (table["pvalue_adj"] <= SIGNIFICANT).sum():
        note += f", and |r| ≥ {_LEAST_STARRED_IN_CELLS}"
    return f"{note}. Grey or {_UNTESTED}: not tested." if _UNTESTED in texts else f"{note}."


def _note_on_test(method: str, unit: str, sample_sizes: list[int]) -> str:
    if unit == EFFECT_ONLY:
        return "Clusters of the same data differ by construction, and are not tested."
    fewest = f"{min(sample_sizes):,.0f}"
    most = f"{max(sample_sizes):,.0f}"
    count = fewest if fewest == most else f"{fewest}–{most}"
    if unit == "cells":
        unit = cells_or_samples()
    return f"{method} of {count} {unit}."


def _note_on_baselines(table: pd.DataFrame) -> list[str]:
    """Say what the levels were compared with. Tables from before format 3 do not tell."""
    if "versus" not in table:
        return []
    pairs = table.loc[table["versus"] != "", ["trait", "versus"]].drop_duplicates()
    if pairs["versus"].nunique() == 1:
        return [f"Compared with {pairs['versus'].iloc[0]}."]
    parts = [f"{versus} for {trait}" for trait, versus in pairs.itertuples(index=False)]
    return [f"Compared with {', '.join(parts)}."] if parts else []


def _add_footnote_letters(
    traits: list[str], columns_by_note: dict[str, list[int]]
) -> tuple[list[str], list[str]]:
    """The column labels and the notes, tied to each other by (a), (b), ..."""
    lettered_traits = list(traits)
    lettered_notes = []
    for index, (note, columns) in enumerate(columns_by_note.items()):
        letter = chr(ord("a") + index)
        lettered_notes.append(f"({letter}) {note}")
        for column in columns:
            lettered_traits[column] = f"{traits[column]} ({letter})"
    return lettered_traits, lettered_notes


def _name_trait_once(grid: _TraitGrid, trait: str) -> _TraitGrid:
    """Save room by moving the only trait's name from its levels' labels to a note."""
    levels = [label.removeprefix(f"{trait}: ") for label in grid.traits]
    return grid._replace(traits=levels, notes=[f"Levels of {trait}.", *grid.notes])


def _default_figsize(grid: _TraitGrid) -> tuple[float, float]:
    """Room for the squares, the labels, the notes and the margins."""
    fontsize = base_font()
    has_numbers = len(grid.texts) <= _MOST_NUMBERS
    squares_width = fontsize / (14 if has_numbers else 45) * len(grid.traits)
    squares_height = fontsize / (40 if has_numbers else 60) * len(grid.modules)
    traits_height = 0.7 * text_inches(grid.traits, fontsize)  # slanted: sin 45° = 0.7
    notes_height = fontsize / 30 * len(grid.notes)
    width = squares_width + text_inches(grid.modules, fontsize) + 1.2
    height = squares_height + traits_height + notes_height + 0.8
    return max(4.5, width), max(2.5, height)


def _draw_squares(panel: Panel, grid: _TraitGrid, cmap: Colormap) -> None:
    ax = panel.ax
    image = ax.imshow(grid.effects, cmap=cmap, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    module_font = panel.font_for(len(grid.modules), 0.7 * panel.height)
    trait_font = panel.font_for(len(grid.traits), 0.45 * panel.width)
    modules = panel.fit_labels(grid.modules, 0.28 * panel.width)
    traits = panel.fit_labels(grid.traits, 0.26 * min(panel.width, panel.height))
    set_labels(ax.yaxis, range(len(modules)), modules, module_font)
    set_labels(ax.xaxis, range(len(traits)), traits, trait_font, **SLANTED)
    panel.add_notes(grid.notes)
    panel.add_colorbar(image, "correlation", ticks=[-1, 0, 1])


def _write_in_squares(panel: Panel, grid: _TraitGrid, cmap: Colormap) -> None:
    """If there are too many numbers, or they could not be read, stars stand alone."""
    ax = panel.ax
    backgrounds = cmap((grid.effects[grid.rows, grid.columns] + 1) / 2)  # from [-1, 1] to [0, 1]
    colors = np.where(backgrounds[:, :3] @ _BRIGHTNESS_OF_RGB < 0.5, "white", "black")
    if len(grid.texts) <= _MOST_NUMBERS and (size := _fitting_font(panel, grid)) >= SMALLEST_FONT:
        for x, y, text, color in zip(grid.columns, grid.rows, grid.texts, colors, strict=True):
            ax.text(x, y, text, size=size, ha="center", va="center", color=color, in_layout=False)
        return
    starred = np.char.endswith(grid.texts, "*")
    x, y = grid.columns[starred], grid.rows[starred]
    ax.scatter(
        x, y, s=(panel.fontsize / 2) ** 2, c=colors[starred], marker=(5, 2, 0), linewidths=0.5
    )


def _fitting_font(panel: Panel, grid: _TraitGrid) -> float:
    """The size at which the numbers fit their squares."""
    lay_out_now(panel.ax)
    width, height = size_in_inches(panel.ax)
    by_width = 10 * width / len(grid.traits) / text_inches(grid.texts, 10)
    by_height = POINTS_PER_INCH * height / len(grid.modules)
    return min(0.9 * panel.fontsize, by_height, by_width)
