"""`pl.svhc_dendrogram`, in `plot`, and the parts that only it uses.

`leaves` is the foot of the tree, `layout` says where things go, `drawing` draws the tree and its
labels, and `support` writes the p-values on its nodes.

It may import `_shared`, `_docs`, `_core` and `_adata`, but no other plot.
"""
