"""What must be in place while scanpy and numba are imported."""

from __future__ import annotations

import atexit
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path


@contextmanager
def exit_on_interrupt(report: Callable[[], int]) -> Iterator[None]:
    """On Ctrl-C, leave at once with the status from `report`.

    Raised within an import, the interrupt may be swallowed, or turned into an ImportError.
    """
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_ours and threading.current_thread() is threading.main_thread()):
        yield
        return
    before = signal.signal(signal.SIGINT, lambda *_: os._exit(report()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def provide_caches() -> None:
    """scanpy cannot be imported if numba has nowhere to cache, as in a read-only container."""
    if _is_writable(_user_cache()):
        return
    packages = (find_spec(name) for name in ("scanpy", "svhc_sc"))
    installed = [Path(x.origin).with_name("__pycache__") for x in packages if x and x.origin]
    wanted = ["MPLCONFIGDIR"] + ["NUMBA_CACHE_DIR"] * (not all(map(_is_writable, installed)))
    for name in wanted:
        if not (os.environ.get(name) and _is_writable(Path(os.environ[name]))):
            os.environ[name] = str(_private_folder() / name.lower())


def _user_cache() -> Path:
    """Where numba turns if it cannot write beside the source."""
    if sys.platform == "darwin":
        folder = "~/Library/Caches"
    else:
        folder = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "~/.cache")
    return Path(os.path.expanduser(folder), "numba")


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def _private_folder() -> Path:
    """The same one each time if possible. A cache holds code, so nobody else may write to it."""
    with suppress(OSError, AttributeError):  # Windows has no user ids
        folder = Path(tempfile.gettempdir(), f"svhc-sc-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and not (found.st_mode & 0o077 or folder.is_symlink()):
            return folder
    folder = Path(tempfile.mkdtemp(prefix="svhc-sc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
