"""A refit for each set of held-out observations, here or on an executor."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from stanvi._typing import AnyArray
from stanvi.checking.fold import Job, Refit, refit
from stanvi.checking.predictive import Predictive
from stanvi.checking.subject import Subject
from stanvi.errors import StanVIError
from stanvi.methods.executing import Interrupted, run_all
from stanvi.results.warming import warm_from
from stanvi.stan.threads import usable_cores
from stanvi.support.progress import counting_bar
from stanvi.terms.holding_out import holding_out
from stanvi.terms.rewriting import program_of, recipe_for

_WORKERS_PAY = 4.0  # seconds of work, which starting the processes would otherwise outlast


def refits(
    subject: Subject, name: str, held: Sequence[AnyArray], executor: Any, progress: bool | None
) -> list[Refit]:
    """One for each mask of the log likelihood's shape."""
    program = program_of(subject.model, "cross-validation")
    recipe = recipe_for(subject.model, holding_out(program, name))
    warm = warm_from(subject.fit)
    hopes = subject.may_sample, subject.fit.diagnostics.verdict == "good"
    jobs = [Job(recipe, own, warm, subject.seed(), *hopes) for own in held]
    results: list[Refit | BaseException] = []
    with counting_bar(progress, f"Refitting {program.name}", len(jobs)) as tick:
        # The first is made here. It shows any fault of the program at once, compiles it if that is
        # needed, and tells whether other processes would pay.
        began = time.monotonic()
        while executor is None and len(results) < len(jobs):
            job = jobs[len(results)]
            try:
                results.append(refit(job))
            except StanVIError as error:
                if not results:
                    raise
                results.append(error)
            tick()
            left = (time.monotonic() - began) * (len(jobs) / len(results) - 1)
            if left > _WORKERS_PAY and min(usable_cores(), len(jobs) - len(results)) > 1:
                break
        if rest := jobs[len(results) :]:
            results += run_all(refit, rest, executor, tick)
    if any(isinstance(own, Interrupted) for own in results):
        raise KeyboardInterrupt
    return [
        _failed(own, int(job.is_held.sum())) if isinstance(own, BaseException) else own
        for job, own in zip(jobs, results, strict=True)
    ]


def _failed(error: BaseException, count: int) -> Refit:
    found = Predictive(np.full(count, np.nan), np.full(count, np.nan), np.nan)
    return Refit(found, "failed", "unreliable", f"It failed: {error}")
