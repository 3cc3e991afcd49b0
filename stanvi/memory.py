"""Refuses a request that can't fit in memory, before any work is done."""

import math
import os
from pathlib import Path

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
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
