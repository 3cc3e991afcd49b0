"""Keeping standard output for the JSON alone."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

_STDOUT = 1
_STDERR = 2


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Within this context, what is written to standard output goes to standard error, be it by
    Python, by a compiled library or by a child process."""
    with redirect_stdout(sys.stderr), _descriptor_diverted():
        yield


@contextmanager
def _descriptor_diverted() -> Iterator[None]:
    if sys.__stdout__ is None:  # the process was started with none
        yield
        return
    _flush()
    # This is opened first: if standard error is closed, it takes that place.
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        kept = os.dup(_STDOUT)
        os.dup2(_STDERR if sys.__stderr__ else nowhere.fileno(), _STDOUT)
        try:
            yield
        finally:
            _flush()
            os.dup2(kept, _STDOUT)
            os.close(kept)


def _flush() -> None:
    """The function empties Python's buffer and C's, which holds what a library has printed."""
    with suppress(OSError, ValueError):
        if sys.__stdout__:
            sys.__stdout__.flush()
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
