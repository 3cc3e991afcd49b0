"""From a fit to draws that can be vouched for, by the first rung that gives them.

The rungs are the fit itself, chains that learn their own maps, and Stan's NUTS. Each is chosen by
counts and never by the clock, so a seed fixes the draws.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.tails import Tail, tail_error, unvisited
from stanvi.diagnose.verdict import GOOD
from stanvi.errors import StanVIError
from stanvi.methods.chain_rung import keeps_layer, run_chains
from stanvi.methods.exploring import scene_of
from stanvi.methods.nuts_rung import stretches
from stanvi.reference.runs import Plan
from stanvi.reference.warm_start import resumed, started
from stanvi.refine.chains import GRADIENTS_A_DRAW, Chains, Goal
from stanvi.refine.continuing import thinned
from stanvi.refine.health import FEWEST_EFFECTIVE, Health
from stanvi.refine.walk import CHAINS
from stanvi.results.drawing.constraining import Constrainer, plan_table, seconds_to_constrain
from stanvi.results.drawing.sample import NO_TIME
from stanvi.results.records import FitRecord
from stanvi.results.table import Table
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.stan.threads import usable_cores
from stanvi.support.memory import check_memory
from stanvi.support.progress import chains_bar, is_wanted
from stanvi.support.runtime import on_first_interrupt
from stanvi.support.stages import Ledger
from stanvi.target import MeteredTarget

FEWEST_JUDGED = 2000  # draws, however few are to be returned
_COST_OF_A_LAYER = 4  # roughly, as a multiple of a gradient's without one
_NUTS_CHAINS, _ADAPT_DELTA, _TREE_DEPTH = 4, 0.9, 10
_COPIES = 8  # of their draws, that chains hold at once
_EFFECTIVE_SHARE = 0.15  # of the draws, so that asking for more of them raises the budget too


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
        self.ledger, self.ending, self.notes = Ledger(), "finished", list[str]()
        self.modes, self.unweighed, self._tails = fit.modes, fit.unweighed, list[Tail]()

    def best_rung(self, earlier: Chains | None = None) -> Rung | None:
        """With `earlier` chains it goes on from those, and keeps their draws."""
        has_nuts, rung = self._model.running is not None, None
        try:
            rung, points = self._chains(has_nuts, earlier)
            is_good = rung and rung.health.is_good(self._request.effective_size)
            # NUTS can't weigh separate modes, and a jump makes its steps tiny.
            is_no_help = self.unweighed or len(self.modes) > 1 or self._fit.doubts.jump
            is_final = rung and (is_no_help or (is_good and self.missed_by(rung)[0] <= GOOD))
            if has_nuts and self.ending == "finished" and not is_final:
                for later in self._nuts(points):
                    if rung is None or later.health.merit >= rung.health.merit:
                        rung, self.notes = later, []
                # If it was not cut short it has the last word, as its divergences are evidence too.
                rung, self.notes = later, []
        except KeyboardInterrupt:
            self.ending = "interrupted"
        except TimeoutError:
            self.ending = "timeout"
        except _NutsFailedError as error:
            self.notes.append(f"NUTS could not take over. {error}")
        # The effective size of a handful of draws is itself too rough to go by.
        size = min(rung.health.effective_size, rung.health.draws / 4) if rung else 0
        if self.ending == "finished" or size >= FEWEST_EFFECTIVE:
            return rung
        self.notes = []  # which were about the draws that are dropped
        return None

    def missed_by(self, rung: Rung) -> tuple[float, Tail | None]:
        """The worst of the tails that it doesn't reach, with the error that this makes."""
        return tail_error(
            [unvisited(tail, rung.parameters) for tail in self._tails], rung.parameters
        )

    def _chains(self, has_nuts: bool, earlier: Chains | None) -> tuple[Rung | None, Array | None]:
        """With their unconstrained draws."""
        fit, model, request, backend = self._fit, self._model, self._request, self._model.backend
        table, length = plan_table(model, request.draws, request.variables), self._length(CHAINS)
        check_memory(
            8 * _COPIES * self._judged * model.dimension,
            f"chains of {self._judged:,} draws of {model.dimension:,} parameters",
            "Ask for fewer draws, or a smaller effective_size.",
        )
        each = GRADIENTS_A_DRAW / (_COST_OF_A_LAYER if has_nuts and keeps_layer(fit) else 1)
        most = each * max(request.effective_size, self._judged * _EFFECTIVE_SHARE)
        goal = Goal(length, request.effective_size, most, has_nuts)
        with session(backend, request.threads) as threaded:
            per_draw = seconds_to_constrain(model) if request.timeout else 0.0
            target = MeteredTarget(
                threaded, self._seconds_left(), 0, request.draws * per_draw, threaded, model.probe
            )
            with (
                on_first_interrupt(lambda: setattr(target, "interrupted", True)),
                chains_bar(request.progress, f"Refining {model.name}", goal.effective_size) as show,
            ):
                scene = scene_of(backend, target, self._rng)
                chains, self.modes, self.unweighed, self._tails = run_chains(
                    scene, fit, goal, show, earlier
                )
            ran = _ran("chains", chains.health if chains else None)
            self.ledger.close(ran, target.gradient_evaluations, target.density_evaluations)
            if not (chains and chains.health.is_good(request.effective_size)):
                self.ending = target.expiry or self.ending
            if chains is None:
                return None, None
            affordable = (self._deadline - time.monotonic()) / per_draw if per_draw else math.inf
            rows = thinned(len(chains.points), CHAINS, min(request.draws, max(affordable, 1)))
            constrainer = Constrainer(backend, threaded, table, self._rng)
            table, self.notes = constrainer.table(chains.points[rows]), constrainer.notes(len(rows))
            if len(rows) < request.draws:
                cause = NO_TIME if target.expiry == "timeout" else "the chains ended early"
                self.notes.append(f"Only {len(rows)} of {request.draws} draws were made: {cause}.")
        statistics = {name: values[rows] for name, values in chains.statistics.items()}
        table = replace(table, chains=CHAINS)
        return Rung("refined", table, statistics, chains.health, chains.parameters), chains.points

    def _nuts(self, points: Array | None) -> Iterator[Rung]:
        """From where the chains ended, with their variances as its first metric."""
        model, request, seed = self._model, self._request, int(self._rng.integers(2**30))
        plan = Plan(
            seed, _NUTS_CHAINS, 0, self._length(_NUTS_CHAINS), _ADAPT_DELTA, _TREE_DEPTH,
            request.threads or usable_cores(), is_wanted(request.progress),
        )  # fmt: skip
        try:
            plan = started(plan, self._fit, model) if points is None else resumed(plan, points)
            for run, health in stretches(model, plan, request.effective_size, self._seconds_left):
                self.ledger.close(_ran("NUTS", health), run.gradient_evaluations, 0)
                rows = thinned(health.draws, _NUTS_CHAINS, request.draws)
                table = replace(run.table, values=run.table.values[rows])
                table = table if request.variables is None else table.select(request.variables)
                statistics = {name: values[rows] for name, values in run.statistics.items()}
                parameters = run.table.values[:, : model.backend.parameter_count]
                yield Rung("nuts", table, statistics, health, parameters)
        except StanVIError as error:
            raise _NutsFailedError(error) from None

    def _length(self, chains: int) -> int:
        return math.ceil(self._judged / chains)

    def _seconds_left(self) -> float | None:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left if left < math.inf else None


def _ran(sampler: str, health: Health | None) -> str:
    end = f"to an effective size of {health.effective_size:,.0f}" if health else "with no draws"
    return f"Ran {sampler}, {end}"


class _NutsFailedError(Exception):
    """The earlier rungs' draws are still worth having."""
