"""Input as users bring it, good and bad."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import BLOCKS, assert_same_result, block_values, cluster_sets, named, untouched
from scipy import sparse

import svhc_sc as sv


def unsorted(x):
    matrix = sparse.csr_matrix(x[:, ::-1])
    return sparse.csr_matrix((matrix.data, x.shape[1] - 1 - matrix.indices, matrix.indptr), x.shape)


def stored_zeros(x):
    matrix = sparse.csr_matrix(x + 1)
    matrix.data = x.ravel().copy()
    return matrix


def repeated_entries(x):
    m = sparse.csr_matrix(x)
    return sparse.csr_matrix((m.data.repeat(2) / 2, m.indices.repeat(2), 2 * m.indptr), x.shape)


FORMS = {
    **{f.__name__: f for f in (sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array)},
    **{f.__name__: f for f in (sparse.csc_array, unsorted, stored_zeros, repeated_entries)},
    "fortran": np.asfortranarray,
    "float32": lambda x: x.astype(np.float32),
    "sparse float32": lambda x: sparse.csr_matrix(x, dtype=np.float32),
    "scaled": lambda x: (x - x.mean(axis=0)) / x.std(axis=0),
    "offset": lambda x: x + 1e8,
    "sparse offset": lambda x: sparse.csr_matrix(x + 1e8 * (np.arange(x.shape[1]) < 2)),
    "tiny": lambda x: sparse.csr_matrix(x * 1e-200),
    "huge": lambda x: x * 1e200,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("axis", ["var", "obs"])
def test_every_form_gives_the_same_result(form, axis):
    x = block_values()
    stored = FORMS[form](x)
    before = stored.copy()
    adata = named(stored if axis == "var" else stored.T)
    sv.tl.svhc(adata, axis, zero_center=False, normalize=False)
    assert_same_result(adata, sv.tl.svhc(named(x), copy=True))
    if sparse.issparse(stored):
        np.testing.assert_array_equal(stored.indices, before.indices)
        stored = stored.data
        before = before.data
    np.testing.assert_array_equal(stored, before)


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.int64])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_integers_work(form, dtype):
    counts = np.round(30 * block_values())
    adata = sv.tl.svhc(named(form(counts.astype(dtype))), normalize=False, copy=True)
    assert_same_result(adata, sv.tl.svhc(named(counts / 7), copy=True))


def test_a_view_leaves_its_parent_alone(result):
    view = result[:200, 2:]
    before = result.uns["svhc"]
    with untouched(result):
        sv.tl.svhc(view)
    assert result.uns["svhc"] is before
    assert_same_result(view, sv.tl.svhc(result[:200, 2:].copy(), copy=True))


def test_copy_leaves_the_original_alone(blocks):
    with untouched(blocks):
        assert "svhc" in sv.tl.svhc(blocks, copy=True).var


def test_use_finds_the_matrix():
    # Each place holds other values, so that the wrong one gives another result.
    in_x, in_raw, in_layer, decoy = (block_values(seed=seed) for seed in range(4))
    wider = named(np.hstack([in_raw, decoy[:, :3]]))
    wider.raw = wider[:, ::-1].copy()
    adata = wider[:, :24].copy()
    adata.X = in_x
    adata.layers["log"] = decoy
    adata.layers["log.norm"] = in_layer
    for options, values in [
        ({}, in_x),
        ({"use": "X"}, in_x),
        ({"use": "raw"}, in_raw),
        ({"layer": "log.norm"}, in_layer),
        ({"use": "layers.log.norm"}, in_layer),
    ]:
        expected = sv.tl.svhc(named(values), copy=True)
        assert_same_result(sv.tl.svhc(adata, 1, copy=True, **options), expected)


def test_use_finds_the_embedding(blocks):
    cells = named(np.ones((24, 2)))
    cells.var["highly_variable"] = True
    cells.obsm["X_decoy"] = block_values(seed=1).T
    cells.obsm["X_pca"] = blocks.X.T
    expected = sv.tl.svhc(blocks, donor_key=False, copy=True)
    assert_same_result(
        sv.tl.svhc(cells, 0, use="obsm.X_pca", zero_center=False, copy=True), expected
    )


def test_use_takes_an_accessor():
    accessor = pytest.importorskip("anndata.acc").A
    in_x, in_layer, in_obsm, decoy = (block_values(seed=seed).T for seed in range(4))
    cells = named(in_x)
    cells.layers.update(a=in_layer, b=decoy)
    cells.obsm.update(a=decoy, b=in_obsm)
    for use, name, values in [
        (accessor.X, "X", in_x),
        (accessor.layers["a"], "layers.a", in_layer),
        (accessor.obsm["b"], "obsm.b", in_obsm),
    ]:
        found = sv.tl.svhc(cells, "obs", use=use, copy=True)
        assert found.uns["svhc"]["params"]["use"] == name
        assert_same_result(found, sv.tl.svhc(named(values), "obs", copy=True))


def test_masks_equal_subsetting(blocks):
    blocks.var["highly_variable"] = np.arange(24) % 5 > 0
    cells = pd.Series(np.arange(240) % 3 > 0, index=blocks.obs_names)
    expected = sv.tl.svhc(blocks[cells, blocks.var["highly_variable"]], copy=True)
    sv.tl.svhc(blocks, mask_obs=cells[::-1])
    assert_same_result(blocks, expected, atol=0)
    np.testing.assert_array_equal(blocks.var["svhc"].notna(), blocks.var["highly_variable"])
    assert sv.tl.svhc(blocks, mask_var=None, copy=True).var["svhc"].notna().all()


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_unusable_elements_are_left_out(form):
    x = block_values()
    x[:, 1] = 0
    x[:, 7] = 0.1
    x[2:, 13] = np.nan
    x[:, 20] = np.nan
    adata = named(form(x))
    with pytest.warns(UserWarning, match="Left out 3 genes.*: 'g7', 'g13', 'g20'") as caught:
        sv.tl.svhc(adata)
    assert len(caught) == 1
    few = "too few observed values"
    reasons = {"g1": "all zero", "g7": "constant", "g13": few, "g20": few}
    assert dict(adata.uns["svhc"]["excluded"].to_numpy()) == reasons
    assert set(adata.var_names[adata.var["svhc"].isna()]) == set(reasons)
    groups = {frozenset(genes.index) for _, genes in adata.var.groupby("svhc", observed=True)}
    assert {frozenset(block - set(reasons)) for block in BLOCKS} <= groups


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_pair_with_two_shared_records_is_uncorrelated(form):
    x = np.full((12, 3), np.nan)
    x[:5, 0] = np.arange(5) / 3
    x[3:8, 1] = np.arange(5) / 3
    x[8:, 2] = np.arange(4) / 3
    adata = sv.tl.svhc(named(form(x)), copy=True)
    np.testing.assert_array_equal(adata.uns["svhc"]["linkage"][:, 2], [1, 1])
    assert not sv.get.clusters(adata)


@pytest.mark.filterwarnings("ignore:pvalue=.gaussian. is for normal data")
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [
        *({"pvalue": name} for name in ("bootstrap", "count", "gaussian", "au")),
        *({"metric": name} for name in ("spearman", "cosine", "abs_pearson", "euclidean")),
        {"metric": "euclidean", "method": "ward"},
        {"method": "complete"},
    ],
    ids=str,
)
def test_identical_elements_validate_only_as_a_whole(form, options):
    x = block_values(80)[:, [0] * 7 + [6, 12, 18]]
    adata = sv.tl.svhc(named(form(x)), n_resamples=64, copy=True, **options)
    copies = {f"g{i}" for i in range(7)}
    assert (adata.uns["svhc"]["linkage"][:, 2] >= 0).all()
    assert [found for found in cluster_sets(adata) if found <= copies] == [copies]


CHAIN = np.array([[0, 1, 1, 2], *([k + 1, 23 + k, k + 1, k + 2] for k in range(1, 23))], float)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"axis": "genes"}, ValueError, "`axis` must be"),
        ({"layer": "nope"}, KeyError, "'nope'.*'counts'"),
        ({"layer": "counts", "use": "X"}, ValueError, "not both"),
        ({"use": "raw"}, ValueError, "`.raw` is empty"),
        ({"use": "counts"}, ValueError, "`use` must be"),
        ({"use": "obsm.X_pca"}, KeyError, "No 'X_pca' in `.obsm`"),
        ({"mask_obs": "nope"}, KeyError, "'nope'.*'kind', 'donor'"),
        ({"mask_obs": "age"}, ValueError, "must be boolean"),
        ({"mask_var": [True] * 3}, ValueError, "length must be 24"),
        ({"mask_var": np.arange(24) < 2}, ValueError, "Too few genes: found 2"),
        ({"mask_obs": np.arange(240) < 0}, ValueError, "Too few samples: found 0"),
        ({"metric": "manhattan"}, ValueError, "`metric` must be one of 'pearson'"),
        ({"metric": lambda u, v: -1}, ValueError, "non-negative"),
        ({"method": "median"}, ValueError, "`method`"),
        ({"pvalue": "exact"}, ValueError, "`pvalue`"),
        ({"correction": "holm"}, ValueError, "`correction`"),
        ({"alpha": 5}, ValueError, "`alpha`"),
        ({"n_resamples": 1.5}, ValueError, "`n_resamples`"),
        ({"holdout": 1}, ValueError, "`holdout`"),
        ({"holdout": 0.001}, ValueError, "found 240, need at least 2500"),
        ({"rng": -1}, ValueError, "`rng`"),
        ({"n_jobs": 0}, ValueError, "`n_jobs`"),
        ({"key_added": "a/b"}, ValueError, "`key_added`"),
        ({"key_added": "kind", "batch_key": "kind"}, ValueError, "would overwrite"),
        ({"groupby": "kind"}, ValueError, "needs axis='obs'"),
        ({"batch_key": "holes"}, ValueError, "'holes'.*1 missing"),
        ({"resample_by": "holes"}, ValueError, "'holes'.*1 missing"),
        ({"resample_by": "kind", "holdout": 0.5}, ValueError, "found 4, need at least 7"),
        ({"pvalue": "gaussian", "method": "complete"}, ValueError, "gaussian.*complete"),
        ({"pvalue": "gaussian", "resample_by": "donor"}, ValueError, "independent"),
        ({"metric": "spearman", "batch_key": "kind"}, ValueError, "spearman.*batch_key"),
        ({"linkage": CHAIN, "holdout": 0.5}, ValueError, "built already"),
        ({"linkage": CHAIN, "mask_var": np.arange(24) < 9}, ValueError, "24 leaves, but 9"),
        ({"linkage": "tree"}, ValueError, "`linkage` is malformed.*shape"),
        ({"linkage": CHAIN * [1, 1, -1, 1]}, ValueError, "`linkage` is malformed.*negative"),
        ({"linkage": CHAIN * [0, 1, 1, 1]}, ValueError, "`linkage` is malformed.*exactly once"),
        ({"linkage": CHAIN[::-1]}, ValueError, "`linkage` is malformed.*before"),
        ({"linkage": CHAIN * [1, 1, 1, 2]}, ValueError, "`linkage` is malformed.*sizes"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_input_is_refused_by_name(result, options, error, message):
    result.layers["counts"] = result.X
    result.obs["holes"] = [None, *"ab" * 119, "a"]
    with untouched(result), pytest.raises(error, match=message):
        sv.tl.svhc(result, **options)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_infinite_values_are_refused(form):
    x = block_values()
    x[3, 5] = np.inf
    x[4, 5] = -np.inf
    adata = named(form(x))
    with untouched(adata), pytest.raises(ValueError, match="infinite values in 'g5'"):
        sv.tl.svhc(adata)


@pytest.mark.parametrize(
    ("dtype", "last", "holds"),
    [(int, 0, "holds int"), *((x, None, "has 1 missing") for x in (float, object, "boolean"))],
)
def test_a_bad_highly_variable_column_is_named_and_the_cure_works(blocks, dtype, last, holds):
    adata = blocks
    adata.var["highly_variable"] = pd.Series([True] * 23 + [last], adata.var_names, dtype)
    with pytest.raises(ValueError, match=f"'highly_variable'.*by default.*{holds}") as caught:
        sv.tl.modules(adata)
    exec(re.search("set `(.*?)`", str(caught.value))[1])
    assert len(sv.tl.svhc(adata, copy=True).uns["svhc"]["names"]) == 23


@pytest.mark.parametrize(
    "call",
    [
        *(sv.tl.svhc, sv.tl.modules, sv.tl.module_traits, sv.get.clusters),
        *(sv.pl.svhc_heatmap, sv.pl.module_traits),
        lambda mdata: sv.tl.score_modules(mdata.mod["rna"], reference=mdata),
    ],
)
def test_a_mudata_is_told_to_choose_a_modality(result, call):
    mdata = type("MuData", (), {"mod": {"atac": result, "rna": result}, "uns": {}})()
    with pytest.raises(TypeError, match=r'not a MuData.*mdata\["rna"\]'):
        call(mdata)


def test_a_column_of_lists_is_skipped_or_named(result):
    expected = sv.tl.module_traits(result)
    result.obs["clones"] = [["a"], ["a", "b"]] * 120
    result.obs[7] = np.arange(240)
    assert sv.tl.module_traits(result).equals(expected)
    for call in (
        lambda: sv.tl.module_traits(result, "clones"),
        lambda: sv.tl.svhc(result, batch_key="clones"),
        lambda: sv.tl.svhc(result, "obs", groupby="clones"),
        lambda: sv.pl.svhc_heatmap(result, values="expression", annotate="clones"),
    ):
        with pytest.raises(ValueError, match="'clones' of `.obs` holds lists"):
            call()
