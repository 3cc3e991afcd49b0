import json
import os
import select
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest

import stanvi
from stanvi.cli import main
from tests.support import ROOT, python

SCHOOLS = ["eight_schools.stan", "--data", "eight_schools.json", "--seed", "1"]
pytestmark = pytest.mark.filterwarnings("always::stanvi.StanVIWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for file in (ROOT / "stan_models").glob("eight_schools.*"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def as_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_command_writes_a_file_for_each_chain(capsys, folder):
    arguments = ["--exact", "--draws", "200", "--inits", "0", "--output", "result.nc"]
    record = as_json(capsys, "sample", *SCHOOLS, *arguments, "--output-dir", "a/b")
    draws = pd.concat(pd.read_csv(file, comment="#") for file in record["csv_files"])
    assert len(record["csv_files"]) == stanvi.load("result.nc").draws_xr().sizes["chain"] > 1
    assert draws["mu"].mean() == pytest.approx(record["summary"]["mu"]["mean"])
    again = as_json(capsys, "summary", "result.nc", "--output-dir", "c")["csv_files"]
    assert (folder / again[0]).read_bytes() == (folder / record["csv_files"][0]).read_bytes()
    assert main(["fit", *SCHOOLS, "--output-dir", "result.nc"]) == 2
    assert "cannot make the folder result.nc: it is a file" in capsys.readouterr().err


def test_fit_then_summary(capsys, schools_fit):
    assert main(["fit", *SCHOOLS, "--output", "fit.nc"]) == 0
    printed = capsys.readouterr()
    assert "theta[8]" in printed.out
    assert "Verdict: good" in printed.out
    assert printed.err == ""  # no progress bar in a log
    assert main(["summary", "fit.nc"]) == 0
    assert capsys.readouterr().out == printed.out
    record = as_json(capsys, "summary", "fit.nc", "--variables", "mu,tau")
    assert list(record["summary"]) == ["mu", "tau"]
    assert record["summary"]["mu"]["mean"] == pytest.approx(schools_fit.stan_variable("mu").mean())


def test_options_carry_the_python_names_and_a_cut_fit_is_written(capsys):
    options = "--copula t --transform yj igh --rank 2 --conditional false --max_steps 12 --draws 30"
    record = as_json(capsys, "fit", *SCHOOLS, *options.split(), "--output", "fit.nc")
    assert [record["info"][k] for k in ("copula", "transform", "rank")] == ["t", ["yj", "igh"], 2]
    assert "max_steps" in record["warnings"][0]
    assert not stanvi.load("fit.nc").diagnostics.converged
    assert as_json(capsys, "fit", "fit.nc", "--seed", "1", "--output", "fit.nc")["diagnostics"][
        "converged"
    ]


def test_json_is_not_spoilt_by_what_stan_prints(capsys, folder):
    (folder / "m.stan").write_text(
        'parameters { real x; } model { print("hi"); x ~ std_normal(); }'
    )
    assert as_json(capsys, "fit", "m.stan")["diagnostics"]["verdict"] == "good"


def test_compare_reuses_a_run_and_writes_a_page(capsys, folder):
    first = as_json(
        capsys, "compare", *SCHOOLS, "--save-reference", "nuts.nc", "--adapt-delta", "0.95"
    )
    assert first["worst_error"] < 0.15
    assert main(["compare", *SCHOOLS, "--reference", "nuts.nc", "--report", "out.html"]) == 0
    assert f"{first['worst_error']:.3f}" in capsys.readouterr().out
    assert "<img" in (folder / "out.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["fit", "absent.stan"], "cannot read absent.stan"),
        (["fit", "eight_schools.stan"], "variable J is missing"),
        (["fit", *SCHOOLS, "--copula", "clayton"], "'gaussian', 't'"),
        (["fit", *SCHOOLS, "--rank", "1.5"], "'auto', 'full'"),
        (["fit", *SCHOOLS, "--draws", "many"], "invalid int"),
        (["fit", "absent.stan", "--output", "nowhere/fit.nc"], "no folder"),
        (["fit", *SCHOOLS, "--output", "."], "a folder"),
        (["fit", *SCHOOLS, "--output", "eight_schools.json"], "also reads"),
        (["summary", "eight_schools.json"], "not a saved fit"),
        (["compare", *SCHOOLS, "--reference", "absent.csv"], "cannot read absent.csv"),
    ],
)
def test_a_users_error_is_one_line(capsys, arguments, message):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert main([*arguments, "--json"]) == 2
    assert message in json.loads(capsys.readouterr().out)["error"]


