"""Checks of the user's plain arguments. `name` is the argument's name in Python."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .audience import option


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
