"""Other people's machines, and models that come without their program.

These tests run on Windows too (`.ci/windows`). Some simulate it as well, for everyone else.
"""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace

import bridgestan
import filelock
import numpy as np
import pytest
import stanli

import stanvi
from benchmarks.differential import comparison, kept
from stanvi.stan.engines import constructing
from stanvi.stan.engines.builds import cached_build
from stanvi.stan.language import stanc
from stanvi.stan.language.program import Program
from stanvi.stan.model import opened
from stanvi.support import memory
from stanvi.support.cache import cache_folder

PRINTING = 'transformed data { print("hello"); } parameters { real x; } model { x ~ std_normal(); }'


def test_on_windows_nothing_is_downloaded(monkeypatch):
    looked = []
    monkeypatch.setattr(bridgestan.compile, "IS_WINDOWS", True)
    monkeypatch.setattr(bridgestan.compile, "get_bridgestan_path", lambda **_: looked.append(1))
    assert stanvi.Model(code=PRINTING).dimension == 1
    assert not looked
    assert not bridgestan.compile.WINDOWS_PATH_SET  # the user's own models still get their set-up


def test_on_windows_a_librarys_folders_are_added(monkeypatch, tmp_path):
    added = []
    for name in ("mingw", "tbb"):
        (tmp_path / name).mkdir()
    found = {"libstdc++-6.dll": str(tmp_path / "mingw" / "libstdc++-6.dll")}
    monkeypatch.setattr(constructing, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(constructing.shutil, "which", lambda name, _: found.get(name))
    monkeypatch.setattr(os, "add_dll_directory", added.append, raising=False)
    constructing.add_dll_folders([tmp_path / "tbb", tmp_path / "absent"])
    assert sorted(added) == [str(tmp_path / "mingw"), str(tmp_path / "tbb")]


def test_on_windows_too_much_memory_is_refused(monkeypatch):
    def status(fields):
        fields[1] = 2 * 10**9
        return fields[0] == ctypes.sizeof(fields)

    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "sysconf", raising=False)
    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    with pytest.raises(stanvi.StanVIError, match=r"this machine has 2\.0 GB"):
        memory.check_memory(3 * 10**9, "that", "")


