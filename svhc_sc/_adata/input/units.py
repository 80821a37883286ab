"""The independent units of a study, read from `.obs` alone. docs/traits.md gives the rule.

Structure shows which columns put the cells into groups, and how those nest. It cannot tell a donor
from a condition or a cell type, so the usual names do that.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import annotations_of, cell_noun, option, worded
from ..columns import check_anndata, column, is_clustering, is_numeric, listing, plain_columns
from .sources import resolve_mask

DonorKey = str | Literal[False] | None  # a column, False to count cells, or None to find the column

# What a heading ends in. A person gives several samples, and a sample several libraries, so the
# first kind that a study has is its unit.
_DONOR_KINDS = (
    "donor|patient|subject|individual|indiv|ind|participant|person|volunteer|pt|pid"
    "|mouse|animal|rat|pig|monkey|macaque|fish|embryo|fetus|plant",
    "sample|biosample|specimen|biopsy",
    "orig|library|replicate|rep",
)
_BATCH = "batch|run|lane|pool|plate|chemistry|dataset|study"
_ID = "id|ident|identifier|name|no|nr|num|number|code|label|uuid|key"
_CONDITION = "condition|treatment|treated|stim|stimulation|time|timepoint|day|visit|tissue|region"
_CELL_TYPE = r"\w*type|\w*cluster|annot\w*|label|class|subclass|lineage|population|ident|identity"
_OTHER_GROUPS = "group|arm|drug|dose|strain|line|state|status|stage|phase|kind|disease|diagnosis"
_CLUSTERING = "leiden|louvain|kmeans|snn|phenograph|svhc"
_CONTROL = (
    "control|ctrl|ctl|untreated|unstimulated|unstim|uninfected|vehicle|veh|dmso|pbs|saline|mock"
    "|placebo|sham|wt|wild type|wildtype|healthy|normal|baseline|non targeting|ntc|scrambled?"
)

_FEWEST_CELLS = 40  # groups that are smaller on average are taken to hold bulk samples
_DONORS_PER_LEVEL = 2  # of a trait, for a column with no telling name; subtypes are seldom as many
_MOST_DOSES = 6  # a number with a value for each of more groups describes donors, as age does
_LEAST_LABELLED = 0.5  # a column with more holes describes only a part of the study


def resolve_donor_key(
    adata: AnnData, donor_key: DonorKey, resample_by: DonorKey, mask_obs: Any
) -> DonorKey:
    """The `donor_key` that a run uses and stores. It is sought only if neither option is set."""
    check_anndata(adata)
    if donor_key is None and resample_by is None:
        return find_donor_key(adata, np.flatnonzero(resolve_mask(adata, "obs", mask_obs)))
    if donor_key is None:
        return False if resample_by is False else None
    if donor_key is not False:
        column(adata, "obs", donor_key, "donor_key")  # refuses a wrong one before the run
    return donor_key


def find_donor_key(adata: AnnData, cells: np.ndarray) -> str | None:
    """The column with the donors of `cells`. None if there is none, or if several could be."""
    names = donor_columns(adata, cells)
    return names[0] if len(names) == 1 else None


def find_batch_key(adata: AnnData, cells: np.ndarray) -> str | None:
    """The first column that is named as technical batches are."""
    return next(iter(_named(adata, cells, _BATCH)), None)


def donor_columns(adata: AnnData, cells: np.ndarray) -> list[str]:
    """The columns that could hold the donors. There are several only if they cross each other."""
    for kind in _DONOR_KINDS:
        found = _named(adata, cells, kind)
        if kind == _DONOR_KINDS[-1]:  # in bulk, "replicate 1" of two conditions shares nothing
            found = {name: codes for name, codes in found.items() if holds_cells(codes)}
        if found:
            return _coarsest(found)
    return []


def columns_nested_in(adata: AnnData, trait: pd.Series, cells: np.ndarray) -> list[str]:
    """Columns of any other name whose groups share out each level of `trait` among them.

    Whatever those groups are, they and not their cells were given the trait.
    """
    levels = pd.factorize(trait)[0]
    fewest = _DONORS_PER_LEVEL * (levels.max() + 1)
    if is_numeric(trait):
        fewest = min(fewest, _MOST_DOSES + 1)
    no_donors = f"{_CONDITION}|{_CELL_TYPE}|{_OTHER_GROUPS}|{_CLUSTERING}"
    found = {}
    for values in plain_columns(adata, "obs"):
        name = str(values.name)
        if is_numeric(values) or _has_word(name, no_donors) or name in adata.uns:
            continue
        codes = _grouping(values.iloc[cells])
        if codes is not None and codes.max() + 1 >= fewest and is_within(codes, levels):
            found[name] = codes
    return _coarsest(found)


def donor_codes(adata: AnnData, name: str, cells: np.ndarray) -> np.ndarray:
    """Number the donors from 0. Cells with no label make one more, and bulk samples one each."""
    return _codes(column(adata, "obs", name, "donor_key").iloc[cells])


def sample_codes(adata: AnnData, donor_keys: Sequence[str], cells: np.ndarray) -> np.ndarray:
    """Number the samples that the cells were taken in, such as each donor in each condition.

    Bulk samples are numbered by their donors.
    """
    samples = reduce(_crossed, [donor_codes(adata, name, cells) for name in donor_keys])
    if len(donor_keys) > 1 and not holds_cells(samples):
        raise refuse_several(donor_keys)
    dividing = "|".join([*_DONOR_KINDS[1:], _CONDITION])
    for values in plain_columns(adata, "obs"):
        if _is_heading(str(values.name), dividing):
            finer = _crossed(samples, _codes(values.iloc[cells]))
            if holds_cells(finer):
                samples = finer
    return samples


def _crossed(codes: np.ndarray, other: np.ndarray) -> np.ndarray:
    return pd.factorize(codes * (other.max() + 1) + other)[0]


def control_level(values: pd.Series) -> str | None:
    """The one level that is plainly the control, if there is one."""
    if is_numeric(values):
        return None
    pattern = re.compile(rf"(({_CONTROL})s? ?)+")
    levels = [level for level in values.dropna().unique() if isinstance(level, str)]
    controls = [level for level in levels if pattern.fullmatch(" ".join(_words(level)))]
    return controls[0] if len(controls) == 1 else None


def is_made_of_clusters(adata: AnnData, name: str) -> bool:
    """Whether a column was clustered from the cells, or gives such clusters the names of types."""

    def was_clustered(name: str) -> bool:
        is_named_so = _has_word(name, _CLUSTERING) or name == "seurat_clusters"
        return is_named_so or is_clustering(adata, name)

    if was_clustered(name):
        return True
    if not _has_word(name, _CELL_TYPE) or _has_word(name, "genotype|phenotype|sample"):
        return False
    types = _codes(column(adata, "obs", name, "traits"))
    clusterings = (each for each in plain_columns(adata, "obs") if was_clustered(str(each.name)))
    return any(x is not None and is_within(x, types) for x in map(_grouping, clusterings))


def refuse_several(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"The columns {listing(names)} of {annotations_of('obs')} could each hold the donors, and "
        f"the answer depends on which does. Name it with {option('donor_key')}, or {_count_cells()}"
    )


def refuse_unreplicated(trait: str, donor_key: str) -> ValueError:
    return ValueError(
        f"Each level of {trait!r} has a single donor in {donor_key!r}, so its effect "
        f"cannot be told from the donors' own differences. Add donors, or {_count_cells()}"
    )


def _count_cells() -> str:
    flag = worded(python="`donor_key=False`", command="--no-donors")
    return f"pass {flag} for p-values that speak of these {cell_noun()}s only."


def holds_cells(codes: np.ndarray) -> bool:
    return bool(len(codes) >= _FEWEST_CELLS * (codes.max() + 1))


def is_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether each group of `fine` has one value of `coarse`. Both are codes from 0."""
    any_value = np.zeros(fine.max() + 1, dtype=np.int64)
    any_value[fine] = coarse
    return bool((any_value[fine] == coarse).all())


