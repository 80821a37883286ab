"""Formats that cannot be read, each with the way to convert it."""

from __future__ import annotations

import re
from pathlib import Path

_R = (
    "This is an R file (.rds or .RData). In R, load it with readRDS() or load(). Save a matrix "
    "with write.csv(), a SingleCellExperiment with zellkonverter::writeH5AD(), and a Seurat "
    "object likewise after Seurat::as.SingleCellExperiment()."
)
LOOM = (
    "This is a loom file. Install loompy, and convert it in Python: "
    'anndata.io.read_loom("in.loom").write_h5ad("out.h5ad").'
)
_SEURAT = (
    'This is an h5Seurat file. In R, convert it with SeuratDisk::Convert(file, dest = "h5ad").'
)
_BY_ENDING = {r"rds|rda|rdata|robj": _R, "loom": LOOM, "h5seurat": _SEURAT}
_BY_CONTENT = {
    rb"X\n\0\0\0[\2\3]|RD[XAB][23]\n": _R,
    rb"\xd0\xcf\x11\xe0": (
        "This is an old Excel file (.xls), or an encrypted one. Save it as .xlsx or .csv."
    ),
    rb"\x89HDF": "This is a compressed HDF5 file. Unpack it first.",
    rb"(?s:.{257})ustar[\0 ]": "This is a tar archive. Unpack it, and name a file or folder in it.",
    rb"\^(DATABASE|SERIES|DATASET) = ": (
        "This is a GEO SOFT file. Download the study's series matrix instead."
    ),
}


def check_ending(path: Path) -> None:
    for endings, cure in _BY_ENDING.items():
        if re.search(rf"\.({endings})(\.gz)?$", path.name, re.IGNORECASE):
            raise ValueError(cure)


def check_content(content: bytes) -> None:
    for mark, cure in _BY_CONTENT.items():
        if re.match(mark, content):
            raise ValueError(cure)
