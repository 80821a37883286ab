"""Data to try things on. Nothing is downloaded."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from ._core.runtime import memory
from ._core.runtime.audience import check_choice, check_integer

__all__ = ["blood", "nested_factor_model", "planted_modules"]

# The paper's benchmark: where each factor's block starts and stops, among its 100 elements.
_PAPER_ELEMENTS = 100
_PAPER_STARTS = (0, 0, 50, 75, 0, 25, 35, 50, 65, 75, 85, 0)
_PAPER_STOPS = (100, 50, 75, 100, 25, 35, 50, 65, 70, 85, 95, 5)
_ROUNDING_ERROR = 1e-12  # by which the squares of an element's loadings may exceed 1

# The planted modules' sizes among 2,000 genes. They grow in proportion to the number of genes.
_DEFAULT_GENES = 2000
_MODULE_SIZES = (200, 120, 80, 60, 40, 30, 25, 20, 15, 10)
_SMALLEST_MODULE = 5  # the default `min_size` of `tl.modules`
_CORRELATED_MODULES = ((1, 2), (4, 5))
_FACTOR_CORRELATION = 0.5
_GAMMA_SHAPE = 3  # makes counts negative binomial, with variance mean + mean**2 / 3
_CELLS_PER_BLOCK = 2000  # drawn at a time, so that the whole matrix is never dense

_NORMALISED_TOTAL = 1e4  # the counts that scanpy's blood cells are each scaled to
# The sizes of the studies that are simulated from them. The effects are made to be plain to see.
_N_BULK_SAMPLES = 80
_N_DONORS = 8
_N_RESPONDING_GENES = 25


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

    See Also
    --------
    svhc_sc.metrics.onmi : Compare the clusters that were found with the true ones.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.nested_factor_model()
    >>> adata.shape
    (500, 100)
    >>> [len(elements) for elements in adata.uns["true_clusters"].values()]
    [100, 50, 25, 25, 25, 10, 15, 15, 5, 10, 10, 5]
    """
    check_integer("n_records", n_records, 3)
    if n_elements is not None:
        check_integer("n_elements", n_elements, 1)
    if not (0 <= noise <= 1 and (df is None or df > 0)):
        msg = f"`noise` must be between 0 and 1, and `df` positive or None, not {noise} and {df}."
        raise ValueError(msg)

    # P, of shape (elements, factors).
    loadings = np.asarray(loadings, dtype=np.float64)
    if loadings.ndim == 0:
        elements = np.arange(n_elements or _PAPER_ELEMENTS)[:, None]
        edges = np.array([_PAPER_STARTS, _PAPER_STOPS]) * len(elements) / _PAPER_ELEMENTS
        starts, stops = np.floor(edges + 0.5)  # halves go up, where `np.round` goes to the even
        loadings = np.asarray(loadings * ((elements >= starts) & (elements < stops)))
    if loadings.ndim != 2 or n_elements not in (None, len(loadings)):
        msg = f"`loadings` must be a number or of shape (N, factors), not {loadings.shape}."
        raise ValueError(msg)
    communality = np.square(loadings).sum(axis=1)
    if not (communality <= 1 + _ROUNDING_ERROR).all():
        msg = "The squares of each element's `loadings` must sum to at most 1. Lower them."
        raise ValueError(msg)
    n_elements, n_factors = loadings.shape
    if n_records <= n_factors:
        msg = f"{n_factors} orthogonal factors need `n_records` of at least {n_factors + 1}."
        raise ValueError(msg)
    # Up to four matrices of doubles are held at once.
    memory.require(4 * 8 * n_elements * n_records, "This simulation", "Make it smaller.")
    generator = np.random.default_rng(rng)

    def draw(n_variables: int) -> np.ndarray:
        if df is None or np.isinf(df):
            return generator.standard_normal((n_records, n_variables))
        scale = np.sqrt(1 - 2 / df) if df > 2 else 1  # the variance of t is df / (df - 2)
        return scale * generator.standard_t(df, (n_records, n_variables))

    # A: factor scores that are exactly uncorrelated, with mean 0 and variance 1.
    factors = draw(n_factors)
    factors, _ = np.linalg.qr(factors - factors.mean(axis=0))
    factors = factors * np.sqrt(n_records)
    # U: each element's independent part makes up the variance that the factors leave.
    unique_sd = np.sqrt(np.maximum(1 - communality, 0))
    values = factors @ loadings.T + unique_sd * draw(n_elements)
    values = (1 - noise) * values + noise * generator.standard_normal(values.shape)

    names = pd.Index([f"element_{index}" for index in range(n_elements)])
    clusters = {}
    for number, of_factor in enumerate(loadings.T, start=1):
        if of_factor.any():
            clusters[f"factor_{number}"] = names[of_factor != 0].tolist()
    var = pd.DataFrame(index=names)
    return AnnData(values, var=var, varm={"loadings": loadings}, uns={"true_clusters": clusters})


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

    See Also
    --------
    svhc_sc.metrics.onmi : Compare the modules that were found with the true ones.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.planted_modules(n_cells=300)
    >>> adata.shape
    (300, 2000)
    >>> [len(genes) for genes in adata.uns["true_clusters"].values()]
    [200, 120, 80, 60, 40, 30, 25, 20, 15, 10]
    """
    check_integer("n_cells", n_cells, 1)
    check_integer("n_genes", n_genes, 500)
    memory.require(8 * n_cells * n_genes, "This simulation", "Make it smaller.")
    generator = np.random.default_rng(rng)

    # The genes in no module get the number after the last module's, and loadings of 0.
    sizes = np.maximum(np.array(_MODULE_SIZES) * n_genes // _DEFAULT_GENES, _SMALLEST_MODULE)
    n_modules = len(sizes)
    module = np.repeat(np.arange(n_modules + 1), [*sizes, n_genes - sizes.sum()])
    module = generator.permutation(module)
    in_module = module < n_modules
    loadings = np.where(in_module, generator.uniform(0.4, 1.0, n_genes), 0.0)
    # The modules' genes are expressed more highly, and more evenly, than the others.
    log_means = generator.normal(np.where(in_module, -1.0, -1.8), np.where(in_module, 0.7, 1.0))

    independent_sd = np.sqrt(1 - _FACTOR_CORRELATION**2)
    blocks = []
    for start in range(0, n_cells, _CELLS_PER_BLOCK):
        n_in_block = min(_CELLS_PER_BLOCK, n_cells - start)
        factors = generator.standard_normal((n_in_block, n_modules + 1))
        for first, second in _CORRELATED_MODULES:
            shared_part = _FACTOR_CORRELATION * factors[:, first]
            factors[:, second] = shared_part + independent_sd * factors[:, second]
        log_depth = generator.normal(0, 0.35, (n_in_block, 1))
        # E[exp(l * z)] = exp(l**2 / 2) for a standard normal z, so a loading keeps the mean.
        means = np.exp(log_means + log_depth + loadings * factors[:, module] - loadings**2 / 2)
        means *= generator.gamma(_GAMMA_SHAPE, 1 / _GAMMA_SHAPE, means.shape)
        blocks.append(sparse.csr_matrix(generator.poisson(means).astype(np.float32)))

    names = pd.Index([f"gene_{index}" for index in range(n_genes)])
    clusters = {f"module_{x + 1}": names[module == x].tolist() for x in range(n_modules)}
    counts = sparse.vstack(blocks, format="csr")
    return AnnData(counts, var=pd.DataFrame(index=names), uns={"true_clusters": clusters})


def blood(design: Literal["cells", "bulk", "donors"] = "cells") -> AnnData:
    """Counts of 765 genes in blood cells, and two simulated studies made from them.

    The cells and their labels are those of :func:`scanpy.datasets.pbmc68k_reduced`, from 10x
    Genomics (Zheng et al. 2017), with the normalisation undone.

    Parameters
    ----------
    design
        ``"cells"`` are the 700 real cells, with ``cell_type`` and a UMAP. ``"bulk"`` are 80
        simulated samples that mix those types: monocytes rise with ``crp``, and B cells fall with
        ``age``. ``"donors"`` deals the real cells to eight simulated donors and two conditions,
        and adds 25 simulated genes that respond to the treatment in dendritic cells.

    Returns
    -------
    Counts, the same at every call.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> sv.datasets.blood().shape
    (700, 765)
    >>> list(sv.datasets.blood("bulk").obs.columns)
    ['crp', 'age', 'sex']
    >>> list(sv.datasets.blood("donors").obs.columns)
    ['cell_type', 'donor', 'condition']
    """
    check_choice("design", design, ("cells", "bulk", "donors"))
    pbmc = sc.datasets.pbmc68k_reduced()
    if "counts" in pbmc.layers:
        counts = pbmc.layers["counts"].toarray()
    else:  # older versions of scanpy ship only log-normalised values
        total_counts = pbmc.obs[["n_counts"]].to_numpy()  # (cells, 1)
        counts = np.rint(np.expm1(pbmc.raw.X.toarray()) * total_counts / _NORMALISED_TOTAL)
    umap_key = "X_umap" if "X_umap" in pbmc.obsm else "umap"  # scanpy 2 drops the prefix
    cells = AnnData(
        sparse.csr_matrix(counts, dtype=np.float32),
        obs=pbmc.obs[["bulk_labels"]].rename(columns={"bulk_labels": "cell_type"}),
        var=pbmc.var[[]],
        obsm={"X_umap": pbmc.obsm[umap_key]},
    )
    if design == "cells":
        return cells
    simulate = _simulate_bulk if design == "bulk" else _simulate_donors
    return simulate(cells, np.random.default_rng(0))


def _simulate_bulk(cells: AnnData, rng: np.random.Generator) -> AnnData:
    """Mix the cell types' mean profiles, in amounts that follow two of the samples' traits."""
    profiles = cells.to_df().groupby(cells.obs["cell_type"], observed=True).mean()  # (types, genes)
    crp_zscore, age_zscore = rng.normal(size=(2, _N_BULK_SAMPLES))
    obs = pd.DataFrame(index=[f"sample_{index + 1}" for index in range(_N_BULK_SAMPLES)])
    obs["crp"] = np.round(6 + 2 * crp_zscore, 1)
    obs["age"] = np.round(50 + 12 * age_zscore)

    log_abundance = rng.normal(0, 0.7, (_N_BULK_SAMPLES, len(profiles)))
    log_abundance[:, profiles.index.get_loc("CD14+ Monocyte")] += 0.6 * crp_zscore
    log_abundance[:, profiles.index.get_loc("CD19+ B")] -= 0.6 * age_zscore
    n_cells = 100 * np.exp(log_abundance)  # a sample holds about 100 cells of each type
    mean_counts = n_cells @ profiles.to_numpy()

    obs["sex"] = pd.Categorical(rng.choice(["female", "male"], _N_BULK_SAMPLES))  # no effect
    overdispersion = rng.lognormal(0, 0.2, mean_counts.shape)
    counts = rng.poisson(mean_counts * overdispersion)
    return AnnData(counts.astype(np.float32), obs=obs, var=cells.var)


def _simulate_donors(cells: AnnData, rng: np.random.Generator) -> AnnData:
    """Deal the cells to donors and conditions, and add genes that respond to the treatment."""
    # Each donor gives two samples of about equal size: a control, and a treated one.
    sample = rng.permutation(cells.n_obs) % (2 * _N_DONORS)
    donor, condition = np.divmod(sample, 2)
    is_dendritic = (cells.obs["cell_type"] == "Dendritic").to_numpy()
    responds = (condition == 1) & is_dendritic

    response_of_donor = rng.normal(1.5, 0.3, _N_DONORS)
    log_activity = np.where(responds, response_of_donor[donor], 0.0)
    log_activity += rng.normal(0, 0.4, cells.n_obs)

    # The added genes follow each cell's depth, as its real ones do.
    depth = np.asarray(cells.X.mean(axis=1))  # (cells, 1)
    cell_means = np.exp(log_activity)[:, None] * depth
    gene_factors = rng.uniform(0.5, 1.5, _N_RESPONDING_GENES)
    added_counts = sparse.csr_matrix(rng.poisson(cell_means * gene_factors))
    added_names = [f"SIM{index + 1}" for index in range(_N_RESPONDING_GENES)]

    return AnnData(
        sparse.csr_matrix(sparse.hstack([cells.X, added_counts]), dtype=np.float32),
        obs=cells.obs.assign(
            donor=pd.Categorical([f"donor_{index + 1}" for index in donor]),
            condition=pd.Categorical.from_codes(condition, ["control", "treated"]),
        ),
        var=pd.DataFrame(index=[*cells.var_names, *added_names]),
        obsm=cells.obsm,
    )
