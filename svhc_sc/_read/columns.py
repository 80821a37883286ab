"""Which way round a table is, which column holds its names, and which columns are samples.

Samples are columns of one kind. Where the numbers are of several kinds, by their values or by a
repeated pattern of headings, the samples are taken only if they are beyond doubt.
"""

from __future__ import annotations

import glob
import operator
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import chain, combinations, compress, permutations
from os.path import commonprefix
from typing import NoReturn

import numpy as np
import pandas as pd

from .._adata.columns import listing
from .._core.runtime.audience import option, option_set, worded
from . import names
from .cells import Source, is_number
from .names import are_genes, are_samples, heads_names, measure_in, series_of, words_of
from .sheet import EXACTLY, LOOSELY, WITHIN, best_match
from .table import Table, one_sample

_FEWEST_ROWS_COUNTED = 5  # a sample's first values could be 1, 2, 3 by chance
_MANY = 1000  # more than most studies have samples, and fewer than most have genes
_FAR_WIDER = 5  # times as many columns as rows
_MOST_KEYS_TRIED = 6  # of a long table's columns; genes and samples come first
_WIDEST_LONG = 30  # columns of numbers
_MOST_LISTED = 6  # columns or kinds in a message
# The numbers below are by trial, on real tables and those of the tests.
_WILD, _WILD_IN_FEW_ROWS = 20, 1000  # times the usual column's scale
_LONGER_TAIL = 5  # times, of the 95th percentile over the median
_FEW_ROWS, _ROWS_FOR_PROFILE = 10, 50
_MOSTLY, _HARDLY = 0.8, 0.2  # of a share or a correlation
_ROUNDING = 1e-4  # of a total, as it is written


def settle_direction(table: Table, sheets: list[Source]) -> list[int] | None:
    """Set the request's `transpose`. Return the columns of samples, if a sheet names them."""
    request = table.request
    if request.sample_columns is not None or table.is_standard:
        return None
    texts = set(table.text_columns)
    numeric = [k for k in range(table.n_leading, len(table.headings)) if k not in texts]
    if numeric[:1] == [0] and heads_names(table.headings[0]):
        numeric = numeric[1:]
    headings = [table.headings[place] for place in numeric]
    match = None if request.transpose else best_match(sheets, headings, (EXACTLY, LOOSELY, WITHIN))
    n_named = 0 if match is None else len(match.rows)
    if n_named < 2:  # one name can match by chance
        _refuse_long(table, numeric)
    if request.transpose:
        return None

    # A few headings may match since they are genes, and the sheet has a column of knockouts.
    may_name_rows = sheets and 2 * n_named <= len(numeric)
    for place, cells in table.columns({0, *texts} if may_name_rows else ()).items():
        down = None if names.counts_rows(cells) else best_match(sheets, cells, (EXACTLY, LOOSELY))
        if down and len(down.rows) > n_named and 2 * down.n_matched >= len(cells):
            request.notes.append("The sheet names the table's rows, so they are the samples.")
            request.transpose = True
            if request.names_column is None and len(down.rows) == down.n_matched:  # not donors
                request.names_column = table.label(place)
            return None
    if match is not None and n_named >= 2:
        keys = {place: key for place, key in zip(numeric, match.keys, strict=True) if key}
        return _named_by_sheet(table, keys, is_part=match.form == WITHIN)
    if request.names_column is None and (why := _why_transposed(table, numeric)):
        request.notes.append(f"The samples are in rows: {why}.")
        request.transpose = True
    return None


def _named_by_sheet(table: Table, keys: dict[int, str], *, is_part: bool) -> list[int]:
    """The columns that the sheet names, and the rest of their series: it may be incomplete."""
    named = _label_free(table, list(keys))
    by_sample = defaultdict(list)
    for place in named:
        by_sample[keys[place]].append(place)
    if is_part and (several := [own for own in by_sample.values() if len(own) > 1]):
        _refuse_kinds(table, "A sample has several columns", zip(*several, strict=False))

    def family(place: int) -> tuple[object, str]:
        return series_of(table.headings[place]), measure_in(table.headings[place])

    families, aside = set(map(family, named)), _annotation_columns(table)
    unnamed = [k for k in range(1, len(table.headings)) if k not in aside and k not in keys]
    if others := [table.headings[k] for k in unnamed if family(k) not in families]:
        note = f"The sheet does not name {listing(others, 8)}, so they are no samples."
        table.request.notes.append(note)
    return sorted(named + [place for place in unnamed if family(place) in families])


