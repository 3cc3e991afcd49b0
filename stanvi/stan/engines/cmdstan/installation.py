"""Where CmdStan is installed."""

import os
import re
from pathlib import Path


def installed_cmdstan() -> str | None:
    """The function returns the folder of the CmdStan that CmdStanPy would use, if there is one."""
    if not Path(os.environ.get("CMDSTAN") or Path.home() / ".cmdstan").exists():
        return None  # the only places that CmdStanPy looks, and it is slow to import
    import cmdstanpy

    try:
        return str(cmdstanpy.cmdstan_path())
    except ValueError:
        return None


def version_of(folder: Path) -> tuple[int, int] | None:
    """The function returns the major and minor version that a CmdStan's makefile states, if any."""
    try:
        makefile = (folder / "makefile").read_text(errors="replace")
    except OSError:
        return None
    found = re.search(r"^CMDSTAN_VERSION\s*:?=\s*(\d+)\.(\d+)", makefile, re.MULTILINE)
    return (int(found[1]), int(found[2])) if found else None
