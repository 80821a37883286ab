"""What can part cells of one type: their depth, and the step from no count of a gene to one."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._core.data.depth import log_depth
from ..._core.data.matrix import as_rows, is_in_memory
from ..._core.data.normalisation import is_bulk, judge_scale, sample_rows
from ..._core.populations.pair import ArtefactFinder
from .depth import depth_column


def artefact_finder(adata: AnnData, source: Any, cells: np.ndarray) -> ArtefactFinder | None:
    """For single cells, a function from some of `cells` and a side to what may have parted them.

    `source` holds their expression. It is read only if it is in memory and has its zeros.
    """
    depth = depth_column(adata, cells)
    has_zeros = is_unlogged = False
    if is_in_memory(source) and source.shape[1]:
        sample = np.nan_to_num(sample_rows(source))
        has_zeros = not (sample < 0).any() and sample.any()
        if has_zeros and is_bulk(np.count_nonzero(sample, axis=0) / len(sample)):
            return None
        is_unlogged = judge_scale(sample) is not None
    if not has_zeros:
        return None if depth is None else lambda tested, _: log_depth(depth[tested])[None]
    if getattr(source, "format", "csr") != "csr":
        source = as_rows(source)

    def find(tested: np.ndarray, on_side: np.ndarray) -> np.ndarray:
        values = sparse.csr_array(source[cells[tested]], dtype=np.float64)
        values.data = np.nan_to_num(np.log1p(values.data) if is_unlogged else values.data)
        suspects = [log_depth((values > 0).sum(axis=1) if depth is None else depth[tested])]
        contrast = np.where(on_side, 1 / on_side.sum(), -1 / (~on_side).sum())
        squares = np.square(contrast @ values)
        if squares.max() > squares.sum() / 2:  # one gene is most of the difference
            suspects.append(values[:, [squares.argmax()]].toarray().ravel())
        return np.array(suspects)

    return find
