"""The time and memory of `tl.modules`, beside `tl.svhc` and the peers. Run nothing else."""

import tempfile
import warnings
from functools import partial

import anndata
import numpy as np
import scanpy as sc
from common import in_new_process, normalised, prepared, run_parts, seconds, show
from module_finders import FINDERS, agreement
from scipy import sparse

import svhc_sc as sv


def set_up(adata, tool):
    with warnings.catch_warnings(action="ignore"):  # so few cells leave some genes constant
        tool(adata[:400, :200].copy())
    return partial(tool, adata)


def against_svhc(data):
    adata, rows = prepared(data), []
    for tool in (sv.tl.svhc, sv.tl.modules):
        tool(adata)
        row = {"tool": tool.__name__, "seconds": seconds(partial(tool, adata), 7)}
        rows.append(row | {"extra MB": in_new_process(set_up, adata, tool)["extra MB"]})
    show(rows)


def against_peers(data):
    adata = prepared(data)
    FINDERS["svhc_sc"](adata)
    times = {method: find(adata)[1] for method, find in FINDERS.items()}
    show({"method": x, "seconds": t, "ratio": t / times["svhc_sc"]} for x, t in times.items())


def all_of(data, name):
    """With every gene that is seen at all."""
    adata = anndata.read_h5ad(data / f"{name}.h5ad")
    sc.pp.filter_genes(adata, min_cells=1)
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    return normalised(adata)


def all_genes(data):
    adata = all_of(data, "pbmc3k")
    x = adata.X.toarray().astype(np.float32)
    product, measured = seconds(lambda: x.T @ x, 3), in_new_process(set_up, adata, sv.tl.modules)
    show([measured | {"X.T @ X, s": product, "ratio": measured["seconds"] / product}])
    hela = all_of(data, "hela")
    sv.tl.modules(hela)
    lines = (data / "gene_sets" / "cell_cycle.gmt").read_text().splitlines()
    phases = {line.split("\t")[0]: set(line.split("\t")[2:]) for line in lines}
    show(
        {"hela module": label, "genes": len(genes), "hubs": " ".join(genes[:3])}
        | {phase: len(own & set(genes)) for phase, own in phases.items()}
        for label, genes in sv.get.hubs(hela).items()
    )


def set_up_wide(path):
    adata = anndata.read_h5ad(path)
    find, truth = set_up(adata, sv.tl.modules), [*map(set, adata.uns["true_clusters"].values())]

    def find_and_judge():
        find()
        found = [*map(set, sv.get.hubs(adata).values())]
        return {"modules": len(found), "agreement with the truth": agreement(found, truth)}

    return find_and_judge


def wide(_data):
    """20,000 genes in 100,000 cells: ten planted modules, and genes that follow only the depth."""
    planted, rng = sv.datasets.planted_modules(100_000, 2000), np.random.default_rng(0)
    depth, mean = np.asarray(planted.X.sum(axis=1)), rng.lognormal(-3.5, 1.7, 18_000)
    unrelated = [
        sparse.csr_matrix(rng.poisson(own * mean).astype(np.float32))
        for own in np.array_split(depth / depth.mean(), 100)
    ]
    adata = anndata.AnnData(sparse.hstack([planted.X, sparse.vstack(unrelated)], format="csr"))
    adata.uns = planted.uns
    adata.var_names = [f"gene_{index}" for index in range(adata.n_vars)]
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    del unrelated, normalised(adata).layers["counts"]
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(f"{folder}/wide.h5ad")
        row = in_new_process(set_up_wide, f"{folder}/wide.h5ad")
    show([row | {"genes in a cell": adata.X.nnz / adata.n_obs}])


if __name__ == "__main__":
    run_parts(__doc__, [against_svhc, against_peers, all_genes, wide])
