"""What several plots share: figures, style, text, tree branches, tables and parameter docs.

It may import `_core` and `_adata`, but no plot. What serves one plot belongs with that plot.
"""
