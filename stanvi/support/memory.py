"""Large arrays: refusing those that can't fit, and not paying more for the rest than need be."""

import ctypes
import math
import mmap
import os
import sys
from pathlib import Path

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError


def check_memory(needed: int, what: str, advice: str) -> None:
    if needed > (available := _memory()):
        raise StanVIError(
            f"{what} would need {needed / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def _memory() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its length
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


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
