"""The grid of modules against traits."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .._adata.downstream.traits import EFFECT_ONLY, name_of_test
from .._adata.result.derived import SIGNIFICANT
from .._core.runtime.audience import cells_or_samples
from .._read.kind import in_words_of
from . import _figures as figures
from ._figures import DIVERGING_CMAP, SLANTED, in_own_style, set_labels, text_inches
from ._tables import Panel, table_and_captions, with_table_docs

_REQUIRED_COLUMNS = ("module", "trait", "level", "effect", "pvalue_adj", "follows_depth")
# Among thousands of cells nearly any correlation is significant, so a star also asks for this much.
_LEAST_STARRED_IN_CELLS = 0.2
_MOST_NUMBERS = 2000  # more are not read, and each takes a millisecond to draw
_UNTESTED_COLOR = "#dddddd"
_BRIGHTNESS_OF_RGB = (0.3, 0.59, 0.11)


@in_own_style
@with_table_docs
def module_traits(
    data: pd.DataFrame | AnnData,
    key: str | None = None,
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
    cmap = colormaps.get_cmap(cmap).with_extremes(bad=_UNTESTED_COLOR)
    for label in table["module"][table["follows_depth"]].unique():
        if not captions[label].endswith("depth)"):
            captions[label] += " (follows depth)"

    squares, labels, traits = _squares(table)
    modules = [captions[label] for label in labels]
    with in_words_of(data) if isinstance(data, AnnData) else nullcontext():
        traits, notes = _notes_on_tests(squares, traits)
    notes += [*_note_on_baselines(table), _note_on_marks(squares)]
    has_given_size = figsize is not None or ax is not None
    if has_given_size and table["trait"].nunique() == 1 and table["level"].nunique() > 1:
        trait = table["trait"].iloc[0]  # naming it once saves room
        traits = [label.removeprefix(f"{trait}: ") for label in traits]
        notes.insert(0, f"Levels of {trait}.")

    font = figures.base_font()
    has_numbers = len(squares) <= _MOST_NUMBERS
    width = font / (14 if has_numbers else 45) * len(traits) + text_inches(modules, font) + 1.2
    height = font / (40 if has_numbers else 60) * len(modules) + font / 30 * len(notes) + 0.8
    height += 0.7 * text_inches(traits, font)  # slanted: sin 45° = 0.7
    panel = Panel(table, title, ax, figsize, (max(4.5, width), max(2.5, height)))
    if table.empty:
        return panel.finish("module_traits", show, instead="no modules")

    ax = panel.ax
    effects = np.full((len(modules), len(traits)), np.nan)
    effects[squares["y"], squares["x"]] = squares["effect"]
    image = ax.imshow(effects, cmap=cmap, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    module_font = panel.font_for(len(modules), 0.7 * panel.height)
    trait_font = panel.font_for(len(traits), 0.45 * panel.width)
    modules = panel.fit_labels(modules, 0.28 * panel.width)
    traits = panel.fit_labels(traits, 0.26 * min(panel.width, panel.height))
    set_labels(ax.yaxis, range(len(modules)), modules, module_font)
    set_labels(ax.xaxis, range(len(traits)), traits, trait_font, **SLANTED)
    panel.add_notes(notes)
    panel.add_colorbar(image, "correlation", ticks=[-1, 0, 1])
    _write_in_squares(panel, squares, cmap)
    return panel.finish("module_traits", show)


def _squares(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Each test's place in the grid and what it shows, and the labels of the rows and columns."""
    # Of these, a column that the table lacks is filled with NaN.
    squares = table.reindex(columns=["level", "effect", "pvalue_adj", "test", "n"])
    squares["test"] = [x if isinstance(x, str) else "cells" for x in squares["test"]]
    squares["y"], modules = pd.factorize(table["module"])
    groups = table.get("group", [""] * len(table))
    names = list(map(name_of_test, table["trait"], table["level"], groups))
    squares["x"], traits = pd.factorize(np.array(names, dtype=object))

    is_shown = squares["pvalue_adj"].notna() | (squares["test"] == EFFECT_ONLY)
    squares["effect"] = squares["effect"].where(is_shown)
    is_large = (squares["test"] != "cells") | (squares["effect"].abs() >= _LEAST_STARRED_IN_CELLS)
    squares["star"] = (squares["pvalue_adj"] <= SIGNIFICANT) & is_large & squares["effect"].notna()
    return squares, list(modules), list(traits)


