"""The report's figures, as images inside the page."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scanpy import settings

from .. import pl
from .._adata.downstream.findings import strongest_first
from .._adata.downstream.ranking import MOST_MODULES, note_on_left_out
from .._adata.result.derived import significant
from ..pl._heatmap.defaults import FITTED_CORRELATION, FITTED_EXPRESSION
from .markup import Html, section, tag
from .subject import Subject

# These keep the page small enough for a mail. Pixels and bytes are those of one image.
_DPI = 160
_LARGEST_IMAGE_PIXELS = 2_500_000
_MOST_BYTES = 1_200_000
_MOST_TRAITS = 30
_TERMS_PER_MODULE = 2
_MOST_IN_PROFILES = 500  # samples; for more, the heatmap says it better

_SCREEN_PIXELS_PER_INCH = 100  # the size on the page, whatever the image's resolution
_JPEG_OPTIONS = {"quality": 85, "subsampling": 0}  # colour at full resolution
_SHRINK_MARGIN = 0.9  # a file's size follows its number of pixels only roughly


class _Plot(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # a function of `pl`, with all its arguments but `show`
    is_optional: bool = False  # if the data does not suit it, nothing is said
    note: str = ""  # on what is left out


def figures_section(subject: Subject) -> Html:
    if subject.result.is_populations:
        plots = list(_population_plots(subject))
    else:
        parts = _tree_plots, _profile_plots, _trait_plots, _coexpression_plots, _term_plots
        plots = [plot for part in parts for plot in part(subject)]
    with _off_screen():
        figures = [_embed(plot) for plot in plots]
    return section("Figures", *figures, id="figures")


def _trait_plots(subject: Subject) -> Iterator[_Plot]:
    traits = subject.derived_table("traits")
    if traits is None:
        return
    # The plot has a column for each combination of these, so number them.
    test_columns = [name for name in ("trait", "level", "group") if name in traits]
    traits = traits.assign(test_number=traits.groupby(test_columns, observed=True).ngroup())
    shown, note = _leading_rows(subject, traits)
    tests = strongest_first(shown)["test_number"].unique()
    if len(tests) > _MOST_TRAITS:
        shown = shown[shown["test_number"].isin(tests[:_MOST_TRAITS])]
        note += f" Only the strongest {_MOST_TRAITS} of {len(tests):,} comparisons are shown."
    yield _Plot("Scores against traits", partial(pl.module_traits, shown), note=note)


def _coexpression_plots(subject: Subject) -> Iterator[_Plot]:
    changes = subject.derived_table("coexpression")
    if changes is None:
        return
    # A module that holds together in one group only is what this figure is for.
    shown, note = _leading_rows(subject, changes, first=significant(changes)["module"].tolist())
    caption = "How tightly the modules hold together in each group"
    yield _Plot(caption, partial(pl.module_coexpression, shown), note=note)


def _term_plots(subject: Subject) -> Iterator[_Plot]:
    terms = subject.derived_table("enrichment")
    if terms is None:
        return
    enriched = significant(terms)["module"].unique()
    if len(enriched) == 0:
        return
    shown, note = _leading_rows(subject, terms, first=[x for x in subject.anchors if x in enriched])
    draw = partial(pl.module_enrichment, shown, n_terms=_TERMS_PER_MODULE)
    yield _Plot("Enriched terms", draw, note=note)


def _profile_plots(subject: Subject) -> Iterator[_Plot]:
    """For a study of a few samples in groups."""
    adata = subject.adata
    if subject.has_modules and subject.anchors and adata.n_obs <= _MOST_IN_PROFILES:
        draw = partial(pl.module_profiles, adata, subject.key, gene_symbols=subject.gene_symbols)
        yield _Plot("The modules' scores in each group", draw, is_optional=True)


def _heatmap(subject: Subject) -> Callable[..., Any]:
    heatmap = partial(
        pl.svhc_heatmap, subject.adata, subject.key, gene_symbols=subject.gene_symbols
    )
    return heatmap if subject.annotate is None else partial(heatmap, annotate=subject.annotate)


def _tree_plots(subject: Subject) -> Iterator[_Plot]:
    heatmap = _heatmap(subject)
    result = subject.result
    if result.axis == "var":
        genes = f"the {subject.cluster_noun}s' genes" if subject.anchors else "the genes"
        yield _Plot(f"Expression of {genes}", partial(heatmap, values=FITTED_EXPRESSION))
        correlations = partial(heatmap, values=FITTED_CORRELATION, annotate=None)
        if not subject.has_modules:
            correlations = partial(correlations, assigned_only=True)
        yield _Plot(f"Correlations of {genes}", correlations)
    else:
        rows = f"the {subject.element_noun}s"
        yield _Plot(f"Correlations of {rows}", partial(heatmap, values="correlation"))
        yield _Plot(f"Each gene's z-score in {rows}", partial(heatmap, values="expression"))
    if not subject.has_modules:
        dendrogram = partial(
            pl.svhc_dendrogram, subject.adata, subject.key, gene_symbols=subject.gene_symbols
        )
        yield _Plot(
            "The tree, with flat clusters in colour and a dot on each validated clade", dendrogram
        )


def _population_plots(subject: Subject) -> Iterator[_Plot]:
    evidence = partial(pl.populations, subject.adata, subject.key)
    yield _Plot("The tree of populations, and the evidence for its boundaries", evidence)
    if len(subject.anchors) > 1:
        heatmap = partial(_heatmap(subject), values="markers")
        yield _Plot(f"The populations' markers in each {subject.element_noun}", heatmap)


def _leading_rows(
    subject: Subject, table: pd.DataFrame, first: Sequence[str] = ()
) -> tuple[pd.DataFrame, str]:
    """The rows of the modules that come `first` or else lead, and a note on the others.

    They are named and marked, since a plot cannot find their hubs in a bare table.
    """
    present = subject.present
    tested = dict.fromkeys(table["module"])
    labels = [x for x in dict.fromkeys([*first, *subject.anchors, *tested]) if x in tested]
    names = {x: present.marked(x, present.name_or_hubs(x)) for x in labels[:MOST_MODULES]}
    rows = table.set_index("module").loc[list(names)].reset_index()
    return rows.assign(name=rows["module"].map(names)), note_on_left_out(len(names), len(labels))


def _embed(plot: _Plot) -> Html:
    """Draw the plot as an HTML figure, or say why it cannot be drawn."""
    try:
        axes = plot.draw(show=False)
    except (KeyError, ValueError, MemoryError) as error:
        if plot.is_optional:
            return Html("")
        # A heatmap needs the matrix, which may be gone or too large. The tables are still of use.
        reason = str(error.args[0]) if error.args else ""
        return tag("p", f"{plot.caption}: not drawn. {reason}", class_="note")

    axes_by_name = axes if isinstance(axes, dict) else {"ax": axes}
    figure = next(iter(axes_by_name.values())).figure
    # A heatmap's noise does not pack as PNG.
    source = _data_url(figure, "jpeg" if "heatmap_ax" in axes_by_name else "png")
    width = round(_SCREEN_PIXELS_PER_INCH * figure.get_figwidth())
    image = tag("img", src=source, alt=plot.caption, width=width)
    return tag("figure", image, tag("figcaption", f"{plot.caption}. {plot.note.strip()}".strip()))


def _data_url(figure: Figure, image_format: str) -> str:
    """The figure as an image, with its resolution lowered until it is small enough."""
    square_inches = figure.get_size_inches().prod()
    dpi = min(_DPI, (_LARGEST_IMAGE_PIXELS / square_inches) ** 0.5)
    options = dict(_JPEG_OPTIONS) if image_format == "jpeg" else None
    while True:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=image_format, dpi=dpi, facecolor="white", pil_kwargs=options)
        image = buffer.getvalue()
        if len(image) <= _MOST_BYTES:
            return f"data:image/{image_format};base64,{b64encode(image).decode()}"
        dpi *= _SHRINK_MARGIN * (_MOST_BYTES / len(image)) ** 0.5


@contextmanager
def _off_screen() -> Iterator[None]:
    """Keep new figures from being shown in a notebook or saved by scanpy, and then close them."""
    previous_autosave = settings.autosave
    settings.autosave = False
    users_figures = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        settings.autosave = previous_autosave
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)
