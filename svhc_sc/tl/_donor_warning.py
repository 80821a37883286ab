"""The warning that cells were tested as independent, but come from a few donors.

What a column holds is judged from its structure and from the scores. docs/traits.md has the rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_clustering, is_known, is_numeric, listing, plain_columns
from .._adata.downstream.design import is_within
from .._adata.messages import warn
from .._adata.result.slots import written_columns
from .._core.runtime.audience import cell_noun, option_set
from .._core.stats.groupings import are_switched_on, have_own_programs, inflates_tests
from .._core.stats.regression import deviations, residuals

# These are rules of thumb. They decide only whether to warn, never a p-value.
_FEWEST_DONORS = 3
_DONORS_PER_LEVEL = 2  # on average, at least; subtypes are seldom as many
_LEAST_REPEATED_SHARE = 0.5  # of the groups; the ties of a measurement are fewer
_MOST_SINGLE_IDS = 0.1  # the share of numbers that occur once, if they name donors
_FEWEST_CELLS = 20  # groups that are smaller on average are of bulk samples
_MOST_DOSES = 10  # in bulk, a number with a value for each of more groups describes donors


def warn_if_nested_in_donors(
    adata: AnnData, traits: list[pd.Series], cells: np.ndarray, get_scores: Callable[[], np.ndarray]
) -> None:
    """Warn if a trait belongs to what look like donors. Only the first such column is named.

    `traits` hold the values of `cells`. The scores are those of all cells, and are seldom needed.
    """
    if not traits:
        return
    get_scores = cache(get_scores)
    groupings = dict(_groupings(adata, cells))
    for donor_key, donors in groupings.items():
        nested = []
        for trait in traits:
            rows = np.flatnonzero(is_known(trait) & (donors >= 0))
            if trait.name == donor_key or not _is_nested(trait.iloc[rows], donors[rows]):
                continue
            others = [codes[rows] for name, codes in groupings.items() if name != donor_key]
            if _are_donors(donors[rows], trait.iloc[rows], others, get_scores()[cells[rows]]):
                nested.append(trait.name)
        if nested:
            verb = "is" if len(nested) == 1 else "are"
            warn(
                f"{listing(nested)} {verb} constant within each of the {donors.max() + 1:,} groups "
                f"of {donor_key!r}. If those are donors, their {cell_noun()}s are not independent, "
                f"and these p-values are far too small. Pass {option_set('donor_key', donor_key)}."
            )
            return


def _groupings(adata: AnnData, cells: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that put the cells into groups, as codes. Clusters are known to be no donors."""
    ours = written_columns(adata)
    # Labels come first, so that 'patient' is named rather than the patient's age.
    for values in sorted(plain_columns(adata, "obs"), key=is_numeric):
        if values.name in ours or is_clustering(adata, values.name):
            continue
        codes, levels = pd.factorize(values.iloc[cells])
        sizes = np.bincount(codes[codes >= 0])
        if len(levels) < 2 or np.mean(sizes > 1) < _LEAST_REPEATED_SHARE:
            continue
        if not is_numeric(values) or _could_be_ids(levels, sizes):
            yield str(values.name), codes


def _could_be_ids(numbers: pd.Index, sizes: np.ndarray) -> bool:
    """Whole numbers, unless many occur once, as in the tails of a count of genes."""
    is_whole = (np.asarray(numbers, dtype=np.float64) % 1 == 0).all()
    return bool(is_whole and np.mean(sizes == 1) < _MOST_SINGLE_IDS)


def _is_nested(trait: pd.Series, donors: np.ndarray) -> bool:
    if trait.nunique() < 2 or len(np.unique(donors)) < _FEWEST_DONORS:
        return False
    return is_within(donors, pd.factorize(trait)[0])


def _are_donors(
    groups: np.ndarray, trait: pd.Series, other_columns: list[np.ndarray], scores: np.ndarray
) -> bool:
    """Whether groups with one value of the trait each are donors, not cell types or treatments."""
    levels = pd.factorize(trait)[0]
    n_levels = levels.max() + 1
    n_groups = len(np.unique(groups))
    has_cells = len(groups) >= _FEWEST_CELLS * n_groups
    # The cells of one donor are usually stored together, and those of one cell type are not.
    is_stored_together = int(np.count_nonzero(np.diff(groups))) < n_groups

    if is_numeric(trait):  # such as age, which may well differ for every donor
        most_doses = _FEWEST_DONORS if has_cells else _MOST_DOSES
        is_finer = n_groups > min(n_levels, most_doses)
    elif has_cells and is_stored_together:
        is_finer = n_groups > n_levels
    else:
        is_finer = n_groups >= _DONORS_PER_LEVEL * n_levels
    if not is_finer:
        return False

    if has_cells:
        # Cell types that were sorted are stored together too, but their trait has programs.
        may_be_types = not is_stored_together or have_own_programs(scores, levels)
        if may_be_types and are_switched_on(scores, groups):
            return False
    elif n_groups > n_levels and any(_is_crossing(groups, levels, x) for x in other_columns):
        return False
    return is_stored_together or _inflate_tests_of(trait, levels, groups, scores)


def _is_crossing(groups: np.ndarray, levels: np.ndarray, other: np.ndarray) -> bool:
    """Whether the groups are the combinations of the trait and a second factor, such as time."""
    if (other < 0).any() or is_within(other, levels) or not is_within(groups, other):
        return False
    return is_within(other * (levels.max() + 1) + levels, groups)


def _inflate_tests_of(
    trait: pd.Series, levels: np.ndarray, groups: np.ndarray, scores: np.ndarray
) -> bool:
    if not is_numeric(trait):
        return inflates_tests(deviations(scores, levels), groups, levels.max() + 1)
    numbers = trait.to_numpy(np.float64)
    terms = np.column_stack([np.ones(len(numbers)), (numbers - numbers.mean()) / numbers.std()])
    return inflates_tests(residuals(scores, terms), groups, terms.shape[1])
