"""Gene sets: reading them, and testing modules for them."""

import anndata
import numpy as np
import pandas as pd
import pytest
from experiments import enrichment, repeat
from helpers import all_texts, block_values, named, saved, untouched
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svhc_sc as sv
from svhc_sc._core.stats.enrichment import overlap_pvalues

KEY = "svhc_modules"
SETS = {
    "first, G2/M": ["g0", "g1", "g2", "g3", "g4", "g23", "elsewhere"],
    "mixed": ["g0", "g6", "g12", "g18"],
    "too small": ["g6", "g7", "elsewhere"],
}
LONG = pd.DataFrame([(x, gene) for x in SETS for gene in SETS[x]], columns=["term", "gene"])


@given(n=st.integers(1, 3000), shares=st.tuples(*[st.floats(0, 1)] * 3))
def test_the_tail_is_scipys(n, shares):
    size, other = (max(1, round(share * n)) for share in shares[:2])
    least = max(0, size + other - n)
    k = least + round(shares[2] * (min(size, other) - least))
    ours = overlap_pvalues(*(np.array([x]) for x in (k, size, other)), n)
    np.testing.assert_allclose(ours, stats.hypergeom.sf(k - 1, n, other, size), 1e-8, 1e-290)


def test_the_background_is_the_clustered_genes(blocks, tmp_path):
    sv.tl.modules(blocks, mask_var=np.arange(24) < 22)
    table = sv.tl.module_enrichment(blocks[:, 2:].copy(), SETS)
    best = table[table["module"] == blocks.var.loc["g0", KEY]].iloc[0]
    assert best[["term", "overlap", "module_size", "term_size"]].tolist() == [
        "first, G2/M",
        5,
        6,
        5,
    ]
    assert best["pvalue"] == pytest.approx(stats.fisher_exact([[5, 1], [0, 16]], "greater").pvalue)
    assert sorted(best["genes"].split(";")) == ["g0", "g1", "g2", "g3", "g4"]
    np.testing.assert_allclose(table["pvalue_adj"], stats.false_discovery_control(table["pvalue"]))
    assert len(table) == 3 * 2
    table = sv.tl.module_enrichment(blocks, SETS)
    again = saved(blocks, tmp_path / "a.h5ad").uns[f"{KEY}_enrichment"]["table"]
    shared = [each.query("overlap > 0").to_csv(index=False) for each in (again, table)]
    assert shared[0] == shared[1]
    sv.tl.modules(blocks)
    assert f"{KEY}_enrichment" not in blocks.uns


@pytest.mark.parametrize("bias", ["even", "annotated", "studied"])
def test_modules_of_well_annotated_genes(bias):
    found = repeat(enrichment, 3, 100, bias)
    assert found["false"] <= 0.06
    assert found["power"] == 1
    plain = repeat(enrichment, 1, 100, bias, background="clustered")
    assert (plain["false"] > 0.2) == (bias != "even")


@pytest.mark.parametrize(
    ("background", "counts"),
    [
        ("clustered", [[5, 1], [0, 16]]),
        ("all", [[5, 1], [1, 17]]),
        ("annotated", [[5, 0], [0, 4]]),
        ("even", [[3, 0], [0, 9]]),
        (np.arange(24) % 2 == 0, [[3, 0], [0, 9]]),
        ([*(f"g{k}" for k in range(1, 9)), "elsewhere", "unknown"], [[4, 1], [1, 4]]),
    ],
)
def test_a_background_of_ones_own(blocks, background, counts):
    blocks.var["even"] = np.arange(24) % 2 == 0
    sv.tl.modules(blocks, mask_var=np.arange(24) < 22)
    table = sv.tl.module_enrichment(blocks, SETS, background=background)
    row = table.set_index(["module", "term"]).loc[blocks.var.loc["g0", KEY], "first, G2/M"]
    assert row["background_size"] == np.sum(counts)
    assert row["pvalue"] == pytest.approx(stats.fisher_exact(counts, "greater").pvalue)
    assert row["expected"] == pytest.approx(stats.contingency.expected_freq(counts)[0, 0])


@pytest.mark.parametrize(
    ("background", "message"),
    [("genome", "must be 'annotated'"), (["x"], "none of the"), ([True], "`background` has shape")],
)
def test_bad_backgrounds(result, background, message):
    with untouched(result), pytest.raises(ValueError, match=message):
        sv.tl.module_enrichment(result, SETS, background=background)


def test_random_sets_hold_their_level_beside_real_ones(planted):
    rng, truth = np.random.default_rng(0), planted.uns["true_clusters"]
    random = {
        f"random {k}": rng.choice(planted.var_names, 20 + k, replace=False) for k in range(300)
    }
    table = sv.tl.module_enrichment(planted, {**truth, **random})
    null = table["term"].str.startswith("random")
    assert (table["pvalue"][null] <= 0.05).mean() <= 0.05
    assert (table["pvalue_adj"][null] <= 0.05).sum() <= 1
    assert set(sv.get.modules(planted)["term"]) == set(truth)


