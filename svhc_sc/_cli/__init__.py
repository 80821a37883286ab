"""The `svhc-sc` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from io import TextIOWrapper
from typing import Any

from .startup import exit_on_interrupt, provide_caches


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
    with exit_on_interrupt(_interrupted):
        from .arguments import parser

        arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("default", category=UserWarning)
        try:
            with exit_on_interrupt(_interrupted):
                provide_caches()
                from .command import execute
            execute(arguments)
        except KeyboardInterrupt:
            return _interrupted()
        except Exception as error:
            if arguments.traceback:
                raise
            _say("error", error.args[0] if isinstance(error, KeyError) and error.args else error)
            return 1
    return 0


def _interrupted() -> int:
    _say("error", "Interrupted. Nothing was written.")
    return 130


def _show_warning(message: Any, *_where: Any, **_more: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split()) or type(message).__name__
    print(f"svhc-sc: {kind}: {text}", file=sys.stderr, flush=True)
