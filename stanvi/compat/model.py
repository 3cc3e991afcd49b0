"""`CmdStanModel`, whose methods wire CmdStanPy's arguments to stanvi's."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import cmdstanpy
import numpy as np
import orjson
import pandas as pd

from stanvi._typing import Array
from stanvi.compat import outputs
from stanvi.compat.conventions import (
    CmdStanError,
    as_in_cmdstanpy,
    count,
    ids_from,
    inits_from,
    seed_for_chains,
    seed_from,
    source_of,
)
from stanvi.compat.results import as_result, files_of, result_of
from stanvi.errors import StanVIError, one_of, warn
from stanvi.fitting import fit
from stanvi.methods.options import check_timeout
from stanvi.posteriors import Fit, Posterior
from stanvi.results.draws import Draws, record_of
from stanvi.results.inits import InitsLike, Radius, Several, point_from
from stanvi.results.saving.chain_files import chain_outputs
from stanvi.results.saving.cmdstan_output import Output
from stanvi.results.saving.files import made_folder
from stanvi.sampling import sample
from stanvi.stan.evaluating.jacobian import density_of
from stanvi.stan.inputs.values import DataLike, read_values
from stanvi.stan.language.program import Program
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.model import wrapped
from stanvi.stan.recipe import DEFAULT_SEED, Recipe
from stanvi.support.text import PathLike, read_text

_TIME = "%Y%m%d%H%M%S"
_CHAINS, _PATHS, _DRAWS, _WEIGHED = 4, 4, 1000, 4000
_FAMILIES: dict[str, dict[str, Any]] = {
    "meanfield": {"rank": 0, "conditional": False},
    "fullrank": {"rank": "full"},
}


class CmdStanModel(cmdstanpy.CmdStanModel):
    """CmdStanPy's class, with stanvi in place of CmdStan. Nothing is compiled.

    Its methods take CmdStanPy's arguments and return CmdStanPy's results. The arguments that
    are not listed here tune CmdStan's compiler and algorithms, and have no effect.
    """

    @as_in_cmdstanpy
    def __init__(
        self,
        stan_file: PathLike | None = None,
        exe_file: PathLike | None = None,
        force_compile: bool = False,
        stanc_options: Mapping[str, Any] | None = None,
        cpp_options: Mapping[str, Any] | None = None,
        user_header: PathLike | None = None,
        **unused: Any,
    ) -> None:
        if user_header or "USER_HEADER" in (cpp_options or {}):
            raise StanVIError("user_header is C++, which only CmdStan itself can use")
        folders = (stanc_options or {}).get("include-paths", ())
        folders = str(folders).split(",") if isinstance(folders, str | Path) else folders
        source = source_of(stan_file, exe_file)
        program = Program.from_file(source, folders)
        program.check()
        self._program = replace(program, name=unused.get("model_name") or program.name)
        self._source = str(source)

    @property
    def name(self) -> str:
        """That of its file, without the suffix."""
        return self._program.name

    @property
    def stan_file(self) -> str:
        """The program's path."""
        return self._source

    @property
    def exe_file(self) -> None:
        """There is none."""

    def code(self) -> str:
        """The program's text."""
        return read_text(self._source)

    def __repr__(self) -> str:
        return f"stanvi.compat.CmdStanModel(stan_file={self._source!r})"

    @as_in_cmdstanpy
    def sample(
        self,
        data: DataLike = None,
        *,
        chains: int | None = None,
        parallel_chains: int | None = None,
        seed: int | Sequence[int] | None = None,
        chain_ids: int | Sequence[int] | None = None,
        inits: InitsLike = None,
        iter_sampling: int | None = None,
        thin: int | None = None,
        fixed_param: bool = False,
        output_dir: PathLike | None = None,
        show_progress: bool = True,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        **unused: Any,
    ) -> cmdstanpy.CmdStanMCMC:
        """The exact chains of `stanvi.sample`, laid end to end and cut into `chains`."""
        ids, seed = ids_from(chain_ids, count("chains", chains, _CHAINS)), seed_from(seed)
        length = math.ceil(count("iter_sampling", iter_sampling, _DRAWS) / count("thin", thin, 1))
        model, stream = self._loaded(data, seed, output_dir), seed_for_chains(seed, ids)
        if fixed_param or not model.dimension:
            starts = _starts(model, inits, stream, len(ids))
            fixed = outputs.fixed_outputs(model, starts, length, stream)
            return result_of(_with_seed(fixed, seed), output_dir, time_fmt, ids)
        progress, threads = None if show_progress else False, 1 if parallel_chains == 1 else None
        result = sample(
            wrapped(model), seed=stream, draws=len(ids) * length, exact=True, timeout=timeout,
            inits=inits_from(inits, model), threads=threads, progress=progress,
        )  # fmt: skip
        _check_ending(result, len(ids) * length)
        if not record_of(result).has_chains:
            raise StanVIError(f"no chains could be run. {result.diagnostics.message}")
        files = chain_outputs(record_of(result), (len(ids), length))
        return result_of(_with_seed(files, seed), output_dir, time_fmt, ids)

    @as_in_cmdstanpy
    def optimize(
        self,
        data: DataLike = None,
        *,
        jacobian: bool = False,
        seed: int | None = None,
        inits: InitsLike = None,
        output_dir: PathLike | None = None,
        save_iterations: bool = False,
        require_converged: bool = True,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        **unused: Any,
    ) -> cmdstanpy.CmdStanMLE:
        """A local maximum of the density: that of the unconstrained parameters, with `jacobian`."""
        model = self._loaded(data, seed := seed_from(seed), output_dir)
        if not model.dimension:
            raise StanVIError(f"{model.name} has no parameters to optimise")
        (start,) = _starts(model, inits, seed, 1)
        output, converged = outputs.optimize_output(
            model, start, bool(jacobian), bool(save_iterations), check_timeout(timeout), seed
        )
        if not converged:
            _object(
                "No maximum was reached. The density may be unbounded, as it is where a scale "
                "and all that it governs can shrink to zero together.",
                require_converged,
            )
        return result_of([output], output_dir, time_fmt, converged=converged)

    @as_in_cmdstanpy
    def variational(
        self,
        data: DataLike = None,
        *,
        seed: int | None = None,
        inits: InitsLike = None,
        output_dir: PathLike | None = None,
        algorithm: str | None = None,
        draws: int | None = None,
        require_converged: bool = True,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        **unused: Any,
    ) -> cmdstanpy.CmdStanVB:
        """The draws of `stanvi.fit`. An `algorithm` allows it no correlations, or all."""
        size = count("draws", unused.get("output_samples") if draws is None else draws, _DRAWS)
        family = {} if algorithm is None else _FAMILIES[one_of("algorithm", algorithm, _FAMILIES)]
        result = self._fit(data, seed, inits, output_dir, size, timeout=timeout, **family)
        if require_converged and not result.diagnostics.converged:
            _object(f"The fit did not converge. {result.diagnostics.message}", True)
        return result_of([outputs.variational_output(record_of(result))], output_dir, time_fmt)

    @as_in_cmdstanpy
    def pathfinder(
        self,
        data: DataLike = None,
        *,
        num_paths: int | None = None,
        draws: int | None = None,
        psis_resample: bool = True,
        calculate_lp: bool = True,
        seed: int | None = None,
        inits: InitsLike = None,
        output_dir: PathLike | None = None,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        **unused: Any,
    ) -> cmdstanpy.CmdStanPathfinder:
        """The draws of `stanvi.fit`, resampled where CmdStan would and the weights allow."""
        paths = count("num_paths", num_paths, _PATHS)
        size = count(
            "draws", draws or (unused.get("num_single_draws") if paths == 1 else draws), _DRAWS
        )
        is_weighed = psis_resample and calculate_lp and paths > 1
        made = max(size, _WEIGHED) if is_weighed else size
        result = self._fit(data, seed, inits, output_dir, made, timeout=timeout)
        result = result.resample(size, seed=result.info.seed) if is_weighed else result
        output = outputs.pathfinder_output(record_of(result), paths)
        return result_of([output], output_dir, time_fmt)

    @as_in_cmdstanpy
    def laplace_sample(
        self,
        data: DataLike = None,
        mode: cmdstanpy.CmdStanMLE | PathLike | None = None,
        draws: int | None = None,
        *,
        jacobian: bool = True,
        seed: int | None = None,
        output_dir: PathLike | None = None,
        save_diagnostics: bool = False,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        opt_args: Mapping[str, Any] | None = None,
        **unused: Any,
    ) -> cmdstanpy.CmdStanLaplace:
        """Draws from the Gaussian, on the unconstrained scale, that matches the mode."""
        seed, size = seed_from(seed), count("draws", draws, _DRAWS)
        if mode is None:
            shared = dict(jacobian=jacobian, seed=seed, output_dir=output_dir, timeout=timeout)
            mode = self.optimize(
                data, **{**shared, **(opt_args or {}), "time_fmt": f"opt-{time_fmt}"}
            )
        elif opt_args is not None:
            raise StanVIError("opt_args is for finding a mode, and can't go with mode")
        if not isinstance(found := as_result(mode, "mode"), cmdstanpy.CmdStanMLE):
            raise StanVIError("mode must be a result of optimize")
        (file,) = files_of(found)
        if bool(re.search(r"(?m)^#\s+jacobian = (1|true)", read_text(file))) != bool(jacobian):
            raise StanVIError(f"jacobian is {jacobian} here, but was {not jacobian} for the mode")
        model = self._loaded(data, seed, output_dir)
        output, hessian = outputs.laplace_output(model, file, bool(jacobian), size, seed)
        result = result_of([output], output_dir, time_fmt, mode=found)
        if save_diagnostics and hasattr(type(result), "hessian"):  # from CmdStanPy 2
            result.diagnostic_file = f"{files_of(result)[0].with_suffix('')}_diagnostic.json"
            Path(result.diagnostic_file).write_bytes(orjson.dumps({"Hessian": hessian.tolist()}))
        return result

    @as_in_cmdstanpy
    def generate_quantities(
        self,
        data: DataLike = None,
        previous_fit: Any = None,
        *,
        seed: int | None = None,
        gq_output_dir: PathLike | None = None,
        time_fmt: str = _TIME,
        **unused: Any,
    ) -> cmdstanpy.CmdStanGQ:
        """The generated quantities at each draw of a result, be it stanvi's or CmdStan's."""
        previous = as_result(previous_fit or unused.get("mcmc_sample"), "previous_fit")
        model = self._loaded(data, seed := seed_from(seed), gq_output_dir)
        has_mean = isinstance(previous, cmdstanpy.CmdStanVB)
        ids = previous.chain_ids if isinstance(previous, cmdstanpy.CmdStanMCMC) else [1]
        stream = seed_for_chains(seed, ids)
        files = outputs.quantities_outputs(model, files_of(previous), has_mean, stream)
        files = _with_seed(files, seed)
        return result_of(files, gq_output_dir, time_fmt, ids, previous_fit=previous)

    @as_in_cmdstanpy
    def log_prob(
        self,
        params: Mapping[str, Any] | PathLike,
        data: DataLike = None,
        *,
        jacobian: bool = True,
        **unused: Any,
    ) -> pd.DataFrame:
        """The log density at these constrained values, and its unconstrained gradient."""
        model = self._loaded(data, DEFAULT_SEED)
        points = np.atleast_2d(wrapped(model).unconstrain(read_values(params, "params")))
        if len(points) != 1:
            raise StanVIError(f"params must hold one value of each parameter, not {len(points)}")
        point, backend = points[0], model.backend
        if objection := backend.rejection(point):
            raise StanVIError(f"the model rejects params: {objection}")
        row = np.column_stack(density_of(model, jacobian).log_density_gradient(point[None]))
        return pd.DataFrame(row, columns=["lp__", *(f"g_{name}" for name in backend.coordinates)])

    def _needs_cmdstan(self, *_: Any, **__: Any) -> NoReturn:
        raise CmdStanError("this method runs a program of CmdStan's; use cmdstanpy.CmdStanModel")

    diagnose = exe_info = src_info = format = compile = _needs_cmdstan

    def _loaded(self, data: DataLike, seed: int, folder: PathLike | None = None) -> Loaded:
        if folder is not None:
            made_folder(folder)  # before the work is done
        return load(Recipe(self._program, "auto", seed), read_values(data, "the data"))

    def _fit(
        self,
        data: DataLike,
        seed: int | None,
        inits: InitsLike,
        folder: PathLike | None,
        draws: int,
        **options: Any,
    ) -> Fit:
        model = self._loaded(data, seed := seed_from(seed), folder)
        start = inits_from(inits, model)
        result = fit(wrapped(model), seed=seed, inits=start, draws=draws, **options)
        _check_ending(result, draws)
        return result


def _starts(model: Loaded, given: InitsLike, seed: int, chains: int) -> list[Array]:
    inits, rng = inits_from(given, model) or Radius(2), np.random.default_rng(seed)
    each = inits.each if isinstance(inits, Several) else [inits] * chains
    if len(each) != chains:
        raise StanVIError(f"there are {len(each)} sets of inits, and {chains} can be used")
    return [point_from(start, model, rng) for start in each]


def _with_seed(files: Sequence[Output], seed: int) -> list[Output]:
    """The function returns the files with the user's seed, which with the ids repeats the run."""
    return [replace(file, seed=seed) for file in files]


def _check_ending(result: Fit | Posterior, draws: int) -> None:
    """CmdStanPy returns nothing that was cut short."""
    shell: Draws[Any] = result
    ending, made = result.diagnostics.ending, len(record_of(shell).table.values)
    if ending == "interrupted":
        raise KeyboardInterrupt
    if ending == "timeout":
        raise TimeoutError("the run reached its timeout")
    if made < draws:
        raise StanVIError(f"only {made} of {draws} draws could be made")


def _object(message: str, is_fatal: bool) -> None:
    if is_fatal:
        raise StanVIError(f"{message} To see the result anyway, pass require_converged=False.")
    warn(message)
