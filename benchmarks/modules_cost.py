"""The time and memory of `tl.modules`, beside `tl.svhc` and the peers. Run nothing else."""

import warnings
from functools import partial

import anndata
import numpy as np
import scanpy as sc
from common import in_new_process, normalised, prepared, run_parts, seconds, show
from module_finders import FINDERS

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


if __name__ == "__main__":
    run_parts(__doc__, [against_svhc, against_peers, all_genes])
