"""What the summaries say of a module."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import named, run

import svhc_sc as sv
from svhc_sc._cli.outputs import describe_result

KEY = "svhc_modules"


@pytest.fixture(scope="module")
def _t_cells():
    """A module of 40 genes is on in five small types of cell, and off in one large type."""
    rng = np.random.default_rng(0)
    kind = np.array(["B"] * 4 + ["T1", "T2", "T3", "T4", "T5", "NK"])[np.arange(3000) % 10]
    x = rng.normal(size=(3000, 400))
    x[:, :40] += (np.char.startswith(kind, "T") * 2 + (kind == "T2") + 0.5 * (kind == "NK"))[
        :, None
    ]
    return sv.tl.modules(named(x, kind=kind, age=x[:, 0] + rng.normal(0, 15, 3000)), copy=True)


@pytest.fixture
def t_cells(_t_cells):
    return _t_cells.copy()


@pytest.mark.usefixtures("blank_images")
def test_a_module_is_described_by_where_it_is_high(t_cells, tmp_path):
    table = sv.tl.module_traits(t_cells)
    assert table["level"][table["effect"].abs().idxmax()] == "B"
    sv.report(t_cells, tmp_path / "a.html", annotate="kind")
    assert "<td>kind: T2 (r" in (tmp_path / "a.html").read_text("utf-8")
    findings = [line.strip() for line in describe_result(t_cells, KEY, None)[4:6]]
    assert [line.partition(" (")[0] for line in findings] == ["kind: T2", "age"]

    ax = sv.pl.module_traits(t_cells, show=False)
    assert (table["pvalue_adj"] < 0.001).all()
    assert [text.get_text().count("*") for text in ax.texts] == list(table["effect"].abs() >= 0.2)


@pytest.mark.parametrize(
    ("n_shared", "n_others", "is_named"), [(5, 7, False), (5, 1, True), (7, 9, True)]
)
def test_a_few_genes_of_a_large_term_name_no_module(t_cells, n_shared, n_others, is_named):
    term = [f"g{k}" for k in range(40 - n_shared, 40 + n_others)]
    assert sv.tl.module_enrichment(t_cells, {"term": term})["pvalue_adj"].item() < 0.05
    sv.tl.name_modules(t_cells)
    summary = sv.get.modules(t_cells).iloc[0]
    assert (summary["name"] == "term") == (summary["term"] == "term") == is_named


@pytest.mark.usefixtures("blank_images")
@pytest.mark.parametrize(
    "command", [["modules"], ["run"], ["run", "--axis", "obs"], ["populations"]]
)
@pytest.mark.parametrize(
    ("flags", "expected"),
    [([], {"tissue", "day"}), (["--annotate", "day"], {"day"}), (["--annotate"], set())],
)
def test_the_heatmaps_carry_the_sample_sheet(tmp_path, command, flags, expected):
    rng, liver = np.random.default_rng(0), np.arange(24) < 12
    x = rng.normal(5, 1, (24, 40)) + 6 * np.outer(liver, np.arange(40) < 15)
    table = named(x).to_df()
    table.T.to_csv(tmp_path / "a.csv")
    sheet = {"tissue": np.where(liver, "liver", "lung"), "day": ["mon", "tue"] * 12, "lab": "ours"}
    pd.DataFrame(sheet, table.index).to_csv(tmp_path / "sheet.csv")

    drawn, draw = [], sv.pl.svhc_heatmap
    with mock.patch.object(
        sv.pl, "svhc_heatmap", lambda *x, **y: drawn.append(draw(*x, **y)) or drawn[-1]
    ):
        files = (
            tmp_path / "a.csv",
            "--samples",
            tmp_path / "sheet.csv",
            "--report",
            tmp_path / "r.html",
        )
        assert run(*command, *files, *flags) == 0
    assert {key.partition(":")[2] for key in drawn[0] if "annotation" in key} - {
        "markers"
    } == expected
