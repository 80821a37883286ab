"""The modules that a tool works on, and their genes in the same data set or in a second one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data.adjustment import means_and_sds, with_fit
from ..._core.data.checked import CheckedMatrix
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import MIN_RECORDS, Input, check_matrix
from ..._core.runtime.workers import Workers
from ..columns import first_few, has_column, label_codes, listing, names_of
from ..input.genes import advise_on_names, match_names, resolve_gene_map, symbols
from ..input.sources import adata_or_raw, by_row, columns_of_genes, resolve_use
from ..input.study import read_values, values_of_run
from ..messages import log_warning, warn
from ..result.derived import has_enough_genes
from ..result.present import find_present, match_leaves, reselect, with_names, with_validation
from ..result.store import Result, fingerprint, read_gene_result
from .design import cells_of_run

_MOST_LISTED = 30  # modules in one warning
# With fewer clustered genes outside the modules, random sets of them would be much alike.
_FEWEST_IN_BACKGROUND = 100


@dataclass(frozen=True, eq=False)
class Modules:
    """The modules to look for: the flat partition of a result, or the user's lists."""

    genes: np.ndarray  # names; of a result, all its leaves, in a module or not
    members: dict[str, np.ndarray]  # by label, as indices into `genes`
    names: dict[str, str]  # by label
    result: Result | None = None
    adata: AnnData | None = None  # the one that holds `result`
    weights: dict[str, np.ndarray] = field(default_factory=dict)  # of the members, unless all 1

    @classmethod
    def of_result(cls, adata: AnnData, key: str) -> Modules:
        result = read_gene_result(adata, key)
        members = {label: result.tree.members(node) for label, node in result.flat.items()}
        # Renamed categories can be read only while the genes can be found in `.var`.
        positions, is_ambiguous = match_leaves(result, adata.var_names)
        is_found = (positions >= 0).any() and not is_ambiguous.any()
        names = find_present(adata, key).cluster_names if is_found else result.cluster_names
        return cls(result.names, members, names, result, adata)

    @classmethod
    def of_lists(cls, sets: Mapping[str, Mapping[str, float]]) -> Modules:
        """`sets` give each gene's weight. A gene is left out if that is unknown."""
        listed = [gene for gene_set in sets.values() for gene in gene_set]
        genes = pd.Index(listed, dtype=object).unique()
        members, weights = {}, {}
        for label, gene_set in sets.items():
            given = np.array(list(gene_set.values()), dtype=np.float64)
            is_known = np.isfinite(given)
            members[label] = genes.get_indexer(list(gene_set))[is_known]
            if (given[is_known] != 1).any():
                weights[label] = given[is_known]
        return cls(genes.to_numpy(), members, names={}, weights=weights)

    @property
    def is_validated(self) -> bool:
        """False if they were kept without a test. The user's lists are taken as they are."""
        return self.result is None or self.result.is_validated

    @property
    def identity(self) -> str:
        """The same as `Result.modules_id`. Weights make other modules of the same genes."""
        content = {label: list(self.genes[genes]) for label, genes in self.members.items()}
        for label, weights in self.weights.items():
            content[label] = list(zip(content[label], weights.tolist(), strict=True))
        return fingerprint(content)

    @property
    def assigned(self) -> np.ndarray:
        """The genes that are in any module, as indices into `genes`."""
        return pd.unique(np.concatenate([np.empty(0, np.int64), *self.members.values()]))


