"""What the user says about a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .._core.runtime.audience import option


@dataclass(frozen=True)
class TableOptions:
    """The options of `read` that are for tables. What is None is detected."""

    transpose: bool = False
    names_column: str | int | None = None
    sample_columns: Sequence[str | int] | None = None
    drop_columns: Sequence[str | int] | None = None
    skip_rows: Sequence[str | int] | None = None
    na_values: Sequence[str | float] | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.transpose and self.sample_columns is not None:
            msg = (
                f"With {option('transpose')} the samples are rows, so {option('sample_columns')} "
                f"cannot choose them. Use {option('skip_rows')} and {option('drop_columns')}."
            )
            raise ValueError(msg)


@dataclass(frozen=True)
class Request:
    path: Path
    samples: Path | None = None
    table: TableOptions = field(default_factory=TableOptions)
    genome: str | None = None
    backed: bool = False
