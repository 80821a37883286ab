"""Stored populations, as a table."""

from __future__ import annotations

from typing import Literal

import pandas as pd
from anndata import AnnData

from .._adata.downstream.populations import population_table
from .._adata.input.sources import resolve_use
from .._adata.result.keys import POPULATIONS, population_key
from .._core.runtime.arguments import check_integer
from .._docs import with_shared_docs
from .._types import Use
from ._docs import doc_gene_symbols, doc_result_key


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def populations(
    adata: AnnData,
    key: str = POPULATIONS,
    *,
    donor_key: str | Literal[False] | None = None,
    n_markers: int = 5,
    use: Use | None = None,
    layer: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Get the populations as a table, with their markers.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.populations`: dense, sparse, backed or Dask.
    {result_key}
    donor_key
        A column of ``.obs``. By default it is found by its name, such as ``"patient"``. The
        batches are the run's ``batch_key``, or are found likewise. ``False`` counts neither.
    n_markers
        How many markers to list. With 0, the data is not read.
    use
        The normalised, logged data to find the markers in: ``"X"``, ``"raw"`` or
        ``"layers.<key>"``. By default what the run used, or ``"X"`` if that was an embedding.
    layer
        Short for ``use="layers.<layer>"``.
    {gene_symbols}

    Returns
    -------
    A row for each population, indexed by label. After subsetting, those with no cell left are
    dropped. The markers and donors are those of the cells that remain, and the rest is as tested.

    ``size``
        The number of cells or samples.
    ``pvalue``, ``pvalue_adj``, ``separation``
        Of the boundary that sets it apart. Separation is 1 if no links between mutual nearest
        neighbours cross it, and 0 if as many do as cross the middle of a side. All are NaN if there
        is only one population.
    ``groups``
        A list of the groups of ``groupby`` that lie wholly in it.
    ``inner_pvalue``, ``inner_pvalue_adj``, ``inner_separation``
        Of the best boundary within it, where no gap was shown. That does not mean that its sides
        are the same. NaN if there was nothing to divide.
    ``markers``
        A list of the genes that are most clearly higher than in all other cells: by the difference
        in their means over their spread. They describe the population and are no test of it, since
        the same data defined it. The run's batches are allowed for while their column is there,
        but not its covariates.
    ``mixed``
        A list of the groups of ``groupby`` that have cells both in it and in other populations.
    ``connected``
        Its label in ``.obs[f"{key}_connected"]``, such as ``"1-3"`` if bridges join it to others.
    ``boundary``, ``compared_with``
        Whether the boundary that sets it apart is ``"empty"``, or ``"bridged"`` with a separation
        of 0.9 or less; and the population across it. A result of version 0.3 has only ``"gap"``,
        and no ``connected``.
    ``n_donors``, ``main_donor``, ``main_donor_share``
        If there are donors: how many have cells in it, who has the most, and what share.
    ``one_donor``
        Whether the other donors have at most a tenth of the share that they have of all cells.
        Such a population may be a donor's own, or a batch effect.
    ``n_batches``, ``main_batch``, ``main_batch_share``, ``one_batch``
        The same for batches, if they have a column other than the donors'.

    See Also
    --------
    svhc_sc.pl.populations : The evidence for each split.
    svhc_sc.get.clades : Every clade that was tested.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.populations(adata, "cell_type")
    >>> table = sv.get.populations(adata)
    >>> b_cells = adata.obs.loc[adata.obs["cell_type"] == "CD19+ B", "svhc_populations"].iloc[0]
    >>> "CD79A" in table.loc[b_cells, "markers"]
    True
    """
    check_integer("n_markers", n_markers, 0)
    source = None
    if use is not None or layer is not None:
        source = resolve_use(use, layer)
        if source.startswith("obsm."):
            msg = f"Markers are genes, which use={source!r} lacks. Pass 'X', 'raw' or a layer."
            raise ValueError(msg)
    return population_table(
        adata,
        population_key(adata, key),
        n_markers=n_markers,
        use=source,
        gene_symbols=gene_symbols,
        donor_key=donor_key,
    )
