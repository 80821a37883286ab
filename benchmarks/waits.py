"""The longest waits, each as a ratio to a call in the same run. Times are of one core's work."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common import HERE, in_new_process, prepared, run_parts, sc, show
from matplotlib import pyplot as plt
from scipy import sparse

import svhc_sc as sv
from svhc_sc._cli import main

sys.path.insert(0, str(HERE.parent / "tests"))
import simulations

N_ROUNDS = 3  # the calls take turns, so that a busy moment slows them alike
FIRST_CALLS = """
import sys, time
began = time.process_time()
import scanpy
print(time.process_time() - began)
adata = scanpy.read_h5ad(sys.argv[1])
import svhc_sc
for tool in svhc_sc.tl.svhc, svhc_sc.tl.modules, svhc_sc.tl.populations:
    began = time.process_time()
    tool(adata, n_jobs=1)
    print(time.process_time() - began)
"""


def cpu_seconds(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def in_turns(*calls, n_rounds=N_ROUNDS):
    """Each call's median process time, after a short run that compiles."""
    for call in calls:
        call(n_resamples=32)
    return np.median(
        [[cpu_seconds(partial(x, n_jobs=1)) for x in calls] for _ in range(n_rounds)], axis=0
    )


def first_calls(data):
    """The three tools on pbmc3k with no compiled kernel, against `import scanpy`."""
    adata = prepared(data)
    sc.pp.pca(adata, 50)
    rounds = []
    for _ in range(N_ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            adata.write(f"{folder}/cells.h5ad")
            command = [sys.executable, "-c", FIRST_CALLS, f"{folder}/cells.h5ad"]
            environment = os.environ | {"NUMBA_CACHE_DIR": folder, "OMP_NUM_THREADS": "1"}
            done = subprocess.run(command, env=environment, capture_output=True, check=True)
        rounds.append([float(word) for word in done.stdout.split()])
    times = np.median(rounds, axis=0)
    row = dict(zip(("import scanpy, s", "svhc", "modules", "populations"), times, strict=True))
    show([row | {"ratio": times[1:].sum() / times[0]}])


def _set_up_preservation(second, first):
    sv.tl.module_preservation(second[:20].copy(), {"few": list(second.var_names[:5])})
    return partial(sv.tl.module_preservation, second, first, n_jobs=1)


def preservation(_data):
    """200 modules among 12,000 genes, against finding them."""
    rows = []
    for n_samples in (300, 500):
        first, _ = simulations.bulk(0, n_samples, [30] * 200, n_genes=12_000)
        second, _ = simulations.bulk(1, n_samples, [30] * 200, n_genes=12_000)
        calls = partial(sv.tl.modules, first), partial(sv.tl.module_preservation, second, first)
        finding, testing = in_turns(*calls, n_rounds=1)
        row = {"samples": n_samples, "modules, s": finding, "ratio": testing / finding}
        row["extra MB"] = in_new_process(_set_up_preservation, second, first)["extra MB"]
        rows.append(row)
    show(rows)


def spearman(data):
    """Ten times the cells, drawn from pbmc3k's and jittered, against its own."""
    few = anndata.AnnData(prepared(data).X)
    rng = np.random.default_rng(0)
    x = few.X[rng.integers(few.n_obs, size=10 * few.n_obs)]
    x.data *= rng.lognormal(0, 0.05, x.nnz)
    call = partial(sv.tl.svhc, metric="spearman")
    short, long = in_turns(partial(call, few), partial(call, anndata.AnnData(x)))
    show([{"cells": few.n_obs, "seconds": short, "ten times the cells": long / short}])


def fixed_part(data):
    """The share of `tl.svhc` on pbmc3k that is left with no resamples, by a line through two."""
    call = partial(sv.tl.svhc, prepared(data))
    calls = (partial(call, n_resamples=n) for n in (1024, 3072))  # whole blocks of 32
    usual, threefold = in_turns(*calls, n_rounds=15)
    fixed = usual - (threefold - usual) / 2
    show([{"seconds": usual, "fixed, s": fixed, "share": fixed / usual}])


def missing_values(data):
    """The livers' genes compared pair by pair around their holes, against those filled."""
    call = partial(sv.tl.svhc, anndata.read_h5ad(data / "liver_female.h5ad"))
    filled, pairwise = in_turns(partial(call, missing="mean"), call, n_rounds=1)
    show([{"filled, s": filled, "pairwise": pairwise / filled}])


def bulk_study():
    adata, _ = simulations.bulk(0, 300, [30] * 200, n_genes=12_000)
    sv.tl.modules(adata, n_jobs=1)  # also loads the kernels
    return adata


def traits_plot(_data):
    """`pl.module_traits` of 100 traits, saved, against `tl.modules`. The bar is 0.5."""
    adata = bulk_study()
    modules = cpu_seconds(partial(sv.tl.modules, adata, n_jobs=1))
    values = np.random.default_rng(0).normal(size=(adata.n_obs, 100))
    traits = pd.DataFrame(values, adata.obs_names).add_prefix("trait_")
    adata.obs = adata.obs.join(traits)
    sv.tl.module_traits(adata, list(traits))

    def draw_and_save(path):
        sv.pl.module_traits(adata, show=False).figure.savefig(path)
        plt.close()

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("png", "pdf"):
            plot = cpu_seconds(partial(draw_and_save, f"{folder}/traits.{ending}"))
            rows.append({"file": ending, "tl.modules, seconds": modules, "ratio": plot / modules})
    show(rows)


def enrichment_file(_data):
    """The saved file after enrichment with 5,000 terms, against X. The bar is 5."""
    adata = bulk_study()
    rng = np.random.default_rng(0)
    sizes = np.geomspace(10, 500, 5000).astype(int)  # the usual limits of a library's terms
    genes = adata.var_names.to_numpy()
    terms = {f"term {k}": list(rng.choice(genes, n, replace=False)) for k, n in enumerate(sizes)}
    sv.tl.module_enrichment(adata, terms)
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder, "study.h5ad"))
        size = path.stat().st_size
    show([{"X, MB": adata.X.nbytes / 1e6, "ratio": size / adata.X.nbytes}])


