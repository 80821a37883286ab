"""Samples are columns of one kind. They are taken if beyond doubt, and otherwise offered."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_holds, expression

COUNTS = expression(300, 8)
LOGS = np.log2(COUNTS + 1.5)
RATIOS = LOGS.sub(LOGS.mean(axis=1), axis=0)
TISSUES = ["liver", "lung", "skin", "gut", "brain", "heart", "bone", "eye"]
_RNG = np.random.default_rng(1)
SHARE = _RNG.random(300)


def offered(read, table):
    """The table as each offer reads it, but the last, which is for all columns."""
    with pytest.raises(ValueError, match="Choose the samples") as error:
        read(table)
    offers = re.findall(r"sample_columns=(\[.*?\])[;. ]", str(error.value))
    return [read(table, sample_columns=ast.literal_eval(offer)) for offer in offers[:-1]]


@pytest.mark.parametrize("place", [0, 4, 8])
@pytest.mark.parametrize(
    ("table", "column"),
    [
        (COUNTS, SHARE),
        (COUNTS, _RNG.integers(10**6, 10**8, 300)),
        (COUNTS, COUNTS.sum(axis=1)),
        (COUNTS, 1),
        (LOGS, COUNTS["S1"] // 10 + 1),
        (LOGS, _RNG.normal(size=300)),
    ],
    ids=["fractions", "large", "sum", "constant", "whole", "signed"],
)
def test_a_lone_column_of_another_kind_is_an_annotation(read, log, table, column, place):
    mixed = table.copy()
    mixed.insert(place, "odd", column)
    assert_holds(read(mixed), table)
    assert "another kind are in 'odd'" in log.getvalue()
    assert_holds(read(mixed, drop_columns=[]), mixed)


@pytest.mark.parametrize(
    ("table", "others"),
    [
        (COUNTS, {"odd": _RNG.permutation(COUNTS["S1"])}),
        (RATIOS, {"odd": SHARE}),
        (COUNTS.set_axis(TISSUES, axis=1), {"odd": SHARE}),
        (LOGS, {"spectra": COUNTS["S1"], "reference": LOGS.mean(axis=1)}),
        (COUNTS, {"x1": SHARE, "x2": SHARE / 2}),
    ],
    ids=["unrelated", "shares among ratios", "no series", "a reference", "two series"],
)
def test_in_doubt_each_kind_is_offered(read, table, others):
    first, *rest = offered(read, table.assign(**others))
    assert_holds(first, table)
    assert {name for adata in rest for name in adata.obs_names} == set(others)


@pytest.mark.parametrize(
    "kinds",
    [
        {"{}_FPKM": LOGS, "{}_conf_lo": LOGS / 2, "{}_conf_hi": LOGS * 2},
        {"{}.est": LOGS, "{}.lower": LOGS - 1},
        {"{}_lin": COUNTS / 1.37, "{}_log": LOGS},
        {"{}_signal": LOGS, "{}_p": LOGS.sample(frac=1, random_state=0).set_axis(LOGS.index)},
        {"{}_mean": LOGS, "{}_spread": LOGS.iloc[:, ::-1]},
        {"{}": LOGS, "{} sd": LOGS.mul(SHARE, axis=0)},
        {"before {}": COUNTS, "after {}": COUNTS / 1.37},
    ],
    ids=lambda kinds: list(kinds)[-1],
)
def test_a_repeated_pattern_of_unlike_columns_is_offered(read, kinds):
    parts = [x.set_axis(map(form.format, TISSUES), axis=1) for form, x in kinds.items()]
    table = pd.concat([part.iloc[:, k] for k in range(8) for part in parts], axis=1)
    for adata, part in zip(offered(read, table), parts, strict=True):
        assert_holds(adata, part)


@pytest.mark.parametrize("table", [COUNTS, LOGS, RATIOS, COUNTS * ([1, 30] * 4)])
@pytest.mark.parametrize("names", [["wt", "ko", "het", "oe"], ["P1", "P2", "P3", "P4"]])
def test_a_design_is_a_pattern_of_samples(read, table, names):
    table = table.set_axis([f"{a}_{b}" for a in names for b in ("mock", "drug")], axis=1)
    assert_holds(read(table), table)


@pytest.mark.parametrize("library", [COUNTS["S1"] // 40, _RNG.poisson(0.1, 300), 0])
def test_a_failed_library_stays_a_sample(read, library):
    assert_holds(read(COUNTS.assign(water=library)), COUNTS.assign(water=library))


def test_a_row_that_sums_the_others_is_dropped_under_any_name(read):
    assert_holds(read(pd.concat([COUNTS, COUNTS.sum().to_frame("Summe").T])), COUNTS)


def test_a_long_table_with_replicates(read):
    keys = [COUNTS.index[:50], TISSUES[:3], [0, 1]]
    long = pd.MultiIndex.from_product(keys, names=["id", "tissue", "replicate"]).to_frame()
    with pytest.raises(ValueError, match=r"long table.*columns=\['tissue', 'replicate'\]"):
        read(long.assign(first=SHARE, second=2 * SHARE), index=False)


def test_samples_in_rows_under_ids_of_proteins_and_above_a_footer(read):
    table = LOGS[:30].set_axis([f"IL{k}" for k in range(30)]).set_axis(TISSUES, axis=1)
    ids = pd.DataFrame([[f"P{k:05}" for k in range(30)]], ["Uniprot ID"], table.index)
    footer = pd.DataFrame([[None] * 30, SHARE[:30]], ["", "LOD"], table.index).astype(object)
    rows = pd.concat([ids, table.T.assign(**{"Plate ID": "first"}), footer])
    assert_holds(read(rows, index_label="Assay"), table)


@pytest.mark.parametrize("measure", ["LFQ intensity ", "Intensity "])
def test_maxquants_zeros_are_missing_and_its_flagged_rows_go(read, log, measure):
    table = (1e4 * COUNTS.mask(COUNTS < 50, 0)).add_prefix(measure)
    flags = {"Reverse": ["+"] + [""] * 299, "Potential contaminant": [""] * 298 + ["+"] * 2}
    adata = read(table.assign(**flags))
    assert_holds(adata, table[1:-2].replace(0, np.nan))
    assert "Dropped the 2 rows marked 'Potential contaminant'" in log.getvalue()
