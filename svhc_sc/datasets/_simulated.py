"""Simulated data whose true clusters are known."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.runtime import memory
from .._core.runtime.arguments import check_integer

_PAPER_BLOCKS = (
    *((0, 100), (0, 50), (50, 75), (75, 100), (0, 25), (25, 35)),
    *((35, 50), (50, 65), (65, 70), (75, 85), (85, 95), (0, 5)),
)
_MODULE_SIZES = (200, 120, 80, 60, 40, 30, 25, 20, 15, 10)


def nested_factor_model(
    n_elements: int | None = None,
    n_records: int = 500,
    *,
    loadings: float | ArrayLike = 0.4,
    noise: float = 0.0,
    df: float | None = None,
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Simulate the paper's benchmark: nested blocks of elements that share factors.

    The data is ``P A + U E``, with loadings ``P``, orthogonalised factor scores ``A``,
    independent ``E``, and ``U`` chosen for unit variance. The paper gives its twelve blocks'
    sizes only: how they nest here is a reconstruction.

    Parameters
    ----------
    n_elements
        The number of variables, N. By default 100, or the rows of ``loadings``. The blocks grow
        in proportion.
    n_records
        The number of observations, M.
    loadings
        The loading within each of the twelve blocks, or any matrix of shape (N, factors).
    noise
        The paper's λ: the result is ``(1 - λ) X + λ E'``, with Gaussian ``E'``.
    df
        Degrees of freedom, to draw Student's t variables instead of Gaussian ones. They are
        scaled to unit variance if they have a variance.
    rng
        A seed or a generator.

    Returns
    -------
    Records in ``.obs`` and elements in ``.var``. ``.uns["true_clusters"]`` lists the elements
    that load on each factor, and ``.varm["loadings"]`` is ``P``.
    """
    check_integer("n_records", n_records, 3)
    if n_elements is not None:
        check_integer("n_elements", n_elements, 1)
    if not 0 <= noise <= 1 or (df is not None and not df > 0):
        msg = f"`noise` must be between 0 and 1, and `df` positive or None, not {noise} and {df}."
        raise ValueError(msg)
    pattern = _loading_matrix(np.asarray(loadings, dtype=np.float64), n_elements)
    n_elements, n_factors = pattern.shape
    if n_records <= n_factors:
        msg = f"{n_factors} orthogonal factors need `n_records` of at least {n_factors + 1}."
        raise ValueError(msg)
    memory.require(32 * n_elements * n_records, "This simulation", "Make it smaller.")
    generator = np.random.default_rng(rng)

    def draw(n_columns: int) -> np.ndarray:
        shape = (n_records, n_columns)
        if df is None or np.isinf(df):
            return generator.standard_normal(shape)
        return generator.standard_t(df, shape) * (np.sqrt(1 - 2 / df) if df > 2 else 1)

    scores = draw(n_factors)
    scores = np.linalg.qr(scores - scores.mean(axis=0))[0] * np.sqrt(n_records)
    uniqueness = np.sqrt(np.maximum(1 - np.square(pattern).sum(axis=1), 0))
    values = scores @ pattern.T + uniqueness * draw(n_elements)
    adata = _named(
        (1 - noise) * values + noise * generator.standard_normal(values.shape), "element"
    )
    adata.varm["loadings"] = pattern
    adata.uns["true_clusters"] = {
        f"factor_{index + 1}": adata.var_names[loading != 0].tolist()
        for index, loading in enumerate(pattern.T)
        if loading.any()
    }
    return adata


def _loading_matrix(loadings: np.ndarray, n_elements: int | None) -> np.ndarray:
    if loadings.ndim == 0:
        n = n_elements or 100
        starts, stops = np.floor(np.array(_PAPER_BLOCKS).T * n / 100 + 0.5)
        element = np.arange(n)[:, None]
        loadings = loadings * ((element >= starts) & (element < stops))
    if loadings.ndim != 2 or n_elements not in (None, len(loadings)):
        msg = f"`loadings` must be a number or of shape (N, factors), not {loadings.shape}."
        raise ValueError(msg)
    if not (np.square(loadings).sum(axis=1) <= 1 + 1e-12).all():
        msg = "The squares of each element's `loadings` must sum to at most 1. Lower them."
        raise ValueError(msg)
    return loadings


def planted_modules(
    n_cells: int = 3000, n_genes: int = 2000, *, rng: int | np.random.Generator | None = 0
) -> AnnData:
    """Simulate sparse, overdispersed single-cell counts with ten gene modules.

    The modules hold 30% of the genes: 10 to 200 each at the default size. Each follows one
    Gaussian factor on the log scale, with uneven loadings. The factors of the second and third
    module, and of the fifth and sixth, have correlation 0.5. Depth varies between cells.

    Parameters
    ----------
    n_cells
        The number of cells.
    n_genes
        The number of genes, at least 500.
    rng
        A seed or a generator.

    Returns
    -------
    Counts, as a CSR matrix. ``.uns["true_clusters"]`` lists each module's genes.
    """
    check_integer("n_cells", n_cells, 1)
    check_integer("n_genes", n_genes, 500)
    memory.require(8 * n_cells * n_genes, "This simulation", "Make it smaller.")
    generator = np.random.default_rng(rng)
    sizes = np.maximum(np.array(_MODULE_SIZES) * n_genes // 2000, 5)
    n_modules = len(sizes)
    module = np.repeat(np.arange(n_modules + 1), [*sizes, n_genes - sizes.sum()])
    module = generator.permutation(module)
    planted = module < n_modules
    loading = generator.uniform(0.4, 1.0, n_genes) * planted
    base = generator.normal(np.where(planted, -1.0, -1.8), np.where(planted, 0.7, 1.0))
    blocks = []
    for start in range(0, n_cells, 2000):
        n = min(2000, n_cells - start)
        factors = generator.standard_normal((n, n_modules + 1))
        factors[:, [2, 5]] = 0.5 * factors[:, [1, 4]] + np.sqrt(0.75) * factors[:, [2, 5]]
        depth = generator.normal(0, 0.35, (n, 1))
        mean = np.exp(base + depth + loading * factors[:, module] - loading**2 / 2)
        counts = generator.poisson(mean * generator.gamma(3, 1 / 3, mean.shape))
        blocks.append(sparse.csr_matrix(counts.astype(np.float32)))
    adata = _named(sparse.vstack(blocks, format="csr"), "gene")
    adata.uns["true_clusters"] = {
        f"module_{index + 1}": adata.var_names[module == index].tolist()
        for index in range(n_modules)
    }
    return adata


def _named(values: np.ndarray | sparse.csr_matrix, prefix: str) -> AnnData:
    names = pd.Index([f"{prefix}_{index}" for index in range(values.shape[1])])
    return AnnData(values, var=pd.DataFrame(index=names))
