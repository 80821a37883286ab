"""Colours for a column of `.obs` or `.var`: the user's, or else ones that suit its levels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.colors import is_color_like, to_hex, to_rgb

from ..._adata.columns import in_memory, stored_levels

# R numbers its shades of a colour, from the brightest at 1, and its greys from black at 0.
_R_SHADE = re.compile(r"([a-z]+?)([1-4])")
_R_GREY = re.compile(r"gr[ae]y(\d\d?|100)")
_R_BRIGHTNESS = {"1": 1.0, "2": 238 / 255, "3": 205 / 255, "4": 139 / 255}

# They run from light to dark, and avoid the blue and red of the matrix.
ORDERED_CMAPS = ("Greens", "Purples", "YlOrBr", "Greys")
_LIGHTEST = 0.12  # of such a map, since white is for missing values


def stored_colors(adata: AnnData, key: str) -> list[str]:
    """The colours that scanpy keeps under `key`. None of them if one cannot be read."""
    colors = [_read_color(color) for color in in_memory(adata.uns.get(key, ()))]
    return [color for color in colors if color is not None] if all(colors) else []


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
    stored = stored_colors(adata, f"{values.name}_colors")
    if len(stored) >= n_levels:
        return [
            stored[code] for code in stored_levels(values).categories.get_indexer(levels.categories)
        ]
    return list(islice(unused, n_levels)) if ordered_cmap is None else ramp(ordered_cmap, n_levels)


def ramp(cmap: str, n_colors: int) -> list[str]:
    return [to_hex(color) for color in colormaps[cmap](np.linspace(_LIGHTEST, 1, n_colors))]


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
