"""A refit for each set of held-out observations, here or on an executor."""

import time
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.checking.fold import Job, Refit, Whole, refit
from stanvi.checking.peaks import peaks_of, swayed
from stanvi.checking.predictive import Predictive
from stanvi.checking.subject import Subject
from stanvi.checking.walls import PROBES, Walls, walls_of
from stanvi.errors import StanVIError
from stanvi.methods.executing import Interrupted, as_interrupted, run_all
from stanvi.optimize.settings import Start
from stanvi.results.warming import warm_from
from stanvi.stan.recipe import Recipe
from stanvi.stan.threads import usable_cores
from stanvi.support.progress import counting_bar
from stanvi.terms.holding_out import held_terms, holding_out, subtracted
from stanvi.terms.omitting import Likelihood
from stanvi.terms.rewriting import program_of, recipe_for

_WORKERS_PAY = 4.0  # seconds of work, which starting the processes would otherwise outlast
_SURVEYED = 2000  # draws, which meet the walls of a few hundred groups


class Refitter:
    """It keeps what is finished when Ctrl-C or the subject's deadline stops it."""

    def __init__(
        self, subject: Subject, name: str, shape: tuple[int, ...], places: list[int] | None
    ) -> None:
        """`places` are those of the target's terms that make up the log likelihood."""
        self._subject, self._shape = subject, shape
        self._program = program_of(subject.model, "cross-validation")
        assert subject.model.recipe
        self._likelihood = Likelihood(subject.model.recipe, name, places)
        self.walls, self._peaks = Walls(), list[Start]()
        self.stopped: Interrupted | None = None
        try:
            self._survey()
        except (KeyboardInterrupt, Interrupted) as error:
            self.stopped = as_interrupted(error)

    def beyond_weights(self, pointwise: Array) -> AnyArray:
        """Whether the posterior without each observation may have mass where no draw has been:
        beyond its wall, or in another mode. `pointwise` has the scores from the weights."""
        is_beyond = np.isin(np.arange(len(pointwise)), self.walls.owners)
        if len(self._peaks) > 1:
            model = subtracted(self._subtracting, np.ones(self._shape, dtype=bool))
            terms_at, rng = partial(held_terms, model), self._subject.rng
            is_beyond |= swayed(self._peaks, lambda points: -terms_at(points), -pointwise, rng)
        return is_beyond

    def refits(
        self, held: Sequence[AnyArray], executor: Any, progress: bool | None
    ) -> list[Refit | None]:
        """One for each mask of the log likelihood's shape, or None if it was left undone."""
        results: list[Refit | BaseException] = []
        try:
            if held and not self.stopped:
                self._run(self._jobs(held), results, executor, progress)
        except (KeyboardInterrupt, Interrupted) as error:
            self.stopped = as_interrupted(error)
        made: list[Refit | None] = [None] * len(held)
        for place, result in enumerate(results):
            if isinstance(result, Interrupted):
                self.stopped = self.stopped or result
            else:
                made[place] = result if isinstance(result, Refit) else _failed(result, held[place])
        return made

    def _survey(self) -> None:
        subject, draws = self._subject, self._subject.points(_SURVEYED)
        home = Start(np.median(draws, axis=0), draws.std(axis=0), -np.inf)
        few = draws[:: max(len(draws) // PROBES, 1)]
        self._peaks = peaks_of(subject.model, [home], subject.rng, subject.deadline, True, few)
        self.walls = walls_of(subject.model, self._likelihood, self._shape, draws)

    @cached_property
    def _subtracting(self) -> Recipe:
        return recipe_for(self._subject.model, holding_out(self._program, self._likelihood.name))

    def _jobs(self, held: Sequence[AnyArray]) -> list[Job]:
        subject, fit = self._subject, self._subject.fit
        whole = Whole(
            likelihood=self._likelihood,
            subtracting=self._subtracting,
            warm=warm_from(fit),
            may_sample=subject.may_sample,
            is_near=fit.diagnostics.verdict == "good",
            peaks=self._peaks,
            copies=max((mode.copies for mode in (*fit.modes, *subject.record.modes)), default=1),
            walls=self.walls,
            deadline=subject.deadline,
        )
        return [Job(whole, is_held, subject.seed()) for is_held in held]

    def _run(
        self,
        jobs: list[Job],
        results: list[Refit | BaseException],
        executor: Any,
        progress: bool | None,
    ) -> None:
        """Adds to the `results` as they come, so that they outlast an interruption."""
        with counting_bar(progress, f"Refitting {self._program.name}", len(jobs)) as tick:
            # The first is made here. It shows any fault of the program at once, compiles it if that
            # is needed, and tells whether other processes would pay.
            began = time.monotonic()
            while executor is None and len(results) < len(jobs):
                try:
                    results.append(refit(jobs[len(results)]))
                except StanVIError as error:
                    if isinstance(error, Interrupted) or not results:
                        raise
                    results.append(error)
                tick()
                left = (time.monotonic() - began) * (len(jobs) / len(results) - 1)
                if left > _WORKERS_PAY and min(usable_cores(), len(jobs) - len(results)) > 1:
                    break
            if rest := jobs[len(results) :]:
                results += run_all(refit, rest, executor, tick, self._subject.deadline)


def _failed(error: BaseException, is_held: AnyArray) -> Refit:
    found = Predictive(np.full(is_held.sum(), np.nan), np.full(is_held.sum(), np.nan), np.nan)
    return Refit(found, "failed", "unreliable", f"It failed: {error}")
