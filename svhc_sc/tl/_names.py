"""`tl.name_modules`: names to show beside the modules' labels, and keeping them in a rerun."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.downstream.ranking import kind_of_genes
from .._adata.result import store
from .._adata.result.derived import best_terms, module_key, rename_modules
from .._adata.result.present import MatchedResult, find_genes, told_apart
from .._adata.result.slots import UNASSIGNED, key_of_run
from .._core.runtime.audience import check_choice
from ._arguments import check_target, with_parameter_docs

# Of their genes together, what two modules must share to be the same. Some genes at a module's edge
# come and go with the seed, whereas neither half of a module that has split should take its name.
_LEAST_JACCARD = 0.8


@with_parameter_docs
def name_modules(
    adata: AnnData,
    names: Mapping[str, str | None] | Literal["terms", "hubs"] | None = None,
    key: str | None = None,
    *,
    gene_symbols: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give modules names, which every plot and table then shows beside their labels.

    A rerun under the same key keeps a name if a new module and the named one share at least 80% of
    all their genes, whatever its label.

    Parameters
    ----------
    adata
        Data with modules.
    names
        A dict from label to name. Other modules keep theirs, and ``None`` removes one. ``"hubs"``
        names all by their two most central genes. ``"terms"`` names them by their best
        significant term from :func:`~svhc_sc.tl.module_enrichment`, or by their hubs if they have
        none, it holds only a few of their genes, or they are of a technical kind such as ribosomal.
        The default is ``"terms"`` if those were tested,
        and otherwise ``"hubs"``. No two modules share a name: their hubs are added to a shared
        term, and their labels to any other.
    key
        The result's ``key_added``.
        By default the tool's own, or the only one that fits.
    gene_symbols
        A column of ``.var`` with the hubs' names.
    {copy}

    Returns
    -------
    ``None``, or the copy. Sets ``.var[f"{key}_name"]``, the flat partition by name. Stored tables
    get a column ``name``, and stored scores columns such as ``"3: Platelet"``.

    See Also
    --------
    svhc_sc.get.hubs : The genes to judge a module by.

    Examples
    --------
    Name every module by its hubs, and then one of them by hand.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> sv.tl.name_modules(adata, "hubs")
    >>> adata.var.loc["GZMA", "svhc_modules_name"]
    'NKG7, GNLY'
    >>> module = adata.var.loc["GZMA", "svhc_modules"]
    >>> sv.tl.name_modules(adata, {module: "Cytotoxic"})
    >>> adata.var.loc["GZMA", "svhc_modules_name"]
    'Cytotoxic'
    """
    check_target(adata, copy=copy)
    present = find_genes(adata, module_key(adata, key), gene_symbols)
    labels = present.result.clusters

    new_names: Mapping[str, str | None]
    if isinstance(names, Mapping | pd.Series):
        new_names = {str(label): name for label, name in names.items()}  # "3" may be given as 3
        unknown = [label for label in new_names if label not in labels]
        if unknown:
            msg = f"No module is labelled {listing(unknown)}. There are: {listing(labels)}."
            raise KeyError(msg)
        for label, name in new_names.items():
            if name is not None and (not isinstance(name, str) or name.strip() in ("", UNASSIGNED)):
                msg = f"A name must be text other than {UNASSIGNED!r}, but {label!r} has {name!r}."
                raise ValueError(msg)
    else:
        check_choice("names", names, ("terms", "hubs", None), " or a dict from label to name")
        new_names = _automatic_names(adata, present, names)

    if copy:
        adata = adata.copy()
    n_named = len(_store_names(adata, present, new_names))
    column = f"{present.result.key_added}_name"
    logg.info(f"    finished: {n_named} modules have names; added {column!r} (adata.var)")
    return adata if copy else None


def _automatic_names(adata: AnnData, present: MatchedResult, by: str | None) -> dict[str, str]:
    """Name each module by its hubs, or by its best term if it has one and terms are wanted."""
    key = present.result.key
    best = best_terms(adata, key)
    if by == "terms" and best is None:
        msg = f"No terms were tested for key={key!r}. Run `sv.tl.module_enrichment` first."
        raise KeyError(msg)
    names = {label: present.name_by_hubs(label) for label in present.members_by_centrality}
    if by == "hubs" or best is None:
        return names
    terms = best.get("term_name", best["term"]).astype(object)
    # Ribosomal genes fill sets such as MYC's targets, which would be a false name.
    terms = terms.drop([label for label in terms.index if kind_of_genes(present, label)])
    is_shared = terms.duplicated(keep=False)
    for label, term in terms.to_dict().items():
        names[label] = f"{term} ({names.get(label, label)})" if is_shared[label] else term
    return names


def _store_names(
    adata: AnnData, present: MatchedResult, new_names: Mapping[str, str | None]
) -> dict[str, str]:
    """Lay the new names over the earlier ones. `None`, or the label itself, removes a name."""
    result = present.result
    given = {**present.cluster_names, **new_names}
    names = {label: given.get(label) or label for label in result.clusters}
    names = told_apart({label: x for label, x in names.items() if x != label}, result.clusters)

    # The flat partition for each row of `.var`, with names in place of labels.
    labels = result.partitions[result.key_added]
    values = np.full(adata.n_vars, None, dtype=object)
    values[present.positions] = [names.get(label, label) for label in labels[present.leaves]]
    categories = pd.Index([names.get(label, label) for label in labels.categories], dtype=object)
    store.write_names(adata, result, names, pd.Categorical(values, categories))
    rename_modules(adata, result.key, names)
    return names


def genes_by_name(adata: AnnData, key_added: str) -> dict[str, set[str]]:
    """The genes of each named cluster that a run with this `key_added` is about to replace."""
    key = key_of_run(adata, key_added, "var")
    if key is None:
        return {}
    try:
        present = find_genes(adata, key)
    except ValueError:  # it is damaged, or of other genes, which is a reason to run again
        return {}
    return {name: _genes(present.result, label) for label, name in present.cluster_names.items()}


def keep_names(adata: AnnData, result: store.Result, earlier: Mapping[str, set[str]]) -> None:
    """Give each of the `earlier` names to the new cluster with the same genes, or nearly."""
    if not earlier:
        return
    matches = []
    for label in result.clusters:
        genes = _genes(result, label)
        for name, named in earlier.items():
            if not genes.isdisjoint(named):
                matches.append((len(genes & named) / len(genes | named), label, name))
    names: dict[str, str] = {}
    for jaccard, label, name in sorted(matches, reverse=True):
        if jaccard >= _LEAST_JACCARD and label not in names and name not in names.values():
            names[label] = name
    if names:
        _store_names(adata, find_genes(adata, result.key), names)
    if lost := [name for name in earlier if name not in names.values()]:
        logg.warning(f"No cluster has the genes of {listing(lost)} now. Those names are dropped.")


def _genes(result: store.Result, label: str) -> set[str]:
    return set(result.names[result.members(result.clusters[label])])