def _why_transposed(table: Table, numeric: list[int]) -> str:
    """Two signs that the samples are in rows, if nothing is against it. One sign is refused."""
    place = min(table.text_columns, default=0)
    corner, rows = table.headings[place], table.columns([place])[place]
    columns = [table.headings[k] for k in numeric]
    of_genes = [label for label, _ in table.annotations if names.heads_genes(label)]
    if are_genes(rows) or are_samples(columns) or (table.annotations and not of_genes):
        return ""
    has_few_rows = len(rows) < max(len(columns), _MANY)
    signs = {
        f"its columns are named like genes ({listing(columns[:3])})": are_genes(columns),
        f"its columns are described by {listing(of_genes)}": bool(of_genes),
        f"its rows are named like samples ({listing(rows[:3])})": are_samples(rows),
        f"its rows are headed {corner!r}": names.heads_samples(corner) and has_few_rows,
    }
    found = list(compress(signs, signs.values()))
    # Genes have classes and families too, so these only confirm another sign.
    traits = [x for k, x in enumerate(table.headings) if k != place and names.describes_samples(x)]
    if found and traits:
        found.append(f"its rows are described by {listing(traits, 3)}")
    if len(found) > 1:
        return ", and ".join(found[:2])

    if len(columns) >= max(_MANY, _FAR_WIDER * len(rows)):
        found.append(f"it has {len(columns):,} columns and only {len(rows):,} rows")
    sums = np.nansum(table.numbers[:, numeric], axis=1)
    are_shares = any(0.9 * x < np.median(sums) <= sums.max() < 1.01 * x for x in (1, 100))
    if are_shares and has_few_rows and min(len(rows), len(columns)) >= _FEW_ROWS:
        found.append("each of its rows holds shares of one whole")
    if found:
        msg = (
            f"The table seems to have samples in rows: {found[0]}. Pass "
            f"{option_set('transpose', True)}. If the rows are genes, confirm their column with "
            f"{option('names_column')}."
        )
        raise ValueError(msg)
    return ""


def _refuse_long(table: Table, numeric: list[int]) -> None:
    """Refuse a table in which it takes several columns, all with repeats, to tell rows apart."""
    labels = [str(table.label(place)) for place in numeric]
    if not 0 < len(labels) <= _WIDEST_LONG or (len(labels) > 1 and are_samples(labels)):
        return
    headings = {k: table.headings[k] for k in numeric}
    grouping = [k for k, x in headings.items() if names.groups_samples(x) or names.is_id(x)]
    places = sorted({0, *table.text_columns, *grouping})
    keys = pd.DataFrame({str(table.label(k)): cells for k, cells in table.columns(places).items()})
    values = [label for label in labels if label not in keys]
    measures = [label for label in values if measure_in(label) == "_".join(words_of(label))]
    sizes = keys.nunique()
    repeating = sizes.index[sizes.between(2, _MOSTLY * len(keys))][:_MOST_KEYS_TRIED]
    for key in chain(combinations(repeating, 2), combinations(repeating, 3)) if values else ():
        # Genes and their exons tell rows apart too, but few genes have all exons.
        is_crossed = len(keys) >= _MOSTLY * sizes[list(key)].prod()
        if keys.duplicated(key).any() or not (is_crossed or measures or len(values) == 1):
            continue
        is_swapped = names.heads_samples(key[0]) or are_genes(keys[key[1]].tolist())
        genes = key[is_swapped]
        samples = [label for label in key if label != genes]
        pivot = f"index={genes!r}, columns={samples!r}, values={(measures or values)[0]!r}"
        cure = worded(python=f"pandas's `pivot({pivot})`", command="a spreadsheet's pivot table")
        msg = (
            f"This is a long table, with a row for each combination of {listing(key)}. Spread it "
            f"into a column for each sample, with {cure}. In counts, fill the gaps with 0. If it "
            f"has such columns already, name them in {option('sample_columns')}."
        )
        raise ValueError(msg)


