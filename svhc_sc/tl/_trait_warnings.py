"""What a trait's test cannot correct: cells taken for donors, two donors, and depth."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_numeric, listing, plain_columns
from .._adata.input.depth import DEPTH_COLUMNS
from .._adata.messages import warn

_DONOR_NAME = re.compile(
    r"donor|patient|subject|individual|participant|sample|specimen|mouse|animal|replicate|orig.ident",
    re.IGNORECASE,
)
_IDENTITY_NAME = re.compile(
    r"type|cluster|leiden|louvain|snn_res|annot|label|lineage|class|state|phase|ontology|svhc",
    re.IGNORECASE,
)
_CONDITION_NAME = re.compile(r"genotype|phenotype|disease|condition|treat", re.IGNORECASE)
_CELLS_PER_DONOR = 5  # on average, at least
_DEPTH_RATIO, _DEPTH_CORRELATION = 1.2, 0.3  # from which a level, or a number, differs in depth
_MOST_SAMPLE_VALUES = 50


def warn_if_by_donor(adata: AnnData, traits: list[pd.Series], cells: np.ndarray) -> None:
    """For a test with cells as units. `traits` hold the values of `cells`."""
    candidates = plain_columns(adata, "obs")
    for candidate in sorted(candidates, key=lambda x: not _DONOR_NAME.search(str(x.name))):
        name, codes = str(candidate.name), pd.factorize(candidate.iloc[cells])[0]
        named, n = bool(_DONOR_NAME.search(name)), codes.max() + 1
        if not (3 if named else 6) <= n <= len(cells) / _CELLS_PER_DONOR:
            continue
        if not named and (is_numeric(candidate) or _names_identity(name)):
            continue
        nested = [x.name for x in traits if x.name != name and _is_nested(x, codes, named=named)]
        if nested:
            warn(
                f"{listing(nested)} {'is' if len(nested) == 1 else 'are'} constant within each "
                f"of the {n:,} groups of {name!r}. If those are donors, their cells are not "
                f"independent, and these p-values are far too small. Pass donor_key={name!r}."
            )
            return


def _is_nested(trait: pd.Series, donor: np.ndarray, *, named: bool) -> bool:
    """Whether each donor has one value, and the trait is more than a name for the donors."""
    value = pd.factorize(trait)[0]
    known = (value >= 0) & (donor >= 0)
    if not known.any() or (not named and _names_identity(str(trait.name))):
        return False
    value, donor = value[known], donor[known]
    first = np.zeros(donor.max() + 1, np.int64)
    first[donor] = value
    n_donors, n_values = len(np.unique(donor)), len(np.unique(value))
    enough = is_numeric(trait) or (n_donors > n_values if named else n_donors >= 2 * n_values)
    return bool(enough and n_values > 1 and (first[donor] == value).all())


def warn_if_depth(
    table: pd.DataFrame, ratio: np.ndarray, traits: list[pd.Series], depth_key: str | bool
) -> None:
    """`ratio` is, for each row of a level, its depth against the rest's.

    Cell types and measures of single cells differ in depth by nature, so they raise no warning.
    """
    rows = table.assign(ratio=ratio)
    rows = rows[(rows["pvalue_adj"] <= 0.05) & (rows["depth_pvalue_adj"] <= 0.05)]
    found: dict[str, str] = {}
    for trait in traits:
        name, own = str(trait.name), rows[rows["trait"] == trait.name]
        if own.empty or name in (depth_key, *DEPTH_COLUMNS) or _names_identity(name):
            continue
        by_donor, effect = own["test"] == "donors, unpaired", own["depth_effect"].abs().max()
        if not by_donor.any() and own["effect"].abs().max() > 2 * effect:
            continue  # as for cell types under any name
        if not is_numeric(trait):
            fold = np.maximum(own["ratio"], 1 / own["ratio"]).max()
            found |= {name: f"{fold:.1f}-fold"} if fold >= _DEPTH_RATIO else {}
        elif effect >= _DEPTH_CORRELATION and (
            by_donor.any() or trait.nunique() <= _MOST_SAMPLE_VALUES
        ):
            found[name] = f"r = {effect:.2f}"
    if found:
        warn(
            "Sequencing depth differs with "
            f"{', '.join(f'{name!r} ({size})' for name, size in found.items())}. That alone moves "
            "most scores, and regressing on depth does not undo it. Bring the counts to one depth "
            "with `sc.pp.downsample_counts`, then normalise, score and test again."
        )


def warn_if_lopsided(traits: list[str]) -> None:
    """`traits` have a significant comparison of two units with more."""
    if traits:
        warn(
            f"A level of {listing(dict.fromkeys(traits))} has only two donors or samples. Its "
            "p-values hold only if they vary no more than the others, which two cannot show. "
            "Add a third, or merge the level with another."
        )


def _names_identity(name: str) -> bool:
    return bool(_IDENTITY_NAME.search(name)) and not _CONDITION_NAME.search(name)
