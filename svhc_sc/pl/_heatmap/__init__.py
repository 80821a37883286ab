"""`pl.svhc_heatmap`, in `plot`, and the parts that only it uses.

The plot is made in three steps:

1. `defaults` chooses the result and its rows, which `label_order` may reorder. Then `content`,
   `expression` or `markers` computes what is shown, from `images`, `columns` and `strips`, and
   `colors` scales it.
2. `layout` gives each part its room, and measures `marks`, `headings` and `legends` for that.
3. `drawing` makes the figure, on a grid. No figure exists before, so an error leaves none open.

It may import `_shared`, `_docs`, `_core` and `_adata`, but no other plot.
"""
