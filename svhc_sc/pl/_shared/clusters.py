"""How every plot shows the clusters: their order, their captions and their colours."""

from __future__ import annotations

from anndata import AnnData

from ..._adata.columns import column, has_column
from ..._adata.downstream.ranking import ranked
from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements, find_present
from ..._adata.result.slots import colors_key
from ..._adata.result.unvalidated import NOT_VALIDATED
from ..._read.names import symbols_to_show
from .colors import stored_colors

_MEMBERS_IN_CAPTION = 2
_DEEPEST_SHOWN = 3  # levels of a label; "1.1.1.1.1.2" tells a reader nothing


def find_shown(adata: AnnData, key: str, gene_symbols: str | None) -> PresentElements:
    """A result as plots show it: by gene symbol, with its modules ranked and marked."""
    return ranked(adata, find_present(adata, key, symbols_to_show(adata, gene_symbols)))


def flat_spans_in_order(present: PresentElements) -> dict[str, slice]:
    """Where each flat cluster's members are, from the first leaf to the last."""
    spans = present.slices(present.result.flat)
    labels = sorted(spans, key=lambda label: spans[label].start)
    return {label: spans[label] for label in labels}


def is_short(label: str) -> bool:
    return label.count(".") < _DEEPEST_SHOWN


def caption_with_members(present: PresentElements, label: str) -> str:
    """A flat cluster's label with its name, or else with a few central members."""
    if label in present.cluster_names:
        return present.marked(label, caption(label, present.cluster_names))
    members = [str(name) for name in present.leading(label, _MEMBERS_IN_CAPTION)]
    if len(present.leading(label, _MEMBERS_IN_CAPTION + 1)) > _MEMBERS_IN_CAPTION:
        members.append("…")
    listed = ", ".join(members)
    return present.marked(label, f"{label}: {listed}" if is_short(label) else listed)


def title_with_validation(title: str | None, *, is_validated: bool) -> str | None:
    """The user's title, and beneath it a line that says so if the modules are not validated."""
    if is_validated:
        return title
    return f"{title}\n{NOT_VALIDATED}" if title else NOT_VALIDATED


def current_cluster_colors(adata: AnnData, present: PresentElements) -> dict[str, str]:
    """Each cluster's stored colour, unless the user has changed it in `.uns["<key>_colors"]`."""
    result = present.result
    colors = dict(result.colors)
    name = result.key_added
    if not has_column(adata, result.axis, name):
        return colors

    flat_column = column(adata, result.axis, name, "key")
    categories = flat_column.astype("category").cat.categories
    palette = stored_colors(adata, colors_key(adata, name, result.axis, name))
    if len(palette) != len(categories):  # then it is not known which colour is whose
        return colors

    color_of_category = dict(zip(categories, palette, strict=True))
    for label in colors:
        category = present.renamed.get(label, label)
        if category in color_of_category:
            colors[label] = color_of_category[category]
    return colors
