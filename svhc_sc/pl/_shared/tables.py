"""Finding the table that a plot is to draw, and the captions of its modules."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
from anndata import AnnData

from ..._adata.columns import listing
from ..._adata.input.genes import symbols
from ..._adata.result.derived import is_about, read_derived_table
from ..._adata.result.keys import table_key
from ..._adata.result.names import caption, names_in
from .clusters import caption_with_members, find_shown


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
