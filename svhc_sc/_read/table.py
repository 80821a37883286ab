"""The layout of a table: its header, the rows that annotate it, and its body."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from .._adata.columns import MISSING, listing, to_numbers
from .._core.runtime.audience import option, option_set, worded
from .cells import FIELD, GEO_LINE, N_LAST_ROWS, Request, Row, common_width, is_number, is_text
from .names import are_distinct_names, describes_samples, groups_samples, heads_names, series_of

# The layout is judged by this many cells of the first rows, but by no more or fewer rows than so.
_CELLS_JUDGED, _FEWEST_ROWS_JUDGED, _MOST_ROWS_JUDGED = 20_000, 10, 300
_WIDEST_TITLE = 4  # the cells that a title's own commas may cut it into
_MOST_COLUMNS_JUDGED = 200  # more would not change what kind a row is
_MOST_CURED = 20  # a message spells out a cure for at most this many words or lines


@dataclass(eq=False)
class Table:
    request: Request
    rows: list[Row]  # of the body, with a cell for each heading
    headings: list[str]  # one for each column, that of the names too
    annotations: Sequence[tuple[str, list[str]]]  # rows that describe the columns, by their labels
    n_leading: int  # the first columns, that are known to hold no values
    is_standard: bool = False  # whether its format says that all other columns are samples
    null: str = ""  # that format's word for a missing annotation

    def __post_init__(self) -> None:
        width, missing = len(self.headings), self.request.missing
        self.rows = [_fitted(row, width) for row in self.rows if _is_in_body(row, width)]
        if not self.rows:
            msg = "There is no row of numbers after the header."
            raise ValueError(msg)
        # The columns are judged by the cells of the first and last rows.
        self.n_first = n_first = min(_n_rows_judged(width), len(self.rows))
        judged = self.rows[:n_first] + self.rows[n_first:][-min(n_first, N_LAST_ROWS) :]
        cells = np.array([row.cells for row in judged], dtype=object)
        numbers, is_word = to_numbers(cells.ravel(), ".,", missing)
        self.preview: list[list[str]] = cells.T.tolist()  # by column
        self.numbers = numbers.reshape(cells.shape)
        wordy = np.flatnonzero(is_word.reshape(cells.shape).any(axis=0)).tolist()
        self.text_columns = [k for k in wordy if is_text(self.preview[k], missing)]
        self._heading_counts = Counter(self.headings)

    def label(self, place: int) -> str | int:
        """What an option would call a column: its heading if that is enough, or its position."""
        heading = self.headings[place]
        return heading if heading and self._heading_counts[heading] == 1 else place + 1

    def columns(self, places: Iterable[int]) -> dict[int, list[str]]:
        """The text of a few columns. It is "" in the rows that `read_values` has emptied."""
        found: dict[int, list[str]] = {place: [] for place in places}
        last = max(found, default=0)
        for row in self.rows if found else ():
            cells = row.text.split(FIELD, last + 1)
            for place, column in found.items():
                column.append(cells[place].strip() if row.text else "")
        return found


def find_table(rows: list[Row], request: Request) -> Table:
    if unwanted := set(map(str, request.skip_rows or ())):  # line numbers, or else first cells
        n_lines = rows[-1].line if rows else 0
        lines = {int(key) for key in unwanted if key.isdecimal() and 1 <= int(key) <= n_lines}
        names = {key for key in unwanted if not key.isdecimal()}
        found = {row.line: row.name for row in rows if row.line in lines or row.name in names}
        if absent := unwanted - {*map(str, lines), *(names & set(found.values()))}:
            msg = (
                f"{option('skip_rows')}: there is no row {listing(sorted(absent))}. "
                "Give a line number from 1, or the text of a row's first cell."
            )
            raise ValueError(msg)
        request.notes.append(f"Skipped the rows {listing((x[:40] for x in found.values()), 8)}.")
        rows = [row for row in rows if row.line not in found]
    if rows and request.header_line is None:
        if re.fullmatch(r"#1\.[23]", "".join(rows[0].cells)):
            return _gct_table(rows, request)
        if GEO_LINE.match(rows[0].name):
            return _series_table(rows, request)
    table = _plain_table(rows, request)
    if request.header_line == 0 and request.sample_columns is None:
        _refuse_stars_file(table.rows[0])
    return table


def _is_in_body(row: Row, width: int) -> bool:
    if row.text[0].isalnum():  # as nearly all rows begin
        return True
    if not row.name:
        return not all(cell.lower() in MISSING for cell in row.cells)
    return not _is_remark(row, width)


def _fitted(row: Row, width: int) -> Row:
    """The row without its empty cells beyond `width`. Any other misfit is refused."""
    n_extra = row.width - width
    if n_extra == 0:
        return row
    text, *extra = row.text.rsplit(FIELD, max(n_extra, 0))
    if n_extra > 0 and not "".join(extra).strip():
        row.rewrite(text)
        return row

    from openpyxl.utils import get_column_letter

    cells = without_trailing(row.cells) if n_extra > 0 else row.cells
    stray = f": cell {get_column_letter(len(cells))}{row.line} holds {cells[-1][:40]!r}"
    msg = (
        f"Line {row.line} ({row.name[:40]!r}) has {len(cells)} fields, but the table has "
        f"{width}{stray * (n_extra > 0)}. Mend it, leave it out with "
        f"{option_set('skip_rows', [row.line])}, or check {option('sep')}."
    )
    raise ValueError(msg)


def _gct_table(rows: list[Row], request: Request) -> Table:
    sizes = " ".join(rows[1].cells).split() if len(rows) > 2 else []
    if rows[0].name == "#1.2" or len(sizes) == 2:
        sizes += ["1", "0"]
    if len(sizes) != 4 or not all(size.isdecimal() for size in sizes):
        msg = "Line 2 of a GCT file gives its size, in 2 or 4 numbers, above the header. Mend it."
        raise ValueError(msg)
    n_rows, n_samples, n_about_rows, n_about_samples = map(int, sizes)
    headings, body = without_trailing(rows[2].cells), rows[3 + n_about_samples :]
    n_found = len(headings) - 1 - n_about_rows
    n_skipped = len(request.skip_rows or ())  # line 2 may have counted them
    if not (0 < len(body) <= n_rows <= len(body) + n_skipped and 0 < n_samples == n_found):
        msg = (
            f"Line 2 of this GCT file promises {n_rows:,} rows and {n_samples:,} samples, but it "
            f"has {len(body):,} and {n_found:,}. Download it again, or mend line 2."
        )
        raise ValueError(msg)
    about = [(row.name, row.cells + [""] * len(headings)) for row in rows[3 : 3 + n_about_samples]]
    return Table(request, body, headings, about, 1 + n_about_rows, is_standard=True, null="-666")


def _series_table(rows: list[Row], request: Request) -> Table:
    """GEO's series matrix: lines that describe the samples, and then a table."""
    marks = {row.name.lower() for row in rows}
    if "!series_matrix_table_begin" in marks and "!series_matrix_table_end" not in marks:
        msg = "This GEO series matrix was cut short: its table does not end. Download it again."
        raise ValueError(msg)
    table = [row for row in rows if not GEO_LINE.match(row.name)]
    if len(table) < 2:
        msg = (
            "This GEO series matrix describes its samples, but holds no values, as is usual for "
            "sequencing. Download the counts from the study's supplementary files, and pass this "
            f"file as {option('samples')}."
        )
        raise ValueError(msg)
    headings = without_trailing(table[0].cells)
    about = [(field, ["", *values]) for field, values in sample_fields(rows)]
    if about and len(about[0][1]) != len(headings):
        msg = (
            f"This GEO series matrix describes {len(about[0][1]) - 1:,} samples, but its table has "
            f"{len(headings) - 1:,}. Download it again, or remove the lines that begin with '!'."
        )
        raise ValueError(msg)
    return Table(request, table[1:], headings, about, n_leading=1, is_standard=True)


