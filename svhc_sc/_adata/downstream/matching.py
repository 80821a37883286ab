"""Finding modules' genes in the data that is to be scored: the same data set, or a second one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data.adjustment import with_fit
from ..._core.data.checked import CheckedMatrix
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import Input, check_matrix
from ..._core.runtime.workers import Workers
from ..columns import label_codes, listing, names_of
from ..input.sources import adata_or_raw, by_row, resolve_use
from ..input.study import read_values, values_of_run
from ..messages import log_warning
from ..result.names import with_names
from ..result.scores import has_enough_genes
from ..result.unvalidated import with_validation
from .gene_names import Candidates, find_in_other_data, find_in_same_data
from .modules import Modules

_MOST_LISTED = 30  # modules in one warning
# With fewer clustered genes outside the modules, random sets of them would be much alike.
_FEWEST_IN_BACKGROUND = 100


class Members(NamedTuple):
    """A module's usable genes."""

    elements: np.ndarray  # of the checked matrix
    weights: np.ndarray
    n_missing: int


@dataclass(frozen=True, eq=False)
class Matched:
    """Modules, and the data of those of their genes that are there and usable."""

    wanted: Modules
    checked: CheckedMatrix | None  # None if no gene is usable
    element_of: np.ndarray  # for each of `wanted.genes`, its element of `checked`, or -1

    @property
    def modules(self) -> dict[str, Members]:
        """Each module's genes, or none if they are too few to stand for it."""
        modules = {}
        for label, members in self._found.items():
            n_found = len(members.elements)
            if not has_enough_genes(n_found, n_found + members.n_missing):
                members = Members(members.elements[:0], members.weights[:0], members.n_missing)
            modules[label] = members
        return modules

    @property
    def gene_of_element(self) -> np.ndarray:
        """For each element, the first of `wanted.genes` that it stands for, or -1."""
        assert self.checked is not None
        genes = np.flatnonzero(self.element_of >= 0)[::-1]
        gene_of_element = np.full(self.checked.n_elements, -1)
        gene_of_element[self.element_of[genes]] = genes
        return gene_of_element

    @property
    def background(self) -> np.ndarray:
        """The elements that random sets are drawn from.

        A result's other modules are programs, and would make random sets correlate. The user's
        lists may cover most genes, so all of those stay.
        """
        assert self.checked is not None
        elements = np.arange(self.checked.n_elements)
        if self.wanted.result is None:
            return elements
        return np.setdiff1d(elements, self.element_of[self.wanted.assigned])

    def fitted(self, workers: Workers) -> Matched:
        """With each gene's means and spread, for those who need them more than once."""
        if self.checked is None:
            return self
        return replace(self, checked=with_fit(self.checked, workers))

    def counts(self) -> pd.DataFrame:
        """Count each module's genes that are usable, and those that are absent or constant."""
        counts = [(len(members.elements), members.n_missing) for members in self._found.values()]
        index = pd.Index(list(self._found), dtype=object, name="module")
        table = pd.DataFrame(counts, index, ["n_genes", "n_missing"], dtype=np.int64)
        table = with_validation(table, is_validated=self.wanted.is_validated)
        return with_names(table, self.wanted.names)

    @cached_property
    def _found(self) -> dict[str, Members]:
        found = {}
        for label, genes in self.wanted.members.items():
            weights = self.wanted.weights.get(label, np.ones(len(genes)))
            is_found = self.element_of[genes] >= 0
            # A module may hold several probes of one gene, which then counts once.
            elements, first = np.unique(self.element_of[genes[is_found]], return_index=True)
            found[label] = Members(elements, weights[is_found][first], int((~is_found).sum()))
        return found


@dataclass(frozen=True)
class Matching:
    """The user's options for finding the genes, as `tl.score_modules` describes them."""

    use: Any = None
    layer: str | None = None
    batch_key: str | None = None
    gene_symbols: str | None = None
    gene_map: Any = None
    normalize: bool | None = None


