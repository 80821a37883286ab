"""The colour scale of a heatmap's matrix."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from .._shared.style import DIVERGING_CMAP, LIGHT_GREY
from .content import Content

# Up to so many, each value can be seen, and none is cut off.
_FEW_PAIRS = 5000
_FEW_VALUES = 500
# Of more, those beyond this quantile are cut off.
_PAIRS_QUANTILE = 0.995
_VALUES_QUANTILE = 0.98
_ROUNDING_ERROR = 1e-9  # a zero that was centred and restored may be slightly negative


def color_scale(
    content: Content, cmap: Colormap | None, vmin: float | None, vmax: float | None
) -> ScalarMappable:
    """Choose limits that a few extreme values do not stretch, around zero if both signs matter."""
    values = _values_to_scale(content)
    quantile = _upper_quantile(content, values.size)
    low, high = np.quantile(values, [1 - quantile, quantile])
    is_similarity = content.shows_pairs and "distance" not in content.quantity
    is_signed = "z-score" in content.quantity or low < -_ROUNDING_ERROR

    if is_signed or (is_similarity and low == high):
        largest = np.quantile(np.abs(values), quantile)
        high = float(f"{largest:.2g}") or 1.0  # two digits, for the colour bar
        low = -high
        default_cmap = DIVERGING_CMAP
    else:
        if high <= low:  # nearly all values are the same
            high = values.max() or 1.0
        default_cmap = "Reds" if is_similarity else rcParams["image.cmap"]

    if vmin is None:
        vmin = low
    if vmax is None:
        vmax = high
    cmap = colormaps.get_cmap(cmap or default_cmap).with_extremes(bad=LIGHT_GREY)
    return ScalarMappable(Normalize(vmin, vmax), cmap)


def cut_off_ends(content: Content, scale: ScalarMappable) -> str:
    """The ends of the scale that have values beyond them, as a colour bar's `extend`."""
    values = _values_to_scale(content)
    low, high = scale.get_clim()
    slack = 0.03 * (high - low)  # the limits are rounded
    has_lower = (values < low - slack).any()
    has_higher = (values > high + slack).any()
    if has_lower and has_higher:
        return "both"
    if has_lower:
        return "min"
    if has_higher:
        return "max"
    return "neither"


def _upper_quantile(content: Content, n_values: int) -> float:
    if content.shows_pairs:
        return 1.0 if n_values <= _FEW_PAIRS else _PAIRS_QUANTILE
    return 1.0 if n_values <= _FEW_VALUES else _VALUES_QUANTILE


def _values_to_scale(content: Content) -> np.ndarray:
    """The finite values. Of pairs, each counts once, and no element with itself."""
    values = content.image
    if content.shows_pairs and len(values) > 1:
        values = values[np.triu_indices(len(values), 1)]
    return values[np.isfinite(values)]
