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
from .._read.gene_sets import Library
from .outputs import Analysis


def check_trait_flags(adata: AnnData, arguments: Namespace) -> None:
    """Refuse a wrong --traits or --donor-key before the search, which may be long."""
    for name in arguments.traits or ():
        column(adata, "obs", name, "traits")
    if arguments.donor_key is not None:
        column(adata, "obs", arguments.donor_key, "donor_key")
        if arguments.traits is None:
            msg = "--donor-key is for the test of --traits. For the modules, use --resample-by."
            raise ValueError(msg)


def score_and_test_traits(
    analysis: Analysis, arguments: Namespace, options: Mapping[str, Any]
) -> None:
    """Score the modules, and test them against --traits. `options` are those of the search."""
    wants_traits = arguments.traits is not None
    try:
        tl.score_modules(analysis.adata, analysis.key, n_jobs=options["n_jobs"])
    except ValueError as error:
        # Scoring reads the masked cells too, so it can fail where the search did not. That should
        # not cost the modules, unless the scores were asked for.
        if wants_traits:
            raise
        warn(f"The modules were not scored. {error}")
    if not wants_traits:
        return

    tl.module_traits(
        analysis.adata,
        arguments.traits or None,  # the flag alone means all
        key=analysis.key,
        donor_key=arguments.donor_key,
        baseline=arguments.baseline,
    )


def find_enriched_terms(analysis: Analysis, arguments: Namespace, libraries: list[Library]) -> None:
    """Test --gene-sets, through --gene-symbols or else the names that fit them best."""
    gene_symbols = analysis.gene_symbols
    if arguments.gene_symbols is None:
        gene_symbols = _column_that_fits(analysis.adata, libraries, gene_symbols)
    tl.module_enrichment(
        analysis.adata,
        arguments.gene_sets,
        analysis.key,
        gene_symbols=gene_symbols,
        background=arguments.background,
    )


def _column_that_fits(
    adata: AnnData, libraries: list[Library], shown_column: str | None
) -> str | None:
    """The column of `.var` with the kind of name that the sets use; None for `.var_names`."""
    set_genes = {gene.upper() for library in libraries for gene in library.genes}

    def count_matches(name: str | None) -> int:
        return len(set_genes & {str(gene).upper() for gene in symbols(adata, name)})

    n_matches = {name: count_matches(name) for name in (shown_column, None)}
    best = max(n_matches, key=n_matches.__getitem__)  # on a tie, the shown one
    return better_column(adata, set_genes, n_matches[best]) or best
