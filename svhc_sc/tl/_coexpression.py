"""`tl.module_coexpression`: whether a module holds together more tightly in one condition."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from itertools import combinations
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from .._adata.columns import as_categorical, column, has_column, levels_of, listing, storable_name
from .._adata.downstream.design import (
    StudyDesign,
    agreed_design,
    cells_of_run,
    cells_to_test,
    depth_key_of_run,
    find_level,
    is_pairing,
    params_of_run,
    refuse_baseline,
    widened_if_constant,
)
from .._adata.downstream.matching import (
    Matched,
    Matching,
    Modules,
    match_modules,
    matrix_to_use,
    report_match,
)
from .._adata.downstream.traits import EFFECT_ONLY
from .._adata.input.covariates import covariate_terms, depth_of_cells, indicator_terms
from .._adata.input.units import DonorKey, is_made_of_clusters
from .._adata.messages import log_warning, user_workers
from .._adata.result.derived import CORRELATION_PREFIX, MODULES, Origin, write_derived_table
from .._adata.result.present import with_names, with_validation
from .._core.data.adjustment import decorrelated, depth_terms
from .._core.data.checked import CheckedMatrix
from .._core.data.prepare import Input, check_matrix
from .._core.runtime.audience import cell_noun, cells_or_samples, option, worded
from .._core.runtime.workers import Workers
from .._core.stats.association import Association
from .._core.stats.coexpression import FEWEST_UNITS, Group, compare_coherence, measure_coherence
from .._core.validation.pvalues import adjust_pvalues
from .._docs import with_shared_docs
from .._types import GeneMapLike, GeneSetsLike, MaskLike, Use
from ._arguments import (
    check_target,
    doc_gene_matching,
    doc_layer,
    doc_n_jobs,
    doc_normalize_as_run,
    doc_result_key,
    resolve_reference,
    talking_to_user,
)

_MOST_GROUPS = 50  # each takes its own passes over the data, and each pair a test
_FAVOURING_GAP = 0.5  # between two groups, in the share of their cells that found the modules


@talking_to_user
@with_shared_docs(
    result_key=doc_result_key,
    gene_matching=doc_gene_matching,
    layer=doc_layer,
    normalize=doc_normalize_as_run,
    n_jobs=doc_n_jobs,
)
def module_coexpression(
    adata: AnnData,
    groupby: str,
    *,
    key: str = MODULES,
    baseline: Hashable | None = None,
    donor_key: DonorKey = None,
    mask_obs: MaskLike | EllipsisType | None = ...,
    reference: AnnData | GeneSetsLike | None = None,
    gene_symbols: str | None = None,
    gene_map: GeneMapLike | None = None,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Test whether each module's genes correlate more in one group of cells than in another.

    Within each group, the genes are first adjusted for depth, and for the run's batches and
    covariates. Genes with more counts correlate more, so a difference that a higher mean or depth
    could explain is not significant.

    Parameters
    ----------
    adata
        Normalised data with modules: dense, sparse, backed or Dask.
    groupby
        A column of ``.obs`` with the conditions. Cells without one are left out.
    {result_key}
    baseline
        The control group, with which each other is compared. By default all pairs are.
    donor_key
        A column of ``.obs``. Its groups, not the cells, are then the independent units, paired
        where a donor has both conditions. By default the run's donors, or else the column is found
        by its name. ``False`` counts cells.
    mask_obs
        The cells to test, such as those of one type. By default those that the modules were found
        in; ``None`` for all.
    reference
        Another data set with the modules, or your own gene lists, as
        :func:`~svhc_sc.tl.score_modules` takes them.
    {gene_matching}
    use
        ``"X"``, ``"raw"`` or ``"layers.<key>"``. By default the matrix in which the modules were
        found, or ``"X"`` with a ``reference``.
    {layer}
    {normalize}
    {n_jobs}

    Returns
    -------
    A table with a row for each ``module``, and with a ``baseline`` for each other group. It is
    also stored as ``.uns[f"{key}_coexpression"]["table"]``:

    ``correlation_<group>``
        The mean correlation of the module's genes, in each group.
    ``group``, ``versus``, ``difference``
        The two groups that the row compares, and the first's correlation less the second's.
        Without a ``baseline``, they are the pair that differs most surely.
    ``pvalue``, ``pvalue_adj``
        Two-sided and corrected for the choice of that pair, and then adjusted by
        Benjamini-Hochberg over the table. NaN if a group is too small, if the modules were found
        in only one of the two, or if the groups are clusters of the same cells.
    ``test``
        What the units were.

    See Also
    --------
    svhc_sc.pl.module_coexpression : Plot the table.
    svhc_sc.tl.module_traits : Test whether a module is higher in one condition.

    Examples
    --------
    In half of these cells, the genes of one module are shuffled, so that they part ways.

    >>> import numpy as np
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.nested_factor_model()
    >>> sv.tl.modules(adata)
    >>> ill = np.arange(adata.n_obs) % 2 == 1
    >>> label, genes = next(iter(sv.get.hubs(adata).items()))
    >>> block = np.ix_(ill, adata.var_names.isin(genes))
    >>> adata.X[block] = np.random.default_rng(0).permuted(adata.X[block], axis=0)
    >>> adata.obs["condition"] = np.where(ill, "ill", "healthy")
    >>> table = sv.tl.module_coexpression(adata, "condition", baseline="healthy")
    >>> table.loc[table["pvalue_adj"] < 0.001, "module"].tolist() == [label]
    True
    """
    check_target(adata, copy=False)
    found_here = reference is None
    matching = Matching(use, layer, None, gene_symbols, gene_map, normalize)
    modules, key = resolve_reference(adata, adata if found_here else reference, key, matching)
    run = key if found_here else None

    labels = column(adata, "obs", groupby, "groupby")
    positions = cells_to_test(adata, mask_obs, run)
    if mask_obs is ...:
        positions = widened_if_constant(labels, positions)
    positions = positions[labels.iloc[positions].notna()]
    labels = labels.iloc[positions]
    conditions = _conditions(labels)
    baseline = _baseline(labels, baseline)

    design = StudyDesign.of(adata, run, donor_key, None)
    design.check_replicated(adata, column(adata, "obs", groupby, "groupby"), positions)
    shares = _shares_in_run(adata, modules, groupby, positions, conditions)
    are_clusters = is_made_of_clusters(adata, groupby)

    def can_test(group: str, versus: str) -> bool:
        # Chance alone makes a module tighter in the cells that chose it.
        return not are_clusters and abs(shares[group] - shares[versus]) < _FAVOURING_GAP

    with user_workers(n_jobs) as workers:
        use = matrix_to_use(modules, matching, in_same_data=found_here)
        log_depth = _log_depth(adata, run, use, workers)
        matched = match_modules(adata, modules, matching, workers, in_same_data=found_here)
        report_match(matched)

        def compare(design: StudyDesign) -> tuple[pd.DataFrame, dict[str, Group | None]]:
            cells = Cells.of(adata, positions, groupby, design, log_depth)
            groups: dict[str, Group | None] = dict.fromkeys(map(str, conditions.categories))
            has_floor = np.zeros(len(modules.members), dtype=bool)
            if matched.checked is not None:
                has_floor = modules_with_floor(matched, matched.checked)
                for code, name in enumerate(groups):
                    rows = np.flatnonzero(conditions.codes == code)
                    groups[name] = measure_group(matched, cells, rows, workers)
            names = list(modules.members)
            return coexpression_table(names, groups, baseline, has_floor, can_test), groups

        designs = design.settled(adata, labels, positions)
        design = agreed_design(designs, lambda each: compare(each)[0]["pvalue_adj"].to_numpy())
        table, groups = compare(design)

    _warn_about_untested(table, groups, are_clusters=are_clusters)
    table = with_names(table, modules.names)
    table = with_validation(table, is_validated=modules.is_validated)
    write_derived_table(adata, key, "coexpression", table, Origin(run, modules.identity))
    logg.info(f"    finished: added '{key}_coexpression', {len(table)} tests (adata.uns)")
    return table


