"""Many cells, from memory, disk and Dask; many elements; and the distance to the limit."""

import tempfile
from functools import partial
from unittest import mock

import anndata
import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
from common import OUTPUT, dense, in_new_process, prepared, run_parts, seconds, show
from many_cells import more_cells, warm_up
from matplotlib import pyplot as plt
from scipy import sparse
from threadpoolctl import threadpool_limits

import svhc_sc as sv
from svhc_sc._adata.input.select import select
from svhc_sc._adata.input.study import read_values
from svhc_sc._core.runtime.workers import Workers
from svhc_sc._core.trees import clustering
from svhc_sc._core.validation import clades
from svhc_sc._core.validation.options import Options

matplotlib.use("agg")


def cells(data):
    source, rows = prepared(data), []
    warm_up(source)
    for n in (2_100, 6_600, 21_000, 66_000, 210_000):
        adata, repeats = more_cells(source, n), 3
        svhc = partial(sv.tl.svhc, adata)
        row = {"cells": n, "svhc, 1 core": seconds(partial(svhc, n_jobs=1), repeats)}
        row["svhc, 2 cores"] = seconds(svhc, repeats)
        row["modules, 2 cores"] = seconds(partial(sv.tl.modules, adata), repeats)
        rows.append(row | {"speed-up": row["svhc, 1 core"] / row["svhc, 2 cores"]})
    show(rows)
    ax = (
        pd.DataFrame(rows)
        .set_index("cells")
        .iloc[:, :3]
        .plot(loglog=True, marker="o", figsize=(5, 3.5))
    )
    ax.set(ylabel="seconds", title="2,000 genes, 1,000 resamples")
    plt.savefig(OUTPUT / "scaling.png", dpi=120, bbox_inches="tight")


def limit(data):
    """The bootstrap against one product of the data with 1,000 columns of counts, on one core."""
    source, rows = prepared(data), []
    for name, adata in (
        ("pbmc3k, sparse", source),
        ("21,000 cells, sparse", more_cells(source, 21_000)),
        ("pbmc3k, dense", anndata.AnnData(dense(source.X).astype(np.float32))),
        ("as large, no zeros", embedding(*source.shape)),
    ):
        counts = np.random.default_rng(0).poisson(1, (adata.n_obs, 1000)).astype(np.float32)
        options, workers = Options(1000, 0.05, "bh", None, 0), Workers()
        with threadpool_limits(1):
            values = read_values(adata, "X", workers, normalize=False)
            selected = select(adata, values, workers, axis="var", use="X")
            checked = clades.prepare_run(selected.data, options, workers)
            bootstrap = partial(options.test.run, clades.tree_to_test(checked, options, workers))
            ours, product = seconds(bootstrap, 5), seconds(partial(adata.X.T.dot, counts), 5)
        rows.append(
            {"data": name, "bootstrap, s": ours, "product, s": product, "ratio": ours / product}
        )
    show(rows)


def storage(data):
    adata, rows = more_cells(prepared(data), 30_000), []
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(f"{folder}/a.h5ad")
        adata.write_zarr(f"{folder}/a.zarr")
        forms = {
            "backed h5ad": anndata.read_h5ad(f"{folder}/a.h5ad", backed="r"),
            "lazy zarr": anndata.experimental.read_lazy(f"{folder}/a.zarr"),
            "dense Dask": anndata.AnnData(da.from_array(adata.X.toarray(), (7001, 300)), adata.obs),
        }
        for tool, key in ((sv.tl.svhc, "svhc"), (sv.tl.modules, "svhc_modules")):
            tool(adata)
            for name, other in forms.items():
                row = {"tool": key, "storage": name, "seconds": seconds(partial(tool, other))}
                ours, theirs = adata.uns[key], other.uns[key]
                row["same tree"] = np.array_equal(ours["linkage"][:, :2], theirs["linkage"][:, :2])
                difference = (ours["clades"]["pvalue"] - theirs["clades"]["pvalue"]).abs()
                rows.append(row | {"largest p difference": difference.max()})
    show(rows)


def embedding(n_cells, n_features=100):
    """Twenty overlapping groups, with the falling variances of principal components."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, n_features))[rng.integers(20, size=n_cells)]
    x = (x + rng.normal(size=x.shape)) / np.sqrt(1 + np.arange(n_features) / 5)
    return anndata.AnnData(x.astype(np.float32))


def set_up_many():
    sv.tl.svhc(embedding(200), "obs")
    return partial(sv.tl.svhc, embedding(50_000), "obs")


def elements(_data):
    rows = []
    for n, n_features in (
        (2000, 100),
        (4000, 100),
        (8000, 100),
        (16000, 100),
        (8000, 800),
        (16000, 1600),
    ):
        adata, row, trees = embedding(n, n_features), {"cells": n, "features": n_features}, []
        for name, free in (("with a matrix, s", False), ("without, s", True)):
            with mock.patch.object(clustering, "is_matrix_free", return_value=free):
                row[name] = seconds(partial(sv.tl.svhc, adata, "obs", n_resamples=64))
            trees.append(adata.uns["svhc"]["linkage"])
        rows.append(row | {"same tree": np.allclose(*trees, rtol=0, atol=1e-9)})
    show(rows)
    show([{"cells": 50_000, "features": 100, **in_new_process(set_up_many)}])


def set_up_heatmap(path, values):
    adata = anndata.read_h5ad(path)

    options = {} if values == "default" else {"values": values}

    def draw():
        sv.pl.svhc_heatmap(adata, show=False, **options)
        plt.savefig(OUTPUT / f"large_{values}.pdf")

    return draw


def heatmap(_data):
    adata, rows = sv.datasets.planted_modules(3000, 15_000), []
    adata.X = sparse.csr_matrix(adata.X.log1p())
    sv.tl.svhc(adata)
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(f"{folder}/a.h5ad")
        for values in ("default", "correlation", "expression"):
            row = {"values": values, **in_new_process(set_up_heatmap, f"{folder}/a.h5ad", values)}
            rows.append(row | {"PDF, MB": (OUTPUT / f"large_{values}.pdf").stat().st_size / 1e6})
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [limit, cells, storage, elements, heatmap])
