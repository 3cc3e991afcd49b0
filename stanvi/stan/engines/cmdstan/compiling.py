"""A library with BridgeStan's interface, from CmdStan's sources and the C++ in this folder."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import bridgestan

from stanvi.stan.engines.builds import build_settings, cached_path, place
from stanvi.stan.engines.cmdstan.installation import version_of
from stanvi.support.runtime import is_interrupted

_HERE = Path(__file__).parent
_SOURCES = "adapter.cpp", "stan_headers.hpp", "json_reader.cpp", "library.mk"
_OLDEST = 2, 33  # the first with tuples, and with the syntax in which stanvi writes programs
_SOLVER_SYMBOL = re.compile(r"sundials|SUN[A-Z]|N_V|CVode|IDA[A-Z]|KIN[A-Z]")


def remedy(folder: Path) -> str | None:
    """The function returns what the user must do before this CmdStan can compile, if anything."""
    version, stanc = version_of(folder), "stanc.exe" if sys.platform == "win32" else "stanc"
    if version and version < _OLDEST:
        return (
            f"install CmdStan {_OLDEST[0]}.{_OLDEST[1]} or later: "
            f"the one in {folder} is {version[0]}.{version[1]}"
        )
    if not (folder / "make" / "program").is_file():
        return f"install a whole CmdStan: the one in {folder} lacks its makefiles"
    if not (folder / "bin" / stanc).is_file():
        return f"run `make build` in {folder}: that CmdStan has no bin/{stanc} yet"
    if _make_command() is None:
        wanted = os.environ.get("MAKE") or "make"
        return f"install make and a C++ compiler: CmdStan is in {folder}, but {wanted} wasn't found"
    with tempfile.TemporaryDirectory() as work:
        asked = _run_make(folder, Path(work), "compiler")
    if not asked.returncode:
        return None
    if compiler := asked.stdout.strip().partition("\n")[0]:
        return (
            f"install a C++ compiler, or name one in CXX: CmdStan is in {folder}, "
            f"but its compiler, {compiler}, can't be run"
        )
    return f"mend the CmdStan in {folder}, of which make says: {asked.stderr.strip()[-300:]}"


def library_settings(folder: Path) -> list[str]:
    """The function returns all that a library depends on, besides its program."""
    sources = [(_HERE / name).read_text("utf-8") for name in _SOURCES]
    return [*build_settings(folder), bridgestan.__version__, *sources]


def compile_library(folder: Path, source: Path) -> Path:
    """The function returns a library that it builds beside this `model.stan`, and not in CmdStan's
    folder. A RuntimeError has the compiler's words."""
    work = source.parent
    make = partial(_make, folder, work)
    make("translation")
    # The adapter's base class has no virtual methods to be final. A macro can't remove that word,
    # which may also be the name of a variable.
    translated = work / "model.hpp"
    translated.write_bytes(re.sub(rb"\bconst\s+final\s*\{", b"const {", translated.read_bytes()))
    # Unlike a finished library, an object file is of use only to the compiler that made it.
    reader = cached_path([*library_settings(folder), make("compiler")], ".o")
    if reader.exists():
        shutil.copyfile(reader, work / "json_reader.o")
        make("adapter")
    else:
        make("--jobs=2", "adapter", "json_reader")
        place(work / "json_reader.o", reader)
    try:
        make("library")
    except RuntimeError as error:
        if not _SOLVER_SYMBOL.search(str(error)):
            raise
        make("--jobs=2", "library_with_solvers")
    return work / "model.so"


def _make(folder: Path, work: Path, *arguments: str) -> str:
    """The function returns what make prints, or raises a RuntimeError with its complaint."""
    done = _run_make(folder, work, *arguments)
    if done.returncode and is_interrupted():  # Ctrl-C reaches the compiler too
        raise KeyboardInterrupt
    if done.returncode:
        said = re.sub(r"(?m)^\S*make(\[\d+\])?: \*\*\* \[.*Error \d+\n", "", done.stderr)
        raise RuntimeError(f"{said.strip()}\nThat was with the CmdStan in {folder}.")
    return done.stdout


def _run_make(folder: Path, work: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    """The function returns the finished run of `library.mk`."""
    (work / "make").mkdir(exist_ok=True)
    numbers = zip(("MAJOR", "MINOR", "PATCH"), bridgestan.__version__.split("."), strict=False)
    interface = " ".join(f"-DINTERFACE_{name}={number}" for name, number in numbers)
    command = [_make_command() or "make", "--silent", "--no-builtin-rules", "--no-print-directory"]
    command += [f"--file={(_HERE / 'library.mk').as_posix()}", f"ADAPTER={_HERE.as_posix()}"]
    return subprocess.run(
        [*command, f"WORK={work.as_posix()}", f"INTERFACE={interface}", *arguments],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=False,
    )


def _make_command() -> str | None:
    """The function returns the path of make, which older Rtools call by another name."""
    names = [os.environ["MAKE"]] if os.environ.get("MAKE") else ["make", "mingw32-make"]
    return next(filter(None, map(shutil.which, names)), None)
