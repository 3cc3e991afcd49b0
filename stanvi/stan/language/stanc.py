"""Stan's own compiler, as the embedded engine carries it: its objections, and its output."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import stanli

APART = "\n" * 4  # a message quotes the lines around its place, and is cut short if they are long
_STDERR = 2
_lock = threading.Lock()


def intermediate(code: str) -> str:
    """The form that the engine loads. A RuntimeError has Stan's message."""
    return _compiled(code)[0]


def is_inlined(code: str) -> bool:
    """Whether the compiler inlines its functions, as it does unless the result is very large."""
    return not any(b"skipped O1" in notice for notice in _compiled(code)[1])


@lru_cache(maxsize=4)
def _compiled(code: str) -> tuple[str, list[bytes]]:
    with _notices() as notices:
        return str(stanli.stan_to_mir(code)), notices


def objection(code: str) -> str:
    """Stan's message for a program that is known to be wrong somewhere."""
    try:
        stanli.stan_to_mir(code)
    except RuntimeError as error:
        return str(error)
    return ""


@contextmanager
def _notices() -> Iterator[list[bytes]]:
    """The compiler writes them to the process's standard error. What others write is passed on."""
    notices = list[bytes]()
    with _lock, ExitStack() as stack:
        try:
            file = stack.enter_context(tempfile.TemporaryFile())
            terminal = stack.enter_context(os.fdopen(os.dup(_STDERR), "wb"))
        except OSError:  # there is no standard error, or nowhere to divert it
            yield notices
            return
        os.dup2(file.fileno(), _STDERR)
        try:
            yield notices
        finally:
            os.dup2(terminal.fileno(), _STDERR)
            file.seek(0)
            for line in file:
                (notices.append if line.startswith(b"stanli") else terminal.write)(line)
