"""Which embedding `tl.populations` tests when none is named."""

import anndata
import dask.array
import numpy as np
import pytest
import scanpy as sc
from helpers import named, untouched
from scipy import sparse

import svhc_sc as sv

BATCH = np.arange(200) % 2


@pytest.fixture
def batches():
    """One cell type in two batches, with a PCA that shows them."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 80)) + 1.5 * rng.normal(size=(2, 80))[BATCH]
    adata = named(x * rng.uniform(1, 3, 80), batch=BATCH.astype(str))
    sc.pp.pca(adata, 10)
    return adata


def without_batches(values):
    return values - np.array([values[k == BATCH].mean(axis=0) for k in (0, 1)])[BATCH]


def outcome(adata, **options):
    sv.tl.populations(adata, **options)
    return adata.uns["svhc_populations"]["params"]["use"], adata.obs["svhc_populations"].nunique()


@pytest.mark.parametrize("key", ["X_pca_harmony", "X_scVI", "integrated.rpca", "X_pca"])
def test_an_integrated_embedding_is_used_even_in_a_subset(batches, key):
    for other in ("X_umap_harmony", "_scvi_extra_covs", "X_pca_unintegrated"):
        batches.obsm[other] = batches.obsm["X_pca"]
    batches.obsm[key] = without_batches(batches.obsm["X_pca"])
    assert outcome(batches) == outcome(batches[:160].copy()) == (f"obsm.{key}", 1)
    assert outcome(batches, use="X") == ("X", 2)


def test_among_several_the_neighbours_decide(batches):
    for key in ("X_harmony", "X_scanorama", "latent", "X_umap"):
        batches.obsm[key] = without_batches(batches.obsm["X_pca"])
    batches.uns["neighbors"] = {"connectivities_key": "c", "params": {"use_rep": "X_umap"}}
    with untouched(batches), pytest.raises(ValueError, match="'X_harmony', 'X_scanorama'"):
        sv.tl.populations(batches)
    batches.uns["neighbors"]["params"]["use_rep"] = "latent"
    assert outcome(batches) == ("obsm.latent", 1)


@pytest.mark.parametrize("key", ["X_pca", "pca"])
@pytest.mark.parametrize("scaled", ["never", "before", "after"])
def test_a_pca_is_used_until_it_is_stale(batches, key, scaled):
    del batches.obsm["X_pca"], batches.varm["PCs"]
    logs = batches.X.copy()
    if scaled == "before":
        sc.pp.scale(batches)
    sc.pp.pca(batches, 10)
    if key == "pca":  # as scanpy 2 stores it
        batches.obsm[key] = batches.obsm.pop("X_pca")
        batches.varm[key] = batches.varm.pop("PCs")
    batches.X = logs
    if scaled == "after":
        sc.pp.scale(batches)
    batches.obsm[key][:, 1] *= -1
    assert outcome(batches) == (f"obsm.{key}", 2)
    assert outcome(batches, mask_obs=BATCH == 0) == outcome(batches[BATCH == 0].copy()) == ("X", 1)
    batches.X = without_batches(batches.X)
    assert outcome(batches) == ("X", 1)


def test_a_pca_of_counts_is_stale_but_not_one_of_their_logs(batches):
    counts = np.random.default_rng(0).poisson(np.exp(batches.X / 4)).astype(np.float32)
    for values, expected in ((counts, "X"), (np.log1p(counts), "obsm.X_pca")):
        batches.X = values
        sc.pp.pca(batches, 10)
        batches.X = counts
        assert outcome(batches)[0] == expected
        assert outcome(batches, normalize=False)[0] == "obsm.X_pca"


@pytest.mark.parametrize("storage", ["backed", "sparse backed", "dask", "lazy"])
def test_out_of_memory_a_stale_pca_is_refused(batches, tmp_path, storage):
    def stored(x, path):
        adata = batches.copy()
        if storage == "dask":
            adata.X = dask.array.from_array(x, chunks=(50, 80))
            return adata
        adata.X = x if storage == "backed" else sparse.csr_matrix(x)
        with anndata.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(path)
        if storage == "lazy":
            return anndata.experimental.read_lazy(path)
        return anndata.read_h5ad(path, backed="r")

    fresh = stored(batches.X, tmp_path / "a.h5ad")
    sv.tl.populations(fresh)
    assert fresh.uns["svhc_populations"]["params"]["use"] == "obsm.X_pca"
    with pytest.raises(ValueError, match="before the data changed.*use='X_pca'"):
        sv.tl.populations(stored(without_batches(batches.X), tmp_path / "b.h5ad"))


@pytest.mark.parametrize("key", ["X_umap", "tsne", "X_draw_graph_fa", "X_scVI_MDE"])
def test_a_layout_is_refused(batches, key):
    batches.obsm[key] = batches.obsm["X_pca"][:, :3]
    with untouched(batches):
        with pytest.raises(ValueError, match="is a layout"):
            sv.tl.populations(batches, use=key)
        with pytest.raises(ValueError, match="is a layout"):
            sv.tl.svhc(batches, "obs", use=f"obsm.{key}")
