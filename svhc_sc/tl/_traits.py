"""`tl.module_traits`: test the modules' scores against cell types, conditions and other traits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import attrgetter
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import as_categorical, is_known, listing
from .._adata.downstream import design as study
from .._adata.downstream.scoring import control_scores, find_scores
from .._adata.downstream.traits import (
    EFFECT_ONLY,
    THE_REST,
    TraitInGroup,
    name_of_test,
    trait_in_groups,
)
from .._adata.input.covariates import depth_of_cells
from .._adata.input.units import DonorKey, donor_columns, is_made_of_clusters
from .._adata.messages import log_warning, user_workers, warn
from .._adata.result.derived import SIGNIFICANT, add_to_traits_table, is_about, module_key
from .._adata.result.present import with_names, with_validation
from .._adata.result.slots import is_populations, is_result
from .._core.runtime.audience import annotations_of, cell_noun, option
from .._core.stats.association import Association, correlation
from .._core.stats.overall import interaction_pvalues
from .._core.validation.pvalues import adjust_pvalues
from .._types import MaskLike
from ._arguments import check_target, talking_to_user

_MOST_OF_VARIANCE = 0.5  # a score follows depth if log depth explains more than this share of it
# A module's genes may feel depth more than those of any whole range of abundance. By trial.
_DEPTH_MARGIN = 1.25


@talking_to_user
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    key: str | None = None,
    donor_key: DonorKey = None,
    depth_key: str | None = None,
    mask_obs: MaskLike | EllipsisType | None = ...,
    groupby: str | None = None,
    covariates: str | Sequence[str] | None = None,
    baseline: Hashable | Mapping[str, Hashable] | None = None,
) -> pd.DataFrame:
    """Test the module scores against columns of ``.obs``.

    A numeric trait is tested by correlation. Each level of a categorical trait is compared with
    the ``baseline``, or else with the rest, by a t-test; of two levels, the second with the first.
    Cells where a trait is missing are left out of its test. The tests take over the cells, donors,
    batches and covariates of the run that found the modules. Where sequencing depth follows a
    trait, a module must move further than depth moves ordinary genes. Clusters of the same cells
    get effects but no p-values.

    Parameters
    ----------
    adata
        Data with modules, or with scores from :func:`~svhc_sc.tl.score_modules`. Stored scores
        are used if there are any, unless the data has changed since.
    traits
        Columns of ``.obs``. By default all that are numeric or have 2 to 50 levels, except
        those that this package wrote.
    key
        The modules' ``key_added``, or that of their scores.
        By default the tool's own, or the only one that fits.
    donor_key
        A column of ``.obs``. Its groups, not the cells, are then the independent units, paired
        where a donor has both conditions. By default the run's donors, or else the column is found
        by its name. ``False`` counts cells, and p-values then speak of these cells only.
    depth_key
        A column with each cell's sequencing depth. By default the run's, or else it is found as
        :func:`~svhc_sc.tl.modules` finds it.
    mask_obs
        The cells to test: a boolean column of ``.obs``, or a boolean array. By default those that
        the modules were found in; ``None`` for all.
    groupby
        A column of ``.obs``, such as the cell type, within each of whose groups to test. A shift
        in composition is then not read as a change in expression. The groups' effects are also
        compared, as those of a stimulus in two genotypes.
    covariates
        Numeric or categorical columns of ``.obs`` to adjust for, such as sex, age or batch. By
        default the run's ``covariates`` and ``batch_key``; ``[]`` for none.
    baseline
        The control level, which serves each trait that has it. Or a dict from trait to level. A
        numeric trait with a baseline, such as a dose of 0, is tested level by level. By default a
        level with a name such as ``"control"``, ``"WT"`` or ``"DMSO"``; ``{}`` for none.

    Returns
    -------
    A table with a row for each module, trait and level, and with ``groupby`` each ``group``. It is
    also stored in ``.uns[f"{key}_traits"]["table"]``, beside the rows of traits tested before:

    ``versus``
        What the level was compared with: another level, or ``"the rest"``.
    ``effect``, ``difference``
        The correlation with the trait or level; and the difference in mean score, or the slope.
        Both are adjusted for the covariates.
    ``pvalue``, ``pvalue_adj``
        Two-sided, and adjusted by Benjamini-Hochberg over the whole table. NaN if there are too
        few units.
    ``overall_pvalue``, ``overall_pvalue_adj``
        One test of the whole trait. With over two levels, it is for any difference between them.
    ``interaction_pvalue``, ``interaction_pvalue_adj``
        With ``groupby``: whether this row's effect differs between any of the groups. Groups
        without a p-value of their own are left out.
    ``test``, ``n``, ``adjusted_for``
        What the units were, how many, and the columns that were allowed for.
    ``depth_correlation``, ``follows_depth``
        The score's correlation with log depth, and whether that explains most of its variance.
    ``depth_effect``, ``depth_pvalue_adj``
        The same test of log depth itself. NaN if the data has no depth.

    See Also
    --------
    svhc_sc.pl.module_traits : Plot the table.

    Examples
    --------
    Eight donors each gave treated and control cells. One module responds: the simulated genes.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood("donors")
    >>> sv.tl.modules(adata)
    >>> table = sv.tl.module_traits(adata, "condition")
    >>> best = table.sort_values("pvalue").iloc[0]
    >>> best["level"], best["test"], round(float(best["effect"]), 1)
    ('treated', 'donors, paired', 0.9)
    >>> best["module"] == adata.var.loc["SIM1", "svhc_modules"]
    True
    """
    check_target(adata, copy=False)
    key = module_key(adata, key, or_scores=True)
    with user_workers(None) as workers:
        scores = find_scores(adata, key, workers)
    run = scores.origin.key  # None if the modules are not in this data
    # The table goes with the entry under `key`, unless other modules were scored.
    origin = scores.origin._replace(key=key)
    if run != key and is_result(adata.uns.get(key)) and not is_about(adata, f"{key}_scores", key):
        warn(
            f"The scores in '{key}_scores' are not those of the modules under key={key!r}, and so "
            "neither are these tests. To test those, run `sv.tl.score_modules` with no `reference`."
        )
        origin = origin._replace(key=None)

    cells = study.cells_to_test(adata, mask_obs, run)
    design = study.StudyDesign.of(adata, run, donor_key, covariates, scores.batch_key)
    is_named = traits is not None
    if traits is None:
        skip = [design.donor_key, design.run_donor_key, groupby, *design.covariates]
        if design.seeks_donors:
            skip += [design.found_donor_key, *donor_columns(adata, cells)]
        traits = study.default_traits(adata, cells, skip)
    chosen = study.read_traits(adata, traits, baseline)
    if not chosen:
        msg = (
            f"No trait to test. Name columns of {annotations_of('obs')} in {option('traits')}: "
            f"{listing(adata.obs.columns)}."
        )
        raise ValueError(msg)

    if depth_key is None:
        depth_key = study.depth_key_of_run(adata, run)
    use = study.params_of_run(adata, run).get("use", "X")
    with user_workers(None) as workers:
        log_depth, _ = depth_of_cells(adata, depth_key, use, workers)

    @cache
    def get_controls() -> np.ndarray:
        with user_workers(None) as workers:
            return _DEPTH_MARGIN * control_scores(adata, run, workers).T

    def test(trait: study.Trait, cells: np.ndarray, design: study.StudyDesign) -> list[TraitTest]:
        groups = list(trait_in_groups(adata, trait, cells, groupby, design))
        by_group = [_test_in_group(x, scores.values, log_depth, get_controls) for x in groups]
        _test_interactions(groups, by_group, scores.values, get_controls)
        return [each for of_group in by_group for each in of_group]

    def pvalues(trait: study.Trait, cells: np.ndarray, design: study.StudyDesign) -> np.ndarray:
        found = np.concatenate([each.scores.pvalue for each in test(trait, cells, design)])
        return adjust_pvalues(found, "bh")

    tests: list[TraitTest] = []
    for trait in chosen:
        trait_cells = study.widened_if_constant(trait.values, cells) if mask_obs is ... else cells
        known = trait_cells[is_known(trait.values.iloc[trait_cells])]
        designs = design.settled(adata, trait.values.iloc[known], known) if len(known) else [design]
        of_trait = test(trait, known, study.agreed_design(designs, partial(pvalues, trait, known)))
        if is_made_of_clusters(adata, trait.name) or is_populations(adata.uns.get(trait.name)):
            missing = np.full(len(scores.labels), np.nan)
            for each in of_trait:
                each.scores = replace(each.scores, test=EFFECT_ONLY, pvalue=missing)
                each.overall_pvalue = each.interaction_pvalue = missing
        tests += of_trait
    depth_correlation = correlation(log_depth[cells, 0], scores.values[cells])
    table = _traits_table(scores.labels, tests, depth_correlation)
    if groupby is None:
        table = table.drop(columns=["group", "interaction_pvalue", "interaction_pvalue_adj"])

    if is_named and table["pvalue"].isna().all():
        for trait in chosen:
            design.check_replicated(adata, trait.values, cells)
    _warn_about_untested(tests, has_batches=bool(design.run_batches))
    _warn_about_misleading(tests)

    table = with_names(table, scores.names)
    table = with_validation(table, is_validated=scores.is_validated)
    named = [trait.name for trait in chosen if is_named] + ([groupby] if groupby else [])
    add_to_traits_table(adata, key, table, origin, scores.values, named)
    logg.info(f"    finished: added '{key}_traits', {len(table)} tests (adata.uns)")
    return table


@dataclass
class TraitTest:
    """The test of a numeric trait, or of one level of a trait, in one group of cells."""

    trait: str
    level: str  # "" for a numeric trait
    versus: str  # likewise
    group: str  # "" without `groupby`
    adjusted_for: str
    confounded_with: list[str]
    scores: Association  # with a value for each module
    overall_pvalue: np.ndarray  # likewise, of the whole trait in this group
    interaction_pvalue: np.ndarray  # likewise, of this comparison in all groups
    unreplicated: list[str]  # those of its two levels that have under two units
    depth: Association  # the same test of log depth, with one value


def _test_in_group(
    tested: TraitInGroup, scores: np.ndarray, log_depth: np.ndarray, get_controls: Callable
) -> list[TraitTest]:
    """Test `scores` (all cells, modules) and `log_depth` (all cells, 1) against one trait.

    Where depth follows the trait, it moves every gene. A module must then move further than each
    of the control scores, which are of ordinary genes from the rarest to the most abundant.
    """
    enough = {"", THE_REST, *tested.replicated_levels()}
    is_controlled = False
    tests = []
    for comparison in tested.comparisons():
        depth = comparison.test(log_depth, adjusted=False)
        association = comparison.test(scores)
        for control in get_controls() if depth.pvalue[0] <= SIGNIFICANT else []:
            is_controlled = True
            beyond = comparison.test(scores - control[:, None])
            is_explained = beyond.difference * association.difference <= 0
            pvalue = np.maximum(association.pvalue, np.where(is_explained, 1, beyond.pvalue))
            association = replace(association, pvalue=pvalue)
        test = TraitTest(
            trait=tested.trait.name,
            level=comparison.level,
            versus=comparison.versus,
            group=tested.group,
            adjusted_for=", ".join(tested.model.adjusted_for),
            confounded_with=tested.model.confounded_with,
            scores=association,
            overall_pvalue=association.pvalue,
            interaction_pvalue=np.full(scores.shape[1], np.nan),
            unreplicated=[x for x in (comparison.level, comparison.versus) if x not in enough],
            depth=depth,
        )
        tests.append(test)

    overall = tested.overall_pvalues(scores)
    if overall is None:
        return tests
    if is_controlled:  # some level must then differ by more than depth explains
        least = np.fmin.reduce([test.scores.pvalue for test in tests])
        overall = np.where(np.isnan(overall), np.nan, np.fmax(overall, least))
    return [replace(test, overall_pvalue=overall) for test in tests]


def _test_interactions(
    groups: list[TraitInGroup],
    tests: list[list[TraitTest]],
    scores: np.ndarray,
    get_controls: Callable,
) -> None:
    """Set the `interaction_pvalue` of each group's `tests`, among those that have a p-value."""
    replicated = [group.replicated_levels() for group in groups]
    for alike in zip(*tests, strict=True):
        tested = [k for k, test in enumerate(alike) if np.isfinite(test.scores.pvalue).any()]
        if len(tested) < 2:
            continue
        level, versus = alike[0].level, alike[0].versus
        others = [versus]
        if versus == THE_REST:  # which must be the same mixture in every group
            others = sorted(set.intersection(*(replicated[k] for k in tested)) - {level})
        values = [scores]
        if any(alike[k].depth.pvalue[0] <= SIGNIFICANT for k in tested):
            values += [scores - control[:, None] for control in get_controls()]

        stacked = np.hstack(values)
        fits = {k: groups[k].effect(stacked, [level, *others]) for k in tested if others}
        effects = {k: effect for k, effect in fits.items() if effect is not None}
        if len(effects) < 2:
            continue
        pvalues, departures = interaction_pvalues(list(effects.values()))
        departures = departures.reshape(len(effects), len(values), -1)
        is_explained = (departures * departures[:, :1]).sum(axis=0) < 0
        pvalue = np.where(is_explained, 1, pvalues.reshape(len(values), -1)).max(axis=0)
        for k in effects:
            alike[k].interaction_pvalue = pvalue


