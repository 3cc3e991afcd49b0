"""What Stan prints. A `print()` in the model block runs at every one of thousands of gradients."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

from bridgestan.model import StanModel, c_print_callback

_MAX_LINES = 20
_lock = threading.Lock()
_lines_left: int | None = None  # None outside a fit, where everything is printed
_fits = 0
_captured = threading.local()
_routing = threading.Lock()
_routed_libraries: set[int | None] = set()  # by an address in each, as none is ever unloaded
_routed_models: WeakSet[StanModel] = WeakSet()


def route_prints(library: ctypes.CDLL) -> None:
    """The function sets the one callback of a whole library.

    The embedded engine bears that at any time. BridgeStan frees the stream that it had, even if
    another thread is printing to it or setting the callback too.
    """
    library.bs_set_print_callback(_callback, None)


def route_prints_once(library: ctypes.CDLL) -> None:
    """The function sets a library's callback unless it has done so, by whatever path or handle."""
    address = ctypes.cast(library.bs_set_print_callback, ctypes.c_void_p).value
    with _routing:
        if address not in _routed_libraries:
            route_prints(library)
            _routed_libraries.add(address)


def take_over_prints(model: StanModel) -> None:
    """The function sets the callback once for a model of the user's, which has set another."""
    with _routing:
        if model not in _routed_models:
            route_prints(model.stanlib)
            _routed_models.add(model)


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
    """This context yields a list of what Stan prints on this thread, which is then not shown."""
    outer, _captured.texts = getattr(_captured, "texts", None), list[str]()
    try:
        yield _captured.texts
    finally:
        _captured.texts = outer


def _receive(pointer: Any, length: int) -> None:
    global _lines_left
    is_captured = getattr(_captured, "texts", None) is not None
    if _lines_left == 0 and not is_captured:
        return
    text = ctypes.string_at(pointer, length).decode("utf-8", errors="replace")
    if is_captured:
        _captured.texts.append(text)
        return
    with _lock:
        if _lines_left == 0:  # another thread has printed the last line meanwhile
            return
        if _lines_left:
            text = "".join(text.splitlines(keepends=True)[:_lines_left])
            _lines_left -= text.count("\n")
            text += "" if _lines_left else "(the rest of what the Stan program prints is hidden)\n"
        print(text, end="")  # which does nothing where there is no standard output


_callback = c_print_callback(_receive)