def sample_fields(rows: list[Row]) -> list[tuple[str, list[str]]]:
    """In a series matrix, each characteristic is a field of its own, before the other fields."""
    lines = [row.cells for row in rows if row.name.lower().startswith("!sample_")]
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


def _plain_table(rows: list[Row], request: Request) -> Table:
    """A table of no known format, whose header has to be found."""
    header_line, body = request.header_line, _ValueRows(rows, request.missing)
    top = [] if header_line == 0 else _top_rows(body, header_line)
    named = (row for row in top if row.line == header_line)
    header = _likeliest_header(top, body) if header_line is None else next(named, None)
    headings = _headings(header, body)

    annotations = []
    n_leading = 0
    for row in top:
        may_be_title = row.is_comment or row.width != body.width
        may_be_title |= body.width <= _WIDEST_TITLE and not describes_samples(row.name)
        is_title = may_be_title and header is not None and row.line < header.line
        if row is header or is_title or not any(body.values_of(row)):
            continue
        cells = [*row.cells, *[""] * len(headings)]
        label_place = _n_empty_first(row)
        if label_place in body.numeric:
            annotations.append((f"line_{row.line}", cells))
        else:
            annotations.append((cells[label_place].lstrip("#"), cells))
            if label_place > 0:  # as Metabolon has it: the samples begin right of the labels
                n_leading = max(n_leading, label_place + 1)
    below = [row for row in body.all_rows if not top or row.line > top[-1].line]
    return Table(request, below, headings, annotations, n_leading)


