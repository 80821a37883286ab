"""`pl.svhc_heatmap`, in `plot`, and the parts that only it uses.

The plot is made in three steps:

1. `content` computes what is shown, from `images` and `strips`, and `colors` scales it. For the
   marker genes of populations, `markers` does.
2. `layout` gives each part its room, and measures `marks` and `legends` to do so.
3. `drawing` makes the figure, on a grid. No figure exists before, so an error leaves none open.

It may import `_shared`, `_docs`, `_core` and `_adata`, but no other plot.
"""
