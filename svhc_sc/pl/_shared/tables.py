"""What the plots of tables share: their source, their modules' captions, and their axes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from ..._adata.columns import listing
from ..._adata.input.genes import symbols
from ..._adata.messages import warn
from ..._adata.result.derived import is_about_own_modules, read_derived_table
from ..._adata.result.keys import table_key
from ..._adata.result.names import caption, names_in
from ..._adata.result.present import find_present
from .captions import describe
from .figures import new_figure
from .style import AS_TYPED, SMALLEST_FONT, bare, fitting_font, font_size, room_of
from .text import shortened, wrapped


def find_table(
    data: pd.DataFrame | AnnData,
    key: str,
    kind: str,
    needed: Sequence[str],
    gene_symbols: str | None,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """With each module's caption, which has its hubs if it has no name and they are at hand."""
    table, is_adata = data, hasattr(data, "uns")
    if is_adata:
        key = table_key(data, key, kind)
        table = read_derived_table(data, key, kind)
        symbols(data, gene_symbols)
    if isinstance(table, pd.DataFrame) and table.index.name == "module":
        table = table.reset_index()
    if lacking := [name for name in needed if name not in getattr(table, "columns", ())]:
        msg = f"Expected the output of `sv.tl.module_{kind}`, but it lacks {listing(lacking)}."
        raise ValueError(msg)
    table = table.astype({"module": str})
    names = names_in(table)
    captions = {label: caption(label, names) for label in table["module"].unique()}
    if is_adata and is_about_own_modules(data, key, kind):
        with suppress(ValueError):  # the table needs no genes
            present = find_present(data, key, gene_symbols)
            captions |= {label: describe(present, label) for label in present.central}
    return table, captions


@dataclass(frozen=True, eq=False)
class Panel:
    """One axes, with the font and the room in inches that it has."""

    ax: Axes
    is_users: bool
    size: float
    width: float
    height: float
    grows: bool

    @classmethod
    def of(
        cls,
        ax: Axes | None,
        figsize: tuple[float, float] | None,
        default: tuple[float, float],
        title: str | None,
    ) -> Panel:
        is_users, grows = ax is not None, ax is None and figsize is None
        if ax is None:
            ax = new_figure(figsize or default).add_subplot()
        width, height = room_of(ax, whole_figure=not is_users)
        size = font_size(np.inf if grows else width)
        if title:
            ax.set_title(wrapped(title, 1.2 * size, 0.6 * width), size=1.2 * size, **AS_TYPED)
        return cls(bare(ax, frame=True), is_users, size, width, height, grows)

    def fitted(self, texts: Sequence[str], inches: float) -> list[str]:
        return list(texts) if self.grows else shortened(texts, self.size, inches)

    def font_for(self, n_labels: int, inches: float) -> float:
        """The size at which so many labels fit side by side."""
        size = self.size if self.grows else fitting_font(n_labels, inches, self.size)
        if size is None:
            warn(f"{n_labels} labels may overlap. Pass a larger `figsize`, or fewer rows.")
        return size or SMALLEST_FONT

    def say(self, text: str) -> None:
        """In place of a plot that would be empty."""
        self.ax.text(
            0.5, 0.5, text, ha="center", va="center", size=self.size, transform=self.ax.transAxes
        )

    def note(self, *lines: str) -> None:
        """Beneath the plot, as wide as the figure."""
        text = "\n".join(wrapped(line, self.size, self.width - 0.1) for line in lines)
        if self.is_users:
            self.ax.set_xlabel(text, size=self.size, **AS_TYPED)
        else:
            self.ax.figure.supxlabel(text, size=self.size, **AS_TYPED)

    def key(self, handles: list[Any], labels: list[str]) -> None:
        style: dict[str, Any] = {"fontsize": self.size, "handlelength": 1.5, "handletextpad": 0.1}
        if self.is_users:
            self.ax.legend(handles, labels, loc="best", **style)
        else:
            style |= {"ncols": len(labels), "columnspacing": 1, "frameon": False, "borderpad": 0.2}
            self.ax.figure.legend(handles, labels, loc="outside upper right", **style)

    def colorbar(self, drawn: Any, label: str, **style: Any) -> Axes:
        shrink = min(1.0, 14 * self.size / 72 / (0.7 * self.height))
        bar = self.ax.figure.colorbar(
            drawn, ax=self.ax, shrink=shrink, aspect=16, pad=0.02, **style
        )
        bar.set_label(label, size=self.size, labelpad=1)
        bar.ax.tick_params(labelsize=self.size, length=1.5, pad=1, width=0.4)
        bar.ax.spines["outline"].set_linewidth(0.4)
        return bar.ax
