"""The cache of compiled programs, and the notice that one is being compiled."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from stanvi.errors import StanVIError
from stanvi.stan.language.program import Program
from stanvi.support.cache import cache_folder

_purpose = ContextVar("purpose", default="")


@contextmanager
def rewriting_for(purpose: str) -> Iterator[None]:
    """Within this context, the notice of a compilation says what needs the rewritten program."""
    token = _purpose.set(purpose)
    try:
        yield
    finally:
        _purpose.reset(token)


def build_settings(sources: Path) -> list[str]:
    """The function returns whatever changes the product of BridgeStan's or CmdStan's makefiles."""
    flags = [os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS")]
    files = sources / "make" / "local", sources / "makefile"  # which has CmdStan's version
    texts = [file.read_text(errors="replace") if file.is_file() else "" for file in files]
    return [str(sources.resolve()), *flags, *texts]


def cached_path(key: list[str], suffix: str) -> Path:
    """The function returns the place in the cache for what these texts determine."""
    return cache_folder() / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]}{suffix}"


def cached_build(
    program: Program,
    settings: list[str],
    suffix: str,
    build: Callable[[Path], Path],
    check: Callable[[], None] = lambda: None,
) -> Path:
    """The function returns the product, which is built once for each program and settings, away
    from the user's folder. Before a build, `check` may raise an error."""
    from filelock import FileLock

    try:
        product = cached_path([program.code, *settings], suffix)
        if product.exists():
            return product
        check()
        # One lock for all builds: they share the toolchain's own object files.
        with (
            FileLock(product.with_name("build.lock")),
            tempfile.TemporaryDirectory(dir=_without_spaces()) as work,
        ):
            if not product.exists():
                _announce(program)
                source = Path(work) / "model.stan"
                source.write_text(program.code, encoding="utf-8")
                place(build(source), product)
    except (RuntimeError, ValueError, OSError) as error:
        detail = program.locate(str(error))[-3000:]
        raise StanVIError(f"{program.label} could not be compiled: {detail}") from None
    return product


def place(source: Path, destination: Path) -> None:
    """The function copies a file so that no other process sees a part of it."""
    partial = destination.with_suffix(f".{os.getpid()}.partial")
    shutil.copy2(source, partial)
    partial.replace(destination)


def _announce(program: Program) -> None:
    purpose = _purpose.get()
    what = f"a variant of {program.label} for {purpose}" if purpose else program.label
    if sys.stderr:  # or else `print` would take standard output
        notice = f"stanvi: compiling {what}. That takes about a minute, and is done only once."
        print(notice, file=sys.stderr, flush=True)


def _without_spaces() -> str | None:
    """The function returns a folder to build in, since make can't take a space in a target."""
    candidates = (tempfile.gettempdir(), str(cache_folder()), "/tmp")
    return next((path for path in candidates if " " not in path and Path(path).is_dir()), None)
