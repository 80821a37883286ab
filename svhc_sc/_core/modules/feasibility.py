"""Whether a search for modules can be done here. Checked before it starts."""

from __future__ import annotations

import numpy as np

from ..data.matrix import cannot_stream
from ..data.prepare import Input, Prepared, check_size, prepare
from ..runtime.workers import Workers
from ..validation.feasibility import check_feasible
from ..validation.options import Options
from .screen import MOST_SEARCHED


def start_search(data: Input, options: Options, workers: Workers, *, ranks: bool) -> Prepared:
    """The splits divide the records later, so all three parts are the whole."""
    check_size(data, options.holdout)
    if ranks and not data.matrix.in_memory:
        raise ValueError(cannot_stream("metric='spearman'"))
    searched = data.matrix.take_elements(np.arange(min(data.matrix.n_elements, MOST_SEARCHED)))
    check_feasible(searched, options, workers.n_jobs, has_missing=False)  # for the stored tree
    return prepare(data, None, options.seed, workers)