def _conditions(labels: pd.Series) -> pd.Categorical:
    conditions = levels_of(labels).remove_unused_categories()
    n_groups = len(conditions.categories)
    if not 2 <= n_groups <= _MOST_GROUPS:
        msg = (
            f"Co-expression is compared between 2 to {_MOST_GROUPS} groups, but {labels.name!r} "
            f"has {n_groups:,} in the tested {cell_noun()}s. Choose a column of conditions, or "
            "cut a number into a few ranges."
        )
        raise ValueError(msg)
    return conditions


def _baseline(labels: pd.Series, baseline: Hashable | None) -> str | None:
    if baseline is None:
        return None
    level = find_level(labels, baseline)
    if level is None:
        raise refuse_baseline(baseline, [labels])
    return str(level)


def _log_depth(adata: AnnData, run: str | None, use: str, workers: Workers) -> np.ndarray:
    """Of all cells. It is zero if there is none, or if the run was told to leave it in."""
    if params_of_run(adata, run).get("adjust_depth", True):
        return depth_of_cells(adata, depth_key_of_run(adata, run), use, workers)[0][:, 0]
    return np.zeros(adata.n_obs)


def _warn_about_untested(
    table: pd.DataFrame, groups: dict[str, Group | None], *, are_clusters: bool
) -> None:
    too_small = [
        name for name, group in groups.items() if group is None or not group.has_enough_units
    ]
    if are_clusters:
        log_warning(f"Clusters of the same {cell_noun()}s get differences, but no p-values.")
    elif (table["test"] == EFFECT_ONLY).any():
        cure = worded(python=f", or in other data as {option('reference')}", command="")
        log_warning(
            f"Some groups got no p-values, since the modules were found in the {cell_noun()}s of "
            f"one, where chance alone makes them tighter. Find them in all groups together{cure}."
        )
    elif too_small and len(table):
        log_warning(
            f"{listing(too_small)} could not be tested: a group needs {FEWEST_UNITS} donors, and "
            f"a few more {cells_or_samples()} than it has batches and covariates."
        )
    elif table["pvalue"].isna().any():
        modules = listing(table["module"][table["pvalue"].isna()].unique())
        log_warning(f"{modules} have no p-value: too few of their genes vary in some group.")


