"""Finding modules' genes in the data that is to be scored: the same data set, or a second one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.checked import CheckedMatrix
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import Input, check_matrix
from ..._core.runtime.workers import Workers
from ..columns import has_column, label_codes, listing, names_of
from ..input.genes import (
    better_column,
    describe_name_mismatch,
    differs_by_case,
    match_one_to_one,
    resolve_gene_map,
    symbols,
)
from ..input.sources import by_row, find_matrix, raw_columns, resolve_use
from ..messages import log_warning, warn, warn_about_scale
from ..result.identity import fingerprint
from ..result.names import with_names
from ..result.present import find_present, match_leaves
from ..result.scores import has_enough_genes
from ..result.store import Result, read_gene_result
from ..result.unvalidated import with_validation

_MOST_LISTED = 30  # modules in one warning

GeneSets = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Modules:
    """The modules to look for: the flat partition of a result, or the user's lists."""

    genes: np.ndarray  # names; of a result, all its leaves, in a module or not
    members: dict[str, np.ndarray]  # by label, as indices into `genes`
    names: dict[str, str]  # by label
    result: Result | None = None
    adata: AnnData | None = None  # the one that holds `result`

    @classmethod
    def of_result(cls, adata: AnnData, key: str) -> Modules:
        result = read_gene_result(adata, key)
        members = {label: result.tree.members(node) for label, node in result.flat.items()}
        # Renamed categories can be read only while the genes can be found in `.var`.
        positions, is_ambiguous = match_leaves(result, adata.var_names)
        if (positions >= 0).any() and not is_ambiguous.any():
            names = find_present(adata, key).cluster_names
        else:
            names = result.cluster_names
        return cls(result.names, members, names, result, adata)

    @classmethod
    def of_lists(cls, sets: GeneSets) -> Modules:
        listed = [gene for gene_set in sets.values() for gene in gene_set]
        genes = pd.Index(listed, dtype=object).unique()
        members = {label: genes.get_indexer(gene_set) for label, gene_set in sets.items()}
        return cls(genes.to_numpy(), members, names={})

    @property
    def is_validated(self) -> bool:
        """False if they were kept without a test. The user's lists are taken as they are."""
        return self.result is None or self.result.is_validated

    @property
    def identity(self) -> str:
        """The same as `Result.modules_id`."""
        return fingerprint({label: self.genes[genes] for label, genes in self.members.items()})

    @property
    def assigned(self) -> np.ndarray:
        """The genes that are in any module, as indices into `genes`."""
        if not self.members:
            return np.empty(0, np.int64)
        return pd.unique(np.concatenate(list(self.members.values()), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Matched:
    """Modules, and the data of those of their genes that are there and usable."""

    wanted: Modules
    checked: CheckedMatrix | None  # None if no gene is usable
    genes: np.ndarray  # for each element of `checked`, its index in `wanted.genes`, or -1

    @property
    def modules(self) -> dict[str, np.ndarray]:
        """Each module's elements of `checked`, or none if they are too few to stand for it."""
        modules = {}
        for label, elements in self._find_members().items():
            if has_enough_genes(len(elements), len(self.wanted.members[label])):
                modules[label] = elements
            else:
                modules[label] = np.empty(0, elements.dtype)
        return modules

    def counts(self) -> pd.DataFrame:
        """Count each module's genes that are usable, and those that are absent or constant."""
        members = self.wanted.members
        sizes = np.array([len(genes) for genes in members.values()], dtype=np.int64)
        n_usable = np.array([len(genes) for genes in self._find_members().values()], dtype=np.int64)
        index = pd.Index(list(members), dtype=object, name="module")
        table = pd.DataFrame({"n_genes": n_usable, "n_missing": sizes - n_usable}, index=index)
        table = with_validation(table, is_validated=self.wanted.is_validated)
        return with_names(table, self.wanted.names)

    def _find_members(self) -> dict[str, np.ndarray]:
        return {
            label: np.flatnonzero(np.isin(self.genes, members))
            for label, members in self.wanted.members.items()
        }


@dataclass(frozen=True)
class Matching:
    """The user's options for finding the genes, as `tl.score_modules` describes them."""

    use: Any = None
    layer: str | None = None
    batch_key: str | None = None
    gene_symbols: str | None = None
    gene_map: Any = None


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
        lists all other genes of the data.
    with_constant
        Whether a gene that does not vary in this data is usable.
    """
    use = _matrix_to_use(wanted, options, in_same_data=in_same_data)
    source = by_row(find_matrix(adata, use), use)
    cells = np.arange(adata.n_obs)
    if options.batch_key is None:
        batch = np.zeros_like(cells)
    else:
        batch = label_codes(adata, "obs", options.batch_key, "batch_key", cells)
    if not wanted.members:
        return Matched(wanted, None, wanted.assigned)
    if len(cells) == 0:
        msg = "The data has no cells."
        raise ValueError(msg)

    if in_same_data:
        column_of_gene = _columns_in_same_data(adata, wanted, options, use)
    else:
        column_of_gene = _columns_in_other_data(adata, wanted, options, use)
    genes = np.arange(len(column_of_gene)) if with_background else wanted.assigned
    genes = genes[column_of_gene[genes] >= 0]
    columns = column_of_gene[genes]
    if with_background and wanted.result is None:
        unlisted = np.setdiff1d(np.arange(source.shape[1]), columns)
        genes = np.append(genes, np.full_like(unlisted, -1))
        columns = np.append(columns, unlisted)

    matrix = replace(Matrix.of(source, cells, columns), batch=batch)
    names = names_of(_adata_or_raw(adata, use), "var")[columns]
    has_batches = options.batch_key is not None
    checked = check_matrix(Input(matrix, names, has_batches), workers)
    if with_constant:
        usable = np.flatnonzero(checked.summary.observed > 0)
    else:
        usable = np.flatnonzero(checked.summary.flaws() == "")
    if len(usable) == 0:
        return Matched(wanted, None, genes[usable])
    return Matched(wanted, checked.take_elements(usable), genes[usable])


def report_match(matched: Matched) -> None:
    """Warn of data on the wrong scale, and of genes that could not be used."""
    if matched.checked is not None:
        warn_about_scale(matched.checked.summary)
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
    too_small = [label for label, genes in matched.modules.items() if len(genes) == 0]
    if too_small:
        msg += f" Too few are left of {listing(too_small)}, which get NaN."
    log_warning(msg)


def _matrix_to_use(wanted: Modules, options: Matching, *, in_same_data: bool) -> str:
    """By default, the data that the modules were found in is read from the same matrix."""
    use = resolve_use(options.use, options.layer)
    is_default = options.use is None and options.layer is None
    if is_default and in_same_data and wanted.result is not None:
        use = wanted.result.params["use"]
    if use.startswith("obsm."):
        msg = f"Modules are sets of genes, but use={use!r} is not about genes."
        raise ValueError(msg)
    return use


def _adata_or_raw(adata: AnnData, use: str) -> Any:
    """Whichever of the two has the `.var` that describes the matrix."""
    return adata.raw if use == "raw" else adata


def _columns_in_same_data(
    adata: AnnData, wanted: Modules, options: Matching, use: str
) -> np.ndarray:
    """Each wanted gene's column of the matrix, or -1 if it was removed since the run."""
    assert wanted.result is not None
    if options.gene_map is not None:
        msg = "`gene_map` translates the names of a `reference`. Pass one, or leave it out."
        raise ValueError(msg)
    present = find_present(adata, wanted.result.key, options.gene_symbols)
    columns = np.full(len(wanted.genes), -1)
    if use == "raw":
        columns[present.leaves] = raw_columns(adata, present.positions)
    else:
        columns[present.leaves] = present.positions
    assigned = wanted.assigned
    if (columns[assigned] < 0).all():
        examples = listing(wanted.genes[assigned], 3)
        msg = f"The data has none of the modules' genes left ({examples})."
        raise ValueError(msg)
    return columns


def _columns_in_other_data(
    adata: AnnData, wanted: Modules, options: Matching, use: str
) -> np.ndarray:
    """Each wanted gene's column of the matrix, or -1 unless its name matches one to one."""
    target = _adata_or_raw(adata, use)
    genes, offered = _comparable_names(wanted, adata, target, options.gene_symbols)
    mapper = resolve_gene_map(options.gene_map)
    columns = match_one_to_one(genes, offered, mapper)
    # Symbols and orthologues are expected to repeat, and such genes are merely left out.
    if options.gene_symbols is None and options.gene_map is None:
        _refuse_duplicate_names(wanted, offered)

    assigned = wanted.assigned
    n_found = int(np.count_nonzero(columns[assigned] >= 0))
    if 2 * n_found >= len(assigned):
        return columns
    # With most genes absent, the two sides may use different kinds of name.
    sought = [name for gene in genes[assigned] for name in mapper(gene)]
    advice = _advise_on_names(sought, offered, n_found, target, wanted.adata)
    if n_found == 0:
        advice = advice or "Do both use the same kind of name?"
        msg = f"The data has none of the modules' genes ({listing(genes[assigned], 3)}). {advice}"
        raise ValueError(msg)
    if advice:
        warn(f"Only {n_found:,} of the modules' {len(assigned):,} genes are in the data. {advice}")
    return columns


def _refuse_duplicate_names(wanted: Modules, offered: np.ndarray) -> None:
    index = pd.Index(offered)
    if wanted.result is None:
        is_ambiguous = pd.Index(wanted.genes).isin(index[index.duplicated()])
    else:
        is_ambiguous = match_leaves(wanted.result, index).is_ambiguous
    assigned = wanted.assigned
    ambiguous = assigned[is_ambiguous[assigned]]
    if len(ambiguous):
        duplicates = pd.unique(wanted.genes[ambiguous])
        msg = (
            f"Genes cannot be matched by duplicate names: {listing(duplicates, 5)}. Call "
            "`var_names_make_unique()` on both data sets before finding the modules."
        )
        raise ValueError(msg)


def _comparable_names(
    wanted: Modules, adata: AnnData, target: Any, gene_symbols: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Name the wanted genes and those of `target`, by `gene_symbols` on each side that has it.

    `target` is `adata` or its `.raw`.
    """
    genes = wanted.genes
    if gene_symbols is None:
        return genes, names_of(target, "var")

    in_reference = wanted.adata is not None and has_column(wanted.adata, "var", gene_symbols)
    if in_reference:
        assert wanted.result is not None
        present = find_present(wanted.adata, wanted.result.key, gene_symbols)
        genes = genes.copy()
        genes[present.leaves] = present.names

    if has_column(target, "var", gene_symbols):
        return genes, symbols(target, gene_symbols)
    if in_reference and not has_column(adata, "var", gene_symbols):
        return genes, names_of(target, "var")
    # Either `.raw` lacks the column and borrows it from `.var`, or no side has it and this fails.
    symbol_of = dict(zip(adata.var_names, symbols(adata, gene_symbols), strict=True))
    return genes, np.array([symbol_of.get(name, name) for name in target.var_names], dtype=object)


def _advise_on_names(
    sought: list[str], offered: np.ndarray, n_found: int, target: Any, reference: AnnData | None
) -> str | None:
    """Say why few of the `sought` names are among those `offered`, and what to pass, if known."""
    difference = describe_name_mismatch(sought, list(offered))
    if differs_by_case(sought, list(offered)):
        return (
            f"{difference} For another species, pass its orthologues as `gene_map`. Failing those, "
            "gene_map=str.capitalize turns human symbols into mouse ones, and str.upper back."
        )
    # Either data set may have the other's kind of name in a column.
    better = better_column(target, sought, n_found)
    if better is None and reference is not None:
        n_shared = len(set(reference.var_names) & set(offered))
        better = better_column(reference, offered, n_shared)
    if better is not None:
        return f"{difference or 'The kinds of name differ.'} Pass gene_symbols={better!r}."
    if difference:
        return f"{difference} Pass `gene_map`, from the modules' names to the data's."
    return None
