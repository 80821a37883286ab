"""`tl.modules(validate=False)` keeps the modules of a small study, and claims nothing of them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import svhc_sc as sv
from svhc_sc._cli import main
from svhc_sc._core.modules.assign import lenient_member_correlation

KEY = "svhc_modules"
N_RESPONDING = 60


def study(n_samples=6, effect=8.0, seed=0):
    """Half of the samples are treated. Sixty genes rise, sixty fall, and the rest are noise."""
    treated = np.arange(n_samples) % 2 == 1
    X = np.random.default_rng(seed).normal(size=(n_samples, 300))
    X[treated, :N_RESPONDING] += effect
    X[treated, N_RESPONDING : 2 * N_RESPONDING] -= effect
    obs = pd.DataFrame(
        {"group": np.where(treated, "treated", "control")},
        index=[f"s{i}" for i in range(n_samples)],
    )
    return ad.AnnData(X, obs, pd.DataFrame(index=[f"g{i}" for i in range(300)]))


@pytest.fixture(scope="module")
def proposed():
    adata = study()
    sv.tl.modules(adata, validate=False)
    return adata


def test_six_samples_give_the_programs_with_most_of_their_genes(proposed):
    modules = sv.get.hubs(proposed)
    assert len(modules) == 2
    for genes in modules.values():
        program = proposed.var_names.get_indexer(genes) // N_RESPONDING
        n_right = np.bincount(program)[:2].max()
        assert n_right >= 0.8 * N_RESPONDING
        assert n_right >= 0.85 * len(genes)


@pytest.mark.parametrize("n_samples", [6, 10])
def test_shuffled_genes_give_none(n_samples, log):
    adata = study(n_samples)
    adata.X = np.random.default_rng(1).permuted(adata.X, axis=0)
    sv.tl.modules(adata, validate=False)
    assert not sv.get.clusters(adata, KEY)
    assert "No module was proposed. Try more samples" in log.getvalue()


def test_the_floor_for_members_is_benjamini_and_hochbergs():
    adata = study(8, effect=4)
    tests = stats.pearsonr(adata.X.T, np.arange(8) % 2, alternative="greater", axis=1)
    floor = lenient_member_correlation(tests.statistic[:, None], 7, adata.n_vars)
    expected = stats.false_discovery_control(tests.pvalue) <= 0.05
    assert expected.any()
    np.testing.assert_array_equal(tests.statistic >= floor, expected)


def test_nothing_stored_claims_validation(proposed, tmp_path):
    proposed.copy().write_h5ad(tmp_path / "saved.h5ad")
    saved = ad.read_h5ad(tmp_path / "saved.h5ad")
    clades = sv.get.clades(saved, KEY)
    assert not clades["validated"].any()
    assert clades[["pvalue", "pvalue_adj", "support"]].isna().all(axis=None)
    assert sv.get.newick(saved, KEY).count(")not_validated") == 2

    again = study()
    sv.tl.modules(again, **saved.uns[KEY]["params"])
    assert sv.get.hubs(again) == sv.get.hubs(saved) == sv.get.hubs(proposed)


def test_every_table_and_plot_says_so(proposed):
    adata = proposed.copy()
    other = study(seed=1)
    unscored_traits = sv.tl.module_traits(adata, "group")
    sv.tl.score_modules(adata)
    sv.tl.score_modules(other, reference=adata)
    sv.tl.name_modules(adata, {"1": "first"})
    tables = [
        unscored_traits,
        sv.tl.module_traits(adata, "group"),
        sv.tl.module_traits(other, "group"),
        sv.tl.module_enrichment(adata, {"up": list(adata.var_names[:N_RESPONDING])}),
        sv.tl.module_preservation(other, adata, n_resamples=100),
        adata.uns[f"{KEY}_scores"]["modules"],
        *(sv.get.modules(adata, form=form) for form in ("summary", "long", "decoupler")),
        sv.tl.module_coexpression(adata, "group"),
        sv.get.network(adata),
    ]
    for table in tables:
        assert set(table["validated"]) == {False}

    plots = [
        sv.pl.module_traits(adata, title="Mine", show=False),
        sv.pl.module_enrichment(adata, show=False),
        sv.pl.module_coexpression(adata, show=False),
        sv.pl.module_preservation(tables[4], show=False),
        sv.pl.svhc_dendrogram(adata, KEY, show=False),
        sv.pl.svhc_heatmap(adata, KEY, show=False)["heatmap_ax"],
    ]
    for ax in plots:
        words = " ".join(text.get_text() for text in ax.figure.findobj(Text))
        assert "Modules not validated" in words
        assert "on nodes" not in words


def test_the_default_counts_the_proposals_and_names_the_option(log):
    adata = study(effect=6)
    sv.tl.modules(adata)
    assert not sv.get.clusters(adata, KEY)
    assert "validated" not in sv.get.modules(adata)
    assert "2 modules were proposed, but 6 samples were too few" in log.getvalue()
    assert "`validate=False`" in log.getvalue()


def test_donors_too_few_to_split_are_enough_to_propose():
    adata = study(12)
    adata.obs["donor"] = np.repeat(list("abcdef"), 2)
    with pytest.raises(ValueError, match="need at least 7.*`validate=False`"):
        sv.tl.modules(adata, resample_by="donor")
    sv.tl.modules(adata, resample_by="donor", validate=False)
    assert len(sv.get.modules(adata)) == 2


def test_five_samples_are_refused():
    with pytest.raises(ValueError, match="at least 6 samples, but there are 5"):
        sv.tl.modules(study(5), validate=False)


def test_the_command_says_so(tmp_path, capsys):
    study().write_h5ad(tmp_path / "in.h5ad")
    outputs = ["--table", str(tmp_path / "genes.csv"), "--report", str(tmp_path / "report.html")]
    main(["modules", str(tmp_path / "in.h5ad"), "--no-validate", *outputs])
    assert "Proposed modules, not validated: 2." in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "genes.csv")
    assert set(table["validated"]) == {False}
    assert table["pvalue"].isna().all()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2 proposed modules hold" in page
    assert "The modules are not validated" in page
    assert "Tested each" not in page
