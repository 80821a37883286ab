"""`tl.modules` where the truth is known: planted modules, nulls, and power."""

import sys
import warnings
from functools import partial

import anndata
import numpy as np
import pandas as pd
from common import HERE, dense, normalised, prepared, run_parts, show
from module_finders import best_jaccard, hotspot, ours, tree_cut, wgcna
from scipy import sparse

import svhc_sc as sv

sys.path.insert(0, str(HERE.parent / "tests"))
import simulations  # the tests run small versions of these


def planted(_data):
    finders = {"svhc_sc": ours, "WGCNA": wgcna, "dynamicTreeCut": tree_cut, "Hotspot": hotspot}
    rows = []
    for seed in range(3):
        adata = sv.datasets.planted_modules(rng=seed)
        adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
        truth = [set(genes) for genes in normalised(adata).uns["true_clusters"].values()]
        for method, find in finders.items():
            found, _ = find(adata)
            row = {"method": method, "truth to found": best_jaccard(truth, found)}
            rows.append(row | {"found to truth": best_jaccard(found, truth)})
    show(pd.DataFrame(rows).groupby("method", sort=False).mean().reset_index())


def tally(simulate, n_runs, **options):
    n_found = n_false = n_warned = 0
    recovery = []
    for seed in range(n_runs):
        adata, truth = simulate(seed)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
            found, _ = ours(adata, seed, **options)
        n_found, n_warned = n_found + len(found), n_warned + bool(said)
        n_false += sum(simulations.is_false(module, truth) for module in found)
        recovery.append(best_jaccard(truth, found))
    counted = {"runs": n_runs, "modules": n_found, "false": n_false, "warned": n_warned}
    return counted | {"recovery": np.mean(recovery)}


def mixed_nulls(_data):
    designs = [
        *(({"depth_sd": x}, {}, 20) for x in (0.3, 0.6, 1.0)),
        ({"depth_sd": 1.0, "totals": True}, {}, 20),
        ({"depth_sd": 1.0, "n_cells": 150}, {}, 20),
        ({"donor_sd": 0.3}, {}, 20),
        ({"donor_sd": 0.3, "n_donors": 40}, {}, 20),
        *(({"depth_sd": x, "n_cells": 30_000}, {}, 5) for x in (0.3, 0.6, 1.0)),
        ({"depth_sd": 1.0, "n_cells": 30_000, "totals": True}, {}, 5),
        ({"donor_sd": 0.3, "n_cells": 30_000}, {}, 5),
        ({"depth_sd": 0.6}, {"adjust_depth": False}, 20),
        ({"donor_sd": 0.3}, {"resample_by": False}, 20),
    ]
    show(
        {"design": design, "options": options}
        | tally(lambda seed, design=design: simulations.counts(seed, **design), n_runs, **options)
        for design, options, n_runs in designs
    )


def odd_cells(_data):
    """Three cell types beside doublets, poor cells, or a rare type, whose module is the last."""
    rows = []
    for kind in ("doublets", "poor", "rare"):
        for n_cells in (400, 1500, 6000):
            simulate = partial(simulations.with_odd_cells, kind=kind, n_cells=n_cells)
            rows.append({"odd cells": kind, "cells": n_cells} | tally(simulate, 10))
    show(rows)


def pure_nulls(data):
    """With no program at all, a valid p-value gives a module in at most `alpha` of the runs."""
    x, donor = dense(prepared(data).X), np.arange(2000) // 50

    def shuffled(rng):
        return anndata.AnnData(sparse.csr_matrix(rng.permuted(x, axis=0)))

    def shifted(rng):
        means = np.exp(rng.normal(-1, 1, 500) + rng.normal(0, 0.5, (40, 500))[donor])
        adata = anndata.AnnData(np.log1p(rng.poisson(means)))
        adata.obs["donor"] = donor
        return adata

    def few_donors(rng):
        adata = anndata.AnnData(
            rng.normal(size=(800, 300)) + rng.normal(size=(8, 300)).repeat(100, 0)
        )
        adata.obs["donor"] = np.arange(800) // 100
        return adata

    rows, n_runs = [], 60
    for name, simulate, options in (
        ("pbmc3k, shuffled", shuffled, {}),
        ("24 samples", lambda rng: anndata.AnnData(rng.normal(size=(24, 1000))), {}),
        ("40 samples, t(3)", lambda rng: anndata.AnnData(rng.standard_t(3, (40, 1000))), {}),
        ("40 donors", shifted, {}),
        ("8 donors", few_donors, {}),
        ("40 donors, ignored", shifted, {"resample_by": False}),
    ):
        least = []
        for seed in range(n_runs):
            adata = simulate(np.random.default_rng(seed))
            sv.tl.modules(adata, rng=seed, **options)
            least.append(adata.uns["svhc_modules"]["clades"]["validated"].any())
        rows.append({"null": name, "runs with a module": sum(least), "of": n_runs})
    show(rows)


def wide_nulls(_data):
    """Four programs among 20,000 genes."""
    designs = ({"n_genes": 20_000, "n_cells": n, "depth_sd": 0.6} for n in (300, 1500))
    show(x | tally(lambda seed, x=x: simulations.counts(seed, **x), 3) for x in designs)


def hidden(_data):
    rows = []
    for strength in (0.0, 0.3, 0.4, 0.6):
        runs = [simulations.beneath_identity(seed, strength=strength) for seed in range(10)]
        found = [(ours(adata)[0], truth) for adata, truth in runs]
        row = {"strength": strength, "modules": np.mean([len(x) for x, _ in found])}
        rows.append(row | {"recovery": np.mean([best_jaccard(t[-1:], x) for x, t in found])})
    show(rows)


def power(_data):
    """Three programs of 40 genes among 600. `tl.svhc` is credited with its best validated clade."""
    rows = []
    for correlation in (0.5, 0.25):
        for n in (12, 16, 24, 40, 60, 100, 200):
            row = {"correlation": correlation, "samples": n}
            row |= tally(lambda seed: simulations.bulk(seed, n, correlation=correlation), 20)  # noqa: B023
            recovery = []
            for seed in range(20):
                adata, truth = simulations.bulk(seed, n, correlation=correlation)
                clades = sv.get.clusters(sv.tl.svhc(adata, rng=seed, copy=True)).values()
                recovery.append(best_jaccard(truth, [set(genes) for genes in clades]))
            rows.append(row | {"tl.svhc's recovery": np.mean(recovery)})
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [planted, mixed_nulls, odd_cells, pure_nulls, wide_nulls, hidden, power])
