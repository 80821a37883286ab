"""Merge clusters with Cytocipher, as its tutorial does: six markers of each, and its own cutoff."""

import json
import sys
import time
from pathlib import Path

import anndata
import cytocipher
import numpy as np
import pandas as pd

if __name__ == "__main__":
    source, target, _ = sys.argv[1:]
    arrays = np.load(source)
    adata = anndata.AnnData(arrays["x"])
    adata.obs["leiden"] = pd.Categorical(arrays["clusters"].astype(str))
    began = time.perf_counter()
    # Without squash_exception, it stops at two clusters that have the same markers.
    cytocipher.tl.merge_clusters(adata, "leiden", n_cpus=2, squash_exception=True, verbose=False)
    found = {"seconds": time.perf_counter() - began, "labels": adata.obs["leiden_merged"].tolist()}
    Path(target).write_text(json.dumps(found))
