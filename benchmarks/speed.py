"""The whole call beside the authors' package and pvclust, and whether their p-values agree."""

import os
import tempfile
from functools import partial
from unittest import mock

import anndata
import numpy as np
from common import (
    dense,
    in_new_process,
    prepared,
    python_peer,
    r_peer,
    read_lung,
    run_parts,
    seconds,
    show,
)

import svhc_sc as sv

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
AVX2["OPENBLAS_CORETYPE"] = "Haswell"


def set_up_repeated(adata, axis):
    call = partial(sv.tl.svhc, adata, axis, zero_center=False)
    call()
    return lambda: {"median": seconds(call, 9)}


def against_svhc(data):
    """Compiled for this processor, and for one that has nothing beyond AVX2."""
    lung, rows = read_lung(data / "lung.csv"), []
    for name, adata, axis in (
        ("pbmc3k", prepared(data), "var"),
        ("lung genes", lung, "var"),
        ("lung tissues", lung, "obs"),
    ):
        x = dense(adata.X)
        theirs = python_peer("svhc", {"x": x.T if axis == "var" else x}, Nt=1000)["seconds"]
        for target, settings in (("native", {}), ("AVX2", AVX2)):
            with mock.patch.dict(os.environ, settings):
                ours = in_new_process(set_up_repeated, adata, axis)["median"]
            row = {"data": name, "target": target, "ours, s": ours, "svhc, s": theirs}
            rows.append(row | {"ratio": theirs / ours})
    show(rows)


def against_pvclust(data):
    lung = read_lung(data / "lung.csv")
    call = partial(sv.tl.svhc, lung, "obs", zero_center=False, pvalue="au")
    call()
    ours, theirs = seconds(call, 3), r_peer("pvclust", dense(lung.X).T)
    clades, elapsed = lung.uns["svhc"]["clades"], theirs["seconds"][0]
    row = {"ours, s": ours, "pvclust, s": elapsed, "ratio": elapsed / ours}
    row["largest height difference"] = (clades["height"] - theirs["height"]).abs().max()
    show(
        [
            row
            | {
                f"mean {x} difference": (clades[x] - theirs[x]).abs().mean()
                for x in ("au", "bp", "si")
            }
        ]
    )


def agreement(data):
    """The authors' package takes 0 resamples to mean the closed form."""
    model, rows = sv.datasets.nested_factor_model(40, 200, noise=0.3), []
    tissues = read_lung(data / "lung.csv").T
    complete = tissues[~np.isnan(tissues.X).any(axis=1)].copy()
    for name, adata in (("factor model", model), ("lung tissues, complete genes", complete)):
        for ours, theirs in (
            ({"pvalue": "gaussian"}, {"Nt": 0}),
            *(
                (x, x)
                for x in ({"method": "complete"}, {"method": "single"}, {"metric": "spearman"})
            ),
        ):
            sv.tl.svhc(adata, **{"pvalue": "count", "n_resamples": 4000, **ours})
            found = python_peer("svhc", {"x": dense(adata.X).T}, **{"Nt": 4000, **theirs})["clades"]
            pvalues = {frozenset(adata.var_names[members]): p for members, p in found}
            clades = sv.get.clades(adata)[:-1]
            peer = clades["members"].map(frozenset).map(lambda x, own=pvalues: own.get(x, np.nan))
            row = {"data": name, "option": ours, "clades not shared": peer.isna().sum()}
            rows.append(row | {"largest difference": (clades["pvalue"] - peer).abs().max()})
    show(rows)


def missing_values(data):
    liver, rows = anndata.read_h5ad(data / "liver_female.h5ad"), []
    full = anndata.AnnData(np.where(np.isnan(liver.X), np.nanmean(liver.X, axis=0), liver.X))
    for tool, options in ((sv.tl.modules, {}), (sv.tl.svhc, {"missing": "mean"})):
        holed, whole = (seconds(partial(tool, x, **options), 3) for x in (liver, full))
        rows.append(
            {"tool": tool.__name__, "holes, s": holed, "filled, s": whole, "ratio": holed / whole}
        )
    show(rows)
    rows = []
    for name, adata in (("liver", liver), ("lung genes", read_lung(data / "lung.csv"))):
        elapsed = seconds(partial(sv.tl.svhc, adata))
        sv.tl.svhc(adata, missing="mean", linkage=adata.uns["svhc"]["linkage"], key_added="mean")
        exact, mean = (adata.uns[key]["clades"][:-1] for key in ("svhc", "mean"))
        difference = (exact["pvalue"] - mean["pvalue"]).abs()
        row = {"data": name, "pairwise, s": elapsed, "mean difference": difference.mean()}
        row |= {"largest": difference.max(), "exact": exact["validated"].sum()}
        both = exact["validated"] & mean["validated"]
        rows.append(row | {"mean": mean["validated"].sum(), "both": both.sum()})
    show(rows)


def set_up(data, case, options):
    adata = prepared(data) if case == "pbmc3k" else read_lung(data / "lung.csv")
    return partial(sv.tl.svhc, adata, **options)


def warmed_up(data, case, options):
    set_up(data, case, options | {"n_resamples": 64})()
    return set_up(data, case, options)


def first_call(data):
    rows = []
    for case in ("pbmc3k", "lung"):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ):
            for state in ("empty", "filled"):
                rows.append(
                    {"data": case, "cache": state, **in_new_process(set_up, data, case, {})}
                )
    show(rows)


def other_options(data):
    cases = [
        ("pbmc3k", {"pvalue": "gaussian"}),
        ("pbmc3k", {"metric": "cosine"}),
        ("pbmc3k", {"metric": "spearman"}),
        ("pbmc3k", {"metric": "euclidean", "method": "ward"}),
        ("pbmc3k", {"method": "complete"}),
        *(
            ("lung", {"axis": "obs", "zero_center": False, "pvalue": "au", "n_resamples": n})
            for n in (500, 5000)
        ),
    ]
    show([{"data": x, "options": y, **in_new_process(warmed_up, data, x, y)} for x, y in cases])


if __name__ == "__main__":
    run_parts(
        __doc__,
        [against_svhc, against_pvclust, agreement, missing_values, first_call, other_options],
    )
