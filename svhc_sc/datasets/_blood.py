from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .._core.runtime.arguments import check_choice

_N_SAMPLES, _N_DONORS, _N_RESPONDING = 80, 8, 25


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
    """
    check_choice("design", design, ("cells", "bulk", "donors"))
    source = sc.datasets.pbmc68k_reduced()
    counts = np.rint(np.expm1(source.raw.X.toarray()) * source.obs[["n_counts"]].to_numpy() / 1e4)
    cells = AnnData(
        sparse.csr_matrix(counts, dtype=np.float32),
        obs=source.obs[["bulk_labels"]].rename(columns={"bulk_labels": "cell_type"}),
        var=source.raw.var[[]],
        obsm={"X_umap": source.obsm["X_umap"]},
    )
    if design == "cells":
        return cells
    return (_mixed if design == "bulk" else _treated)(cells, np.random.default_rng(0))


def _mixed(cells: AnnData, rng: np.random.Generator) -> AnnData:
    profiles = cells.to_df().groupby(cells.obs["cell_type"], observed=True).mean()
    crp, age = rng.normal(size=(2, _N_SAMPLES))
    shares = pd.DataFrame(rng.normal(0, 0.7, (_N_SAMPLES, len(profiles))), columns=profiles.index)
    shares["CD14+ Monocyte"] += 0.6 * crp
    shares["CD19+ B"] -= 0.6 * age
    mean = 100 * np.exp(shares.to_numpy()) @ profiles.to_numpy()
    obs = {"crp": np.round(6 + 2 * crp, 1), "age": np.round(50 + 12 * age)}
    obs["sex"] = pd.Categorical(rng.choice(["female", "male"], _N_SAMPLES))
    return AnnData(
        rng.poisson(mean * rng.lognormal(0, 0.2, mean.shape)).astype(np.float32),
        obs=pd.DataFrame(obs, index=[f"sample_{index + 1}" for index in range(_N_SAMPLES)]),
        var=cells.var,
    )


def _treated(cells: AnnData, rng: np.random.Generator) -> AnnData:
    donor, treated = np.divmod(rng.permutation(cells.n_obs) % (2 * _N_DONORS), 2)
    responds = treated * (cells.obs["cell_type"] == "Dendritic").to_numpy()
    activity = responds * rng.normal(1.5, 0.3, _N_DONORS)[donor] + rng.normal(0, 0.4, cells.n_obs)
    mean = np.exp(activity)[:, None] * np.asarray(cells.X.mean(axis=1))
    added = rng.poisson(mean * rng.uniform(0.5, 1.5, _N_RESPONDING))
    names = [*cells.var_names, *(f"SIM{index + 1}" for index in range(_N_RESPONDING))]
    return AnnData(
        sparse.csr_matrix(sparse.hstack([cells.X, sparse.csr_matrix(added)]), dtype=np.float32),
        obs=cells.obs.assign(
            donor=pd.Categorical([f"donor_{index + 1}" for index in donor]),
            condition=pd.Categorical.from_codes(treated, ["control", "treated"]),
        ),
        var=pd.DataFrame(index=names),
        obsm=cells.obsm,
    )
