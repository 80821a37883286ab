"""Passing the modules' new names on to their stored scores and tables."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import in_memory, replace_columns
from .derived import is_about
from .names import with_names
from .scores import has_scores, obsm_columns, shown_columns
from .slots import detach_view


def rename_modules(adata: AnnData, key: str, names: Mapping[str, str]) -> None:
    """Put the new `names` into all that is about the modules under `key`."""
    detach_view(adata)
    for name, entry in list(adata.uns.items()):
        if not is_about(adata, name, key):
            continue
        table_name = "table" if "table" in entry else "modules"
        adata.uns[name] = {**entry, table_name: with_names(entry[table_name], names)}
        if has_scores(adata, name):
            _rename_scores(adata, name)


def _rename_scores(adata: AnnData, key: str) -> None:
    """Bring the columns of `.obsm` and `.obs` in line with the names in the scores' entry."""
    entry = adata.uns[key]
    table = in_memory(adata.obsm[key])
    shown_before = obsm_columns(entry)
    n_modules = len(entry["modules"])
    label_columns = list(entry["columns"][:n_modules])  # the columns by name come after these
    if not isinstance(table, pd.DataFrame) or set(table.columns) != set(shown_before):
        return  # reading them says what is wrong

    shown = shown_columns(adata, key, label_columns, entry["modules"])
    table = table[shown_before].set_axis(pd.Index(shown, dtype=object), axis=1)
    named_before = [name for name in shown_before if name not in label_columns]
    named = {name: table[name].to_numpy() for name in shown if name not in label_columns}
    replace_columns(adata, "obs", named_before, named)
    entry["shown"] = np.array(shown, dtype=object)
    entry["columns"] = np.array([*label_columns, *named], dtype=object)
    adata.obsm[key] = table
