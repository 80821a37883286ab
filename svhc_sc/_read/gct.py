"""The Broad Institute's GCT, versions 1.2 and 1.3."""

from __future__ import annotations

import re
from itertools import islice

from .cells import Cells
from .fields import as_frame
from .layout import Table, without_trailing
from .numbers import implied_decimal

_NOT_AVAILABLE = "-666"  # in the annotations of the Connectivity Map


def is_gct(cells: Cells) -> bool:
    first = next(cells.rows(), None)
    return first is not None and bool(re.fullmatch(r"#1\.[23]", "".join(first.cells)))


def gct_table(cells: Cells) -> Table:
    version, *below = islice(cells.rows(), 3)
    sizes = " ".join(below[0].cells).split() if len(below) == 2 else []
    sizes += ["1", "0"] if version.cells[0] == "#1.2" or len(sizes) == 2 else []
    if len(sizes) != 4 or not all(size.isdecimal() for size in sizes):
        msg = (
            "In a GCT file, line 2 gives the numbers of rows and samples, and in version 1.3 also "
            "those of their annotations. Line 3 is the header. Mend them."
        )
        raise ValueError(msg)
    n_rows, n_samples, n_about_rows, n_about_samples = map(int, sizes)
    headings, n_leading = without_trailing(below[1].cells), 1 + n_about_rows
    found = sum(1 for _ in cells.rows()) - 3 - n_about_samples, len(headings) - n_leading
    if found != (n_rows, n_samples) or not (n_rows and n_samples):
        msg = (
            f"Line 2 of this GCT file promises {n_rows:,} rows and {n_samples:,} samples, but it "
            f"has {found[0]:,} and {found[1]:,}. If it was cut short, download it again. If you "
            "edited it, mend line 2."
        )
        raise ValueError(msg)
    about = Table(headings, lambda: islice(cells.rows(), 3, 3 + n_about_samples), cells.sep)
    columns = (
        (x.cells[0], ["" if y == _NOT_AVAILABLE else y for y in x.cells[n_leading : len(headings)]])
        for x in about.rows()
    )
    return Table(
        headings,
        lambda: islice(cells.rows(), 3 + n_about_samples, None),
        cells.sep,
        n_leading,
        as_frame(columns, n_samples, implied_decimal(cells.sep)),
    )
