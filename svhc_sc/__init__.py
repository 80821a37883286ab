"""Statistically validated hierarchical clustering for scanpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, get, metrics, pl, pp, tl
    from ._read import read
    from ._report import report

__all__ = ["datasets", "get", "metrics", "pl", "pp", "read", "report", "tl"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line can answer without scanpy and numba."""
    if name in ("read", "report"):
        # These two are functions, each in a private package of its name.
        package = import_module(f"{__name__}._{name}")
        return getattr(package, name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    msg = f"module {__name__!r} has no attribute {name!r}"
    raise AttributeError(msg)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
