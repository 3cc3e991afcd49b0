"""Stan's own compiler, as the embedded engine carries it: its objections, and its output.

It is a part of the engine's library, except on Windows, where it is an executable. Both give the
same answers here, since every answer is read from the compiler's output or its error.
"""

import base64
import ctypes
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path

from stanli import _compiler_command, _lib

from stanvi.errors import StanVIError
from stanvi.stan.language.includes import blank_comments

APART = "\n" * 4  # a message quotes the lines around its place, which may be long
# The compiler inlines if and only if it optimises, which removes the dead branch of this function.
# Nothing calls it, and the limit is on each block and function, so it moves no program across that.
_WITNESS = "real stanvi_witness(real stanvi_mark) { if (0) return stanvi_mark; return 0; }"
_MESSAGE_BYTES = 2**16  # for an error, besides the lines of the program that it quotes
_OBJECTED = 1  # the executable's status for a program that is wrong
# A process with no console opens no window, and outlives the Ctrl-C that its parent has caught.
_WITHOUT_CONSOLE = getattr(subprocess, "DETACHED_PROCESS", 0)
_STDERR = 2
_lock = threading.Lock()


@lru_cache(maxsize=4)
def intermediate(code: str) -> str:
    """The function returns the form that the engine loads. A RuntimeError has Stan's message."""
    return _compiled(_with_witness(code))


def is_inlined(code: str) -> bool:
    """The function returns whether the compiler inlines the program's functions.

    It does so unless the result would be very large.
    """
    _version, _, encoded = intermediate(code).partition(":")
    return base64.b64decode(encoded).count(b"stanvi_mark") == 1  # where it is declared


def objection(code: str) -> str:
    """The function returns Stan's message for a program that is known to be wrong somewhere."""
    try:
        _compiled(code)
    except RuntimeError as error:
        return str(error)
    return ""


def _with_witness(code: str) -> str:
    """The function returns the program with `_WITNESS` among its functions, and no line moved."""
    if opening := re.match(r"\s*functions\s*\{", blank_comments(code)):
        return f"{code[: opening.end()]} {_WITNESS} {code[opening.end() :]}"
    return f"functions {{ {_WITNESS} }} {code}"


def _compiled(code: str) -> str:
    """The function returns the compiler's output, or raises its message as a RuntimeError."""
    compiler = _by_library if _lib.stanli_has_embedded_stanc() else _by_executable
    return compiler(code.encode())


def _by_library(source: bytes) -> str:
    message = ctypes.create_string_buffer(len(source) + _MESSAGE_BYTES)
    with _without_notices():
        output = _lib.stanli_stan_to_mir_with_opts(source, None, 0, False, message, len(message))
    if not output:
        raise _objected(message.value)
    try:
        return ctypes.string_at(output).decode()
    finally:
        _lib.stanli_string_free(output)


def _by_executable(source: bytes) -> str:
    """The function returns what the executable writes.

    stanli's own call of it would share our console and standard input, and would report a
    compiler that can't start, or that is killed, as it does a mistake in the program.
    """
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (file := Path(folder) / "model.stan").write_bytes(source)
            done = subprocess.run(
                _compiler_command(file),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                creationflags=_WITHOUT_CONSOLE,
            )
    except (OSError, RuntimeError) as error:  # the second if stanli finds no executable
        raise StanVIError(f"cannot run Stan's compiler, a part of stanli: {error}") from None
    if done.returncode == _OBJECTED and done.stderr:
        raise _objected(done.stderr)
    if done.returncode or not done.stdout:
        said = done.stderr.decode(errors="replace")
        raise StanVIError(f"Stan's compiler ended with status {done.returncode}. {said}".strip())
    return done.stdout.decode()


def _objected(message: bytes) -> RuntimeError:
    """The function returns the compiler's message as an error, with plain ends to its lines."""
    return RuntimeError(message.decode(errors="replace").replace("\r\n", "\n").strip())


@contextmanager
def _without_notices() -> Iterator[None]:
    """This context hides what the library writes to the process's standard error.

    What others write there is passed on.
    """
    with _lock, ExitStack() as stack:
        try:
            file = stack.enter_context(tempfile.TemporaryFile())
            terminal = stack.enter_context(os.fdopen(os.dup(_STDERR), "wb"))
        except OSError:  # there is no standard error, or nowhere to divert it
            yield
            return
        os.dup2(file.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), _STDERR)
            file.seek(0)
            terminal.writelines(line for line in file if not line.startswith(b"stanli"))
