"""`tl.modules` on all genes of bulk studies, and on small designs. Run nothing else."""

import sys

import anndata
import numpy as np
from common import HERE, dense, in_new_process, r_peer, run_parts, seconds, show
from module_finders import LEAST_SIZE, ours
from modules_cost import set_up
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

import svhc_sc as sv

sys.path.insert(0, str(HERE.parent / "tests"))
import simulations

SIGNED_POWER = 12  # what WGCNA's FAQ advises for over 40 samples


def read_bulk(data, name, samples=None):
    """`samples` is a function of `.obs` that returns the rows to keep."""
    adata = anndata.read_h5ad(data / f"{name}.h5ad")
    if samples is not None:
        adata = adata[samples(adata.obs).index].copy()
    if name != "bladder":  # which is logged already
        sv.pp.normalize_bulk(adata)
    return adata


def most_variable(adata):
    variance = adata.X.var(axis=0)
    return variance >= np.sort(variance)[-2000]


def module_scores(adata, mask_var):
    result = sv.tl.modules(adata, mask_var=mask_var, copy=True)
    sv.tl.score_modules(result)
    return np.asarray(result.obsm["svhc_modules_scores"]).T


def found_again(data):
    """The programs of the 2,000 most variable genes whose scores recur with all genes."""
    rows = []
    for name in ("bladder", "fission", "yeast_snf2", "mammary"):
        adata = read_bulk(data, name)
        few = module_scores(adata, most_variable(adata))
        every = module_scores(adata, None)
        best = np.corrcoef(few, every)[: len(few), len(few) :].max(axis=1)
        counts = {"of 2,000": len(few), "found again": (best > 0.9).sum(), "of all": len(every)}
        rows.append({"data": name, "genes": adata.n_vars} | counts)
    show(rows)


def many_programs(_data):
    """200 programs of 30 genes among 12,000, and one large program among unrelated genes."""
    rows = []
    for n_samples, sizes in ((300, [30] * 200), (100, [30] * 200), (100, [5000]), (24, [5000])):
        adata, truth = simulations.bulk(0, n_samples, sizes, n_genes=12_000)
        found, _ = ours(adata)
        n_found = sum(any(2 * len(x & y) > len(x | y) for y in found) for x in truth)
        n_false = sum(simulations.is_false(module, truth) for module in found)
        row = {"samples": n_samples, "programs": len(truth), "modules": len(found)}
        rows.append(row | {"found": n_found, "false": n_false})
    show(rows)


def product_and_linkage(x):
    z = ((x - x.mean(axis=0)) / (x.std(axis=0) * np.sqrt(len(x)))).astype(np.float32)
    correlations = z.T.copy() @ z
    linkage(1 - squareform(correlations, checks=False), "average")


def cost(data):
    for name in ("mammary", "bladder"):
        adata = read_bulk(data, name)
        row = in_new_process(set_up, adata, sv.tl.modules)
        x = dense(adata.X)
        row["product and linkage, s"] = seconds(lambda x=x: product_and_linkage(x))
        if name == "bladder":
            peer = r_peer("tree_cuts", x, "WGCNA", LEAST_SIZE, SIGNED_POWER)
            row["blockwiseModules, s"] = peer["seconds"][0]
        show([{"data": name, "shape": adata.shape} | row])


def first_of_each(column, n_each):
    return lambda obs: obs.groupby(column, observed=True).head(n_each)


def good_yeast(n_each):
    return lambda obs: first_of_each("strain", n_each)(obs[~obs["bad_replicate"]])


SMALL_DESIGNS = [
    ("airway", first_of_each("dex", 3)),
    ("airway", None),
    ("mammary", None),
    ("yeast_snf2", good_yeast(3)),
    ("yeast_snf2", good_yeast(8)),
    ("fission", lambda obs: obs.head(6)),
    ("fission", first_of_each("time", 2)),
]


def small_designs(data):
    """The modules' sizes on all genes, and the runs that propose any once genes are shuffled."""
    rows = []
    for name, samples in SMALL_DESIGNS:
        adata = read_bulk(data, name, samples)
        row = {"data": name, "samples": adata.n_obs}
        for validate in (True, False):
            found, _ = ours(adata, validate=validate)
            row[f"validate={validate}"] = sorted(map(len, found), reverse=True)
        shuffles = (np.random.default_rng(seed).permuted(adata.X, axis=0) for seed in range(5))
        runs = [ours(anndata.AnnData(x), validate=False)[0] for x in shuffles]
        rows.append(row | {"of 5 shuffles": sum(map(bool, runs))})
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [found_again, many_programs, cost, small_designs])
