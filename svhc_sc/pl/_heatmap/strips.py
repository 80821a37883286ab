"""Columns of `.obs` and `.var` as colour strips."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array

from ..._adata.columns import Axis, column, is_numeric, levels_of
from .._shared.style import bare
from .legends import MISSING_LABEL

_NO_VALUE_COLOR = "white"


@dataclass(frozen=True, eq=False)
class Strip:
    name: str
    colors: np.ndarray  # (positions, 4), as RGBA
    legend_entries: dict[str, np.ndarray]
    scale: ScalarMappable | None = None  # only for numbers

    def draw(self, ax: Axes, *, vertical: bool) -> None:
        image = self.colors[:, None] if vertical else self.colors[None]
        bare(ax).imshow(image, aspect="auto", interpolation="nearest")


def make_strip(
    adata: AnnData,
    axis: Axis,
    name: str,
    unused_colors: Iterator[str],
    rows: np.ndarray,
    groups: np.ndarray | None = None,
) -> Strip:
    """Colour these `rows` of a column, or their `groups` by the mean or the commonest level.

    Levels without colours in `.uns` take the next `unused_colors`, so that strips share none.
    """
    values = column(adata, axis, name, "annotate")
    if is_numeric(values):
        numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
        if groups is not None:
            numbers = pd.Series(numbers).groupby(groups).mean().to_numpy()
        return _strip_of_numbers(name, numbers)

    levels = levels_of(values)
    codes = levels.codes[rows]
    if groups is not None:
        codes = _commonest_codes(codes, groups)
    n_levels = len(levels.categories)
    stored_colors = adata.uns.get(f"{name}_colors", ())
    colors = stored_colors if len(stored_colors) >= n_levels else unused_colors
    # The last colour is for the code -1, which is a missing value.
    palette = to_rgba_array([*islice(colors, n_levels), _NO_VALUE_COLOR])
    shown_codes = np.unique(codes[codes >= 0])
    entries = {str(levels.categories[code]): palette[code] for code in shown_codes}
    return Strip(name, palette[codes], entries | _missing_entry(codes < 0))


def _strip_of_numbers(name: str, numbers: np.ndarray) -> Strip:
    is_finite = np.isfinite(numbers)
    finite = numbers[is_finite]
    limits = Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)
    scale = ScalarMappable(limits, colormaps["cividis"].with_extremes(bad=_NO_VALUE_COLOR))
    colors = scale.to_rgba(np.ma.masked_invalid(numbers))
    return Strip(name, colors, _missing_entry(~is_finite), scale)


def _commonest_codes(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The commonest code of each group, in the order of the groups."""
    pairs = pd.DataFrame({"group": groups, "code": codes})
    commonest_first = pairs.value_counts().reset_index()
    commonest = commonest_first.drop_duplicates("group")
    return commonest.sort_values("group")["code"].to_numpy()


def _missing_entry(is_missing: np.ndarray) -> dict[str, np.ndarray]:
    """The legend's entry for missing values, if there are any."""
    if not is_missing.any():
        return {}
    return {MISSING_LABEL: to_rgba_array(_NO_VALUE_COLOR)[0]}
