"""`tl.populations` on real cells and samples, on simulated counts, and at scale. Needs igraph."""

from functools import partial

import anndata
import numpy as np
import pandas as pd
from common import dense, in_new_process, python_peer, run_parts, sc, seconds, show
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv

CELL_LABELS = {
    "cell_lines": "cell_line_demuxlet",
    "mouse_pancreas": "cell_type",
    "pbmc_facs": "subpop",
    "pbmc3k": "cell_type",
}
MORE_CELLS = (
    "kang_ifnb_2k",
    "pdac_tumour",
    "pbmc_3chemistries",
    "interneurons_2studies",
    "oligodendroglioma",
    "mob_spatial",
    "paul_myeloid",
)
RESOLUTIONS = 0.1, 0.2, 0.3, 0.5, 0.8, 1, 2
SAMPLE_LABELS = {
    "mammary": "CellType",
    "yeast_snf2": "strain",
    "fission": "time",
    "bladder": "cancer",
    "golub72": "leukaemia",
    "srbct": "tumour",
    "breast_tcga": "subtype",
    "su_tissues": "tissue",
    "liver_toxicity": "group",
}
PROGRAMS = {
    "none": lambda rng, n_cells: np.zeros((n_cells, 1)),
    "one normal": lambda rng, n_cells: rng.normal(size=(n_cells, 1)),
    "six normal": lambda rng, n_cells: rng.normal(0, 0.6, (n_cells, 6)),
    "skewed": lambda rng, n_cells: rng.exponential(size=(n_cells, 1)) - 1,
    "gradient": lambda rng, n_cells: rng.uniform(-1.7, 1.7, (n_cells, 1)),
}
BATCH_SHIFT = 1.5  # the standard deviation on each axis
N_SEEDS = 20
N_NULL_RUNS = 20
N_PROCESSES = 5
N_TIMED_ROUNDS = 9  # the calls take turns, so that a busy moment slows them alike


def embedded(adata):
    """From counts to 50 principal components of the scaled, highly variable genes."""
    sc.pp.filter_genes(adata, min_cells=5)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars), subset=True)
    scaled = sc.pp.scale(dense(adata.X).astype(np.float32), max_value=10)
    adata.obsm["X_pca"] = sc.pp.pca(scaled, n_comps=50)
    return adata


def read_cells(data, name):
    adata = anndata.read_h5ad(data / f"{name}.h5ad")
    if name == "cell_lines":
        adata = adata[adata.obs["demuxlet_cls"] == "SNG"].copy()
    adata.obs["depth"] = np.log(np.ravel(adata.X.sum(axis=1)))
    return embedded(adata)


def leiden(adata, resolution=1):
    sc.pp.neighbors(adata, use_rep="X_pca")
    key = f"leiden_{resolution}"
    sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2, key_added=key)
    return key


def populations(adata, groupby=None, **options):
    sv.tl.populations(adata, groupby, **options)
    return adata.obs["svhc_populations"].astype(str)


TIMED_CALLS = leiden, partial(populations, groupby="leiden_1"), populations


def as_in_the_tutorial(adata):
    """scanpy's steps to 50 principal components, which leave the genes unscaled."""
    if "log1p" not in adata.uns:
        adata.X = sparse.csr_matrix(adata.X, dtype=np.float32)
        sc.pp.filter_genes(adata, min_cells=5)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars), subset=True)
    sc.pp.pca(adata, 50)
    adata.obsm["X_30"] = adata.obsm["X_pca"][:, :30]
    return adata


