"""Stopping: at Ctrl-C, and when the process that wanted the work is gone."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def on_first_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C calls `action`, so that work can stop at a safe point. A second one raises."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        action()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def exit_after(wait: Callable[[], object]) -> None:
    """Ends this process when `wait` returns or fails.

    A worker waits on a pipe that its parent holds open, as that closes however the parent ends.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            wait()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    threading.Thread(target=watch, daemon=True).start()
