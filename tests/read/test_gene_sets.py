"""Gene sets, in the forms that people keep them in."""

import gzip

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import run

import svhc_sc as sv

SETS = {
    "first, G2/M": ["g0", "g1", "g2", "g3", "g4", "g23", "elsewhere"],
    "mixed": ["g0", "g6", "g12", "g18"],
    "third": ["g6", "g7", "elsewhere"],
}
GMT = "".join(f"{term}\tna\t" + "\t".join(genes) + "\n" for term, genes in SETS.items())
LONG = pd.DataFrame([(x, gene) for x in SETS for gene in SETS[x]], columns=["term", "gene"])
WIDE = pd.DataFrame({term: pd.Series(genes) for term, genes in SETS.items()})
JOINED = pd.DataFrame({"name": list(SETS), "members": [";".join(x) for x in SETS.values()]})
SIGNED = {"TF": {"a": 1.0, "b": -2.0, "c": 0.5}, "other": {"a": -1.0, "d": 1.0, "e": 3.0}}
SIGNED_ROWS = [(name, *pair) for name, genes in SIGNED.items() for pair in genes.items()]


def assert_scores_as(sets, expected):
    """A score follows the weighted sum of its set's standardised genes."""
    weights = pd.DataFrame(
        {name: x if isinstance(x, dict) else dict.fromkeys(x, 1) for name, x in expected.items()}
    ).fillna(0)
    values = np.random.default_rng(0).normal(size=(30, len(weights)))
    adata = AnnData(values, var=pd.DataFrame(index=weights.index))
    sv.tl.score_modules(adata, reference=sets)
    scores = adata.obsm["gene_sets_scores"]
    sums = ((adata.to_df() - values.mean(axis=0)) / values.std(axis=0)) @ weights
    np.testing.assert_allclose(scores.set_axis(sums.columns, axis=1).corrwith(sums), 1, rtol=1e-6)
    assert list(scores) == [f"gene_sets_scores_{x}".replace("/", "\u2215") for x in expected]


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode(),
        GMT.encode("utf-8-sig"),
        GMT.replace("\n", "\t\t\r\n\r\n").encode("utf-16"),
        GMT.replace("\tna\t", "\t\t").replace("g0", "g0,1.0\tg0").encode(),
        GMT.replace("first, G2/M", '"first, G2/M"').encode(),
        gzip.compress(f"# a comment\n{GMT}".encode()),
    ],
    ids=lambda _: "gmt",
)
def test_gmt_files_as_people_save_them(tmp_path, content):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    assert_scores_as(path, SETS)
    assert_scores_as([str(path)], SETS)


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG[["gene", "term"]],
        LONG.set_axis(["a", "b"], axis=1).astype("category"),
        LONG.set_axis(["source", "target"], axis=1).assign(weight=1.0),
        LONG.set_axis(["a", "b"], axis=1)[["b", "a"]],
        LONG.assign(entrez=range(len(LONG))),
        WIDE,
        WIDE.fillna("").assign(rank=range(7)),
        JOINED,
        JOINED.assign(members=list(SETS.values())),
        JOINED.assign(members=[", ".join(x) for x in SETS.values()]),
    ],
)
def test_tables(table):
    assert_scores_as(table, SETS)


@pytest.mark.parametrize("names", [["GEP1"], ["GEP1", "GEP2"], ["Genes", "Controls"]])
def test_a_column_for_each_set(names):
    lists = {name: [f"{name}{place}" for place in range(5)] for name in names}
    assert_scores_as(pd.DataFrame(lists), lists)


@pytest.mark.parametrize(
    "sets",
    [
        SIGNED,
        {name: pd.Series(genes) for name, genes in SIGNED.items()},
        pd.DataFrame(SIGNED_ROWS, columns=["source", "target", "weight"]).assign(padj=0.01),
        pd.DataFrame(SIGNED_ROWS, columns=["tf", "target", "mor"]),
        pd.DataFrame(SIGNED_ROWS, columns=["x", "y", "log fold change"]),
        pd.DataFrame(SIGNED),
        pd.DataFrame(SIGNED).fillna(0).T,
    ],
)
def test_weights_are_kept(sets):
    assert_scores_as(sets, SIGNED)


def test_weights_of_one_set_and_in_a_gmt_file(tmp_path):
    table = pd.DataFrame({"gene": list("abc"), "weight": [1, -2, 0.5]})
    (path := tmp_path / "a.gmt").write_text("gene\t\ta\tb,-2\tc,5e-1\n")
    for sets in (table, path):
        assert_scores_as(sets, {"gene": SIGNED["TF"]})


def test_numbers_can_name_sets_and_genes():
    genes = [7157, 672, 675]
    for sets in (pd.DataFrame({"module": 1, "gene": genes}), {1: pd.Series(genes)}):
        assert_scores_as(sets, {"1": list(map(str, genes))})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_commands_encoding_serves_a_gmt_file(blocks, tmp_path, capsys):
    blocks.write_h5ad(tmp_path / "a.h5ad")
    line = "\t".join(["対照処理", "対照処理", *blocks.var_names[:6]])
    (tmp_path / "a.gmt").write_text(line, encoding="shift_jis")
    words = (
        "modules",
        tmp_path / "a.h5ad",
        "--gene-sets",
        tmp_path / "a.gmt",
        "-o",
        tmp_path / "o.h5ad",
    )
    assert run(*words) == 1
    assert "--encoding" in capsys.readouterr().err
    assert run(*words, "--encoding", "shift_jis") == 0, capsys.readouterr().err
    assert "対照処理" in str(sv.read(tmp_path / "o.h5ad").uns)


def test_a_library_in_another_encoding_is_read_if_that_is_named(blocks, tmp_path):
    path = tmp_path / "sets.gmt"
    path.write_bytes("\t".join(["細胞周期の対照", "", *blocks.var_names[:6]]).encode("shift_jis"))
    sv.tl.modules(blocks)
    with pytest.raises(ValueError, match="name its encoding"):
        sv.tl.module_enrichment(blocks, path)
    table = sv.tl.module_enrichment(blocks, path, encoding="shift_jis")
    assert set(table["term"]) == {"細胞周期の対照"}
