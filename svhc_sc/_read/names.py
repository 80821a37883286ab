"""The names of genes and samples: what they look like, and what can be wrong with them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd
from anndata.utils import make_index_unique

from .._adata.columns import as_categorical, listing
from .._adata.messages import warn
from .headings import ORIGINAL_NAME, heads_samples

_COUNTER_ROW = re.compile(
    r"(X?__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_MONTH = "(jan|feb|mar|mär|mrz|apr|sept?|oct|okt|nov|dec|dez)"
_DATE = re.compile(
    rf"\d\d?[-/. ]+{_MONTH}\.?([-/. ]\d+)?|{_MONTH}[-/ ]\d\d|\d{{4}}-\d\d-\d\d([ T][\d:]+)?"
    r"|\d\d?[/.]\d\d?[/.]\d\d(\d\d)?|\d[.,]\d+E\+\d+",
    re.IGNORECASE,
)
_DAY_NUMBER = re.compile(r"(3[6-9]|4[0-9])\d{3}")  # as Excel counts the days of 1998 to 2036
_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{6,}.*|.*_at|ILMN_\d+|FBgn\d+|WBGene\d+|AT[1-5]G\d{5}|[NX]M_\d+.*"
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
_MANY_COLUMNS = 1000


def is_counter_row(name: str) -> bool:
    """HTSeq and STAR list the reads that they gave to no gene as if they were genes."""
    return bool(_COUNTER_ROW.fullmatch(name))


def is_sample(name: str) -> bool:
    return bool(_SAMPLE.fullmatch(name) or _BARCODE.search(name))


def are_barcodes(names: Sequence[str]) -> bool:
    return 2 * sum(bool(_BARCODE.search(name)) for name in names) > len(names)


def stem(name: str) -> str:
    """What the members of a numbered series share."""
    return re.sub(r"\d+", "0", name)


def why_transposed(corner: str, rows: Sequence[str], columns: Sequence[str]) -> str | None:
    """The evidence that the rows are samples, if there is none against it."""
    if _are_genes(rows) or _are_samples(columns):
        return None
    if _are_genes(columns):
        return f"its columns are named like genes ({listing(columns[:3])})"
    if _are_samples(rows):
        return f"its rows are named like samples ({listing(rows[:3])})"
    if heads_samples(corner) and len(columns) > len(rows):
        return f"its rows are headed {corner!r}"
    if len(columns) >= max(_MANY_COLUMNS, 5 * len(rows)):
        return f"it has {len(columns):,} columns and only {len(rows):,} rows"
    return None


def mangled(names: Sequence[str]) -> list[str]:
    """Those that a spreadsheet took for dates or numbers."""
    found = [name for name in names if _DATE.fullmatch(name)]
    if 10 * sum(name.isdigit() for name in names) < len(names) or len(names) < 50:
        days = [name for name in names if _DAY_NUMBER.fullmatch(name)]
        found += days if len(days) == sum(name.isdigit() for name in names) else []
    return found if 2 * len(found) <= len(names) else []


def describe_mangled(found: Sequence[str], where: str) -> str:
    return (
        f"{len(found):,} {where} look like dates or numbers: {listing(found, 5)}. Excel does that "
        "to genes such as SEPT2 and MARCH1. Take them from the original file."
    )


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
        if ORIGINAL_NAME not in table:
            table[ORIGINAL_NAME] = as_categorical(filled)
    return table


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether they are 1, 2, 3 and so on, or the same from 0."""
    start = 0 if cells and cells[0] == "0" else 1
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _are_samples(names: Sequence[str]) -> bool:
    return 2 * sum(map(is_sample, names)) > len(names)


def _are_genes(names: Sequence[str]) -> bool:
    if 2 * sum(bool(_GENE_ID.fullmatch(name)) for name in names) > len(names):
        return True
    # Sorted cells are named CD4 or CD8, and cultures IL2: one family is no evidence.
    families = {re.sub(r"\d.*", "", x.upper()) for x in names if _GENE_FAMILY.fullmatch(x)}
    return len(families) >= 3
