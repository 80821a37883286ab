"""The command's warnings and errors: one line each, on stderr."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_SCANPY_WARNING = "WARNING: "


class Console:
    """Prints each warning or error once, since several steps may find the same fault."""

    def __init__(self) -> None:
        self._printed: set[str] = set()

    def warning(self, message: object) -> None:
        self._print_once("warning", message)

    def error(self, message: object) -> None:
        if isinstance(message, KeyError) and message.args:
            message = message.args[0]  # a KeyError prints its message in quotes
        self._print_once("error", message)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Within this, Python's warnings are printed here, without their file and line."""
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: self.warning(message)
            warnings.filterwarnings("default", category=UserWarning)
            # anndata's cure is a Python call. `inputs.warn_if_names_repeat` warns instead.
            warnings.filterwarnings("ignore", ".*names are not unique", UserWarning)
            # After a failed write, h5py and zipfile print a traceback for each thing they close.
            hooks = sys.excepthook, sys.unraisablehook
            sys.excepthook = lambda *_: None
            sys.unraisablehook = lambda _: None
            try:
                yield
            finally:
                sys.excepthook, sys.unraisablehook = hooks

    def _print_once(self, kind: str, message: object) -> None:
        line = " ".join(str(message).split())
        if not line:  # such as a bare MemoryError
            line = type(message).__name__
        if line not in self._printed:
            self._printed.add(line)
            print(f"svhc-sc: {kind}: {line}", file=sys.stderr, flush=True)


class ScanpyLog(io.StringIO):
    """Takes the place of scanpy's log file, so that stdout holds only the result."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def write(self, text: str) -> int:
        if text.startswith(_SCANPY_WARNING):
            self._console.warning(text.removeprefix(_SCANPY_WARNING))
        else:
            print(text, end="", file=sys.stderr, flush=True)
        return len(text)
