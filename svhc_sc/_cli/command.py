"""One run of the command: read, prepare, analyse, write."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .. import get, tl
from .._adata.depth import describe_depth
from .._adata.sources import find_matrix, resolve_use
from .._adata.store import read
from .._core.runtime.arguments import check_integer
from .inputs import read_input
from .outputs import check_outputs, write_outputs

_MOST_LISTED = 30


def execute(arguments: Namespace) -> None:
    matplotlib.use("agg")
    tool: Callable[..., Any] = tl.svhc if arguments.command == "run" else tl.modules
    parameters = inspect.signature(tool).parameters
    options = {name: value for name, value in vars(arguments).items() if name in parameters}
    key = options.get("key_added", parameters["key_added"].default)
    options.setdefault("n_jobs", -1)
    if options.get("correction") == "none":
        options["correction"] = None
    outputs = check_outputs(arguments, [arguments.input, options.get("linkage")])
    if "linkage" in options:
        options["linkage"] = _read_linkage(options["linkage"])

    adata = read_input(arguments)
    print(f"Read {adata.n_vars:,} genes x {adata.n_obs:,} samples from {arguments.input}")
    _prepare(adata, arguments, resolve_use(options.get("use"), options.get("layer")))
    tool(adata, **options)
    write_outputs(adata, key, outputs)

    flat = get.clusters(adata, key, flat=True)
    print(f"Validated clusters: {len(get.clusters(adata, key)):,}. Flat partition: {len(flat):,}.")
    if arguments.command == "modules":
        print(f"The genes were {describe_depth(read(adata, key).params['adjust_depth'])}.")
        flat = get.hubs(adata, key)
    for label, names in list(flat.items())[:_MOST_LISTED]:
        print(f"  {label} ({len(names):,}): {', '.join(names[:6])}{', ...' * (len(names) > 6)}")
    if len(flat) > _MOST_LISTED:
        print(f"  and {len(flat) - _MOST_LISTED:,} more")
    for path in outputs.values():
        print(f"Wrote {path}")


def _read_linkage(path: Path) -> np.ndarray:
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        lines = path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines()
        return np.loadtxt(lines, ndmin=2)
    except ValueError as error:
        msg = f"--linkage {path} is not four columns of numbers without a header: {error}"
        raise ValueError(msg) from None


def _prepare(adata: AnnData, arguments: Namespace, use: str) -> None:
    if not arguments.normalize and arguments.n_top_genes is None:
        return
    if adata.isbacked or use == "raw" or use.startswith("obsm."):
        msg = "--normalize and --n-top-genes work on X or a layer in memory: not with --backed."
        raise ValueError(msg)
    layer = use.partition(".")[2] or None
    matrix = find_matrix(adata, use)
    values = matrix.data if sparse.issparse(matrix) else matrix
    if not (np.isfinite(values) & (values >= 0)).all():
        msg = (
            "--normalize and --n-top-genes need values that are all present and not negative. "
            "This data seems to be normalised already: leave these flags out."
        )
        raise ValueError(msg)
    # scanpy's versions name a layer differently, but all work on X.
    work = AnnData(matrix.astype(np.float32))
    if arguments.normalize:
        sc.pp.normalize_total(work)
        sc.pp.log1p(work)
        if layer is None:
            adata.layers.setdefault("counts", matrix)
            adata.X = work.X
        else:
            adata.layers[layer] = work.X
    if arguments.n_top_genes is not None:
        check_integer("--n-top-genes", arguments.n_top_genes, 3)
        sc.pp.highly_variable_genes(work, n_top_genes=min(arguments.n_top_genes, adata.n_vars))
        adata.var["highly_variable"] = work.var["highly_variable"].to_numpy()