def _notes_on_tests(squares: pd.DataFrame, traits: list[str]) -> tuple[list[str], list[str]]:
    """The columns' labels, and a note on each kind of test. Letters tie several to the columns."""
    sizes: dict[tuple[str, str], dict[int, int]] = {}  # by method and unit, and then by column
    for square in squares.dropna(subset="effect").itertuples():
        unit, _, pairing = square.test.partition(", ")  # such as "donors, paired"
        if square.level:
            method = f"Means compared by {pairing or 'unpaired'} t-test"
        elif pairing == "paired":
            method = "Slope within donors, by t-test"
        else:
            method = "Correlation, by t-test"
        sizes.setdefault((method, unit), {})[square.x] = square.n

    columns_by_note = {}
    for (method, unit), by_column in sizes.items():
        ends = [f"{end(by_column.values()):,.0f}" for end in (min, max)]
        count = "–".join(dict.fromkeys(ends))
        note = f"{method} of {count} {cells_or_samples() if unit == 'cells' else unit}."
        if unit == EFFECT_ONLY:
            note = "Clusters of the same data differ by construction, and are not tested."
        columns_by_note[note] = list(by_column)
    if len(columns_by_note) <= 1:
        return traits, list(columns_by_note)

    lettered = list(traits)
    notes = []
    for index, (note, columns) in enumerate(columns_by_note.items()):
        letter = chr(ord("a") + index)
        notes.append(f"({letter}) {note}")
        for column in columns:
            lettered[column] = f"{traits[column]} ({letter})"
    return lettered, notes


def _note_on_baselines(table: pd.DataFrame) -> list[str]:
    """Say what the levels were compared with. Tables from before format 3 do not tell."""
    if "versus" not in table:
        return []
    pairs = table.loc[table["versus"] != "", ["trait", "versus"]].drop_duplicates()
    if pairs["versus"].nunique() == 1:
        return [f"Compared with {pairs['versus'].iloc[0]}."]
    parts = [f"{versus} for {trait}" for trait, versus in pairs.itertuples(index=False)]
    return [f"Compared with {', '.join(parts)}."] if parts else []


def _note_on_marks(squares: pd.DataFrame) -> str:
    note = f"* Adjusted p ≤ {SIGNIFICANT}"
    if squares["star"].sum() < (squares["pvalue_adj"] <= SIGNIFICANT).sum():
        note += f", and |r| ≥ {_LEAST_STARRED_IN_CELLS}"
    return f"{note}. Grey or n/a: not tested." if squares["effect"].hasnans else f"{note}."


def _write_in_squares(panel: Panel, squares: pd.DataFrame, cmap: Colormap) -> None:
    """If there are too many numbers, or they could not be read, stars stand alone."""
    ax = panel.ax
    x, y, effects, starred = (squares[name].to_numpy() for name in ("x", "y", "effect", "star"))
    backgrounds = cmap((effects + 1) / 2)  # from [-1, 1] to [0, 1]
    colors = np.where(backgrounds[:, :3] @ _BRIGHTNESS_OF_RGB < 0.5, "white", "black")
    if len(squares) <= _MOST_NUMBERS:
        numbers = [figures.format_correlation(effect) or "n/a" for effect in effects]
        texts = np.char.add(numbers, np.where(starred, "*", "")).tolist()
        figures.lay_out_now(ax)
        width, height = figures.size_in_inches(ax) / (x.max() + 1, y.max() + 1)
        by_width = 10 * width / text_inches(texts, 10)
        size = min(0.9 * panel.fontsize, figures.POINTS_PER_INCH * height, by_width)
        if size >= figures.SMALLEST_FONT:
            for column, row, text, color in zip(x, y, texts, colors, strict=True):
                number = ax.text(column, row, text, size=size, ha="center", va="center", c=color)
                number.set_in_layout(False)
            return
    area = (panel.fontsize / 2) ** 2
    ax.scatter(x[starred], y[starred], s=area, c=colors[starred], marker=(5, 2, 0), linewidths=0.5)
