"""Data on disk or in Dask, many elements, and groups of cells."""

import os

import anndata
import dask.array as da
import literal
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import zarr
from distributed import Client, LocalCluster
from helpers import assert_same_result, block_values, named, saved
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

import svhc_sc as sv
from svhc_sc._core.data import matrix
from svhc_sc._core.trees import clustering, neighbours

N_CELLS = 1500


def cells(form=sparse.csr_matrix):
    index = np.arange(N_CELLS)
    labels = {"batch": index % 5, "donor": index // 50, "kind": index % 7}
    labels = {name: pd.Categorical(codes.astype(str)) for name, codes in labels.items()}
    adata = named(form(block_values(N_CELLS).astype(np.float32)), keep=index % 600 < 400, **labels)
    adata.var["highly_variable"] = np.arange(24) != 20
    return adata


def in_dask(chunks, form):
    def store(adata, _path):
        dense = da.from_array(adata.X.toarray(), chunks=chunks)
        adata.X = dense.map_blocks(form, meta=form(np.empty((0, 0), np.float32)))
        return adata

    return store


def backed(form):
    def store(adata, path):
        adata.X = form(adata.X.toarray())
        saved(adata, path / "a.h5ad")
        return anndata.read_h5ad(path / "a.h5ad", backed="r")

    return store


def lazy_zarr(adata, path):
    saved(adata, path / "a.zarr")
    return anndata.experimental.read_lazy(path / "a.zarr")


def zarr_dataset(adata, path):
    saved(adata, path / "a.zarr")
    stored = anndata.io.sparse_dataset(zarr.open(path / "a.zarr", mode="r")["X"])
    return anndata.AnnData(stored, obs=adata.obs, var=adata.var)


STORES = {
    "backed sparse": backed(sparse.csr_matrix),
    "backed dense": backed(np.array),
    "lazy zarr": lazy_zarr,
    "zarr dataset": zarr_dataset,
    "dask dense": in_dask((333, 7), np.array),
    "dask csr": in_dask((97, 24), sparse.csr_matrix),
    "dask csc": in_dask(((1, 1200, 299), (10, 14)), sparse.csc_array),
}


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    "options", [{}, {"batch_key": "batch", "mask_obs": "keep"}, {"resample_by": "donor"}], ids=str
)
def test_every_storage_gives_the_same_results(store, options, tmp_path, monkeypatch):
    def analyse(adata):
        sv.tl.svhc(adata, **options)
        sv.tl.modules(adata, **options)
        sv.tl.score_modules(adata)
        sv.tl.svhc(adata, "obs", groupby="kind", key_added="kinds")
        return adata

    expected = analyse(cells())
    monkeypatch.setattr(matrix, "_CHUNK_BYTES", 200_000)
    adata = analyse(STORES[store](cells(), tmp_path))
    assert not matrix.is_in_memory(adata.X)
    for key in ("svhc", "svhc_modules", "kinds"):
        assert_same_result(adata, expected, key)
        assert sv.get.clusters(adata, key) == sv.get.clusters(expected, key)
    scores = (x.obsm["svhc_modules_scores"] for x in (adata, expected))
    np.testing.assert_allclose(*scores, atol=1e-5)
    images = (sv.pl.svhc_heatmap(x, show=False)["heatmap_ax"].images[0] for x in (adata, expected))
    np.testing.assert_allclose(*(image.get_array() for image in images), atol=1e-6)


def test_a_file_is_read_in_chunks(tmp_path, monkeypatch):
    adata, lengths = STORES["backed sparse"](cells(), tmp_path), []
    as_rows = matrix.as_rows
    monkeypatch.setattr(matrix, "_CHUNK_BYTES", 200_000)
    monkeypatch.setattr(matrix, "as_rows", lambda x: lengths.append(x.shape[0]) or as_rows(x))
    sv.tl.svhc(adata)
    assert sum(lengths) == 4 * N_CELLS
    assert max(lengths) < N_CELLS / 3


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        (sparse.csc_matrix, {}, "CSC.*tocsr"),
        (np.array, {"axis": "obs"}, "cannot be streamed.*groupby"),
        (np.array, {"method": "single"}, "cannot be streamed.*to_memory"),
        (np.array, {"pvalue": "au"}, "cannot be streamed.*to_memory"),
        (np.array, {"copy": True}, "copy=True"),
        (lambda x: np.where(x > 3, np.nan, x), {}, "missing values cannot be streamed"),
    ],
)
def test_what_cannot_be_streamed_is_refused(tmp_path, form, options, message):
    adata = backed(form)(cells(), tmp_path)
    with pytest.raises(ValueError, match=message):
        sv.tl.svhc(adata, **options)
    assert not adata.uns


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_survives_a_worker_that_dies(tmp_path):
    def die_in_the_third_pass(block, block_id=None):
        if block_id == (4, 0):
            passes = len(list(tmp_path.glob("pass*")))
            (tmp_path / f"pass{passes}").touch()
            if passes == 2:
                os._exit(1)
        return block

    adata = in_dask((200, 24), sparse.csr_matrix)(cells(), None)
    adata.X = adata.X.map_blocks(die_in_the_third_pass, meta=adata.X._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        sv.tl.svhc(adata, batch_key="batch")
    assert len(list(tmp_path.glob("pass*"))) > 4
    assert_same_result(adata, sv.tl.svhc(cells(), batch_key="batch", copy=True))


@pytest.fixture(scope="class")
def _matrix_free():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clustering, "is_matrix_free", lambda *_, **__: True)
        patch.setattr(neighbours, "_TARGETS", 64)
        yield


