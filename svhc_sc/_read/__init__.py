"""Reading users' files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from anndata import AnnData
from pandas.api.types import is_list_like

from .._adata.messages import note
from .._core.runtime.audience import check_choice
from .cells import Request
from .files import describe_shape, read_input


def read(
    path: str | PathLike[str],
    *,
    samples: str | PathLike[str] | None = None,
    transpose: bool = False,
    names_column: str | int | None = None,
    drop_columns: str | Sequence[str | int] | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    genome: str | None = None,
    backed: bool = False,
    sample_columns: str | int | Sequence[str | int] | None = None,
    skip_rows: str | int | Sequence[str | int] | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
) -> AnnData:
    """Read an expression matrix as its tool wrote it, and say what was read.

    The formats, and what is detected in them, are those of the :doc:`command line </cli>`.
    Options that are left at ``None`` are detected. Nothing is normalised.

    Parameters
    ----------
    path
        A table (text or xlsx), a GCT file, a GEO series matrix, a 10x h5 file, an mtx file or its
        folder, h5ad, or zarr.
    samples
        A sample sheet. It is matched through whichever column holds the samples' names, and
        settles whether they are the table's rows, or which of its columns.
    transpose
        Whether the table has samples in rows. It is not needed where its names leave no doubt.
    names_column
        The table's column of names: a heading, a position from 1, or 0 for none.
    drop_columns
        Further columns that are annotations, by heading or position. With any list, an empty one
        too, no column is taken for an annotation by its numbers alone.
    sep
        The table's separator: a character, ``"tab"`` or ``"space"``.
    decimal
        The table's decimal mark.
    encoding
        The encoding of the table and the sample sheet, such as ``"shift_jis"``. Unicode and
        cp1252 are recognised without it.
    header_line
        The line with the table's headings, from 1; 0 for none.
    sheet
        The sheet of an xlsx file, by name. It is needed only if several have content.
    genome
        One of a 10x file's genomes. By default all are read.
    backed
        Whether to leave an h5ad file's matrix on disk.
    sample_columns
        The table's columns of samples, by heading, by position from 1 (``"5-28"`` is a range), or
        by a pattern such as ``"LFQ intensity *"``. A part of the headings or a regular expression
        serves too. All other columns are annotations.
    skip_rows
        The table's rows to leave out, by line number from 1 or by their first cell.
    na_values
        Further words or numbers that stand for a missing value, such as ``"<LOD"`` or 0.

    Returns
    -------
    Samples by genes, with their annotations in ``.obs`` and ``.var``. What was said is kept in
    ``.uns["svhc_history"]``, for :func:`~svhc_sc.report`.

    See Also
    --------
    svhc_sc.tl.modules : Find gene modules, once the counts are normalised.
    svhc_sc.report : Write the result, and what was read, as one page.

    Examples
    --------
    A table of counts with genes in rows, and a sample sheet in another order:

    >>> import svhc_sc as sv
    >>> with open("counts.csv", "w") as file:
    ...     print("gene,Length,S1,S2,S3", file=file)
    ...     print("Alb,2043,910,1204,877", file=file)
    ...     print("Apoe,1408,455,398,612", file=file)
    >>> with open("sheet.csv", "w") as file:
    ...     print("sample,diet", "S3,fat", "S1,chow", "S2,chow", sep="\\n", file=file)
    >>> adata = sv.read("counts.csv", samples="sheet.csv")
    >>> adata.shape
    (3, 2)
    >>> adata.obs["diet"].to_dict()
    {'S1': 'chow', 'S2': 'chow', 'S3': 'fat'}

    The column of lengths is no sample, so it annotates the genes:

    >>> adata.var["Length"].tolist()
    [2043, 1408]
    """
    check_choice("decimal", decimal, (".", ",", None))
    request = Request(
        path=Path(path).expanduser(),
        samples=None if samples is None else Path(samples).expanduser(),
        genome=genome,
        backed=backed,
        transpose=transpose,
        names_column=names_column,
        sample_columns=_as_list(sample_columns),
        drop_columns=_as_list(drop_columns),
        skip_rows=_as_list(skip_rows),
        na_values=_as_list(na_values),
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        sheet=sheet,
    )
    adata, notes = read_input(request)
    note("\n  ".join([describe_shape(adata, request.path.name), *notes]))
    return adata


def _as_list(items: Any) -> list[Any] | None:
    if items is None:
        return None
    if isinstance(items, re.Pattern):
        return [items.pattern]
    return list(items) if is_list_like(items) else [items]
