"""Stan programs as CmdStan's compiler and library compute them, many to a build."""

import hashlib
import re
import shlex
import subprocess
import sys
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
_EAGER = Path(__file__).with_name("eager.hpp")
_MOST_LAYERS = 5  # of precompiled code. Clang 14 has crashed on a sixth
_PRECOMPILING = "-fpch-instantiate-templates", "-fpch-codegen", "-c", "-x", "c++-header"
# Each layer's plain functions are in every later object, and no model calls SUNDIALS's profiler.
_LINKING_LAYERS = "-Wl,-z,muldefs,--defsym=SUNProfiler_Begin=0,--defsym=SUNProfiler_End=0"
_MAIN = "int main(int, char** v) { return serve(atoi(v[1]), atoi(v[2]), atof(v[3])); }"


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


def build(
    codes: Sequence[str], folder: Path, level: int = 0, is_eager: bool = False
) -> list[Entry | None]:
    """The function returns each program's place in an executable, unless it can't be compiled.

    Builds are kept. An eager one, which needs Clang on Linux, is several times quicker to make.
    """
    folder.mkdir(parents=True, exist_ok=True)
    key = digest(codes, level, _ADAPTER.read_text(), *[_EAGER.read_text()] * is_eager)
    executable, failure = folder.resolve() / key, folder / f"{key}.failed"
    if not (executable.exists() or failure.exists()):
        try:
            source = "\n".join(_source(codes))
            if is_eager:
                _compile_eagerly(source, executable)
            else:
                _compile(f"{source}\n{_MAIN}", executable, level)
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
    entries = iter(build(others, folder, level, is_eager) if others else ())
    return [None if k in blamed else next(entries) for k in range(len(codes))]


def can_be_eager() -> bool:
    return sys.platform == "linux" and "clang" in _run([_toolchain()[0][0], "--version"])


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:24]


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


def _compile(source: str, executable: Path, level: int) -> None:
    compiler = _compiler(level)
    header = executable.parent / f"adapter-{digest(compiler, _ADAPTER.read_text())[:12]}.hpp"
    with FileLock(header.with_suffix(".lock")):
        if not Path(f"{header}.gch").exists():
            header.write_text(_ADAPTER.read_text())  # a copy, whose time no checkout changes
            _run([*compiler, "-c", "-x", "c++-header", header, "-o", f"{header}.gch"])
    _link([*compiler, "-include", header], source, executable)


def _compile_eagerly(source: str, executable: Path) -> None:
    """The first builds in a folder become layers of a precompiled header, with their object code.

    So a later build compiles only what of Stan's library none of them has used.
    """
    header = _ADAPTER.read_text() + _EAGER.read_text()
    names = "|".join(["assign", "rvalue", *re.findall(r"EAGER\((\w\w+)\)", header)])
    source = re.sub(rf"stan::(?:math|model)::({names})\(", r"eager::\1(", source)
    source = re.sub(r"#include .*", "", source)
    (folder := executable.parent / f"layers-{digest(_compiler(0), header)}").mkdir(exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "0.o").exists():
            _add_layer(folder, header)
        if (number := len(_layers(folder))) < _MOST_LAYERS:
            inner = source.replace("Model* made", "inline Model* made")
            _add_layer(folder, f"namespace layer{number} {{\n{inner}\n}}")
            source = (
                "Model* made(int which, stan::io::var_context& data, unsigned seed) "
                f"{{ return layer{number}::made(which, data, seed); }}"
            )
        layers = _layers(folder)
    compiler = [*_compiler(0), "-include-pch", layers[-1].with_suffix(".pch")]
    _link(compiler, f"{source}\n{_MAIN}", executable, *layers, _LINKING_LAYERS)


def _layers(folder: Path) -> list[Path]:
    return sorted(folder.glob("?.o"))


def _add_layer(folder: Path, source: str) -> None:
    below = [layer.with_suffix(".pch") for layer in _layers(folder)]
    (file := folder / f"{len(below)}.hpp").write_text(source, encoding="utf-8")
    included = ["-include-pch", below[-1]] if below else []
    _run([*_compiler(0), *included, *_PRECOMPILING, file, "-o", file.with_suffix(".pch")])
    _run([*_compiler(0), "-c", file.with_suffix(".pch"), "-o", file.with_suffix(".o")])


def _link(compiler: list[Any], source: str, executable: Path, *others: Any) -> None:
    with tempfile.TemporaryDirectory(dir=executable.parent) as folder:
        (file := Path(folder) / "models.cpp").write_text(source, encoding="utf-8")
        _run([*compiler, file, *others, *_toolchain()[1], "-o", f"{file}.bin"])
        Path(f"{file}.bin").replace(executable)


def _compiler(level: int) -> list[str]:
    flags = f"-O{level}", "-w", "-Wno-narrowing", "-pipe", "-pthread"
    return [*_toolchain()[0], *flags]


@cache
def _toolchain() -> tuple[list[str], list[str]]:
    """The compiler with its flags, and those for linking, as CmdStan's makefile has them."""
    compiling, linking = (
        "$(CXX) $(CXXFLAGS) $(CPPFLAGS)",
        "$(LDFLAGS) $(LDLIBS) $(SUNDIALS_TARGETS)",
    )
    rule = f"flags: ; $(info {compiling})$(info {linking})"
    lines = _run(["make", "--silent", f"--eval={rule}", "flags"]).splitlines()
    # CmdStan's libraries may need the C++ library beside them, and not the compiler's older one.
    return shlex.split(lines[-2]), shlex.split(lines[-1].replace("-Wl,-L,", "-L"))


def _run(command: Sequence[Any]) -> str:
    return subprocess.run(
        command, cwd=cmdstanpy.cmdstan_path(), check=True, capture_output=True, text=True
    ).stdout
