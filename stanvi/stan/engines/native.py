"""The native engine: libraries with BridgeStan's interface, from BridgeStan or from CmdStan."""

import ctypes
import hashlib
import os
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

import bridgestan
from bridgestan.download import CURRENT_BRIDGESTAN

from stanvi.errors import StanVIError
from stanvi.stan.engines.builds import build_settings, cached_build, place
from stanvi.stan.engines.cmdstan.compiling import compile_library, library_settings, remedy
from stanvi.stan.engines.cmdstan.installation import installed_cmdstan
from stanvi.stan.engines.constructing import add_dll_folders, open_model
from stanvi.stan.engines.printing import limited_prints, route_prints_once
from stanvi.stan.language.program import Program
from stanvi.support.cache import cache_folder
from stanvi.support.text import read_bytes

_TBB_FOLDER = "stan/lib/stan_math/lib/tbb"
_MAKE_ARGUMENTS = ["STAN_THREADS=true"]
# How a shared library begins on each system. macOS has one form for one processor, and one for two.
_SIGNATURES = {"win32": (b"MZ",), "darwin": (b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")}
_ELF = (b"\x7fELF",)


class _Advice:
    """The text of this object says what the native engine lacks at the moment that it is read."""

    def __str__(self) -> str:
        if (folder := installed_cmdstan()) and (needed := remedy(Path(folder))):
            return f"To set it up, {needed}."
        if folder or _bridgestan_sources():
            return "It is set up here."
        named = os.environ.get("CMDSTAN")
        return (
            "To set it up, install a C++ compiler, make and CmdStan: with `conda install -c "
            "conda-forge cmdstan`, which brings all three, or `python -m cmdstanpy.install_cmdstan`"
            f". The sources of BridgeStan {bridgestan.__version__} serve too, if the BRIDGESTAN "
            "environment variable points at them."
            + (f" CMDSTAN is {named}, where there is no CmdStan." if named else "")
        )


SET_UP = _Advice()


def toolchain() -> Path | None:
    """The function returns the folder of BridgeStan's sources, or else of a CmdStan that can
    compile, or else None."""
    if sources := _bridgestan_sources():
        return sources
    folder = installed_cmdstan()
    return Path(folder) if folder and not remedy(Path(folder)) else None


def build_library(program: Program) -> Path:
    """The function returns the program's library, which it compiles unless that is in the cache."""
    if sources := _bridgestan_sources():
        settings = [*build_settings(sources), bridgestan.__version__, *_MAKE_ARGUMENTS]
        return cached_build(program, settings, ".so", _compile_with_bridgestan)
    if (folder := installed_cmdstan()) is None:
        raise _not_set_up()

    def check() -> None:
        if toolchain() is None:
            raise _not_set_up()

    build = partial(compile_library, Path(folder))
    return cached_build(program, library_settings(Path(folder)), ".so", build, check)


def load_library(path: Path, data: dict[str, Any], seed: int) -> bridgestan.StanModel:
    """The function returns the library's model. A RuntimeError is Stan's complaint of the data."""
    library = _current_copy(path)
    sources = _bridgestan_sources()
    add_dll_folders([path.parent, *([sources / _TBB_FOLDER] if sources else [])])
    try:
        handle = ctypes.CDLL(str(library))
    except OSError as error:
        raise _not_loaded(path, str(error)) from None
    try:
        version = [ctypes.c_int.in_dll(handle, f"bs_{n}_version").value for n in ("major", "minor")]
    except ValueError:
        raise StanVIError(f"{path} is a library, but not a BridgeStan library") from None
    if version != [int(part) for part in bridgestan.__version__.split(".")[:2]]:
        raise StanVIError(
            f"{path} was built with BridgeStan {version[0]}.{version[1]}, but the bridgestan "
            f"package here is {bridgestan.__version__}; rebuild it with that version"
        )
    route_prints_once(handle)  # before the transformed data print
    with limited_prints():
        return open_model(library, data, seed)


def _bridgestan_sources() -> Path | None:
    """The function returns their folder if they are here. BridgeStan would download them."""
    folder = Path(os.environ.get("BRIDGESTAN") or CURRENT_BRIDGESTAN)
    return folder if (folder / "Makefile").is_file() else None


def _compile_with_bridgestan(source: Path) -> Path:
    return Path(bridgestan.compile_model(source, make_args=_MAKE_ARGUMENTS))


def _not_set_up() -> StanVIError:
    return StanVIError(f"the native engine is not set up. {SET_UP}")


def _not_loaded(path: Path, said: str) -> StanVIError:
    """The function returns the error for a file of which the system's loader said this."""
    is_library = read_bytes(path).startswith(_SIGNATURES.get(sys.platform, _ELF))
    if not is_library:
        return StanVIError(f"{path} is not a BridgeStan library for this system: {said}")
    if re.search(r"GLIBCXX_|CXXABI_", said):
        return StanVIError(
            f"{path} needs a newer libstdc++ than this process has: {said}. Link it with "
            "-static-libstdc++, or start Python with its compiler's libstdc++.so.6 in LD_PRELOAD"
        )
    return StanVIError(
        f"{path} could not be loaded: {said}. A library that it depends on may be missing or too "
        "old here, or it may be damaged or built for another processor"
    )


_loaded: dict[Path, str] = {}


def _current_copy(path: Path) -> Path:
    """The system's loader keeps the old code for a path that it has seen, so a rebuilt library is
    loaded from a copy that is named after its contents."""
    digest = hashlib.sha256(read_bytes(path)).hexdigest()[:32]
    if _loaded.setdefault(path.resolve(), digest) == digest:
        return path.resolve()
    copy = cache_folder() / f"{digest}{path.suffix}"
    if not copy.exists():
        place(path, copy)
    return copy
