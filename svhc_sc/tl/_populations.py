"""`tl.populations`: find which groups of cells or samples have a gap between them."""

from __future__ import annotations

from collections.abc import Sequence
from types import EllipsisType

import numpy as np
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.input.covariates import resolve_covariates
from .._adata.input.embedding import EmbeddedCells, artefact_finder, choose_embedding, embed
from .._adata.input.study import announce_study, read_values
from .._adata.messages import level_columns, log_warning, user_workers
from .._adata.result.populations import connected_column, found_groups_column, write_populations
from .._adata.result.slots import check_key
from .._core.data.arrays import indicators
from .._core.populations.cells import FEW_CELLS
from .._core.populations.search import find_populations
from .._core.runtime.audience import cell_noun, cells_or_samples, check_share, option, option_set
from .._types import MaskLike, Seed, Use
from ._arguments import (
    accepting_stored_params,
    check_target,
    resolve_seed,
    talking_to_user,
    with_parameter_docs,
)

# Groups are confounded if the batches explain this much of some contrast between them.
_CONFOUNDED_SHARE = 0.9


@accepting_stored_params("cells", axis="obs")
@talking_to_user
@with_parameter_docs
def populations(
    adata: AnnData,
    groupby: str | None = None,
    *,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool = True,
    mask_obs: MaskLike | None = None,
    mask_var: MaskLike | EllipsisType | None = ...,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "svhc_populations",
    copy: bool = False,
) -> AnnData | None:
    """Find which groups of cells or samples are separate populations.

    Neighbouring groups are merged until a valley in the density of cells parts every pair. One
    population may be skewed or a gradient, so its two ends can differ in many genes. Populations
    that a bridge of cells joins, as along a trajectory, are reported as *connected*.

    Parameters
    ----------
    adata
        Six or more cells or samples, with an embedding, counts or normalised data. Backed and
        Dask data need an embedding.
    groupby
        A column of ``.obs`` with the clusters to test, such as Leiden's. They may have been made
        from these same cells. A group stays whole, unless it straddles a gap between others: then
        it is *mixed*, and its cells go with their own side. By default, the groups are found here.
    use
        An embedding, as ``"obsm.X_harmony"`` or ``"X_harmony"``; or the data, as ``"X"``,
        ``"raw"`` or ``"layers.<key>"``; or an anndata accessor for one of these. By default the
        embedding of ``sc.pp.neighbors``, an integrated one, or a PCA that is not stale. Failing
        those, or with ``layer`` or ``mask_var``, the data. UMAP and t-SNE are refused. The data is
        tested in its principal components: all of them for up to 500 samples, and else 50. It may
        have missing values. A cell with missing values in an embedding is left out.
    {layer}
    {normalize}
    mask_obs
        The cells to use: a boolean column of ``.obs``, a boolean array, or a list of names.
    mask_var
        The genes to use, likewise, or ``None`` for all. If the data is used, the default is
        ``"highly_variable"`` if present.
    batch_key
        A column of ``.obs``. Differences between its groups make no population.
    covariates
        Numeric or categorical columns of ``.obs`` to adjust for, such as the mitochondrial share.
    alpha
        The chance of any false split in the whole run.
    rng
        A seed or a generator, for the simulation that tests fewer than 150 cells.
    {n_jobs}
    key_added
        Where to store the result. An earlier result there is replaced.
    {copy}

    Returns
    -------
    ``None``, or the copy. Sets:

    ``.obs[key_added]``
        Each cell's population, ``"1"``, ``"2"``, ... Data with no gap is one population. Cells that
        are masked or have no group are NaN.
    ``.obs[f"{key_added}_connected"]``
        The same, with the populations that bridges join put together, such as ``"1-3"``.
    ``.obs[f"{key_added}_level_1"]``, ...
        The same, from the first split down. ``"1-4"`` holds the populations 1 to 4.
    ``.obs[f"{key_added}_group"]``
        For many cells without ``groupby``: the groups that were found. If a group is mixed: the
        groups, with a part of that one for each of its populations.
    ``.uns[key_added]``
        The tree, with a p-value and a ``separation`` for each boundary, even one that failed.
        ``"params"`` says which matrix was used. ``"outliers"`` names the cells that were left out
        of the tests, and then put in the nearest population.

    See Also
    --------
    svhc_sc.get.populations : A table of the populations, with their markers.
    svhc_sc.pl.populations : The evidence for each split.
    svhc_sc.tl.svhc : Which branches of a tree hold when the genes are resampled.

    Examples
    --------
    Cut each cell type in two at random. No gap parts the halves of the monocytes, but one parts
    them from the NK cells.

    >>> import svhc_sc as sv
    >>> import numpy as np
    >>> adata = sv.datasets.blood()
    >>> half = np.random.default_rng(0).choice([" a", " b"], adata.n_obs)
    >>> adata.obs["cluster"] = adata.obs["cell_type"].astype(str) + half
    >>> sv.tl.populations(adata, "cluster")
    >>> population = adata.obs.groupby("cluster", observed=True)["svhc_populations"].first()
    >>> population["CD14+ Monocyte a"] == population["CD14+ Monocyte b"]
    True
    >>> population["CD14+ Monocyte a"] == population["CD56+ NK a"]
    False
    """
    check_target(adata, copy=copy)
    check_share("alpha", alpha)
    seed = resolve_seed(rng)
    covariate_names = resolve_covariates(covariates)
    inputs = [groupby, mask_obs, batch_key, *(covariate_names or ())]
    columns = [name for name in inputs if isinstance(name, str)]
    if {found_groups_column(key_added), connected_column(key_added)} & set(columns):
        columns.append(key_added)  # those columns are replaced whenever this one is
    check_key(key_added, columns)
    source, why = choose_embedding(
        adata, use=use, layer=layer, mask_obs=mask_obs, mask_var=mask_var, normalize=normalize
    )
    start_time = logg.info("finding populations")

    with user_workers(n_jobs) as workers:
        values = read_values(adata, source, workers, normalize=normalize)
        cells = embed(
            adata,
            values,
            workers,
            use=source,
            mask_obs=mask_obs,
            mask_var=mask_var,
            groupby=groupby,
            batch_key=batch_key,
            covariates=covariate_names,
            seed=seed,
        )
        n_dimensions = cells.embedding.shape[1]
        if cells.n_genes is None:
            space = f"the {n_dimensions:,} dimensions"
            expression = None if adata.isbacked else adata.X
        else:
            space = f"{n_dimensions:,} principal components of {cells.n_genes:,} genes"
            expression = values.source
        used = option_set("use", cells.params["use"])
        study = announce_study(adata, source, values, f"using {space} of {used}, {why}")
        _warn_if_confounded(cells)
        found = find_populations(
            cells.embedding,
            None if cells.groups is None else cells.groups.of_cell,
            workers,
            batch=cells.batch,
            covariates=cells.covariates,
            find_artefacts=artefact_finder(adata, expression, cells.positions),
            alpha=float(alpha),
            seed=seed,
        )

    # This comes before the result is written, since the warnings so far are stored with it.
    outliers = adata.obs_names[cells.positions[found.is_outlier]]
    treatment = "left out of the tests, and put in the nearest population"
    if len(outliers) and len(cells.positions) <= FEW_CELLS:
        log_warning(
            f"Outlying {cells_or_samples()}: {listing(outliers, 10)}. Each was {treatment}. "
            f"Check their quality; {option('mask_obs')} leaves them out altogether."
        )
    elif len(outliers):  # among many cells some are expected
        logg.info(f"    outlying {cell_noun()}s, {treatment}: {len(outliers):,}")

    if copy:
        adata = adata.copy()
    params = {**cells.params, "normalize": bool(normalize), "alpha": float(alpha), "rng": seed}
    result = write_populations(adata, key_added, cells, found, params, study)
    if result.mixed_groups:
        logg.warning(
            f"These groups of {groupby!r} straddle a gap, so their {cell_noun()}s went with their "
            f"own sides: {listing(result.mixed_groups)}."
        )
    count = "one population" if len(result.flat) == 1 else f"{len(result.flat)} populations"
    n_levels = len(result.partitions) - 1  # the other partition is the flat one
    logg.info(
        f"    finished: {count}; added\n"
        f"    {key_added!r}, the populations (adata.obs)\n"
        f"    {connected_column(key_added)!r}, those that bridges join, together (adata.obs)\n"
        f"    {level_columns(key_added, n_levels)}, the nested partition (adata.obs)\n"
        f"    {key_added!r}, the tree and its p-values (adata.uns)",
        time=start_time,
    )
    return adata if copy else None


def _warn_if_confounded(cells: EmbeddedCells) -> None:
    if cells.groups is None or cells.batch is None:
        return
    counts = (indicators(cells.groups.of_cell) @ indicators(cells.batch).T).toarray()
    if min(counts.shape) < 2:
        return
    # As in correspondence analysis: after the first, which is 1, the singular values are the
    # correlations between contrasts of the groups and contrasts of the batches.
    scaled = counts / np.sqrt(np.outer(counts.sum(axis=1), counts.sum(axis=0)))
    correlation = np.linalg.svd(scaled, compute_uv=False)[1]
    if correlation**2 >= _CONFOUNDED_SHARE:
        log_warning(
            f"Some groups of {cells.params['groupby']!r} share almost no batch of "
            f"{cells.params['batch_key']!r} with the others, so the data cannot tell their "
            "difference from a batch effect. Adjusting for the batches removes it, and may merge "
            f"real populations. Compare with a run without {option('batch_key')}."
        )
