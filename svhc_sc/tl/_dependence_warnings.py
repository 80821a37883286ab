"""Warnings that modules may be false, since the cells are repeated or were smoothed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_numeric, plain_columns
from .._adata.input.select import Selection
from .._adata.messages import log_warning, warn
from .._core.data.checked import CheckedMatrix
from .._core.modules.dependence import find_dependence
from .._core.modules.repeats import Repeats
from .._core.runtime.audience import annotations_of, cells_or_samples, option, option_set
from .._core.runtime.workers import Workers

_FALSE_MODULES = "Unrelated genes then correlate, and modules can be false."


def warn_about_dependence(
    adata: AnnData, selection: Selection, checked: CheckedMatrix, workers: Workers
) -> None:
    """Warn if the cells are not the independent ones that the test takes them for."""
    cells = selection.records
    assert cells is not None
    found = find_dependence(checked, _groupings(adata, cells), workers)
    by_donor = selection.data.donor is not None
    if isinstance(found, Repeats) and not by_donor:
        _warn_about_repeats(found)
    elif found == "no noise":
        warn(
            f"The data looks smoothed or imputed: the {cells_or_samples()} have almost no noise of "
            f"their own. {_FALSE_MODULES} {_use_measured_values()}"
        )
    elif found == "shared noise":
        _warn_about_shared_noise(by_donor=by_donor)


def _groupings(adata: AnnData, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Number the levels of each column that has repeated values. A missing one stands alone."""
    groupings = {}
    # Labels come first, so that 'patient' is named rather than the patient's age.
    for values in sorted(plain_columns(adata, "obs"), key=is_numeric):
        codes, levels = pd.factorize(values.iloc[cells])
        is_missing = codes < 0
        codes[is_missing] = len(levels) + np.arange(is_missing.sum())
        if codes.max() + 1 < len(cells):
            groupings[values.name] = codes.astype(np.int32)
    return groupings


def _warn_about_repeats(repeats: Repeats) -> None:
    if repeats.column is not None:
        warn(
            f"The {cells_or_samples()} of each {repeats.column!r} are alike across genes, as "
            "repeated samples of one patient are, but were tested as independent. "
            f"{_FALSE_MODULES} Pass {option_set('resample_by', repeats.column)}."
        )
        return
    log_warning(
        f"The {cells_or_samples()} come in sets of near duplicates, as repeated samples of one "
        f"patient do, and no column of {annotations_of('obs')} explains them. {_FALSE_MODULES} "
        f"Add a column that names each set and pass it as {option('resample_by')}, or keep one "
        "of each set."
    )


def _warn_about_shared_noise(*, by_donor: bool) -> None:
    message = (
        f"The data may be smoothed or imputed: similar {cells_or_samples()} share their noise. "
        f"{_FALSE_MODULES} {_use_measured_values()}"
    )
    if not by_donor:
        message += (
            " If these are measured values, pass a column that groups related "
            f"{cells_or_samples()} as {option('resample_by')}."
        )
    log_warning(message)  # relatives, or many small subtypes, can look the same


def _use_measured_values() -> str:
    return (
        f"Use the normalised values from before that step, with {option('layer')} or "
        f"{option_set('use', 'raw')} if they are kept there."
    )
