"""`pl.svhc_dendrogram`, in `plot`, and the parts that only it uses.

`leaves` is the foot of the tree, and `support` the p-values on its nodes.
It may import `_shared`, `_core` and `_adata`, but no other plot.
"""