def _shares_in_run(
    adata: AnnData,
    modules: Modules,
    groupby: str,
    positions: np.ndarray,
    conditions: pd.Categorical,
) -> dict[str, float]:
    """By group, the share of its cells that the modules were found in."""
    names = [str(name) for name in conditions.categories]
    if modules.result is None or modules.adata is None:
        return dict.fromkeys(names, 0.0)
    in_run = cells_of_run(modules.adata, modules.result.key, quiet=True)
    if modules.adata is adata:
        has_chosen = np.isin(positions, in_run)
    elif has_column(modules.adata, "obs", groupby):  # the reference may be a part of this data
        has_chosen = adata.obs_names[positions].isin(modules.adata.obs_names[in_run])
    else:
        return dict.fromkeys(names, 0.0)
    shares = np.bincount(conditions.codes, has_chosen) / np.bincount(conditions.codes)
    return dict(zip(names, shares, strict=True))


# --- Measuring the modules in each group of cells, adjusted as their run was ---

_MOST_BLOCKS = 128  # many cells are left out in random blocks, which give as good a variance
_FEWEST_FREE_CELLS = 3  # after the means and slopes; with fewer, none can be left out
_BOTTOM_OF_RANGE = 0.2  # a mean below this share of a gene's range shows scaled sparse counts


class Cells(NamedTuple):
    """The cells to test, with what is to be allowed for. The arrays have a row for each."""

    positions: np.ndarray
    donor: np.ndarray | None
    groupings: dict[str, np.ndarray]  # the run's batches and other labels, as codes
    numbers: np.ndarray  # (cells, terms)
    log_depth: np.ndarray

    @classmethod
    def of(
        cls,
        adata: AnnData,
        positions: np.ndarray,
        groupby: str,
        design: StudyDesign,
        log_depth: np.ndarray,
    ) -> Cells:
        donor = design.donors(adata, groupby, positions)
        numbers, groupings = design.columns_of_run(adata, groupby, positions)
        if donor is None:
            donor = next((codes for codes in groupings.values() if is_pairing(codes)), None)
        terms = covariate_terms(adata, "obs", numbers, positions)
        return cls(positions, donor, groupings, terms, log_depth[positions])


def measure_group(
    matched: Matched, cells: Cells, rows: np.ndarray, workers: Workers
) -> Group | None:
    """Measure the modules in some `rows` of `cells`. None if those are too few."""
    assert matched.checked is not None
    batch, covariates = _adjustment(cells, rows)
    if len(rows) - (batch.max() + 1) - covariates.shape[1] < _FEWEST_FREE_CELLS:
        return None
    matrix = matched.checked.matrix.take_records(cells.positions[rows])
    matrix = replace(matrix, batch=batch, covariates=covariates)
    names = matched.wanted.genes[matched.gene_of_element]
    checked = check_matrix(Input(matrix, names, centre_batches=True), workers)

    donors = None
    if cells.donor is None:
        unit = np.random.default_rng(0).permutation(len(rows)) % _MOST_BLOCKS
    else:
        donors, unit = np.unique(cells.donor[rows], return_inverse=True)
    signs = _signs(matched, checked.n_elements)
    coherence = measure_coherence(checked, signs, unit, matched.checked.summary.low, workers)
    return Group(coherence, donors, cells.log_depth[rows].mean())