def test_there_may_be_no_standard_output(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert stanvi.fit(stanvi.Model(code=PRINTING), seed=1).diagnostics.verdict == "good"


def test_large_data_reach_the_engine_through_a_file(monkeypatch):
    monkeypatch.setattr(constructing, "_BY_FILE", 10)
    code = "data { vector[3] y; } parameters { real x; } model { target += x * sum(y); }"
    y = np.array([0.1, 0.2, 1 / 3])
    model = opened(stanvi.Model(code=code, data={"y": y}))
    y[:] = 0  # the model has its own copy
    assert model.backend.log_density(np.ones((1, 1)))[0] == pytest.approx(model.data["y"].sum())
    assert model.data["y"][2] == 1 / 3


@pytest.fixture
def stanli_model(monkeypatch):
    """The fixture gives stanli's own loader, without BridgeStan's download on Windows."""
    monkeypatch.setattr(bridgestan.compile, "WINDOWS_PATH_SET", True)
    return lambda code: stanli.bridgestan_model(stan_code=code)


def test_a_given_model_has_the_names_that_its_program_would_give(stanli_model):
    code = """parameters { array[2] vector<lower=0>[3] a; matrix[2, 3] b; array[2, 3] real c;
        array[2] matrix[2, 3] d; array[3] simplex[4] e; array[2, 2] cholesky_factor_corr[3] f; }"""
    given = stanvi.Model(stanli_model(code))
    assert given.unconstrained_names == stanvi.Model(code=code).unconstrained_names
    assert given.unconstrained_names[:2] == ["a[1,1]", "a[1,2]"]


def compiler_says(code, folder):
    """The function returns the compiler's own notices, read without stanvi."""
    (file := folder / "model.stan").write_text(code)
    script = "import stanli, sys; stanli.stan_to_mir(open(sys.argv[1]).read())"
    command = [sys.executable, "-c", script, file]
    if not stanli._lib.stanli_has_embedded_stanc():
        command = stanli._compiler_command(file)
    return subprocess.run(command, capture_output=True, check=True).stderr


def sized(steps, functions=""):
    """The function returns a program whose size, to the compiler, grows by one with each step."""
    deep = "if (flag) " * 60 + "{" + "target += m;" * 250 + "}"
    body = deep + "target += m;" * steps
    return f"{functions} data {{ int flag; }} parameters {{ real m; }} model {{ {body} }}"


@pytest.mark.parametrize(("steps", "is_inlined"), [(1028, True), (1029, False)])
def test_inlining_is_known_up_to_the_compilers_very_limit(steps, is_inlined, tmp_path):
    assert (b"skipped O1" not in compiler_says(sized(steps), tmp_path)) == is_inlined
    for functions in ("", "// functions {\n", "/* é */ functions // {\n { void f() {} }"):
        assert stanc.is_inlined(sized(steps, functions)) == is_inlined


def test_inlining_is_known_where_standard_error_cannot_be_read(monkeypatch):
    def absent():
        raise OSError

    monkeypatch.setattr(tempfile, "TemporaryFile", absent)
    assert not stanc.is_inlined(sized(2000))


PADDING = "real f0(real x) { real y = x; if (y > 0) y += 1; else y -= 1; return y; }" + "".join(
    f"real f{k + 1}(real x) {{ real y = f{k}(x); y += f{k}(y); y += f{k}(y); return y; }}"
    for k in range(7)
)
ADDS = "real g_lp(real x) { target += -3 * x; return x; }"
DROPS = "void g_lp(real x) { x ~ normal(0, 2); }"
SIZES = "vector v(real x) { return [x, 2 * x]'; } real s(vector w) { return sum(w); }"
NOT_INLINED = {  # functions, transformed parameters, model, and the factors of m and m² above 0
    "adding": (ADDS, "real a = 0; if (m > 0) a = g_lp(m);", "", (-3, 0)),
    "adding in a loop": (ADDS, "real a = 0; for (i in 1:3) if (m > 0) a += g_lp(m);", "", (-9, 0)),
    "dropping": (DROPS, "", "for (i in 1:40) if (m > 0) g_lp(m);", (0, -5)),
    "dropping in a while": (
        DROPS,
        "",
        "int i = 0; while (i < 4 && m > 0) { g_lp(m); i += 1; }",
        (0, -0.5),
    ),
    "sizing": (SIZES, "", "if (m > 0) target += -s(v(m));", (-3, 0)),
}


@pytest.mark.parametrize("name", NOT_INLINED)
def test_a_program_too_large_to_inline_is_right_or_refused(name):
    functions, derived, body, (linear, square) = NOT_INLINED[name]
    code = f"""functions {{ {PADDING} {functions} }} data {{ int flag; }} parameters {{ real m; }}
        transformed parameters {{ {derived} }}
        model {{ m ~ std_normal(); {body} if (flag) target += f7(m); }}"""
    assert not stanc.is_inlined(code)
    try:
        model = stanvi.Model(code=code, data={"flag": 0}, engine="embedded")
    except stanvi.StanVIError as error:
        assert "the embedded engine can't run" in str(error)
    else:
        m = np.array([-1, 0.5, 1])
        right = -(m**2) / 2 + (m > 0) * (linear * m + square * m**2)
        found = opened(model).backend.log_density_gradient(m[:, None])[0]
        np.testing.assert_allclose(found - found[0], right - right[0])


@pytest.mark.skipif(sys.platform != "win32", reason="a long test takes all of them elsewhere")
def test_the_first_generated_programs_agree_with_compiled_stan():
    cases = kept.read()
    names = [name for name in map(str, kept.SEEDS) if name in cases][:50]
    outcomes = {name: comparison.outcome(**cases[name]) for name in names}
    others = {name: found for name, found in outcomes.items() if found[0] != "agrees"}
    assert all(outcome == "refused" for outcome, _ in others.values()), others
    assert len(others) <= 0.02 * len(kept.SEEDS), others  # as the long test allows among them all


STORING = """parameters { vector[3] b; }
    transformed parameters {
      vector[40] base = rep_vector(0, 40);
      for (j in 1 : 40) base[j] = sum(b[1 : 2]);
    }
    model { rep_vector(3, 40) ~ normal(base, 1); }"""


def test_the_engine_sees_its_switches_come_and_go(monkeypatch, stanli_model):
    """It reads them from its C runtime, of which a process on Windows may have several."""

    def is_right():
        gradient = stanli_model(STORING).log_density_gradient(np.zeros(3))[1]
        return np.allclose(gradient, [120, 120, 0])

    with monkeypatch.context() as patch:
        for name in ("STANLI_NO_REROLL", "STANLI_NO_PARTITION"):
            patch.setenv(name, "1")
        assert is_right()
    assert not is_right()
    backend = opened(stanvi.Model(code=STORING, engine="embedded")).backend
    np.testing.assert_allclose(backend.log_density_gradient(np.zeros((1, 3)))[1], [[120, 120, 0]])


@pytest.mark.parametrize("label", ["é✓", "é" * 6000], ids=["short", "long"])
def test_stans_message_is_the_same_everywhere(label):
    line = f'model {{ y = 1; print("{label}"); }}'
    with pytest.raises(stanvi.StanVIError) as raised:
        stanvi.Model(code=f"parameters {{ real x; }}\r\n{line}\r\n")
    assert str(raised.value).split("\n") == [
        "Semantic error in the Stan program, line 2, column 8:",
        f"    {line[:300]}",
        f"    {' ' * 8}^",
        'Identifier "y" not in scope.',
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            [sys.executable, "-c", r"import os; os.write(2, b'Wrong:\r\nhere\r\n'); os._exit(1)"],
            r"\AWrong:\nhere\Z",
        ),
        ([sys.executable, "-c", "import os; os._exit(3)"], "compiler ended with status 3"),
        ([Path(__file__).with_name("absent.exe")], "cannot run Stan's compiler"),
    ],
    ids=["objects", "dies", "is absent"],
)
def test_a_compiler_that_fails_is_told_from_a_program_that_is_wrong(monkeypatch, command, message):
    monkeypatch.setattr(stanc, "_lib", SimpleNamespace(stanli_has_embedded_stanc=lambda: False))
    monkeypatch.setattr(stanc, "_compiler_command", lambda _: command)
    with pytest.raises(stanvi.StanVIError, match=message):
        stanvi.Model(code=f"// {command[-1]}\n{PRINTING}")


