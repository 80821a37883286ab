"""What the benchmarks share: their data, their measurements, and the way to the peers."""

import argparse
import json
import multiprocessing
import platform
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

HERE = Path(__file__).parent
OUTPUT = HERE / "output"
CORES = 2
sc.settings.verbosity, sc.settings.n_jobs = 0, CORES


def run_parts(description, parts):
    """Run the parts named on the command line, or all. Each is a function of the data folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(p.__name__ for p in parts)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {part.__name__ for part in parts}:
        parser.error(f"unknown parts: {', '.join(unknown)}")
    OUTPUT.mkdir(exist_ok=True)
    packages = ", ".join(f"{name} {version(name)}" for name in ("scanpy", "numba", "scipy"))
    print(f"{processor()}, {CORES} cores, Python {platform.python_version()}, {packages}")
    for part in parts:
        if part.__name__ in arguments.parts or not arguments.parts:
            print(f"\n## {part.__name__}", flush=True)
            part(arguments.data)


def processor():
    lines = (line.split(":", 1) for line in Path("/proc/cpuinfo").read_text().splitlines() if line)
    about = {name.strip(): value.strip() for name, value in lines}
    return f"{about.get('model name', platform.machine())} (family {about.get('cpu family')})"


def show(rows):
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format), flush=True)


def read_lung(path):
    return anndata.AnnData(pd.read_csv(path, index_col=0).T)


def normalised(adata):
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def prepared(data, name="pbmc3k", *, subset=True):
    adata = anndata.read_h5ad(data / f"{name}.h5ad")
    sc.pp.filter_genes(adata, min_cells=10)
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    sc.pp.highly_variable_genes(normalised(adata), n_top_genes=2000, subset=subset)
    return adata


def dense(x):
    return np.asarray(x.toarray() if sparse.issparse(x) else x, dtype=np.float64)


def seconds(call, repeats=1):
    """The median time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _resident(field):
    line = next(x for x in Path("/proc/self/status").read_text().splitlines() if field in x)
    return int(line.split()[1]) * 1024 / 1e6


def _measure(set_up, arguments):
    call = set_up(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, results = _resident("VmRSS"), []
    elapsed, peak = seconds(lambda: results.append(call())), _resident("VmHWM")
    reported = results[0] if isinstance(results[0], dict) else {}
    return {"seconds": elapsed, "extra MB": peak - before, "process MB": peak} | reported


def in_new_process(set_up, *arguments):
    """The time and peak memory of the call that `set_up(*arguments)` returns. Needs Linux.

    The call may return a dict of further measurements.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, set_up, arguments).result()


def python_peer(name, arrays, **options):
    """Run peers/run_<name>.py in that peer's own environment, which `make peers` sets up."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", **arrays)
        python, script = (
            HERE / ".peers" / name / "bin" / "python",
            HERE / "peers" / f"run_{name}.py",
        )
        _run([python, script, f"{folder}/in.npz", f"{folder}/out.json", json.dumps(options)])
        return json.loads(Path(f"{folder}/out.json").read_text())


def r_peer(name, x, *words):
    """Run peers/<name>.R on a matrix. It writes a table, with its measurements in each row."""
    with tempfile.TemporaryDirectory() as folder:
        x.T.tofile(f"{folder}/in.bin")
        script = HERE / "peers" / f"{name}.R"
        _run(["Rscript", script, f"{folder}/in.bin", len(x), f"{folder}/out.csv", *words])
        return pd.read_csv(f"{folder}/out.csv")


def _run(words):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{words[1]} failed:\n{done.stderr[-2000:]}")
