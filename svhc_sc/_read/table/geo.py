"""GEO's series matrix: lines that describe the samples, and then a table."""

from __future__ import annotations

from collections import Counter
from itertools import islice, takewhile

from ..._core.runtime.audience import option
from ..cells.rows import Row, Source, without_trailing
from ..cells.text import GEO_LINE
from .model import Table

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"


def is_series_matrix(source: Source) -> bool:
    return len(_description(source)) > 0


def series_table(source: Source, missing: frozenset[str]) -> Table:
    has_begun = any(row.name.lower() == _BEGIN for row in _description(source))
    if has_begun and not any(row.name.lower() == _END for row in source.last_rows):
        msg = f"This GEO series matrix was cut short: it has no line {_END}. Download it again."
        raise ValueError(msg)
    top = list(islice((row for row in source.rows() if not GEO_LINE.match(row.name)), 2))
    if len(top) < 2:
        msg = (
            "This GEO series matrix describes its samples, but holds no values, as is usual for "
            "sequencing. Download the counts from the study's supplementary files, and pass this "
            f"file as {option('samples')}."
        )
        raise ValueError(msg)
    headings = without_trailing(top[0].cells)
    about = [(field, ["", *values]) for field, values in sample_fields(source)]
    if about and len(about[0][1]) != len(headings):
        msg = (
            f"This GEO series matrix describes {len(about[0][1]) - 1:,} samples, but its table has "
            f"{len(headings) - 1:,}. Download it again, or remove the lines that begin with '!'."
        )
        raise ValueError(msg)
    return Table(source, headings, top[0].line, missing, about, n_leading=1, is_standard=True)


def sample_fields(source: Source) -> list[tuple[str, list[str]]]:
    """Each characteristic is a field of its own, before the other fields."""
    lines = [row.cells for row in _description(source) if row.name.lower().startswith("!sample_")]
    n_samples = max((len(without_trailing(line)) - 1 for line in lines), default=0)
    traits: dict[str, list[str]] = {}
    seen: Counter[tuple[str, int]] = Counter()
    others = []
    for label, *cells in lines:
        field = label[len("!sample_") :]
        values = (cells + [""] * n_samples)[:n_samples]
        if not field.startswith("characteristics"):
            others.append((field, values))
            continue
        channel = field.removeprefix("characteristics").removesuffix("_ch1")
        # A sample that lacks one has its later ones a line higher, so go by each cell's own tag.
        for sample, value in enumerate(values):
            if not value:
                continue
            tag, colon, text = value.partition(":")
            name, text = (tag.strip() + channel, text.strip()) if colon else (field, value)
            seen[name, sample] += 1
            if seen[name, sample] > 1:
                name += f"_{seen[name, sample]}"
            traits.setdefault(name, [""] * n_samples)[sample] = text
    return [*traits.items(), *others]


def _description(source: Source) -> list[Row]:
    return list(takewhile(lambda row: GEO_LINE.match(row.name), source.rows()))
