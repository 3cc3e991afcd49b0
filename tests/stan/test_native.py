"""The native engine. Most of these use a small C stand-in for BridgeStan's toolchain."""

import ctypes
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import bridgestan
import numpy as np
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.stan.language.parsing import parse
from stanvi.stan.storage_order import as_stored
from tests.stan.test_programs import NORMAL, mode
from tests.support import ROOT, fit_quietly, python

STAND_IN = ROOT / "tests/files/toolchain"
BEYOND_EMBEDDED = [
    NORMAL % 4 + "generated quantities { complex z = to_complex(mu, 1); }",
    NORMAL % 4 + "generated quantities { real y; { tuple(real, int) t = (mu, 1); y = t.1; } }",
]
needs_compiler = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make"
)

pytestmark = pytest.mark.usefixtures("empty_cache")


@pytest.fixture
def toolchain(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGESTAN", str(shutil.copytree(STAND_IN, tmp_path / "toolchain")))
    return tmp_path / "toolchain"


def build(path, mean, *more, minor=9):
    path.unlink(missing_ok=True)
    flags = ["-shared", "-fPIC", f"-DMEAN={mean}", f"-DMINOR={minor}"]
    subprocess.run(["cc", *flags, STAND_IN / "model.c", "-o", path, *more], check=True)
    return path


def builds(toolchain):
    return len((toolchain / "builds.log").read_text().splitlines())


@pytest.mark.parametrize(
    ("code", "engine"),
    [(NORMAL % 0, "native"), *((code, "auto") for code in BEYOND_EMBEDDED)],
    ids=range(3),
)
def test_without_a_toolchain_the_message_says_how_to_get_one(code, engine, tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))
    with pytest.raises(StanVIError, match=r"To set it up.*BRIDGESTAN"):
        stanvi.Model(code=code, engine=engine)


@needs_compiler
def test_a_library_rebuilt_in_place_uses_the_new_code(tmp_path):
    for mean in (3, 7):
        fit = stanvi.fit(build(tmp_path / "my model.so", mean), seed=1, draws=1000)
        assert fit.stan_variable("mu").mean() == pytest.approx(mean, abs=0.15)
        assert fit.info.engine == "native"


@needs_compiler
def test_a_wrong_version_and_a_foreign_library_are_named(tmp_path):
    with pytest.raises(StanVIError, match=r"built with BridgeStan 2\.7"):
        stanvi.Model(build(tmp_path / "old.so", 0, minor=7))
    (tmp_path / "text.so").write_text("not a library")
    with pytest.raises(StanVIError, match="not a BridgeStan library"):
        stanvi.Model(tmp_path / "text.so")


@needs_compiler
@pytest.mark.skipif(sys.platform != "linux", reason="it needs the GNU linker's versions")
def test_a_library_that_lacks_what_it_depends_on_is_not_called_foreign(tmp_path):
    def runtime(version):
        (tmp_path / "runtime.c").write_text("int needed(void) { return 0; }")
        (tmp_path / "versions").write_text(f"{version} {{ global: needed; }};")
        flags = ["-shared", "-fPIC", "-Wl,--version-script=versions"]
        subprocess.run(["cc", *flags, "runtime.c", "-o", "libruntime.so"], check=True, cwd=tmp_path)

    runtime("GLIBCXX_9.9")
    (tmp_path / "caller.c").write_text("int needed(void); int caller(void) { return needed(); }")
    linking = tmp_path / "caller.c", f"-L{tmp_path}", "-lruntime", f"-Wl,-rpath,{tmp_path}"
    library = build(tmp_path / "m.so", 0, *linking)
    with pytest.raises(StanVIError, match="is a library, but not a BridgeStan library"):
        stanvi.Model(shutil.copy(tmp_path / "libruntime.so", tmp_path / "other.so"))
    runtime("GLIBCXX_3.4")
    with pytest.raises(StanVIError, match=r"needs a newer libstdc\+\+.*GLIBCXX_9\.9.*-static"):
        stanvi.Model(library)
    (tmp_path / "libruntime.so").unlink()
    with pytest.raises(StanVIError, match=r"could not be loaded: libruntime\.so.*depends on"):
        stanvi.Model(library)


