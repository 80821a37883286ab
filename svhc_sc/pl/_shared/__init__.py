"""What several plots share.

All plots use `figures`, `style`, `text`, `clusters` and `docs`. The plots of a tree also use
`branches`, those of several axes `grid`, and the plots of a table `tables` and `panel`.

It may import `_docs`, `_core` and `_adata`, but no plot. What serves one plot belongs with it.
Throughout `pl`, lengths are in inches and font sizes in points. Sizes and shares for which no
reason is given are a matter of looks, and change no result.
"""