def match_modules(
    adata: AnnData,
    wanted: Modules,
    options: Matching,
    workers: Workers,
    *,
    in_same_data: bool,
    with_background: bool = False,
    with_constant: bool = False,
) -> Matched:
    """Find the genes of the `wanted` modules in `adata`, and check their values.

    Parameters
    ----------
    in_same_data
        Whether the modules are a result in `adata`, and were not passed as a reference.
    with_background
        Whether to include genes outside the modules: a result's other clustered genes, or for
        lists all other genes of the data. Those also make up for too few clustered ones.
    with_constant
        Whether a gene that does not vary in this data is usable.
    """
    use = matrix_to_use(wanted, options, in_same_data=in_same_data)
    source = by_row(_values(adata, wanted, options, use, workers, in_same_data=in_same_data), use)
    cells = np.arange(adata.n_obs)
    if options.batch_key is None:
        batch = np.zeros_like(cells)
    else:
        batch = label_codes(adata, "obs", options.batch_key, "batch_key", cells)
    if not wanted.members:
        return Matched(wanted, None, np.full(len(wanted.genes), -1))
    if len(cells) == 0:
        msg = "The data has no cells."
        raise ValueError(msg)

    find = find_in_same_data if in_same_data else find_in_other_data
    candidates = find(adata, wanted, use, options.gene_symbols, options.gene_map)
    others = np.empty(0, np.int64)
    if with_background:
        others = _other_columns(wanted, candidates, source.shape[1])
    else:
        candidates = candidates.of(wanted.assigned)
    columns = np.union1d(candidates.columns, others)

    matrix = replace(Matrix.of(source, cells, columns), batch=batch)
    names = names_of(adata_or_raw(adata, use), "var")[columns]
    has_batches = options.batch_key is not None
    checked = check_matrix(Input(matrix, names, has_batches), workers)
    is_usable = checked.summary.observed > 0 if with_constant else checked.summary.flaws() == ""

    # From here on, a column is its place among those that were checked.
    candidates = candidates._replace(columns=np.searchsorted(columns, candidates.columns))
    chosen = _best_probes(candidates, is_usable, checked.summary.mean)
    others = np.searchsorted(columns, others)
    kept = np.union1d(chosen.columns, others[is_usable[others]])
    element_of = np.full(len(wanted.genes), -1)
    element_of[chosen.genes] = np.searchsorted(kept, chosen.columns)
    return Matched(wanted, checked.take_elements(kept) if len(kept) else None, element_of)


def _values(
    adata: AnnData,
    wanted: Modules,
    options: Matching,
    use: str,
    workers: Workers,
    *,
    in_same_data: bool,
) -> Any:
    """The run's data is read as the run read it. Other data is normalised, unless that was not."""
    entry = {"params": {}} if wanted.result is None else wanted.result.entry
    if options.normalize is None and in_same_data and wanted.result is not None:
        return values_of_run(adata, entry, use, workers).source
    normalize = options.normalize
    if normalize is None:
        normalize = bool(entry["params"].get("normalize", True))
    values = read_values(adata, use, workers, normalize=normalize)
    if values.logs is not None:
        logg.info(f"    {values.phrase}")
    return values.source


def _other_columns(wanted: Modules, candidates: Candidates, n_columns: int) -> np.ndarray:
    """The columns of no wanted gene, if the background needs them."""
    n_outside = len(np.setdiff1d(candidates.genes, wanted.assigned))
    if wanted.result is not None and n_outside >= _FEWEST_IN_BACKGROUND:
        return np.empty(0, np.int64)
    return np.setdiff1d(np.arange(n_columns), candidates.columns)


def _best_probes(candidates: Candidates, is_usable: np.ndarray, mean: np.ndarray) -> Candidates:
    """Of each gene's usable columns, keep that with the highest mean, as WGCNA does by default."""
    genes, columns = (values[is_usable[candidates.columns]] for values in candidates)
    highest_first = np.argsort(-mean[columns], kind="stable")
    found, first, n_probes = np.unique(genes[highest_first], return_index=True, return_counts=True)
    n_repeated = np.count_nonzero(n_probes > 1)
    if n_repeated:
        logg.info(f"    {n_repeated:,} genes have several probes; using that of the highest mean")
    return Candidates(found, columns[highest_first][first])


def report_match(matched: Matched) -> None:
    """Warn of genes that could not be used."""
    counts = matched.counts()
    n_missing = counts["n_missing"]
    if not n_missing.any():
        return
    sizes = n_missing + counts["n_genes"]
    losses = [f"{count} in {label}" for label, count in n_missing[n_missing > 0].items()]
    if len(losses) > _MOST_LISTED:
        losses = [*losses[:_MOST_LISTED], "..."]
    msg = (
        f"{n_missing.sum():,} of the modules' {sizes.sum():,} genes are missing or constant in "
        f"this data: {', '.join(losses)}."
    )
    too_small = [label for label, genes in matched.modules.items() if len(genes.elements) == 0]
    if too_small:
        msg += f" Too few are left of {listing(too_small)}, which get NaN."
    log_warning(msg)


def matrix_to_use(wanted: Modules, options: Matching, *, in_same_data: bool) -> str:
    """By default, the data that the modules were found in is read from the same matrix."""
    use = resolve_use(options.use, options.layer)
    is_default = options.use is None and options.layer is None
    if is_default and in_same_data and wanted.result is not None:
        use = wanted.result.params["use"]
    if use.startswith("obsm."):
        msg = f"Modules are sets of genes, but use={use!r} is not about genes."
        raise ValueError(msg)
    return use
