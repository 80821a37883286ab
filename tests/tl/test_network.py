"""The edges of the modules."""

from itertools import combinations

import networkx
import numpy as np
import pytest
from helpers import untouched

import svhc_sc as sv

KEY = "svhc_modules"


@pytest.mark.parametrize("genes_per_pass", [7, 2048])
def test_edges_are_the_runs_correlations(blocks, monkeypatch, genes_per_pass):
    monkeypatch.setattr("svhc_sc.get._GENES_PER_PASS", genes_per_pass)
    blocks.X += (blocks.obs["kind"] == "a").to_numpy()[:, None]
    sv.tl.modules(blocks, batch_key="kind", mask_obs=np.arange(240) < 200)
    values = blocks[:200].to_df()
    expected = (values - values.groupby(blocks.obs["kind"]).transform("mean")).corr()
    with untouched(blocks):
        edges = sv.get.network(blocks, n_edges=None)
    assert list(edges) == ["source", "target", "correlation", "module"]
    graph = networkx.from_pandas_edgelist(edges, edge_attr=True)
    assert graph.number_of_edges() == len(edges) == 3 * 15
    for label, genes in sv.get.hubs(blocks).items():
        for pair in combinations(genes, 2):
            correlation = pytest.approx(expected.loc[pair], abs=1e-6)
            assert graph.edges[pair] == {"correlation": correlation, "module": label}

    strongest = sv.get.network(blocks, module="2", n_edges=4)["correlation"]
    assert strongest.tolist() == pytest.approx(
        edges["correlation"][edges["module"] == "2"].nlargest(4).tolist()
    )


def test_probes_of_one_gene_make_no_loop_and_no_second_edge(result):
    result.var["symbol"] = [f"S{k // 2}" for k in range(24)]
    sv.tl.name_modules(result, {result.var.loc["g0", KEY]: "First"})
    edges = sv.get.network(result, module="First", gene_symbols="symbol")
    assert sorted(map(sorted, edges[["source", "target"]].to_numpy())) == [
        list(pair) for pair in combinations(["S0", "S1", "S2"], 2)
    ]


def test_no_modules_and_an_unknown_one(blocks):
    sv.tl.modules(blocks, min_size=20)
    assert sv.get.network(blocks).shape == (0, 4)
    with pytest.raises(KeyError, match="No cluster '9'"):
        sv.get.network(blocks, module="9")
