"""Descriptions of the parameters that the getters share, for `with_shared_docs`."""

# Each text starts with a line break, without which `cleandoc` would remove its indentation.

doc_result_key = """
key
    The result's ``key_added``.
"""

doc_gene_symbols = """
gene_symbols
    A column of ``.var`` with the names to give.
"""
