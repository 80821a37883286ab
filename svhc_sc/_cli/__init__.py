"""The `svhc-sc` command.

Only `command` and the files that it imports need scanpy and numba. It is imported after the flags
are parsed, so that `--help` and a bad flag are answered at once.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from io import TextIOWrapper

from .._core.runtime import audience
from .._core.runtime.interrupts import on_interrupt
from .console import Console
from .startup import provide_caches

_FAILED = 1
_INTERRUPTED = 130  # as shells report Ctrl-C: 128 + SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
    with on_interrupt(_exit_at_once):
        from .arguments import options_of, parser

        arguments = parser().parse_args(argv)

    console = Console()
    options = options_of(arguments.command)
    with audience.at_command_line(options) as command_line, console.showing_warnings():
        try:
            with on_interrupt(_exit_at_once):
                provide_caches()
                from .command import execute
            execute(arguments, command_line, console)
        except KeyboardInterrupt:
            return _report_interrupt()
        except Exception as error:
            if arguments.traceback:
                raise
            console.error(error)
            return _FAILED
    return 0


def _report_interrupt() -> int:
    Console().error("Interrupted. Nothing was written.")
    return _INTERRUPTED


def _exit_at_once(*_: object) -> None:
    """Raised within an import, an interrupt may be swallowed, or turned into an ImportError."""
    os._exit(_report_interrupt())
