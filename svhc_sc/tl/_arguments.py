"""Arguments that several tools take: the data to write into, the seed and the reference."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, TypeVar, cast

import numpy as np
from anndata import AnnData

from .._adata.columns import check_anndata
from .._adata.downstream.gene_names import offered_names
from .._adata.downstream.matching import Matching
from .._adata.downstream.modules import Modules
from .._adata.input.sources import adata_or_raw, resolve_use
from .._adata.messages import recording
from .._adata.result.keys import Default, module_key
from .._core.runtime.audience import option, worded
from .._read.gene_sets import is_gene_sets, joined_sets, read_libraries
from .._read.kind import in_words_of
from .._types import GeneSetsLike, Seed
from ._gene_sets import in_datas_names

_SEED_LIMIT = 2**63  # a seed is stored with the result, as a signed 64-bit integer
_KEY_FOR_GENE_SETS = "gene_sets"

Tool = TypeVar("Tool", bound=Callable[..., Any])


def talking_to_user(tool: Tool) -> Tool:
    """Word a tool's messages for its data, and keep its warnings to be stored with its result."""
    recorded = recording(tool)

    @wraps(tool)
    def call(adata: AnnData, *args: Any, **kwargs: Any) -> Any:
        with in_words_of(adata):
            return recorded(adata, *args, **kwargs)

    return cast("Tool", call)


def accepting_stored_params(clustered: str, **fixed: Any) -> Callable[[Tool], Tool]:
    """Let `tool(adata, **params)` repeat a run, although `params` hold the `fixed` options too.

    Those are options of `tl.svhc` that are stored with the result, but have only one value here.
    """

    def decorate(tool: Tool) -> Tool:
        @wraps(tool)
        def call(*args: Any, **kwargs: Any) -> Any:
            for name, fixed_value in fixed.items():
                if kwargs.pop(name, fixed_value) != fixed_value:
                    msg = (
                        f"`sv.tl.{tool.__name__}` clusters {clustered}, and has no `{name}`. "
                        "Use `sv.tl.svhc`."
                    )
                    raise TypeError(msg)
            return tool(*args, **kwargs)

        return cast("Tool", call)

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
    adata: AnnData, reference: AnnData | GeneSetsLike, key: str, matching: Matching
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
        libraries = in_datas_names(libraries, adata_or_raw(adata, use), names)
    if isinstance(key, Default):
        key = _KEY_FOR_GENE_SETS
    return Modules.of_lists(joined_sets(libraries)), key
