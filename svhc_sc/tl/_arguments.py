"""Arguments that several tools take: their descriptions, and the data, seed and gene sets."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import wraps
from numbers import Integral
from typing import Any, cast

import numpy as np
from anndata import AnnData

from .._adata.columns import check_anndata, listing
from .._adata.downstream.matching import Matching, Modules, offered_names
from .._adata.input.genes import (
    better_column,
    count_in_any_case,
    describe_name_mismatch,
    differs_by_case,
    symbols,
)
from .._adata.input.sources import adata_or_raw, resolve_use
from .._adata.messages import recording, warn
from .._adata.result.derived import module_key
from .._core.runtime.audience import option, worded
from .._docs import Function, with_shared_docs
from .._read.gene_sets import Library, is_gene_sets, joined_sets, read_libraries
from .._read.kind import in_words_of
from .._types import GeneSetsLike, Seed

_SEED_LIMIT = 2**63  # a seed is stored with the result, as a signed 64-bit integer

with_parameter_docs = with_shared_docs(
    masks="""
    mask_obs
        The cells to use: a boolean column of ``.obs``, a boolean array, or a list of names.
    mask_var
        The genes to use, likewise. By default ``"highly_variable"`` if present; ``None`` for all.
    """,
    layer="""
    layer
        Short for ``use="layers.<layer>"``.
    """,
    batch_key="""
    batch_key
        A column of ``adata.obs``. Each gene is centred within its groups.
    """,
    correction="""
    correction
        The correction for multiple testing: Benjamini-Hochberg, Benjamini-Yekutieli, or none.
    """,
    result_key="""
    key
        The ``key_added`` of the result that holds the modules. Its flat partition is used.
    """,
    gene_matching="""
    gene_symbols
        A column of ``.var`` to match genes by, in whichever of the two data sets has it.
    gene_map
        From the modules' gene names to those of ``adata``, such as orthologues: a dict, a Series,
        a DataFrame of two columns, or a function. Only names that match one to one are used. Of a
        gene's several probes, that with the highest mean is.
    """,
    rng="""
    rng
        A seed or a generator. The same seed gives the same result for any ``n_jobs``.
    """,
    n_jobs="""
    n_jobs
        The number of threads; -1 for all cores. By default ``scanpy.settings.n_jobs``.
    """,
    copy="""
    copy
        Whether to write into a copy and return it.
    """,
    normalize="""
    normalize
        Whether counts, logged counts and unlogged values are normalised and logged for the
        analysis. ``adata`` keeps its values. Data that is normalised already is always taken as it
        is.
    """,
    normalize_as_run="""
    normalize
        Whether to normalise and log counts for this call. By default as the modules' run did.
    """,
)


def talking_to_user(tool: Function) -> Function:
    """Word a tool's messages for its data, and keep its warnings to be stored with its result."""

    @wraps(tool)
    def call(adata: AnnData, *args: Any, **kwargs: Any) -> Any:
        with in_words_of(adata):
            return recording(tool)(adata, *args, **kwargs)

    return cast("Function", call)


def accepting_stored_params(clustered: str, **fixed: Any) -> Callable[[Function], Function]:
    """Let `tool(adata, **params)` repeat a run, although `params` hold the `fixed` options too.

    Those are options of `tl.svhc` that are stored with the result, but have only one value here.
    """

    def decorate(tool: Function) -> Function:
        @wraps(tool)
        def call(*args: Any, **kwargs: Any) -> Any:
            for name, fixed_value in fixed.items():
                if kwargs.pop(name, fixed_value) != fixed_value:
                    fault = f"`sv.tl.{tool.__name__}` clusters {clustered}, and has no `{name}`"
                    msg = f"{fault}. Use `sv.tl.svhc`."
                    raise TypeError(msg)
            return tool(*args, **kwargs)

        return cast("Function", call)

    return decorate


def check_target(adata: AnnData, *, copy: bool) -> None:
    """Check that a tool can write into `adata`, or into a copy of it."""
    check_anndata(adata)
    if copy and adata.isbacked:
        msg = "copy=True would load a backed AnnData. Leave it out: the file is not changed."
        raise ValueError(msg)


def resolve_seed(rng: Seed) -> int:
    """Turn `rng` into an integer that can be saved, and that repeats the run."""
    if isinstance(rng, Integral) and 0 <= int(rng) < _SEED_LIMIT:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(_SEED_LIMIT, dtype=np.int64))
    try:
        return int(np.random.default_rng(rng).integers(_SEED_LIMIT))
    except (TypeError, ValueError):
        accepted = worded(
            python="a non-negative integer, a numpy Generator or None",
            command="a non-negative integer",
        )
        msg = f"{option('rng')} must be {accepted}, not {rng!r}."
        raise ValueError(msg) from None


def resolve_reference(
    adata: AnnData, reference: AnnData | GeneSetsLike, key: str | None, matching: Matching
) -> tuple[Modules, str]:
    """Get the modules that `reference` holds or lists, and the key to store their results under."""
    if not is_gene_sets(reference):
        check_anndata(reference, "reference")
        key = module_key(reference, key)
        return Modules.of_result(reference, key), key

    libraries = read_libraries(reference, "reference")
    if matching.gene_map is None:
        use = resolve_use(matching.use, matching.layer)
        names = offered_names(adata, use, matching.gene_symbols)
        libraries = respell_genes(libraries, adata_or_raw(adata, use), names)
    if key is None:
        key = "gene_sets"
    return Modules.of_lists(joined_sets(libraries)), key


def respell_genes(libraries: list[Library], adata: Any, names: Collection[str]) -> list[Library]:
    """Spell each library's genes as in `names`. Those begin with one for each row of `.var`."""
    if len(libraries) == 1:
        return [_in_same_case(libraries[0], names)]

    # One option cannot name a column of `.var` for each file, so the one that fits is looked for.
    respelled = []
    for library in libraries:
        n_matched = count_in_any_case(library.genes, names)
        n_in_var_names = count_in_any_case(library.genes, adata.var_names)
        fitting = better_column(adata, library.genes, max(n_matched, n_in_var_names))
        if fitting is not None or n_in_var_names > n_matched:
            its_names = symbols(adata, fitting)
            translation = dict(zip(its_names, names, strict=False))
            library = _renamed(_in_same_case(library, its_names), translation)
        respelled.append(_in_same_case(library, names))

    unmatched = [library for library in respelled if set(names).isdisjoint(library.genes)]
    if len(unmatched) < len(libraries):  # with none matched, the caller refuses
        for library in unmatched:
            cause = describe_name_mismatch(library.genes, list(names))
            cause = cause or f"It has {listing(library.genes, 3)}."
            warn(f"No gene of {library.name!r} is in the data. {cause} Translate it, or omit it.")
    return respelled


def _in_same_case(library: Library, names: Collection[str]) -> Library:
    if not differs_by_case(library.genes, names):
        return library
    difference = describe_name_mismatch(library.genes, list(names))
    which = f"The genes of {library.name!r}" if library.name else "They"
    warn(
        f"{difference} {which} were matched in any case, "
        "which only approximates another species' orthologues."
    )
    return _renamed(library, {name: name for name in names})


def _renamed(library: Library, new_names: Mapping[str, str]) -> Library:
    in_any_case = {name.upper(): new_name for name, new_name in new_names.items()}
    sets = {
        name: {in_any_case.get(gene.upper(), gene): weight for gene, weight in genes.items()}
        for name, genes in library.sets.items()
    }
    return Library(library.name, sets)
