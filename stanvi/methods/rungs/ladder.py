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
from stanvi.diagnose.modes.masses import Mode
from stanvi.diagnose.tails import Tail, tail_error, unvisited
from stanvi.diagnose.verdict import GOOD
from stanvi.errors import StanVIError
from stanvi.methods.exploring import scene_of
from stanvi.methods.focusing import quantities_of
from stanvi.methods.options import Focus
from stanvi.methods.rungs.chain_rung import ChainRung, EarlierDraws
from stanvi.methods.rungs.nuts_rung import stretches
from stanvi.reference.runs import Plan
from stanvi.reference.warm_start import resumed, started
from stanvi.refine.chains import GRADIENTS_A_DRAW, Goal
from stanvi.refine.health import FEWEST_EFFECTIVE, Health
from stanvi.refine.rows import thinned
from stanvi.refine.walk import CHAINS
from stanvi.results.drawing.constraining import Constrainer, plan_table, seconds_to_constrain
from stanvi.results.drawing.sample import LEAST_SECONDS, NO_TIME
from stanvi.results.records import FitRecord
from stanvi.results.table import Table
from stanvi.stan.loaded import Loaded
from stanvi.stan.threads import ThreadedTarget, usable_cores
from stanvi.support.memory import check_memory
from stanvi.support.progress import chains_bar, is_wanted
from stanvi.support.runtime import is_interrupted, on_first_interrupt
from stanvi.support.stages import Ledger
from stanvi.target import MeteredTarget

FEWEST_JUDGED = 2000  # draws, however few are to be returned
_NUTS_CHAINS = 4  # Stan's default
_ADAPT_DELTA = 0.9  # above Stan's default, as our own chains have already had trouble
_TREE_DEPTH = 10  # Stan's default
_FEWEST_TO_TELL = 20  # effective draws; fewer are half an sd from anything by noise alone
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
    focus: Focus
    timeout: float | None
    threads: int | None
    progress: bool | None


class Rung(NamedTuple):
    """Exact draws, with what is known of them."""

    method: str
    table: Table
    statistics: Mapping[str, AnyArray]
    health: Health
    modes: tuple[Mode, ...]
    missed: tuple[float, Tail | None]  # the error from the worst tail that they don't reach
    parameters: Array | None  # of all the draws that were judged, however few the table has
    notes: list[str]  # about their generated quantities


class _Made(NamedTuple):
    """The table of some chains' points, with the numbers of the points that are in it."""

    points: Array
    table: Table
    rows: AnyArray
    notes: list[str]


