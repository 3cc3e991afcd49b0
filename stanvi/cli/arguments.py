"""The command's options. Their values are checked by the functions that they are passed to."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import stanvi
from stanvi.errors import StanVIError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise StanVIError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="stanvi", description=stanvi.__doc__)
    parser.add_argument("--version", action="version", version=f"stanvi {stanvi.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{sample,fit,summary,compare}"
    )

    sample = commands.add_parser("sample", help="fit a Stan program, and refine the fit if need be")
    _add_fit_options(sample)
    sample.add_argument(*_names("effective_size"), type=_whole, help="where the chains stop (600)")
    sample.add_argument("--exact", action="store_true", help="run chains even if the fit is good")

    fit = commands.add_parser("fit", help="fit a Stan program and print a summary")
    _add_fit_options(fit)

    summary = commands.add_parser("summary", help="print the summary of a saved fit")
    summary.add_argument("fit", metavar="FIT.nc")
    summary.add_argument("--variables", nargs="+", metavar="NAME", help="the variables to show")

    compare = commands.add_parser("compare", help="fit a Stan program and check it against NUTS")
    _add_fit_options(compare)
    group = compare.add_argument_group("the reference")
    group.add_argument(
        "--reference", nargs="+", metavar="FILE",
        help="reuse a run: CmdStan's CSV files, ArviZ netCDF or posteriordb's zipped draws",
    )  # fmt: skip
    group.add_argument(*_names("save_reference"), metavar="NUTS.nc", help="save the NUTS run")
    group.add_argument(*_names("adapt_delta"), type=float, default=0.8, help="for NUTS (0.8)")
    group.add_argument("--executable", metavar="FILE", help="the model, compiled by CmdStan")
    group.add_argument("--report", metavar="OUT.html", help="write tables and plots as one page")

    for command in (sample, fit, summary, compare):
        command.add_argument(
            *_names("output_dir"), metavar="FOLDER", help="write Stan CSV, a file for each chain"
        )
        command.add_argument("--json", action="store_true", help="print JSON, for scripts")
    return parser


def _add_fit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL.stan", help="a Stan program, a BridgeStan library, or a saved fit")
    add("--data", metavar="FILE", help="Stan JSON, R dump, or a CSV or Excel table")
    add("--output", metavar="FIT.nc", help="save the fit as netCDF, or its draws as .csv")
    add("--seed", type=_whole, help="the same seed gives the same draws")
    add("--draws", type=_whole, help="how many to make (4000)")
    add("--copula", help="gaussian (default), t, laplace or exp_power")
    add("--transform", nargs="+", help="yj (default), identity, igh, double_yj; several compose")
    add("--rank", type=_rank, help="auto (default), full, or a number of factors")
    add("--conditional", nargs="+", metavar="NAME", help="auto (default), false, or the drivers")
    add("--optimizer", help="auto (default), or adadelta for the paper's algorithm")
    add(
        "--inits", type=_inits, action="append", metavar="FILE",
        help="initial values of some or all parameters, a saved fit, or a radius such as 0",
    )  # fmt: skip
    add("--variables", nargs="+", metavar="NAME", help="the variables to keep")
    add("--focus", nargs="+", metavar="NAME", help="the only variables to judge")
    add(*_names("max_steps"), type=_whole, help="stop after this many steps")
    add("--timeout", type=float, metavar="SECONDS", help="stop after this long")
    add("--threads", type=_whole, help="threads to share the model's evaluations (all cores)")
    add("--engine", help="auto (default), embedded or native")
    add(*_names("include_paths"), nargs="+", default=(), metavar="FOLDER", help="for #include")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only in a terminal")


def _whole(text: str) -> int:
    """R writes 100000 as 1e+05."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"invalid int value: {text!r}")


def _inits(text: str) -> float | str:
    with suppress(ValueError):
        radius = float(text)
        return text if Path(text).is_file() else radius
    return text


def _rank(text: str) -> int | str:
    with suppress(argparse.ArgumentTypeError):
        return _whole(text)
    return text


def _names(python_name: str) -> tuple[str, str]:
    return f"--{python_name.replace('_', '-')}", f"--{python_name}"
