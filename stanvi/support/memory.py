"""Large arrays: refusing those that can't fit, and not paying more for the rest than need be."""

import ctypes
import errno
import math
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_memory(needed: int, what: str, advice: str) -> None:
    for available, whose in (
        (_memory(), "this machine has"),
        (_address_space(), "this process's limit (ulimit -v) is"),
    ):
        if needed > available:
            raise StanVIError(
                f"{what} would need {needed / 1e9:,.1f} GB, and {whose} "
                f"{available / 1e9:,.1f} GB. {advice}"
            )


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """For what `check_memory` lets by, as it doesn't know how much is in use."""
    try:
        yield
    except (MemoryError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENOMEM:
            raise
        limit = _address_space()
        under = f" under its limit (ulimit -v) of {limit / 1e9:,.1f} GB" * (limit < math.inf)
        raise StanVIError(
            f"this process ran out of memory{under}. Ask for fewer draws, or name the ones to keep "
            "with variables=."
        ) from error


def _address_space() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _memory() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its length
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    for container in map(Path, _CONTAINER_LIMITS):
        if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


@explaining_lack_of_memory()
def write_once_table(rows: int, columns: int) -> Array:
    """An empty array on ordinary pages.

    NumPy asks for huge pages, which gain little where each value is written once, and in some
    virtual machines take several times as long to touch as the values take to compute.
    """
    if 8 * rows * columns < 2**22 or sys.platform != "linux":
        return np.empty((rows, columns))
    pages = mmap.mmap(-1, 8 * rows * columns, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return np.frombuffer(pages).reshape(rows, columns)


def keep_freed_memory() -> None:
    """So that a step's temporaries aren't given back to the system, to be faulted in again.

    glibc keeps twice the largest block that it has seen freed, if that is under 32 MiB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