class Ladder:
    """The rungs above the fit, and what they have cost."""

    def __init__(
        self, fit: FitRecord, model: Loaded, threaded: ThreadedTarget, request: Request
    ) -> None:
        self.fit, self.model, self._threaded, self._request = fit, model, threaded, request
        # The streams are apart from the fit's, and the outputs' leave the chains' alone.
        self._rng = np.random.default_rng([request.seed, 1])
        self._output_rng = np.random.default_rng([request.seed, 2])
        self._deadline = math.inf if request.timeout is None else time.monotonic() + request.timeout
        self._table = plan_table(model, request.draws, request.variables)
        self.quantities = quantities_of(model, threaded, self._table, request.focus, fit.member)
        self.ledger, self.ending, self.notes = Ledger(), "finished", list[str]()
        self.modes, self.unweighed, self._tails = fit.modes, fit.unweighed, list[Tail]()
        self.glimpse: Array | None = None  # the parameters of chains too short to be returned
        self._made: _Made | None = None

    def best_rung(
        self, draws: int, effective_size: int, earlier: EarlierDraws | None = None
    ) -> Rung | None:
        """Returns so many draws by the first rung that gives them, or else the best that there is.

        There are none if it was cut short before it had enough to go by.
        """
        has_nuts, rung = self.model.running is not None, None
        try:
            rung, points = self._chains(draws, effective_size, has_nuts, earlier)
            is_good = rung and rung.health.is_good(effective_size) and rung.missed[0] <= GOOD
            # NUTS can't weigh separate modes, and a jump makes its steps tiny.
            is_no_help = self.unweighed or len(self.modes) > 1 or self.fit.doubts.jump
            if has_nuts and self.ending == "finished" and not (rung and (is_no_help or is_good)):
                for later in self._nuts(draws, effective_size, points):
                    if rung is None or later.health.merit >= rung.health.merit:
                        rung = later
                # If it was not cut short it has the last word, as its divergences are evidence too.
                rung = later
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
        self.glimpse = rung.parameters if rung and size >= _FEWEST_TO_TELL else None
        return None

    def notes_on(self, rung: Rung) -> list[str]:
        """Returns all the warnings that go with a result that has this rung's draws."""
        made, wanted = len(rung.table.values), self._request.draws
        cause = "the chains ended early"
        if self.ending == "interrupted" or is_interrupted():
            cause = "it was interrupted"
        elif self.ending == "timeout" or time.monotonic() > self._deadline:
            cause = NO_TIME
        too_few = [f"Only {made} of {wanted} draws were made: {cause}."] * (made < wanted)
        return [*rung.notes, *too_few, *self.notes]

    def table_of(self, points: Array, chains: int) -> tuple[Table, AnyArray, list[str]]:
        """Returns the table of chains' points, which of them there was time for, and warnings."""
        if self._made is None or self._made.points is not points:
            backend, self._made = self.model.backend, None
            constrainer = Constrainer(backend, self._threaded, self._table, self._output_rng)
            deadline = max(self._deadline, time.monotonic() + LEAST_SECONDS)
            table, rows = constrainer.chains_in_time(points, chains, deadline)
            self._made = _Made(points, table, rows, constrainer.notes(len(rows)))
        return self._made[1:]

    def _chains(
        self, draws: int, effective_size: int, has_nuts: bool, earlier: EarlierDraws | None
    ) -> tuple[Rung | None, Array | None]:
        """Returns the rung of our own chains, with their unconstrained draws."""
        fit, model, threaded = self.fit, self.model, self._threaded
        judged = _judged(draws, effective_size)
        check_memory(
            8 * _COPIES * judged * model.dimension,
            f"chains of {judged:,} draws of {model.dimension:,} parameters",
            "Ask for fewer draws, or a smaller effective_size.",
        )
        most = GRADIENTS_A_DRAW * max(effective_size, judged * _EFFECTIVE_SHARE)
        goal = Goal(math.ceil(judged / CHAINS), effective_size, most, has_nuts)
        drawing = draws * seconds_to_constrain(model) if self._request.timeout else 0.0
        target = MeteredTarget(threaded, self._seconds_left(), 0, drawing, threaded, model.probe)
        # Where every draw is returned, the table that is judged last serves as the result's.
        is_all_kept = draws == judged
        quantities = self.quantities._replace(derive=self._derive) if is_all_kept else None
        with (
            on_first_interrupt(lambda: setattr(target, "interrupted", True)),
            chains_bar(self._request.progress, f"Refining {model.name}", effective_size) as show,
        ):
            scene = scene_of(model.backend, target, self._rng)
            chains, self.modes, self.unweighed, self._tails = ChainRung(
                scene, fit, quantities or self.quantities, show
            ).run(goal, earlier)
        ran = _ran("chains", chains.health if chains else None)
        self.ledger.close(ran, target.gradient_evaluations, target.density_evaluations)
        if not (chains and chains.health.is_good(effective_size) and len(chains.points) >= judged):
            self.ending = target.expiry or self.ending
        if chains is None:
            return None, None
        rows = thinned(len(chains.points), CHAINS, draws)
        is_all = len(rows) == len(chains.points)
        table, made, notes = self.table_of(chains.points if is_all else chains.points[rows], CHAINS)
        rows, health, labels = rows[made], chains.health, self.quantities.derived.labels
        derived = table.values[:, table.places_of(labels)[0]]
        if target.expiry or len(chains.points) < judged:  # the chains have not looked at these
            health = health.covering(derived, labels, CHAINS)
        missed: tuple[float, Tail | None] = 0.0, None
        if self._tails and (len(rows) >= FEWEST_JUDGED or target.expiry):
            judged_parameters = self.quantities.of_parameters(chains.parameters)[rows]
            missed = self._missed_by(chains.parameters, np.hstack([judged_parameters, derived]))
        elif self._tails:
            values = self.quantities.values(chains.points, chains.parameters)
            missed = self._missed_by(chains.parameters, values)
        statistics = {name: column[rows] for name, column in chains.statistics.items()}
        parameters = chains.parameters
        rung = Rung("refined", table, statistics, health, self.modes, missed, parameters, notes)
        return rung, chains.points

    def _derive(self, points: Array) -> Array:
        """Returns the derived quantities, by way of the whole table if these are chains' draws."""
        if len(points) < FEWEST_JUDGED or len(points) % CHAINS:
            return self.quantities.derive(points)
        table = self.table_of(points, CHAINS)[0]
        return table.values[:, table.places_of(self.quantities.derived.labels)[0]]

    def _nuts(self, draws: int, effective_size: int, points: Array | None) -> Iterator[Rung]:
        """Yields NUTS's draws so far. It begins where the chains ended, with their variances."""
        model, request, seed = self.model, self._request, int(self._rng.integers(2**30))
        length, quantities = (
            math.ceil(_judged(draws, effective_size) / _NUTS_CHAINS),
            self.quantities,
        )
        plan = Plan(
            seed, _NUTS_CHAINS, 0, length, _ADAPT_DELTA, _TREE_DEPTH,
            request.threads or usable_cores(), is_wanted(request.progress),
        )  # fmt: skip
        judged = np.append(quantities.parameters.positions, quantities.derived.positions)
        try:
            plan = started(plan, self.fit, model) if points is None else resumed(plan, points)
            for run, health in stretches(
                model, plan, quantities, effective_size, self._seconds_left
            ):
                self.ledger.close(_ran("NUTS", health), run.gradient_evaluations, 0)
                rows = thinned(health.draws, _NUTS_CHAINS, draws)
                table = replace(run.table, values=run.table.values[rows])
                table = table if request.variables is None else table.select(request.variables)
                statistics = {name: values[rows] for name, values in run.statistics.items()}
                parameters = run.table.values[:, : model.backend.parameter_count]
                missed = self._missed_by(parameters, run.table.values[:, judged])
                notes = list(run.notes)
                yield Rung("nuts", table, statistics, health, self.modes, missed, parameters, notes)
        except StanVIError as error:
            raise _NutsFailedError(error) from None

    def _missed_by(self, parameters: Array, values: Array) -> tuple[float, Tail | None]:
        """Returns the error in the judged `values` from the worst tail that draws miss, with it."""
        return tail_error([unvisited(tail, parameters) for tail in self._tails], values)

    def _seconds_left(self) -> float | None:
        """Returns the time that is left, or raises if the next piece of work should not begin."""
        if is_interrupted():
            raise KeyboardInterrupt
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left if left < math.inf else None


def _judged(draws: int, effective_size: int) -> int:
    """Returns how many draws are kept for judging, which may be more than are returned."""
    return max(draws, 2 * effective_size, FEWEST_JUDGED)


def _ran(sampler: str, health: Health | None) -> str:
    end = f"to an effective size of {health.effective_size:,.0f}" if health else "with no draws"
    return f"Ran {sampler}, {end}"


class _NutsFailedError(Exception):
    """The earlier rungs' draws are still worth having."""
