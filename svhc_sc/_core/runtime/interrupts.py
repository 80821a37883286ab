"""Ctrl-C, which compiled code may swallow or turn into another error."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_interrupt(handler: Callable[..., None]) -> Iterator[None]:
    # A handler that the caller has set stays, and only the main thread may set one.
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (has_default_handler and is_main_thread):
        yield
        return
    previous_handler = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C, end with a KeyboardInterrupt, whatever numba has made of it."""
    was_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        raise KeyboardInterrupt

    try:
        with on_interrupt(interrupt):
            yield
    except Exception:
        if not was_interrupted:
            raise
    if was_interrupted:
        raise KeyboardInterrupt