@pytest.mark.parametrize(
    ("sets", "error", "message"),
    [
        ("KEGG_2021", FileNotFoundError, "Nothing is downloaded"),
        (__file__, ValueError, "line 1, is not GMT"),
        ({"a": "g0"}, TypeError, "must be a list"),
        ({}, ValueError, "holds no genes"),
        (LONG.set_axis(["a", "b"], axis=1).assign(c=1), ValueError, "'term' and 'gene'"),
        ({"a": [f"ENSG{k:011}" for k in range(9)]}, ValueError, "Ensembl ids"),
        ({"a": ["S0", "S1", "S2"]}, ValueError, "gene_symbols='symbol'"),
    ],
)
def test_bad_gene_sets(result, sets, error, message):
    result.var["symbol"] = [f"S{k}" for k in range(24)]
    with untouched(result), pytest.raises(error, match=message):
        sv.tl.module_enrichment(result, sets)


def test_other_kinds_of_name(result):
    expected = sv.tl.module_enrichment(result, SETS)
    upper = {term: [gene.upper() for gene in genes] for term, genes in SETS.items()}
    with pytest.warns(UserWarning, match="differ in case: 'G0' against 'g0'"):
        pd.testing.assert_frame_equal(sv.tl.module_enrichment(result, upper), expected)
    bare = anndata.AnnData(
        var=result.var.assign(symbol=result.var_names.str.upper()), uns=result.uns
    )
    table = sv.tl.module_enrichment(bare, upper, gene_symbols="symbol")
    np.testing.assert_array_equal(table["pvalue"], expected["pvalue"])


def test_another_run_in_place_of_gene_sets(result):
    other = named(block_values(seed=1)[:, np.r_[6:12, 0:3, 12:18, 3:6, 18:24]])
    sv.tl.modules(other, mask_var=np.arange(24) < 21, key_added="theirs")
    sv.tl.name_modules(other, {other.var.loc["g0", "theirs"]: "First"})
    table = sv.tl.module_enrichment(result, other)
    assert set(table["background_size"]) == {21}
    ours, theirs = sv.get.hubs(result), sv.get.hubs(other)
    for row in table.itertuples():
        shared = set(ours[row.module]) & set(theirs[row.term])
        assert row.pvalue == pytest.approx(stats.hypergeom.sf(len(shared) - 1, 21, 6, 6))
    caption = f"{other.var.loc['g0', 'theirs']}: First"
    assert caption in all_texts(sv.pl.module_enrichment(result, show=False))
    assert sv.get.modules(result)["term"][result.var.loc["g0", KEY]] == caption
    assert sv.tl.name_modules(result, copy=True).var.loc["g0", f"{KEY}_name"] == "First"

    other.var["symbol"] = other.var_names
    other.var_names = [f"id{k}" for k in range(24)]
    other.uns["theirs"]["names"] = other.var_names[:21].to_numpy()
    by_symbol = sv.tl.module_enrichment(result, other, gene_symbols="symbol")
    np.testing.assert_array_equal(by_symbol["pvalue"], table["pvalue"])
    with pytest.raises(ValueError, match="No gene set has 3 of the clustered genes"):
        sv.tl.module_enrichment(result, other)


def test_two_runs_in_one_data_set(result):
    table = sv.tl.module_enrichment(result, result, other_key="svhc")
    assert set(table["term"]) == set(sv.get.clusters(result, "svhc", flat=True))
    with pytest.raises(ValueError, match="must then be an AnnData"):
        sv.tl.module_enrichment(result, SETS, other_key="svhc")


def test_few_pairs_without_a_shared_gene_are_stored(blocks, tmp_path, blank_images):
    sv.tl.modules(blocks, mask_var=np.arange(24) < 22)
    table = sv.tl.module_enrichment(blocks, {f"t{k}": ["g0", "g1", "g2"] for k in range(40)})
    stored = blocks.uns[f"{KEY}_enrichment"]["table"]
    assert len(stored) < len(table) == 3 * 40
    sv.report(blocks, tmp_path / "a.html")
    assert "Tested 40 gene sets" in (tmp_path / "a.html").read_text()
    note = sv.pl.module_enrichment(blocks, show=False).figure.get_supxlabel()
    assert "No term for 2 of 3 modules" in " ".join(note.split())


def test_large_gene_sets_count_towards_the_memory(planted, monkeypatch):
    monkeypatch.setenv("SVHC_SC_MEMORY_GB", "0.02")
    with pytest.raises(MemoryError, match="against 1,000 gene sets.*Pass fewer"):
        sv.tl.module_enrichment(planted, dict.fromkeys(map(str, range(1000)), planted.var_names))
