"""`pl.populations`, in `plot`, and the parts that only it uses.

`evidence` reads the boundaries, `layout` says where things go, `tree` draws the tree, `panels`
draws a boundary's two sides, and `badges` the letters that tie each panel to its place in the tree.

It may import `_shared`, `_docs`, `_core` and `_adata`, but no other plot.
"""