def find_columns(table: Table, chosen: list[int] | None) -> tuple[int | None, list[int]]:
    """The column of names, and those of values. `chosen` are those that a sheet names."""
    request = table.request
    dropped = _places(table, request.drop_columns, "drop_columns")
    aside = _annotation_columns(table)
    if request.sample_columns is not None:
        chosen = _matching(table, request.sample_columns, aside)
    if chosen is not None:
        first_holds_values = 0 in chosen and not heads_names(table.headings[0])
        values = set(chosen) - dropped
    else:
        first_holds_values = 0 not in aside and _first_holds_values(table, aside)
        values = set(range(len(table.headings))) - aside
    names_place = _find_names(table, dropped, first_holds_values=first_holds_values)
    if names_place is not None:
        values -= {names_place} if first_holds_values else {names_place, 0}
    if not values:
        msg = (
            f"No column holds values: {listing(table.headings, 15)} are all names or annotations. "
            f"If some are samples, name them in {option('sample_columns')}."
        )
        raise ValueError(msg)
    is_settled = chosen is not None or table.is_standard
    return names_place, sorted(values) if is_settled else _label_free(table, sorted(values))


def _label_free(table: Table, places: list[int]) -> list[int]:
    """Label-free quantification is the measure that proteomics tools make for comparing samples."""
    found = [place for place in places if "lfq" in measure_in(table.headings[place])]
    return found if len(found) > 1 else places


def _annotation_columns(table: Table) -> set[int]:
    """The columns that hold no values, by their text, their headings or the user's word."""
    request, texts, headings = table.request, table.text_columns, table.headings
    aside = {*range(table.n_leading), *_places(table, request.drop_columns, "drop_columns")}
    if table.is_standard:
        return aside
    if table.n_first >= _FEWEST_ROWS_COUNTED:
        aside |= {k for k, x in enumerate(table.preview) if names.counts_rows(x[: table.n_first])}
    if request.transpose:
        return aside.union(texts, names.about_samples(headings))
    return aside.union(texts, names.about_genes(headings, texts))


def _places(table: Table, columns: Sequence[str | int] | None, name: str) -> set[int]:
    """Each is a heading, or else a position from 1, or a range of positions."""
    places: set[int] = set()
    for column in columns or ():
        ends = re.fullmatch(r"([1-9]\d*)(?:-(\d+))?", str(column))
        if isinstance(column, str) and column in table.headings:
            places.update(k for k, heading in enumerate(table.headings) if heading == column)
        elif ends and int(ends[1]) <= (last := int(ends[2] or ends[1])) <= len(table.headings):
            places.update(range(int(ends[1]) - 1, last))
        else:
            msg = (
                f"{option(name)}: there is no column {column!r}. Give a heading, or a position "
                f"from 1. The headings are: {listing(table.headings, 15)}."
            )
            raise ValueError(msg)
    return places


def _matching(table: Table, wanted: Sequence[str | int], aside: set[int]) -> list[int]:
    """Each is a column, or else a pattern for the headings of columns that are not text."""
    texts = set(table.text_columns)
    headings = {k: heading for k, heading in enumerate(table.headings) if k not in texts}
    places: set[int] = set()
    for item in wanted:
        is_pattern = str(item) not in table.headings and not re.fullmatch(r"\d+(-\d+)?", str(item))
        # The first kind that fits any heading counts: as a regular expression, "S*" would fit all.
        for fits in (fnmatchcase, operator.contains, _fits_expression) if is_pattern else ():
            if found := {k for k, heading in headings.items() if fits(heading, str(item))}:
                found = (found - aside) or found  # "S*" does not mean "Start"
                break
        else:
            found = _places(table, [item], "sample_columns")
        places |= found
    return sorted(places)


def _fits_expression(heading: str, pattern: str) -> bool:
    with suppress(re.error):
        return any(found[0] for found in re.finditer(pattern, heading))
    return False


