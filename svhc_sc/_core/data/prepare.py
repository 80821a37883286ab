"""From a selected matrix to checked ones: one to build the tree on, and one to test it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..runtime import audience
from ..runtime.audience import option, worded
from ..runtime.workers import Workers
from .adjustment import with_decorrelated_covariates, with_fit
from .checked import CheckedMatrix
from .matrix import Matrix
from .resampling import Design, count_held_out
from .summary import Summary, summarise

MIN_ELEMENTS = 3  # a smaller tree has no clade below its root
MIN_RECORDS = 3  # on two records, every correlation is ±1
MIN_TRAINING_DONORS = 2
MIN_TESTED_DONORS = 4
_MIN_DEGREES_OF_FREEDOM = MIN_RECORDS - 1  # what that many records have after centring


@dataclass(frozen=True, eq=False)
class Input:
    """What is to be clustered. It has batches or covariates only if `centre_batches`."""

    matrix: Matrix
    names: np.ndarray  # of the elements
    centre_batches: bool = False
    donor: np.ndarray | None = None  # of each record
    zero_center: bool = False  # whether each record is to be centred over the elements


@dataclass(frozen=True, eq=False)
class Prepared:
    """The usable elements in all records, in those that build the tree, and in those that test it.

    Unless records are held out, the three are the same.
    """

    whole: CheckedMatrix
    train: CheckedMatrix
    test: CheckedMatrix
    flaws: np.ndarray  # for each element of the input, why it is left out, or ""

    @property
    def kept(self) -> np.ndarray:
        """A mask of the input's elements that are not left out."""
        return self.flaws == ""

    def changed_by(self, change: Callable[[CheckedMatrix], CheckedMatrix]) -> Prepared:
        """Change each part from its records alone, so that the two stay independent."""
        whole = change(self.whole)
        if self.test.n_records == whole.n_records:
            return Prepared(whole, whole, whole, self.flaws)
        return Prepared(whole, change(self.train), change(self.test), self.flaws)

    def without(self, elements: np.ndarray, flaw: str) -> Prepared:
        """Leave out more elements, for a `flaw`. `elements` is a mask over those kept so far."""
        flaws = self.flaws.copy()
        flaws[np.flatnonzero(self.kept)[elements]] = flaw
        remaining = np.flatnonzero(~elements)
        _check_enough(len(remaining), MIN_ELEMENTS, f"{audience.elements()} that are not {flaw}")
        return Prepared(
            whole=self.whole.take_elements(remaining),
            train=self.train.take_elements(remaining),
            test=self.test.take_elements(remaining),
            flaws=flaws,
        )


def prepare(data: Input, holdout: float | None, seed: int, workers: Workers) -> Prepared:
    """Check the data, hold records out, and leave out the elements that cannot be clustered."""
    design = check_size(data, holdout)
    if holdout is None:
        whole = train = test = check_matrix(data, workers)
    else:
        held_out = design.hold_out(holdout, seed)
        whole, train, test = _check_parts(data, design, held_out, workers)

    flaws = whole.summary.flaws()
    if whole.fit is not None:
        flaws[(flaws == "") & (whole.fit.spread == 0)] = "explained by the covariates"
    if data.matrix.covariates.size:
        for checked in (whole, train, test):
            _check_degrees_of_freedom(checked)

    kept = np.flatnonzero(flaws == "")
    usable = f"{audience.elements()} that vary and have 3 or more observed values"
    _check_enough(len(kept), MIN_ELEMENTS, usable)
    return Prepared(
        whole=whole.take_elements(kept),
        train=train.take_elements(kept),
        test=test.take_elements(kept),
        flaws=flaws,
    )


def check_matrix(data: Input, workers: Workers) -> CheckedMatrix:
    """Check all of the input, and leave no element out."""
    matrix = data.matrix
    n_batches = int(matrix.batch.max()) + 1
    summary = summarise(matrix, n_batches, workers)
    check_finite(summary, data.names)
    design = Design.of(matrix.batch, data.donor)
    return _fit_covariates(CheckedMatrix(matrix, summary, design, data.centre_batches), workers)


