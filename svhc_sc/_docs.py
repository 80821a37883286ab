"""Text that several public docstrings share."""

from __future__ import annotations

from collections.abc import Callable
from inspect import cleandoc
from textwrap import dedent
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_shared_docs(**texts: str) -> Callable[[Function], Function]:
    """Put each text wherever a docstring has `{its_name}` on a line of its own."""
    # Not str.format, since examples hold braces of their own.
    by_placeholder = {f"{{{name}}}": dedent(text).strip() for name, text in texts.items()}

    def fill(function: Function) -> Function:
        lines = cleandoc(function.__doc__ or "").splitlines()  # `python -OO` leaves no docstring
        function.__doc__ = "\n".join(by_placeholder.get(line, line) for line in lines)
        return function

    return fill
