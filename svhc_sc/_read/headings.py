"""What a column's heading says that it holds."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .._adata.input.depth import DEPTH_COLUMNS

_UNITS = "sample|cell|barcode|patient|donor|subject|individual|mouse|mice|animal"
_CORNER = re.compile(
    rf"(gene|feature|probe|transcript|protein|row|{_UNITS}|)(id|name|symbol|index)?s?|unnamed0"
)
_SAMPLE_CORNER = re.compile(rf"({_UNITS})(id|name|barcode)?s?")
_ID = re.compile(
    r"(ensembl|entrez|ncbi|hgnc|mgi|refseq|uniprot|locuslink|external|official)?"
    r"(gene|transcript|tx|protein|probe|probeset|feature|locus|tracking)?(short)?"
    r"(id|name|symbol|accession|(bio)?type|description|title)s?"
    r"|entrez(gene)?|locuslink|ensembl|gene|idref|alias(es)?|synonyms?"
)
_ID_ENDING = re.compile(r"([_ .]id|[_ .a-z]ID|[_ .a-z]Id)$")
_SYMBOL = re.compile(
    r"(hgnc|mgi|official|external|pr)?(gene|feature)?(short)?(symbol|name)s?|(pg)?genes?"
)
_ORDER = re.compile(r".*sortorder|order|rank")
_PLACE = re.compile(
    r"chr(om(osome)?)?(scaffold)?(name)?|seqnames?|strand|position|cyto(geneticloc|band)|tss"
    r"|(gene|tx|transcript|chrom|cds)(start|end|stop)(bp)?|(start|end|stop)(pos(ition)?|bp|site)"
    r"|(gene|exon|exonic|transcript|tx|effective|eff|union|coding)*(length|width)(bp|kb)?"
    r"|(gene|exon|tx|eff)(len|size)|len|(percentage)?(gene)?gc(content|percent|pct)"
    r"|gweight|gorder"  # Cluster 3.0's
)
_STATISTIC = (
    "basemean[ab]?|log2?(foldchange|fc)|foldchange|lfcse|logcpm|aveexpr|avgexpr"
    "|(adj)?[pqs]val(ue)?(adj)?|padj|fdr"
)
_SUMMARY = re.compile(r"(row|grand)?(total|sum|mean|average|median|variance|stdev)s?")
_TRAIT = re.compile(r"age|weight|height|bmi|time(point)?|day|hour|dose|stage|grade|rin")
_CLASS = re.compile(r"label|class")
_GROUPING = re.compile(
    rf"({_UNITS}|batch|plate|lane|run|flowcell|site|litter|cage|family|pair|replicate|rep|group"
    r"|cluster|condition|treatment|genotype|sex|gender)(id|no|nr|num|number)?"
)
# Whole words of a heading, once "_" stands for its punctuation. The first part only qualifies.
_MEASURE = re.compile(
    r"(?<![^_])((raw|norm|normalized|est|expected|posterior_mean|pme|unique|razor|spectral|ms)_)*"
    r"((read|num)?(count|read)s?|[tc]pm|[fr]pkm(_uq)?|rpm|coverage|isopct|value|expression"
    r"|(max)?lfq|ibaq|intensity|abundance|quantity|peptides|unstranded|stranded_(first|second))"
    r"(_conf_(lo|hi))?(?![^_])"
)
_EDGE = 50  # columns
# These could be samples too, so they count only after a column of their own kind.
_AFTER_PLACE, _AFTER_STATISTIC = ("start", "end", "stop", "pos"), ("stat", "t", "B", "F", "LR")


def heads_names(heading: str) -> bool:
    return bool(_CORNER.fullmatch(_squashed(heading))) or is_id(heading)


def heads_samples(heading: str) -> bool:
    return bool(_SAMPLE_CORNER.fullmatch(_squashed(heading)))


def is_id(heading: str) -> bool:
    return bool(_ID.fullmatch(_squashed(heading)) or _ID_ENDING.search(heading))


def is_place(heading: str) -> bool:
    return bool(_PLACE.fullmatch(_squashed(heading)))


def is_order(heading: str) -> bool:
    return bool(_ORDER.fullmatch(_squashed(heading)))


def is_symbol(heading: str) -> bool:
    return bool(_SYMBOL.fullmatch(_squashed(heading)))


def is_summary(heading: str) -> bool:
    return bool(_SUMMARY.fullmatch(_squashed(heading)))


def is_grouping(heading: str) -> bool:
    """Whether whole numbers under it are labels."""
    return bool(_GROUPING.fullmatch(_squashed(heading))) or is_id(heading)


def groups_samples(heading: str) -> bool:
    return bool(_GROUPING.fullmatch(_squashed(heading)) or _CLASS.fullmatch(_squashed(heading)))


def describes_samples(heading: str) -> bool:
    return groups_samples(heading) or bool(_TRAIT.fullmatch(_squashed(heading)))


def measure_and_sample(heading: str) -> tuple[str, str]:
    """The words that name a measure, as "LFQ intensity" or "TPM" do, and the other words."""
    words = re.sub(r"[\W_]+", "_", heading.lower())
    measure = "_".join(found[0] for found in _MEASURE.finditer(words))
    others = _MEASURE.sub("", words).split("_")
    return measure, "_".join(filter(None, others))


def about_samples(headings: list[str]) -> set[int]:
    """The columns that are no genes. Fly genes have names such as `rin`, so not far inside."""
    found = set()
    for place, heading in enumerate(headings):
        at_edge = min(place, len(headings) - 1 - place) < _EDGE
        is_known = at_edge and (describes_samples(heading) or is_id(heading) or is_summary(heading))
        if is_known or heading in DEPTH_COLUMNS:
            found.add(place)
    return found


def about_genes(headings: list[str], texts: Iterable[int]) -> set[int]:
    """The columns that are no samples. `texts` hold no numbers."""
    words = [_squashed(heading) for heading in headings]
    places = {k for k, heading in enumerate(headings) if is_place(heading)}
    statistics = {k for k, word in enumerate(words) if re.fullmatch(_STATISTIC, word)}
    others = {k for k, heading in enumerate(headings) if is_id(heading) or is_summary(heading)}
    of_contrasts = {k for k, heading in enumerate(headings) if _has_statistic(heading)}
    if len(headings) - len({0, *texts} | places | statistics | others | of_contrasts) > 1:
        statistics |= of_contrasts  # otherwise they are the data, as fold changes can be
    for k, heading in enumerate(headings):
        is_pair = words[k : k + 2] in (["start", "end"], ["start", "stop"])
        if words[k] in _AFTER_PLACE and (k - 1 in places or is_pair):
            places.add(k)
        elif re.split(r"[_. ]", heading)[0] in _AFTER_STATISTIC and k - 1 in statistics:
            is_between = k + 1 in statistics or k + 1 == len(headings)
            statistics |= {k} if is_between or heading in _AFTER_STATISTIC else set()
    return places | statistics | others


def _has_statistic(heading: str) -> bool:
    """Such as padj_treated_vs_control, or mean_treated."""
    parts = re.split(r"[\W_]+", heading.lower())
    runs = ("".join(parts[k : k + n]) for n in (1, 2, 3) for k in range(len(parts)))
    return any(re.fullmatch(f"{_STATISTIC}|mean|avg|average|median", run) for run in runs)


def _squashed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())
