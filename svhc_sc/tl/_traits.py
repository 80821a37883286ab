from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scanpy import logging as logg

from .._adata.columns import as_categorical, column, listing
from .._adata.downstream.scoring import find_scores
from .._adata.downstream.traits import cells_of_run, comparisons, testable
from .._adata.input.covariates import resolve_covariates
from .._adata.input.depth import depth_of_cells
from .._adata.input.masks import resolve_mask
from .._adata.messages import log_warning, recording, user_workers
from .._adata.result import store
from .._adata.result.derived import write_derived_table
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._core.stats.association import Association, correlation
from .._core.validation.pvalues import adjust
from ._run import check_target
from ._trait_warnings import warn_if_by_donor, warn_if_depth, warn_if_lopsided


class _Tested(NamedTuple):
    trait: str
    level: str
    group: str
    scores: Association
    depth: Association


@recording
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    key: str = MODULES,
    donor_key: str | None = None,
    depth_key: str | None = None,
    mask_obs: str | ArrayLike | EllipsisType | None = ...,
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
        this package's own.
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

    Examples
    --------
    >>> table = sv.tl.module_traits(adata, ["condition", "age"], donor_key="donor")
    >>> sv.pl.module_traits(table)
    """
    check_target(adata, copy=False)
    key = module_key(adata, key, or_scores=True)
    with user_workers(None) as workers:
        labels, scores, source, module_names = find_scores(adata, key, workers)
    covariates = resolve_covariates(covariates) or []
    if mask_obs is ...:
        cells = cells_of_run(adata, source)
    else:
        cells = np.flatnonzero(resolve_mask(adata, "obs", mask_obs))
    if not len(cells):
        msg = "No cells to test. Check `mask_obs`."
        raise ValueError(msg)
    if traits is None:
        traits = testable(adata, cells, skip=[donor_key, groupby, *covariates])
    names = dict.fromkeys([traits] if isinstance(traits, str) else traits)
    columns = [column(adata, "obs", name, "traits") for name in names]
    use = "X" if source is None else store.read(adata, source).params["use"]
    with user_workers(None) as workers:
        depth, depth_source = depth_of_cells(adata, depth_key, use, workers)
        tests = [
            _Tested(x.trait, x.level, x.group, x.test(scores), x.test(depth, adjusted=False))
            for values in columns
            for x in comparisons(
                adata,
                values.name,
                _widened(values, cells) if mask_obs is ... else cells,
                groupby,
                donor_key,
                covariates,
            )
        ]
    if not tests:
        msg = f"No trait to test. Name columns of `.obs` in `traits`: {listing(adata.obs.columns)}."
        raise ValueError(msg)
    table = _table(labels, tests, correlation(depth[cells, 0], scores[cells]))
    table = table.drop(columns="group") if groupby is None else table
    if len(untested := table.loc[table["pvalue"].isna(), "trait"].unique()):
        log_warning(
            f"Some tests of {listing(untested)} have no p-value: a comparison needs 2 donors or "
            "cells on each side, a correlation needs 3, and the score must vary."
            + " The covariates must also leave some of the trait unexplained."
            * bool(covariates)
        )
    columns = [values.iloc[cells] for values in columns]
    if donor_key is None:
        warn_if_by_donor(adata, columns, cells)
    warn_if_lopsided(
        [x.trait for x in tests if x.scores.lopsided and (x.scores.pvalue < 0.05).any()]
    )
    log_ratio = np.tile([x.depth.difference[0] * bool(x.level) for x in tests], len(labels))
    warn_if_depth(table, np.exp(log_ratio), columns, depth_source)
    table = with_names(table, module_names)
    write_derived_table(adata, key, "traits", table, key)
    logg.info(f"    finished: added '{key}_traits', {len(table)} tests (adata.uns)")
    return table


def _widened(trait: pd.Series, cells: np.ndarray) -> np.ndarray:
    """A trait that the run's cells all share, such as their type, can only mean all cells."""
    if trait.iloc[cells].nunique() == 1 < trait.nunique():
        log_warning(f"{trait.name!r} is constant in the run's cells, so it is tested on all.")
        return np.arange(len(trait))
    return cells


def _table(labels: list[str], tests: list[_Tested], with_depth: np.ndarray) -> pd.DataFrame:
    def by_test(values: Iterable[object], dtype: type = object) -> np.ndarray:
        return np.tile(np.array(list(values), dtype=dtype), len(labels))

    numbers = {
        name: np.column_stack([getattr(x.scores, name) for x in tests]).ravel()
        for name in ("effect", "difference", "pvalue")
    }
    return pd.DataFrame(
        {
            "module": as_categorical(np.repeat(np.array(labels, dtype=object), len(tests))),
            "group": as_categorical(by_test(x.group for x in tests)),
            "trait": as_categorical(by_test(x.trait for x in tests)),
            "level": as_categorical(by_test(x.level for x in tests)),
            **numbers,
            "pvalue_adj": adjust(numbers["pvalue"], "bh"),
            "test": as_categorical(by_test(x.scores.test for x in tests)),
            "n": by_test((x.scores.n for x in tests), np.int64),
            "depth_correlation": with_depth.repeat(len(tests)),
            "follows_depth": (np.square(with_depth) > 0.5).repeat(len(tests)),
            "depth_effect": by_test((x.depth.effect[0] for x in tests), np.float64),
            "depth_pvalue_adj": by_test(
                adjust(np.array([x.depth.pvalue[0] for x in tests]), "bh"), np.float64
            ),
        }
    )
