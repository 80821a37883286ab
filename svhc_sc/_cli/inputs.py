"""The files that the flags name."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

import numpy as np

from .._read.cells import Dialect
from .._read.files import Request
from .._read.roles import Choices


def request_of(arguments: Namespace) -> Request:
    dialect = Dialect(*(getattr(arguments, field.name) for field in fields(Dialect)))
    choices = Choices(*(getattr(arguments, field.name) for field in fields(Choices)))
    return Request(
        arguments.input, arguments.samples, dialect, choices, arguments.genome, arguments.backed
    )


def read_linkage(path: Path) -> np.ndarray:
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        lines = path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines()
        return np.loadtxt(lines, ndmin=2)
    except ValueError as error:
        msg = f"--linkage {path} is not four columns of numbers without a header: {error}"
        raise ValueError(msg) from None
