"""Columns of `.obs` and `.var` as colour strips."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array

from ..._adata.columns import Axis, column, is_numeric
from ..._adata.downstream.trait_columns import read_column
from ..._adata.result.colors import ANNOTATION_PALETTE
from .._shared.annotations import levels_in_order
from .._shared.colors import ORDERED_CMAPS, level_colors, ramp
from .._shared.style import bare
from .legends import MISSING_LABEL

_NO_VALUE_COLOR = "white"
_N_SHADES = 256


@dataclass(frozen=True, eq=False)
class Strip:
    name: str
    colors: np.ndarray  # (positions, 4), as RGBA
    legend_entries: dict[str, np.ndarray]
    scale: ScalarMappable | None = None  # only for numbers

    def draw(self, ax: Axes, *, vertical: bool) -> None:
        image = self.colors[:, None] if vertical else self.colors[None]
        bare(ax).imshow(image, aspect="auto", interpolation="nearest")


class StripPainter:
    """Makes one figure's strips. Each takes colours that those before it have not used."""

    def __init__(self, adata: AnnData) -> None:
        self._adata = adata
        self._colors = cycle(ANNOTATION_PALETTE)
        self._cmaps = cycle(ORDERED_CMAPS)

    def strip(
        self, axis: Axis, name: str, rows: np.ndarray, groups: np.ndarray | None = None
    ) -> Strip:
        """Colour these `rows` of a column, or their `groups` by the mean or the commonest level."""
        adata = self._adata
        values = (
            read_column(adata, name) if axis == "obs" else column(adata, axis, name, "annotate")
        )
        if is_numeric(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
            if groups is not None:
                numbers = pd.Series(numbers).groupby(groups).mean().to_numpy()
            return _strip_of_numbers(name, numbers, next(self._cmaps))

        levels, has_order = levels_in_order(values)
        codes = levels.codes[rows]
        if groups is not None:
            codes = _commonest_codes(codes, groups)
        colors = level_colors(
            adata, values, levels, self._colors, next(self._cmaps) if has_order else None
        )
        # The last colour is for the code -1, which is a missing value.
        palette = to_rgba_array([*colors, _NO_VALUE_COLOR])
        shown_codes = np.unique(codes[codes >= 0])
        entries = {str(levels.categories[code]): palette[code] for code in shown_codes}
        return Strip(name, palette[codes], entries | _missing_entry(codes < 0))


def _strip_of_numbers(name: str, numbers: np.ndarray, cmap: str) -> Strip:
    is_finite = np.isfinite(numbers)
    finite = numbers[is_finite]
    limits = Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)
    shades = ListedColormap(ramp(cmap, _N_SHADES)).with_extremes(bad=_NO_VALUE_COLOR)
    scale = ScalarMappable(limits, shades)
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
