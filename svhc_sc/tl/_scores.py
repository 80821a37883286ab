from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata import store
from .._adata.matching import Matched, match_modules
from .._adata.messages import user_workers
from .._core.modules.scores import Standardised
from .._core.runtime.workers import Workers
from ._run import check_target


def score_modules(
    adata: AnnData,
    key: str = "svhc_modules",
    *,
    reference: AnnData | None = None,
    use: Any = None,
    layer: str | None = None,
    batch_key: str | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score each cell for each module: the mean of the module's standardised genes.

    Genes are standardised within ``adata``, so 0 is its average cell. A missing value counts as
    the gene's mean. Genes that are absent or constant are left out and reported; a module with no
    gene left scores NaN.

    Parameters
    ----------
    adata
        Normalised data: dense, sparse, backed or Dask.
    key
        The result whose flat partition is scored.
    reference
        Another data set that holds that result. Its genes are matched by name.
    use
        ``"X"``, ``"raw"`` or ``"layers.<key>"``. By default the matrix in which the modules were
        found, or ``"X"`` with a ``reference``.
    layer
        Short for ``use="layers.<layer>"``.
    batch_key
        A column of ``.obs`` within whose groups each gene is centred.
    n_jobs
        The number of threads. By default ``scanpy.settings.n_jobs``.
    key_added
        Where to store the scores. By default ``f"{key}_scores"``.
    copy
        Whether to write into a copy and return it.

    Returns
    -------
    ``None``, or the copy. Sets:

    ``.obs[f"{key_added}_{label}"]``
        One column for each module.
    ``.obsm[key_added]``
        The same columns, as one DataFrame.
    ``.uns[key_added]["modules"]``
        For each module, ``n_genes`` used and ``n_missing``.

    Examples
    --------
    >>> sv.tl.score_modules(adata)
    >>> sc.pl.umap(adata, color=list(adata.obsm["svhc_modules_scores"]))
    """
    check_target(adata, copy=copy)
    key_added = f"{key}_scores" if key_added is None else key_added
    store.check_key(key_added)
    start = logg.info("scoring modules")
    with user_workers(n_jobs) as workers:
        matched = match_modules(
            adata, reference, key, workers, use=use, layer=layer, batch_key=batch_key
        )
        values = mean_scores(matched, adata.n_obs, workers)
    columns = pd.Index([f"{key_added}_{label}" for label in matched.modules], dtype=object)
    adata = adata.copy() if copy else adata
    store.write_derived(
        adata,
        key_added,
        key if reference is None else None,
        {"modules": matched.counts()},
        pd.DataFrame(values, index=adata.obs_names, columns=columns),
    )
    logg.info(
        f"    finished: added {len(columns)} scores, '{key_added}_<module>' (adata.obs) and "
        f"{key_added!r} (adata.obsm)",
        time=start,
    )
    return adata if copy else None


def mean_scores(matched: Matched, n_cells: int, workers: Workers) -> np.ndarray:
    if matched.checked is None:
        return np.full((n_cells, len(matched.modules)), np.nan, np.float32)
    weights = np.zeros((matched.checked.n_elements, len(matched.modules)))
    for index, genes in enumerate(matched.modules.values()):
        weights[genes, index] = 1 / max(1, len(genes))
    scores = Standardised.of(matched.checked, workers).scores(weights, workers)
    scores[:, ~weights.any(axis=0)] = np.nan
    return scores
