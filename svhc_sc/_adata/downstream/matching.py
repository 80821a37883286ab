"""Finding modules' genes in the data that is to be scored: its own, or a second data set."""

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
from ..columns import has_column, label_codes, listing
from ..input.genes import better_column, mismatch, one_to_one, resolve_gene_map, symbols
from ..input.sources import by_row, find_matrix, raw_columns, resolve_use
from ..messages import log_warning, warn, warn_about_scale
from ..result.derived import has_enough_genes
from ..result.names import with_names
from ..result.present import find_present, locate
from ..result.store import Result, read_genes

GeneSets = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Modules:
    """The flat partition of a result, or the user's lists."""

    genes: np.ndarray  # names: a result's leaves
    members: dict[str, np.ndarray]  # of `genes`
    names: dict[str, str]
    result: Result | None = None
    holder: AnnData | None = None

    @classmethod
    def of_result(cls, adata: AnnData, key: str) -> Modules:
        result = read_genes(adata, key)
        members = {label: result.tree.members(node) for label, node in result.flat.items()}
        found, ambiguous = locate(result, adata.var_names)
        has_genes = (found >= 0).any() and not ambiguous.any()
        names = find_present(adata, key).cluster_names if has_genes else result.cluster_names
        return cls(result.names, members, names, result, adata)

    @classmethod
    def of_lists(cls, sets: GeneSets) -> Modules:
        genes = pd.Index([gene for own in sets.values() for gene in own], dtype=object).unique()
        return cls(genes.to_numpy(), {x: genes.get_indexer(own) for x, own in sets.items()}, {})

    @property
    def assigned(self) -> np.ndarray:
        return pd.unique(np.concatenate([np.empty(0, np.int64), *self.members.values()]))


@dataclass(frozen=True, eq=False)
class Matched:
    wanted: Modules
    checked: CheckedMatrix | None  # of the usable genes, if there are any
    genes: np.ndarray  # for each of those, its place in `wanted.genes`, or -1

    @property
    def modules(self) -> dict[str, np.ndarray]:
        """Each module's elements of `checked`; none if they are too few."""
        found, members = self._found, self.wanted.members
        return {
            x: own if has_enough_genes(len(own), len(members[x])) else own[:0]
            for x, own in found.items()
        }

    def counts(self) -> pd.DataFrame:
        """Each module's genes that are used, and those that are absent or constant."""
        used, sizes = (
            np.array([*map(len, each.values())], dtype=np.int64)
            for each in (self._found, self.wanted.members)
        )
        index = pd.Index(list(self.wanted.members), dtype=object, name="module")
        table = pd.DataFrame({"n_genes": used, "n_missing": sizes - used}, index=index)
        return with_names(table, self.wanted.names)

    @property
    def _found(self) -> dict[str, np.ndarray]:
        members = self.wanted.members
        return {label: np.flatnonzero(np.isin(self.genes, own)) for label, own in members.items()}


@dataclass(frozen=True)
class Matching:
    """The user's options for it."""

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
    is_own: bool,
    with_background: bool = False,
    with_constant: bool = False,
) -> Matched:
    """`is_own` says that `wanted` is a result in `adata`, and was not passed as a reference."""
    result, assigned = wanted.result, wanted.assigned
    use = resolve_use(options.use, options.layer)
    if is_own and result is not None and options.use is None and options.layer is None:
        use = result.params["use"]
    if use.startswith("obsm."):
        msg = f"Modules are sets of genes, but use={use!r} is not about genes."
        raise ValueError(msg)
    source, cells = by_row(find_matrix(adata, use), use), np.arange(adata.n_obs)
    batch = np.zeros_like(cells)
    if options.batch_key is not None:
        batch = label_codes(adata, "obs", options.batch_key, "batch_key", cells)
    if not wanted.members:
        return Matched(wanted, None, assigned)
    if not len(cells):
        msg = "The data has no cells."
        raise ValueError(msg)

    columns = (_own_columns if is_own else _columns_by_name)(adata, wanted, options, use)
    genes = np.arange(len(columns)) if with_background else assigned
    genes = genes[columns[genes] >= 0]
    columns = columns[genes]
    if with_background and result is None:
        others = np.setdiff1d(np.arange(source.shape[1]), columns)
        genes, columns = np.append(genes, np.full_like(others, -1)), np.append(columns, others)
    matrix = replace(Matrix.of(source, cells, columns), batch=batch)
    names = symbols(adata.raw if use == "raw" else adata, None)[columns]
    checked = check_matrix(Input(matrix, names, options.batch_key is not None), workers)
    summary = checked.summary
    usable = np.flatnonzero(summary.observed > 0 if with_constant else summary.flaws() == "")
    return Matched(wanted, checked.take_elements(usable) if len(usable) else None, genes[usable])


