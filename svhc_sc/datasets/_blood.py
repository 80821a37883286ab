"""Real blood cells, and two studies simulated from them."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .._core.runtime.arguments import check_choice

_NORMALISED_TOTAL = 1e4  # the counts that scanpy's copy scales each cell to

# The sizes of the simulated studies. Their effects, below, are made up to be plain to see.
_N_BULK_SAMPLES = 80
_N_DONORS = 8
_N_RESPONDING_GENES = 25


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
    cells = _real_cells()
    if design == "cells":
        return cells
    rng = np.random.default_rng(0)
    if design == "bulk":
        return _simulate_bulk(cells, rng)
    return _simulate_donors(cells, rng)


def _real_cells() -> AnnData:
    pbmc = sc.datasets.pbmc68k_reduced()
    umap_key = "X_umap" if "X_umap" in pbmc.obsm else "umap"  # scanpy 2 drops the prefix
    return AnnData(
        sparse.csr_matrix(_counts(pbmc), dtype=np.float32),
        obs=pbmc.obs[["bulk_labels"]].rename(columns={"bulk_labels": "cell_type"}),
        var=pbmc.var[[]],
        obsm={"X_umap": pbmc.obsm[umap_key]},
    )


def _counts(pbmc: AnnData) -> np.ndarray:
    if "counts" in pbmc.layers:
        return pbmc.layers["counts"].toarray()
    # Older versions of scanpy ship only log-normalised values.
    total_counts = pbmc.obs[["n_counts"]].to_numpy()  # (cells, 1)
    return np.rint(np.expm1(pbmc.raw.X.toarray()) * total_counts / _NORMALISED_TOTAL)


def _simulate_bulk(cells: AnnData, rng: np.random.Generator) -> AnnData:
    """Mix the cell types' mean profiles, in amounts that follow two of the samples' traits."""
    profiles = cells.to_df().groupby(cells.obs["cell_type"], observed=True).mean()  # (types, genes)
    crp_zscore, age_zscore = rng.normal(size=(2, _N_BULK_SAMPLES))

    # A sample holds about 100 cells of each type.
    log_abundance = pd.DataFrame(
        rng.normal(0, 0.7, (_N_BULK_SAMPLES, len(profiles))), columns=profiles.index
    )
    log_abundance["CD14+ Monocyte"] += 0.6 * crp_zscore
    log_abundance["CD19+ B"] -= 0.6 * age_zscore
    n_cells = 100 * np.exp(log_abundance.to_numpy())  # (samples, types)
    mean_counts = n_cells @ profiles.to_numpy()

    obs = pd.DataFrame(
        {
            "crp": np.round(6 + 2 * crp_zscore, 1),
            "age": np.round(50 + 12 * age_zscore),
            "sex": pd.Categorical(rng.choice(["female", "male"], _N_BULK_SAMPLES)),  # no effect
        },
        index=[f"sample_{index + 1}" for index in range(_N_BULK_SAMPLES)],
    )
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
