"""Preprocessing. It changes the AnnData's values."""

from ._normalize_bulk import normalize_bulk

__all__ = ["normalize_bulk"]
