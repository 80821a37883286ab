"""What several plots share.

It may import `_docs`, `_core` and `_adata`, but no plot. What serves one plot belongs with it.
Throughout `pl`, lengths are in inches and font sizes in points. Sizes and shares for which no
reason is given are a matter of looks, and change no result.
"""
