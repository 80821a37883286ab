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

_NO_VALUE = "white"


@dataclass(frozen=True, eq=False)
class Strip:
    name: str
    colors: np.ndarray  # RGBA, one for each position
    entries: dict[str, np.ndarray]  # of its legend
    scale: ScalarMappable | None = None

    def draw(self, ax: Axes, *, vertical: bool) -> None:
        image = self.colors[:, None] if vertical else self.colors[None]
        bare(ax).imshow(image, aspect="auto", interpolation="nearest")


def _missing_entry(is_missing: np.ndarray) -> dict[str, np.ndarray]:
    return {"missing": to_rgba_array(_NO_VALUE)[0]} if is_missing.any() else {}


def make_strip(
    adata: AnnData,
    axis: Axis,
    name: str,
    unused: Iterator[str],
    rows: np.ndarray,
    group: np.ndarray | None = None,
) -> Strip:
    """For `rows` of the table; or for each `group` of them, by its mean or commonest level.

    Without colours of its own it takes `unused` ones, so that no two strips share any.
    """
    values = column(adata, axis, name, "annotate")
    if is_numeric(values):
        numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
        if group is not None:
            numbers = pd.Series(numbers).groupby(group).mean().to_numpy()
        known = numbers[np.isfinite(numbers)]
        limits = (known.min(), known.max()) if len(known) else (0, 1)
        scale = ScalarMappable(
            Normalize(*limits), colormaps["cividis"].with_extremes(bad=_NO_VALUE)
        )
        colors = scale.to_rgba(np.ma.masked_invalid(numbers))
        return Strip(name, colors, _missing_entry(~np.isfinite(numbers)), scale)
    levels = levels_of(values)
    codes, n_levels = levels.codes[rows], len(levels.categories)
    if group is not None:
        counts = pd.DataFrame({"group": group, "code": codes}).value_counts().reset_index()
        codes = counts.drop_duplicates("group").sort_values("group")["code"].to_numpy()
    chosen = adata.uns.get(f"{name}_colors", ())
    offered = chosen if len(chosen) >= n_levels else unused
    palette = to_rgba_array([*islice(offered, n_levels), _NO_VALUE])
    entries = {str(levels.categories[code]): palette[code] for code in np.unique(codes[codes >= 0])}
    return Strip(name, palette[codes], entries | _missing_entry(codes < 0))