def _find_names(table: Table, dropped: set[int], *, first_holds_values: bool) -> int | None:
    """The first column, unless it is plainly something else and another one has names."""
    given = table.request.names_column
    if given is not None:
        wants_none = str(given) == "0" and given not in table.headings
        return None if wants_none else min(_places(table, [given], "names_column"))
    if table.is_standard:
        return 0

    heading, first = table.headings[0], table.preview[0]
    counts_rows = names.counts_rows(first[: table.n_first])
    is_unheaded_numbers = not heading and np.mean([cell.isdigit() for cell in first]) > _MOSTLY
    is_numbering = is_unheaded_numbers or names.is_order(heading) or counts_rows
    has_repeats = 2 * len(set(first)) <= len(first)
    if first_holds_values or is_numbering or has_repeats or names.is_locus(heading) or 0 in dropped:
        texts = [place for place in table.text_columns if place > 0 and place not in dropped]
        found = [place for place in texts if names.are_distinct_names(table.preview[place])]
        if counts_rows:  # then names of several words or of digits are better than none
            headed = [k for k, own in enumerate(table.headings) if k and own and heads_names(own)]
            found += [place for place in headed if names.are_distinct(table.preview[place])]
        if found:
            return found[0]
    if first_holds_values or 0 in dropped:
        which = f", {heading!r}," if heading else ""
        msg = (
            f"The table has no column of names: the first one{which} holds "
            f"{'annotations' if 0 in dropped else 'values'} such as {listing(first[:3])}. "
            f"Add the names, or pass {option_set('names_column', 0)} to number the rows. "
            f"If these are the names, pass {option_set('names_column', 1)}."
        )
        raise ValueError(msg)
    return 0


def _first_holds_values(table: Table, aside: set[int]) -> bool:
    """Whether the first column is one more of values. Whole numbers may be ids too."""
    heading, first = table.headings[0], table.preview[0]
    if 2 * sum(map(is_number, first)) <= len(first):
        return False
    if 2 * sum(is_number(cell) and not cell.isdigit() for cell in first) > len(first):
        return True
    if heads_names(heading) and table.request.header_line != 0:
        return False
    others = [place for place in range(1, len(table.headings)) if place not in aside]
    in_series = series_of(heading) in {series_of(table.headings[place]) for place in others}
    if in_series or len(set(first)) < _MOSTLY * len(first):  # counts repeat more than ids
        return True
    own = table.numbers[:, 0]
    if np.isnan(own).any() or (np.diff(own) > 0).all() or not others:
        return False
    return not any(mask[0] for mask in _unlike(table.numbers[:, [0, *others]], slice(1, None)))


def samples_among(table: Table, places: list[int], values: np.ndarray) -> list[int]:
    """Those of the columns at `places` that are of the samples' kind. `values` are theirs."""
    request = table.request
    if request.transpose:  # genes differ in scale, so only a sign can give a trait away
        is_trait = _is_only_signed(values) & (len(places) >= _FEW_ROWS)
        is_trait[1:-1] = False
        return list(compress(places, ~is_trait)) if request.drop_columns is None else places

    headings = [table.headings[place] for place in places]
    series = pd.factorize(pd.Series(map(series_of, headings)))[0]
    n_kin = np.bincount(series)[series]
    is_data = (n_kin > 1) | ~np.isnan(values).all(axis=0)
    _refuse_measures(table, list(compress(places, is_data)), values[:, is_data])
    if request.drop_columns is not None or not is_data.any():
        return places

    # Of the longest series the last, since annotations mostly come first.
    usual = series == series[n_kin == n_kin.max()][-1] if n_kin.max() > 1 else is_data
    is_foreign, is_odd = _unlike(values, usual)
    is_total = is_sum(values.T)
    # A failed library is unlike the others too, but it is named like them.
    is_sample = np.isin(series, series[is_data & ~is_foreign & ~is_odd]) & ~is_total
    is_other = is_data & ~is_sample
    if not is_other.any():
        return list(compress(places, is_sample))

    # Beside other numbers, a column that is named unlike the samples may be a reference or a mean.
    is_sure = is_sample & ((n_kin > 1) | [bool(re.search(r"\d", x)) for x in headings])
    is_stray = is_total | (is_foreign & (n_kin == 1))
    if not ((is_sure | is_stray)[is_data].all() and is_sure.sum() > 2 * is_other.sum()):
        is_main = is_sure if 2 * is_sure.sum() > is_sample.sum() else is_sample
        others = pd.Series(places)[is_data & ~is_main].groupby(series[is_data & ~is_main]).agg(list)
        kinds = [list(compress(places, is_main)), *sorted(others, key=len, reverse=True)]
        _refuse_kinds(table, "The columns of numbers are of several kinds", kinds)
    unlike = listing(compress(headings, is_other), 8)
    request.notes.append(f"Numbers of another kind are in {unlike}.")
    return list(compress(places, is_sample))