def _time_everything(adata, folder):
    terms = {f"term {k}": list(adata.var_names[k : k + 50]) for k in range(0, 1900, 4)}
    path, out = f"{folder}/cells.h5ad", f"{folder}/out.h5ad"
    adata.write_h5ad(path)
    calls = {
        "read": partial(sv.read, path),
        "tl.svhc": partial(sv.tl.svhc, adata),
        "tl.svhc, groups": partial(sv.tl.svhc, adata, "obs", groupby="cell_type", key_added="g"),
        "tl.modules": partial(sv.tl.modules, adata),
        "tl.populations": partial(sv.tl.populations, adata),
        "tl.score_modules": partial(sv.tl.score_modules, adata),
        "tl.name_modules": partial(sv.tl.name_modules, adata),
        "tl.module_traits": partial(sv.tl.module_traits, adata, "cell_type"),
        "tl.module_enrichment": partial(sv.tl.module_enrichment, adata, terms),
        "tl.module_coexpression": partial(sv.tl.module_coexpression, adata, "half"),
        "tl.module_preservation": partial(sv.tl.module_preservation, adata, adata),
        **{f"get.{name}": partial(getattr(sv.get, name), adata) for name in sv.get.__all__},
        **{
            f"pl.{name}": partial(getattr(sv.pl, name), adata, show=False) for name in sv.pl.__all__
        },
        "report": partial(sv.report, adata, f"{folder}/report.html", key="svhc_modules"),
        **{
            f"svhc-sc {name}": partial(main, [name, path, "-o", out])
            for name in ("run", "modules", "populations")
        },
    }
    calls["pl.module_profiles"].keywords["groupby"] = "cell_type"
    times = {name: cpu_seconds(call) for name, call in calls.items()}
    plt.close("all")
    return times


def everything(data):
    """Every function and subcommand on pbmc3k, and on ten times its cells."""
    few = prepared(data)
    few.obs["half"] = pd.Categorical.from_codes(np.arange(few.n_obs) % 2, ["control", "other"])
    many = anndata.concat([few] * 10, index_unique="-")
    many.X = sparse.vstack([few.X] * 10, "csr")
    rng = np.random.default_rng(0)
    many.X.data *= (rng.random(many.X.nnz) < 0.6) * rng.lognormal(0, 0.1, many.X.nnz)
    many.X.eliminate_zeros()
    with tempfile.TemporaryDirectory() as folder:
        _, short, long = (_time_everything(x.copy(), folder) for x in (few, few, many))
    show({"call": name, "seconds": short[name], "ten times": long[name]} for name in short)


if __name__ == "__main__":
    bulk = [preservation, traits_plot, enrichment_file]
    run_parts(__doc__, [first_calls, *bulk, spearman, fixed_part, missing_values, everything])
