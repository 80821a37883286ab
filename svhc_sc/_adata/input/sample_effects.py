"""`batch_key` and `covariates` that describe the samples, when samples are what is clustered."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.data.element_effects import leverage, without_effects
from ..._core.data.matrix import Matrix
from ..._core.data.passes import load
from ..._core.data.prepare import MIN_ELEMENTS, check_finite
from ..._core.data.summary import summarise
from ..._core.runtime import memory
from ..._core.runtime.audience import annotations_of, cells_or_samples, option, worded
from ..._core.runtime.workers import Workers
from ..columns import column, has_column, label_codes, listing
from .covariates import covariate_terms, indicator_terms

_BYTES_PER_VALUE = 40  # five dense copies in double precision
_FULL_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True)
class SampleColumns:
    """Those of `batch_key` and `covariates` that are columns of `.obs`."""

    batch_key: str | None = None
    covariates: tuple[str, ...] = ()

    @classmethod
    def among(cls, adata: AnnData, batch_key: Any, covariates: Any) -> SampleColumns:
        """A name that `.var` has too describes the genes."""
        names = () if covariates is None else covariates
        return cls(
            batch_key if _is_of_samples(adata, batch_key, "batch_key") else None,
            tuple(name for name in names if _is_of_samples(adata, name, "covariates")),
        )

    def __bool__(self) -> bool:
        return self.batch_key is not None or bool(self.covariates)

    def refuse_with_groups(self) -> None:
        if not self:
            return
        named = option("covariates" if self.batch_key is None else "batch_key")
        corrected = worded(
            python="data that is corrected already, as by `sc.pp.combat` or use='obsm.X_harmony'",
            command="data that is corrected already, as by --use obsm.X_harmony",
        )
        msg = (
            f"With {option('groupby')}, {named} cannot adjust for a column of "
            f"{annotations_of('obs')}, such as {self.batch_key or self.covariates[0]!r}. Pass "
            f"batches as {option('resample_by')}, so that a clade must hold across them, or take "
            f"{corrected}."
        )
        raise ValueError(msg)

    def take_out(
        self, adata: AnnData, matrix: Matrix, names: np.ndarray, rows: np.ndarray, workers: Workers
    ) -> tuple[Matrix, np.ndarray | None]:
        """Adjust each gene of `matrix`, whose elements are these `rows` of `.obs`.

        Also returns the names of the samples of which adjusting leaves nothing.
        """
        if matrix.n_records == 0 or matrix.n_elements == 0:  # the core will say so
            return matrix, None
        summary = summarise(matrix, 1, workers)
        check_finite(summary, names)
        # An empty sample stays as it is, and so is left out later.
        usable = np.flatnonzero(summary.flaws() == "")
        if len(usable) < MIN_ELEMENTS:
            return matrix, None

        terms = self._terms(adata, rows[usable])
        memory.require(
            _BYTES_PER_VALUE * matrix.n_elements * (matrix.n_records + terms.shape[1]),
            f"Adjusting {matrix.n_elements:,} {cells_or_samples()} in {matrix.n_records:,} genes",
            f"Use fewer genes with {option('mask_var')}, or an embedding with {option('use')}.",
        )
        values = load(matrix, workers)
        values[usable] = without_effects(values[usable], terms)
        adjusted = Matrix.of(
            np.ascontiguousarray(values.T), np.arange(matrix.n_records), np.arange(len(values))
        )
        return adjusted, names[usable][leverage(terms) > _FULL_LEVERAGE]

    def _terms(self, adata: AnnData, rows: np.ndarray) -> np.ndarray:
        terms = covariate_terms(adata, "obs", list(self.covariates), rows)
        if self.batch_key is None:
            return terms
        batch = label_codes(adata, "obs", self.batch_key, "batch_key", rows)
        return np.hstack(
            [terms, indicator_terms(batch, repr(self.batch_key), "Use fewer batches.")]
        )


def check_adjustment(fitted_exactly: np.ndarray) -> None:
    """Refuse samples that cannot be told from their batch."""
    if len(fitted_exactly):
        msg = (
            f"{option('batch_key')} or {option('covariates')} would leave nothing of "
            f"{listing(fitted_exactly, 5)}, as when a sample is alone in its batch. "
            f"Merge such batches, adjust for less, or leave those out with {option('mask_obs')}."
        )
        raise ValueError(msg)


def _is_of_samples(adata: AnnData, name: Any, option_name: str) -> bool:
    if not isinstance(name, str) or has_column(adata, "var", name):
        return False
    # A name that neither table has was most likely meant for `.obs`, so it is refused as such.
    column(adata, "obs", name, option_name)
    return True
