"""A result as one HTML file."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from anndata import AnnData

from .._adata.result.derived import MODULES, result_key
from .page import write_page

REPORT_ENDINGS = (".html", ".htm")


def report(
    adata: AnnData,
    path: str | PathLike[str],
    key: str | None = None,
    *,
    gene_symbols: str | None = None,
    title: str | None = None,
    annotate: str | Sequence[str] | None = None,
) -> None:
    """Write a result as one HTML file that works offline.

    It has what was read and done, the warnings, the table of modules, the figures, and each
    module's genes, with a search for a gene. Stored terms, traits and co-expression are included.
    For a tree of samples it counts the clusters against the columns of ``.obs`` with few levels.
    For populations it has their markers, the evidence for each boundary, and the outliers, and it
    marks those that come from one donor or batch.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.modules`, :func:`~svhc_sc.tl.populations` or
        :func:`~svhc_sc.tl.svhc`.
    path
        The file to write, ending in ``.html``. Its folder must exist.
    key
        The result's ``key_added``.
        By default the tool's own, or the only one that fits.
    gene_symbols
        A column of ``.var`` with the names to show. By default one that is headed like symbols,
        if there is any. The search finds both names.
    title
        The page's title. By default "Gene modules", "Populations" or "Validated clusters".
    annotate
        Columns of ``.obs`` for the heatmaps to carry. By default a few informative ones; ``[]`` for
        none. A report is passed on, so the levels of a column that you have not named are only
        numbered, unless its heading says that it is a condition, tissue, cell type or the like.

    See Also
    --------
    svhc_sc.tl.module_enrichment : Store the terms that the report lists.
    svhc_sc.tl.module_traits : Store the tests of traits that it lists.
    svhc_sc.get.modules : The table of modules, as a DataFrame.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> from pathlib import Path
    >>> adata = sv.datasets.nested_factor_model()
    >>> sv.tl.modules(adata)
    >>> sv.report(adata, "modules.html", title="Simulated modules")
    >>> Path("modules.html").exists()
    True
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in REPORT_ENDINGS or not path.parent.is_dir():
        msg = f"`path` must end in .html and be in a folder that exists, unlike {str(path)!r}."
        raise ValueError(msg)
    if path.exists() and not path.is_file():
        msg = f"{str(path)!r} is a folder, a device or a pipe. Name a file."
        raise ValueError(msg)
    annotate = [annotate] if isinstance(annotate, str) else annotate
    write_page(adata, path, result_key(adata, key, usual=MODULES), gene_symbols, title, annotate)