def cells(data):
    """The match with published labels, and the agreement between seeds and numbers of axes."""
    rows = {}
    for name, labels in (CELL_LABELS | dict.fromkeys(MORE_CELLS, "cell_type")).items():
        adata = anndata.read_h5ad(data / f"{name}.h5ad")
        is_singlet = adata.obs.get("demuxlet_cls", "SNG") == "SNG"
        adata = as_in_the_tutorial(adata[adata.obs[labels].notna() & is_singlet].copy())
        found = {resolution: adata.obs[leiden(adata, resolution)] for resolution in RESOLUTIONS}
        found["merged"] = populations(adata, "leiden_2")
        found["unaided"] = unaided = populations(adata)
        found["labels"] = populations(adata, labels)
        rows[name] = {key: adjusted_rand_score(adata.obs[labels], x) for key, x in found.items()}
        rows[name]["seeds"] = adjusted_rand_score(unaided, populations(adata, rng=1))
        rows[name]["axes"] = adjusted_rand_score(unaided, populations(adata, use="X_30"))
    rows["mean"] = pd.DataFrame(rows).mean(axis=1).to_dict()
    show([{"data": name, **row} for name, row in rows.items()])


def cytocipher(data):
    rows = []
    for name, labels in CELL_LABELS.items():
        adata = read_cells(data, name)
        runs = []
        for resolution in (1, 2):
            clusters = adata.obs[leiden(adata, resolution)].cat.codes
            runs.append(python_peer("cytocipher", {"x": dense(adata.X), "clusters": clusters}))
        matches = [adjusted_rand_score(adata.obs[labels], run["labels"]) for run in runs]
        agreement = adjusted_rand_score(runs[0]["labels"], runs[1]["labels"])
        row = {"match": np.mean(matches), "resolutions": agreement, "seconds": runs[0]["seconds"]}
        rows.append({"data": name, **row})
    show(rows)


def variable(adata):
    """Bulk samples as log counts per million, on their 2,000 most variable genes."""
    x = dense(adata.X)
    if x.max() > 1000:  # the others are logged already
        x = np.log2(1 + 1e6 * x / x.sum(axis=1, keepdims=True))
    return anndata.AnnData(x[:, np.argsort(x.var(axis=0))[-2000:]], adata.obs.copy())


def samples(data):
    """The match with each study's design."""
    designs = {
        name: (anndata.read_h5ad(data / f"{name}.h5ad"), labels)
        for name, labels in SAMPLE_LABELS.items()
    }
    yeast, _ = designs["yeast_snf2"]
    good = yeast.obs[~yeast.obs["bad_replicate"]]
    designs["yeast, 3 against 3"] = (
        yeast[good.groupby("strain", observed=True).head(3).index],
        "strain",
    )

    rows = []
    for name, (adata, labels) in designs.items():
        found = populations(variable(adata))
        match = adjusted_rand_score(adata.obs[labels], found)
        rows.append({"data": name, "populations": found.nunique(), "match": match})
    show(rows)


def in_batches(adata, labels, n_batches, seed):
    """The cells in simulated batches. Each type is shared out unevenly, and each batch is moved."""
    rng = np.random.default_rng(seed)
    batch = np.empty(adata.n_obs, dtype=int)
    for rows in adata.obs.groupby(labels, observed=True).indices.values():
        batch[rows] = rng.choice(n_batches, len(rows), p=rng.dirichlet(np.ones(n_batches)))
    embedding = adata.obsm["X_pca"]
    shifts = rng.normal(0, BATCH_SHIFT, (n_batches, embedding.shape[1]))
    obs = adata.obs.assign(batch=batch)
    return anndata.AnnData(obs=obs, obsm={"X_pca": embedding + shifts[batch]})


def adjusted(data):
    """The match if simulated batches of uneven make-up, or the cells' own depth, are taken out."""
    rows = []
    for name, labels in CELL_LABELS.items():
        adata = read_cells(data, name)
        match = partial(adjusted_rand_score, adata.obs[labels])
        merged = [match(populations(adata, leiden(adata, resolution))) for resolution in (1, 2)]
        row = {"data": name, "merged": np.mean(merged), "unaided": match(populations(adata))}
        for n_batches in (2, 10):
            studies = (in_batches(adata, labels, n_batches, seed) for seed in range(N_SEEDS))
            matches = [match(populations(study, batch_key="batch")) for study in studies]
            row[f"{n_batches} batches"] = np.mean(matches)
        row["depth"] = match(populations(adata, covariates="depth"))
        rows.append(row)
    show(rows)


