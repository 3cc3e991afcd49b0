"""The native engine: libraries that BridgeStan compiles with a C++ toolchain."""

import ctypes
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bridgestan
from bridgestan.download import CURRENT_BRIDGESTAN

from stanvi.errors import StanVIError
from stanvi.stan.engines.constructing import add_dll_folders, open_model
from stanvi.stan.language.program import Program
from stanvi.support.cache import cache_folder
from stanvi.support.text import read_bytes

SET_UP = (
    "To set it up, install a C++ compiler and make, then either point the BRIDGESTAN environment "
    f"variable at the sources of BridgeStan {bridgestan.__version__} or let it download them: "
    'python -c "import bridgestan.compile as c; c.get_bridgestan_path()"'
)
_TBB_FOLDER = "stan/lib/stan_math/lib/tbb"
_MAKE_ARGUMENTS = ["STAN_THREADS=true"]


def toolchain() -> Path | None:
    """BridgeStan's sources, if they are already here. It would download them unasked."""
    folder = Path(os.environ.get("BRIDGESTAN") or CURRENT_BRIDGESTAN)
    return folder if (folder / "Makefile").is_file() else None


def build_library(program: Program) -> Path:
    sources = toolchain()
    if sources is None:
        raise StanVIError(f"the native engine is not set up. {SET_UP}")

    def compile_model(source: Path) -> Path:
        return Path(bridgestan.compile_model(source, make_args=_MAKE_ARGUMENTS))

    key = [*build_settings(sources), bridgestan.__version__, *_MAKE_ARGUMENTS]
    return cached_build(program, key, ".so", compile_model)


def build_settings(sources: Path) -> list[str]:
    """Whatever changes the product of BridgeStan's or CmdStan's makefiles."""
    local = sources / "make" / "local"
    flags = [os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS")]
    own = local.read_text(errors="replace") if local.is_file() else ""
    return [str(sources.resolve()), *flags, own]


def cached_build(
    program: Program, settings: list[str], suffix: str, build: Callable[[Path], Path]
) -> Path:
    """Builds once for each program and settings, away from the user's own folder."""
    from filelock import FileLock

    key = hashlib.sha256(json.dumps([program.code, settings]).encode()).hexdigest()[:32]
    try:
        folder = cache_folder()
        product = folder / f"{key}{suffix}"
        if product.exists():
            return product
        # One lock for all builds: they share the toolchain's own object files.
        with (
            FileLock(folder / "build.lock"),
            tempfile.TemporaryDirectory(dir=_without_spaces()) as work,
        ):
            if not product.exists():
                source = Path(work) / "model.stan"
                source.write_text(program.code, encoding="utf-8")
                _place(build(source), product)
    except (RuntimeError, ValueError, OSError) as error:
        detail = program.locate(str(error))[-3000:]
        raise StanVIError(f"{program.label} could not be compiled: {detail}") from None
    return product


def load_library(path: Path, data: dict[str, Any], seed: int) -> bridgestan.StanModel:
    """A RuntimeError is Stan's complaint about the data."""
    library = _current_copy(path)
    sources = toolchain()
    add_dll_folders([path.parent, *([sources / _TBB_FOLDER] if sources else [])])
    try:
        handle = ctypes.CDLL(str(library))
        version = [ctypes.c_int.in_dll(handle, f"bs_{n}_version").value for n in ("major", "minor")]
    except (OSError, ValueError) as error:
        raise StanVIError(f"{path} is not a BridgeStan library for this system: {error}") from None
    if version != [int(part) for part in bridgestan.__version__.split(".")[:2]]:
        raise StanVIError(
            f"{path} was built with BridgeStan {version[0]}.{version[1]}, but the bridgestan "
            f"package here is {bridgestan.__version__}; rebuild it with that version"
        )
    return open_model(library, data, seed)


_loaded: dict[Path, str] = {}


def _current_copy(path: Path) -> Path:
    """The system's loader keeps the old code for a path that it has seen, so a rebuilt library is
    loaded from a copy that is named after its contents."""
    digest = hashlib.sha256(read_bytes(path)).hexdigest()[:32]
    if _loaded.setdefault(path.resolve(), digest) == digest:
        return path.resolve()
    copy = cache_folder() / f"{digest}{path.suffix}"
    if not copy.exists():
        _place(path, copy)
    return copy


def _place(source: Path, destination: Path) -> None:
    partial = destination.with_suffix(f".{os.getpid()}.partial")
    shutil.copy2(source, partial)
    partial.replace(destination)


def _without_spaces() -> str | None:
    """make can't take a space in a path."""
    candidates = (tempfile.gettempdir(), str(cache_folder()), "/tmp")
    return next((path for path in candidates if " " not in path and Path(path).is_dir()), None)