def _traits_table(
    labels: list[str], tests: list[TraitTest], depth_correlation: np.ndarray
) -> pd.DataFrame:
    """Make a row for each module and test: the first module's tests, then the second's, ..."""

    def column(field: str, dtype: type | None = None) -> np.ndarray:
        """A test has one value of the `field` for each module, or one for all."""
        values = np.array(list(map(attrgetter(field), tests)), dtype)
        return np.broadcast_to(values.T, (len(labels), len(tests))).flatten()

    table = pd.DataFrame({"module": as_categorical(label for label in labels for _ in tests)})
    for name in ("group", "trait", "level", "versus"):
        table[name] = as_categorical(column(name, object))
    for name in ("effect", "difference", "pvalue"):
        table[name] = column(f"scores.{name}")
    table["pvalue_adj"] = adjust_pvalues(column("scores.pvalue"), "bh")
    for name, within in (("overall_pvalue", "group"), ("interaction_pvalue", "level")):
        # Several rows share each of these p-values, which counts only once in the adjustment.
        table[name] = column(name)
        shared = table[name].groupby([table[x].cat.codes for x in ("module", "trait", within)])
        adjusted = adjust_pvalues(shared.min().to_numpy(), "bh")
        table[f"{name}_adj"] = np.where(table[name].isna(), np.nan, adjusted[shared.ngroup()])
    table["test"] = as_categorical(column("scores.test", object))
    table["n"] = column("scores.n", np.int64)
    table["adjusted_for"] = as_categorical(column("adjusted_for", object))
    table["depth_correlation"] = np.repeat(depth_correlation, len(tests))
    table["follows_depth"] = table["depth_correlation"] ** 2 > _MOST_OF_VARIANCE
    table["depth_effect"] = column("depth.effect", np.float64)
    depth_pvalue = np.array([test.depth.pvalue[0] for test in tests], np.float64)
    table["depth_pvalue_adj"] = np.tile(adjust_pvalues(depth_pvalue, "bh"), len(labels))
    return table


