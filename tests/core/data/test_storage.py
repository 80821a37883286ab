"""Data on disk or in Dask."""

import os
from functools import cache

import anndata
import cloudpickle
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import simulations
import zarr
from distributed import Client, LocalCluster
from helpers import assert_same_result, block_values, named, write_data
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.data import matrix
from svhc_sc._core.data import passes as on_dask

N_CELLS = 1300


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
        write_data(adata, path / "a.h5ad")
        return anndata.read_h5ad(path / "a.h5ad", backed="r")

    return store


def lazy_zarr(adata, path):
    write_data(adata, path / "a.zarr")
    return anndata.experimental.read_lazy(path / "a.zarr")


def zarr_dataset(adata, path):
    write_data(adata, path / "a.zarr")
    stored = anndata.io.sparse_dataset(zarr.open(path / "a.zarr", mode="r")["X"])
    return anndata.AnnData(stored, obs=adata.obs, var=adata.var)


STORES = {
    "backed sparse": backed(sparse.csr_matrix),
    "backed dense": backed(np.array),
    "lazy zarr": lazy_zarr,
    "zarr dataset": zarr_dataset,
    "dask dense": in_dask((333, 7), np.array),
    "dask csr": in_dask((97, 24), sparse.csr_matrix),
    "dask csc": in_dask(((1, 1100, 199), (10, 14)), sparse.csc_array),
}


def heatmap_values(adata):
    return sv.pl.svhc_heatmap(adata, show=False)["heatmap_ax"].images[0].get_array()


def analyse(adata, options):
    sv.tl.svhc(adata, n_resamples=128, **options)
    sv.tl.modules(adata, n_resamples=128, **options)
    sv.tl.score_modules(adata)
    sv.tl.module_coexpression(adata, "kind")
    sv.tl.svhc(adata, "obs", groupby="kind", key_added="kinds", n_resamples=128)
    return adata


OPTIONS = {
    "plain": {},
    "adjusted": {"batch_key": "batch", "mask_obs": "keep", "covariates": "kind"},
    "donors": {"resample_by": "donor"},
}


@cache
def in_memory(kind):
    """What one kind of options gives for data in memory."""
    adata = analyse(cells(), OPTIONS[kind])
    return adata, heatmap_values(adata)


# Options meet a storage only as chunks from a file or from Dask, so each kind gets both.
@pytest.mark.parametrize(
    ("kind", "store"),
    [
        *(("adjusted", store) for store in STORES),
        ("plain", "backed dense"),
        ("plain", "dask csr"),
        ("donors", "backed sparse"),
        ("donors", "dask dense"),
    ],
)
def test_every_storage_gives_the_same_results(kind, store, tmp_path, monkeypatch):
    expected, expected_heatmap = in_memory(kind)
    monkeypatch.setattr(matrix, "_CHUNK_BYTES", 200_000)
    adata = analyse(STORES[store](cells(), tmp_path), OPTIONS[kind])
    assert not matrix.is_in_memory(adata.X)
    for key in ("svhc", "svhc_modules", "kinds"):
        assert_same_result(adata, expected, key)
        assert sv.get.clusters(adata, key) == sv.get.clusters(expected, key)
    scores = (x.obsm["svhc_modules_scores"] for x in (adata, expected))
    np.testing.assert_allclose(*scores, atol=1e-5)
    np.testing.assert_allclose(heatmap_values(adata), expected_heatmap, atol=1e-6)
    tables = (x.uns["svhc_modules_coexpression"]["table"] for x in (adata, expected))
    pd.testing.assert_frame_equal(*tables, atol=1e-4)
    edges = (sv.get.network(x)["correlation"] for x in (adata, expected))
    np.testing.assert_allclose(*edges, atol=1e-5)


