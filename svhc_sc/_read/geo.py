"""GEO's series matrix: lines that describe the samples, and then a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile

from .._core.runtime.audience import option
from .cells import GEO_LINE, Cells, Row
from .fields import as_frame
from .layout import Table, without_trailing

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"


def is_series_matrix(cells: Cells) -> bool:
    first = next(cells.rows(), None)
    return first is not None and bool(GEO_LINE.match(first.cells[0]))


def series_table(cells: Cells) -> Table:
    def rows() -> Iterator[Row]:
        return (row for row in cells.rows() if not GEO_LINE.match(row.cells[0]))

    marks = {row.cells[0].lower() for row in cells.rows() if row.is_comment}
    if _BEGIN in marks and _END not in marks:
        msg = f"This GEO series matrix was cut short: it has no line {_END}. Download it again."
        raise ValueError(msg)
    if len(top := list(islice(rows(), 2))) < 2:
        msg = (
            "This GEO series matrix describes its samples, but holds no values, as is usual for "
            "sequencing. Download the counts from the study's supplementary files, and pass this "
            f"file as {option('samples')}."
        )
        raise ValueError(msg)
    headings = without_trailing(top[0].cells)
    columns = sample_columns(cells)
    if columns and len(columns[0][1]) != len(headings) - 1:
        msg = (
            f"This GEO series matrix describes {len(columns[0][1]):,} samples, but its table has "
            f"{len(headings) - 1:,}. Download it again, or remove the lines that begin with '!'."
        )
        raise ValueError(msg)
    about = as_frame(columns, len(headings) - 1, ".")
    return Table(headings, lambda: islice(rows(), 1, None), cells.sep, 1, about)


def sample_columns(cells: Cells) -> list[tuple[str, list[str]]]:
    """Each characteristic is a column of its own, before the other fields."""
    top = takewhile(lambda row: GEO_LINE.match(row.cells[0]), cells.rows())
    lines = [row.cells for row in top if row.cells[0].lower().startswith("!sample_")]
    n_samples = max((len(without_trailing(line)) - 1 for line in lines), default=0)
    traits: dict[str, list[str]] = {}
    seen: Counter[tuple[str, int]] = Counter()
    others = []
    for field, *values in lines:
        field, values = field[len("!sample_") :], (values + [""] * n_samples)[:n_samples]
        if not field.startswith("characteristics"):
            others.append((field, values))
            continue
        channel = field.removeprefix("characteristics").removesuffix("_ch1")
        # A sample that lacks one has its later ones a line higher, so go by each cell's own tag.
        for sample, value in enumerate(values):
            tag, colon, text = value.partition(":")
            name, text = (tag.strip() + channel, text.strip()) if colon else (field, value)
            if value:
                seen[name, sample] += 1
                name += f"_{seen[name, sample]}" * (seen[name, sample] > 1)
                traits.setdefault(name, [""] * n_samples)[sample] = text
    return [*traits.items(), *others]
