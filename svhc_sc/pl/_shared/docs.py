"""The parameter texts that several plots share, for `with_shared_docs`."""

DOC_STORED_RESULT = """
adata
    Data with a result of :func:`~svhc_sc.tl.svhc`, :func:`~svhc_sc.tl.modules` or
    :func:`~svhc_sc.tl.populations`. It may have been subset or reordered since.
key
    The result's ``key_added``.
"""

DOC_CLUSTER = """
cluster
    The label or name of one cluster to zoom in on.
"""

DOC_GENE_SYMBOLS = """
gene_symbols
    A column of ``.var`` with the names to show. By default one that is headed like symbols.
"""

DOC_TABLE_KEY = """
key
    With an AnnData, the ``key`` of the call that made the table.
"""

DOC_HUB_SYMBOLS = """
gene_symbols
    With an AnnData, a column of ``.var`` with the names of the hubs, by which a module without a
    name is labelled.
"""

DOC_AXES = """
title
    The axes' title.
figsize
    Width and height in inches, if no ``ax`` is given. By default the figure grows with what it
    shows.
ax
    Axes to draw into. The figure is then shown only if ``show=True``.
"""

DOC_SHOW = """
show
    Whether to show the figure. By default ``scanpy.settings.autoshow``.
"""
