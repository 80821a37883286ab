"""Telling sets of modules apart. Any two have the labels "1" and "2", and often the same key."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from hashlib import sha256

_DIGITS = 16  # hexadecimal, and far more than one AnnData's results need


def fingerprint(genes_by_label: Mapping[str, Iterable[object]]) -> str:
    """A short text that is the same only if each label has the same genes."""
    content = {label: sorted(map(str, genes)) for label, genes in genes_by_label.items()}
    text = json.dumps(content, sort_keys=True)
    return sha256(text.encode()).hexdigest()[:_DIGITS]
