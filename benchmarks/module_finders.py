"""`tl.modules` and its peers behind one interface: (data, seed) → (sets of genes, seconds)."""

import time
import warnings

import numpy as np
from common import dense, python_peer, r_peer
from scipy import sparse, stats
from sklearn.decomposition import FastICA

import svhc_sc as sv

LEAST_SIZE = 10  # the tree cutters are told the size of the smallest planted module


def is_single_cell(adata):
    return sparse.issparse(adata.X)


def ours(adata, seed=0, **options):
    began = time.perf_counter()
    found = sv.get.hubs(sv.tl.modules(adata, rng=seed, copy=True, **options))
    return [set(genes) for genes in found.values()], time.perf_counter() - began


def ica(adata, seed=0):
    """Sources over the standardised genes; a module is those above 3 on a source's long tail."""
    began = time.perf_counter()
    model = FastICA(20 if is_single_cell(adata) else 100, random_state=seed, max_iter=1000)
    with warnings.catch_warnings(action="ignore"):
        sources = model.fit_transform(stats.zscore(dense(adata.X)).T)
    sources *= np.sign(stats.skew(sources))
    found = [set(adata.var_names[source > 3]) for source in sources.T]
    return [genes for genes in found if len(genes) >= 5], time.perf_counter() - began


def cnmf(adata, seed=0):
    counts = {"counts": dense(adata.layers["counts"])}
    found = python_peer("cnmf", counts, k=15, runs=10, top_genes=50, seed=seed)
    return [set(adata.var_names[genes]) for genes in found["modules"]], found["seconds"]


def wgcna(adata, _seed=0):
    found = r_peer("tree_cuts", dense(adata.X), "WGCNA", LEAST_SIZE)
    return _sets(adata, found["label"]), found["seconds"][0]


def tree_cut(adata, _seed=0):
    found = r_peer("tree_cuts", dense(adata.X), "dynamicTreeCut", LEAST_SIZE)
    return _sets(adata, found["label"]), found["seconds"][0]


def hotspot(adata, _seed=0):
    counts, depth = dense(adata.layers["counts"]), adata.obs["total_counts"].to_numpy(float)
    arrays = {"x": dense(adata.X), "counts": counts, "depth": depth}
    found = python_peer("hotspot", arrays, most_genes=1000)
    return _sets(adata, found["labels"]), found["seconds"]


def _sets(adata, labels):
    labels = np.asarray(labels)
    return [set(adata.var_names[labels == label]) for label in np.unique(labels[labels > 0])]


FINDERS = {"svhc_sc": ours, "cNMF": cnmf, "ICA": ica, "WGCNA": wgcna, "Hotspot": hotspot}
SEEDED = {"svhc_sc", "cNMF", "ICA"}
NEED_COUNTS = {"cNMF", "Hotspot"}


def best_jaccard(a, b):
    """The mean, over the sets of `a`, of the best match in `b`."""
    return np.mean([max((len(x & y) / len(x | y) for y in b), default=0) for x in a] or [0])


def agreement(a, b):
    return (best_jaccard(a, b) + best_jaccard(b, a)) / 2
