"""Stan's NUTS in a program that CmdStan compiled, with a process for each chain.

CmdStanPy's `sample` is not used, since it times each chain apart, can't be told to stop its
processes, and reads no file that is cut short.
"""

import os
import re
import subprocess
import tempfile
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import stanio

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.reference.runs import Plan, Run, quiet_cmdstanpy
from stanvi.reference.watching import Watch
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.loaded import Loaded

_REPORTS = 100  # of its progress by each chain, which is enough for a bar
_LAST_LINES = 12  # of what a chain prints, which hold the cause if it fails
_SHORTEST_WITH_METRIC = 150  # iterations, which Stan's three phases of adaptation need


def run_cmdstan(executable: Path, model: Loaded, plan: Plan, watch: Watch) -> Run:
    """The function returns the chains of this model's executable, as far as they got."""
    import cmdstanpy

    if not (executable.is_file() and os.access(executable, os.X_OK)):
        raise StanVIError(f"{executable} is not an executable file")
    try:
        with quiet_cmdstanpy():  # it checks the version, and on Windows finds the libraries
            cmdstanpy.CmdStanModel(exe_file=executable)
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(plan.threads) as pool:
            commands = _commands(executable.resolve(), model, plan, Path(folder))
            chains = [_Chain(command, output) for output, command in commands.items()]
            try:
                jobs = [pool.submit(chain.sample) for chain in chains]
                watch.wait_for(jobs, lambda: sum(chain.iterations for chain in chains))
            finally:
                for chain in reversed(chains):  # so that none starts in the place of another
                    chain.stop()
            pool.shutdown()
            if watch.ending == "finished":
                for job in jobs:
                    job.result()
            columns, rows = zip(*(chain.table() for chain in chains), strict=True)
    except (RuntimeError, ValueError, OSError) as error:
        raise StanVIError(f"CmdStan failed: {str(error)[:3000]}") from None
    watch.check_ending(max(map(len, rows)))
    return Run(max(columns, key=len), rows)


class _Chain:
    """A chain is one process of CmdStan's, which another thread may stop at any time."""

    def __init__(self, command: list[str], output: Path) -> None:
        self._command, self._output, self.iterations = command, output, 0
        self._process: subprocess.Popen[bytes] | None = None
        self._is_stopped, self._turn = False, threading.Lock()

    def sample(self) -> None:
        """The method runs the process, and raises RuntimeError with its last words if it fails."""
        with self._turn:
            if self._is_stopped:
                return
            self._process = process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        said = deque[bytes](maxlen=_LAST_LINES)
        with process:
            for line in process.stdout or ():
                if report := re.match(rb"Iteration:\s*(\d+) /", line):
                    self.iterations = int(report[1])
                elif line.strip():
                    said.append(line)
        if process.returncode:
            words = b"".join(said).decode(errors="replace")
            raise RuntimeError(f"a chain ended with status {process.returncode}.\n{words}")

    def stop(self) -> None:
        with self._turn:
            self._is_stopped = True
            if self._process:
                self._process.kill()

    def table(self) -> tuple[list[str], Array]:
        """The method returns the names and the whole rows that the process has written, if any."""
        if not self._output.exists():
            return [], np.empty((0, 0))
        with self._output.open(encoding="utf-8", errors="replace") as file:
            lines = [line for line in file if line.endswith("\n") and line[0] not in "#\n"]
        if len(lines) < 2:
            return [], np.empty((0, 0))
        return lines[0].strip().split(","), np.loadtxt(lines[1:], delimiter=",", ndmin=2)


def _commands(executable: Path, model: Loaded, plan: Plan, folder: Path) -> dict[Path, list[str]]:
    """The function writes the inputs, and returns each chain's command by the file it will fill."""

    def written(name: str, values: dict[str, Array]) -> Path:
        (folder / name).write_bytes(encode(values))
        return folder / name

    shared = [str(executable), "random", f"seed={plan.seed}"]
    shared += ["data", f"file={written('data.json', model.data)}"]
    method = ["method=sample", f"num_samples={plan.draws}", f"num_warmup={plan.warmup}"]
    method += ["save_warmup=1", "adapt", *_adaptation(plan)]
    method += ["algorithm=hmc", "engine=nuts", f"max_depth={plan.max_treedepth}"]
    method += [f"metric={plan.metric}"]
    if plan.inverse_metric is not None:
        method += [f"metric_file={written('metric.json', {'inv_metric': plan.inverse_metric})}"]
    backend, commands = model.backend, {}
    layout = stanio.parse_header(",".join(backend.columns[: backend.parameter_count]))
    for chain in range(plan.chains):
        output, start = folder / f"chain_{chain}.csv", [f"id={chain + 1}"]
        if plan.inits is not None:
            values = stanio.stan_variables(layout, backend.parameters(plan.inits[[chain]])[0])
            start += [f"init={written(f'inits_{chain}.json', values)}"]
        refresh = f"refresh={max(plan.iterations // _REPORTS, 1)}"
        commands[output] = [
            *shared,
            *start,
            "output",
            f"file={output}",
            "sig_figs=17",
            refresh,
            *method,
        ]
    return commands


def _adaptation(plan: Plan) -> list[str]:
    """The function returns CmdStan's arguments for the warm-up."""
    if not plan.warmup:
        return ["engaged=0"]
    if plan.inverse_metric is None or plan.warmup >= _SHORTEST_WITH_METRIC:
        return [f"delta={plan.adapt_delta}"]
    # CmdStan would replace the given metric by one from a few draws. This window never ends.
    return [f"delta={plan.adapt_delta}", "init_buffer=0", "window=0", "term_buffer=0"]
