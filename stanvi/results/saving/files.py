"""Writing a file so that it is there whole, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stanvi.errors import StanVIError
from stanvi.support.text import PathLike


def check_writable(path: PathLike) -> None:
    """Raises now what `replacing` would raise after the work is done."""
    with _partial_file(path) as (_, partial):
        partial.touch(exist_ok=False)


def made_folder(path: PathLike) -> Path:
    """It is made if it isn't there, and can be written to."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror or error
        raise StanVIError(f"cannot make the folder {path}: {cause}") from None
    if not os.access(folder, os.W_OK):
        raise StanVIError(f"cannot write to {path}: the folder is read-only")
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    with _partial_file(path) as (destination, partial):
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if destination.exists():
            shutil.copymode(destination, partial)
        partial.replace(destination)


@contextmanager
def _partial_file(path: PathLike) -> Iterator[tuple[Path, Path]]:
    try:
        destination = Path(path).expanduser().resolve()
        if destination.exists() and not destination.is_file():
            raise StanVIError(f"cannot write {path}: it is a folder or a device, not a file")
        if not destination.parent.is_dir():
            raise StanVIError(f"cannot write {path}: there is no folder {destination.parent}")
        if destination.exists() and not os.access(destination, os.W_OK):
            raise StanVIError(f"cannot write {path}: the file is read-only")
        partial = destination.with_name(f".{destination.name[:40]}.{secrets.token_hex(4)}.partial")
        try:
            yield destination, partial
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise StanVIError(f"cannot write {path}: {error.strerror or error}") from None
