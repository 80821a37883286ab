"""Checks of the user's plain arguments."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: Any, choices: Collection[Any], also: str = "") -> None:
    if not (isinstance(value, str | None) and value in choices):
        msg = f"`{name}` must be one of {', '.join(map(repr, choices))}{also}, not {value!r}."
        raise ValueError(msg)


def check_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        msg = f"`{name}` must be an integer of at least {least}, not {value!r}."
        raise ValueError(msg)


def check_share(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        msg = f"`{name}` must be a number between 0 and 1, not {value!r}."
        raise ValueError(msg)
