"""Runs the example or the tests, in a virtual environment that it sets up when needed.

python run.py example
python run.py test [pytest's arguments; -m "" adds the long tests]
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SCHOOLS = ["stan_models/eight_schools.stan", "--data", "stan_models/eight_schools.json"]
TASKS = {
    "example": (".", ["stanvi", "fit", *SCHOOLS, "--seed", "1"]),
    "test": (
        ".[test]",
        ["pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", "-m", "not long"],
    ),
}


def prepare(requirement):
    """The environment's Python, with the project installed as `pyproject.toml` now asks."""
    folder = Path(os.environ.get("STANVI_VENV", ROOT / ".venv")).resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT} {requirement}".encode()
    stamp = folder / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if not stamp.exists():
        print(f"Installing stanvi and what it needs into {folder} ...", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = ["-m", "pip", "install", "--quiet", "--editable", requirement]
        subprocess.run([python, *install], check=True, cwd=ROOT)
        stamp.touch()
    return python


def main(arguments):
    if sys.version_info < (3, 11):  # noqa: UP036 (any Python may be asked to run this file)
        return "stanvi needs Python 3.11 or later"
    if not arguments or arguments[0] not in TASKS:
        return __doc__
    requirement, command = TASKS[arguments[0]]
    try:
        python = prepare(requirement)
    except subprocess.CalledProcessError:
        return "The set-up failed; the lines above say why."
    return subprocess.run([python, "-m", *command, *arguments[1:]], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
