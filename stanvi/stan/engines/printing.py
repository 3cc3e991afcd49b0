"""What Stan prints. A `print()` in the model block runs at every one of thousands of gradients."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bridgestan.model import c_print_callback

_MAX_LINES = 20
_lock = threading.Lock()
_lines_left: int | None = None  # None outside a fit, where everything is printed
_fits = 0
_captured = threading.local()


def route_prints(library: ctypes.CDLL) -> None:
    """BridgeStan has one callback for a whole library, and sets its own for each new model."""
    library.bs_set_print_callback(_callback, None)


@contextmanager
def limited_prints() -> Iterator[None]:
    """Fits on several threads share one limit, which holds until the last has ended."""
    global _lines_left, _fits
    with _lock:
        _lines_left, _fits = _lines_left if _fits else _MAX_LINES, _fits + 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            _lines_left = _lines_left if _fits else None


@contextmanager
def captured_prints() -> Iterator[list[str]]:
    _captured.texts = texts = list[str]()
    try:
        yield texts
    finally:
        del _captured.texts


def _receive(pointer: Any, length: int) -> None:
    global _lines_left
    if _lines_left == 0:
        return
    text = ctypes.string_at(pointer, length).decode("utf-8", errors="replace")
    if hasattr(_captured, "texts"):
        _captured.texts.append(text)
        return
    with _lock:
        if _lines_left:
            text = "".join(text.splitlines(keepends=True)[:_lines_left])
            _lines_left -= text.count("\n")
            text += "" if _lines_left else "(the rest of what the Stan program prints is hidden)\n"
        print(text, end="")  # which does nothing where there is no standard output


_callback = c_print_callback(_receive)
