"""The report's figures, as images inside the page."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scanpy import settings

from .. import pl
from .._adata.result.derived import significant, strongest_first
from .markup import Html, joined, tag
from .subject import Subject

_DPI, _MOST_PIXELS, _MOST_BYTES = 160, 2_500_000, 1_200_000
_MOST_MODULES, _MOST_TRAITS = 30, 30


def figures(subject: Subject) -> Html:
    with _off_screen():
        return joined([_figure(subject, *each) for each in _plans(subject)])


def _plans(subject: Subject) -> Iterator[tuple[str, Callable[..., Any]]]:
    where = subject.adata, subject.key
    options: dict[str, Any] = {"gene_symbols": subject.gene_symbols}
    heatmap = partial(pl.svhc_heatmap, *where, assigned_only=subject.has_modules, **options)
    whose = "the modules' genes" if subject.has_modules else f"the {subject.element}s"
    if (traits := subject.derived("traits")) is not None:
        traits = traits.assign(
            test_name=traits.groupby(_trait_columns(traits), observed=True).ngroup()
        )
        rows = _strongest(_strongest(traits, "module", _MOST_MODULES), "test_name", _MOST_TRAITS)
        caption = "Scores against traits" + ", for the strongest" * (len(rows) < len(traits))
        yield caption, partial(pl.module_traits, _with_hubs(subject, rows))
    terms = subject.derived("enrichment")
    if terms is not None and len(found := significant(terms)["module"]):
        is_cut = found.nunique() > _MOST_MODULES
        rows = _strongest(terms, "module", _MOST_MODULES) if is_cut else terms
        caption = "Enriched terms" + ", for the strongest" * is_cut
        yield caption, partial(pl.module_enrichment, _with_hubs(subject, rows), n_terms=2)
    yield f"Correlations of {whose}, in the order of the tree", heatmap
    yield f"Standardised values of {whose}", partial(heatmap, values="expression")
    if not subject.has_modules:
        yield (
            "The tree, with validated clades in colour",
            partial(pl.svhc_dendrogram, *where, **options),
        )


def _trait_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in ("trait", "level", "group") if name in table]


def _strongest(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    ranked = strongest_first(table) if "effect" in table else table.sort_values("pvalue")
    return table[table[by].isin(ranked[by].unique()[:most])]


def _with_hubs(subject: Subject, table: pd.DataFrame) -> pd.DataFrame:
    """A plot of a bare table knows no hubs, so they stand in for names here."""
    present = subject.present
    hubs = {label: ", ".join(present.leading(label, 2)) for label in present.central}
    names = hubs | present.cluster_names
    return table.assign(name=[names.get(label, label) for label in table["module"]])


def _figure(subject: Subject, caption: str, draw: Callable[..., Any]) -> Html:
    try:
        drawn = draw(show=False)
    except (KeyError, ValueError, MemoryError) as error:  # the tables need no matrix
        why = subject.reword(str(error.args[0]) if error.args else "")
        return tag("p", f"{caption}: not drawn. {why}", class_="note")
    is_heatmap = isinstance(drawn, dict)
    figure = (drawn["heatmap_ax"] if is_heatmap else drawn).figure
    source = _as_data(figure, "jpeg" if is_heatmap else "png")  # noise does not pack as PNG
    picture = tag("img", src=source, alt=caption, width=round(100 * figure.get_figwidth()))
    return tag("figure", picture, tag("figcaption", f"{caption}."))


def _as_data(figure: Figure, kind: str) -> str:
    dpi = min(_DPI, (_MOST_PIXELS / figure.get_size_inches().prod()) ** 0.5)
    quality = {"quality": 85, "subsampling": 0} if kind == "jpeg" else None
    while True:
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=dpi, facecolor="white", pil_kwargs=quality)
        if (size := len(image.getvalue())) <= _MOST_BYTES:
            return f"data:image/{kind};base64,{b64encode(image.getvalue()).decode()}"
        dpi *= 0.9 * (_MOST_BYTES / size) ** 0.5


@contextmanager
def _off_screen() -> Iterator[None]:
    """Neither shown in a notebook nor saved by scanpy's setting, and closed afterwards."""
    autosave, settings.autosave = settings.autosave, False
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        settings.autosave = autosave
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
