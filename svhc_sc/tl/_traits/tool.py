"""`tl.module_traits`: test the modules' scores against cell types, conditions and other traits."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cache, partial
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._adata.columns import is_known, listing
from ..._adata.downstream.design import (
    StudyDesign,
    agreed_design,
    cells_to_test,
    depth_key_of_run,
    params_of_run,
    widened_if_constant,
)
from ..._adata.downstream.scoring import control_scores, find_scores
from ..._adata.downstream.trait_columns import Trait, default_traits, read_traits
from ..._adata.downstream.traits import trait_in_groups
from ..._adata.input.depth import depth_of_cells
from ..._adata.input.units import DonorKey, donor_columns, is_made_of_clusters
from ..._adata.messages import user_workers, warn
from ..._adata.result.derived import Origin, add_to_traits_table, is_about
from ..._adata.result.keys import MODULES, module_key
from ..._adata.result.names import with_names
from ..._adata.result.slots import is_populations, is_result
from ..._adata.result.unvalidated import with_validation
from ..._core.runtime.audience import annotations_of, option
from ..._core.stats.association import correlation
from ..._core.validation.pvalues import adjust_pvalues
from ..._types import MaskLike
from .._arguments import check_target, talking_to_user
from .caveats import (
    warn_about_untested,
    warn_if_confounded,
    warn_if_lopsided,
)
from .table import TraitTest, lopsided_traits, tests_of, traits_table, with_interactions


@talking_to_user
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    key: str = MODULES,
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
    origin = _origin_of_table(adata, key, scores.origin)
    run = scores.origin.key  # None if the modules are not in this data

    cells = cells_to_test(adata, mask_obs, run)
    design = StudyDesign.of(adata, run, donor_key, covariates, scores.batch_key)
    is_named = traits is not None
    if traits is None:
        skip = [design.donor_key, design.run_donor_key, groupby, *design.covariates]
        if design.seeks_donors:
            skip += [design.found_donor_key, *donor_columns(adata, cells)]
        traits = default_traits(adata, cells, skip)
    chosen = read_traits(adata, traits, baseline)
    if not chosen:
        msg = (
            f"No trait to test. Name columns of {annotations_of('obs')} in {option('traits')}: "
            f"{listing(adata.obs.columns)}."
        )
        raise ValueError(msg)

    if depth_key is None:
        depth_key = depth_key_of_run(adata, run)
    use = params_of_run(adata, run).get("use", "X")
    with user_workers(None) as workers:
        log_depth, _ = depth_of_cells(adata, depth_key, use, workers)

    @cache
    def get_controls() -> np.ndarray:
        with user_workers(None) as workers:
            return control_scores(adata, run, workers)

    def test(trait: Trait, cells: np.ndarray, design: StudyDesign) -> list[TraitTest]:
        groups = list(trait_in_groups(adata, trait, cells, groupby, design))
        by_group = [tests_of(each, scores.values, log_depth, get_controls) for each in groups]
        return with_interactions(groups, by_group, scores.values, get_controls)

    def pvalues(trait: Trait, cells: np.ndarray, design: StudyDesign) -> np.ndarray:
        found = np.concatenate([each.scores.pvalue for each in test(trait, cells, design)])
        return adjust_pvalues(found, "bh")

    tests: list[TraitTest] = []
    for trait in chosen:
        trait_cells = widened_if_constant(trait.values, cells) if mask_obs is ... else cells
        known = trait_cells[is_known(trait.values.iloc[trait_cells])]
        designs = design.settled(adata, trait.values.iloc[known], known) if len(known) else [design]
        of_trait = test(trait, known, agreed_design(designs, partial(pvalues, trait, known)))
        if is_made_of_clusters(adata, trait.name) or is_populations(adata.uns.get(trait.name)):
            of_trait = [each.without_pvalues() for each in of_trait]
        tests += of_trait
    depth_correlation = correlation(log_depth[cells, 0], scores.values[cells])
    table = traits_table(scores.labels, tests, depth_correlation)
    if groupby is None:
        table = table.drop(columns=["group", "interaction_pvalue", "interaction_pvalue_adj"])

    if is_named and table["pvalue"].isna().all():
        for trait in chosen:
            design.check_replicated(adata, trait.values, cells)
    warn_about_untested(tests, has_batches=bool(design.run_batches))
    warn_if_confounded(tests)
    warn_if_lopsided(lopsided_traits(tests))

    table = with_names(table, scores.names)
    table = with_validation(table, is_validated=scores.is_validated)
    named = [trait.name for trait in chosen if is_named] + ([groupby] if groupby else [])
    add_to_traits_table(adata, key, table, origin, scores.values, named)
    logg.info(f"    finished: added '{key}_traits', {len(table)} tests (adata.uns)")
    return table


def _origin_of_table(adata: AnnData, key: str, of_scores: Origin) -> Origin:
    """The table goes with the entry under `key`, unless other modules were scored."""
    if not is_result(adata.uns.get(key)) or is_about(adata, f"{key}_scores", key):
        return of_scores._replace(key=key)
    if of_scores.key == key:  # they were scored just now
        return of_scores
    warn(
        f"The scores in '{key}_scores' are not those of the modules under key={key!r}, and so "
        "neither are these tests. To test those, run `sv.tl.score_modules` with no `reference`."
    )
    return of_scores._replace(key=None)
