"""Scores and tables know which modules they are about, and spare what the user wrote."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, all_texts, block_values, named, reloaded, untouched

import svhc_sc as sv

KEY, SCORES = "svhc_modules", "svhc_modules_scores"


@pytest.fixture(scope="module")
def other():
    """Modules with the same labels as those of `result`, and other genes."""
    return sv.tl.modules(named(block_values(seed=1)[:, ::-1]), copy=True)


def test_a_references_scores_spare_the_datas_own(result, other):
    sv.tl.score_modules(result)
    own = result.obsm[SCORES].copy()
    with pytest.warns(UserWarning, match="own modules.*key='reference_scores'"):
        sv.tl.score_modules(result, reference=other)
    pd.testing.assert_frame_equal(result.obsm[SCORES], own)

    sv.tl.score_modules(result, reference=other, key_added="theirs")
    np.testing.assert_array_equal(result.obsm["reference_scores"], result.obsm["theirs"])
    ours, theirs = (sv.tl.module_traits(result, "age", key=x) for x in (KEY, "reference_scores"))
    assert not np.allclose(ours["effect"], theirs["effect"])


def test_a_copy_of_the_datas_own_modules_is_no_other_set(result):
    sv.tl.score_modules(result)
    sv.tl.score_modules(result, reference=reloaded(result, "h5ad"))
    sv.tl.module_traits(result, "age")
    sv.tl.name_modules(result, {"1": "First"})
    assert "First" in set(result.uns[f"{KEY}_traits"]["table"]["name"])


@pytest.mark.usefixtures("blank_images")
@pytest.mark.parametrize("scored_again", [False, True])
def test_no_reader_takes_a_references_results_for_the_datas_own(
    result, other, scored_again, tmp_path
):
    result.obs["total_counts"] = np.exp(5 + result.X[:, :6].mean(axis=1))
    summary = sv.get.modules(result)
    with pytest.warns(UserWarning, match="modules of its own.*`key_added`"):
        sv.tl.score_modules(result, reference=other)
    with pytest.warns(UserWarning, match="not those of the modules under key"):
        sv.tl.module_traits(result, "age")
    if scored_again:
        sv.tl.score_modules(result)

    pd.testing.assert_frame_equal(sv.get.modules(result), summary)
    sv.report(result, tmp_path / "a.html")
    assert "Strongest trait" not in (tmp_path / "a.html").read_text("utf-8")
    sv.tl.name_modules(result, {"1": "Ours"})
    assert {"1", "2", "3"} <= set(all_texts(sv.pl.module_traits(result, show=False)))


def test_results_of_modules_that_were_swapped_by_hand(result, other):
    sv.tl.module_enrichment(result, {"a term": [f"g{k}" for k in range(6)]})
    sv.tl.score_modules(result)
    result.uns[KEY], result.var = other.uns[KEY], other.var
    assert sv.get.modules(result)["term"].isna().all()
    with pytest.raises(KeyError, match="module_enrichment"):
        sv.tl.name_modules(result, "terms")
    with pytest.warns(UserWarning, match="not those of the modules"):
        sv.tl.module_traits(result, "age")


@pytest.mark.usefixtures("blank_images")
def test_older_traits_go_by_the_scores_that_they_were_tested_on(tmp_path):
    adata = anndata.read_h5ad(DATA / "format_2_full.h5ad")
    for source, is_reported in ((KEY, True), (None, False)):
        adata.uns[SCORES]["derived_from"] = source
        sv.report(adata, tmp_path / "a.html")
        assert ("Strongest trait" in (tmp_path / "a.html").read_text("utf-8")) == is_reported


def test_only_columns_that_we_wrote_are_removed(result):
    mine = {"stress": 1.0, "stress_level_1": "high", "stress_colors": "red"}
    result.obs = result.obs.assign(**mine)
    result.uns["stress_colors"] = ["red"]
    for _ in range(2):
        sv.tl.score_modules(result, key_added="stress")
    assert set(mine) <= set(result.obs)
    assert "stress_colors" in result.uns

    result.var[f"{KEY}_level_8"], result.var[f"{KEY}_level_9"] = "1.2", "my note"
    sv.tl.modules(result)
    assert [f"{KEY}_level_{k}" in result.var for k in (8, 9)] == [False, True]


@pytest.mark.parametrize("place", ["obs", "obsm", "uns"])
def test_scores_do_not_overwrite_the_users_data(result, place):
    name = "mine_1" if place == "obs" else "mine"
    getattr(result, place)[name] = np.ones((240, 1) if place == "obsm" else 240)
    with untouched(result), pytest.raises(ValueError, match=f"your `.{place}.*`key_added`"):
        sv.tl.score_modules(result, key_added="mine")


def test_scores_that_outlived_their_entry_are_replaced(result):
    sv.tl.score_modules(result)
    joined = anndata.concat([result[:100], result[100:]])
    sv.tl.score_modules(joined, reference=result)
    np.testing.assert_allclose(joined.obsm[SCORES], result.obsm[SCORES])
