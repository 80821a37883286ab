"""`pp.normalize_bulk`."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import filter as matching

import numpy as np
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import check_anndata, has_column, listing, names_of
from .._adata.messages import log_warning, recording
from .._adata.result import history
from .._core.data import bulk, libraries
from .._core.runtime.arguments import check_integer
from .._core.runtime.audience import option, worded
from ._counts import dense_counts
from ._layers import store_logs


@recording
def normalize_bulk(
    adata: AnnData,
    *,
    min_counts: int = bulk.MIN_COUNTS,
    min_samples: int = bulk.MIN_SAMPLES,
    control_genes: str | Sequence[str] | np.ndarray | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Prepare bulk RNA-seq counts: filter the genes, scale the samples, and take logarithms.

    The tools do this by themselves, without changing the data. Call it to have the logarithms for
    scanpy too. The samples are scaled by median-of-ratios size factors, as in DESeq2, which a few
    abundant genes cannot sway. The values become ``log2(count / size factor + 5)``. Adding 5
    keeps the chance differences between low counts small. Libraries that look poor are named in a
    warning, but stay in the data. :doc:`/choosing` has the rules.

    Parameters
    ----------
    adata
        Counts in ``.X``, dense or sparse, with samples in rows. Estimated counts, as from Salmon,
        may have fractions. The sums of :func:`scanpy.get.aggregate` are taken from their layer.
        For TPM, FPKM or intensities use :func:`scanpy.pp.log1p` instead.
    min_counts, min_samples
        Keep the genes that have `min_counts`, at the median depth, in at least `min_samples`
        samples. The others are removed from `adata`.
    control_genes
        Take the size factors from these genes alone, such as spike-ins, so that a change in all
        other genes shows. Names in ``.var_names``, a pattern such as ``"ERCC-*"``, a boolean
        column of ``.var``, or a boolean array.
    copy
        Return a changed copy, and leave `adata` as it is.

    Returns
    -------
    The copy, if `copy`. The logarithms are in ``.X``, which is dense, and the counts in
    ``.layers["counts"]``. The size factors are in ``.obs["size_factors"]``, and the names of poor
    libraries in ``.uns["svhc_bulk"]["poor_libraries"]``. If you have a column ``size_factors`` of
    your own, it stays and is not used, and these go to ``.obs["svhc_size_factors"]``.

    See Also
    --------
    svhc_sc.read : Read a table of counts.
    svhc_sc.tl.modules : Find gene modules.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood("bulk")
    >>> sv.pp.normalize_bulk(adata)
    >>> adata.layers["counts"].shape == adata.shape
    True
    >>> list(adata.uns["svhc_bulk"]["poor_libraries"])
    []
    """
    check_anndata(adata)
    check_integer("min_counts", min_counts, 0)
    check_integer("min_samples", min_samples, 1)
    if copy and not adata.isbacked:  # backed data is refused next, in plainer words
        adata = adata.copy()
    _, steps = normalize_counts(adata, "X", min_counts, min_samples, control_genes)
    history.extend(adata, steps)
    for step in steps:
        logg.info(step)
    return adata if copy else None


def normalize_counts(
    adata: AnnData,
    use: str,
    min_counts: int = bulk.MIN_COUNTS,
    min_samples: int = bulk.MIN_SAMPLES,
    control_genes: str | Sequence[str] | np.ndarray | None = None,
) -> tuple[str, list[str]]:
    """Normalise X or a layer in place. Return the `use` that names the logs, and the steps."""
    counts = dense_counts(adata, use)
    _check_no_empty_samples(adata, counts, "no counts")
    min_samples = min(min_samples, adata.n_obs)
    is_kept = bulk.well_counted_genes(counts, min_counts, min_samples)
    rule = f"{min_counts:,} counts, at the median depth, in at least {min_samples:,} samples"
    if not is_kept.any():
        cure = worded(
            python="Lower `min_counts`, or for cells use `sc.pp.normalize_total`.",
            command="For cells, pass --normalize instead.",
        )
        msg = f"No gene has {rule}. {cure}"
        raise ValueError(msg)
    counts = counts[:, is_kept]
    _check_no_empty_samples(adata, counts, "counts only in barely counted genes")

    factors, from_complete_genes = bulk.size_factors(counts)
    logs = bulk.shifted_log(counts, factors, bulk.PSEUDOCOUNT)
    poor_libraries = _name_poor_libraries(adata, logs, factors)
    source = ""
    if control_genes is not None:  # after judging the libraries, which a real shift would mislead
        is_control = _control_mask(adata, control_genes)
        controls = _usable_controls(adata, counts[:, is_control[is_kept]], rule)
        factors, from_complete_genes = bulk.size_factors(controls)
        logs = bulk.shifted_log(counts, factors, bulk.PSEUDOCOUNT)
        source = (
            f" of {controls.shape[1]:,} well counted control genes, of {is_control.sum():,} found"
        )
    name = "svhc_size_factors" if _has_own_size_factors(adata) else "size_factors"

    # Nothing was changed up to here, so a refusal leaves the data as it was.
    adata._inplace_subset_var(is_kept)  # as scanpy's filters do; a view gets data of its own
    use = store_logs(adata, use, logs, "counts", base=2)
    adata.obs[name] = factors
    adata.uns["svhc_bulk"] = {"poor_libraries": poor_libraries, "size_factors": factors.copy()}

    steps = [
        f"Kept the {is_kept.sum():,} of {len(is_kept):,} genes that have {rule}.",
        f"Scaled the counts by median-of-ratios size factors{source}, from {factors.min():.3g} to "
        f"{factors.max():.3g}, and took log2(count + {bulk.PSEUDOCOUNT}).",
    ]
    if not from_complete_genes:
        steps.append("Few genes are counted in every sample, so each sample's own genes were used.")
    if name != "size_factors":
        steps.append(f"Your column 'size_factors' was neither used nor changed. See {name!r}.")
    return use, steps


