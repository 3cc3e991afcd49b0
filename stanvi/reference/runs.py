"""What a run of NUTS is asked for and gives, and the CmdStan that may make it."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from stanvi._typing import Array
from stanvi.stan.engines.builds import build_settings, cached_build
from stanvi.stan.engines.cmdstan.installation import installed_cmdstan as installed_cmdstan
from stanvi.stan.language.program import Program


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
    may_end_early: bool = False  # whether draws are wanted from a run that is cut short
    spent: int = 0  # gradients, on choosing the inits and the metric

    @property
    def iterations(self) -> int:
        """The property returns the length of a whole chain, with its warm-up."""
        return self.warmup + self.draws

    @property
    def metric(self) -> str:
        dense = self.inverse_metric is not None and self.inverse_metric.ndim == 2
        return "dense_e" if dense else "diag_e"


class Run(NamedTuple):
    """A run has an array for each chain, with a row for each iteration made, the warm-up first."""

    columns: list[str]  # the sampler's own, which end in two underscores, and the model's
    chains: Sequence[Array]
    points: Sequence[Array] = ()  # the unconstrained parameters, if the sampler gives them


def compile_cmdstan(program: Program, installation: str) -> Path:
    import cmdstanpy

    def build(source: Path) -> Path:
        with quiet_cmdstanpy():
            return Path(cmdstanpy.CmdStanModel(stan_file=source).exe_file)

    return cached_build(
        program,
        build_settings(Path(installation)),
        ".exe" if sys.platform == "win32" else ".bin",
        build,
    )


@contextmanager
def quiet_cmdstanpy() -> Iterator[None]:
    """This context hides CmdStanPy's notes on its progress, and lets its errors through."""
    from cmdstanpy.utils import get_logger

    def only_errors(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logger = get_logger()
    logger.addFilter(only_errors)
    try:
        yield
    finally:
        logger.removeFilter(only_errors)