class Members(NamedTuple):
    """A module's usable genes."""

    elements: np.ndarray  # of the checked matrix
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Matched:
    """Modules, and the data of those of their genes that are there and usable."""

    wanted: Modules
    checked: CheckedMatrix | None  # None if no gene is usable
    element_of: np.ndarray  # for each of `wanted.genes`, its element of `checked`, or -1

    @cached_property
    def modules(self) -> dict[str, Members]:
        """Each module's genes, or none if they are too few to stand for it."""
        modules = {}
        for label, genes in self.wanted.members.items():
            weights = self.wanted.weights.get(label, np.ones(len(genes)))
            n_found, n_missing = self._count(genes)
            is_used = (self.element_of[genes] >= 0) & has_enough_genes(n_found, n_found + n_missing)
            elements, first = np.unique(self.element_of[genes[is_used]], return_index=True)
            modules[label] = Members(elements, weights[is_used][first])
        return modules

    @property
    def gene_of_element(self) -> np.ndarray:
        """For each element, the first of `wanted.genes` that it stands for, or -1."""
        assert self.checked is not None
        first = pd.Series(np.arange(len(self.element_of))).groupby(self.element_of).first()
        return first.reindex(range(self.checked.n_elements), fill_value=-1).to_numpy()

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
        """With each gene's means and sd, for those who need them more than once."""
        checked = None if self.checked is None else with_fit(self.checked, workers)
        return replace(self, checked=checked)

    def counts(self) -> pd.DataFrame:
        """Count each module's genes that are usable, and those that are absent or constant."""
        counts = [self._count(genes) for genes in self.wanted.members.values()]
        index = pd.Index(list(self.wanted.members), dtype=object, name="module")
        table = pd.DataFrame(counts, index, ["n_genes", "n_missing"], dtype=np.int64)
        table = with_validation(table, is_validated=self.wanted.is_validated)
        return with_names(table, self.wanted.names)

    def _count(self, genes: np.ndarray) -> tuple[int, int]:
        """A module may hold several probes of one gene, which then counts once."""
        elements = self.element_of[genes]
        return len(np.unique(elements[elements >= 0])), int(np.sum(elements < 0))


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

    `in_same_data` says that the modules are a result in `adata`, and no reference.
    `with_background` includes a result's other clustered genes, and for lists, or if those are too
    few, all other genes of the data. `with_constant` keeps genes that do not vary in this data.
    """
    use = matrix_to_use(wanted, options, in_same_data=in_same_data)
    result, normalize = wanted.result, options.normalize
    if normalize is None and in_same_data and result is not None:
        values = values_of_run(adata, result.entry, use, workers)
    else:
        if normalize is None:  # other data is normalised, unless the run was told not to
            normalize = result is None or bool(result.params.get("normalize", True))
        values = read_values(adata, use, workers, normalize=normalize)
        if values.logs is not None:
            logg.info(f"    {values.phrase}")
    source = by_row(values.source, use)
    cells = np.arange(adata.n_obs)
    batch = np.zeros_like(cells)
    if options.batch_key is not None:
        batch = label_codes(adata, "obs", options.batch_key, "batch_key", cells)
    element_of = np.full(len(wanted.genes), -1)
    if not wanted.members:
        return Matched(wanted, None, element_of)
    if len(cells) == 0:
        raise ValueError("The data has no cells.")

    # Pair the wanted genes with columns of the matrix. On an array, a gene has several.
    find = _find_in_same_data if in_same_data else _find_in_other_data
    genes, columns = find(adata, wanted, use, options.gene_symbols, options.gene_map)
    is_assigned = np.isin(genes, wanted.assigned)
    needs_more = result is None or len(np.unique(genes[~is_assigned])) < _FEWEST_IN_BACKGROUND
    if not with_background:
        genes, columns = genes[is_assigned], columns[is_assigned]
    takes_all = with_background and needs_more
    all_columns = np.arange(source.shape[1]) if takes_all else np.unique(columns)
    matrix = replace(Matrix.of(source, cells, all_columns), batch=batch)
    names = names_of(adata_or_raw(adata, use), "var")[all_columns]
    checked = check_matrix(Input(matrix, names, options.batch_key is not None), workers)
    is_usable = checked.summary.observed > 0 if with_constant else checked.summary.flaws() == ""

    # Of each gene's usable probes, keep that with the highest mean, as WGCNA does by default.
    probes = np.searchsorted(all_columns, columns)
    pairs = np.argsort(-checked.summary.mean[probes], kind="stable")
    pairs = pairs[is_usable[probes[pairs]]]
    found, first, n_probes = np.unique(genes[pairs], return_index=True, return_counts=True)
    if n_repeated := np.count_nonzero(n_probes > 1):
        logg.info(f"    {n_repeated:,} genes have several probes; using that of the highest mean")
    best = probes[pairs[first]]
    kept = np.union1d(best, np.setdiff1d(np.flatnonzero(is_usable), probes))
    element_of[found] = np.searchsorted(kept, best)
    return Matched(wanted, checked.take_elements(kept) if len(kept) else None, element_of)


def report_match(matched: Matched) -> None:
    """Warn of genes that could not be used."""
    counts = matched.counts()
    n_missing = counts["n_missing"]
    if not n_missing.any():
        return
    sizes = n_missing + counts["n_genes"]
    losses = [f"{count} in {label}" for label, count in n_missing[n_missing > 0].items()]
    msg = (
        f"{n_missing.sum():,} of the modules' {sizes.sum():,} genes are missing or constant in "
        f"this data: {first_few(losses, _MOST_LISTED)}."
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
        raise ValueError(f"Modules are sets of genes, but use={use!r} is not about genes.")
    return use


def _find_in_same_data(
    adata: AnnData, wanted: Modules, use: str, gene_symbols: str | None, gene_map: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a result's genes that are still in its data, and their columns of the matrix."""
    assert wanted.result is not None
    if gene_map is not None:
        msg = "`gene_map` translates the names of a `reference`. Pass one, or leave it out."
        raise ValueError(msg)
    present = find_present(adata, wanted.result.key, gene_symbols)
    if not np.isin(wanted.assigned, present.leaves).any():
        examples = listing(wanted.genes[wanted.assigned], 3)
        raise ValueError(f"The data has none of the modules' genes left ({examples}).")
    return present.leaves, columns_of_genes(adata, use, present.positions)


