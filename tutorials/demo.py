"""Find the gene modules of 700 blood cells, and draw them across the cell types."""

import matplotlib

import svhc_sc as sv

matplotlib.use("agg")

adata = sv.datasets.blood()
sv.tl.modules(adata)

modules = sv.get.modules(adata)
traits = sv.tl.module_traits(adata, "cell_type").sort_values("difference")
modules["highest in"] = traits.groupby("module", observed=True)["level"].last()
modules["hubs"] = modules["hubs"].str.join(" ")
print(modules[["size", "pvalue_adj", "highest in", "hubs"]].to_string(float_format="{:.0e}".format))

axes = sv.pl.svhc_heatmap(adata, groupby="cell_type", show=False)
axes["heatmap_ax"].figure.savefig("demo_heatmap.png", dpi=150)
print("Saved demo_heatmap.png")
