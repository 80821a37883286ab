"""The checks before a search for modules, which refuse what cannot be done."""

from __future__ import annotations

import numpy as np

from ..data.matrix import cannot_stream
from ..data.prepare import MIN_TESTED_DONORS, Input, Prepared, check_size, prepare
from ..runtime.audience import cell_noun, option_set, worded
from ..runtime.workers import Workers
from ..validation.feasibility import check_feasible
from ..validation.options import Options
from . import settings


def start_search(
    data: Input, options: Options, workers: Workers, *, ranks: bool, validate: bool
) -> Prepared:
    """Check that the search can be done, and prepare the data."""
    least_data = f"{settings.FEWEST_TO_PROPOSE} {cell_noun()}s"
    if data.donor is not None:
        least_data += f" of {MIN_TESTED_DONORS} donors"
    if validate:
        cure = f"{keep_unvalidated()} proposes modules without a test, and needs {least_data}."
        check_size(data, options.holdout, cure)
    else:
        _check_enough_to_propose(data, least_data)
    if ranks and not data.matrix.in_memory:
        raise ValueError(cannot_stream(option_set("metric", "spearman")))

    # The stored tree must fit. Only the number of genes matters here, not which pass the screen.
    n_searched = min(data.matrix.n_elements, settings.MOST_SEARCHED)
    searched = data.matrix.take_elements(np.arange(n_searched))
    check_feasible(searched, options, workers.n_jobs, has_missing=False)

    # No cells are held out yet, since each split holds out different ones.
    return prepare(data, None, options.seed, workers)


def keep_unvalidated() -> str:
    """The option that keeps the proposed modules, as its user types it."""
    return worded(python="`validate=False`", command="--no-validate")


def _check_enough_to_propose(data: Input, least_data: str) -> None:
    n_cells = data.matrix.n_records
    is_enough = n_cells >= settings.FEWEST_TO_PROPOSE
    found = f"{n_cells:,}"
    if data.donor is not None:
        n_donors = len(np.unique(data.donor))
        is_enough &= n_donors >= MIN_TESTED_DONORS
        found += f" of {n_donors:,}"
    if not is_enough:
        msg = (
            f"Proposing modules takes at least {least_data}, but there are {found}. With fewer, "
            "unrelated genes correlate as strongly as those of a program."
        )
        raise ValueError(msg)
