"""From a selected matrix to checked ones: one to build the tree on, and one to test it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.workers import Workers
from .adjustment import fitted, independent
from .checked import CheckedMatrix
from .matrix import Matrix
from .resampling import Design, held_units
from .summary import Summary, summarise

MIN_ELEMENTS = 3
MIN_RECORDS = 3
MIN_TESTED_DONORS = 4


@dataclass(frozen=True, eq=False)
class Input:
    """What is to be clustered. It has batches or covariates only if `centre_batches`."""

    matrix: Matrix
    names: np.ndarray
    centre_batches: bool = False
    donor: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Prepared:
    whole: CheckedMatrix
    train: CheckedMatrix
    test: CheckedMatrix
    flaws: np.ndarray  # for each element of the input, why it is left out, or ""

    @property
    def kept(self) -> np.ndarray:
        return self.flaws == ""

    def without(self, elements: np.ndarray, flaw: str) -> Prepared:
        """`elements` is a mask of those that are kept so far."""
        flaws, kept = self.flaws.copy(), np.flatnonzero(~elements)
        flaws[np.flatnonzero(self.kept)[elements]] = flaw
        _check_enough(len(kept), MIN_ELEMENTS, f"elements that are not {flaw}")
        whole, train, test = (x.take_elements(kept) for x in (self.whole, self.train, self.test))
        return Prepared(whole, train, test, flaws)


def check_size(data: Input, holdout: float | None) -> Design:
    matrix = data.matrix
    _check_enough(matrix.n_elements, MIN_ELEMENTS, "elements")
    _check_enough(matrix.n_records, MIN_RECORDS, "records")
    design = Design.of(matrix.batch, data.donor)
    if data.donor is not None or holdout is not None:
        check_split(design.n_units, holdout, by_donor=data.donor is not None)
    return design


def prepare(data: Input, holdout: float | None, seed: int, workers: Workers) -> Prepared:
    matrix, design = data.matrix, check_size(data, holdout)
    if holdout is None:
        matrices = [check_matrix(data, workers)] * 3
    else:
        matrices = _split(data, design, design.hold_out(holdout, seed), workers)

    flaws = matrices[0].summary.flaws()
    if (fit := matrices[0].fit) is not None:
        flaws[(flaws == "") & (fit.spread == 0)] = "explained by the covariates"
    if matrix.covariates.size:
        for part in matrices:
            _check_freedom(part)
    kept = np.flatnonzero(flaws == "")
    _check_enough(len(kept), MIN_ELEMENTS, "elements that vary and have 3 or more observed values")
    whole, train, test = (checked.take_elements(kept) for checked in matrices)
    return Prepared(whole, train, test, flaws)


def check_matrix(data: Input, workers: Workers) -> CheckedMatrix:
    """All of the input with no element left out."""
    matrix = data.matrix
    found = summarise(matrix, int(matrix.batch.max()) + 1, workers)
    check_finite(found, data.names)
    design = Design.of(matrix.batch, data.donor)
    return _adjusted(CheckedMatrix(matrix, found, design, data.centre_batches), workers)


def _adjusted(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    matrix = checked.matrix
    if not matrix.covariates.size:
        return checked
    matrix = replace(matrix, covariates=independent(matrix.covariates, matrix.batch))
    design = checked.design.adjusted_for(matrix.covariates)
    return fitted(replace(checked, matrix=matrix, design=design), workers)


def _check_freedom(checked: CheckedMatrix) -> None:
    if checked.degrees_of_freedom < MIN_RECORDS - 1 or checked.design.degrees_of_freedom < 2:
        msg = (
            f"The covariates have {checked.matrix.covariates.shape[1]:,} terms, which leave too "
            f"little of {checked.design.n_units:,} records or donors to test. Adjust for fewer."
        )
        raise ValueError(msg)


def check_finite(found: Summary, names: np.ndarray) -> None:
    infinite = np.flatnonzero(found.infinite)
    if len(infinite):
        others = f" and {len(infinite) - 1:,} more" if len(infinite) > 1 else ""
        msg = (
            f"Found infinite values in {names[infinite[0]]!r}{others}. They often come from "
            "log(0): use log1p, set them to NaN, or mask them out."
        )
        raise ValueError(msg)


def _split(data: Input, design: Design, held: np.ndarray, workers: Workers) -> list[CheckedMatrix]:
    """Whole, train and test, from one pass. Each part is centred alone, to stay independent."""
    matrix, n = data.matrix, int(data.matrix.batch.max()) + 1
    both = summarise(replace(matrix, batch=matrix.batch + n * held), 2 * n, workers)
    check_finite(both, data.names)
    summaries = both.take_batches(slice(n)), both.take_batches(slice(n, None))
    parts = [
        CheckedMatrix(
            matrix.take_records(records), found, design.take(records), data.centre_batches
        )
        for records, found in zip(map(np.flatnonzero, (~held, held)), summaries, strict=True)
    ]
    whole = CheckedMatrix(matrix, summaries[0] + summaries[1], design, data.centre_batches)
    return [_adjusted(each, workers) for each in (whole, *parts)]


def _check_enough(found: int, needed: int, what: str) -> None:
    if found < needed:
        msg = f"Too few {what}: found {found}, need at least {needed}. Check `axis` and the masks."
        raise ValueError(msg)


def check_split(n_units: int, holdout: float | None, *, by_donor: bool) -> None:
    """Whether there are enough units to build the tree, and to test it."""
    fewest = (2, MIN_TESTED_DONORS) if by_donor else (MIN_RECORDS, MIN_RECORDS)
    what = "donors (`resample_by`)" if by_donor else "records"
    needed, reason = fewest[1], ""
    if holdout is not None:
        needed = int(max((fewest[0] - 0.5) / (1 - holdout), (fewest[1] - 0.5) / holdout))
        candidates = np.arange(needed, needed + 3)
        held = held_units(candidates, holdout)
        needed = candidates[np.argmax((candidates - held >= fewest[0]) & (held >= fewest[1]))]
        reason = f" with holdout={holdout}: {fewest[0]} to build the tree, {fewest[1]} to test it"
    if n_units < needed:
        msg = f"Too few {what} for a valid test: found {n_units}, need at least {needed}{reason}."
        raise ValueError(msg)