@needs_compiler
def test_the_print_callback_is_set_once_however_many_threads_load(tmp_path):
    """BridgeStan frees its stream at each setting, under any thread that is using it."""
    library = build(tmp_path / "m.so", 0)
    settings = ctypes.c_int.in_dll(ctypes.CDLL(str(library)), "printers_set")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(stanvi.Model, [library] * 8))
        assert settings.value == 1
        given = bridgestan.StanModel(library, warn=False)  # which sets its own
        list(pool.map(stanvi.Model, [given] * 8))
        assert settings.value == 3


@needs_compiler
def test_nothing_that_a_library_prints_reaches_the_json(tmp_path, capsys):
    library = build(tmp_path / "m.so", 3, "-DPRINTS")
    done = python("-m", "stanvi", "fit", library, "--seed", "1", "--json")
    assert json.loads(done.stdout)["summary"]["mu"]["mean"] == pytest.approx(3, abs=0.15)
    assert done.stderr.splitlines() == ["loaded", "past the callback"]
    stanvi.Model(library)
    assert capsys.readouterr().out == "loaded\n"  # by Python's stream, which a notebook shows


def test_nothing_that_a_child_process_prints_reaches_the_json():
    script = """if True:
        import subprocess, sys
        from stanvi.cli.diverting import output_to_stderr
        with output_to_stderr():
            subprocess.run([sys.executable, "-c", "print('child')"])
        print("after")"""
    done = python("-c", script)
    assert (done.stdout, done.stderr) == ("after\n", "child\n")


@needs_compiler
def test_a_compilation_is_announced_once(toolchain, capfd):
    for lines in (1, 0):
        stanvi.Model(code=BEYOND_EMBEDDED[0])
        printed = capfd.readouterr()
        assert (printed.out, printed.err.count("stanvi: compiling")) == ("", lines)


def test_tuples_and_complex_arrays_are_named_in_the_order_in_which_stan_stores_them():
    code = """parameters { array[2] complex_vector[2] z;
        tuple(array[2] vector[2], array[2, 2] tuple(real, real)) p; }"""
    listed = [f"z.{i}.{j}.{part}" for j in "12" for i in "12" for part in ("real", "imag")]
    listed += [f"p:1.{i}.{j}" for j in "12" for i in "12"]
    listed += [f"p:2.{i}.{j}:{k}" for j in "12" for i in "12" for k in "12"]
    stored = [f"z.{i}.{j}.{part}" for i in "12" for j in "12" for part in ("real", "imag")]
    stored += [f"p:1.{i}.{j}" for i in "12" for j in "12"]
    stored += listed[-8:]  # an array of tuples is stored as it is listed
    assert as_stored(listed, parse(code)) == stored


@pytest.fixture
def hollow_cmdstan(tmp_path, monkeypatch):
    """It has the files that are looked for before a build, and no sources."""
    folder = tmp_path / "my cmdstan"
    files = {"makefile": "CMDSTAN_VERSION := 2.39.0", "make/program": "", "bin/stanc": ""}
    files |= {f"stan/lib/stan_math/make/{name}": "" for name in ("compiler_flags", "libraries")}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.setenv("CMDSTAN", str(folder))
    return folder