def modules_with_floor(matched: Matched, checked: CheckedMatrix) -> np.ndarray:
    """Mark the modules whose genes are mostly at their lowest value, even if that is not zero."""
    summary = checked.summary
    is_low = summary.mean - summary.low < _BOTTOM_OF_RANGE * (summary.high - summary.low)
    members = abs(_signs(matched, checked.n_elements))
    return is_low @ members > members.sum(axis=0) / 2


def _adjustment(cells: Cells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The batches and covariates of one group. Pairs would leave nothing to correlate in it."""
    groupings = {
        name: np.unique(codes[rows], return_inverse=True)[1]
        for name, codes in cells.groupings.items()
    }
    names = [name for name, codes in groupings.items() if not is_pairing(codes)]
    names.sort(key=lambda name: groupings[name].max())
    batch = groupings[names.pop()] if names else np.zeros(len(rows), np.int64)

    log_depth = cells.log_depth[rows]
    terms = [cells.numbers[rows], depth_terms(log_depth - log_depth.mean())]
    terms += [
        indicator_terms(groupings[name], repr(name), "Test a part of the data.") for name in names
    ]
    return batch, decorrelated(np.hstack(terms), batch)


def _signs(matched: Matched, n_genes: int) -> sparse.csr_array:
    """(genes, modules): 1 for a member, or -1 if its weight is negative."""
    modules = list(matched.modules.values())
    genes = np.concatenate([module.elements for module in modules])
    signs = np.sign(np.concatenate([module.weights for module in modules]))
    module_of_gene = np.repeat(np.arange(len(modules)), [len(each.elements) for each in modules])
    return sparse.csr_array((signs, (genes, module_of_gene)), shape=(n_genes, len(modules)))


# --- Comparing the groups, and the table of those tests ---


def coexpression_table(
    labels: list[str],
    groups: Mapping[str, Group | None],
    baseline: str | None,
    has_floor: np.ndarray,
    can_test: Callable[[str, str], bool],
) -> pd.DataFrame:
    """A row for each module, and with a `baseline` for each other group."""
    if baseline is None:
        pairs = [(later, earlier) for earlier, later in combinations(groups, 2)]
    else:
        pairs = [(name, baseline) for name in groups if name != baseline]
    tests = [_test(groups[name], groups[versus], has_floor) for name, versus in pairs]
    no_pvalues = np.full(len(labels), np.nan)
    tests = [
        test if can_test(*pair) else replace(test, test=EFFECT_ONLY, pvalue=no_pvalues)
        for test, pair in zip(tests, pairs, strict=True)
    ]
    pvalues = np.array([test.pvalue for test in tests]).T  # (modules, pairs)
    differences = np.array([test.difference for test in tests]).T

    if baseline is None:  # each module's surest pair stands for all, by Bonferroni's bound
        module = np.arange(len(labels))
        pair = np.argmin(np.nan_to_num(pvalues, nan=np.inf), axis=1)
        pvalue = np.minimum(pvalues[module, pair] * np.isfinite(pvalues).sum(axis=1), 1)
    else:
        module, pair = np.divmod(np.arange(pvalues.size), len(pairs))
        pvalue = pvalues[module, pair]

    correlations = {
        storable_name(f"{CORRELATION_PREFIX}{name}"): (
            np.full(len(module), np.nan) if group is None else group.coherence.correlation[module]
        )
        for name, group in groups.items()
    }
    return pd.DataFrame(
        {
            "module": as_categorical(labels[index] for index in module),
            **correlations,
            "group": as_categorical(pairs[index][0] for index in pair),
            "versus": as_categorical(pairs[index][1] for index in pair),
            "difference": differences[module, pair],
            "pvalue": pvalue,
            "pvalue_adj": adjust_pvalues(pvalue, "bh"),
            "test": as_categorical(tests[index].test for index in pair),
        }
    )


def _test(first: Group | None, second: Group | None, has_floor: np.ndarray) -> Association:
    if first is None or second is None:
        return Association.untested(len(has_floor))
    if not (first.has_enough_units and second.has_enough_units):
        return Association.untested(len(has_floor))
    return compare_coherence(first, second, has_floor)
