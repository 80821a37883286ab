"""What `svhc-sc modules` does once it has the modules: scores, tests and terms."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._adata.columns import column
from .._adata.downstream.design import StudyDesign
from .._adata.downstream.trait_columns import default_traits, find_level, refuse_baseline
from .._adata.input.genes import better_column, count_in_any_case, symbols
from .._adata.messages import warn
from .._read.gene_sets import Library
from .outputs import Analysis


def check_trait_flags(adata: AnnData, arguments: Namespace) -> None:
    """Refuse a wrong flag of the later tests before the search, which may be long."""
    tested = [] if arguments.traits is None else _trait_columns(adata, arguments)
    if arguments.coexpression is not None:
        tested.append(column(adata, "obs", arguments.coexpression, "coexpression"))
    has_tests = arguments.traits is not None or arguments.coexpression is not None

    if arguments.donor_key is not None:
        column(adata, "obs", arguments.donor_key, "donor_key")
    elif not hasattr(arguments, "resample_by") and not hasattr(arguments, "mask_obs"):
        design = StudyDesign.of(adata, None, None, None)
        for values in tested if arguments.traits != [] else []:
            design.check_replicated(adata, values, np.arange(adata.n_obs))
    if arguments.baseline is not None:
        if not has_tests:
            msg = "--baseline is a level of --traits or --coexpression. Pass one of those."
            raise ValueError(msg)
        if _baseline_of(tested, arguments) is None:
            raise refuse_baseline(arguments.baseline, tested)
    if arguments.background is not None and not arguments.gene_sets:
        msg = "--background is for the test of --gene-sets. Pass those too."
        raise ValueError(msg)


def _trait_columns(adata: AnnData, arguments: Namespace) -> list[pd.Series]:
    names = arguments.traits or default_traits(adata, np.arange(adata.n_obs), [arguments.donor_key])
    return [column(adata, "obs", name, "traits") for name in names]


def _baseline_of(columns: list[pd.Series], arguments: Namespace) -> str | None:
    """--baseline if one of the columns has that level. It may be meant for the other test alone."""
    if arguments.baseline is None:
        return None
    has_level = any(find_level(values, arguments.baseline) is not None for values in columns)
    return arguments.baseline if has_level else None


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
        baseline=_baseline_of(_trait_columns(analysis.adata, arguments), arguments),
    )


def compare_coexpression(
    analysis: Analysis, arguments: Namespace, options: Mapping[str, Any]
) -> None:
    groups = column(analysis.adata, "obs", arguments.coexpression, "coexpression")
    tl.module_coexpression(
        analysis.adata,
        arguments.coexpression,
        key=analysis.key,
        baseline=_baseline_of([groups], arguments),
        donor_key=arguments.donor_key,
        n_jobs=options["n_jobs"],
    )


def find_enriched_terms(analysis: Analysis, arguments: Namespace, libraries: list[Library]) -> None:
    """Test --gene-sets, through --gene-symbols or else the names that fit them best."""
    gene_symbols = analysis.gene_symbols
    if arguments.gene_symbols is None:
        gene_symbols = _column_that_fits(analysis.adata, libraries, gene_symbols)
    tl.module_enrichment(
        analysis.adata,
        cast("Any", libraries),
        analysis.key,
        gene_symbols=gene_symbols,
        background=arguments.background,
    )


def _column_that_fits(
    adata: AnnData, libraries: list[Library], shown_column: str | None
) -> str | None:
    """The column of `.var` with the kind of name that the sets use; None for `.var_names`."""
    set_genes = {gene for library in libraries for gene in library.genes}
    n_matches = {
        name: count_in_any_case(set_genes, symbols(adata, name)) for name in (shown_column, None)
    }
    best = max(n_matches, key=n_matches.__getitem__)  # on a tie, the shown one
    return better_column(adata, set_genes, n_matches[best]) or best
