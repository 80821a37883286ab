"""Write the saved result of a format version: `python make.py format_N_full.h5ad`.

Run it with the release that writes that version, and never again: the file is the record.
What that release's getters returned is kept in the file, as JSON in `.uns["expected"]`.
"""

import json
import sys

import anndata
import numpy as np
import pandas as pd

import svhc_sc as sv
from svhc_sc._core.populations import search

rng, cell = np.random.default_rng(0), np.arange(120)
factors = rng.normal(size=(120, 3)) + np.outer(cell % 6 < 3, [1.5, 0, 0])
factors[:, 1:] += np.array([[1, -1], [1, 0], [1, 1], [-1, 1], [-1, 0], [-1, -1]])[cell % 6] / 2
x = rng.normal(size=(120, 40)) + rng.normal(0, 0.3, (2, 40))[(cell % 6 < 3).astype(int)]
x[:, :18] += 1.5 * factors.repeat(6, axis=1)
adata = anndata.AnnData(
    x.astype(np.float32),
    obs=pd.DataFrame(
        {"kind": pd.Categorical.from_codes(cell % 6, list("abcdef")), "age": cell / 10},
        index=[f"c{i}" for i in cell],
    ),
    var=pd.DataFrame(index=[f"g{i}" for i in range(40)]),
)
adata.obs["half"] = pd.Categorical(np.where(cell < 60, "early", "late"))
adata.write_h5ad(sys.argv[1])
adata = sv.read(sys.argv[1])
sv.tl.svhc(adata, mask_obs=cell > 4)
sv.tl.svhc(adata, "obs", groupby="kind", metric="euclidean", key_added="kinds")
sv.tl.svhc(adata, "obs", n_clusters=3, key_added="both")
sv.tl.svhc(adata, key_added="both")
sv.tl.modules(adata)
sv.tl.score_modules(adata)
sv.tl.module_traits(adata, ["age", "kind"])
sv.tl.module_preservation(adata, adata)
sv.tl.module_enrichment(adata, {"first": [f"g{i}" for i in range(6)]})
sv.tl.module_coexpression(adata, "half", baseline="early")
sv.tl.modules(adata, validate=False, batch_key="half", key_added="proposed")
sv.tl.score_modules(adata, "proposed", batch_key="half")
sv.tl.module_traits(adata, "kind", key="proposed", baseline="a")
sv.tl.module_traits(adata, "age", key="proposed", groupby="half")
sv.tl.name_modules(adata, {adata.var["svhc_modules"].iloc[0]: "First"})

# Populations, with each kind of leaf.
adata.obsm["X_pca"] = rng.normal(size=(120, 5)) + 15 * np.eye(5)[cell % 3]
sv.tl.populations(adata, "kind", key_added="of_groups")
sv.tl.populations(adata, mask_obs=cell < 30, key_added="of_cells")
search._MOST_CELLS_AS_LEAVES = 100  # so that this small file has found groups too
sv.tl.populations(adata, key_added="of_found_groups")
adata.obs["mixed"] = pd.Categorical(np.where(cell < 24, "unknown", adata.obs["kind"]))
sv.tl.populations(adata, "mixed", key_added="of_mixed_groups")
population_keys = ("of_groups", "of_cells", "of_found_groups", "of_mixed_groups")

expected = {
    key: {
        "clusters": sv.get.clusters(adata, key),
        "flat": sv.get.clusters(adata, key, flat=True),
        "newick": sv.get.newick(adata, key),
        "clades": sv.get.clades(adata, key).to_csv(),
    }
    for key in ("svhc", "kinds", "both", "both_obs", "svhc_modules", "proposed", *population_keys)
}
for key in population_keys:
    expected[key]["populations"] = sv.get.populations(adata, key).to_csv()
for key in ("svhc_modules", "proposed"):
    expected[key]["modules"] = sv.get.modules(adata, key).to_csv()
adata.uns["expected"] = json.dumps(expected | {"hubs": sv.get.hubs(adata)})
adata.write_h5ad(sys.argv[1])
