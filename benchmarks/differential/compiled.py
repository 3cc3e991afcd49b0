"""Stan programs as CmdStan's compiler and library compute them, many to a build."""

import hashlib
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from subprocess import PIPE
from typing import Any, NamedTuple

import cmdstanpy
from filelock import FileLock

from stanvi.stan.inputs.stan_json import encode

Row = list[float] | None
_ADAPTER = Path(__file__).with_name("adapter.hpp")


class Entry(NamedTuple):
    executable: Path
    position: int


class Answer(NamedTuple):
    """At one point. Each is None where Stan rejects it."""

    gradient: Row  # after the log density
    outputs: Row
    seconds: Row  # of CPU time, for one gradient


def answers(
    entry: Entry,
    data: Mapping[str, Any],
    seed: int,
    points: Callable[[int], Any],
    timing: float = 0,
) -> list[Answer]:
    """At the `points` for its dimension; none, if Stan rejects the data."""
    command = [entry.executable, *map(str, (entry.position, seed, timing))]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as process:

        def reply(question: str, lines: int) -> list[Row]:
            print(question, file=process.stdin, flush=True)
            return [_row(process.stdout.readline()) for _ in range(lines)]

        (dimension,) = reply(encode(data).decode(), 1)
        at = points(int(dimension[0])).tolist() if dimension else []
        return [Answer(*reply(" ".join(map(repr, point)), 3)) for point in at]


def _row(line: str) -> Row:
    if not line:
        raise ChildProcessError("compiled Stan crashed")
    return None if "rejected" in line else [float(word) for word in line.split()]


def build(codes: Sequence[str], folder: Path, level: int = 0) -> list[Entry | None]:
    """For each program its place in an executable, unless it can't be compiled. Builds are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    key = hashlib.sha256(repr([codes, level, _ADAPTER.read_text()]).encode()).hexdigest()[:24]
    executable, failure = folder.resolve() / key, folder / f"{key}.failed"
    if not (executable.exists() or failure.exists()):
        try:
            _compile("\n".join(_source(codes)), executable, level)
        except subprocess.CalledProcessError as error:
            if error.returncode < 0:
                raise
            failure.write_text(error.stderr)
    if executable.exists():
        return [Entry(executable, position) for position in range(len(codes))]
    blamed = {
        int(k)
        for k in re.findall(r"\bm(\d+)(?:\.hpp|\.stan|_model_namespace)", failure.read_text())
    }
    if not blamed:
        raise SystemExit(f"The build failed: {failure.read_text()[:2000]}")
    others = [code for k, code in enumerate(codes) if k not in blamed]
    entries = iter(build(others, folder, level) if others else ())
    return [None if k in blamed else next(entries) for k in range(len(codes))]


def translated(code: str, name: str = "model") -> str:
    """As C++. It raises CalledProcessError for a program that is not valid."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / f"{name}.stan").write_text(code, encoding="utf-8")
        _run([Path(cmdstanpy.cmdstan_path()) / "bin" / "stanc", file])
        return file.with_suffix(".hpp").read_text(encoding="utf-8")


def _source(codes: Sequence[str]) -> Iterator[str]:
    for k, code in enumerate(codes):
        model = translated(code, f"m{k}").partition("using stan_model")[0]
        yield f'#line 1 "m{k}.hpp"'  # so that an error names its program
        yield re.sub(r"\bconst\s+final\b", "const", model.replace("model_base_crtp", "plain_base"))
    yield '#line 1 "main.cpp"'
    yield "Model* made(int which, stan::io::var_context& data, unsigned seed) {"
    for k in range(len(codes)):
        yield f"if (which == {k}) return new Adapted<m{k}_model_namespace::m{k}_model>(data, seed);"
    yield "return nullptr; }"
    yield "int main(int, char** v) { return serve(atoi(v[1]), atoi(v[2]), atof(v[3])); }"


def _compile(source: str, executable: Path, level: int) -> None:
    compiler, linking = _toolchain()
    compiler = [*compiler, f"-O{level}", "-w", "-Wno-narrowing", "-pipe", "-pthread"]
    digest = hashlib.sha256(repr([compiler, _ADAPTER.read_text()]).encode()).hexdigest()[:12]
    header = executable.parent / f"adapter-{digest}.hpp"
    with FileLock(header.with_suffix(".lock")):
        if not header.exists():
            _run([*compiler, "-c", "-x", "c++-header", _ADAPTER, "-o", f"{header}.gch"])
            header.write_text(_ADAPTER.read_text())
    with tempfile.TemporaryDirectory(dir=executable.parent) as folder:
        (file := Path(folder) / "models.cpp").write_text(source, encoding="utf-8")
        _run([*compiler, "-include", header, file, *linking, "-o", f"{file}.bin"])
        Path(f"{file}.bin").replace(executable)


@cache
def _toolchain() -> tuple[list[str], list[str]]:
    """The compiler with its flags, and those for linking, as CmdStan's makefile has them."""
    compiling, linking = (
        "$(CXX) $(CXXFLAGS) $(CPPFLAGS)",
        "$(LDFLAGS) $(LDLIBS) $(SUNDIALS_TARGETS)",
    )
    rule = f"flags: ; $(info {compiling})$(info {linking})"
    lines = _run(["make", "--silent", f"--eval={rule}", "flags"]).splitlines()
    return shlex.split(lines[-2]), shlex.split(lines[-1])


def _run(command: Sequence[Any]) -> str:
    return subprocess.run(
        command, cwd=cmdstanpy.cmdstan_path(), check=True, capture_output=True, text=True
    ).stdout
