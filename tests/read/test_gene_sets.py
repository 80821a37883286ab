"""Gene sets, in the forms that people keep them in."""

import gzip

import numpy as np
import pandas as pd
import pytest

from svhc_sc._read.gene_sets import joined_sets, read_libraries

SETS = {
    "first, G2/M": ["g0", "g1", "g2", "g3", "g4", "g23", "elsewhere"],
    "mixed": ["g0", "g6", "g12", "g18"],
    "too small": ["g6", "g7", "elsewhere"],
}
GMT = "".join(f"{term}\tna\t" + "\t".join(genes) + "\n" for term, genes in SETS.items())
LONG = pd.DataFrame([(x, gene) for x in SETS for gene in SETS[x]], columns=["term", "gene"])
WIDE = pd.DataFrame({term: pd.Series(genes) for term, genes in SETS.items()})
JOINED = pd.DataFrame({"name": list(SETS), "members": [";".join(x) for x in SETS.values()]})
SIGNED = {"TF": {"a": 1.0, "b": -2.0, "c": 0.5}, "other": {"a": -1.0, "d": 1.0}}
SIGNED_ROWS = [(name, *pair) for name, genes in SIGNED.items() for pair in genes.items()]


def weights_in(sets):
    return joined_sets(read_libraries(sets, "sets"))


def genes_in(sets):
    return {name: list(genes) for name, genes in weights_in(sets).items()}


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
    assert genes_in(path) == genes_in([str(path)]) == SETS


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
    assert genes_in(table) == SETS


@pytest.mark.parametrize("names", [["GEP1"], ["GEP1", "GEP2"], ["Genes", "Controls"]])
def test_a_column_for_each_set(names):
    lists = {name: [f"{name}{place}" for place in range(5)] for name in names}
    assert genes_in(pd.DataFrame(lists)) == lists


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
    assert weights_in(sets) == SIGNED


def test_weights_of_one_set_and_in_a_gmt_file(tmp_path):
    table = pd.DataFrame({"gene": list("abc"), "weight": [1, -2, 0.5]})
    (path := tmp_path / "a.gmt").write_text("gene\t\ta\tb,-2\tc,5e-1\n")
    assert weights_in(table) == weights_in(path) == {"gene": SIGNED["TF"]}


def test_numbers_can_name_sets_and_genes():
    table = pd.DataFrame({"module": [1, 1, 2], "gene": [7157, 672, 675]})
    assert genes_in(table) == {"1": ["7157", "672"], "2": ["675"]}
    assert genes_in({"a": pd.Series([7157, 672]), "b": np.array([675])}) == {
        "a": ["7157", "672"],
        "b": ["675"],
    }