def test_the_installed_command_takes_any_names_in_any_encoding(tmp_path):
    """Its standard input stays open and silent, as under an editor or R."""
    (folder := tmp_path / "Zoë O'Neil 数据").mkdir()
    (folder / "主体.stan").write_bytes(b"parameters { real x; }\r\nmodel { x ~ normal(y, 1); }\r\n")
    text = 'data { real y; }\r\ntransformed data { print("é 数"); }\r\n#include "主体.stan"\r\n'
    (folder / "模型.stan").write_bytes(text.encode())
    (folder / "é.json").write_text('{"y": 7}')
    variables = dict.fromkeys(["TMPDIR", "STANVI_CACHE"], str(folder))
    silent, held_open = os.pipe()

    def run(*words):
        return subprocess.run(
            [Path(sysconfig.get_path("scripts")) / "stanvi", *words],
            stdin=silent,
            capture_output=True,
            env=os.environ | variables | {"PYTHONIOENCODING": "cp1252"},
            timeout=300,
            check=True,
        ).stdout.decode("cp1252")

    try:
        files = [folder / "模型.stan", "--data", folder / "é.json", "--output", folder / "结果.nc"]
        printed = run("sample", *files, "--seed", "1")
        record = json.loads(run("summary", folder / "结果.nc", "--json", "--output-dir", folder))
    finally:
        os.close(silent)
        os.close(held_open)
    assert printed.splitlines()[0] == r"é \u6570"
    assert r"\u6a21\u578b: 4000 draws" in printed
    assert record["summary"]["x"]["mean"] == pytest.approx(7, abs=0.1)
    assert [Path(file).parent for file in record["csv_files"]] == [folder]


def test_a_build_holds_its_lock_and_leaves_its_product(empty_cache, monkeypatch):
    monkeypatch.setattr(shutil, "copy2", shutil.copy)  # Wine 8 lacks the CopyFile2 that it calls

    def build(source):
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(cache_folder() / "build.lock").acquire(blocking=False)
        return source

    program = Program("locked", "// é\nmodel { }")
    product = cached_build(program, [], ".exe", build)
    assert product.read_text("utf-8") == program.code
    assert cached_build(program, [], ".exe", pytest.fail) == product
    assert cached_build(program, ["other settings"], ".exe", build) != product


# As the key does, `press` signals every process of the terminal or console.
CTRL_C = """
import os, signal, sys, threading, time, stanvi
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.platform == "win32":  # a process inherits its parent's deafness to Ctrl-C
    import ctypes
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
def press():
    os.kill(0, getattr(signal, "CTRL_C_EVENT", signal.SIGINT))
"""


def in_its_own_terminal(script):
    """The function returns what a script prints, once all the processes that it began are gone."""
    return subprocess.run(
        [sys.executable, "-c", CTRL_C + script],
        capture_output=True,
        text=True,
        timeout=300,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # a new console, unseen
    )


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows runs the compiler as a process")
def test_ctrl_c_spares_the_compiler_of_a_run_that_will_finish():
    done = in_its_own_terminal("""
import subprocess
from stanvi.stan.engines.builds import cached_build
from stanvi.stan.language import stanc
from stanvi.stan.language.program import Program
from stanvi.support.runtime import is_interrupted, on_first_interrupt
communicate = subprocess.Popen.communicate
def pressed_meanwhile(process, *arguments, **options):
    time.sleep(0.02)
    press()
    return communicate(process, *arguments, **options)
subprocess.Popen.communicate = pressed_meanwhile
with on_first_interrupt():
    print(stanc.is_inlined("parameters { real m; } model {" + "target += m;" * 3000 + "}"))
    print(is_interrupted())
""")
    assert done.stdout.split() == ["True", "True"], done.stderr


def test_ctrl_c_ends_the_workers_and_is_reported_for_each_fit():
    done = in_its_own_terminal("""
def stuck(x):
    press()
    threading.Event().wait()
print(*stanvi.fit_many(stanvi.Model.from_function(stuck, 1), seeds=[1]))
""")
    assert done.stdout == "it was interrupted\n", done.stderr


def test_a_worker_ends_with_a_parent_that_is_killed():
    done = in_its_own_terminal("""
parent = os.getpid()
def stuck(x):
    print("working", flush=True)
    os.kill(parent, signal.SIGTERM)
    threading.Event().wait()
stanvi.fit_many(stanvi.Model.from_function(stuck, 1), seeds=[1])
print("finished")
""")
    assert done.stdout == "working\n", done.stderr
