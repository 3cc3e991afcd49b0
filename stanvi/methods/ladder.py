"""From a fit to draws that can be vouched for, by the first rung that gives them.

The rungs are the fit itself, short chains in its coordinates, and Stan's NUTS. Each is chosen by
counts and never by the clock, so a seed fixes the draws.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError
from stanvi.optimize.target import MeteredTarget
from stanvi.reference.runs import Plan
from stanvi.reference.sampler import run_nuts
from stanvi.reference.warm_start import started
from stanvi.refine.chains import CHAINS, Goal, run_chains
from stanvi.refine.health import FEWEST_EFFECTIVE, Health, examine
from stanvi.results.drawing.constraining import Constrainer, plan_table, seconds_to_constrain
from stanvi.results.drawing.sample import NO_TIME
from stanvi.results.records import FitRecord
from stanvi.results.table import Table
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.stan.threads import usable_cores
from stanvi.support.memory import check_memory
from stanvi.support.progress import is_wanted, progress_bar
from stanvi.support.runtime import on_first_interrupt

FEWEST_JUDGED = 2000  # draws, however few are to be returned
# For each effective draw. Stan's NUTS takes some hundreds, but with less overhead than our chains.
_GRADIENTS_BEFORE_NUTS, _GRADIENTS_WITHOUT_NUTS = 150, 2000
_NUTS_CHAINS, _NUTS_DRAWS, _TREE_DEPTH = 4, 1000, 10
_ADAPT_DELTAS, _MOST_LENGTHENING = (0.9, 0.99), 5.0  # of the first run, and of a second
_EFFECTIVE_SHARE = 0.15  # of the draws, so that asking for more of them raises the budget too
_SURPLUS, _FAR_APART = 1.3, 1.2  # on the estimated length of a second run, and an R-hat


@dataclass(frozen=True)
class Request:
    """Checked options; `sample` says what each means."""

    seed: int
    draws: int
    effective_size: int
    exact: bool
    variables: str | Sequence[str] | None
    timeout: float | None
    threads: int | None
    progress: bool | None


class Rung(NamedTuple):
    method: str
    table: Table
    statistics: Mapping[str, AnyArray]
    health: Health
    parameters: Array  # of all the draws that were judged, however few the table has


class Ladder:
    """The rungs above the fit, and what they have cost."""

    def __init__(self, fit: FitRecord, model: Loaded, request: Request) -> None:
        self._fit, self._model, self._request = fit, model, request
        self._rng = np.random.default_rng([request.seed, 1])  # apart from the fit's streams
        self._deadline = math.inf if request.timeout is None else time.monotonic() + request.timeout
        self._judged = max(request.draws, 2 * request.effective_size, FEWEST_JUDGED)
        self.gradients, self.ending, self.notes = 0, "finished", list[str]()

    def best_rung(self) -> Rung | None:
        has_nuts, rung = self._model.running is not None, None
        try:
            rung = self._chains(has_nuts)
            lengthening = 1.0
            for adapt_delta in _ADAPT_DELTAS if has_nuts else ():
                if self.ending != "finished" or (rung and self._is_final(rung)):
                    break
                if rung and rung.method == "nuts":
                    wanted = (
                        _SURPLUS * self._request.effective_size / max(rung.health.effective_size, 1)
                    )
                    lengthening = min(max(wanted, 1), _MOST_LENGTHENING)
                    adapt_delta = _ADAPT_DELTAS[0] if rung.health.is_smooth else adapt_delta
                rung = self._nuts(adapt_delta, lengthening)
        except KeyboardInterrupt:
            self.ending = "interrupted"
        except TimeoutError:
            self.ending = "timeout"
        except _NutsFailedError as error:
            self.notes.append(f"NUTS could not take over. {error}")
        is_cut_too_short = self.ending != "finished" and (
            rung is None or rung.health.effective_size < FEWEST_EFFECTIVE
        )
        return None if is_cut_too_short else rung

    def _is_final(self, rung: Rung) -> bool:
        """More work can't weigh separate modes, nor join chains of NUTS that are far apart."""
        is_far_apart = rung.method == "nuts" and rung.health.r_hat > _FAR_APART
        is_hopeless = self._fit.diagnostics.modes > 1 or (is_far_apart and rung.health.is_smooth)
        return is_hopeless or rung.health.is_good(self._request.effective_size)

    def _chains(self, has_nuts: bool) -> Rung | None:
        model, request, backend = self._model, self._request, self._model.backend
        table, length = plan_table(model, request.draws, request.variables), self._length(CHAINS)
        check_memory(
            8 * 4 * self._judged * model.dimension,
            f"chains of {self._judged:,} draws of {model.dimension:,} parameters",
            "Ask for fewer draws, or a smaller effective_size.",
        )
        each = _GRADIENTS_BEFORE_NUTS if has_nuts else _GRADIENTS_WITHOUT_NUTS
        most = each * max(request.effective_size, self._judged * _EFFECTIVE_SHARE)
        goal = Goal(length, request.effective_size, most, has_nuts)
        with session(backend, request.threads) as threaded:
            per_draw = seconds_to_constrain(model) if request.timeout else 0.0
            target = MeteredTarget(
                threaded, self._seconds_left(), 0, request.draws * per_draw, threaded
            )
            with (
                on_first_interrupt(lambda: setattr(target, "interrupted", True)),
                progress_bar(request.progress, f"Refining {model.name}") as report,
            ):
                chains = run_chains(
                    target, self._fit.member, backend.parameters, goal, report, self._rng
                )
            self.gradients += target.gradient_evaluations
            if not (chains and chains.health.is_good(request.effective_size)):
                self.ending = target.expiry or self.ending
            if chains is None:
                return None
            affordable = (self._deadline - time.monotonic()) / per_draw if per_draw else math.inf
            rows = self._thinned(len(chains.points), CHAINS, min(request.draws, max(affordable, 1)))
            constrainer = Constrainer(backend, threaded, table, self._rng)
            table, self.notes = constrainer.table(chains.points[rows]), constrainer.notes(len(rows))
            if len(rows) < request.draws and target.expiry == "timeout":
                self.notes.append(
                    f"Only {len(rows)} of {request.draws} draws were made: {NO_TIME}."
                )
        statistics = {name: values[rows] for name, values in chains.statistics.items()}
        return Rung(
            "refined", replace(table, chains=CHAINS), statistics, chains.health, chains.parameters
        )

    def _nuts(self, adapt_delta: float, lengthening: float) -> Rung:
        model, request, seed = self._model, self._request, int(self._rng.integers(2**31))
        draws = math.ceil(lengthening * max(self._length(_NUTS_CHAINS), _NUTS_DRAWS))
        threads = request.threads or usable_cores()
        plan = Plan(
            seed, _NUTS_CHAINS, 0, draws, adapt_delta, _TREE_DEPTH, threads,
            is_wanted(request.progress), timeout=self._seconds_left(),
        )  # fmt: skip
        try:
            # The engine that ran the fit needs no compiling.
            sampler = "embedded" if model.engine == "embedded" else "auto"
            warm = replace(started(plan, self._fit, model), adapt_delta=adapt_delta)
            run = run_nuts(model, warm, sampler)
        except StanVIError as error:
            raise _NutsFailedError(error) from None
        self.gradients, self.notes = self.gradients + run.gradient_evaluations, []
        parameters = run.table.values[:, : model.backend.parameter_count]
        health = examine(parameters, run.statistics, _NUTS_CHAINS)
        rows = self._thinned(len(parameters), _NUTS_CHAINS, request.draws)
        table = replace(run.table, values=run.table.values[rows])
        table = table if request.variables is None else table.select(request.variables)
        return Rung(
            "nuts", table, {k: v[rows] for k, v in run.statistics.items()}, health, parameters
        )

    def _length(self, chains: int) -> int:
        return math.ceil(self._judged / chains)

    def _thinned(self, rows: int, chains: int, draws: float) -> AnyArray:
        """Evenly spaced, and as many of each chain as make up these draws."""
        length = rows // chains
        kept = min(length, math.ceil(draws / chains))
        return (length * np.arange(chains)[:, None] + np.arange(kept) * length // kept).ravel()

    def _seconds_left(self) -> float | None:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left if left < math.inf else None


class _NutsFailedError(Exception):
    """The earlier rungs' draws are still worth having."""
