"""A `bridgestan.StanModel` from a library and data, with no spare copy and no download."""

import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import bridgestan

from stanvi.stan.inputs.stan_json import encode

ONE_AT_A_TIME = threading.RLock()  # for loading, and for any library without thread support
_BY_FILE = 2**23  # bytes of JSON
_WINDOWS_LIBRARIES = "tbb.dll", "libwinpthread-1.dll", "libgcc_s_seh-1.dll", "libstdc++-6.dll"


class _UnreadPath(str):
    """The C interface reads a JSON file itself, unless Python sees the suffix and does it first."""

    def endswith(self, *_: Any) -> bool:
        return False


def open_model(library: Path, data: Mapping[str, Any], seed: int) -> bridgestan.StanModel:
    """A RuntimeError is the engine's complaint."""
    with ONE_AT_A_TIME, _without_windows_setup(), ExitStack() as stack:
        given = _handed_over(encode(data), stack)
        model = bridgestan.StanModel(
            library, given, seed=seed, warn=False, capture_stan_prints=False
        )
    model.data = ""
    return model


def add_dll_folders(further: Iterable[Path]) -> None:
    """Windows doesn't search its PATH for the libraries on which a compiled model depends."""
    if sys.platform == "win32":
        found = filter(None, (shutil.which(name, os.F_OK) for name in _WINDOWS_LIBRARIES))
        for folder in {*further, *(Path(file).parent for file in found)}:
            if folder.is_dir():
                os.add_dll_directory(str(folder.resolve()))


def _handed_over(text: bytes, stack: ExitStack) -> str:
    """Large data go by a file, or else Python would hold two more copies while Stan parses them."""
    if len(text) > _BY_FILE:
        with suppress(OSError):
            file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "data.json"
            if str(file).isascii():
                file.write_bytes(text)
                return _UnreadPath(file)
    return text.decode()


@contextmanager
def _without_windows_setup() -> Iterator[None]:
    """On Windows, BridgeStan would download its sources to look for a library among them."""
    setup: Any = bridgestan.compile
    before, setup.WINDOWS_PATH_SET = setup.WINDOWS_PATH_SET, True
    try:
        yield
    finally:
        setup.WINDOWS_PATH_SET = before
