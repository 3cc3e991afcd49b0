"""A call in a process of its own, which can be ended when its time is up."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from stanvi.errors import StanVIError

_Result = TypeVar("_Result")
_CHILD = """
import os, pathlib, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[2:]
from stanvi.errors import StanVIError
from stanvi.support.runtime import exit_after
exit_after(lambda: os.read(0, 1))
file = pathlib.Path(sys.argv[1])
try:
    outcome = pickle.loads(file.read_bytes())()
except StanVIError as error:
    outcome = error
file.write_bytes(pickle.dumps(outcome))
"""


def call_within(seconds: float, work: Callable[[], _Result]) -> _Result:
    """Raises TimeoutError if it takes longer. `work` and its result must pickle."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call"
        file.write_bytes(pickle.dumps(work))
        command = [sys.executable, "-c", _CHILD, str(file), *sys.path]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
            try:
                status = child.wait(seconds)
            except subprocess.TimeoutExpired:
                raise TimeoutError from None
            finally:
                child.kill()
        if status:
            raise StanVIError(f"the sampler's process ended with status {status}")
        outcome = pickle.loads(file.read_bytes())
    if isinstance(outcome, StanVIError):
        raise outcome
    return outcome