def _warn_about_untested(tests: list[TraitTest], *, has_batches: bool) -> None:
    """Say why some tests have no p-value."""
    clusters = dict.fromkeys(test.trait for test in tests if test.scores.test == EFFECT_ONLY)
    if clusters:
        log_warning(
            f"{listing(clusters)} got effects but no p-values: "
            f"groups that were clustered from the same {cell_noun()}s differ even in noise."
        )
    untested = [x for x in tests if x.trait not in clusters and np.isnan(x.scores.pvalue).any()]
    scarce = [name_of_test(x.trait, level, x.group) for x in untested for level in x.unreplicated]
    if scarce:
        log_warning(
            f"Some tests have no p-value: a level needs 2 donors or {cell_noun()}s, and there are "
            f"fewer of {listing(dict.fromkeys(scarce), 8)}. Merge such levels, or add replicates."
        )
    others = [test for test in untested if not test.unreplicated]
    if not others:
        return
    message = (
        f"Some tests of {listing(dict.fromkeys(x.trait for x in others))} have no p-value: a "
        f"comparison needs 2 donors or {cell_noun()}s on each side, a correlation needs 3, and "
        "the score must vary."
    )
    if has_batches:
        message += " Scores that were centred in each batch do not vary between them."
    if any(test.adjusted_for for test in others):
        message += " The covariates must also leave some of the trait unexplained."
    log_warning(message)


def _warn_about_misleading(tests: list[TraitTest]) -> None:
    """Warn of tests that are not adjusted as the run was, and of small p-values from two units."""
    for name in dict.fromkeys(name for test in tests for name in test.confounded_with):
        traits = dict.fromkeys(test.trait for test in tests if name in test.confounded_with)
        log_warning(
            f"The tests of {listing(traits)} are not adjusted for {name!r}, since each of its "
            "groups has one value. What differs between those groups counts as an effect. If they "
            f"are donors or samples, pass them as {option('donor_key')}."
        )
    significant = [test for test in tests if (test.scores.pvalue < SIGNIFICANT).any()]
    lopsided = dict.fromkeys(test.trait for test in significant if test.scores.lopsided)
    if lopsided:
        warn(
            f"A level of {listing(lopsided)} has only two donors or samples. Its p-values hold "
            "only if they vary no more than the others, which two cannot show. Add a third, or "
            "merge the level with another."
        )
