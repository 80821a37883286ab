"""`tl.modules`: find gene modules, and confirm them in splits of the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import EllipsisType
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import is_known, is_numeric, listing, plain_columns
from .._adata.input.covariates import covariate_terms, describe_depth, resolve_covariates
from .._adata.input.select import Selection
from .._adata.input.sources import resolve_use
from .._adata.input.units import DonorKey, donor_columns, resolve_donor_key, sample_codes
from .._adata.messages import warn
from .._core.data.adjustment import with_fit
from .._core.data.checked import CheckedMatrix
from .._core.data.matrix import Matrix
from .._core.data.prepare import Input, Prepared, check_matrix
from .._core.modules.artefacts import looks_smoothed
from .._core.modules.search import find_modules, keep_unvalidated, start_search
from .._core.runtime import audience
from .._core.runtime.audience import annotations_of, cell_noun, option, option_set, worded
from .._core.runtime.workers import Workers
from .._core.validation.clades import Outcome
from .._core.validation.options import Options
from .._types import MaskLike, Seed, Use
from ._arguments import accepting_stored_params, resolve_seed, talking_to_user, with_parameter_docs
from ._run import run, warn_about_input

# The search for genes that were regressed out. With too many terms, any gene is explained exactly.
_MOST_TERMS = 100
_MOST_COVARIATE_LEVELS = 30  # of one categorical column
_CELLS_PER_TERM = 4
_PROBE_CELLS = 512  # a first fit on so few clears most genes without a pass over all cells
_RESIDUAL_TOLERANCE = 1e-4  # of a gene's range: single precision's rounding, with room to spare


@accepting_stored_params("genes", axis="var", groupby=None)
@talking_to_user
@with_parameter_docs
def modules(
    adata: AnnData,
    *,
    min_size: int = 5,
    validate: bool = True,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool = True,
    mask_obs: MaskLike | None = None,
    mask_var: MaskLike | EllipsisType | None = ...,
    metric: Literal["pearson", "spearman"] = "pearson",
    n_resamples: int = 1000,
    alpha: float = 0.05,
    correction: Literal["bh", "by"] | None = "bh",
    holdout: float = 0.5,
    donor_key: DonorKey = None,
    resample_by: DonorKey = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    adjust_depth: bool | str = True,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "svhc_modules",
    copy: bool = False,
) -> AnnData | None:
    """Find gene modules, and confirm them in random splits of the cells.

    All cells propose the modules, and again in what those leave unexplained, which finds programs
    hidden beneath cell identity. Sixteen random splits then confirm them: in each, some cells look
    for the programs anew and the others test them. The p-value is about the module, not any one
    member. That it holds for the whole procedure rests on simulations, and not on a theorem.

    Parameters
    ----------
    adata
        Counts or normalised data: dense, sparse, backed or Dask.
    min_size
        The fewest genes in a module.
    validate
        ``False`` keeps the proposed modules without testing them, for studies that are too small
        to confirm any. It needs six samples. The modules then have no p-values, and tables, plots
        and the report say that they are not validated. Smoothed or imputed data needs it too.
    use
        ``"X"`` (the default), ``"raw"``, ``"layers.<key>"``, or an anndata accessor for one.
    {layer}
    {normalize}
    {masks}
    metric
        The correlation. ``"spearman"`` resists outlying samples, and needs the data in memory.
    n_resamples
        The number of resamples in each split.
    alpha
        The false discovery rate among the proposed modules.
    {correction}
    holdout
        The share of the cells that tests the modules in each split, to the nearest twelfth.
    donor_key
        The column of ``.obs`` with the donors. A module must hold within them or across them, and
        later tests count them. By default it is found by its name; ``False`` counts cells.
    resample_by
        A column of ``.obs``, such as the donor, whose groups are resampled and held out whole.
        That is stricter than ``donor_key``, and needs seven groups. ``False`` counts cells.
    {batch_key}
    covariates
        Numeric or categorical columns of ``.obs``, such as the mitochondrial share. Each gene is
        regressed on them, and modules are sought in what is left.
    adjust_depth
        Whether to take out what sequencing depth does to any gene of the same abundance. Programs
        that go with depth are kept. Depth is the total counts or detected genes under scanpy's or
        Seurat's names, or is read from the values. Or name the column of ``.obs`` that holds it.
        The result's ``params`` say what was used.
    {rng}
    {n_jobs}
    key_added
        Where to store the result. An earlier result there is replaced, and its scores removed.
    {copy}

    Returns
    -------
    ``None``, or the copy. Sets ``.uns[key_added]`` as :func:`~svhc_sc.tl.svhc` does. Its
    ``"clades"`` also have ``support``, the share of splits that confirm a module, and ``hidden``.
    ``.varm[f"{key_added}_kme"]`` holds each clustered gene's correlation with every module. In
    ``.var``:

    ``[key_added]``
        The distinct programs.
    ``[f"{key_added}_level_1"]``, ...
        The same, with related programs under a shared parent.
    ``[f"{key_added}_nearest"]``, ``[f"{key_added}_correlation"]``
        The module that a gene belongs to, or else the one that it correlates with most, and that
        correlation.
    ``[f"{key_added}_reason"]``
        Why a gene is unassigned: ``"weak correlation"``, ``"peripheral"`` (above chance, but far
        below the hubs), ``"between modules"``, ``"not across donors"``, ``"anticorrelated"`` (with
        some module) or ``"no modules"``.

    See Also
    --------
    svhc_sc.get.modules : A table of the modules.
    svhc_sc.tl.score_modules : Score each cell for each module.
    svhc_sc.tl.module_enrichment : Test the modules against known gene sets.

    Examples
    --------
    Find the modules of blood cells, and the central genes of the one that holds granzyme A.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> module = adata.var.loc["GZMA", "svhc_modules"]
    >>> sv.get.hubs(adata, n=3)[module]
    ['NKG7', 'GNLY', 'GZMB']
    """
    audience.check_integer("min_size", min_size, 2)
    audience.check_flag("validate", validate)
    if holdout is None:
        msg = (
            "`holdout` must be a share such as 0.5: on the cells that chose it, any clade looks "
            "like a module. To test a tree on all of them, use `sv.tl.svhc`."
        )
        raise ValueError(msg)
    audience.check_choice("metric", metric, ("pearson", "spearman"))
    seed = resolve_seed(rng)
    options = Options(
        n_resamples=n_resamples, alpha=alpha, correction=correction, holdout=holdout, seed=seed
    )
    donor_key = resolve_donor_key(adata, donor_key, resample_by, mask_obs)
    select_args = {
        "axis": "var",
        "use": resolve_use(use, layer),
        "mask_obs": mask_obs,
        "mask_var": mask_var,
        "resample_by": None if resample_by is False else resample_by,
        "batch_key": batch_key,
        "covariates": resolve_covariates(covariates),
        "for_modules": True,
        "adjust_depth": adjust_depth,
    }
    params = {
        "min_size": int(min_size),
        "metric": metric,
        "donor_key": donor_key,
        "normalize": normalize,
    }
    if not validate:
        params["validate"] = False
    analyse = partial(_analyse, adata, options, params)
    return run(adata, analyse, options, select_args, params, key_added, n_jobs=n_jobs, copy=copy)


def _analyse(
    adata: AnnData, options: Options, params: dict[str, Any], selection: Selection, workers: Workers
) -> tuple[Prepared, Outcome, str]:
    """Check the selected genes, and search them for modules."""
    cells = selection.records
    assert cells is not None  # genes are clustered, so the records are rows of `.obs`
    ranks = params["metric"] == "spearman"
    validate = params.get("validate", True)
    prepared = start_search(selection.data, options, workers, ranks=ranks, validate=validate)
    logg.info(f"    {describe_depth(selection.params['adjust_depth'])}")
    warn_about_input(selection, prepared, options)

    is_regressed_out = _find_regressed_out(adata, cells, prepared.whole, workers)
    if is_regressed_out.any():
        genes = selection.data.names[prepared.kept][is_regressed_out]
        cause = worded(python="`sc.pp.regress_out`", command="Regressing them out")
        warn(
            f"Left out {len(genes):,} genes that are exact functions of columns of "
            f"{annotations_of('obs')} in these {cell_noun()}s: {listing(genes, 5)}. {cause} does "
            f"that to genes that the {cell_noun()}s never show, and distorts those that they "
            f"rarely show. Use the data from before it ({option_set('use', 'raw')} or a layer), "
            f"and pass its columns as {option('covariates')}."
        )
        prepared = prepared.without(is_regressed_out, "made to vary by regress_out")

    donor = None
    if selection.data.donor is not None:
        donor = prepared.whole.design.unit
    elif validate and params["donor_key"] is not False:
        donor = _donors_not_adjusted_for(adata, cells, params["donor_key"], selection.params)
    labels = (pd.factorize(values)[0][cells] for values in plain_columns(adata, "obs"))
    if validate and looks_smoothed(prepared.whole, labels, workers):
        msg = (
            f"The data looks smoothed or imputed: similar {audience.cells_or_samples()} share "
            "their noise, so unrelated genes correlate, and no module can be validated. Use the "
            f"values from before that step, with {option('layer')} or {option_set('use', 'raw')} "
            "if they are kept there. If these are measured replicates, add a column to "
            f"{annotations_of('obs')} that names each set. Or pass {keep_unvalidated()} for "
            "modules without a test."
        )
        raise ValueError(msg)

    min_size = params["min_size"]
    outcome, outliers = find_modules(
        prepared.whole, options, workers, min_size, donor=donor, ranks=ranks, validate=validate
    )
    if outliers:  # by position in `cells`, the share of the variance
        names = adata.obs_names[cells[list(outliers)]]
        verb = "holds" if len(outliers) == 1 else "hold"
        other_cure = "" if ranks else f", or pass {option_set('metric', 'spearman')}"
        warn(
            f"{listing(names)} of the {len(cells):,} samples {verb} {sum(outliers.values()):.0%} "
            "of the genes' variance. An outlier can hide real modules and make false ones. "
            f"Leave it out with {option('mask_obs')}{other_cure}."
        )
    return prepared, outcome, _advice(prepared, outcome)


def _donors_not_adjusted_for(
    adata: AnnData, cells: np.ndarray, donor_key: str | None, params: dict[str, Any]
) -> np.ndarray | None:
    """The groups within or across which a module must hold, unless their means are taken out."""
    names = donor_columns(adata, cells) if donor_key is None else [donor_key]
    taken_out = [params["batch_key"], *(params["covariates"] or ())]
    names = [name for name in names if name not in taken_out]
    if not names:
        return None
    samples = sample_codes(adata, names, cells)
    return samples if 0 < samples.max() < len(cells) - 1 else None


def _advice(prepared: Prepared, outcome: Outcome) -> str:
    """Say why there may be no module, and what to try."""
    noun = cell_noun()
    all_genes = worded(python="`mask_var=None`", command="--all-genes")
    if outcome.proposed is not None:
        return f"Try more {noun}s, more genes ({all_genes}) or a lower {option('min_size')}."
    if not outcome.n_unconfirmed:
        return (
            f"Try more {noun}s (or donors, with {option('resample_by')}), more genes "
            f"({all_genes}), a lower {option('min_size')} or a higher {option('alpha')}."
        )
    design = prepared.whole.design
    units = f"donors or other groups of {noun}s" if design.grouped else f"{noun}s"
    were = "module was" if outcome.n_unconfirmed == 1 else "modules were"
    return (
        f"{outcome.n_unconfirmed:,} {were} proposed, but {design.n_units:,} {units} were too few "
        "to confirm any: a module must be found again in one part of them, and hold in the other. "
        f"{keep_unvalidated()} keeps what was proposed, marked as not validated."
    )


def _find_regressed_out(
    adata: AnnData, cells: np.ndarray, checked: CheckedMatrix, workers: Workers
) -> np.ndarray:
    """Mark the genes that vary in these cells only because `sc.pp.regress_out` subtracted a fit.

    A gene that the cells never show is then an exact function of some columns of `.obs`, and all
    such genes correlate.
    """
    summary = checked.summary
    # Residuals have both signs, and neither zeros nor missing values.
    is_suspect = (summary.zeros == 0) & (summary.observed == len(cells)) & (summary.low.min() < 0)
    covariates = _possible_covariates(adata, cells) if is_suspect.any() else []
    if not covariates:
        return np.zeros_like(is_suspect)

    tolerance = _RESIDUAL_TOLERANCE * (summary.high - summary.low)
    for n_cells in sorted({min(_PROBE_CELLS, len(cells)), len(cells)}):
        genes = np.flatnonzero(is_suspect)
        if not len(genes):
            break
        whole = checked.matrix
        matrix = Matrix.of(whole.source, whole.rows[:n_cells], whole.columns[genes])
        terms = covariate_terms(adata, "obs", covariates, cells[:n_cells])
        data = Input(replace(matrix, covariates=terms), genes, centre_batches=True)
        fit = with_fit(check_matrix(data, workers), workers).fit
        assert fit is not None
        is_suspect[genes] = fit.sd <= tolerance[genes]
    return is_suspect


def _possible_covariates(adata: AnnData, cells: np.ndarray) -> list[str]:
    """Choose columns of `.obs` that may have been regressed out, numeric ones first."""
    n_terms_left = min(_MOST_TERMS, len(cells) // _CELLS_PER_TERM)
    names = []
    for column in sorted(plain_columns(adata, "obs"), key=is_numeric, reverse=True):
        values = column.iloc[cells]
        n_terms = 1 if is_numeric(values) else values.nunique() - 1
        is_usable = n_terms < _MOST_COVARIATE_LEVELS and is_known(values).all()
        if is_usable and 0 < n_terms <= n_terms_left:
            names.append(column.name)
            n_terms_left -= n_terms
    return names
