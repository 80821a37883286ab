"""Cell Ranger's h5 files, and the choice of features from any of its matrices."""

from __future__ import annotations

import re
from pathlib import Path

import anndata
import h5py
import numpy as np
import scanpy as sc
from anndata import AnnData

from .._adata.columns import listing
from .._core.runtime.audience import option, option_set

_EXPRESSION = "Gene Expression"


def matrix_groups(file: h5py.File) -> list[str]:
    """One for each genome before Cell Ranger 3, and since then "matrix"."""
    return [name for name, x in file.items() if isinstance(x, h5py.Group) and "barcodes" in x]


def read_h5(path: Path, groups: list[str]) -> AnnData:
    """With all features."""
    read = getattr(sc, "io", sc).read_10x_h5  # scanpy 1.13 moved it
    if "matrix" in groups:
        return read(path, gex_only=False)
    parts = {name: read(path, genome=name) for name in groups}
    for name, part in parts.items():
        part.var["genome"] = name
    first, *others = parts.values()
    return anndata.concat(parts.values(), axis="var", join="outer") if others else first


def choose_features(adata: AnnData, genome: str | None, notes: list[str]) -> AnnData:
    """Gene expression if there is any, under unique names."""
    keep = np.ones(adata.n_vars, dtype=bool)
    if "feature_types" in adata.var:
        types = adata.var["feature_types"].astype(str)
        if _EXPRESSION not in (kinds := list(types.unique())):
            notes.append(
                f"No feature has the type {_EXPRESSION!r}, so all were read: {listing(kinds, 5)}."
            )
        elif len(kinds) > 1:
            keep = (types == _EXPRESSION).to_numpy()
            notes.append(f"Left out the features of type {listing(types[~keep].unique(), 5)}.")
    of_gene = np.asarray(adata.var.get("genome", [""] * adata.n_vars), dtype=object)
    genomes = [x for x in dict.fromkeys(of_gene[keep]) if isinstance(x, str) and x]
    if genome is not None and genome not in genomes:
        msg = (
            f"There is no {option_set('genome', genome)} in this file. It has: {listing(genomes)}."
        )
        raise ValueError(msg)
    if genome is not None:
        keep = keep & (of_gene == genome)
    elif len(genomes) > 1:
        notes.append(
            f"Read the genomes {listing(genomes)} together. Choose one with {option('genome')}."
        )
    adata = adata if keep.all() else adata[:, keep].copy()
    if genome is not None:
        adata.var_names = [re.sub(rf"^{re.escape(genome)}_+", "", x) for x in adata.var_names]
    adata.var_names_make_unique()
    return adata
