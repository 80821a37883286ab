"""Types of the arguments that several public functions take."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from os import PathLike
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


# `anndata.acc` is missing from some supported versions, so its classes are known by their fields.
class MatrixAccessor(Protocol):
    """An accessor from `anndata.acc`, such as `A.layers["counts"]`."""

    @property
    def k(self) -> str | None: ...


class SlicedAccessor(Protocol):
    """The same with all its rows and columns taken, such as `A.layers["counts"][:, :]`."""

    @property
    def acc(self) -> object: ...

    @property
    def idx(self) -> object: ...


# Which matrix to read: "X", "raw", "layers.<key>", "obsm.<key>", or an accessor for one of these.
Use: TypeAlias = str | MatrixAccessor | SlicedAccessor

# The name of a boolean column, a boolean array, or a list of names.
MaskLike: TypeAlias = str | ArrayLike

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None

# GMT files, each set's genes or their weights by its name, or a table of either.
GeneSetsLike: TypeAlias = (
    str
    | PathLike[str]
    | Sequence[str | PathLike[str]]
    | Mapping[str, Collection[str]]
    | pd.DataFrame
)

# From a gene's name in one data set to its name, or its possible names, in another.
GeneMapLike: TypeAlias = (
    Mapping[str, str | Collection[str]] | pd.Series | pd.DataFrame | Callable[[str], str]
)
