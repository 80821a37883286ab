"""Columns of `.obs` and `.var` as colour strips, and their legends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba, to_rgba_array
from matplotlib.patches import Rectangle

from .._adata.colors import PALETTE
from .._adata.tables import Axis, column, is_numeric, levels_of
from ._style import AS_TYPED, bare

_MISSING = to_rgba("white")
_MOST_ENTRIES = 24


@dataclass(frozen=True, eq=False)
class Strip:
    name: str
    colors: np.ndarray  # RGBA, one for each position
    entries: dict[str, np.ndarray] | None = None
    scale: ScalarMappable | None = None

    @property
    def legend_lines(self) -> list[str]:
        labels = list(self.entries or ["", "", ""])
        if len(labels) > _MOST_ENTRIES:
            labels[_MOST_ENTRIES - 1 :] = [f"and {len(labels) - _MOST_ENTRIES + 1:,} more"]
        return [self.name, *labels]

    def draw(self, ax: Axes, *, vertical: bool) -> None:
        image = self.colors[:, None] if vertical else self.colors[None]
        bare(ax).imshow(image, aspect="auto", interpolation="nearest")

    def draw_legend(self, ax: Axes, size: float, line: float) -> None:
        """`line` is the height of a line as a share of the axes' width."""
        lines = self.legend_lines
        bare(ax).set(xlim=(0, 1 / line), ylim=(len(lines), 0), facecolor="none")
        ax.text(0, 0.5, self.name, va="center", size=size, weight="bold", **AS_TYPED)
        if self.scale is not None:
            bar = ax.figure.colorbar(
                self.scale, cax=ax.inset_axes((0, 0.45, 0.8, 0.2)), orientation="horizontal"
            )
            bar.ax.locator_params(nbins=3)
            bar.ax.tick_params(labelsize=0.85 * size, length=2, pad=1)
        for row, label in enumerate(lines[1:] if self.entries else (), start=1):
            if self.entries and label in self.entries:
                ax.add_patch(Rectangle((0, row + 0.15), 0.7, 0.7, color=self.entries[label], lw=0))
            ax.text(1, row + 0.5, label, va="center", size=size, **AS_TYPED)


def make_strip(
    adata: AnnData, axis: Axis, name: str, rows: np.ndarray, group: np.ndarray | None = None
) -> Strip:
    """For `rows` of the table; or for each `group` of them, by its mean or commonest level."""
    values = column(adata, axis, name, "annotate")
    if is_numeric(values):
        numbers = values.to_numpy(np.float64, na_value=np.nan)[rows]
        if group is not None:
            numbers = pd.Series(numbers).groupby(group).mean().to_numpy()
        known = numbers[np.isfinite(numbers)]
        limits = (known.min(), known.max()) if len(known) else (0, 1)
        scale = ScalarMappable(Normalize(*limits), colormaps["cividis"].with_extremes(bad="white"))
        return Strip(name, scale.to_rgba(np.ma.masked_invalid(numbers)), scale=scale)
    levels = levels_of(values)
    codes, n_levels = levels.codes[rows], len(levels.categories)
    if group is not None:
        counts = pd.DataFrame({"group": group, "code": codes}).value_counts().reset_index()
        codes = counts.drop_duplicates("group").sort_values("group")["code"].to_numpy()
    chosen = adata.uns.get(f"{name}_colors", ())
    palette = to_rgba_array(list(chosen if len(chosen) >= max(1, n_levels) else PALETTE))
    palette = np.vstack([palette[np.arange(n_levels) % len(palette)], _MISSING])
    entries = {str(levels.categories[code]): palette[code] for code in np.unique(codes[codes >= 0])}
    return Strip(name, palette[codes], entries)