class _ValueRows:
    """What a table's rows of values look like, for telling the other rows from them."""

    def __init__(self, rows: list[Row], missing: frozenset[str]) -> None:
        first = list(islice((x for x in rows if not _is_remark(x, x.width)), _MOST_ROWS_JUDGED))
        width = common_width(first)
        cure = f"If the separator is odd, pass {option('sep')}."
        if width == 0:
            msg = f"Found no table with several columns. {cure}"
            raise ValueError(msg)
        last = [row for row in rows[-N_LAST_ROWS:] if row.line > first[-1].line]
        usual = [row for row in first + last if row.width == width]
        below_header = usual[len(usual) // 2 :][-_n_rows_judged(width) :]
        cells = np.array([row.cells for row in below_header], dtype=object)
        numbers, is_word = to_numbers(cells.ravel(), ".,", missing)
        n_numbers = (~np.isnan(numbers)).reshape(cells.shape).sum(axis=0)
        self.missing = missing
        self.numeric = np.flatnonzero(n_numbers > is_word.reshape(cells.shape).sum(axis=0))
        # In each usual row, the number of cells up to the last that is filled. Ascending.
        self.n_used = np.sort([row.text.rstrip(FIELD + " ").count(FIELD) + 1 for row in usual])

        margin = 0  # empty columns at the left, which are cut off
        if not any(cells[:, 0]):
            margin = min(map(_n_empty_first, filter(self.has_numbers, usual)), default=0)
            for row in rows:
                row.rewrite(row.text.split(FIELD, margin)[-1])
            rows = [row for row in rows if row.text.strip(FIELD + " ")]
        self.all_rows, self.width, self.columns = rows, width - margin, cells.T[margin:].tolist()
        self.numeric = self.numeric[self.numeric > margin][:_MOST_COLUMNS_JUDGED] - margin
        self.n_used -= margin
        if len(self.numeric) == 0:
            msg = f"Found no row of numbers. {cure}"
            raise ValueError(msg)

    def values_of(self, row: Row) -> list[str]:
        shift = max(self.n_used[-1] - row.width, 0)  # R's header lacks the first cell
        return [row.cells[place - shift] for place in self.numeric if place >= shift]

    def has_numbers(self, row: Row) -> bool:
        numbers, is_word = to_numbers(self.values_of(row), ".,", self.missing)
        return bool(np.count_nonzero(~np.isnan(numbers)) > np.count_nonzero(is_word))

    def has_text(self, row: Row) -> bool:
        return is_text(self.values_of(row), self.missing)

    def is_spanned_by(self, row: Row) -> bool:
        """Spreadsheets pad a title with empty cells."""
        values = self.values_of(row)
        is_too_long = row.is_comment and len(without_trailing(row.cells)) > self.width
        if is_too_long or row.width < self.n_used[-1] - 1:
            return False
        return 2 * sum(cell.lower() not in MISSING for cell in values) >= len(values)


def without_trailing(cells: list[str]) -> list[str]:
    """Spreadsheets pad rows with empty cells."""
    n_used = max((place + 1 for place, cell in enumerate(cells) if cell), default=0)
    return cells[:n_used]


def _n_rows_judged(width: int) -> int:
    return int(np.clip(_CELLS_JUDGED // width, _FEWEST_ROWS_JUDGED, _MOST_ROWS_JUDGED))


def _is_remark(row: Row, width: int) -> bool:
    """A name may begin like a comment. Then its row is whole, and ends in or is mostly numbers."""
    if not row.is_comment:
        return False
    if row.width < width:
        return True
    numbers, is_word = to_numbers(row.cells[1:width], ".,")
    is_number = ~np.isnan(numbers)
    end = slice(len(numbers) // 2, None)  # annotations mostly come first
    ends_in_numbers = is_number[end].any() and not is_word[end].any()
    return not (ends_in_numbers or is_number.sum() > is_word.sum())


def _n_empty_first(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def _top_rows(body: _ValueRows, header_line: int | None) -> list[Row]:
    """The rows that span the table above its values: the header, and any annotations."""
    top: list[Row] = []
    has_header = False
    for row in body.all_rows:
        if row.name == "#":  # NumPy begins a header with "# ", which is no cell
            row = Row(row.line, row.text.replace(FIELD, "", 1))
        if header_line is not None and row.line <= header_line:
            is_top = row.line == header_line or (not row.name and body.is_spanned_by(row))
        elif _holds_values(row, body, has_header=has_header) or len(top) > _MOST_ROWS_JUDGED:
            break
        else:
            is_top = body.is_spanned_by(row) or (has_header and row.width >= body.width)
        if is_top:
            top.append(row)
            has_header = has_header or row.line == header_line or _may_be_header(row)

    if header_line is not None and header_line not in [each.line for each in top]:
        msg = f"{option_set('header_line', header_line)} is empty, or not in the file."
        raise ValueError(msg)
    if not top:
        _refuse_stars_file(row)
        if row.width == 2:
            raise ValueError(one_sample("one column of values and no header", 2, has_header=False))
        cure = f"{option_set('header_line', row.line)}, or {option_set('header_line', 0)} for none"
        msg = f"Line {row.line} may be a header of numbers, or data without a header. Pass {cure}."
        raise ValueError(msg)

    # A row of numbers that has no name, or one like "age", is an annotation only in company.
    n_sure = sum(body.has_text(each) or groups_samples(each.name) for each in top)
    while len(top) > 1 and top[-1].line != header_line and not body.has_text(top[-1]):
        name = top[-1].name
        if name and (n_sure > 1 or groups_samples(name) or heads_names(name)):
            break
        if top[-1].width < body.width and not any(map(_may_be_header, top[:-1])):
            break  # R's header, of numbers
        top.pop()
    return top


def _may_be_header(row: Row) -> bool:
    return not row.is_comment or heads_names(row.name)


def _holds_values(row: Row, body: _ValueRows, *, has_header: bool) -> bool:
    """Whether the row is surely a gene's."""
    if row.width < body.width or _is_remark(row, body.width):
        return False
    if not row.name or (has_header and describes_samples(row.name)):
        return False
    if has_header:
        is_corner = heads_names(row.name) and not any(body.values_of(row))  # as pandas writes it
        return not (is_corner or body.has_text(row))
    return body.has_numbers(row) and body.is_spanned_by(row) and not heads_names(row.name)


def _likeliest_header(top: list[Row], body: _ValueRows) -> Row:
    """The row that also heads the columns of annotations, and tells the samples apart."""

    def rank(row: Row) -> tuple[int, ...]:
        values = body.values_of(row)
        headed = row.cells[1:] if row.width >= body.n_used[-1] else row.cells
        n_annotations_headed = sum(map(bool, headed)) - sum(map(bool, values))
        has_corner = heads_names(row.name)
        # Titles stand above the header, and annotations mostly below it.
        order = -row.line if has_corner else row.line
        return n_annotations_headed, len(set(values)), not row.is_comment, has_corner, order

    spanning = [row for row in top if body.is_spanned_by(row)]
    return max([row for row in spanning if _may_be_header(row)] or spanning[-1:], key=rank)


def _headings(header: Row | None, body: _ValueRows) -> list[str]:
    used = body.n_used.tolist()
    if header is None:
        return ["", *(f"column_{place}" for place in range(1, used[-1]))]
    names = without_trailing(header.cells)
    is_padded = header.width >= used[-1]
    n_used = used[-2] if is_padded and len(used) > 2 else used[-1]  # a stray cell is no column

    if len(names) == n_used - 1 and names[0]:
        lacks_last = _lacks_last_heading(names, body.columns, is_padded=is_padded)
        return [*names, ""] if lacks_last else ["", *names]
    if len(names) > body.width or (len(names) < n_used and not is_padded):
        msg = (
            f"The header, line {header.line}, has {len(names)} names for {n_used - 1} columns of "
            f"values. Mend it, or name the right line with {option('header_line')}."
        )
        raise ValueError(msg)
    return names  # a cell beyond them is reported with its row


def _lacks_last_heading(names: list[str], columns: list[list[str]], *, is_padded: bool) -> bool:
    """One heading is missing. R leaves out the first, so it takes evidence that it is the last."""
    named = [place for place, name in enumerate(names) if name and heads_names(name)]
    n_over_text = sum(is_text(columns[place]) for place in named)
    n_over_text_if_shifted = sum(is_text(columns[place + 1]) for place in named)
    if is_padded and n_over_text > n_over_text_if_shifted:
        return True
    first, last = columns[0], columns[len(names)]
    if is_text(first) or heads_names(names[-1]) or not (is_text(last) and are_distinct_names(last)):
        return False
    is_like_a_sample = series_of(names[-1]) in map(series_of, names[:-1])
    could_be_row_numbers = all(cell.isdigit() for cell in first) and len(set(first)) == len(first)
    return is_padded or is_like_a_sample or not could_be_row_numbers


def one_sample(holds: str, column: str | int, *, has_header: bool = True) -> str:
    """What to say of a file that is to be merged with the other samples' files."""
    options = option_set("sample_columns", column) + ("" if has_header else ", header_line=0")
    return f"This file is of one sample: it has {holds}. " + worded(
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


def _refuse_stars_file(first: Row) -> None:
    """Its count of unmapped reads is the same by all three rules. Three samples' would differ."""
    if first.name == "N_unmapped" and first.width == 4 and len(set(first.cells[1:])) == 1:
        raise ValueError(one_sample("STAR's counts by three rules", 2, has_header=False))


def describe_bad_cells(
    table: Table, places: list[int], is_bad: np.ndarray, names: list[str]
) -> str:
    """The first bad cell, all columns that have one, and the options that would settle them."""
    rows = np.flatnonzero(is_bad.any(axis=1))
    lines = [table.rows[row].line for row in rows]
    labels = [table.label(places[k]) for k in np.flatnonzero(is_bad.any(axis=0))]
    words: dict[str, None] = {}
    for row in rows:
        cells = table.rows[row].cells
        words |= dict.fromkeys(cells[place] for place in compress(places, is_bad[row]))
        if len(words) > _MOST_CURED:
            break
    place = places[np.argmax(is_bad[rows[0]])]
    heading = f" ({table.headings[place]!r})" if table.headings[place] else ""
    text = (
        f"Row {names[rows[0]]!r} (line {lines[0]}), column {place + 1}{heading}: "
        f"{next(iter(words))[:40]!r} is not a number."
    )
    is_all = len(labels) == len(places)
    if (n_bad := np.count_nonzero(is_bad)) > 1:
        where = "every column of values" if is_all else f"columns {listing(labels, len(labels))}"
        text += f" There are {n_bad:,} such cells, in {where}."
    if all(map(is_number, words)):
        return f"{text} Use one decimal mark, or pass {option('decimal')}."
    text += " Mend them." if n_bad > 1 else " Mend it."
    if len(words) <= _MOST_CURED:
        cure = option_set("na_values", [*sorted(table.request.missing), *words])
        text += f" To count them as missing, pass {cure}."
    if len(rows) <= _MOST_CURED:
        text += f" To leave out rows, add {option_set('skip_rows', lines)}."
    if not is_all:
        text += f" To keep columns as annotations, add {option_set('drop_columns', labels)}."
    return text
