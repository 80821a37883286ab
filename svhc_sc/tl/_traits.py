from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata import store
from .._adata.depth import DEPTH_COLUMNS
from .._adata.matching import match_modules
from .._adata.messages import user_workers
from .._adata.select import select
from .._adata.tables import (
    as_categorical,
    column,
    has_column,
    is_numeric,
    label_codes,
    levels_of,
    listing,
    plain_columns,
)
from .._core.data.depth import count_above, log_depth
from .._core.modules.association import Association, compare_groups, correlation, follow_trait
from .._core.validation.pvalues import adjust
from ._run import check_target
from ._scores import mean_scores

_MOST_LEVELS = 50  # of a column that is tested without being asked for


def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    key: str = "svhc_modules",
    donor_key: str | None = None,
    depth_key: str | None = None,
) -> pd.DataFrame:
    """Test the module scores against columns of ``.obs``.

    A numeric trait is tested by correlation. Each level of a categorical trait is compared with
    the rest by Welch's t-test; of two levels, the second with the first. Cells where a trait is
    missing are left out of its test.

    Parameters
    ----------
    adata
        Data with modules, or with scores from :func:`~svhc_sc.tl.score_modules`. Stored scores
        are used if there are any.
    traits
        Columns of ``.obs``. By default all that are numeric or have 2 to 50 levels.
    key
        The modules' ``key_added``, or that of their scores.
    donor_key
        A column of ``.obs``. Its groups, not the cells, are then the independent units, paired
        where a donor has both conditions. Without it, p-values speak of these cells only.
    depth_key
        A column with each cell's sequencing depth. By default the total counts or detected genes
        under scanpy's or Seurat's names, or else the number of genes above zero.

    Returns
    -------
    A table with a row for each module, trait and level, also stored as
    ``.uns[f"{key}_traits"]["table"]``:

    ``effect``, ``difference``
        The correlation with the trait or level; and the difference in mean score, or the slope.
    ``pvalue``, ``pvalue_adj``
        Two-sided, and adjusted by Benjamini-Hochberg over the whole table. NaN if there are too
        few units.
    ``test``, ``n``
        What the units were, and how many.
    ``depth_correlation``, ``follows_depth``
        The score's correlation with log depth, and whether that explains most of its variance.

    Examples
    --------
    >>> table = sv.tl.module_traits(adata, ["condition", "age"], donor_key="donor")
    >>> sv.pl.module_traits(table)
    """
    check_target(adata, copy=False)
    labels, scores, source = _scores(adata, key)
    donor = None
    if donor_key is not None:
        donor = label_codes(adata, "obs", donor_key, "donor_key", np.arange(adata.n_obs))
    if traits is None:
        traits = _testable(adata, skip=[donor_key, *store.derived_columns(adata)])
    tests = [
        (name, level, found)
        for name in dict.fromkeys([traits] if isinstance(traits, str) else traits)
        for level, found in _tests(column(adata, "obs", name, "traits"), scores, donor)
    ]
    if not tests:
        msg = f"No trait to test. Name columns of `.obs` in `traits`: {listing(adata.obs.columns)}."
        raise ValueError(msg)
    table = _table(labels, tests, _depth_correlation(adata, depth_key, source, scores))
    if len(untested := table.loc[table["pvalue"].isna(), "trait"].unique()):
        logg.warning(
            f"Some tests of {listing(untested)} have no p-value: a comparison needs 2 donors or "
            "cells on each side, a correlation needs 3, and the score must vary."
        )
    store.write_derived(adata, f"{key}_traits", key, {"table": table.copy()})
    logg.info(f"    finished: added '{key}_traits', {len(table)} tests (adata.uns)")
    return table


def _scores(adata: AnnData, key: str) -> tuple[list[str], np.ndarray, str | None]:
    """The modules' labels, their scores, and the key of their result if it is in `adata`."""
    if (stored := store.read_scores(adata, key)) is not None:
        return stored
    with user_workers(None) as workers:
        matched = match_modules(adata, None, key, workers)
        scores = mean_scores(matched, adata.n_obs, workers)
    return list(matched.modules), scores.astype(np.float64), key


def _testable(adata: AnnData, skip: Sequence[str | None]) -> list[str]:
    columns = (values for values in plain_columns(adata, "obs") if values.name not in skip)
    return [
        values.name
        for values in columns
        if 2 <= values.nunique() <= (np.inf if is_numeric(values) else _MOST_LEVELS)
    ]


def _tests(
    values: pd.Series, scores: np.ndarray, donor: np.ndarray | None
) -> Iterator[tuple[str, Association]]:
    known = values.notna().to_numpy()
    if is_numeric(values):
        known = np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    values, scores, donor = values[known], scores[known], None if donor is None else donor[known]
    if values.nunique() < 2 or (not is_numeric(values) and values.nunique() == len(values) > 2):
        msg = f"The trait {values.name!r} is constant, or has a level for each cell. Leave it out."
        raise ValueError(msg)
    if is_numeric(values):
        yield "", follow_trait(scores, values.to_numpy(np.float64), donor)
        return
    groups = levels_of(values).remove_unused_categories()
    for code in range(len(groups.categories) == 2, len(groups.categories)):
        yield str(groups.categories[code]), compare_groups(scores, groups.codes == code, donor)


def _depth_correlation(
    adata: AnnData, depth_key: str | None, source: str | None, scores: np.ndarray
) -> np.ndarray:
    depth_key = depth_key or next((x for x in DEPTH_COLUMNS if has_column(adata, "obs", x)), None)
    if depth_key is None:
        use = "X" if source is None else store.read(adata, source).params["use"]
        with user_workers(None) as workers:
            matrix = select(adata, workers, axis="var", use=use).data.matrix
            depth = count_above(matrix, 0.0, workers)
    elif is_numeric(values := column(adata, "obs", depth_key, "depth_key")):
        depth = values.to_numpy(np.float64, na_value=np.nan)
    else:
        msg = f"`depth_key` must name a numeric column, but {depth_key!r} holds {values.dtype}."
        raise ValueError(msg)
    known = np.isfinite(depth)
    return correlation(log_depth(depth[known]), scores[known])


def _table(
    labels: list[str], tests: list[tuple[str, str, Association]], depth: np.ndarray
) -> pd.DataFrame:
    def by_test(values: Sequence[object]) -> np.ndarray:
        return np.tile(np.array(values, dtype=object), len(labels))

    traits, levels, found = zip(*tests, strict=True)
    numbers = {
        name: np.column_stack([getattr(each, name) for each in found]).ravel()
        for name in ("effect", "difference", "pvalue")
    }
    return pd.DataFrame(
        {
            "module": as_categorical(np.repeat(np.array(labels, dtype=object), len(tests))),
            "trait": as_categorical(by_test(traits)),
            "level": as_categorical(by_test(levels)),
            **numbers,
            "pvalue_adj": adjust(numbers["pvalue"], "bh"),
            "test": as_categorical(by_test([each.test for each in found])),
            "n": by_test([each.n for each in found]).astype(np.int64),
            "depth_correlation": depth.repeat(len(tests)),
            "follows_depth": (np.square(depth) > 0.5).repeat(len(tests)),
        }
    )
