"""Stopping: at Ctrl-C, and when the process that wanted the work is gone."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

_LEAST_GRACE = 2.0  # seconds that the making of a result may go on for after Ctrl-C
_GRACE_SHARE = 0.05  # or this share of the time so far, as a long run has more to lose


@dataclass
class _Listener:
    """The state that nested calls of `on_first_interrupt` share."""

    began: float
    interrupted_at: float = math.inf
    actions: list[Callable[[], None]] = field(default_factory=list)

    def handle(self, number: int, _: Any) -> None:
        if number == signal.SIGINT:  # a second SIGTERM is no plea: some tools always send two
            signal.signal(number, signal.default_int_handler)
        self.interrupted_at = min(self.interrupted_at, time.monotonic())
        for action in self.actions[-1:]:
            action()


_listener = ContextVar[_Listener | None]("listener", default=None)


@contextmanager
def on_first_interrupt(action: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Within this context Ctrl-C calls `action`, so that work can stop at a safe point.

    A second Ctrl-C raises. Where these contexts are nested, only the innermost action is called,
    and one that begins after the Ctrl-C has its action called at once.
    """
    with _listening() as listener:
        listener.actions.append(action)
        try:
            if is_interrupted():
                action()
            yield
        finally:
            listener.actions.pop()


def is_interrupted() -> bool:
    """Returns whether there has been a Ctrl-C within the outermost `on_first_interrupt`."""
    return interrupt_deadline() < math.inf


def interrupt_deadline() -> float:
    """Returns the `time.monotonic` by which an interrupted run should give its result."""
    if (listener := _listener.get()) is None:
        return math.inf
    grace = max(_LEAST_GRACE, _GRACE_SHARE * (listener.interrupted_at - listener.began))
    return listener.interrupted_at + grace


@contextmanager
def terminating_as_interrupt() -> Iterator[None]:
    """Within this context SIGTERM acts as Ctrl-C does. It is for code that owns the process."""
    with _handling(signal.SIGTERM, signal.SIG_DFL, signal.default_int_handler):
        yield


@contextmanager
def _listening() -> Iterator[_Listener]:
    """This context yields the listener that is at work, and sets one up if there is none."""
    if listener := _listener.get():
        yield listener
        return
    token = _listener.set(listener := _Listener(time.monotonic()))
    try:
        with (
            _handling(signal.SIGINT, signal.default_int_handler, listener.handle),
            _handling(signal.SIGTERM, signal.default_int_handler, listener.handle),
        ):
            yield listener
    finally:
        _listener.reset(token)


@contextmanager
def _handling(number: int, usual: Any, handler: Any) -> Iterator[None]:
    """This context puts `handler` in place of the `usual` one, and leaves any other alone."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(number) is not usual:
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, usual)


def exit_after(wait: Callable[[], object]) -> None:
    """Ends this process when `wait` returns or fails.

    A worker waits on a pipe that its parent holds open, as that closes however the parent ends.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            wait()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    threading.Thread(target=watch, daemon=True).start()
