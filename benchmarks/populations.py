"""`tl.populations` on real cells and samples, on simulated counts, and at scale. Needs igraph."""

from functools import partial
from itertools import pairwise

import anndata
import numpy as np
import pandas as pd
from common import dense, in_new_process, python_peer, run_parts, sc, seconds, show
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv

CELL_LABELS = {
    "cell_lines": "cell_line_demuxlet",
    "mouse_pancreas": "cell_type",
    "pbmc_facs": "subpop",
    "pbmc3k": "cell_type",
}
SAMPLE_LABELS = {
    "mammary": "CellType",
    "yeast_snf2": "strain",
    "fission": "time",
    "bladder": "cancer",
}
PROGRAMS = {
    "none": lambda rng, n_cells: np.zeros((n_cells, 1)),
    "one normal": lambda rng, n_cells: rng.normal(size=(n_cells, 1)),
    "six normal": lambda rng, n_cells: rng.normal(0, 0.6, (n_cells, 6)),
    "skewed": lambda rng, n_cells: rng.exponential(size=(n_cells, 1)) - 1,
    "gradient": lambda rng, n_cells: rng.uniform(-1.7, 1.7, (n_cells, 1)),
}
SMALL_SIZES = 24, 50, 100
BATCH_SHIFT = 1.5  # the standard deviation on each axis
N_SEEDS = 30
N_NULL_RUNS = 40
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


def cells(data):
    """The match with published labels, and the agreement between resolutions and between seeds."""
    rows = []
    for name, labels in CELL_LABELS.items():
        adata = read_cells(data, name)
        match = partial(adjusted_rand_score, adata.obs[labels])
        keys = [leiden(adata, resolution) for resolution in (1, 2)]
        merged = [populations(adata, key) for key in keys]
        unaided = [populations(adata, rng=seed) for seed in range(N_SEEDS)]
        rows.append(
            {
                "data": name,
                "Leiden": np.mean([match(adata.obs[key]) for key in keys]),
                "merged": np.mean([match(found) for found in merged]),
                "unaided": match(unaided[0]),
                "unaided, all seeds": np.mean([match(found) for found in unaided]),
                "resolutions": adjusted_rand_score(*merged),
                "seeds, merged": adjusted_rand_score(merged[1], populations(adata, keys[1], rng=1)),
                "seeds, unaided": np.mean([adjusted_rand_score(*x) for x in pairwise(unaided)]),
            }
        )
    show(rows)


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


def variable(adata, name):
    """Bulk samples as log counts per million, on their 2,000 most variable genes."""
    x = dense(adata.X)
    if name != "bladder":  # which is logged already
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
        studied = variable(adata, name)
        found = [populations(studied, rng=seed) for seed in range(N_SEEDS)]
        matches = [adjusted_rand_score(adata.obs[labels], one) for one in found]
        row = {"populations": found[0].nunique(), "match": matches[0]}
        rows.append({"data": name, **row, "all seeds": np.mean(matches)})
    show(rows)


def small_studies(data):
    """The match in random parts of the real data, which shows what the checks for bends cost."""
    studies = {name: read_cells(data, name) for name in CELL_LABELS}
    for name in ("yeast_snf2", "bladder"):
        studies[name] = variable(anndata.read_h5ad(data / f"{name}.h5ad"), name)

    rows = []
    for name, adata in studies.items():
        labels = (CELL_LABELS | SAMPLE_LABELS)[name]
        row = {"data": name}
        for n_cells in (size for size in SMALL_SIZES if size < adata.n_obs):
            parts = [sc.pp.sample(adata, n=n_cells, rng=seed, copy=True) for seed in range(N_SEEDS)]
            matches = [adjusted_rand_score(part.obs[labels], populations(part)) for part in parts]
            row[n_cells] = np.mean(matches)
        rows.append(row)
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
        row = {"data": name}
        for n_batches in (2, 10):
            studies = (in_batches(adata, labels, n_batches, seed) for seed in range(N_SEEDS))
            matches = [match(populations(study, batch_key="batch")) for study in studies]
            row[f"{n_batches} batches"] = np.mean(matches)
        found = [populations(adata, covariates="depth", rng=seed) for seed in range(N_SEEDS)]
        row["depth"] = np.mean([match(one) for one in found])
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


def mixture(n_cells):
    """Twelve populations in 50 dimensions, from 0.1% to 42% of the cells, each in two groups."""
    rng = np.random.default_rng(0)
    shares = np.geomspace(0.001, 0.4, 12)
    truth = rng.choice(12, n_cells, p=shares / shares.sum())
    embedding = rng.standard_normal((n_cells, 50), dtype=np.float32)
    groups = 2 * truth + (embedding[:, 0] > 0)
    embedding += rng.normal(0, 1.5, (12, 50)).astype(np.float32)[truth]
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


def _set_up_mixture(n_cells, groupby):
    populations(mixture(3000), groupby)
    adata = mixture(n_cells)

    def call():
        sv.tl.populations(adata, groupby)
        return {"populations": len(adata.obs["svhc_populations"].cat.categories)}

    return call


def scale(_data):
    rows = []
    for groupby in ("leiden_1", None):
        for n_cells in (100_000, 1_000_000):
            measured = in_new_process(_set_up_mixture, n_cells, groupby)
            rows.append({"groupby": groupby, "cells": n_cells, **measured})
    show(rows)


if __name__ == "__main__":
    matches = [cells, cytocipher, samples, small_studies, adjusted]
    run_parts(__doc__, [*matches, nulls, speed, first_call, scale])