def _check_parts(
    data: Input, design: Design, held_out: np.ndarray, workers: Workers
) -> tuple[CheckedMatrix, CheckedMatrix, CheckedMatrix]:
    """Check all records, the training ones and the `held_out` ones.

    Each part is centred and fitted alone, so that the two stay independent.
    """
    matrix = data.matrix
    n_batches = int(matrix.batch.max()) + 1
    # With the held-out records as further batches, one pass summarises both parts.
    split_batch = np.where(held_out, matrix.batch + n_batches, matrix.batch)
    summary = summarise(replace(matrix, batch=split_batch), 2 * n_batches, workers)
    check_finite(summary, data.names)
    train_summary = summary.take_batches(slice(n_batches))
    test_summary = summary.take_batches(slice(n_batches, None))

    def part(mask: np.ndarray, part_summary: Summary) -> CheckedMatrix:
        records = np.flatnonzero(mask)
        return CheckedMatrix(
            matrix.take_records(records), part_summary, design.take(records), data.centre_batches
        )

    whole = CheckedMatrix(matrix, train_summary + test_summary, design, data.centre_batches)
    train = part(~held_out, train_summary)
    test = part(held_out, test_summary)
    return (
        _fit_covariates(whole, workers),
        _fit_covariates(train, workers),
        _fit_covariates(test, workers),
    )


def _fit_covariates(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    matrix = checked.matrix
    if not matrix.covariates.size:
        return checked
    matrix = with_decorrelated_covariates(matrix)
    design = checked.design.adjusted_for(matrix.covariates)
    return with_fit(replace(checked, matrix=matrix, design=design), workers)


def check_size(data: Input, holdout: float | None, cure: str = "") -> Design:
    """Refuse data that is too small, before it is read. Return how it is to be resampled.

    `cure` ends the message if the records are too few to split.
    """
    matrix = data.matrix
    _check_enough(matrix.n_elements, MIN_ELEMENTS, audience.elements())
    _check_enough(matrix.n_records, MIN_RECORDS, audience.records())
    design = Design.of(matrix.batch, data.donor)
    by_donor = data.donor is not None
    if by_donor or holdout is not None:
        check_split(design.n_units, holdout, by_donor=by_donor, cure=cure)
    return design


def check_split(n_units: int, holdout: float | None, *, by_donor: bool, cure: str = "") -> None:
    """Refuse records or donors that are too few to build the tree and to test it."""
    if by_donor:
        units = f"donors ({option('resample_by')})"
        n_to_build = MIN_TRAINING_DONORS
        n_to_test = MIN_TESTED_DONORS
    else:
        units = audience.records()
        n_to_build = n_to_test = MIN_RECORDS

    if holdout is None:
        n_needed = n_to_test
        reason = ""
    else:
        n_needed = _fewest_to_split(n_to_build, n_to_test, holdout)
        setting = worded(python=f"holdout={holdout}", command=f"--holdout {holdout}")
        reason = f" with {setting}: {n_to_build} to build the tree, {n_to_test} to test it"
    if n_units < n_needed:
        msg = (
            f"Too few {units} for a valid test: found {n_units}, need at least {n_needed}{reason}."
        )
        raise ValueError(f"{msg} {cure}".rstrip())


def _fewest_to_split(n_to_build: int, n_to_test: int, holdout: float) -> int:
    """Return the fewest units of which `holdout` leaves enough on both sides."""
    # The held-out number is rounded, so the bound is only close, and the next few are tried.
    bound = int(max((n_to_build - 0.5) / (1 - holdout), (n_to_test - 0.5) / holdout))
    candidates = np.arange(bound, bound + 3)
    n_held_out = count_held_out(candidates, holdout)
    is_enough = (candidates - n_held_out >= n_to_build) & (n_held_out >= n_to_test)
    return candidates[np.argmax(is_enough)]


def check_finite(summary: Summary, names: np.ndarray) -> None:
    """Refuse infinite values, and name the first element that has one."""
    infinite = np.flatnonzero(summary.infinite)
    if len(infinite) == 0:
        return
    where = repr(names[infinite[0]])
    if len(infinite) > 1:
        where += f" and {len(infinite) - 1:,} more"
    msg = (
        f"Found infinite values in {where}. They often come from "
        "log(0): use log1p, set them to NaN, or mask them out."
    )
    raise ValueError(msg)


def _check_degrees_of_freedom(checked: CheckedMatrix) -> None:
    fewest = min(checked.degrees_of_freedom, checked.design.degrees_of_freedom)
    if fewest < _MIN_DEGREES_OF_FREEDOM:
        msg = (
            f"The covariates have {checked.matrix.covariates.shape[1]:,} terms, which leave too "
            f"little of {checked.design.n_units:,} {audience.records()} or donors to test. "
            "Adjust for fewer."
        )
        raise ValueError(msg)


def _check_enough(n_found: int, n_needed: int, what: str) -> None:
    if n_found < n_needed:
        cure = worded(
            python="Check `axis` and the masks.",
            command="Check --mask-obs and --mask-var, and in `svhc-sc run` also --axis.",
        )
        msg = f"Too few {what}: found {n_found}, need at least {n_needed}. {cure}"
        raise ValueError(msg)