def _has_own_size_factors(adata: AnnData) -> bool:
    """Whether the column is there, and is not what an earlier call wrote."""
    earlier = adata.uns.get("svhc_bulk", {}).get("size_factors", [])
    return "size_factors" in adata.obs and not adata.obs["size_factors"].isin(earlier).all()


def _control_mask(adata: AnnData, genes: str | Sequence[str] | np.ndarray) -> np.ndarray:
    given = np.array([genes] if isinstance(genes, str) or np.isscalar(genes) else list(genes))
    if len(given) == 1 and has_column(adata, "var", str(given[0])):
        given = adata.var[str(given[0])].to_numpy()
        if not all(isinstance(x, bool | np.bool_) for x in given):
            msg = f"{option('control_genes')}: that column must be True or False for each gene."
            raise ValueError(msg)
        given = given.astype(bool)
    if given.dtype == bool and len(given) == adata.n_vars and given.any():
        return given
    if given.dtype == bool or not len(given):
        msg = (
            f"{option('control_genes')} must name some genes, or be True or False for each of the "
            f"{adata.n_vars:,}, and True for some."
        )
        raise ValueError(msg)

    names = adata.var_names
    found = {x: [x] if x in names else matching(names, x) for x in map(str, given)}
    absent = [x for x in found if not found[x]]
    if len(absent) == len(found):
        msg = (
            f"{option('control_genes')}: no gene is named {listing(absent, 5)}. "
            f"Name them as the data does, as in {listing(names[:3])}."
        )
        raise ValueError(msg)
    if absent:
        log_warning(f"These control genes are not in the data: {listing(absent, 5)}.")
    return names.isin([name for matches in found.values() for name in matches])


def _usable_controls(adata: AnnData, controls: np.ndarray, rule: str) -> np.ndarray:
    """The counts of those control genes that every sample has."""
    if not controls.size:
        msg = f"No gene of {option('control_genes')} has {rule}. Choose more abundant ones."
        raise ValueError(msg)
    _check_no_empty_samples(adata, controls, "no counts of the control genes")
    is_complete = controls.all(axis=0)
    if not is_complete.any():
        msg = f"No gene of {option('control_genes')} is counted in every sample. Add abundant ones."
        raise ValueError(msg)
    return controls[:, is_complete]


def _check_no_empty_samples(adata: AnnData, counts: np.ndarray, fault: str) -> None:
    is_empty = ~counts.any(axis=1)
    if is_empty.any():
        names = listing(adata.obs_names[is_empty], 5)
        cure = worded(python="Remove them from `adata`.", command="Remove them from the file.")
        msg = f"These samples have {fault}, and so no size factor: {names}. {cure}"
        raise ValueError(msg)


def _name_poor_libraries(adata: AnnData, logs: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Warn of the libraries that look poor, and return their names."""
    names = names_of(adata, "obs")
    is_shallow = libraries.shallow_libraries(factors)
    is_distant = libraries.distant_libraries(logs) & ~is_shallow
    findings = []
    if is_shallow.any():
        findings.append(
            f"Over {libraries.SHALLOW_FACTOR} times shallower than the median: "
            f"{listing(names[is_shallow])}."
        )
    if is_distant.any():
        findings.append(
            f"Over {libraries.DISTANT_FACTOR} times as far from the most similar samples as is "
            f"usual here: {listing(names[is_distant])}."
        )
    if findings:
        log_warning(
            f"Some libraries look poor. {' '.join(findings)} They were kept, but can make modules "
            "and groups of their own. Unless their biology explains it, remove them and start "
            "again from the counts."
        )
    return names[is_shallow | is_distant]
