"""`tl.modules` warns of repeated samples and smoothed data, and of nothing else."""

import anndata
import numpy as np
import pytest
from helpers import cluster_sets, saved
from simulations import bulk, smoothed, visits

import svhc_sc as sv

KEY = "svhc_modules"


def told(adata, **options):
    sv.tl.modules(adata, n_resamples=50, **options)
    assert cluster_sets(adata, KEY)  # or else nothing is checked
    return " ".join(adata.uns[KEY]["warnings"])


@pytest.mark.parametrize(("n_patients", "n_visits", "likeness"), [(20, 4, 0.75), (30, 3, 1.0)])
def test_the_patients_column_is_named(n_patients, n_visits, likeness):
    adata = visits(0, n_patients, n_visits, likeness)
    adata.obs = adata.obs.rename(columns={"patient": "x"})
    adata.obs["patient"] = np.arange(adata.n_obs) % 10  # a misleading name
    with pytest.warns(UserWarning, match="Pass resample_by='x'"):
        told(adata)


@pytest.mark.parametrize("cure", ["resample_by", "batch_key", "covariates"])
def test_a_design_that_is_declared_is_not_warned_of(cure):
    assert not told(visits(0), **{cure: "patient"})


def test_repeats_without_a_column():
    adata = visits(0)
    adata.obs = adata.obs[[]]
    assert "sets of near duplicates" in told(adata)


def test_a_program_that_differs_between_patients_is_no_repeat():
    adata = visits(0, likeness=0)
    adata.X[:, :15] += np.random.default_rng(1).normal(0, 3, (20, 1)).repeat(4, axis=0)
    assert not told(adata)


@pytest.mark.parametrize("how", ["low rank", "diffusion"])
def test_data_without_noise(how):
    with pytest.warns(UserWarning, match="looks smoothed or imputed"):
        told(smoothed(0, how))


def test_averaged_neighbours():
    assert "may be smoothed or imputed" in told(smoothed(0, "neighbours"))
    assert not told(bulk(0, 300, sizes=(15,), n_genes=150)[0])


@pytest.mark.parametrize("storage", ["backed", "dask"])
def test_streamed_data_is_checked_too(storage, tmp_path):
    adata = visits(0, n_patients=110)
    if storage == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(220, -1))
    else:
        saved(adata, tmp_path / "a.h5ad")
        adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    with pytest.warns(UserWarning, match="resample_by='patient'"):
        told(adata)
