"""Who reads a message, in Python or at the command line, and what their data is of.

A message names options and cures through these functions, so it is written once and is right for
both. The command says who is reading with `at_command_line`; otherwise the reader is in Python.
The checks of plain arguments at the end take the name that the argument has in Python.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

Clustered = Literal["genes", "cells", "groups"]

_SAFE_IN_A_SHELL = re.compile(r"\w[\w.-]*")


@dataclass
class CommandLine:
    """What is known of the running command."""

    options: Collection[str]  # those that have a flag, by their names in Python
    has_samples: bool = False  # and not cells; known once the input is read


_command_line: ContextVar[CommandLine | None] = ContextVar("command_line", default=None)
_is_bulk: ContextVar[bool] = ContextVar("is_bulk", default=False)
_clustered: ContextVar[Clustered] = ContextVar("clustered", default="genes")


def at_command_line(options: Collection[str]) -> AbstractContextManager[CommandLine]:
    """Within this, messages are in the command's terms."""
    return _set(_command_line, CommandLine(options))


def about_data(*, is_bulk: bool) -> AbstractContextManager[Any]:
    """Within this, messages in Python speak of samples, or of cells."""
    return _set(_is_bulk, is_bulk)


def about_clustering(clustered: Clustered) -> AbstractContextManager[Any]:
    """Within this, `elements` and `records` are the words for that kind of tree."""
    return _set(_clustered, clustered)


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def worded(*, python: str, command: str) -> str:
    """Text that differs between the two, such as a cure."""
    return python if _command_line.get() is None else command


def has_option(name: str) -> bool:
    """Whether a cure may name this option. Not every command has a flag for it."""
    return _command_line.get() is None or _flag(name) is not None


def option(name: str) -> str:
    """An option as its user types it: `mask_obs`, or --mask-obs."""
    return _flag(name) or f"`{name}`"


def option_set(name: str, value: object) -> str:
    """An option with a value: metric='spearman', or --metric spearman."""
    flag = _flag(name)
    if flag is None:
        return f"{name}={value!r}"
    if value is True:
        return flag
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, str) and item.startswith("-") for item in items):  # or it is a flag
        return " ".join(f"{flag}={_typed(item)}" for item in items)
    return " ".join([flag, *map(_typed, items)])


def _typed(value: object) -> str:
    if not isinstance(value, str):
        return repr(value)
    return value if _SAFE_IN_A_SHELL.fullmatch(value) else "'" + value.replace("'", "'\\''") + "'"


def annotations_of(axis: str) -> str:
    """Where the columns that describe cells ("obs") or genes ("var") are."""
    kind = "sample" if axis == "obs" else "gene"
    return worded(python=f"`.{axis}`", command=f"the {kind} annotations")


def cell_noun() -> str:
    """The word for one row of the data: "sample" if it is known to be one, or else "cell"."""
    command_line = _command_line.get()
    has_samples = _is_bulk.get() if command_line is None else command_line.has_samples
    return "sample" if has_samples else "cell"


def elements() -> str:
    """The word for what is clustered, in the plural."""
    return f"{cell_noun()}s" if _clustered.get() == "cells" else _clustered.get()


def records() -> str:
    """The word for what those are compared across, in the plural."""
    return f"{cell_noun()}s" if _clustered.get() == "genes" else "genes"


def cells_or_samples() -> str:
    """The rows of the data, in a message that is as likely to be about bulk data."""
    return "samples" if cell_noun() == "sample" else "cells or samples"


def _flag(name: str) -> str | None:
    command_line = _command_line.get()
    if command_line is None or name not in command_line.options:
        return None
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: Any, choices: Collection[Any], also: str = "") -> None:
    """Require one of `choices`, which are strings or None.

    `also` ends the message's list with what else the caller accepts, such as " or a function".
    """
    # The type comes first, since a list or an array cannot be looked up among the choices.
    if isinstance(value, str | None) and value in choices:
        return
    listed = ", ".join(repr(choice) for choice in choices)
    msg = f"{option(name)} must be one of {listed}{also}, not {value!r}."
    raise ValueError(msg)


def check_flag(name: str, value: Any) -> None:
    """Require True or False, since any other text or number would pass for one of them."""
    import numpy as np  # here, so that `--help` does not wait for it

    if not isinstance(value, bool | np.bool_):
        msg = f"{option(name)} must be True or False, not {value!r}."
        raise ValueError(msg)


def check_integer(name: str, value: Any, least: int) -> None:
    """Require an integer of at least `least`. True and False do not count as integers."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or int(value) < least:
        msg = f"{option(name)} must be an integer of at least {least}, not {value!r}."
        raise ValueError(msg)


def check_share(name: str, value: Any) -> None:
    """Require a number strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        msg = f"{option(name)} must be a number between 0 and 1, not {value!r}."
        raise ValueError(msg)
