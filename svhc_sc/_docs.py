"""Text that several public docstrings share."""

from __future__ import annotations

from collections.abc import Callable
from inspect import cleandoc
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_shared_docs(**texts: str) -> Callable[[Function], Function]:
    """Put each text where the docstring has `{its_name}` on a line of its own."""

    def fill(function: Function) -> Function:
        if function.__doc__ is None:  # under `python -OO`
            return function
        docstring = cleandoc(function.__doc__)
        for name, text in texts.items():
            placeholder = f"{{{name}}}"
            if placeholder not in docstring:
                msg = f"The docstring of {function.__name__} has no place for {placeholder}."
                raise ValueError(msg)
            # Not str.format, since examples hold braces of their own.
            docstring = docstring.replace(placeholder, cleandoc(text))
        function.__doc__ = docstring
        return function

    return fill
