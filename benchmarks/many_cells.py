"""A million cells from disk."""

import tempfile
from functools import partial
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from common import in_new_process, prepared, run_parts, show

import svhc_sc as sv


def more_cells(source, n_cells, seed=0):
    """Cells drawn from `source`, each value jittered: simulated, with real sparsity."""
    rng = np.random.default_rng(seed)
    x = source.X[rng.integers(source.n_obs, size=n_cells)]
    x.data *= rng.uniform(0.8, 1.2, x.nnz).astype(np.float32)
    return anndata.AnnData(x, obs=labels(n_cells), var=source.var[[]])


def labels(n_cells):
    cells = np.arange(n_cells)
    return pd.DataFrame({"batch": cells % 100, "donor": cells * 200 // n_cells}, cells.astype(str))


def warm_up(source):
    small = more_cells(source, 3000)[:, :200].copy()
    for batch_key in (None, "batch"):
        sv.tl.svhc(small, batch_key=batch_key)
        sv.tl.modules(small, batch_key=batch_key)
    sv.tl.score_modules(small)


def set_up_backed(data, path, tool, options):
    source, adata = prepared(data), anndata.read_h5ad(path, backed="r")
    warm_up(source)
    if tool == "score_modules":
        options = {"reference": sv.tl.modules(source, copy=True)}
    return partial(getattr(sv.tl, tool), adata, **options)


def write_cells(source, path, n_cells, at_once=50_000):
    anndata.AnnData(obs=labels(n_cells), var=source.var[[]]).write_h5ad(path)
    with h5py.File(path, "a") as file:
        anndata.io.write_elem(file, "X", more_cells(source, at_once).X)
        for seed in range(1, n_cells // at_once):
            anndata.io.sparse_dataset(file["X"]).append(more_cells(source, at_once, seed).X)


def million(data):
    source, rows = prepared(data), []
    with tempfile.TemporaryDirectory() as folder:
        tools = [("svhc", {}), ("modules", {"batch_key": "batch", "resample_by": "donor"})]
        for n_cells in (100_000, 1_000_000):
            write_cells(source, path := Path(folder, "cells.h5ad"), n_cells)
            for tool, options in [*tools, *tools, ("score_modules", {})]:
                found = in_new_process(set_up_backed, data, path, tool, options)
                rows.append({"cells": n_cells, "tool": tool, **found})
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [million])
