"""What headings and names say of their columns and rows; the annotations as typed tables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._adata.columns import (
    ABSENT,
    MISSING,
    MOST_LEVELS_SORTED,
    as_categorical,
    categorical,
    check_anndata,
    in_order,
    listing,
    plain_columns,
    to_numbers,
)
from .._adata.input.covariates import DEPTH_COLUMNS
from .._adata.messages import warn
from .cells import is_value, voted_decimal

Column = tuple[str, Sequence[str]]  # a heading, and the cells under it


def _heading_test(pattern: str) -> Callable[[str], bool]:
    """Headings are compared with `pattern` in small letters and without punctuation."""
    compiled = re.compile(pattern)
    return lambda heading: bool(compiled.fullmatch(squashed(heading)))


_UNITS = "sample|cell|barcode|patient|donor|subject|individual|mouse|mice|animal"
_GROUPS = (
    rf"({_UNITS}|batch|plate|lane|run|flowcell|site|litter|cage|family|pair|replicate|rep|group"
    r"|cluster|condition|treatment|genotype|sex|gender)(id|no|nr|num|number)?"
)
_TRAITS = "age|weight|height|bmi|time(point)?|day|hour|dose|stage|grade|rin"
_STATISTICS = (
    "basemean[ab]?|log2?(foldchange|fc)|foldchange|lfcse|logcpm|aveexpr|avgexpr"
    "|(adj)?[pqs]val(ue)?(adj)?|padj|fdr"
)
heads_samples = _heading_test(rf"({_UNITS})(id|name|barcode)?s?")
groups_samples = _heading_test(f"{_GROUPS}|label|class")
describes_samples = _heading_test(f"{_GROUPS}|label|class|{_TRAITS}")
is_maxquant_flag = _heading_test("reverse|decoy|(potential)?contaminant")
is_order = _heading_test(".*sortorder|order|rank")
_is_grouping = _heading_test(_GROUPS)
_is_total = _heading_test(r"(row|grand)?(total|sum|mean|average|median|variance|stdev)s?")
_is_corner = _heading_test(
    rf"(gene|feature|probe|transcript|protein|row|{_UNITS}|)(id|name|symbol|index)?s?|unnamed0"
)
_is_known_id = _heading_test(
    r"(ensembl|entrez|ncbi|hgnc|mgi|refseq|uniprot|locuslink|external|official)?"
    r"(gene|transcript|tx|protein|probe|probeset|feature|locus|tracking)?(short)?"
    r"(id|name|symbol|accession|(bio)?type|description|title)s?"
    r"|entrez(gene)?|locuslink|ensembl|gene|idref|alias(es)?|synonyms?"
)
_is_symbol = _heading_test(
    r"(hgnc|mgi|official|external|pr)?(gene|feature)?(short)?(symbol|name)s?|(pg)?genes?"
)
is_locus = _heading_test(  # a gene's position, length or GC content
    r"chr(om(osome)?)?(scaffold)?(name)?|seqnames?|strand|position|cyto(geneticloc|band)|tss"
    r"|(gene|tx|transcript|chrom|cds)(start|end|stop)(bp)?|(start|end|stop)(pos(ition)?|bp|site)"
    r"|(gene|exon|exonic|transcript|tx|effective|eff|union|coding)*(length|width)(bp|kb)?"
    r"|(gene|exon|tx|eff)(len|size)|len|(percentage)?(gene)?gc(content|percent|pct)"
    r"|gweight|gorder"  # Cluster 3.0's
)
_ID_ENDING = re.compile(r"([_ .]id|[_ .a-z]ID|[_ .a-z]Id)$")
# Whole words of a heading, once "_" stands for its punctuation. The first part only qualifies.
_MEASURE = re.compile(
    r"(?<![^_])((raw|norm|normalized|est|expected|posterior_mean|pme|unique|razor|spectral|ms)_)*"
    r"((read|num)?(count|read)s?|[tc]pm|[fr]pkm(_uq)?|rpm|coverage|isopct|value|expression"
    r"|(max)?lfq|ibaq|intensity|abundance|quantity|peptides|unstranded|stranded_(first|second))"
    r"(_conf_(lo|hi))?(?![^_])"
)
_EDGE = 50  # columns at either end of a table, where the samples' traits may be
# These could be samples too, so they count only after a column of their own kind.
_AFTER_LOCUS, _AFTER_STATISTIC = ("start", "end", "stop", "pos"), ("stat", "t", "B", "F", "LR")

_ORIGINAL_NAME = "original_name"
_SUMMARY_ROW = re.compile(
    r"(X?__?)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"  # HTSeq
    r"|X?_(empty|lowaqual|notaligned|ambiguous_readpair_position)"  # DEXSeq
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"  # STAR
    r"|EWEIGHT|EORDER"  # Cluster 3.0
)
_MONTH = "(jan|feb|mar|mär|mrz|apr|sept?|oct|okt|nov|dec|dez)"
_DATE = re.compile(
    rf"\d\d?[-/. ]+{_MONTH}\.?([-/. ]\d+)?|{_MONTH}[-/ ]\d\d|\d{{4}}-\d\d-\d\d([ T][\d:]+)?"
    r"|\d\d?[/.]\d\d?[/.]\d\d(\d\d)?|\d[.,]\d+E\+\d+",
    re.IGNORECASE,
)
_DAY_NUMBER = re.compile(r"(3[6-9]|4[0-9])\d{3}")  # as Excel counts the days of 1998 to 2036
_PROBE_ID = re.compile(r"ENS[A-Z]*[GT]\d{6,}.*|.*_at|ILMN_\d+|A_\d\d_P\d+|[NX]M_\d+.*")
_GENE_ID = re.compile(rf"{_PROBE_ID.pattern}|(FBgn|WBGene|AT[1-5]G)\d+|Y[A-P][LR]\d{{3}}[WC].*")
_GENE_FAMILY = re.compile(
    r"(CD|RPL|RPS|ZNF|ZFP|SLC|IL|COL|KRT|CCL|CXCL|S100|TMEM|ATP|HOX[A-D]|CYP)\d+[A-Z]?\d*"
    r"|MT-\w+|HLA-\w+|ACTB|GAPDH|B2M|TP53|MYC|LYZ|EGFR",
    re.IGNORECASE,
)
_BARCODE = re.compile(r"[ACGT]{8,}")
_SAMPLE = re.compile(
    r"(GSM|[SED]R[RXS]|TCGA|GTEX|s|sample|cell|patient|donor|subject|mouse|rep|ctrl|control)"
    r"[-_ .]?(\d+|\w+-\w+-.*|\d+[-_. ].*)",
    re.IGNORECASE,
)
_MOST_NAMES_JUDGED = 2000  # set by time
_TRUTH = {"true": True, "false": False}
_LARGEST_EXACT_INTEGER = 2**53


def squashed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def heads_names(heading: str) -> bool:
    return _is_corner(heading) or is_id(heading)


def is_id(heading: str) -> bool:
    return _is_known_id(heading) or bool(_ID_ENDING.search(heading))


def heads_genes(heading: str) -> bool:
    return _is_known_id(heading) and bool(re.search("(?i)gene|prot|symbol|ens", heading))


def is_summary(name: str) -> bool:
    """Totals and means, and the uncounted reads or the weights that some tools list as genes."""
    return _is_total(name) or bool(_SUMMARY_ROW.fullmatch(name))


def measure_in(heading: str) -> str:
    """The words that name a measure, as "LFQ intensity" or "TPM" do."""
    return "_".join(found[0] for found in _MEASURE.finditer("_".join(words_of(heading))))


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def series_of(name: str) -> tuple[str, int]:
    """What "ctl_a" and "ctl_b" share, or "S1" and "S2": the first word, and the number of words."""
    words = words_of(re.sub(r"\d+", "0", name)) or [""]
    return words[0], len(words)


def about_samples(headings: list[str]) -> set[int]:
    """The columns that are no genes. Fly genes have names such as `rin`, so not far inside."""
    edges = {*range(len(headings))[:_EDGE], *range(len(headings))[-_EDGE:]}
    tests = (describes_samples, is_id, is_summary)
    found = {k for k in edges if any(fits(headings[k]) for fits in tests)}
    return found | {k for k, heading in enumerate(headings) if heading in DEPTH_COLUMNS}


def about_genes(headings: list[str], texts: Iterable[int]) -> set[int]:
    """The columns that are no samples. `texts` hold no numbers."""
    words = [squashed(heading) for heading in headings]
    loci = {k for k, heading in enumerate(headings) if is_locus(heading)}
    statistics = {k for k, word in enumerate(words) if re.fullmatch(_STATISTICS, word)}
    others = {k for k, heading in enumerate(headings) if is_id(heading) or is_summary(heading)}
    of_contrasts = {k for k, heading in enumerate(headings) if _has_statistic(heading)}
    n_left = len(headings) - len({0, *texts} | loci | statistics | others | of_contrasts)
    n_means = sum(bool({"mean", "avg"} & {*words_of(headings[k])}) for k in of_contrasts)
    if n_left > max(1, n_means):
        statistics |= of_contrasts  # otherwise they are the data, as fold changes can be
    for k, heading in enumerate(headings):
        is_pair = words[k : k + 2] in (["start", "end"], ["start", "stop"])
        if words[k] in _AFTER_LOCUS and (k - 1 in loci or is_pair):
            loci.add(k)
        elif re.split(r"[_. ]", heading)[0] in _AFTER_STATISTIC and k - 1 in statistics:
            is_between = k + 1 in statistics or k + 1 == len(headings)
            statistics |= {k} if is_between or heading in _AFTER_STATISTIC else set()
    return loci | statistics | others


def _has_statistic(heading: str) -> bool:
    """Such as padj_treated_vs_control, or mean_treated."""
    parts = re.split(r"[\W_]+", heading.lower())
    runs = ("".join(parts[k : k + n]) for n in (1, 2, 3) for k in range(len(parts)))
    return any(re.fullmatch(f"{_STATISTICS}|mean|avg|average|median", run) for run in runs)


def are_barcodes(names: Sequence[str]) -> bool:
    return _mostly(_BARCODE.search, names)


def are_samples(names: Sequence[str]) -> bool:
    return _mostly(_SAMPLE.fullmatch, names) or are_barcodes(names)


def are_genes(names: Sequence[str]) -> bool:
    if _mostly(_GENE_ID.fullmatch, names):
        return True
    # Sorted cells are named CD4 or CD8, and cultures IL2: one family is no evidence.
    families = {re.sub(r"\d.*", "", name.upper()) for name in filter(_GENE_FAMILY.fullmatch, names)}
    return len(families) >= 3


def are_names(cells: Iterable[str]) -> bool:
    """Whether over a fifth are single words that differ. Many probes can share a symbol."""
    cells = list(cells)
    words = {cell for cell in cells if " " not in cell and cell.strip("0123456789.;")}
    return 5 * len(words) > len(cells) and len(words) > min(2, len(cells) - 1)


def are_distinct(cells: Sequence[str]) -> bool:
    return 2 * len({cell for cell in cells if cell.lower() not in MISSING}) > len(cells)


def are_distinct_names(cells: Sequence[str]) -> bool:
    return are_distinct(cells) and are_names(cell for cell in cells if cell.lower() not in MISSING)


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether they are 1, 2, 3 and so on, or the same from 0."""
    start = 0 if len(cells) > 0 and cells[0] == "0" else 1
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _mostly(fits: Callable[[str], object], names: Sequence[str]) -> bool:
    judged = names[:: max(1, len(names) // _MOST_NAMES_JUDGED)]
    return 2 * sum(bool(fits(name)) for name in judged) > len(judged)


def symbols_to_show(adata: AnnData, gene_symbols: str | None) -> str | None:
    """The column of `.var` that the user named, or else one with the names that biologists know."""
    check_anndata(adata)
    if gene_symbols:
        return gene_symbols
    last_resorts = ("Description", _ORIGINAL_NAME)  # GCT files often have them in the first
    columns = plain_columns(adata, "var")
    headed = [x for x in columns if _is_symbol(str(x.name)) or x.name in last_resorts]
    headed.sort(key=lambda x: ("symbol" not in str(x.name).lower(), x.name in last_resorts))
    for values in headed:
        cells = values.dropna().astype(str).tolist()
        if are_names(cells) and not _mostly(_PROBE_ID.fullmatch, cells):
            return str(values.name)
    return None


def annotated(x: np.ndarray, obs: pd.DataFrame, var: pd.DataFrame, notes: list[str]) -> AnnData:
    """Put a table together, and say what is odd about its names."""
    for what, frame in (("gene", var), ("sample", obs)):
        if len(frame.columns) > 0:
            notes.append(f"Kept as {what} annotations: {listing(frame.columns, 15)}.")
    if counts_rows(list(var.index)):
        notes.append("The table has no gene names: its rows are only numbered.")
    for msg in _mangled(list(var.index), "gene names"):
        warn(msg)
    adata = AnnData(x, obs=_with_unique_names(obs, "sample"), var=_with_unique_names(var, "gene"))
    if (symbols := symbols_to_show(adata, None)) in var:
        notes += _mangled(var[symbols].dropna().astype(str).tolist(), f"names in {symbols!r}")
    return adata


def _mangled(names: Sequence[str], where: str) -> list[str]:
    """What to say, if a spreadsheet took some names for dates or numbers."""
    found = list(filter(_DATE.fullmatch, names))
    numbers = list(filter(str.isdigit, names))
    are_ids = 10 * len(numbers) >= len(names) >= 50  # as Entrez's are
    if not are_ids and all(map(_DAY_NUMBER.fullmatch, numbers)):
        found += numbers
    msg = (
        f"{len(found):,} {where} look like dates or numbers: {listing(found, 5)}. Excel does that "
        "to genes such as SEPT2 and MARCH1. Take them from the original file."
    )
    return [msg] if 0 < 2 * len(found) <= len(names) else []


def _with_unique_names(table: pd.DataFrame, what: str) -> pd.DataFrame:
    filled = [name or f"unnamed_{place}" for place, name in enumerate(table.index, 1)]
    if empty := [new for new, old in zip(filled, table.index, strict=True) if not old]:
        warn(f"{len(empty):,} {what}s have an empty name, and were named {listing(empty, 3)}.")
    table = table.set_axis(make_index_unique(pd.Index(filled, dtype=object)))
    if repeated := [name for name, n in Counter(filled).items() if n > 1]:
        warn(
            f"{len(repeated):,} {what} names are repeated: {listing(repeated, 5)}. All were kept, "
            f"the later ones with a suffix such as {repeated[0] + '-1'!r}."
        )
        if _ORIGINAL_NAME not in table:
            table[_ORIGINAL_NAME] = as_categorical(filled)
    return table


def stored_heading(heading: str) -> str:
    """Files cannot hold a slash in a column's name, nor a few names at all."""
    if not heading.strip("._"):
        return "unnamed"
    return "index" if heading == "_index" else heading.replace("/", "_")


def as_frame(columns: Sequence[Column], names: Sequence[str], decimal: str) -> pd.DataFrame:
    # A heading that can stay as it is goes first, so that a changed one cannot take its name.
    stored = pd.Series([stored_heading(heading) for heading, _ in columns], dtype=object)
    order = np.argsort(stored != [heading for heading, _ in columns], kind="stable")
    stored.iloc[order] = make_index_unique(pd.Index(stored.iloc[order], dtype=object), "_")
    typed = {name: _typed(*column, decimal) for name, column in zip(stored, columns, strict=True)}
    return pd.DataFrame(typed, index=pd.Index(names, dtype=object))


def _typed(heading: str, cells: Sequence[str], decimal: str) -> Any:
    absent = MISSING | {"0", "---"} if _is_symbol(heading) else ABSENT
    levels = [cell for cell in dict.fromkeys(cells) if cell.lower() not in absent]
    # Whole numbers name groups if their heading says so, or a leading zero.
    is_grouping = _is_grouping(heading) or is_id(heading)
    are_whole = all(re.fullmatch(r"\d+(\.0)?", level) for level in levels)
    if are_labels := are_whole and (is_grouping or any(re.match(r"0\d", x) for x in levels)):
        cells = [cell.removesuffix(".0") for cell in cells]
        levels = list(dict.fromkeys(level.removesuffix(".0") for level in levels))
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(cells, dtype=object))

    spellings = {level.lower() for level in levels}
    if levels and spellings <= set(_TRUTH):
        truths = pd.array([_TRUTH.get(cell.lower()) for cell in cells], dtype="boolean")
        return truths if truths.isna().any() else truths.to_numpy(bool)

    if not are_labels and "none" not in spellings and all(map(is_value, levels)):
        numbers, is_word = to_numbers(levels, voted_decimal(levels) or decimal)
        if not is_word.any() and not np.isnan(numbers).all():
            numbers = np.where(codes < 0, np.nan, numbers[codes])
            is_whole = (np.abs(numbers) < _LARGEST_EXACT_INTEGER) & (numbers == np.round(numbers))
            return numbers.astype(np.int64) if is_whole.all() else numbers
    order = in_order(levels) if len(levels) <= MOST_LEVELS_SORTED else levels
    return categorical(codes, levels).reorder_categories(pd.Index(order, dtype=object))
