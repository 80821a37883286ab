"""Finding the table that a plot is to draw, and the captions of its modules."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd
from anndata import AnnData
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from .._adata.columns import listing
from .._adata.input.genes import symbols
from .._adata.messages import warn
from .._adata.result.derived import is_about, read_derived_table, table_key
from .._adata.result.present import caption, names_in
from ._clusters import caption_with_members, find_shown
from ._figures import (
    AS_TYPED,
    POINTS_PER_INCH,
    SMALLEST_FONT,
    TITLE_SCALE,
    bare,
    base_font,
    fitting_font,
    new_figure,
    set_labels,
    shortened,
    size_in_inches,
    style_colorbar,
    text_inches,
    wrapped,
)


def table_and_captions(
    data: pd.DataFrame | AnnData,
    key: str,
    kind: str,
    required_columns: Sequence[str],
    gene_symbols: str | None,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of `tl.module_<kind>`, given or stored, and a caption for each module's label.

    A module without a name is captioned by its hubs, if `data` is the AnnData that holds them.
    """
    is_adata = hasattr(data, "uns")
    if is_adata:
        key = table_key(data, key, kind)
        table = read_derived_table(data, key, kind)
        symbols(data, gene_symbols)  # a wrong column is an error even if no gene is shown
    else:
        table = data

    if isinstance(table, pd.DataFrame) and table.index.name == "module":
        table = table.reset_index()
    columns = getattr(table, "columns", ())  # the user may have passed anything
    lacking = [name for name in required_columns if name not in columns]
    if lacking:
        msg = f"Expected the output of `sv.tl.module_{kind}`, but it lacks {listing(lacking)}."
        raise ValueError(msg)
    table = table.astype({"module": str})

    names = names_in(table)
    captions = {label: caption(label, names) for label in table["module"].unique()}
    if is_adata and is_about(data, f"{key}_{kind}", key):
        # The genes may have been removed since. The table can be drawn without them.
        with suppress(ValueError):
            present = find_shown(data, key, gene_symbols)
            captions |= {
                label: caption_with_members(present, label)
                for label in present.members_by_centrality
            }
    return table, captions


# --- The axes of a plot of a table, with its labels, notes and legends ---


@dataclass(frozen=True, eq=False)
class Panel:
    """One axes, with its font size and the room that it and its labels have."""

    ax: Axes
    in_users_axes: bool  # then the rest of the figure is not ours to draw on
    fontsize: float
    width: float
    height: float
    grows: bool  # the figure was sized to its labels, so that all of them fit

    @classmethod
    def of(
        cls,
        ax: Axes | None,
        figsize: tuple[float, float] | None,
        default_figsize: tuple[float, float],
        title: str | None,
    ) -> Panel:
        """Take the user's axes, or make a figure."""
        in_users_axes = ax is not None
        grows = ax is None and figsize is None
        if ax is None:
            ax = new_figure(figsize or default_figsize).add_subplot()
        width, height = size_in_inches(ax, whole_figure=not in_users_axes)
        fontsize = base_font() if grows else base_font(width)
        if title:
            title_font = TITLE_SCALE * fontsize
            ax.set_title(wrapped(title, title_font, 0.6 * width), size=title_font, **AS_TYPED)
        return cls(bare(ax, frame=True), in_users_axes, fontsize, width, height, grows)

    def fit_labels(self, labels: Sequence[str], inches: float) -> list[str]:
        """Shorten the labels to this width, if the figure has a given size."""
        if self.grows:
            return list(labels)
        return shortened(labels, self.fontsize, inches)

    def font_for(self, n_labels: int, inches: float) -> float:
        """The size at which so many labels fit side by side."""
        if self.grows:
            return self.fontsize
        fontsize = fitting_font(n_labels, inches, self.fontsize)
        if fontsize is None:
            warn(f"{n_labels} labels may overlap. Pass a larger `figsize`, or fewer rows.")
            return SMALLEST_FONT
        return fontsize

    def label_rows(self, names: Sequence[str], values: Sequence[str], heading: str) -> float:
        """Name the rows from the top down, and give each a value on the right. Returns the font."""
        rows = range(len(names))
        fontsize = self.font_for(len(names), 0.75 * self.height)
        set_labels(self.ax.yaxis, rows, self.fit_labels(names, 0.3 * self.width), fontsize)
        self.ax.set_ylim(len(names) - 0.4, -0.6)
        right = self.ax.secondary_yaxis("right")
        set_labels(right.yaxis, rows, values, fontsize)
        right.set_ylabel(heading, size=self.fontsize)
        right.spines["right"].set_visible(False)
        return fontsize

    def add_placeholder(self, text: str) -> None:
        """Say why the plot is empty."""
        centre = self.ax.transAxes
        self.ax.text(0.5, 0.5, text, ha="center", va="center", size=self.fontsize, transform=centre)

    def add_notes(self, notes: Sequence[str]) -> None:
        """Write beneath the plot, as wide as the figure."""
        text = "\n".join(wrapped(note, self.fontsize, self.width - 0.1) for note in notes)
        if self.in_users_axes:
            self.ax.set_xlabel(text, size=self.fontsize, **AS_TYPED)
        else:
            self.ax.figure.supxlabel(text, size=self.fontsize, **AS_TYPED)

    def add_legend(self, handles: Sequence[Artist], labels: Sequence[str]) -> None:
        """Put a legend above the plot, or else inside the user's axes."""
        style: dict[str, Any] = {
            "fontsize": self.fontsize,
            "handlelength": 1.5,
            "handletextpad": 0.1,
        }
        if self.in_users_axes:
            legend = self.ax.legend(handles, labels, loc="best", **style)
        else:
            entry_width = text_inches(labels, self.fontsize) + 2.6 * self.fontsize / POINTS_PER_INCH
            legend = self.ax.figure.legend(
                handles,
                labels,
                loc="outside upper right",
                ncols=min(len(labels), max(1, int(self.width / entry_width))),
                columnspacing=1,
                frameon=False,
                borderpad=0.2,
                **style,
            )
        for text in legend.get_texts():
            text.set(**AS_TYPED)

    def add_colorbar(self, scale: ScalarMappable, label: str, **style: Any) -> None:
        """Put a colour bar on the right. It does not grow with a long table."""
        length = 14 * self.fontsize / POINTS_PER_INCH
        axes_height = 0.7 * self.height  # an estimate, since the figure is not laid out yet
        shrink = min(1.0, length / axes_height)
        bar = self.ax.figure.colorbar(
            scale, ax=self.ax, shrink=shrink, aspect=16, pad=0.02, **style
        )
        bar.set_label(label, size=self.fontsize, labelpad=1)
        style_colorbar(bar.ax, self.fontsize)
