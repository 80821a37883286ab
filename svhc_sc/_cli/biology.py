"""What `svhc-sc modules` does once it has the modules: scores, traits and terms."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from .. import tl
from .._adata.columns import column
from .._adata.input.genes import better_column, symbols
from .._adata.messages import warn


def check_traits(adata: AnnData, arguments: Namespace) -> None:
    """Before the search, which may be long."""
    for name in arguments.traits or ():
        column(adata, "obs", name, "traits")
    if arguments.donor_key is not None:
        column(adata, "obs", arguments.donor_key, "donor_key")
        if arguments.traits is None:
            msg = "--donor-key is for the test of --traits. For the modules, use --resample-by."
            raise ValueError(msg)


def interpret(
    adata: AnnData,
    key: str,
    arguments: Namespace,
    options: Mapping[str, Any],
    gene_sets: Mapping[str, list[str]] | None,
    gene_symbols: str | None,
) -> None:
    try:
        tl.score_modules(adata, key, n_jobs=options["n_jobs"])
    except ValueError as error:  # it reads the masked cells too, and nobody asked for it
        if arguments.traits is not None:
            raise
        warn(f"The modules were not scored. {error}")
    if arguments.traits is not None:
        donor = arguments.donor_key or options.get("resample_by")
        adjusted = [*options.get("covariates", ()), options.get("batch_key")]
        covariates = [name for name in adjusted if name not in (None, donor)]
        tl.module_traits(
            adata, arguments.traits or None, key=key, donor_key=donor, covariates=covariates
        )
    if gene_sets is not None:
        if arguments.gene_symbols is None:
            gene_symbols = _fitting_column(adata, gene_sets, gene_symbols)
        tl.module_enrichment(adata, gene_sets, key, gene_symbols=gene_symbols)


def _fitting_column(
    adata: AnnData, gene_sets: Mapping[str, list[str]], shown: str | None
) -> str | None:
    """The kind of name that the sets use: that which is shown, unless another fits better."""
    listed = {gene.upper() for genes in gene_sets.values() for gene in genes}
    n_found = {x: len(listed & {str(y).upper() for y in symbols(adata, x)}) for x in (shown, None)}
    best = max(n_found, key=n_found.__getitem__)
    return better_column(adata, listed, n_found[best]) or best
