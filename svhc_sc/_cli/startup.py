"""What must be in place while scanpy and numba are imported."""

from __future__ import annotations

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path


def provide_caches() -> None:
    """Give numba and matplotlib folders to cache in, if the user's cannot be written.

    scanpy cannot be imported if numba has nowhere to cache, as in a read-only container.
    """
    if _is_writable(_user_cache()):
        return
    variables = ["MPLCONFIGDIR"]
    if not _can_cache_beside_source():
        variables.append("NUMBA_CACHE_DIR")
    for variable in variables:
        chosen_folder = os.environ.get(variable)
        if not (chosen_folder and _is_writable(Path(chosen_folder))):
            os.environ[variable] = str(_private_folder() / variable.lower())


def _can_cache_beside_source() -> bool:
    for package in ("scanpy", "svhc_sc"):
        spec = find_spec(package)  # finds it without importing it
        if spec and spec.origin and not _is_writable(Path(spec.origin).with_name("__pycache__")):
            return False
    return True


def _user_cache() -> Path:
    """Where numba turns if it cannot write beside the source."""
    if sys.platform == "darwin":
        folder = "~/Library/Caches"
    elif os.name == "nt":
        folder = os.environ.get("LOCALAPPDATA", "~/.cache")
    else:
        folder = os.environ.get("XDG_CACHE_HOME", "~/.cache")
    return Path(os.path.expanduser(folder), "numba")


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
        if _is_private(folder):  # someone else may have made it first
            return folder
    folder = Path(tempfile.mkdtemp(prefix="svhc-sc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_private(folder: Path) -> bool:
    status = folder.lstat()
    is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return status.st_uid == os.getuid() and not is_open_to_others and not folder.is_symlink()
