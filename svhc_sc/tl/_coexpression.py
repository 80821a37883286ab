"""`tl.module_coexpression`: whether a module holds together more tightly in one condition."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import combinations
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from .._adata.columns import as_categorical, column, has_column, levels_of, listing, storable_name
from .._adata.downstream import design as study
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
from .._adata.result.derived import CORRELATION_PREFIX, Origin, write_derived_table
from .._adata.result.present import with_names, with_validation
from .._core.data.adjustment import decorrelated, depth_terms
from .._core.data.prepare import Input, check_matrix
from .._core.runtime.audience import cell_noun, cells_or_samples, option, worded
from .._core.runtime.workers import Workers
from .._core.stats.association import Association
from .._core.stats.coexpression import FEWEST_UNITS, Group, compare_coherence, measure_coherence
from .._core.validation.pvalues import adjust_pvalues
from .._types import GeneMapLike, GeneSetsLike, MaskLike, Use
from ._arguments import check_target, resolve_reference, talking_to_user, with_parameter_docs

_MOST_GROUPS = 50  # each takes its own passes over the data, and each pair a test
_MOST_SHARE_GAP = 0.5  # between two groups, in the share of their cells that found the modules
_MOST_BLOCKS = 128  # many cells are left out in random blocks, which give as good a variance
_FEWEST_FREE_CELLS = 3  # after the means and slopes; with fewer, none can be left out
_BOTTOM_OF_RANGE = 0.2  # a mean below this share of a gene's range shows scaled sparse counts


@talking_to_user
@with_parameter_docs
def module_coexpression(
    adata: AnnData,
    groupby: str,
    *,
    key: str | None = None,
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
    {normalize_as_run}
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

    all_labels = column(adata, "obs", groupby, "groupby")
    cells = study.cells_to_test(adata, mask_obs, run)
    if mask_obs is ...:
        cells = study.widened_if_constant(all_labels, cells)
    cells = cells[all_labels.iloc[cells].notna()]
    labels = all_labels.iloc[cells]
    levels = levels_of(labels).remove_unused_categories().rename_categories(str)
    conditions = pd.Series(levels, index=cells, name=groupby)
    if not 2 <= len(levels.categories) <= _MOST_GROUPS:
        msg = (
            f"Co-expression is compared between 2 to {_MOST_GROUPS} groups, but {groupby!r} has "
            f"{len(levels.categories):,} in the tested {cell_noun()}s. Choose a column of "
            "conditions, or cut a number into a few ranges."
        )
        raise ValueError(msg)
    control = None if baseline is None else study.find_level(labels, baseline)
    if baseline is not None and control is None:
        raise study.refuse_baseline(baseline, [labels])

    design = study.StudyDesign.of(adata, run, donor_key, None)
    design.check_replicated(adata, all_labels, cells)
    shares = _shares_in_run(adata, modules, conditions)
    are_clusters = is_made_of_clusters(adata, groupby)

    def can_test(group: str, versus: str) -> bool:
        # Chance alone makes a module tighter in the cells that chose it.
        return not are_clusters and abs(shares[group] - shares[versus]) < _MOST_SHARE_GAP

    with user_workers(n_jobs) as workers:
        use = matrix_to_use(modules, matching, in_same_data=found_here)
        log_depth = np.zeros((adata.n_obs, 1))
        if study.params_of_run(adata, run).get("adjust_depth", True):
            log_depth, _ = depth_of_cells(adata, study.depth_key_of_run(adata, run), use, workers)
        matched = match_modules(adata, modules, matching, workers, in_same_data=found_here)
        report_match(matched)

        def compare(design: study.StudyDesign) -> tuple[pd.DataFrame, dict[str, Group | None]]:
            groups = _measure_groups(adata, matched, conditions, design, log_depth[:, 0], workers)
            return _compare_groups(matched, groups, control, can_test), groups

        designs = design.settled(adata, labels, cells)
        design = study.agreed_design(designs, lambda x: compare(x)[0]["pvalue_adj"].to_numpy())
        table, groups = compare(design)

    _warn_about_untested(table, groups, are_clusters=are_clusters)
    table = with_names(table, modules.names)
    table = with_validation(table, is_validated=modules.is_validated)
    write_derived_table(adata, key, "coexpression", table, Origin(run, modules.identity))
    logg.info(f"    finished: added '{key}_coexpression', {len(table)} tests (adata.uns)")
    return table


def _shares_in_run(adata: AnnData, modules: Modules, conditions: pd.Series) -> pd.Series:
    """By condition, the share of its cells that the modules were found in."""
    cells = conditions.index  # their positions
    is_in_run = np.zeros(len(cells), dtype=bool)
    if modules.result is not None and modules.adata is not None:
        in_run = study.cells_of_run(modules.adata, modules.result.key, quiet=True)
        if modules.adata is adata:
            is_in_run = cells.isin(in_run)
        elif has_column(modules.adata, "obs", conditions.name):  # it may be a part of this data
            is_in_run = adata.obs_names[cells].isin(modules.adata.obs_names[in_run])
    return pd.Series(is_in_run).groupby(conditions.array, observed=True).mean()


def _measure_groups(
    adata: AnnData,
    matched: Matched,
    conditions: pd.Series,
    design: study.StudyDesign,
    log_depth: np.ndarray,
    workers: Workers,
) -> dict[str, Group | None]:
    """Measure the modules in each condition, adjusted as their run was. None for too few cells."""
    cells = conditions.index.to_numpy()
    donor = design.donors(adata, conditions.name, cells)
    numeric, groupings = design.columns_of_run(adata, conditions.name, cells)
    if donor is None:
        donor = next((codes for codes in groupings.values() if study.is_pairing(codes)), None)
    numeric_terms = covariate_terms(adata, "obs", numeric, cells)
    groups: dict[str, Group | None] = dict.fromkeys(conditions.cat.categories)
    if matched.checked is None:  # no gene is usable
        return groups
    genes = matched.wanted.genes[matched.gene_of_element]
    signs = _signs(matched, len(genes))

    for condition in groups:
        rows = np.flatnonzero(conditions == condition)
        depth = log_depth[cells[rows]]
        # The labels with most levels are the batches. Pairs would leave nothing to correlate.
        codes = {x: np.unique(groupings[x][rows], return_inverse=True)[1] for x in groupings}
        names = [name for name in codes if not study.is_pairing(codes[name])]
        names.sort(key=lambda name: codes[name].max())
        batch = codes[names.pop()] if names else np.zeros(len(rows), np.int64)
        terms = [numeric_terms[rows], depth_terms(depth - depth.mean())]
        terms += [indicator_terms(codes[x], repr(x), "Test a part of the data.") for x in names]
        covariates = decorrelated(np.hstack(terms), batch)
        if len(rows) - (batch.max() + 1) - covariates.shape[1] < _FEWEST_FREE_CELLS:
            continue

        matrix = matched.checked.matrix.take_records(cells[rows])
        matrix = replace(matrix, batch=batch, covariates=covariates)
        checked = check_matrix(Input(matrix, genes, centre_batches=True), workers)
        donors = None
        if donor is None:
            unit = np.random.default_rng(0).permutation(len(rows)) % _MOST_BLOCKS
        else:
            donors, unit = np.unique(donor[rows], return_inverse=True)
        coherence = measure_coherence(checked, signs, unit, matched.checked.summary.low, workers)
        groups[condition] = Group(coherence, donors, depth.mean())
    return groups


def _signs(matched: Matched, n_genes: int) -> sparse.csr_array:
    """(genes, modules): 1 for a member, or -1 if its weight is negative."""
    modules = list(matched.modules.values())
    genes = np.concatenate([module.elements for module in modules])
    signs = np.sign(np.concatenate([module.weights for module in modules]))
    module_of_gene = np.repeat(np.arange(len(modules)), [len(each.elements) for each in modules])
    return sparse.csr_array((signs, (genes, module_of_gene)), shape=(n_genes, len(modules)))


def _compare_groups(
    matched: Matched,
    groups: dict[str, Group | None],
    baseline: Hashable | None,
    can_test: Callable[[str, str], bool],
) -> pd.DataFrame:
    """Make a row for each module, and with a `baseline` for each other group."""
    labels = list(matched.wanted.members)
    # Mark the modules whose genes are mostly at their lowest value, even if that is not zero.
    has_floor = np.zeros(len(labels), dtype=bool)
    if matched.checked is not None:
        summary = matched.checked.summary
        is_low = summary.mean - summary.low < _BOTTOM_OF_RANGE * (summary.high - summary.low)
        members = abs(_signs(matched, len(is_low)))
        has_floor = is_low @ members > members.sum(axis=0) / 2

    if baseline is None:
        pairs = [(later, earlier) for earlier, later in combinations(groups, 2)]
    else:
        pairs = [(name, str(baseline)) for name in groups if name != str(baseline)]
    enough = {name: x for name, x in groups.items() if x is not None and x.has_enough_units}
    tests = []
    for name, versus in pairs:
        test = Association.untested(len(labels))
        if name in enough and versus in enough:
            test = compare_coherence(enough[name], enough[versus], has_floor)
        if not can_test(name, versus):
            test = replace(test, test=EFFECT_ONLY, pvalue=np.full(len(labels), np.nan))
        tests.append(test)
    pvalues = np.array([test.pvalue for test in tests]).T  # (modules, pairs)

    if baseline is None:  # each module's surest pair stands for all, by Bonferroni's bound
        module = np.arange(len(labels))
        pair = np.argmin(np.nan_to_num(pvalues, nan=np.inf), axis=1)
        pvalue = np.minimum(pvalues[module, pair] * np.isfinite(pvalues).sum(axis=1), 1)
    else:
        module, pair = np.divmod(np.arange(pvalues.size), len(pairs))
        pvalue = pvalues[module, pair]

    table = pd.DataFrame({"module": as_categorical(labels[index] for index in module)})
    for name, group in groups.items():
        correlation = np.nan if group is None else group.coherence.correlation[module]
        table[storable_name(f"{CORRELATION_PREFIX}{name}")] = correlation
    table["group"] = as_categorical(pairs[index][0] for index in pair)
    table["versus"] = as_categorical(pairs[index][1] for index in pair)
    table["difference"] = np.array([test.difference for test in tests])[pair, module]
    table["pvalue"] = pvalue
    table["pvalue_adj"] = adjust_pvalues(pvalue, "bh")
    table["test"] = as_categorical(tests[index].test for index in pair)
    return table


def _warn_about_untested(
    table: pd.DataFrame, groups: dict[str, Group | None], *, are_clusters: bool
) -> None:
    too_small = [name for name, x in groups.items() if x is None or not x.has_enough_units]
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
