"""The checks before a search for modules, which refuse what cannot be done."""

from __future__ import annotations

import numpy as np

from ..data.matrix import cannot_stream
from ..data.prepare import Input, Prepared, check_size, prepare
from ..runtime.audience import option_set
from ..runtime.workers import Workers
from ..validation.feasibility import check_feasible
from ..validation.options import Options
from . import settings


def start_search(data: Input, options: Options, workers: Workers, *, ranks: bool) -> Prepared:
    """Check that the search can be done, and prepare the data for it."""
    check_size(data, options.holdout)
    if ranks and not data.matrix.in_memory:
        raise ValueError(cannot_stream(option_set("metric", "spearman")))

    # The stored tree must fit. Only the number of genes matters here, not which pass the screen.
    n_searched = min(data.matrix.n_elements, settings.MOST_SEARCHED)
    searched = data.matrix.take_elements(np.arange(n_searched))
    check_feasible(searched, options, workers.n_jobs, has_missing=False)

    # No cells are held out yet, since each split holds out different ones.
    return prepare(data, None, options.seed, workers)