def one_cell_type(programs, seed, n_cells=400, n_genes=800):
    """Overdispersed counts of uneven depth. A program moves a quarter of the genes."""
    rng = np.random.default_rng(seed)
    activity = PROGRAMS[programs](rng, n_cells)
    shape = (activity.shape[1], n_genes)
    loadings = np.where(rng.random(shape) < 0.25, rng.normal(0, 0.5, shape), 0)
    depth = rng.lognormal(0, 0.4, (n_cells, 1))
    rate = depth * rng.lognormal(0, 1, n_genes) * np.exp(activity @ loadings)
    return anndata.AnnData(rng.negative_binomial(5, 5 / (5 + rate)).astype(np.float32))


def nulls(_data):
    """How many simulated single cell types are split."""
    rows = []
    for programs in PROGRAMS:
        n_split = np.zeros(2, dtype=int)
        for seed in range(N_NULL_RUNS):
            adata = embedded(one_cell_type(programs, seed))
            n_split += [populations(adata, key).nunique() > 1 for key in (leiden(adata), None)]
        rows.append({"programs": programs, "Leiden's": n_split[0], "unaided": n_split[1]})
    show(rows)


def mixture(n_cells, n_types=12):
    """Populations in 50 dimensions, each in two groups. Twelve range from 0.1% to 42%."""
    rng = np.random.default_rng(0)
    shares = np.geomspace(0.001, 0.4, 12) if n_types == 12 else np.ones(n_types)
    truth = rng.choice(n_types, n_cells, p=shares / shares.sum())
    embedding = rng.standard_normal((n_cells, 50), dtype=np.float32)
    groups = 2 * truth + (embedding[:, 0] > 0)
    embedding += rng.normal(0, 1.5, (n_types, 50)).astype(np.float32)[truth]
    obs = pd.DataFrame({"truth": truth, "leiden_1": pd.Categorical(groups)})
    obs.index = obs.index.astype(str)
    return anndata.AnnData(obs=obs, obsm={"X_pca": embedding})


def speed(data):
    """Times given the embedding, as ratios to neighbours and one run of Leiden."""
    sets = {name: read_cells(data, name) for name in CELL_LABELS}
    sets["simulated"] = mixture(8000)
    rows = []
    for name, adata in sets.items():
        calls = [partial(call, adata) for call in TIMED_CALLS]
        rounds = [[seconds(call) for call in calls] for _ in range(1 + N_TIMED_ROUNDS)]
        rows.append(_time_ratios(name, adata, *np.median(rounds[1:], axis=0)))
    show(rows)


def first_call(data):
    """The same for the first call in a process, which also loads or compiles the code."""
    rows = []
    for name in CELL_LABELS:
        adata = read_cells(data, name)
        leiden(adata)
        populations(adata)  # fills the cache on disk
        rounds = [
            [in_new_process(partial, call, adata)["seconds"] for call in TIMED_CALLS]
            for _ in range(N_PROCESSES)
        ]
        rows.append(_time_ratios(name, adata, *np.median(rounds, axis=0)))
    show(rows)


def _time_ratios(name, adata, peer, merging, unaided):
    ratios = {"merging": merging / peer, "unaided": unaided / peer}
    return {"data": name, "cells": adata.n_obs, "Leiden, seconds": peer, **ratios}


def _set_up_mixture(n_cells, n_types, groupby):
    populations(mixture(3000), groupby)
    adata = mixture(n_cells, n_types)

    def call():
        sv.tl.populations(adata, groupby)
        return {"populations": len(adata.obs["svhc_populations"].cat.categories)}

    return call


def scale(_data):
    rows = []
    for groupby in ("leiden_1", None):
        for size in ((3000, 20), (30_000, 200), (1_000_000, 200), (1_000_000, 12)):
            measured = in_new_process(_set_up_mixture, *size, groupby)
            rows.append({"groupby": groupby, "cells": size[0], "types": size[1], **measured})
    show(rows)


if __name__ == "__main__":
    matches = [cells, cytocipher, samples, adjusted]
    run_parts(__doc__, [*matches, nulls, speed, first_call, scale])
