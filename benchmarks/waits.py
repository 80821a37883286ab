"""The longest waits, each as a ratio to a call in the same run. Times are of one core's work."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import anndata
import numpy as np
from common import HERE, in_new_process, prepared, run_parts, sc, show

import svhc_sc as sv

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


def in_turns(*calls, n_rounds=N_ROUNDS):
    """Each call's median process time, after a short run that compiles."""

    def work(call):
        began = time.process_time()
        call(n_jobs=1)
        return time.process_time() - began

    for call in calls:
        call(n_resamples=32)
    return np.median([[work(call) for call in calls] for _ in range(n_rounds)], axis=0)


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
    short, long = in_turns(partial(call, few), partial(call, anndata.AnnData(x)), n_rounds=1)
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


if __name__ == "__main__":
    run_parts(__doc__, [first_calls, preservation, spearman, fixed_part, missing_values])
