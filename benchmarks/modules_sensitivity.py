"""How the modules move when one of the rule's numbers is moved. About five minutes."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import anndata
import numpy as np
from common import CORES, HERE, normalised, prepared, run_parts, sc, show
from module_finders import agreement, ours
from modules_real import LIBRARIES, SINGLE_CELL, known_sets, match_with_known

import svhc_sc as sv
from svhc_sc._core.data import adjustment as depth_curve
from svhc_sc._core.modules import settings

sys.path.insert(0, str(HERE.parent / "tests"))
import simulations

with_margin = partial(settings.LikelihoodThreshold, 1)
MOVES = {
    "N_SIMILAR_GENES": (31, 301),
    "PARTNER_STANDARD_ERRORS": (2, 4),
    "DISCOUNTED_CELLS": (1, 4),
    "LEAST_CORE_CORRELATION": (0, 0.04),
    "ONE_FACTOR_CORRELATION": (0.75, 0.95),
    "PROPOSED_CORE_THRESHOLD": (with_margin(0), with_margin(80)),
    "GROWTH_ROUNDS": (1, 8),
    "REPEAT_STANDARD_ERRORS": (0,),
    "CELLS_PER_REGRESSED_SCORE": (4, 16),
    "HIDDEN_CORE_THRESHOLD": (with_margin(40), with_margin(240)),
    "N_PROTECTED_HUBS": (0,),
    "RIVAL_STANDARD_ERRORS": (-np.inf,),
    "LEAST_MATCH_CORRELATION": (0.6, 0.9),
    "LEAST_MEMBER_CORRELATION": (0,),
    "SHARE_OF_HUBS": (0.15, 0.45),
    "RUNNER_UP_SHARE": (1,),
}
FEW_SAMPLES = {f"24 samples, seed {seed}": seed for seed in range(8)}
PANEL = {}  # name: (data, options, known or true sets), which the forked workers inherit


def load_panel(data):
    for name in SINGLE_CELL:
        adata = prepared(data, name)
        adata.var_names = adata.var_names.str.upper()
        adata.var_names_make_unique()
        PANEL[name] = adata, {}, known_sets(data, LIBRARIES, set(adata.var_names))
    PANEL["donors"] = PANEL["kang_ifnb_2k"][0], {"resample_by": "donor"}, None
    for name in ("ecoli", "bladder"):
        adata = anndata.read_h5ad(data / f"{name}.h5ad")
        PANEL[name] = adata[:, np.argsort(adata.X.var(axis=0))[-1500:]].copy(), {}, None
    planted = normalised(sv.datasets.planted_modules(30_000, 600))
    PANEL["planted"] = planted, {}, [set(genes) for genes in planted.uns["true_clusters"].values()]
    mixed_null, truth = simulations.counts(0, 30_000, depth_sd=1.0, n_genes=220)
    PANEL["null"] = mixed_null, {}, truth
    for name, seed in FEW_SAMPLES.items():
        adata, truth = simulations.bulk(seed, 24)
        PANEL[name] = adata, {}, truth


def modules_with(move):
    name, value = move
    sc.settings.n_jobs = 1
    module = depth_curve if hasattr(depth_curve, name) else settings
    with mock.patch.object(module, name, value), warnings.catch_warnings(action="ignore"):
        return {key: ours(adata, **options)[0] for key, (adata, options, _) in PANEL.items()}


def judge(found, default):
    def same(*names):
        return np.mean([agreement(found[name], default[name]) for name in names])

    def true(*names):
        return np.mean([agreement(found[name], PANEL[name][2]) for name in names])

    return {
        "same in cells": same(*SINGLE_CELL),
        "by donor": same("donors"),
        "in bulk": same("ecoli", "bladder"),
        "known": np.mean([match_with_known(found[x], PANEL[x][2]) for x in SINGLE_CELL]),
        "planted": true("planted"),
        "uneven depth": true("null"),
        "24 samples": true(*FEW_SAMPLES),
    }


def sensitivity(data):
    load_panel(data)
    moves = [("GROWTH_ROUNDS", settings.GROWTH_ROUNDS)]  # the default
    moves += [(name, value) for name, values in MOVES.items() for value in values]
    with ProcessPoolExecutor(CORES) as pool:
        runs = list(pool.map(modules_with, moves))
    show(
        {"number": name, "value": getattr(value, "margin", value)} | judge(found, runs[0])
        for (name, value), found in zip(moves, runs, strict=True)
    )


if __name__ == "__main__":
    run_parts(__doc__, [sensitivity])
