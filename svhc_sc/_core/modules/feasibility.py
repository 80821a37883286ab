"""Whether a search for modules can be done here. Checked before it starts."""

from __future__ import annotations

from ..data.matrix import cannot_stream
from ..data.prepare import Input, Prepared, check_size, prepare
from ..runtime.workers import Workers
from ..validation.feasibility import check_feasible
from ..validation.options import Options


def start_search(data: Input, options: Options, workers: Workers, *, ranks: bool) -> Prepared:
    """The splits divide the records later, so all three parts are the whole."""
    check_size(data, options.holdout)
    if ranks and not data.matrix.in_memory:
        raise ValueError(cannot_stream("metric='spearman'"))
    check_feasible(data.matrix, options, workers.n_jobs, has_missing=False)  # for the stored tree
    return prepare(data, None, options.seed, workers)
