"""One run of NUTS, by either of Stan's two samplers."""

import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stanio
import stanli

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.stan.engines.native import build_settings, cached_build
from stanvi.stan.engines.printing import limited_prints
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.language.names import dotted, from_cmdstanpy
from stanvi.stan.language.program import Program
from stanvi.stan.language.stanc import intermediate
from stanvi.stan.loaded import Loaded
from stanvi.stan.recipe import Recipe


@dataclass(frozen=True)
class Plan:
    seed: int
    chains: int
    warmup: int
    draws: int
    adapt_delta: float
    max_treedepth: int
    threads: int
    progress: bool
    inits: Array | None = None  # unconstrained, a row for each chain
    inverse_metric: Array | None = None  # a vector if diagonal
    timeout: float | None = None
    spent: int = 0  # gradients, on choosing the inits and the metric

    @property
    def metric(self) -> str:
        dense = self.inverse_metric is not None and self.inverse_metric.ndim == 2
        return "dense_e" if dense else "diag_e"


class Run(NamedTuple):
    """Arrays run over chains, then iterations with the warm-up first, then columns."""

    columns: list[str]  # the sampler's own, which end in two underscores, and the model's
    values: Array


def run_embedded(recipe: Recipe, program: Program, plan: Plan) -> Run:
    try:
        with limited_prints():
            data = encode(recipe.data).decode()
            # The engine warns this module of its slower paths. The filter is narrow and stays:
            # `catch_warnings` in two threads can leave one's filters in place of the user's.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=rf"{__name__}\Z")
            sampler = stanli.Model(mir=intermediate(program.code), data=data, seed=recipe.seed)
            result = sampler.sample(
                seed=plan.seed,
                chains=plan.chains,
                warmup=plan.warmup,
                samples=plan.draws,
                delta=plan.adapt_delta,
                max_depth=plan.max_treedepth,
                save_warmup=True,
                inits=plan.inits,
                metric=plan.metric,
                inv_metric=plan.inverse_metric,
                parallel_chains=plan.threads,
                refresh=max(1, (plan.warmup + plan.draws) // 4) if plan.progress else 0,
            )
    except (RuntimeError, ValueError) as error:
        raise StanVIError(f"Stan's NUTS failed: {program.locate(str(error))}") from None
    columns = [*stanli.SAMPLER_COLUMNS, *map(dotted, result.names)]
    return Run(columns, np.concatenate([result.sampler_stats, result.draws()], axis=2))


def installed_cmdstan() -> str | None:
    if not (os.environ.get("CMDSTAN") or (Path.home() / ".cmdstan").exists()):
        return None  # the only places that CmdStanPy looks, and it is slow to import
    import cmdstanpy

    try:
        return str(cmdstanpy.cmdstan_path())
    except ValueError:
        return None


def compile_cmdstan(program: Program, installation: str) -> Path:
    import cmdstanpy

    def build(source: Path) -> Path:
        with _quiet_cmdstanpy():
            return Path(cmdstanpy.CmdStanModel(stan_file=source).exe_file)

    return cached_build(
        program,
        build_settings(Path(installation)),
        ".exe" if sys.platform == "win32" else ".bin",
        build,
    )


def run_cmdstan(executable: Path, model: Loaded, plan: Plan) -> Run:
    import cmdstanpy

    if not (executable.is_file() and os.access(executable, os.X_OK)):
        raise StanVIError(f"{executable} is not an executable file")
    inits = None
    if plan.inits is not None:
        backend = model.backend
        layout = stanio.parse_header(",".join(backend.columns[: backend.parameter_count]))
        inits = [stanio.stan_variables(layout, row) for row in backend.constrain(plan.inits, 0)[0]]
    with tempfile.TemporaryDirectory() as folder, _quiet_cmdstanpy():
        data_file = Path(folder) / "data.json"
        data_file.write_bytes(encode(model.data))
        try:
            result = cmdstanpy.CmdStanModel(exe_file=executable).sample(
                data=data_file,
                seed=plan.seed,
                chains=plan.chains,
                iter_warmup=plan.warmup,
                iter_sampling=plan.draws,
                adapt_delta=plan.adapt_delta if plan.warmup else None,
                adapt_engaged=plan.warmup > 0,
                max_treedepth=plan.max_treedepth,
                save_warmup=plan.warmup > 0,
                inits=inits,
                metric=plan.metric,
                inv_metric=plan.inverse_metric,
                parallel_chains=plan.threads,
                show_progress=plan.progress,
                output_dir=folder,
                sig_figs=17,
                timeout=plan.timeout,
                **_step_size_only(plan),
            )
            values = result.draws(inc_warmup=plan.warmup > 0)
        except TimeoutError:
            raise
        except (RuntimeError, ValueError, OSError) as error:
            raise StanVIError(f"CmdStan failed: {str(error)[:3000]}") from None
    return Run([from_cmdstanpy(name) for name in result.column_names], np.swapaxes(values, 0, 1))


def _step_size_only(plan: Plan) -> dict[str, int]:
    """In a short warm-up, CmdStan would replace a given metric by one from a few draws."""
    if plan.inverse_metric is None or not 0 < plan.warmup < 150:
        return {}
    return {"adapt_init_phase": 0, "adapt_metric_window": 0, "adapt_step_size": 0}  # it never ends


@contextmanager
def _quiet_cmdstanpy() -> Iterator[None]:
    """It logs each chain's start and end, and repeats what the result's own warnings say."""
    from cmdstanpy.utils import get_logger

    def only_errors(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logger = get_logger()
    logger.addFilter(only_errors)
    try:
        yield
    finally:
        logger.removeFilter(only_errors)
