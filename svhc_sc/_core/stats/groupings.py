"""What the scores show of a grouping of the cells: whether it is of donors, or of cell types.

The limits here are rules of thumb. They decide only whether to warn, never a p-value.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .regression import deviations, unit_means

_MARKED_SHARE = 0.4  # groups explain at least this share of the variance of a program of theirs
_ONE_SIDED_SKEW = 0.7  # that of a program which is on in a third of the cells
_LEAST_INFLATION = 1.3  # of a test's variance; it turns a false rate of 5% into 9%
_INFLATION_ALPHA = 0.01


def have_own_programs(scores: np.ndarray, group: np.ndarray) -> bool:
    """Whether several groups are each marked by a score. Depth would move all scores one way."""
    means, _ = unit_means(scores[:, _is_marking(scores, group)], group)
    return len(set(means.argmax(axis=0))) > 1


def are_switched_on(scores: np.ndarray, group: np.ndarray) -> bool:
    """Whether the scores that mark groups are high in a few and off in the rest.

    So are those of cell types, whereas donors lie on both sides of the mean.
    """
    marking = scores[:, _is_marking(scores, group)]
    if not marking.size:
        return False
    standardised = (marking - marking.mean(axis=0)) / marking.std(axis=0)
    return bool(np.mean(standardised**3) >= _ONE_SIDED_SKEW)


def inflates_tests(errors: np.ndarray, group: np.ndarray, n_fitted: int) -> bool:
    """Whether the errors of a fit with `n_fitted` terms are too alike within the groups."""
    n_groups = len(np.unique(group))
    between_freedom = n_groups - n_fitted
    within_freedom = len(group) - n_groups
    total = np.square(errors).sum(axis=0)
    within = np.square(deviations(errors, group)).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = (total - within) / between_freedom
        inflation = between / (total / (len(group) - n_fitted))
        pvalue = special.fdtrc(between_freedom, within_freedom, between / within * within_freedom)
    is_significant = pvalue * len(pvalue) <= _INFLATION_ALPHA
    return bool((is_significant & (inflation >= _LEAST_INFLATION)).any())


def _is_marking(scores: np.ndarray, group: np.ndarray) -> np.ndarray:
    within = np.square(deviations(scores, group)).mean(axis=0)
    return within < (1 - _MARKED_SHARE) * scores.var(axis=0)
