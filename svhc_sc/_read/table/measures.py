"""Tables whose columns are not one for each sample: one sample's, several measures', long ones."""

from __future__ import annotations

import glob
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, takewhile

import pandas as pd

from ..._adata.columns import listing
from ..._core.runtime.audience import option, option_set, worded
from ..cells.rows import Row
from ..headings import heads_samples, measure_and_sample
from ..names import are_genes

_MOST_DISTINCT_SHARE = 0.75  # of a long table's rows: its genes repeat, and so do its samples
_MOST_KEYS_TRIED = 6  # of a long table's columns of text; genes and samples come first


def how_to_merge(column: str | int, *, has_header: bool = True) -> str:
    options = option_set("sample_columns", column)
    if not has_header:
        options += f", {option_set('header_line', 0)}"
    return worded(
        python=(
            "Merge one column of each sample's file. With `paths` a dict from names to files: "
            f"anndata.concat({{name: sv.read(path, {options}) for name, path in paths.items()}}, "
            "label='sample', index_unique=' of ')."
        ),
        command=(
            f"Merge column {column!r} of each sample's file into one table, with tximport, "
            "edgeR's readDGE or a spreadsheet, and head it with the sample's name."
        ),
    )


def refuse_counters_file(first: Row) -> None:
    """Refuse HTSeq's or STAR's file, by the first row of a table that has no header."""
    if is_stars_start(first):
        holds = "STAR's counts by three rules for the strand"
    elif first.width == 2:
        holds = "one column of values and no header"
    else:
        return
    msg = f"This file is of one sample: it has {holds}. {how_to_merge(2, has_header=False)}"
    raise ValueError(msg)


def is_stars_start(row: Row) -> bool:
    """Its count of unmapped reads is the same by all three rules. Three samples' would differ."""
    return row.name == "N_unmapped" and row.width == 4 and len(set(row.cells[1:])) == 1


def refuse_one_sample(headings: Sequence[str]) -> None:
    """Refuse columns of values that are mostly several measures of one sample."""
    by_sample = _measured_columns(dict(enumerate(headings)))
    measured = [headings[place] for places in by_sample.values() for place in places]
    if len(by_sample) == 1 and 2 * len(measured) > len(headings):
        msg = (
            f"This file is of one sample: {listing(measured, 6)} are measures of it, and not "
            f"samples. {how_to_merge(measured[0])}"
        )
        raise ValueError(msg)


def one_measure(headings: Mapping[int, str]) -> list[int] | None:
    """The columns to read if the samples have several measures each, or else None."""
    by_sample = _measured_columns(headings)
    by_sample.pop("", None)  # totals over all samples
    if len(by_sample) < 2:
        return None
    # Label-free quantification is the measure that proteomics tools make for comparing samples.
    measured = [place for places in by_sample.values() for place in places]
    label_free = [place for place in measured if "lfq" in headings[place].lower()]
    if len(label_free) != len(by_sample):
        refuse_several_columns(headings, by_sample.values())
    return sorted(label_free)


def refuse_several_columns(headings: Mapping[int, str], by_sample: Iterable[list[int]]) -> None:
    """Name a pattern for each kind of column, given those of each sample."""
    groups = [[headings[place] for place in places] for places in by_sample if len(places) > 1]
    if not groups:
        return
    usual_size, _ = Counter(map(len, groups)).most_common(1)[0]
    kinds = zip(*(group for group in groups if len(group) == usual_size), strict=True)
    patterns = [_pattern_for(kind) for kind in kinds]
    msg = (
        f"A sample has several columns, such as {listing(groups[0], 6)}. Choose one kind with "
        f"{option('sample_columns')}: {listing(patterns, 12)}. If all are samples, choose '*'."
    )
    raise ValueError(msg)


def refuse_long(texts: Mapping[str, Sequence[str]], value_headings: Sequence[str]) -> None:
    """Refuse a table in which it takes two columns, both with repeats, to tell the rows apart."""
    bare_measures = [name for name in value_headings if measure_and_sample(name)[1] == ""]
    if len(value_headings) > 1 and not bare_measures:
        return
    keys = pd.DataFrame(texts, dtype=object)
    keys = keys.loc[:, keys.nunique().between(2, _MOST_DISTINCT_SHARE * len(keys))]
    for first, second in combinations(keys.columns[:_MOST_KEYS_TRIED], 2):
        if keys.duplicated([first, second]).any():
            continue
        is_swapped = heads_samples(first) or are_genes(texts[second])
        genes, samples = (second, first) if is_swapped else (first, second)
        values = (bare_measures or value_headings)[0]
        cure = worded(
            python=f"pandas's `pivot(index={genes!r}, columns={samples!r}, values={values!r})`",
            command="tidyr's pivot_wider or a spreadsheet's pivot table",
        )
        msg = (
            f"This is a long table, with a row for each pair of {first!r} and {second!r}. Spread "
            f"it into a column for each sample, with {cure}. In counts, fill the gaps with 0."
        )
        raise ValueError(msg)


def _measured_columns(headings: Mapping[int, str]) -> dict[str, list[int]]:
    """By the rest of their headings, the columns that are different measures of one thing."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for place, heading in headings.items():
        measure, sample = measure_and_sample(heading)
        if measure:
            found[sample][measure] = place
    return {sample: list(own.values()) for sample, own in found.items() if len(own) > 1}


def _pattern_for(headings: Sequence[str]) -> str:
    if len(headings) == 1:
        return headings[0]
    start = _common_start(headings)
    end = _common_start([heading[len(start) :][::-1] for heading in headings])[::-1]
    return f"{glob.escape(start)}*{glob.escape(end)}"


def _common_start(texts: Sequence[str]) -> str:
    agreeing = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in agreeing)
