"""The search behind `tl.populations`: which groups of cells have a gap between them.

A *cell* is a row of the embedding, and may be a bulk sample. The null is one population, which may
be skewed or a gradient.
"""