def is_sum(values: np.ndarray) -> np.ndarray:
    """Whether each row is the sum of all the others. Among a few numbers, that can be chance."""
    totals = values.sum(axis=0, where=~np.isnan(values))
    found = np.isclose(2 * values[:, 0], totals[0], rtol=_ROUNDING)
    found[found] = np.isclose(2 * values[found], totals, rtol=_ROUNDING).all(axis=1)
    are_enough = min(values.shape) > 1 and len(values) > 3 and values.size > _ROWS_FOR_PROFILE
    return found & (are_enough and found.sum() == 1 and totals.any())


def _unlike(values: np.ndarray, usual: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """Which columns hold another sort of number than the `usual` ones, and which are only odd."""
    frame = pd.DataFrame(values)
    sizes = frame.abs().where(np.isfinite(values) & (values != 0))
    own = pd.DataFrame({"scale": sizes.median(), "zeros": (frame == 0).mean()})
    own["negatives"] = (frame < 0).mean()
    own["fractions"] = (sizes > np.floor(sizes)).sum() / sizes.count()
    theirs = own.iloc[usual].quantile(0.5, interpolation="lower")
    ratio = (own.scale / theirs.scale).to_numpy()
    if len(values) < _FEW_ROWS:
        return ratio > _WILD_IN_FEW_ROWS, ratio < 1 / _WILD_IN_FEW_ROWS

    is_foreign = (own.fractions > _MOSTLY) & (theirs.fractions == 0)
    is_foreign |= (own.fractions == 0) & (theirs.fractions > _MOSTLY)
    is_constant = (frame.min() == frame.max()) & (sizes.count() >= _FEW_ROWS)
    is_foreign |= is_constant & ~is_constant[usual].any()

    # Samples agree on which genes are high, however deep they are.
    likeness = np.zeros(len(own))
    is_odd = np.zeros(len(own), dtype=bool)
    if len(values) >= _ROWS_FOR_PROFILE:
        ranks = frame.rank(pct=True)
        ranks = (ranks - ranks.mean()).fillna(0).to_numpy()
        others = np.repeat(ranks[:, usual].sum(axis=1, keepdims=True), len(own), axis=1)
        others[:, usual] -= ranks[:, usual]
        norms = np.linalg.norm(ranks, axis=0) * np.linalg.norm(others, axis=0)
        likeness = (ranks * others).sum(axis=0) / np.maximum(norms, 1e-12)
        is_odd |= (own.zeros == 0) & (theirs.zeros > _HARDLY)
        is_odd |= (own.negatives == 0) & (frame.max() <= 1) & (theirs.negatives > _HARDLY)
    agreement = np.median(likeness[usual])
    strays = (likeness < _MOSTLY * agreement) | (agreement < 0.5)
    is_foreign |= strays & ((ratio > _WILD) | _is_only_signed(values))
    is_odd |= (ratio < 1 / _WILD) | ((likeness < _HARDLY) & (agreement > _MOSTLY))
    is_blank = (own.zeros == 1) | (own.zeros > theirs.zeros + _HARDLY)  # as a failed library is
    return np.asarray(is_foreign), np.asarray(is_odd & strays & ~is_blank)


def _is_only_signed(values: np.ndarray) -> np.ndarray:
    """Whether a column often has either sign, while no other is ever negative."""
    shares = (values < 0).mean(axis=0)
    is_alone = np.count_nonzero(shares) == 1 and len(values) >= _FEW_ROWS
    return (shares > _HARDLY) & (shares < _MOSTLY) & is_alone


def _refuse_measures(table: Table, places: list[int], values: np.ndarray) -> None:
    """Refuse several measures of each sample, or of one."""
    headings = [table.headings[place] for place in places]
    for kinds in sorted(_patterns(headings), key=lambda x: -sum(map(len, x.values()))):
        if _are_measures(kinds, values):
            columns = ([places[k] for k in own] for own in kinds.values())
            _refuse_kinds(table, "A sample has several columns", columns)
    by_measure, owners = defaultdict(list), set()
    for place, heading in zip(places, headings, strict=True):
        if measure := measure_in(heading):
            by_measure[measure].append(place)
            owners.add(frozenset(words_of(heading)) - set(words_of(measure)))
    if len(owners) == 1 and len(by_measure) > max(1, len(places) / 2):
        labels = [table.label(own[0]) for own in by_measure.values()]
        raise ValueError(one_sample(f"the measures {listing(labels, _MOST_LISTED)}", labels[0]))
    if sum(len(own) > 1 for own in by_measure.values()) > 1:
        _refuse_kinds(table, "The columns are of several measures", by_measure.values())


def _patterns(headings: list[str]) -> Iterator[dict[str, list[int]]]:
    """Beginnings, or endings, that each come with the same names; and their columns by name."""
    for step in (1, -1):
        columns: dict[str, dict[str, int]] = defaultdict(dict)
        for k, words in enumerate(words_of(heading)[::step] for heading in headings):
            for cut in range(len(words)):
                columns["_".join(words[:cut][::step])]["_".join(words[cut:])] = k
        bare = columns.pop("", {})
        grids: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(dict)
        for tag, by_name in columns.items():
            rests = tuple(sorted(by_name))
            if all(name in bare for name in rests):  # as in "S1" and "S1_sd"
                grids[rests][""] = [bare[name] for name in rests]
            grids[rests][tag] = [by_name[name] for name in rests]
        yield from (kinds for rests, kinds in grids.items() if min(len(rests), len(kinds)) > 1)


def _are_measures(kinds: dict[str, list[int]], values: np.ndarray) -> bool:
    """Treatments and time points make a pattern too, but their values are alike."""
    if len(set(map(measure_in, kinds))) > 1 or {"mean", "avg", "median", "stdev"} & set(kinds):
        return True
    if len(kinds) > _WIDEST_LONG or len({re.sub(r"\d+", "", tag) for tag in kinds}) < len(kinds):
        return False
    stacked = np.column_stack([values[:, own].ravel() for own in kinds.values()])
    judged = stacked[:: 1 + len(stacked) // _MANY]
    if len(values) >= _FEW_ROWS and any(_unlike(judged, slice(None))[0]):
        return True
    if len(values) < _ROWS_FOR_PROFILE or not (stacked > np.floor(stacked)).any():
        return False  # counts can differ in all of the following, by their depth alone

    # A bound is on one side of its value in every row. Logs and p-values have another shape.
    pairs = permutations(stacked.T, 2)
    if any((a < b).sum() > _ROWS_FOR_PROFILE and not (a > b).any() for a, b in pairs):
        return True
    positive = pd.DataFrame(stacked).where(stacked > 0)
    if positive.notna().mean().min() < _MOSTLY:
        return False  # ratios, and sparse data, need not agree between groups
    tails = positive.quantile(0.95) / positive.median()
    first_two = (pd.DataFrame(values[:, own[:2]]) for own in kinds.values())
    within = max(pair.corr("spearman").iloc[0, 1] for pair in first_two)
    are_unrelated = within > _MOSTLY and positive.corr("spearman").min().min() < _HARDLY
    return bool(are_unrelated or tails.max() > _LONGER_TAIL * tails.min())


def _refuse_kinds(table: Table, why: str, kinds: Iterable[Sequence[int]]) -> NoReturn:
    """Offer each kind as a pattern if one fits just its columns, or else by name or position."""
    offers = []
    for places in map(sorted, filter(None, kinds)):
        headings = [table.headings[place] for place in places]
        start = commonprefix(headings)  # noqa: RUF071
        end = commonprefix([x[len(start) :][::-1] for x in headings])[::-1]  # noqa: RUF071
        pattern = f"{glob.escape(start)}*{glob.escape(end)}"
        wanted: list[str | int] = [table.label(place) for place in places]
        if len(places) > 1 and _matching(table, [pattern], set()) == places:
            wanted = [pattern]
        elif len(places) > _MOST_LISTED:
            runs = np.split(np.add(places, 1), 1 + np.flatnonzero(np.diff(places) > 1))
            wanted = [f"{run[0]}-{run[-1]}" if len(run) > 1 else int(run[0]) for run in runs]
        offer = option_set("sample_columns", wanted)
        offers.append(offer if headings[0] in wanted else f"{offer} for {listing(headings, 2)}")
    msg = (
        f"{why}. Choose the samples: {'; or '.join(offers[: 2 * _MOST_LISTED])}. "
        f"If all are samples, pass {option_set('sample_columns', ['*'])}."
    )
    raise ValueError(msg)
