from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .._adata.downstream.traits import name_of_test
from .._adata.result.keys import MODULES
from ._shared.figures import check_size, finish
from ._shared.style import (
    DIVERGING,
    SLANTED,
    SMALLEST_FONT,
    font_size,
    room_of,
    set_labels,
    settle,
    text_inches,
)
from ._shared.tables import Panel, find_table

_NEEDED = ("module", "trait", "level", "effect", "pvalue_adj", "follows_depth")
_STARS = "Adjusted p: * ≤ .05, ** ≤ .01, *** ≤ .001."
_UNTESTED = "n/a"


def module_traits(
    data: pd.DataFrame | AnnData,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    cmap: str | Colormap = DIVERGING,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each module's association with each trait.

    The colour is the correlation. The number is what the stars test: that correlation, a
    difference in mean score, or a slope. A note names each test and its units. Modules that mostly
    follow sequencing depth are labelled so.

    Parameters
    ----------
    data
        The table from :func:`~svhc_sc.tl.module_traits`, or some of its rows; or the AnnData in
        which it was stored.
    key
        With an AnnData, the ``key`` of that call.
    gene_symbols
        With an AnnData, a column of ``.var`` for the hubs that stand in for missing names.
    cmap
        The colour map, from -1 to 1.
    title
        The axes' title.
    figsize
        In inches, if no ``ax`` is given. By default it grows with the table.
    ax
        Axes to draw into. The figure is then shown only if ``show=True``.
    show
        Whether to show the figure. By default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    table, captions = find_table(data, key, "traits", _NEEDED, gene_symbols)
    row, labels = pd.factorize(table["module"])
    deep = set(table["module"][table["follows_depth"]])
    modules = [captions[label] + " (follows depth)" * (label in deep) for label in labels]
    groups = table["group"] if "group" in table else [""] * len(table)
    tests = zip(table["trait"], table["level"], groups, strict=True)
    names = [name_of_test(*test) for test in tests]
    column, traits = pd.factorize(np.array(names, dtype=object))
    texts, notes = _texts_and_notes(table, column)
    if len(notes) > 1:
        mark = {k: chr(ord("a") + i) for i, own in enumerate(notes.values()) for k in own}
        traits = [name + (f" ({mark[k]})" if k in mark else "") for k, name in enumerate(traits)]
    lines = [f"({chr(ord('a') + i)}) " * (len(notes) > 1) + note for i, note in enumerate(notes)]
    lines.append(_STARS + f" {_UNTESTED}: not tested." * (_UNTESTED in texts))

    figsize = check_size(figsize)
    if (figsize or ax) and table["trait"].nunique() == 1 < table["level"].nunique():
        lines.insert(0, f"Levels of {(trait := table['trait'].iloc[0])}.")
        traits = [name.removeprefix(f"{trait}: ") for name in traits]

    size, palette = font_size(), colormaps.get_cmap(cmap).with_extremes(bad="#dddddd")
    width = max(4.5, size / 14 * len(traits) + text_inches(modules, size) + 1.2)
    height = (
        size / 40 * len(modules) + 0.7 * text_inches(traits, size) + size / 30 * len(lines) + 0.8
    )
    panel = Panel.of(ax, figsize, (width, max(2.5, height)), title)
    if table.empty:
        panel.say("no modules")
        return finish(panel.ax, "module_traits", show, in_users_axes=panel.is_users)

    ax, size = panel.ax, panel.size
    effects = np.full((len(modules), len(traits)), np.nan)
    effects[row, column] = table["effect"].where(table["pvalue_adj"].notna())
    image = ax.imshow(effects, cmap=palette, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    row_size = panel.font_for(len(modules), 0.7 * panel.height)
    column_size = panel.font_for(len(traits), 0.45 * panel.width)
    set_labels(ax.yaxis, range(len(modules)), panel.fitted(modules, 0.28 * panel.width), row_size)
    set_labels(
        ax.xaxis,
        range(len(traits)),
        panel.fitted(traits, 0.26 * min(panel.width, panel.height)),
        column_size,
        **SLANTED,
    )
    panel.note(*lines)
    panel.colorbar(image, "correlation", ticks=[-1, 0, 1])
    texts, text_size = _fitting_texts(panel, texts, effects.shape)
    for y, x, text in zip(row, column, texts, strict=True):
        dark = np.dot(palette((effects[y, x] + 1) / 2)[:3], (0.3, 0.59, 0.11)) < 0.5
        color = "white" if dark else "black"
        ax.text(x, y, text, size=text_size, ha="center", va="center", color=color, in_layout=False)
    return finish(ax, "module_traits", show, in_users_axes=panel.is_users)


def _texts_and_notes(
    table: pd.DataFrame, column: np.ndarray
) -> tuple[list[str], dict[str, list[int]]]:
    """Each cell's text, and each kind of test with its columns."""
    rows = table.reindex(columns=["level", "effect", "difference", "pvalue_adj", "test", "n"])
    texts: list[str] = []
    sizes: dict[tuple[str, str], dict[int, int]] = {}
    for place, (level, effect, difference, pvalue, test, n) in zip(
        column, rows.to_numpy(object), strict=True
    ):
        if np.isnan(pvalue) or np.isnan(effect):
            texts.append(_UNTESTED)
            continue
        unit, _, pairing = str(test if pd.notna(test) else "cells").partition(", ")
        if level:
            kind, text = (
                f"Δ: difference in mean score, by {pairing or 'unpaired'} t-test",
                f"Δ{round(difference, 2) + 0:+.2f}",
            )
        elif pairing == "paired":
            kind, text = "β: slope within donors, by t-test", f"β{difference:+.2g}"
        else:
            kind, text = "Correlation, by t-test", f"{round(effect, 2) + 0:.2f}"
        texts.append(text.replace("-", "−") + "*" * sum(pvalue <= x for x in (0.05, 0.01, 0.001)))
        sizes.setdefault((kind, unit), {})[place] = n
    notes = {}
    for (kind, unit), own in sizes.items():
        count = "–".join(dict.fromkeys(f"{n:,.0f}" for n in (min(own.values()), max(own.values()))))
        notes[f"{kind} of {count} {'cells or samples' if unit == 'cells' else unit}."] = list(own)
    return texts, notes


def _fitting_texts(
    panel: Panel, texts: list[str], shape: tuple[int, ...]
) -> tuple[list[str], float]:
    """With their font size. Where numbers cannot be read, the stars stand alone."""
    settle(panel.ax)
    width, height = room_of(panel.ax) / shape[::-1]
    for shown in (texts, [x if x == _UNTESTED else "*" * x.count("*") for x in texts]):
        size = min(0.9 * panel.size, 72 * height, 10 * width / (text_inches(shown, 10) or 1e-9))
        if size >= SMALLEST_FONT:
            break
    return shown, max(size, SMALLEST_FONT)