@needs_compiler
@pytest.mark.parametrize(
    ("files", "variables", "advice"),
    [
        ({}, {"MAKE": "absent-make"}, "install make.*my cmdstan, but absent-make wasn't found"),
        ({}, {"CXX": "absent-g++"}, r"install a C\+\+ compiler.*absent-g\+\+, can't be run"),
        ({"make/local": "CXX = local-g++"}, {}, r"its compiler, local-g\+\+, can't be run"),
        ({"make/local": "nonsense"}, {}, "make says: make/local:1"),
        ({"makefile": "CMDSTAN_VERSION := 2.32.2"}, {}, r"CmdStan 2\.33 or later.* is 2\.32"),
        ({"make/program": None}, {}, "lacks its makefiles"),
        ({}, {"CMDSTAN": "mistyped"}, "CMDSTAN is mistyped, where there is no CmdStan"),
    ],
    ids=range(7),
)
def test_what_a_cmdstan_lacks_is_named_beside_what_the_embedded_engine_does(
    hollow_cmdstan, monkeypatch, capsys, files, variables, advice
):
    for name, text in files.items():
        (hollow_cmdstan / name).write_text(text) if text else (hollow_cmdstan / name).unlink()
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(StanVIError, match=f"embedded engine can't run.*complex.*{advice}"):
        stanvi.Model(code=BEYOND_EMBEDDED[0])
    with pytest.raises(StanVIError, match=f"native engine is not set up.*{advice}"):
        stanvi.Model(code=NORMAL % 0, engine="native")
    assert not capsys.readouterr().err


@needs_compiler
def test_a_library_without_thread_support_is_never_called_from_two(tmp_path):
    fit = stanvi.fit(build(tmp_path / "m.so", 0), seed=1, threads=2)
    assert fit.diagnostics.rejected_share == 0
    with ThreadPoolExecutor(3) as pool:
        fits = stanvi.fit_many(tmp_path / "m.so", seeds=[1, 2, 3], executor=pool, draws=500)
    assert [fit.diagnostics.rejected_share for fit in fits] == [0, 0, 0]


@needs_compiler
def test_builds_are_cached_by_source_includes_and_flags(toolchain, tmp_path, monkeypatch):
    folder = tmp_path / "my models"
    folder.mkdir()
    (folder / "m.stan").write_text("#include body.stan")
    for mean, flags, total in ((1, "", 1), (1, "", 1), (2, "", 2), (2, "-O1", 3), (1, "", 3)):
        (folder / "body.stan").write_text(NORMAL % mean, "utf-8")
        monkeypatch.setenv("CXXFLAGS", flags)
        assert mode(stanvi.Model(folder / "m.stan", engine="native")) == mean
        assert builds(toolchain) == total
    assert len(list(folder.iterdir())) == 2


@needs_compiler
def test_two_processes_build_once(toolchain):
    script = f"import stanvi; stanvi.Model(code={NORMAL % 5!a}, engine='native')"
    processes = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(2)]
    assert [process.wait(120) for process in processes] == [0, 0]
    assert builds(toolchain) == 1


@needs_compiler
@pytest.mark.parametrize("code", BEYOND_EMBEDDED, ids=range(2))
def test_what_the_embedded_engine_cannot_run_goes_to_the_native(toolchain, code):
    assert stanvi.Model(code=code).engine == "native"
    with pytest.raises(StanVIError, match="embedded engine can't run"):
        stanvi.Model(code=code, engine="embedded")


@pytest.mark.usefixtures("bridgestan_sources")
def test_tuples_and_complex_numbers_with_bridgestans_sources(tmp_path):
    code = """
        data { tuple(real, array[2] int) d; complex c; }
        parameters { tuple(real, vector[2]) t; complex z; }
        model { t.1 ~ normal(d.1, 0.01); t.2 ~ normal(d.2, 0.01);
                get_real(z) ~ normal(get_real(c), 0.01); get_imag(z) ~ normal(get_imag(c), 0.01); }
        generated quantities { array[2] complex w = {z, 2 * z};
                               array[2] tuple(real, int) p = {(1.5, 2), (3.5, 4)}; }"""
    model = stanvi.Model(code=code, data={"d": (1.5, [3, 4]), "c": 5 + 6j})
    fit_quietly(model, inits={"z": 5 + 6j}).save(tmp_path / "fit.nc")
    fit = stanvi.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.stan_variable("w").mean(axis=0), [5 + 6j, 10 + 12j], atol=0.01)
    np.testing.assert_allclose(fit.stan_variable("t")[0][1], [3, 4], atol=0.06)
    assert fit.to_arviz().posterior["p:2"][0, 0].values.tolist() == [2, 4]
