"""Run cNMF on counts with a given number of programs, and list each one's top genes."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import anndata
import numpy as np
from cnmf import cNMF
from scipy import sparse

if __name__ == "__main__":
    source, target, options = sys.argv[1:]
    options = json.loads(options)
    counts, k = np.load(source)["counts"], options["k"]
    adata = anndata.AnnData(sparse.csr_matrix(counts[counts.any(axis=1)]))
    adata.var_names = "g" + adata.var_names
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(f"{folder}/counts.h5ad")
        Path(folder, "genes.txt").write_text("\n".join(adata.var_names))
        began = time.perf_counter()
        run = cNMF(output_dir=folder, name="run")
        run.prepare(
            f"{folder}/counts.h5ad",
            components=[k],
            n_iter=options["runs"],
            seed=options["seed"] + 1,
            genes_file=f"{folder}/genes.txt",
        )
        run.factorize()
        run.combine()
        run.consensus(k, density_threshold=0.5, show_clustering=False)
        top = run.load_results(k, density_threshold=0.5, n_top_genes=options["top_genes"])[3]
    found = {
        "seconds": time.perf_counter() - began,
        "process MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "modules": [[int(name[1:]) for name in top[program]] for program in top],
    }
    Path(target).write_text(json.dumps(found))