@pytest.mark.usefixtures("_matrix_free")
class TestWithoutAMatrix:
    @pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
    @given(
        seed=st.integers(0, 2**32),
        n=st.integers(3, 200),
        metric=st.sampled_from(["pearson", "cosine"]),
        batches=st.booleans(),
    )
    def test_the_tree_is_scipys(self, form, seed, n, metric, batches):
        rng = np.random.default_rng(seed)
        x = (rng.normal(size=(n, 30)) + rng.normal(size=30)) * (rng.random((n, 30)) < 0.3)
        x[:, :3] = rng.normal(size=(n, 3))
        adata = named(form(x))
        adata.var["batch"] = np.arange(30) % 2
        if batches:
            x = x - np.tile(x.reshape(n, 15, 2).mean(axis=1), 15)
        batch_key = "batch" if batches else None
        sv.tl.svhc(adata, "obs", metric=metric, batch_key=batch_key, n_resamples=40)
        expected = hierarchy.linkage(pdist(x, metric.replace("pearson", "correlation")), "average")
        np.testing.assert_allclose(adata.uns["svhc"]["linkage"], expected, atol=1e-9)

    def test_ties(self):
        x = np.random.default_rng(0).normal(size=(4, 20)).repeat(50, axis=0)
        adata = sv.tl.svhc(named(x), "obs", copy=True)
        assert (adata.uns["svhc"]["linkage"][:-3, 2] == 0).all()
        assert min(map(len, sv.get.clusters(adata).values())) == 50

    def test_modules(self, planted):
        assert_same_result(sv.tl.modules(planted, copy=True), planted, "svhc_modules")


@pytest.fixture
def types():
    rng = np.random.default_rng(0)
    code = np.arange(300) % 6
    profiles = rng.normal(size=(3, 80)).repeat(2, axis=0) + 0.3 * rng.normal(size=(6, 80))
    adata = named(profiles[code] + rng.normal(size=(300, 80)))
    names = ["T4", "T8", "unused", "B1", "B2", "M1", "M2"]
    adata.obs["type"] = pd.Categorical.from_codes(code + (code > 1), names)
    adata.obs.loc[["c0", "c1"], "type"] = np.nan
    adata.uns["type_colors"] = [f"C{index}" for index in range(7)]
    sv.tl.svhc(adata, "obs", groupby="type", key_added="types")
    return adata


def test_groups_are_clustered_by_their_means(types):
    means = types.to_df().groupby(types.obs["type"], observed=True).mean()
    np.testing.assert_allclose(
        types.uns["types"]["linkage"], literal.tree(means.T.to_numpy()), atol=1e-9
    )
    flat = sv.get.clusters(types, "types", flat=True)
    assert sorted(map(sorted, flat.values())) == [["B1", "B2"], ["M1", "M2"], ["T4", "T8"]]
    for label, groups in flat.items():
        np.testing.assert_array_equal(types.obs["types"] == label, types.obs["type"].isin(groups))
    assert types.obs["types"][:2].isna().all()
    assert list(types.uns["type_colors"]) == ["C0", "C1", "C3", "C4", "C5", "C6"]
    without_b = types[~types.obs["type"].isin(["B1"])]
    assert ["B2"] in sv.get.clusters(without_b, "types").values()
    axes = sv.pl.svhc_heatmap(without_b, "types", annotate="type", show=False)
    assert axes["heatmap_ax"].images[0].get_array().shape == (5, 5)


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize("form", ["unused", "text", "numbers"])
@pytest.mark.parametrize("reload", [False, True])
def test_scanpy_draws_the_tree_of_groups(types, tmp_path, reload, form):
    if form != "unused":
        labels = types.obs["type"]
        types.obs["type"] = (
            labels.astype(object) if form == "text" else labels.cat.rename_categories(range(6))
        )
        sv.tl.svhc(types, "obs", groupby="type", key_added="types")
    types = saved(types, tmp_path / "a.h5ad") if reload else types
    order = sv.get.clades(types, "types")["members"].iloc[-1]
    for plot in (sc.pl.dotplot, sc.pl.matrixplot):
        axes = plot(types, ["g0", "g1"], "type", dendrogram="types", show=False)
        assert [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()][:6] == order
        assert len(axes["group_extra_ax"].lines) == 5
