"""Descriptions of the parameters that several tools share, for `with_shared_docs`."""

# Each text starts with a line break, without which `cleandoc` would remove its indentation.

doc_masks = """
mask_obs
    The cells to use: a boolean column of ``.obs``, a boolean array, or a list of names.
mask_var
    The genes to use, likewise. By default ``"highly_variable"`` if present; ``None`` for all.
"""

doc_layer = """
layer
    Short for ``use="layers.<layer>"``.
"""

doc_batch_key = """
batch_key
    A column of ``adata.obs``. Each gene is centred within its groups.
"""

doc_correction = """
correction
    The correction for multiple testing: Benjamini-Hochberg, Benjamini-Yekutieli, or none.
"""

doc_result_key = """
key
    The ``key_added`` of the result that holds the modules. Its flat partition is used.
"""

doc_gene_matching = """
gene_symbols
    A column of ``.var`` to match genes by, in whichever of the two data sets has it.
gene_map
    From the modules' gene names to those of ``adata``, such as orthologues: a dict, a Series,
    a DataFrame of two columns, or a function. Only names that match one to one are used. Of a
    gene's several probes, that with the highest mean is.
"""

doc_rng = """
rng
    A seed or a generator. The same seed gives the same result for any ``n_jobs``.
"""

doc_n_jobs = """
n_jobs
    The number of threads; -1 for all cores. By default ``scanpy.settings.n_jobs``.
"""

doc_copy = """
copy
    Whether to write into a copy and return it.
"""

doc_normalize = """
normalize
    Whether counts, logged counts and unlogged values are normalised and logged for the analysis.
    ``adata`` keeps its values. Data that is normalised already is always taken as it is.
"""

doc_normalize_as_run = """
normalize
    Whether to normalise and log counts for this call. By default as the modules' run did.
"""
