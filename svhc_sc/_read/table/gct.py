"""The Broad Institute's GCT, versions 1.2 and 1.3."""

from __future__ import annotations

import re
from itertools import islice

from ..cells.rows import Source, without_trailing
from .model import Table

_NULL = "-666"  # in the annotations of the Connectivity Map


def is_gct(source: Source) -> bool:
    first = next(source.rows(), None)
    return first is not None and bool(re.fullmatch(r"#1\.[23]", "".join(first.cells)))


def gct_table(source: Source, missing: frozenset[str], n_skipped: int) -> Table:
    """`n_skipped` rows were left out, and may have been counted on line 2."""
    rows = source.rows()
    version, *below = islice(rows, 3)
    sizes = " ".join(below[0].cells).split() if len(below) == 2 else []
    if version.name == "#1.2" or len(sizes) == 2:
        sizes += ["1", "0"]
    if len(sizes) != 4 or not all(size.isdecimal() for size in sizes):
        msg = (
            "In a GCT file, line 2 gives the numbers of rows and samples, and in version 1.3 also "
            "those of their annotations. Line 3 is the header. Mend them."
        )
        raise ValueError(msg)
    n_rows, n_samples, n_about_rows, n_about_samples = map(int, sizes)

    top = [below[1], *islice(rows, n_about_samples)]
    headings = without_trailing(top[0].cells)
    n_leading = 1 + n_about_rows
    n_rows_found = sum(1 for _ in rows)
    n_samples_found = len(headings) - n_leading
    has_its_rows = 0 < n_rows_found <= n_rows <= n_rows_found + n_skipped
    if not (has_its_rows and 0 < n_samples == n_samples_found):
        msg = (
            f"Line 2 of this GCT file promises {n_rows:,} rows and {n_samples:,} samples, but it "
            f"has {n_rows_found:,} and {n_samples_found:,}. If it was cut short, download it "
            "again. If you edited it, mend line 2."
        )
        raise ValueError(msg)
    about = [(row.name, [*row.cells, *[""] * len(headings)]) for row in top[1:]]
    return Table(
        source, headings, top[-1].line, missing, about, n_leading, is_standard=True, null=_NULL
    )
