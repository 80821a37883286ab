"""Trees of samples: their match with published groups, their false rate and power, their cost."""

import sys
from functools import partial

import anndata
import numpy as np
import pandas as pd
from common import HERE, prepared, run_parts, seconds, show
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv

sys.path.insert(0, str(HERE.parent / "tests"))
from simulations import cohort

STUDIES = {
    "mammary": "CellType",
    "yeast_snf2": "strain",
    "fission": "time",
    "bladder": "cancer",
    "golub72": "leukaemia",
    "srbct": "tumour",
    "breast_tcga": "subtype",
    "su_tissues": "tissue",
    "liver_toxicity": "group",
    "ubilength": "condition",
}


def flat(adata, **options):
    """An unassigned sample is a cluster of its own."""
    sv.tl.svhc(adata, "obs", **options)
    labels = adata.obs["svhc"].astype(str)
    return labels.where(labels != "unassigned", adata.obs_names + " alone")


def plain(x, n_clusters, n_genes):
    centred = np.nan_to_num(x - np.nanmean(x, axis=0))
    centred = centred[:, np.argsort(-centred.var(axis=0))[:n_genes]]
    tree = hierarchy.linkage(centred, "average", "correlation")
    return hierarchy.fcluster(tree, n_clusters, "maxclust")


def studies(data):
    rows = {}
    for name, column in STUDIES.items():
        adata = anndata.read_h5ad(data / f"{name}.h5ad")
        if np.nanmax(adata.X) > 1000:
            sv.pp.normalize_bulk(adata)
        truth = adata.obs[column].astype(str)
        found = {
            "flat": flat(adata),
            "zero_center=False": flat(adata, zero_center=False),
            "n_clusters": flat(adata, n_clusters=truth.nunique()),
            "SciPy, all genes": plain(adata.X, truth.nunique(), None),
            "SciPy, 2,000 genes": plain(adata.X, truth.nunique(), 2000),
        }
        rows[name] = {method: adjusted_rand_score(truth, x) for method, x in found.items()}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    show(table.round(2).reset_index())


def nulls(_data):
    """The percent of 100 single populations that get several clusters."""
    rows = []
    for shape in ("normal", "heavy", "skewed", "gradient"):
        row = {"shape": shape}
        for n in (6, 12, 40, 100):
            found = (flat(cohort(seed, [n], shape), n_resamples=200) for seed in range(100))
            row[n] = sum((labels.value_counts() > 1).sum() > 1 for labels in found)
        rows.append(row)
    show(rows)


def power(_data):
    """The mean match of the flat column in 20 runs, by how much the groups differ in each gene.

    In brackets is that of SciPy's tree, cut at the true number.
    """
    rows = []
    for sizes in ([3, 3], [6, 6], [20, 20], [50, 5], [4] * 4, [25] * 4):
        row = {"sizes": sizes}
        for effect in (0.6, 0.9, 1.5):
            cohorts = [cohort(seed, sizes, effect=effect) for seed in range(20)]
            matches = [
                [
                    adjusted_rand_score(x.obs["group"], found)
                    for found in (flat(x), plain(x.X, len(sizes), None))
                ]
                for x in cohorts
            ]
            row[effect] = "{:.2f} ({:.2f})".format(*np.mean(matches, axis=0))
        rows.append(row)
    show(rows)


def cost(data):
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(-2.5, 1, 200) + rng.normal(0, 1, (12, 200)))
    many = sparse.csr_matrix(np.log1p(rng.poisson(rate[np.arange(50_000) % 12])), dtype=np.float32)
    cases = {
        "12 samples": cohort(0, [6, 6], effect=1, n_genes=20_000),
        "breast_tcga": anndata.read_h5ad(data / "breast_tcga.h5ad"),
        "cell_lines": prepared(data, "cell_lines"),
        "pbmc3k": prepared(data),
        "50,000 cells": anndata.AnnData(many),
    }
    rows = []
    for name, adata in cases.items():
        row = {"data": name, "shape": adata.shape}
        for zero_center in (False, True):
            call = partial(sv.tl.svhc, adata, "obs", zero_center=zero_center)
            row[f"zero_center={zero_center}, s"] = seconds(call, 3 if adata.n_obs < 10_000 else 1)
        rows.append(row)
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [studies, nulls, power, cost])
