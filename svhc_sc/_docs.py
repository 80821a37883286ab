"""Text that several public docstrings share."""

from __future__ import annotations

from collections.abc import Callable
from inspect import cleandoc
from textwrap import dedent
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_shared_docs(**texts: str) -> Callable[[Function], Function]:
    """Put each text where the docstring has `{its_name}` on a line of its own."""

    def fill(function: Function) -> Function:
        if function.__doc__ is None:  # under `python -OO`
            return function
        lines = cleandoc(function.__doc__).splitlines()
        for name, text in texts.items():
            # Not str.format, since examples hold braces of their own.
            placeholder = f"{{{name}}}"
            if placeholder not in lines:
                msg = f"The docstring of {function.__name__} has no line for {placeholder}."
                raise ValueError(msg)
            lines[lines.index(placeholder)] = dedent(text).strip()
        function.__doc__ = "\n".join(lines)
        return function

    return fill
