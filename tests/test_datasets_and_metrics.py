import literal
import numpy as np
import pytest
import scanpy as sc
from helpers import normalised
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import normalized_mutual_info_score

import svhc_sc as sv
from svhc_sc.metrics import onmi

COVERS = st.lists(
    st.frozensets(st.integers(0, 11), min_size=1), min_size=1, max_size=5, unique=True
)


@pytest.mark.parametrize("noise", [0, 0.4])
def test_factor_model_has_the_correlations_of_its_loadings(noise):
    adata = sv.datasets.nested_factor_model(n_records=20_000, noise=noise)
    sizes = [len(block) for block in adata.uns["true_clusters"].values()]
    assert sizes == [100, 50, 25, 25, 25, 10, 15, 15, 5, 10, 10, 5]
    loadings = adata.varm["loadings"]
    expected = loadings @ loadings.T * (1 - noise) ** 2 / ((1 - noise) ** 2 + noise**2)
    np.fill_diagonal(expected, 1)
    np.testing.assert_allclose(np.corrcoef(adata.X.T), expected, atol=0.035)


def test_factor_scores_are_orthogonal():
    scores = sv.datasets.nested_factor_model(n_records=20, loadings=np.eye(5)).X
    np.testing.assert_allclose(scores.T @ scores / 20, np.eye(5), atol=1e-12)


def test_factor_model_scales_and_draws_students_t():
    assert len(sv.datasets.nested_factor_model(562).uns["true_clusters"]["factor_2"]) == 281
    x = sv.datasets.nested_factor_model(loadings=0, df=5).X.ravel()
    assert stats.kstest(x / np.sqrt(3 / 5), stats.t(5).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "options", [{"loadings": 0.9}, {"noise": 2}, {"n_records": 12}, {"loadings": [1, 2]}, {"df": 0}]
)
def test_factor_model_refuses(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sv.datasets.nested_factor_model(**options)


def test_onmi_by_hand():
    assert onmi({"1": ["a", "b"]}, [{"a", "b"}], n_elements=4) == pytest.approx(1)
    assert onmi([{0, 1}], [{0, 2}], n_elements=4) == pytest.approx(0)
    assert onmi([{0, 1}], [{2, 3}]) == 0
    # One of two clusters of one bit each is found.
    assert onmi([{0, 1}, {0, 2}], [{0, 1}], n_elements=4) == pytest.approx(0.5)
    assert (onmi([], []), onmi([], [{0}], n_elements=3)) == (1, 0)
    with pytest.raises(TypeError, match="collection of names"):
        onmi(["a", "b"], ["a", "a"])


@given(a=COVERS, b=COVERS)
def test_onmi_equals_the_definition(a, b):
    assert onmi(a, b, n_elements=13) == pytest.approx(literal.onmi(a, b, 13), abs=1e-9)


def test_onmi_of_two_way_splits_is_scikit_learns_nmi():
    a, b = np.arange(100) < 40, (np.arange(100) + 7) % 100 < 55
    covers = ([np.flatnonzero(x), np.flatnonzero(~x)] for x in (a, b))
    assert onmi(*covers) == pytest.approx(normalized_mutual_info_score(a, b, average_method="max"))


def test_onmi_equals_cdlibs():
    """The value is that of cdlib 0.4.1, variant "MGH"."""
    a = [range(10), range(4), range(10, 20)]
    b = [range(12), range(2, 7), range(12, 17), range(15, 20)]
    assert onmi(a, b) == pytest.approx(0.38710758700154)


@pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::anndata")
def test_the_blood_studies_hold_what_they_say():
    bulk = normalised(sv.datasets.blood("bulk"))
    sv.tl.modules(bulk)
    found = sv.tl.module_traits(bulk).query("pvalue_adj < 0.01")
    assert dict(zip(found["trait"], found["module"], strict=True)) == {
        "crp": bulk.var.loc["CFD", "svhc_modules"],
        "age": bulk.var.loc["CD79A", "svhc_modules"],
    }
    donors = sv.datasets.blood("donors")
    assert (donors[:, :765].X != sv.datasets.blood().X).nnz == 0
    means = (
        donors.to_df()["SIM1"]
        .groupby([donors.obs["cell_type"], donors.obs["condition"]], observed=True)
        .mean()
    )
    assert means["Dendritic", "treated"] > 3 * means["Dendritic", "control"]


def test_blood_is_the_same_as_scanpy_2_lays_it_out(monkeypatch):
    expected = sv.datasets.blood()
    pbmc = sc.datasets.pbmc68k_reduced()
    pbmc.raw = None
    pbmc.layers["counts"] = expected.X.astype(np.int32)
    pbmc.obsm["umap"] = pbmc.obsm.pop("X_umap")
    monkeypatch.setattr(sc.datasets, "pbmc68k_reduced", lambda: pbmc)
    found = sv.datasets.blood()
    assert found.to_df().equals(expected.to_df())
    np.testing.assert_array_equal(found.obsm["X_umap"], expected.obsm["X_umap"])
