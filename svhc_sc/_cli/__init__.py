"""The `svhc-sc` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from io import TextIOWrapper

from .startup import exit_on_interrupt, provide_caches
from .wording import Voice


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
    with exit_on_interrupt(_interrupted):
        from .arguments import options_of, parser

        arguments = parser().parse_args(argv)
    voice = Voice(options_of(arguments.command))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: voice.say("warning", message)
        warnings.filterwarnings("default", category=UserWarning)
        try:
            with exit_on_interrupt(_interrupted):
                provide_caches()
                from .command import execute
            execute(arguments, voice)
        except KeyboardInterrupt:
            return _interrupted()
        except Exception as error:
            if arguments.traceback:
                raise
            voice.say(
                "error", error.args[0] if isinstance(error, KeyError) and error.args else error
            )
            return 1
    return 0


def _interrupted() -> int:
    Voice(()).say("error", "Interrupted. Nothing was written.")
    return 130