@pytest.mark.parametrize(
    ("tool", "donor_key", "n_passes"),
    [(sv.tl.svhc, None, 4), (sv.tl.modules, False, 6), (sv.tl.modules, None, 7)],
)
def test_a_file_is_read_in_chunks(tmp_path, monkeypatch, tool, donor_key, n_passes):
    adata, lengths = STORES["backed sparse"](cells(), tmp_path), []
    as_rows = matrix.as_rows
    monkeypatch.setattr(matrix, "_CHUNK_BYTES", 200_000)
    monkeypatch.setattr(matrix, "as_rows", lambda x: lengths.append(x.shape[0]) or as_rows(x))
    tool(adata, donor_key=donor_key)
    assert sum(lengths) == n_passes * N_CELLS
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


@pytest.mark.parametrize("options", [{}, {"batch_key": "batch", "resample_by": "donor"}], ids=str)
def test_a_dask_task_is_sent_nothing_of_other_cells(options, monkeypatch):
    def sent(n_cells):
        index, sizes, run = np.arange(n_cells), [], on_dask._run

        def measured(job, grid, records):
            sizes.append((len(cloudpickle.dumps(job)), len(cloudpickle.dumps(records))))
            return run(job, grid, records)

        labels = {"batch": index % 3, "donor": index % 400, "kind": index % 4}
        adata = named(da.from_array(np.tile(block_values(800), (n_cells // 800, 1)), 400), **labels)
        # One thread, as in a client: numba cannot pickle a kernel for the first time in two.
        with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
            patch.setattr(on_dask, "_run", measured)
            patch.setattr(on_dask, "_TASK_RECORDS", 400)
            sv.tl.svhc(adata, n_resamples=64, **options)
            sv.tl.svhc(adata, "obs", groupby="kind", key_added="kinds", n_resamples=64)
            sv.tl.modules(adata, n_resamples=64, **options)
        return np.max(sizes, axis=0), np.min(sizes, axis=0)

    for few, many in zip(sent(1600), sent(6400), strict=True):
        assert (many < 1.1 * few + 1000).all()


@pytest.mark.parametrize("chunks", [None, (50, 24), (240, 7), (240, 24)], ids=str)
def test_a_masked_value_is_missing_in_any_storage(chunks):
    x = block_values() + np.random.default_rng(0).random((240, 24)) / 10
    x[::20, :4] = -999
    masked, holes = np.ma.masked_equal(x, -999), np.where(x == -999, np.nan, x)
    stored = masked if chunks is None else da.from_array(masked, chunks, asarray=False)
    adata, expected = (named(y, kind=np.arange(240) % 5) for y in (stored, holes))
    reference = sv.tl.modules(expected, copy=True)
    for each in (adata, expected):
        sv.tl.svhc(each, "obs", groupby="kind", key_added="kinds")
        sv.tl.score_modules(each, reference=reference)
        each.obsm["embedding"] = each.X
        sv.tl.svhc(each, "obs", use="obsm.embedding", n_resamples=40)
    assert_same_result(adata, expected)
    np.testing.assert_allclose(*(x.uns["kinds"]["linkage"] for x in (adata, expected)))
    np.testing.assert_allclose(*(x.obsm["svhc_modules_scores"] for x in (adata, expected)), 0, 1e-6)
    if chunks is None:
        assert_same_result(*(sv.tl.svhc(x[:200], copy=True) for x in (adata, expected)))
    else:
        with pytest.raises(ValueError, match="missing values cannot be streamed"):
            sv.tl.svhc(adata)


@pytest.mark.parametrize("store", ["backed sparse", "dask dense"])
def test_depth_and_missing_values_stream_for_modules(store, tmp_path):
    adata, _ = simulations.counts(0, 700, n_genes=250)
    adata.X.data[::97] = np.nan
    expected = sv.tl.modules(adata, copy=True)
    adata = (
        STORES[store](adata, tmp_path) if "backed" in store else in_dask(200, np.array)(adata, None)
    )
    sv.tl.modules(adata)
    assert adata.uns["svhc_modules"]["params"]["adjust_depth"] is True
    assert sv.get.hubs(adata) == sv.get.hubs(expected) != {}
    with pytest.raises(ValueError, match="spearman.*cannot be streamed"):
        sv.tl.modules(adata, metric="spearman")
