"""The `svhc-sc` command: its start, and its warnings and errors, which are one line each.

Only `command` and the files that it imports need scanpy and numba. It is imported after the flags
are parsed, so that `--help` and a bad flag are answered at once.
"""

from __future__ import annotations

import atexit
import io
import os
import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from .._core.runtime.audience import at_command_line
from .._core.runtime.interrupts import on_interrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
    _print_once.cache_clear()
    with on_interrupt(_exit_at_once):
        from .arguments import options_of, parser

        arguments = parser().parse_args(argv)

    with at_command_line(options_of(arguments.command)) as command_line, _plain_warnings():
        try:
            with on_interrupt(_exit_at_once):
                provide_caches()
                from .command import execute
            execute(arguments, command_line, _ScanpyLog())
        except KeyboardInterrupt:
            return _report_interrupt()
        except Exception as error:
            if arguments.traceback:
                raise
            is_quoted = isinstance(error, KeyError) and error.args  # as a KeyError prints itself
            _tell("error", error.args[0] if is_quoted else error)
            return 1
    return 0


def _report_interrupt() -> int:
    _tell("error", "Interrupted. Nothing was written.")
    return 130  # as shells report Ctrl-C: 128 + SIGINT


def _exit_at_once(*_: object) -> None:
    """Raised within an import, an interrupt may be swallowed, or turned into an ImportError."""
    os._exit(_report_interrupt())


def _tell(kind: str, message: object) -> None:
    line = " ".join(str(message).split()) or type(message).__name__  # such as a bare MemoryError
    _print_once(f"svhc-sc: {kind}: {line}")


@cache  # since several steps may find the same fault
def _print_once(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Within this, Python's warnings are printed without their file and line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        warnings.filterwarnings("default", category=UserWarning)
        # anndata's cure is a Python call, so the command has a warning of its own.
        warnings.filterwarnings("ignore", ".*names are not unique", UserWarning)
        # After a failed write, h5py and zipfile print a traceback for each thing they close.
        hooks = sys.excepthook, sys.unraisablehook
        sys.excepthook = lambda *_: None
        sys.unraisablehook = lambda _: None
        try:
            yield
        finally:
            sys.excepthook, sys.unraisablehook = hooks


class _ScanpyLog(io.StringIO):
    """Takes the place of scanpy's log file, so that stdout holds only the result."""

    def write(self, text: str) -> int:
        if text.startswith("WARNING: "):
            _tell("warning", text.removeprefix("WARNING: "))
        else:
            print(text, end="", file=sys.stderr, flush=True)
        return len(text)


def provide_caches() -> None:
    """Give numba and matplotlib folders to cache in, if the user's cannot be written.

    scanpy cannot be imported if numba has nowhere to cache, as in a read-only container.
    """
    user_cache = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "~/.cache")
    if sys.platform == "darwin":
        user_cache = "~/Library/Caches"
    if _is_writable(Path(os.path.expanduser(user_cache), "numba")):
        return
    variables = ["MPLCONFIGDIR"]
    # numba tries beside the source first. `find_spec` finds that without importing it.
    sources = [spec.origin for spec in map(find_spec, ("scanpy", "svhc_sc")) if spec]
    if not all(_is_writable(Path(file).with_name("__pycache__")) for file in sources if file):
        variables.append("NUMBA_CACHE_DIR")
    for variable in variables:
        chosen_folder = os.environ.get(variable)
        if not (chosen_folder and _is_writable(Path(chosen_folder))):
            os.environ[variable] = str(_private_folder() / variable.lower())


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """A temporary folder that nobody else may write to, since a cache holds code.

    If possible it is the same one each time, so that the kernels are compiled only once.
    """
    with suppress(OSError, AttributeError):  # Windows has no user ids
        folder = Path(tempfile.gettempdir(), f"svhc-sc-{os.getuid()}")
        folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        status = folder.lstat()  # someone else may have made it first
        is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        if status.st_uid == os.getuid() and not is_open_to_others and not folder.is_symlink():
            return folder
    folder = Path(tempfile.mkdtemp(prefix="svhc-sc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
