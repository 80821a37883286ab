"""Warnings of what a trait's test cannot correct: too few units, hidden donors, and depth."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_numeric, listing, plain_columns
from .._adata.input.depth import DEPTH_COLUMNS
from .._adata.messages import log_warning, warn
from .._adata.result.derived import SIGNIFICANT
from .._core.runtime.audience import cell_noun, option_set, worded

# What a column holds is guessed from its name.
_DONOR_NAME = re.compile(
    r"donor|patient|subject|individual|participant|sample|specimen|mouse|animal|replicate|orig.ident",
    re.IGNORECASE,
)
_CELL_TYPE_NAME = re.compile(
    r"type|cluster|leiden|louvain|snn_res|annot|label|lineage|class|state|phase|ontology|svhc",
    re.IGNORECASE,
)
# These overrule the pattern above, which also matches "genotype" and "disease_state".
_CONDITION_NAME = re.compile(r"genotype|phenotype|disease|condition|treat", re.IGNORECASE)

# The limits below are rules of thumb. They decide only whether to warn, never a p-value.

# When a column looks like donors. Without a name that says so, it takes more evidence.
_FEWEST_NAMED_DONORS = 3
_FEWEST_UNNAMED_DONORS = 6
_UNNAMED_DONORS_PER_VALUE = 2  # of the trait, on average, at least
_CELLS_PER_DONOR = 5  # on average, at least

# When a trait differs in depth.
_LEAST_DEPTH_RATIO = 1.2  # of a level to the rest
_LEAST_DEPTH_CORRELATION = 0.3  # with a numeric trait
_MOST_SAMPLE_VALUES = 50  # a numeric trait with more values is taken to measure single cells
_FAR_BEYOND_DEPTH = 2  # an effect over this many times depth's is taken to be a cell type's


def warn_about_untested(table: pd.DataFrame, *, has_covariates: bool) -> None:
    """Say why some rows of the table have no p-value."""
    traits = table.loc[table["pvalue"].isna(), "trait"].unique()
    if not len(traits):
        return
    message = (
        f"Some tests of {listing(traits)} have no p-value: a comparison needs 2 donors or "
        f"{cell_noun()}s on each side, a correlation needs 3, and the score must vary."
    )
    if has_covariates:
        message += " The covariates must also leave some of the trait unexplained."
    log_warning(message)


def warn_if_lopsided(traits: list[str]) -> None:
    """Warn of `traits`, which have a significant comparison of two units against more."""
    if traits:
        warn(
            f"A level of {listing(dict.fromkeys(traits))} has only two donors or samples. Its "
            "p-values hold only if they vary no more than the others, which two cannot show. "
            "Add a third, or merge the level with another."
        )


def warn_if_nested_in_donors(adata: AnnData, traits: list[pd.Series], cells: np.ndarray) -> None:
    """Warn if cells were the units, but a trait belongs to what look like their donors.

    `traits` hold the values of `cells`. Only the first such column of donors is reported.
    """
    columns = list(plain_columns(adata, "obs"))
    columns.sort(key=_is_named_like_donors, reverse=True)
    for column in columns:
        donors = pd.factorize(column.iloc[cells])[0]
        n_donors = donors.max() + 1
        if not _could_be_donors(column, n_donors, len(cells)):
            continue

        donor_key = str(column.name)
        named_like_donors = _is_named_like_donors(column)
        nested = [
            trait.name
            for trait in traits
            if trait.name != donor_key
            and _is_nested(trait, donors, named_like_donors=named_like_donors)
        ]
        if nested:
            verb = "is" if len(nested) == 1 else "are"
            warn(
                f"{listing(nested)} {verb} constant within each of the {n_donors:,} groups of "
                f"{donor_key!r}. If those are donors, their {cell_noun()}s are not independent, "
                f"and these p-values are far too small. Pass {option_set('donor_key', donor_key)}."
            )
            return


def _could_be_donors(column: pd.Series, n_groups: int, n_cells: int) -> bool:
    if n_groups > n_cells / _CELLS_PER_DONOR:
        return False
    if _is_named_like_donors(column):
        return n_groups >= _FEWEST_NAMED_DONORS
    if is_numeric(column) or _is_named_like_cell_types(column):
        return False
    return n_groups >= _FEWEST_UNNAMED_DONORS


def _is_nested(trait: pd.Series, donors: np.ndarray, *, named_like_donors: bool) -> bool:
    """Whether each donor has one value, and the trait is more than a name for the donors."""
    # Cell types are constant within any finer clustering, which is no sign of donors.
    if not named_like_donors and _is_named_like_cell_types(trait):
        return False

    values = pd.factorize(trait)[0]
    known = (values >= 0) & (donors >= 0)
    values = values[known]
    donors = donors[known]
    n_values = len(np.unique(values))
    n_donors = len(np.unique(donors))
    if n_values < 2:
        return False

    # Keep any one value of each donor, and see whether all its cells agree.
    value_of_donor = np.zeros(donors.max() + 1, dtype=np.int64)
    value_of_donor[donors] = values
    if (value_of_donor[donors] != values).any():
        return False

    if is_numeric(trait):  # such as age, which may well differ for every donor
        return True
    if named_like_donors:
        return n_donors > n_values
    return n_donors >= _UNNAMED_DONORS_PER_VALUE * n_values


def warn_if_depth_differs(
    table: pd.DataFrame, depth_ratios: np.ndarray, traits: list[pd.Series], depth_source: str | bool
) -> None:
    """Warn of traits that go with both a module and sequencing depth.

    `depth_ratios` has, for each row of a level, its depth over the rest's. Cell types and measures
    of single cells differ in depth by nature, so they raise no warning.
    """
    rows = table.assign(depth_ratio=depth_ratios)
    rows = rows[(rows["pvalue_adj"] <= SIGNIFICANT) & (rows["depth_pvalue_adj"] <= SIGNIFICANT)]

    findings = []
    for trait in traits:
        name = str(trait.name)
        is_depth_itself = name in (depth_source, *DEPTH_COLUMNS)
        if is_depth_itself or _is_named_like_cell_types(trait):
            continue
        difference = _describe_depth_difference(trait, rows[rows["trait"] == trait.name])
        if difference is not None:
            findings.append(f"{name!r} ({difference})")
    if not findings:
        return

    cure = worded(
        python=(
            "Bring the counts to one depth with `sc.pp.downsample_counts`, then normalise, score "
            "and test again."
        ),
        command="Downsample the counts to one depth, and run this again.",
    )
    warn(
        f"Sequencing depth differs with {', '.join(findings)}. That alone moves most scores, and "
        f"regressing on depth does not undo it. {cure}"
    )


def _describe_depth_difference(trait: pd.Series, rows: pd.DataFrame) -> str | None:
    """Say how much depth differs in the trait's significant rows, if it is worth a warning."""
    if rows.empty:
        return None
    between_donors = (rows["test"] == "donors, unpaired").any()
    depth_effect = rows["depth_effect"].abs().max()
    score_effect = rows["effect"].abs().max()
    if not between_donors and score_effect > _FAR_BEYOND_DEPTH * depth_effect:
        return None

    if is_numeric(trait):
        describes_samples = between_donors or trait.nunique() <= _MOST_SAMPLE_VALUES
        if describes_samples and depth_effect >= _LEAST_DEPTH_CORRELATION:
            return f"r = {depth_effect:.2f}"
        return None

    fold_change = np.maximum(rows["depth_ratio"], 1 / rows["depth_ratio"]).max()
    if fold_change >= _LEAST_DEPTH_RATIO:
        return f"{fold_change:.1f}-fold"
    return None


def _is_named_like_donors(column: pd.Series) -> bool:
    return bool(_DONOR_NAME.search(str(column.name)))


def _is_named_like_cell_types(column: pd.Series) -> bool:
    name = str(column.name)
    return bool(_CELL_TYPE_NAME.search(name)) and not _CONDITION_NAME.search(name)
