"""`tl.modules` beside cNMF, ICA, WGCNA and Hotspot on real data.

The peers take most of an hour, so their modules are kept in output/peers. Delete it to rerun them.
"""

import json
from itertools import combinations

import anndata
import numpy as np
import pandas as pd
from common import OUTPUT, dense, normalised, prepared, read_lung, run_parts, sc, show
from module_finders import (
    FINDERS,
    NEED_COUNTS,
    SEEDED,
    agreement,
    best_jaccard,
    is_single_cell,
    ours,
)
from scipy import sparse
from sklearn.decomposition import NMF

import svhc_sc as sv

SINGLE_CELL = ("pbmc3k", "kang_ifnb_2k", "mouse_pancreas", "endocrinogenesis", "cell_lines")
TYPED = (*SINGLE_CELL[:3], "pdac_tumour", "pbmc_3chemistries", "paul_myeloid")
LIBRARIES = ("hallmark", "meta_programs", "cell_markers", "cell_cycle")


def known_sets(data, libraries, genes):
    texts = ((data / "gene_sets" / f"{name}.gmt").read_text() for name in libraries)
    lines = (line.upper().split("\t")[2:] for text in texts for line in text.splitlines())
    return [own for own in (set(line) & genes for line in lines) if 5 <= len(own) <= 300]


def match_with_known(found, known):
    recovery = best_jaccard(known, found)
    relevance = best_jaccard(found, known)
    return 2 * recovery * relevance / (recovery + relevance or 1)


def modules_of(method, name, adata, part="all", seed=0):
    """Of all records or of one half, on the genes that vary there."""
    path = OUTPUT / "peers" / f"{method}-{name}-{part}-{seed}.json"
    if path.exists():
        return [set(genes) for genes in json.loads(path.read_text())]
    if part != "all":
        adata = adata[np.random.default_rng(0).permutation(adata.n_obs) % 2 == part]
    found, _ = FINDERS[method](adata[:, np.ptp(dense(adata.X), axis=0) > 0].copy(), seed)
    if method != "svhc_sc":
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps([sorted(genes) for genes in found]))
    return found


def judge(data, name, libraries):
    adata = (
        prepared(data, name) if name in SINGLE_CELL else anndata.read_h5ad(data / f"{name}.h5ad")
    )
    adata.var_names = adata.var_names.str.upper()
    adata.var_names_make_unique()
    known = known_sets(data, libraries, set(adata.var_names))
    for method in FINDERS:
        if is_single_cell(adata) or method not in NEED_COUNTS:
            found = modules_of(method, name, adata)
            row = {"data": name, "method": method, "modules": len(found)}
            row["known"] = match_with_known(found, known)
            if method in SEEDED:
                row["seeds"] = agreement(found, modules_of(method, name, adata, seed=1))
            halves = (modules_of(method, name, adata, part) for part in (0, 1))
            yield row | {"halves": agreement(*halves)}


def single_cells(data):
    table = pd.DataFrame([row for name in SINGLE_CELL for row in judge(data, name, LIBRARIES)])
    show(table)
    show(table.groupby("method", sort=False).mean(numeric_only=True).reset_index())


def ecoli(data):
    show(judge(data, "ecoli", ["ecoli_regulons"]))


def kang(data):
    adata = prepared(data, "kang_ifnb_2k")
    sv.tl.modules(adata)
    traits = sv.tl.module_traits(adata, "condition", donor_key="donor").set_index("module")
    kept = sv.tl.module_preservation(prepared(data, subset=False), adata)
    show(
        {
            "module": label,
            "genes": len(genes),
            "hubs": " ".join(genes[:3]),
            "stim effect": traits["effect"][label],
            "stim q": traits["pvalue_adj"][label],
            "pbmc3k effect": kept["effect"][label],
            "preserved": kept["preserved"][label],
        }
        for label, genes in sv.get.hubs(adata).items()
    )
    by_donor = [ours(adata, seed, resample_by="donor")[0] for seed in range(10)]
    print("With resample_by='donor', modules in ten seeds:", [len(run) for run in by_donor])
    print("ISG15 is in one:", sum(any("ISG15" in module for module in run) for run in by_donor))


def other_data(data):
    """Agreement on data that has no known sets here."""
    liver = anndata.read_h5ad(data / "liver_female.h5ad")
    sets = {"liver": liver, "lung": read_lung(data / "lung.csv"), "hela": prepared(data, "hela")}
    rows = []
    for name, adata in sets.items():
        runs = [ours(adata, seed)[0] for seed in range(4)]
        half = np.random.default_rng(0).permutation(adata.n_obs) % 2 == 0
        row = {"data": name, "modules": len(runs[0])}
        row["seeds"] = np.mean([agreement(*pair) for pair in combinations(runs, 2)])
        rows.append(
            row | {"halves": agreement(*(ours(adata, mask_obs=x)[0] for x in (half, ~half)))}
        )
    show(rows)


def types(data):
    """How closely the best module's score, and NMF's best component, follow each cell type."""
    rows = []
    for name in TYPED:
        adata = anndata.read_h5ad(data / f"{name}.h5ad")
        adata = adata[adata.obs["cell_type"].notna()].copy()
        adata.X = sparse.csr_matrix(adata.X, dtype=np.float32)
        sc.pp.filter_genes(adata, min_cells=5)
        adata.layers["counts"] = adata.X.copy()
        normalised(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars), subset=True)
        sv.tl.modules(adata)
        sv.tl.score_modules(adata)
        scores = adata.obsm["svhc_modules_scores"]
        counts = adata.layers["counts"].toarray()
        nmf = NMF(scores.shape[1], init="nndsvd", max_iter=100, random_state=0)
        usage = pd.DataFrame(nmf.fit_transform(counts / counts.std(axis=0)), adata.obs_names)
        usage = usage.div(usage.sum(axis=1), axis=0)
        for _, is_type in pd.get_dummies(adata.obs["cell_type"], dtype=float).items():
            best = {"svhc_sc": scores.corrwith(is_type).max(), "NMF": usage.corrwith(is_type).max()}
            rows.append({"data": name, "cells": is_type.sum(), **best})
    table = pd.DataFrame(rows).query("cells >= 7")
    means = {"all": table.groupby("data").mean(), "rare": table.query("cells <= 35")}
    show({"types": name, **rows[["svhc_sc", "NMF"]].mean()} for name, rows in means.items())


if __name__ == "__main__":
    run_parts(__doc__, [single_cells, ecoli, other_data, kang, types])
