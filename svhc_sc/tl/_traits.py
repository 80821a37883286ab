"""`tl.module_traits`: test the modules' scores against cell types, conditions and other traits."""

from __future__ import annotations

from collections.abc import Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import as_categorical, column, listing
from .._adata.downstream.scoring import find_scores
from .._adata.downstream.traits import cells_of_run, comparisons, default_traits
from .._adata.input.covariates import resolve_covariates
from .._adata.input.depth import depth_of_cells
from .._adata.input.masks import resolve_mask
from .._adata.messages import log_warning, recording, user_workers, warn
from .._adata.result import store
from .._adata.result.derived import SIGNIFICANT, Origin, is_about, write_derived_table
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.slots import is_result
from .._adata.result.unvalidated import with_validation
from .._core.runtime.audience import annotations_of, cell_noun, option
from .._core.stats.association import Association, correlation
from .._core.validation.pvalues import adjust_pvalues
from .._types import MaskLike
from ._arguments import check_target
from ._trait_warnings import (
    warn_about_untested,
    warn_if_depth_differs,
    warn_if_lopsided,
    warn_if_nested_in_donors,
)

_MOST_OF_VARIANCE = 0.5  # a score follows depth if log depth explains more than this share of it


class _TraitTest(NamedTuple):
    """The test of a numeric trait, or of one level of a trait, in one group of cells."""

    trait: str
    level: str  # "" for a numeric trait
    group: str  # "" without `groupby`
    scores: Association  # with a value for each module
    depth: Association  # the same test of log depth, with one value


@recording
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    key: str = MODULES,
    donor_key: str | None = None,
    depth_key: str | None = None,
    mask_obs: MaskLike | EllipsisType | None = ...,
    groupby: str | None = None,
    covariates: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Test the module scores against columns of ``.obs``.

    A numeric trait is tested by correlation. Each level of a categorical trait is compared with
    the rest by a t-test; of two levels, the second with the first. Cells where a trait is
    missing are left out of its test.

    Parameters
    ----------
    adata
        Data with modules, or with scores from :func:`~svhc_sc.tl.score_modules`. Stored scores
        are used if there are any.
    traits
        Columns of ``.obs``. By default all that are numeric or have 2 to 50 levels, except
        those that this package wrote.
    key
        The modules' ``key_added``, or that of their scores.
    donor_key
        A column of ``.obs``. Its groups, not the cells, are then the independent units, paired
        where a donor has both conditions. Without it, p-values speak of these cells only.
    depth_key
        A column with each cell's sequencing depth. By default the total counts or detected genes
        under scanpy's or Seurat's names, or else the genes that each cell detects.
    mask_obs
        The cells to test: a boolean column of ``.obs``, or a boolean array. By default those that
        the modules were found in; ``None`` for all.
    groupby
        A column of ``.obs``, such as the cell type, within each of whose groups to test. A shift
        in composition is then not read as a change in expression.
    covariates
        Numeric or categorical columns of ``.obs`` to adjust for, such as sex, age or batch.

    Returns
    -------
    A table with a row for each module, trait and level, and with ``groupby`` each ``group``. It is
    also stored as ``.uns[f"{key}_traits"]["table"]``:

    ``effect``, ``difference``
        The correlation with the trait or level; and the difference in mean score, or the slope.
        Both are adjusted for the covariates.
    ``pvalue``, ``pvalue_adj``
        Two-sided, and adjusted by Benjamini-Hochberg over the whole table. NaN if there are too
        few units.
    ``test``, ``n``
        What the units were, and how many.
    ``depth_correlation``, ``follows_depth``
        The score's correlation with log depth, and whether that explains most of its variance.
    ``depth_effect``, ``depth_pvalue_adj``
        The same test of log depth itself. NaN if the data has no depth.

    See Also
    --------
    svhc_sc.pl.module_traits : Plot the table.

    Examples
    --------
    Eight donors each gave treated and control cells. One module responds: the simulated genes.

    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> adata = sv.datasets.blood("donors")
    >>> sc.pp.normalize_total(adata)
    >>> sc.pp.log1p(adata)
    >>> sv.tl.modules(adata)
    >>> table = sv.tl.module_traits(adata, "condition", donor_key="donor")
    >>> best = table.sort_values("pvalue").iloc[0]
    >>> best["level"], best["test"], round(float(best["effect"]), 1)
    ('treated', 'donors, paired', 0.9)
    >>> best["module"] == adata.var.loc["SIM1", "svhc_modules"]
    True
    """
    check_target(adata, copy=False)
    key = module_key(adata, key, or_scores=True)
    with user_workers(None) as workers:
        labels, scores, origin, module_names, is_validated = find_scores(adata, key, workers)
    derived_from = origin.key
    origin = _origin_of_table(adata, key, origin)

    covariates = resolve_covariates(covariates) or []
    cells = _cells_to_test(adata, mask_obs, derived_from)
    if traits is None:
        traits = default_traits(adata, cells, skip=[donor_key, groupby, *covariates])
    trait_columns = _trait_columns(adata, traits)
    use = "X" if derived_from is None else store.read_result(adata, derived_from).params["use"]

    tests = []
    with user_workers(None) as workers:
        log_depth, depth_source = depth_of_cells(adata, depth_key, use, workers)
        for trait in trait_columns:
            trait_cells = _widen_if_constant(trait, cells) if mask_obs is ... else cells
            tests += _test_trait(
                adata,
                trait.name,
                trait_cells,
                scores,
                log_depth,
                groupby=groupby,
                donor_key=donor_key,
                covariates=covariates,
            )
    if not tests:
        msg = (
            f"No trait to test. Name columns of {annotations_of('obs')} in {option('traits')}: "
            f"{listing(adata.obs.columns)}."
        )
        raise ValueError(msg)

    depth_correlation = correlation(log_depth[cells, 0], scores[cells])
    table = _traits_table(labels, tests, depth_correlation)
    if groupby is None:
        table = table.drop(columns="group")

    tested_values = [trait.iloc[cells] for trait in trait_columns]
    warn_about_untested(table, has_covariates=bool(covariates))
    if donor_key is None:
        warn_if_nested_in_donors(adata, tested_values, cells)
    warn_if_lopsided(_lopsided_traits(tests))
    warn_if_depth_differs(table, _depth_ratios(tests, len(labels)), tested_values, depth_source)

    table = with_names(table, module_names)
    table = with_validation(table, is_validated=is_validated)
    write_derived_table(adata, key, "traits", table, origin)
    logg.info(f"    finished: added '{key}_traits', {len(table)} tests (adata.uns)")
    return table


def _origin_of_table(adata: AnnData, key: str, of_scores: Origin) -> Origin:
    """The table goes with the entry under `key`, unless other modules were scored."""
    if not is_result(adata.uns.get(key)) or is_about(adata, f"{key}_scores", key):
        return of_scores._replace(key=key)
    if of_scores.key == key:  # they were scored just now
        return of_scores
    warn(
        f"The scores in '{key}_scores' are not those of the modules under key={key!r}, and so "
        "neither are these tests. To test those, run `sv.tl.score_modules` with no `reference`."
    )
    return of_scores._replace(key=None)


def _cells_to_test(
    adata: AnnData, mask_obs: MaskLike | EllipsisType | None, derived_from: str | None
) -> np.ndarray:
    """Find the positions of the masked cells; by default, those that the modules were found in."""
    if mask_obs is ...:
        cells = cells_of_run(adata, derived_from)
    else:
        cells = np.flatnonzero(resolve_mask(adata, "obs", mask_obs))
    if not len(cells):
        msg = "No cells to test. Check `mask_obs`."
        raise ValueError(msg)
    return cells


def _trait_columns(adata: AnnData, traits: str | Sequence[str]) -> list[pd.Series]:
    """Get the named columns of `.obs`, each once."""
    if isinstance(traits, str):
        traits = [traits]
    return [column(adata, "obs", name, "traits") for name in dict.fromkeys(traits)]


def _widen_if_constant(trait: pd.Series, cells: np.ndarray) -> np.ndarray:
    """Take all cells for a trait that varies only outside the run's cells, such as their type."""
    if trait.iloc[cells].nunique() == 1 and trait.nunique() > 1:
        log_warning(
            f"{trait.name!r} is constant in the run's {cell_noun()}s, so it is tested on all."
        )
        return np.arange(len(trait))
    return cells


