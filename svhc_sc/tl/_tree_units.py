"""How `tl.svhc` allows for donors that it was not told how to treat."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import column, groups_of
from .._adata.input.masks import resolve_mask
from .._adata.input.units import donor_codes
from .._adata.messages import log_warning
from .._core.data.prepare import MIN_TESTED_DONORS
from .._core.runtime.audience import cell_noun, option
from .._core.validation.options import Options

# Resampling five donors validated no clade of genes in docs/calibration.md, and ten a third.
_FEWEST_TO_RESAMPLE_GENES = 8


def with_donors(
    adata: AnnData, name: str, select_args: dict[str, Any], options: Options
) -> dict[str, Any]:
    """Resample the donors if they are enough, or else centre the genes within them."""
    if name in (select_args["batch_key"], *(select_args["covariates"] or ())):
        return select_args
    groupby = select_args["groupby"]
    cells = np.flatnonzero(resolve_mask(adata, "obs", select_args["mask_obs"]))
    donor = donor_codes(adata, name, cells)
    n_donors = donor.max(initial=0) + 1
    share = 1 if options.holdout is None else min(options.holdout, 1 - options.holdout)

    if groupby is None:
        can_resample = options.pvalue == "bootstrap"
        can_resample &= share * n_donors >= _FEWEST_TO_RESAMPLE_GENES
    else:
        by_group = pd.Series(donor).groupby(groups_of(adata, "obs", groupby).codes[cells]).nunique()
        if by_group.median() < 2:  # the groups are the donors, or their samples
            return select_args
        can_resample = share * n_donors >= MIN_TESTED_DONORS
    can_centre = groupby is None and select_args["batch_key"] is None
    can_centre &= options.metric_name != "spearman" and len(cells) >= 2 * n_donors
    is_complete = column(adata, "obs", name, "resample_by").iloc[cells].notna().all()

    if is_complete and can_resample:
        return select_args | {"resample_by": name}
    if is_complete and can_centre:
        return select_args | {"batch_key": name}
    cause = "are too few for these options" if is_complete else "have missing labels"
    log_warning(
        f"The {n_donors:,} donors of {name!r} {cause}, and were left out of the test. It speaks of "
        f"these {cell_noun()}s only. See {option('resample_by')}."
    )
    return select_args
