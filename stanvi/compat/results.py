"""CmdStanPy's own result classes, from our files. Its versions 1 and 2 make them differently."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np
import pandas as pd
import xarray as xr
from cmdstanpy import cmdstan_args
from cmdstanpy.stanfit import RunSet

from stanvi.errors import StanVIError
from stanvi.results.saving.cmdstan_output import Output, config_of
from stanvi.results.saving.files import made_folder
from stanvi.support.text import PathLike, read_text

_IS_SECOND = hasattr(cmdstanpy, "from_output_files")
_NORMAL_MAD = 1.4826


class Chains(cmdstanpy.CmdStanMCMC):
    """The two methods for which CmdStanPy runs a program of CmdStan's are done here."""

    def summary(self, percentiles: Sequence[int] = (5, 50, 95), sig_figs: int = 6) -> pd.DataFrame:
        """The columns of ``stansummary``, without its effective draws a second."""
        import arviz

        names = [n for n in self.column_names if n == "lp__" or not n.endswith("__")]
        names = names if self.divergences is not None else names[1:]  # the parameters are fixed
        places = pd.Index(self.column_names).get_indexer(names)
        draws = self.draws()[:, :, places]
        chains, rows = xr.Dataset({"x": (("draw", "chain", "name"), draws)}), np.vstack(draws)
        chains = chains.transpose("chain", "draw", "name")
        with np.errstate(all="ignore"):
            mixing = {
                "ESS_bulk": arviz.ess(chains)["x"],
                "ESS_tail": arviz.ess(chains, method="tail", prob=(0.05, 0.95))["x"],
                "R_hat": arviz.rhat(chains)["x"],
            }
            columns = {
                "Mean": rows.mean(axis=0),
                "MCSE": arviz.mcse(chains)["x"],
                "StdDev": rows.std(axis=0, ddof=1),
                "MAD": _NORMAL_MAD * np.median(np.abs(rows - np.median(rows, axis=0)), axis=0),
                **{f"{level}%": np.percentile(rows, level, axis=0) for level in percentiles},
                **mixing,
            }
            is_constant = np.ptp(rows, axis=0) == 0
        frame = pd.DataFrame(columns, index=names)
        frame.loc[is_constant, ["MCSE", *mixing]] = np.nan
        return frame.map(lambda value: float(f"{value:.{sig_figs}g}"))

    def diagnose(self) -> str:
        """Where the draws came from, and stanvi's verdict on them."""
        header = read_text(files_of(self)[0]).partition("# stan_version")[0]
        return "".join(line.removeprefix("# ") for line in header.splitlines(keepends=True))


class _EndedRun(RunSet):
    """CmdStanPy 1 asks a run for its processes' exit codes, and warns of any that isn't 0."""

    def end(self, is_success: bool) -> None:
        for process in range(self.num_procs):
            self._set_retcode(process, int(not is_success))


_CLASSES = {
    "sample": Chains,
    "optimize": cmdstanpy.CmdStanMLE,
    "variational": cmdstanpy.CmdStanVB,
    "pathfinder": cmdstanpy.CmdStanPathfinder,
    "laplace": cmdstanpy.CmdStanLaplace,
    "generate_quantities": cmdstanpy.CmdStanGQ,
}


def result_of(
    outputs: Sequence[Output],
    folder: PathLike | None,
    time_format: str,
    ids: Sequence[int] = (1,),
    converged: bool = True,
    **further: Any,
) -> Any:
    """The function writes the outputs and returns their result, whose class is given `further`."""
    run, kind = _written(outputs, folder, time_format, list(ids)), _CLASSES[outputs[0].method]
    files = list(map(Path, run.csv_files))
    if not _IS_SECOND:
        run.end(converged)
        return kind(run, **further)
    if kind is cmdstanpy.CmdStanMLE:
        further["converged"] = converged
    if kind in (Chains, cmdstanpy.CmdStanGQ):
        return kind.from_files(files, list(map(config_of, files)), chain_ids=ids, **further)
    return kind.from_files(files[0], config_of(files[0]), **further)


def as_result(given: Any, role: str) -> Any:
    """One of CmdStanPy's results, from itself or from its files."""
    if isinstance(given, (cmdstanpy.CmdStanMCMC, *_CLASSES.values())):
        return given
    paths = [given] if isinstance(given, str | Path) else given
    if not (isinstance(paths, list) and paths):
        raise StanVIError(f"{role} must be a result of CmdStanPy's, or the paths of its files")
    if not _IS_SECOND:
        return cmdstanpy.from_csv(list(map(str, paths)))
    configs = [config_of(Path(path)) for path in paths if Path(path).suffix == ".csv"]
    return cmdstanpy.from_output_files(list({*map(Path, paths), *filter(Path.is_file, configs)}))


def files_of(result: Any) -> list[Path]:
    if not _IS_SECOND and not hasattr(result, "runset"):
        raise StanVIError(f"this needs CmdStanPy 2 for a {type(result).__name__}")
    holder = result if _IS_SECOND else result.runset
    return list(map(Path, getattr(holder, "csv_files", None) or [holder.csv_file]))


def _written(
    outputs: Sequence[Output], folder: PathLike | None, time_format: str, ids: list[int]
) -> _EndedRun:
    """The function returns a run whose files hold the outputs, and replace no others.

    They are named as CmdStanPy would, with a number after the time if a name is taken. Creating a
    file claims its name, which only one thread or process can do.
    """
    name = outputs[0].model
    arguments = cmdstan_args.CmdStanArgs(name, name, ids, _method_arguments(outputs), sig_figs=17)
    # The constructor would test the folder with a file that is also named by the time.
    arguments.output_dir = None if folder is None else str(made_folder(folder).resolve())
    stamp, attempts = time_format, count(2)
    while True:
        run = _EndedRun(arguments, len(ids), chain_ids=ids, time_fmt=stamp)
        files = list(map(Path, run.csv_files))
        claimed = list(takewhile(_claim, files))
        with ExitStack() as unless_written:
            for file in claimed:
                unless_written.callback(file.unlink)
            if claimed == files:
                for output, chain, file in zip(outputs, ids, files, strict=True):
                    replace(output, chain=chain).write(file)
                unless_written.pop_all()
                return run
        stamp = f"{time_format}-{next(attempts)}"


def _claim(file: Path) -> bool:
    """The function creates the file, and returns whether its name was free."""
    try:
        file.touch(exist_ok=False)
    except FileExistsError:
        return False
    except OSError as error:
        raise StanVIError(f"cannot write {file}: {error.strerror}") from None
    return True


def _method_arguments(outputs: Sequence[Output]) -> Any:
    """Only those that a result reads."""
    settings = outputs[0].settings
    match outputs[0].method:
        case "sample":
            is_fixed = settings["algorithm"] == "fixed_param"
            return cmdstan_args.SamplerArgs(
                iter_sampling=settings["num_samples"], fixed_param=is_fixed
            )
        case "optimize":
            return cmdstan_args.OptimizeArgs(**{**settings, "algorithm": "BFGS"})
        case "laplace":
            return cmdstan_args.LaplaceArgs(**settings)
        case "variational":
            return cmdstan_args.VariationalArgs()
        case "pathfinder":
            return cmdstan_args.PathfinderArgs()
    return cmdstan_args.GenerateQuantitiesArgs([each.settings["fitted_params"] for each in outputs])
