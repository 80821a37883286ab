"""Preprocessing of bulk counts. It changes the AnnData's values."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import filter as matching
from typing import Any

import numpy as np
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from ._adata.columns import check_anndata, has_column, listing, names_of
from ._adata.input.sources import find_matrix
from ._adata.messages import log_warning, recording
from ._adata.result import slots as history
from ._core.data import normalisation as bulk
from ._core.data.matrix import is_in_memory
from ._core.runtime import memory
from ._core.runtime.audience import check_integer, option, worded

__all__ = ["normalize_bulk"]

_BYTES_PER_VALUE = 40  # about five dense copies in double precision
_TRANSPOSED_FACTOR = 2
# A sample's total in TPM or CPM: from one whose rare genes were filtered out, to one rounded up.
_LOWEST_MILLION, _HIGHEST_MILLION = 0.95e6, 1.001e6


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
    counts = _dense_counts(adata, use)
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

    factors, from_complete_genes = bulk.estimate_size_factors(counts)
    logs = bulk.shifted_log(counts, factors, bulk.PSEUDOCOUNT)
    poor_libraries = _name_poor_libraries(adata, logs, factors)
    source = ""
    if control_genes is not None:  # after judging the libraries, which a real shift would mislead
        is_control = _control_mask(adata, control_genes)
        controls = _usable_controls(adata, counts[:, is_control[is_kept]], rule)
        factors, from_complete_genes = bulk.estimate_size_factors(controls)
        logs = bulk.shifted_log(counts, factors, bulk.PSEUDOCOUNT)
        n_used, n_found = controls.shape[1], is_control.sum()
        source = f" of {n_used:,} well counted control genes, of {n_found:,} found"
    name = "size_factors"
    earlier = adata.uns.get("svhc_bulk", {}).get("size_factors", [])
    if name in adata.obs and not adata.obs[name].isin(earlier).all():  # the user's own
        name = "svhc_size_factors"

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


def _dense_counts(adata: AnnData, use: str) -> np.ndarray:
    """Return the matrix that `use` names, as (samples, genes), if it can be counts."""
    if use == "X" and not adata.isbacked and adata.X is None:
        use = "layers.sum"  # `sc.get.aggregate` names each layer after its function
        if "sum" not in adata.layers:
            msg = (
                f"`normalize_bulk` needs counts in `.X`, which is empty. The layers are: "
                f"{listing(adata.layers)}. For pseudobulk, aggregate the counts with func='sum'."
            )
            raise ValueError(msg)
    if adata.isbacked or not is_in_memory(find_matrix(adata, use)):
        msg = (
            "`normalize_bulk` works on data in memory. Load it with `adata = adata.to_memory()`, "
            "or a Dask array with `adata.X = adata.X.compute()`."
        )
        raise ValueError(msg)
    matrix = find_matrix(adata, use)
    for_cells = worded(python="`sc.pp.normalize_total`", command="--normalize")
    memory.require(
        _BYTES_PER_VALUE * adata.n_obs * adata.n_vars,
        f"Normalising {adata.n_obs:,} bulk samples",
        f"If they are cells, use {for_cells}.",
    )
    if sparse.issparse(matrix):
        matrix = matrix.toarray()
    counts = np.asarray(np.ma.filled(matrix.astype(np.float64), np.nan))
    _check_counts(adata, counts)

    # Genes differ in their totals far more than libraries do, and there are more of them.
    n_rows, n_columns = counts.shape
    row_sd, column_sd = (np.log1p(counts.sum(axis=axis)).std() for axis in (1, 0))
    if n_rows > _TRANSPOSED_FACTOR * n_columns and row_sd > _TRANSPOSED_FACTOR * column_sd:
        cure = worded(python="Transpose it with `adata = adata.T`", command="Check --transpose")
        msg = (
            f"This table seems to have genes in rows: it has {n_rows:,} samples and {n_columns:,} "
            f"genes, and its samples differ as genes do. {cure}."
        )
        raise ValueError(msg)
    return counts


def _check_counts(adata: AnnData, counts: np.ndarray) -> None:
    take_log = worded(python="run `sc.pp.log1p` instead", command="pass --log instead")
    skip = worded(python="Skip this step", command="Leave the flag out")
    if not np.isfinite(counts).all():
        fault = "missing or infinite values"
        cure = f"Write 0 for a gene that was not detected. For intensities, {take_log}"
    elif (counts < 0).any():
        fault = "negative values, so it is logged or scaled already"
        cure = skip
    elif not counts.any():
        fault = "no value above zero"
        cure = "Check the file"
    elif are_counts(counts):
        return
    elif counts.max() <= bulk.HIGHEST_LOG:
        fault = f"fractions up to only {counts.max():.3g}, so it is logged or normalised already"
        cure = skip
    elif bulk.have_one_total(counts) or _are_per_million(counts):
        fault = "about the same total in every sample, so it is normalised already, like TPM or CPM"
        cure = f"It needs only a logarithm: {take_log}"
    elif np.median(counts[counts > 0]) < 1:
        fault = "mostly values below 1, as means of cells' counts have"
        cure = "For pseudobulk, take the sum of the counts"
    else:
        return  # estimated counts, as from Salmon or RSEM

    way = way_to_counts(adata)
    if way is not None:
        cure = f"{cure}. To start from the counts, take them with {way}"
    step = worded(python="`normalize_bulk`", command="--normalize-bulk")
    msg = f"{step} is for counts, but this data has {fault}. {cure}."
    raise ValueError(msg)


def _are_per_million(counts: np.ndarray) -> bool:
    totals = counts.sum(axis=1)
    return bool(totals[totals > 0].min() >= _LOWEST_MILLION and totals.max() <= _HIGHEST_MILLION)


def are_counts(matrix: Any) -> bool:
    """Whether a matrix in memory holds whole numbers, none of them negative."""
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return False
    return bool(values.size and (values >= 0).all() and not (values % 1).any())


def way_to_counts(adata: AnnData) -> str | None:
    """How to take the counts, if a layer or `.raw` has them."""
    for name, layer in adata.layers.items():
        # Newer anndata lists X as the layer None.
        if name is not None and is_in_memory(layer) and are_counts(layer):
            return worded(python=f"`adata.X = adata.layers[{name!r}]`", command=f"--layer {name!r}")
    if adata.raw is not None and is_in_memory(adata.raw.X) and are_counts(adata.raw.X):
        return worded(python="`adata = adata.raw.to_adata()`", command="--use raw")
    return None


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
    is_shallow = bulk.shallow_libraries(factors)
    is_distant = bulk.distant_libraries(logs) & ~is_shallow
    findings = ""
    if is_shallow.any():
        findings += f" Over {bulk.SHALLOW_FACTOR} times shallower than the median: "
        findings += f"{listing(names[is_shallow])}."
    if is_distant.any():
        findings += f" Over {bulk.DISTANT_FACTOR} times as far from the most similar samples as "
        findings += f"is usual here: {listing(names[is_distant])}."
    if findings:
        log_warning(
            f"Some libraries look poor.{findings} They were kept, but can make modules and groups "
            "of their own. Unless their biology explains it, remove them and start again from the "
            "counts."
        )
    return names[is_shallow | is_distant]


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


def store_logs(adata: AnnData, use: str, logs: Any, original_layer: str, base: int | None) -> str:
    """Store the logs of X or of a layer, and return the `use` that names them.

    X moves to `original_layer`, or to a longer name if that layer holds something else.
    """
    adata.uns["log1p"] = {"base": base}  # scanpy's fold changes read this
    if use != "X":
        layer = use.removeprefix("layers.") + "_normalized"
        adata.layers[layer] = logs
        return f"layers.{layer}"
    layers = adata.layers
    if adata.X is None:  # the sums of `sc.get.aggregate` stay in their layer too
        layers.setdefault(original_layer, layers["sum"])
    else:
        while original_layer in layers and not _are_equal(layers[original_layer], adata.X):
            original_layer += "_of_X"
        layers[original_layer] = adata.X
    adata.X = logs
    return use


def _are_equal(first: Any, second: Any) -> bool:
    if not (is_in_memory(first) and is_in_memory(second)):
        return False
    if sparse.issparse(first) or sparse.issparse(second):
        return bool((sparse.csr_array(first) != sparse.csr_array(second)).nnz == 0)
    return np.array_equal(first, second)