def _test_trait(
    adata: AnnData,
    trait: str,
    cells: np.ndarray,
    scores: np.ndarray,
    log_depth: np.ndarray,
    *,
    groupby: str | None,
    donor_key: str | None,
    covariates: list[str],
) -> list[_TraitTest]:
    """Test `scores` (all cells, modules) and `log_depth` (all cells, 1) against one trait."""
    return [
        _TraitTest(
            trait=comparison.trait,
            level=comparison.level,
            group=comparison.group,
            scores=comparison.test(scores),
            depth=comparison.test(log_depth, adjusted=False),
        )
        for comparison in comparisons(adata, trait, cells, groupby, donor_key, covariates)
    ]


def _traits_table(
    labels: list[str], tests: list[_TraitTest], depth_correlation: np.ndarray
) -> pd.DataFrame:
    """Make a row for each module and test: the first module's tests, then the second's, ..."""

    def per_module(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, len(tests))

    def per_test(values: list[Any] | np.ndarray, dtype: type = object) -> np.ndarray:
        return np.tile(np.array(values, dtype=dtype), len(labels))

    def per_module_and_test(values: list[np.ndarray]) -> np.ndarray:
        return np.column_stack(values).ravel()

    pvalue = per_module_and_test([test.scores.pvalue for test in tests])
    depth_pvalue = np.array([test.depth.pvalue[0] for test in tests])
    return pd.DataFrame(
        {
            "module": as_categorical(per_module(np.array(labels, dtype=object))),
            "group": as_categorical(per_test([test.group for test in tests])),
            "trait": as_categorical(per_test([test.trait for test in tests])),
            "level": as_categorical(per_test([test.level for test in tests])),
            "effect": per_module_and_test([test.scores.effect for test in tests]),
            "difference": per_module_and_test([test.scores.difference for test in tests]),
            "pvalue": pvalue,
            "pvalue_adj": adjust_pvalues(pvalue, "bh"),
            "test": as_categorical(per_test([test.scores.test for test in tests])),
            "n": per_test([test.scores.n for test in tests], np.int64),
            "depth_correlation": per_module(depth_correlation),
            "follows_depth": per_module(np.square(depth_correlation) > _MOST_OF_VARIANCE),
            "depth_effect": per_test([test.depth.effect[0] for test in tests], np.float64),
            "depth_pvalue_adj": per_test(adjust_pvalues(depth_pvalue, "bh"), np.float64),
        }
    )


def _lopsided_traits(tests: list[_TraitTest]) -> list[str]:
    """List the traits with a significant comparison of two units against more."""
    lopsided = [test for test in tests if test.scores.lopsided]
    return [test.trait for test in lopsided if (test.scores.pvalue < SIGNIFICANT).any()]


def _depth_ratios(tests: list[_TraitTest], n_modules: int) -> np.ndarray:
    """For each row of the table, give the level's depth over the rest's; 1 for a numeric trait."""
    log_ratios = [test.depth.difference[0] if test.level else 0.0 for test in tests]
    return np.exp(np.tile(log_ratios, n_modules))
