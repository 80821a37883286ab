"""The modules that a call is about: the data's own, another data set's, or the user's lists."""

from __future__ import annotations

from typing import Any

from anndata import AnnData

from .._adata.columns import check_anndata
from .._adata.downstream.matching import Modules
from .._adata.result.keys import Default, module_key
from .._read.gene_sets import is_gene_sets, read_gene_sets

_LISTS_KEY = "gene_sets"


def modules_of(reference: AnnData | Any, key: str) -> tuple[Modules, str]:
    """With the key under which what follows from them is stored."""
    if is_gene_sets(reference):
        lists = read_gene_sets(reference, "reference")
        return Modules.of_lists(lists), _LISTS_KEY if isinstance(key, Default) else key
    check_anndata(reference, "reference")
    key = module_key(reference, key)
    return Modules.of_result(reference, key), key