def _find_in_other_data(
    adata: AnnData, wanted: Modules, use: str, gene_symbols: str | None, gene_map: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The same by the genes' names. If most are absent, say why, and what to pass."""
    names, reference = wanted.genes, wanted.adata
    has_symbols = reference is not None and has_column(reference, "var", gene_symbols)
    if has_symbols and wanted.result is not None:
        names = find_present(reference, wanted.result.key, gene_symbols).names_of_all_leaves()
    offered = offered_names(adata, use, gene_symbols, is_optional=has_symbols)
    mapper = resolve_gene_map(gene_map)
    genes, columns = match_names(names, offered, mapper)
    assigned = wanted.assigned
    n_found = len(np.intersect1d(genes, assigned))
    if 2 * n_found >= len(assigned):
        return genes, columns

    sought = [name for gene in pd.unique(names[assigned]) for name in mapper(gene)]
    advice = advise_on_names(sought, offered, adata_or_raw(adata, use), reference, gene_symbols)
    if n_found == 0:
        advice = advice or "Do both use the same kind of name?"
        msg = f"The data has none of the modules' genes ({listing(names[assigned], 3)}). {advice}"
        raise ValueError(msg)
    if advice:
        warn(f"Only {n_found:,} of the modules' {len(assigned):,} genes are in the data. {advice}")
    return genes, columns


def offered_names(
    adata: AnnData, use: str, gene_symbols: str | None, *, is_optional: bool = False
) -> np.ndarray:
    """Name the matrix's columns, by `gene_symbols` unless that `is_optional` and absent."""
    target = adata_or_raw(adata, use)
    if gene_symbols is None or has_column(target, "var", gene_symbols):
        return symbols(target, gene_symbols)
    if is_optional and not has_column(adata, "var", gene_symbols):
        return names_of(target, "var")
    # Either `.raw` lacks the column and borrows it from `.var`, or no side has it and this fails.
    symbol_of = dict(zip(adata.var_names, symbols(adata, gene_symbols), strict=True))
    return np.array([symbol_of.get(name, name) for name in target.var_names], dtype=object)


def values_in_run(
    modules: Modules, genes: np.ndarray, workers: Workers
) -> tuple[CheckedMatrix, np.ndarray]:
    """Those of `genes` that remain, in the cells of their run. Also returns which they are.

    The values are centred in the run's batches, but not adjusted otherwise.
    """
    adata = modules.adata
    if modules.result is None or adata is None:
        raise ValueError("Gene lists come with no data.")
    use = modules.result.params["use"]
    source = by_row(values_of_run(adata, modules.result.entry, use, workers).source, use)
    left, columns = _find_in_same_data(adata, modules, use, None, None)
    is_wanted = np.isin(left, genes)
    genes = left[is_wanted]
    cells = cells_of_run(adata, modules.result.key, quiet=True)
    if len(cells) < MIN_RECORDS or len(genes) == 0:
        raise ValueError("Too little of the run's data is left.")

    matrix = Matrix.of(source, cells, columns[is_wanted])
    batch_key = modules.result.params.get("batch_key")
    if batch_key is not None:
        matrix = replace(matrix, batch=label_codes(adata, "obs", batch_key, "batch_key", cells))
    checked = check_matrix(Input(matrix, modules.genes[genes], batch_key is not None), workers)
    usable = np.flatnonzero(checked.summary.flaws() == "")
    return checked.take_elements(usable), genes[usable]


def reference_moments(wanted: Modules, workers: Workers) -> np.ndarray:
    """Each gene's mean and sd in the cells that the modules were found in, as (2, genes)."""
    result = wanted.result
    reference = wanted.adata
    if result is None or reference is None:
        msg = "standardize='reference' needs an AnnData as `reference`: gene lists have no means."
        raise ValueError(msg)
    if result.moments is not None:
        return result.moments[["mean", "sd"]].to_numpy(np.float64).T

    # A result of `tl.svhc`, or one in format 1, did not store them.
    try:
        present = find_present(reference, result.key)
        checked, _ = reselect(reference, present, workers)
    except (KeyError, ValueError):
        present = None
    if present is None or not np.isin(wanted.assigned, present.leaves).all():
        raise ValueError(
            f"key={result.key!r} was saved without its genes' means, and its data is not all "
            "there. Pass the whole data set as `reference`, or run `sv.tl.modules` on it again."
        )
    gene_moments = np.full((2, len(wanted.genes)), np.nan)
    gene_moments[:, present.leaves] = means_and_sds(checked, workers)
    return gene_moments