def test_help_and_import_load_no_numerical_library():
    script = "import sys, stanvi.cli; stanvi.cli.build_parser().format_help()"
    script += "; print('numpy' in sys.modules)"
    assert python("-c", script).stdout == "False\n"
    script = "import sys, stanvi; stanvi.fit(stanvi.Model(code=sys.argv[1]))"
    script += "; print({'arviz', 'pandas', 'scipy'} & set(sys.modules))"
    code = "parameters { real x; } model { x ~ normal(0, 1); }"
    assert python("-c", script, code).stdout == "set()\n"


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_elbo_and_ctrl_c_still_writes_the_fit():
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    options = ["--optimizer", "adadelta", "--max-steps", "100000000", "--output", "fit.nc"]
    process = subprocess.Popen(
        [sys.executable, "-m", "stanvi", "fit", *SCHOOLS, *options],
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # CI may ignore it
    )
    try:
        shown = b""
        while b"ELBO" not in shown:
            assert select.select([ours], [], [], 60)[0], shown
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert b"interrupted" in process.communicate(timeout=60)[0]
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    assert process.returncode == 130
    assert stanvi.load("fit.nc").stan_variable("theta").shape == (4000, 8)


def test_sample_then_summary_and_compare(capsys):
    poor = ["--rank", "0", "--conditional", "false", "--output", "fit.nc"]
    assert "fit.refine()" in as_json(capsys, "fit", *SCHOOLS, *poor)["warnings"][0]
    more = ["--effective-size", "2500", "--seed", "1", "--output", "result.nc"]
    record = as_json(capsys, "sample", "fit.nc", *more)
    assert (record["method"], record["fit"]["info"]["rank"]) == ("refined", 0)
    assert record["summary"]["tau"]["ess_bulk"] > 2500
    assert as_json(capsys, "summary", "result.nc") == record
    assert as_json(capsys, "compare", "result.nc", "--adapt-delta", "0.95")["worst_error"] < 0.1
    assert main(["sample", *SCHOOLS]) == 0
    assert "4000 draws from the variational fit" in capsys.readouterr().out


def test_whole_numbers_as_r_writes_them(capsys):
    info = as_json(capsys, "fit", *SCHOOLS, "--seed", "1e+05", "--rank", "2.0")["info"]
    assert (info["seed"], info["rank"]) == (100_000, 2)


@pytest.mark.parametrize("command", [["fit"], ["sample"], ["sample", "--exact"]], ids=" ".join)
def test_an_output_named_csv_holds_the_draws(capsys, command):
    record = as_json(capsys, *command, *SCHOOLS, "--variables", "mu", "--output", "draws.CSV")
    draws = pd.read_csv("draws.CSV", comment="#")
    assert [name for name in draws if not name.endswith("__")] == ["mu"]
    assert draws["mu"].mean() == pytest.approx(record["summary"]["mu"]["mean"])
    assert ("chain__" in draws) == ("--exact" in command)


def test_an_output_named_as_another_format_gets_a_warning(capsys):
    assert "will be netCDF" in as_json(capsys, "fit", *SCHOOLS, "--output", "f.xlsx")["warnings"][0]
    assert stanvi.load("f.xlsx").info.seed == 1
