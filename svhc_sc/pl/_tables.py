"""What the plots of tables share: finding the table, and one axes with its labels and legends."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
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
from .._adata.result.present import caption, is_about_validated, names_in
from .._docs import with_shared_docs
from . import _figures as figures
from ._clusters import caption_with_members, find_shown, title_with_validation
from ._figures import AS_TYPED, POINTS_PER_INCH, base_font, set_labels, text_inches, wrapped

_DOC_KEY = """
key
    With an AnnData, the ``key`` of the call that made the table.
"""
_DOC_GENE_SYMBOLS = """
gene_symbols
    With an AnnData, a column of ``.var`` with the names of the hubs, by which a module without a
    name is labelled.
"""
with_table_docs = with_shared_docs(
    key=_DOC_KEY, gene_symbols=_DOC_GENE_SYMBOLS, axes=figures.DOC_AXES, show=figures.DOC_SHOW
)


def table_and_captions(
    data: pd.DataFrame | AnnData,
    key: str | None,
    kind: str,
    required_columns: Sequence[str],
    gene_symbols: str | None,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of `tl.module_<kind>`, given or stored, and a caption for each module's label.

    A module without a name is captioned by its hubs, if `data` is the AnnData that holds them.
    """
    table = data
    is_adata = hasattr(data, "uns")
    if is_adata:
        key = table_key(data, key, kind)
        table = read_derived_table(data, key, kind)
        symbols(data, gene_symbols)  # a wrong column is an error even if no gene is shown
    if isinstance(table, pd.DataFrame) and table.index.name == "module":
        table = table.reset_index()
    columns = getattr(table, "columns", ())  # the user may have passed anything
    if lacking := [name for name in required_columns if name not in columns]:
        msg = f"Expected the output of `sv.tl.module_{kind}`, but it lacks {listing(lacking)}."
        raise ValueError(msg)
    table = table.astype({"module": str})

    names = names_in(table)
    captions = {label: caption(label, names) for label in table["module"].unique()}
    if is_adata and key and is_about(data, f"{key}_{kind}", key):
        # The genes may have been removed since. The table can be drawn without them.
        with suppress(ValueError):
            present = find_shown(data, key, gene_symbols)
            captions |= {x: caption_with_members(present, x) for x in present.members_by_centrality}
    return table, captions


class Panel:
    """The user's axes or those of a new figure, with their font size and their room in inches."""

    def __init__(
        self,
        table: pd.DataFrame,
        title: str | None,
        ax: Axes | None,
        figsize: tuple[float, float] | None,
        default_figsize: tuple[float, float],
    ) -> None:
        figsize = figures.check_figsize(figsize)
        self.in_users_axes = ax is not None  # then the rest of the figure is not ours to draw on
        self.grows = ax is None and figsize is None  # with its labels, so that all of them fit
        if ax is None:
            ax = figures.new_figure(figsize or default_figsize).add_subplot()
        self.ax = figures.bare(ax, frame=True)
        self.width, self.height = figures.size_in_inches(ax, whole_figure=not self.in_users_axes)
        self.fontsize = base_font() if self.grows else base_font(self.width)
        if title := title_with_validation(title, is_validated=is_about_validated(table)):
            size = figures.TITLE_SCALE * self.fontsize
            ax.set_title(wrapped(title, size, 0.6 * self.width), size=size, **AS_TYPED)

    def finish(self, name: str, show: bool | None, instead: str = "") -> Axes | None:
        """Save and show the plot. One that is empty says `instead` why."""
        if instead:
            self.ax.text(
                0.5, 0.5, instead, ha="center", size=self.fontsize, transform=self.ax.transAxes
            )
        return figures.save_and_show(self.ax, name, show, in_users_axes=self.in_users_axes)

    def fit_labels(self, labels: Sequence[str], inches: float) -> list[str]:
        """Shorten the labels to this width, if the figure has a given size."""
        return list(labels) if self.grows else figures.shortened(labels, self.fontsize, inches)

    def font_for(self, n_labels: int, inches: float) -> float:
        """The size at which so many labels fit side by side."""
        if self.grows:
            return self.fontsize
        fontsize = figures.fitting_font(n_labels, inches, self.fontsize)
        if fontsize is None:
            warn(f"{n_labels} labels may overlap. Pass a larger `figsize`, or fewer rows.")
        return fontsize or figures.SMALLEST_FONT

    def label_correlations(self, names: Sequence[str], values: list[str], heading: str) -> float:
        """Label rows of correlations, with names on the left and values on the right.

        Returns the size of their font.
        """
        rows = range(len(names))
        fontsize = self.font_for(len(names), 0.75 * self.height)
        set_labels(self.ax.yaxis, rows, self.fit_labels(names, 0.3 * self.width), fontsize)
        self.ax.set_ylim(len(names) - 0.4, -0.6)
        right = self.ax.secondary_yaxis("right")
        set_labels(right.yaxis, rows, values, fontsize)
        right.set_ylabel(heading, size=self.fontsize)
        right.spines["right"].set_visible(False)
        figures.set_number_ticks(self.ax.xaxis, self.fontsize)
        self.ax.set_xlabel("mean Pearson correlation", size=self.fontsize)
        return fontsize

    def add_notes(self, notes: Sequence[str]) -> None:
        """Write beneath the plot, as wide as the figure."""
        text = "\n".join(wrapped(note, self.fontsize, self.width - 0.1) for note in notes)
        write = self.ax.set_xlabel if self.in_users_axes else self.ax.figure.supxlabel
        write(text, size=self.fontsize, **AS_TYPED)

    def add_legend(self, handles: Sequence[Artist], labels: Sequence[str]) -> None:
        """Put a legend above the plot, or else inside the user's axes."""
        style: dict[str, Any] = {"handlelength": 1.5, "handletextpad": 0.1, "columnspacing": 1}
        if not self.in_users_axes:
            entry_width = text_inches(labels, self.fontsize) + 2.6 * self.fontsize / POINTS_PER_INCH
            n_columns = min(len(labels), max(1, int(self.width / entry_width)))
            style.update(loc="outside upper right", ncols=n_columns, frameon=False, borderpad=0.2)
        owner = self.ax if self.in_users_axes else self.ax.figure
        for text in owner.legend(handles, labels, fontsize=self.fontsize, **style).get_texts():
            text.set(**AS_TYPED)

    def add_colorbar(self, scale: ScalarMappable, label: str, **style: Any) -> None:
        """Put a colour bar on the right. It does not grow with a long table."""
        length = 14 * self.fontsize / POINTS_PER_INCH
        shrink = min(1.0, length / (0.7 * self.height))  # the axes get about 0.7 of the height
        figure = self.ax.figure
        bar = figure.colorbar(scale, ax=self.ax, shrink=shrink, aspect=16, pad=0.02, **style)
        bar.set_label(label, size=self.fontsize, labelpad=1)
        figures.style_colorbar(bar.ax, self.fontsize)