def report_match(matched: Matched) -> None:
    if matched.checked is not None:
        warn_about_scale(matched.checked.summary)
    counts = matched.counts()
    if (missing := counts["n_missing"]).any():
        each = [f"{n} in {label}" for label, n in missing[missing > 0].items()]
        too_few = [label for label, genes in matched.modules.items() if not len(genes)]
        log_warning(
            f"{missing.sum():,} of the modules' {(missing + counts['n_genes']).sum():,} genes are "
            f"missing or constant in this data: {', '.join(each[:30])}{', ...' * (len(each) > 30)}."
            + f" Too few are left of {listing(too_few)}, which get NaN."
            * bool(too_few)
        )


def _own_columns(adata: AnnData, wanted: Modules, options: Matching, use: str) -> np.ndarray:
    assert wanted.result is not None
    if options.gene_map is not None:
        msg = "`gene_map` translates the names of a `reference`. Pass one, or leave it out."
        raise ValueError(msg)
    present = find_present(adata, wanted.result.key, options.gene_symbols)
    columns, positions = np.full(len(wanted.genes), -1), present.positions
    columns[present.leaves] = raw_columns(adata, positions) if use == "raw" else positions
    if (columns[wanted.assigned] < 0).all():
        gone = listing(wanted.genes[wanted.assigned], 3)
        msg = f"The data has none of the modules' genes left ({gone})."
        raise ValueError(msg)
    return columns


def _columns_by_name(adata: AnnData, wanted: Modules, options: Matching, use: str) -> np.ndarray:
    """Each wanted gene's column, or -1."""
    target, assigned = adata.raw if use == "raw" else adata, wanted.assigned
    genes, offered = _comparable(wanted, adata, target, options.gene_symbols)
    mapper = resolve_gene_map(options.gene_map)
    columns = one_to_one(genes, offered, mapper)
    if options.gene_symbols is None and options.gene_map is None:
        _check_unique(wanted, offered)
    n_found = int(np.count_nonzero(columns[assigned] >= 0))
    if 2 * n_found < len(assigned):
        sought = [name for gene in genes[assigned] for name in mapper(gene)]
        cause = _cause(sought, offered, n_found, target, wanted.holder)
        if not n_found:
            msg = f"The data has none of the modules' genes ({listing(genes[assigned], 3)}). "
            raise ValueError(msg + (cause or "Do both use the same kind of name?"))
        if cause:
            warn(
                f"Only {n_found:,} of the modules' {len(assigned):,} genes are in the data. {cause}"
            )
    return columns


def _check_unique(wanted: Modules, offered: np.ndarray) -> None:
    index, assigned = pd.Index(offered), wanted.assigned
    if wanted.result is None:
        ambiguous = pd.Index(wanted.genes).isin(index[index.duplicated()])
    else:
        ambiguous = locate(wanted.result, index)[1]
    if ambiguous[assigned].any():
        msg = (
            f"Genes cannot be matched by duplicate names: "
            f"{listing(pd.unique(wanted.genes[assigned][ambiguous[assigned]]), 5)}. Call "
            "`var_names_make_unique()` on both data sets before finding the modules."
        )
        raise ValueError(msg)


def _comparable(
    wanted: Modules, adata: AnnData, target: Any, gene_symbols: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The names of both sides: `gene_symbols` wherever there is such a column."""
    genes, holder = wanted.genes, wanted.holder
    if in_reference := holder is not None and has_column(holder, "var", gene_symbols):
        assert wanted.result is not None
        present, genes = find_present(holder, wanted.result.key, gene_symbols), genes.copy()
        genes[present.leaves] = present.names
    if has_column(target, "var", gene_symbols):
        return genes, symbols(target, gene_symbols)
    if in_reference and not has_column(adata, "var", gene_symbols):
        return genes, symbols(target, None)
    if target is adata or gene_symbols is None:
        return genes, symbols(target, gene_symbols)
    known = dict(zip(adata.var_names, symbols(adata, gene_symbols), strict=True))
    return genes, np.array([known.get(name, name) for name in target.var_names], dtype=object)


def _cause(
    sought: list[str], offered: np.ndarray, n_found: int, target: Any, reference: AnnData | None
) -> str | None:
    differs = mismatch(sought, list(offered))
    if differs and "case" in differs:
        return (
            f"{differs} For another species, pass its orthologues as `gene_map`. Failing those, "
            "gene_map=str.capitalize turns human symbols into mouse ones, and str.upper back."
        )
    name = better_column(target, sought, n_found)
    if name is None and reference is not None:
        name = better_column(reference, offered, len(set(reference.var_names) & set(offered)))
    if name is not None:
        return f"{differs or 'The kinds of name differ.'} Pass gene_symbols={name!r}."
    return differs and f"{differs} Pass `gene_map`, from the modules' names to the data's."