def _named(adata: AnnData, cells: np.ndarray, kind: str) -> dict[str, np.ndarray]:
    """The groupings of this kind, by their heading or by labels such as "patient_7"."""
    numbered = re.compile(rf"(?i)({kind})[ _.-]?\d+")
    found = {}
    for values in plain_columns(adata, "obs") if len(cells) else ():
        values = values.iloc[cells]
        has_heading = _is_heading(str(values.name), kind)
        if not has_heading and not numbered.fullmatch(str(values.iloc[0])):
            continue
        codes = _grouping(values)
        labels = () if has_heading or codes is None else values.dropna().unique()
        if codes is not None and all(numbered.fullmatch(str(label)) for label in labels):
            found[str(values.name)] = codes
    return found


def _grouping(values: pd.Series) -> np.ndarray | None:
    """The codes of a column that could name donors: not a flag, a measurement or a condition."""
    known = values.dropna()
    if pd.api.types.is_bool_dtype(values) or len(known) < _LEAST_LABELLED * len(values):
        return None
    n_groups = known.nunique()
    if not 2 <= n_groups < len(known) or (is_numeric(known) and (known % 1 != 0).any()):
        return None
    if n_groups <= _MOST_DOSES and control_level(known) is not None:
        return None
    return _codes(values)


def _codes(values: pd.Series) -> np.ndarray:
    codes, levels = pd.factorize(values)
    is_missing = codes < 0
    codes[is_missing] = len(levels)
    if is_missing.any() and not holds_cells(codes):
        codes[is_missing] += np.arange(is_missing.sum())
    return codes


def _coarsest(groupings: dict[str, np.ndarray]) -> list[str]:
    """Leave out each grouping that repeats another, or only divides it."""
    kept: list[str] = []
    for name in sorted(groupings, key=lambda name: groupings[name].max()):
        if not any(is_within(groupings[name], groupings[other]) for other in kept):
            kept.append(name)
    return kept


def _words(text: str) -> list[str]:
    """Split as in "PatientID", "orig.ident" and "donor_2"."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", text)]


def _has_word(heading: str, words: str) -> bool:
    return any(re.fullmatch(f"({words})s?", word) for word in _words(heading))


def _is_heading(heading: str, kind: str) -> bool:
    """True of "donor_id" and "demuxlet_donor", and not of "donor_age" or "cells_per_donor"."""
    pattern = rf"(?!(.* )?(n|is|per|by|in|of) )(.* )?({kind})s?( ?({_ID})s?)*( \d+)?"
    return re.fullmatch(pattern, " ".join(_words(heading))) is not None
