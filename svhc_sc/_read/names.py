"""The names of genes and samples: what they look like, and what can be wrong with them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._adata.columns import as_categorical, check_anndata, listing, plain_columns
from .._adata.messages import warn
from .cells.numbers import MISSING
from .headings import is_symbol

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
_GENE_ID = re.compile(
    rf"{_PROBE_ID.pattern}|FBgn\d+|WBGene\d+|AT[1-5]G\d{{5}}"
    r"|Y[A-P][LR]\d{3}[WC].*"
)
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


def is_summary_row(name: str) -> bool:
    """Some tools list uncounted reads, or the samples' weights, as if they were genes."""
    return bool(_SUMMARY_ROW.fullmatch(name))


def is_sample(name: str) -> bool:
    return bool(_SAMPLE.fullmatch(name) or _BARCODE.search(name))


def are_barcodes(names: Sequence[str]) -> bool:
    return _mostly(_BARCODE.search, names)


def stem(name: str) -> str:
    """What the members of a numbered series share."""
    return re.sub(r"\d+", "0", name)


def first_word(name: str) -> str:
    """What "ctl_a" and "ctl_b" share, or "S1" and "S2"."""
    return re.split(r"[\W_]", stem(name).casefold())[0]


def are_samples(names: Sequence[str]) -> bool:
    return _mostly(is_sample, names)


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


def symbol_column(columns: Iterable[pd.Series]) -> str | None:
    """The one with the names that biologists know, if there is one."""
    last_resorts = ("Description", _ORIGINAL_NAME)  # GCT files often have them in the first
    headed = [x for x in columns if is_symbol(str(x.name)) or x.name in last_resorts]
    headed.sort(key=lambda x: ("symbol" not in str(x.name).lower(), x.name in last_resorts))
    for values in headed:
        cells = values.dropna().astype(str).tolist()
        if are_names(cells) and not _mostly(_PROBE_ID.fullmatch, cells):
            return str(values.name)
    return None


def symbols_to_show(adata: AnnData, gene_symbols: str | None) -> str | None:
    """The column of `.var` that the user named, or else one that is headed like symbols."""
    check_anndata(adata)
    return gene_symbols or symbol_column(plain_columns(adata, "var"))


def check_gene_names(genes: list[str], var: pd.DataFrame, notes: list[str]) -> None:
    """Point out names that a spreadsheet took for dates or numbers."""
    if found := _mangled(genes):
        warn(_describe_mangled(found, "gene names"))
    heading = symbol_column(values for _, values in var.items())
    if heading is not None and (found := _mangled(var[heading].dropna().astype(str).tolist())):
        notes.append(_describe_mangled(found, f"names in {heading!r}"))


def named(table: pd.DataFrame, names: Sequence[str], what: str) -> pd.DataFrame:
    """`table`, indexed by names that are unique and not empty."""
    filled = [name or f"unnamed_{place}" for place, name in enumerate(names, 1)]
    if empty := [new for new, old in zip(filled, names, strict=True) if not old]:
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


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether they are 1, 2, 3 and so on, or the same from 0."""
    start = 0 if len(cells) > 0 and cells[0] == "0" else 1
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _mostly(fits: Callable[[str], object], names: Sequence[str]) -> bool:
    judged = names[:: max(1, len(names) // _MOST_NAMES_JUDGED)]
    return 2 * sum(bool(fits(name)) for name in judged) > len(judged)


def _mangled(names: Sequence[str]) -> list[str]:
    found = list(filter(_DATE.fullmatch, names))
    numbers = list(filter(str.isdigit, names))
    are_ids = 10 * len(numbers) >= len(names) >= 50  # as Entrez's are
    if not are_ids and all(map(_DAY_NUMBER.fullmatch, numbers)):
        found += numbers
    return found if 2 * len(found) <= len(names) else []


def _describe_mangled(found: Sequence[str], where: str) -> str:
    return (
        f"{len(found):,} {where} look like dates or numbers: {listing(found, 5)}. Excel does that "
        "to genes such as SEPT2 and MARCH1. Take them from the original file."
    )
