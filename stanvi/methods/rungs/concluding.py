"""From the draws that `sample` has settled on to its result, with the verdict."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.diagnostics import Diagnostics
from stanvi.diagnose.modes.masses import count_modes
from stanvi.diagnose.quantities import about_focus
from stanvi.diagnose.verdict import (
    GOOD,
    VERDICTS,
    about_modes,
    jumps_in,
    long_tail,
    mass_error,
    unsure_masses,
    unweighed_modes,
    word_for,
)
from stanvi.family.mixture import Mixture
from stanvi.methods.rungs.ladder import FEWEST_JUDGED, Ladder, Rung
from stanvi.refine.verdict import judge_chains
from stanvi.results.drawing.sample import DIAGNOSTIC_DRAWS
from stanvi.results.measures import worst_error
from stanvi.results.records import FitRecord, PosteriorDiagnostics, PosteriorRecord
from stanvi.stan.language.names import as_declared
from stanvi.stan.loaded import Loaded
from stanvi.support.stages import Stage

CUT_SHORT = {"timeout": "It reached its timeout.", "interrupted": "It was interrupted."}


class Costs(NamedTuple):
    """What a result has cost in all, under the names that its diagnostics have."""

    gradient_evaluations: int
    seconds: float
    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, found: Diagnostics | PosteriorDiagnostics) -> "Costs":
        """Returns the costs that these diagnostics record."""
        return cls(found.gradient_evaluations, found.seconds, found.stages)

    @classmethod
    def of_ladder(cls, ladder: Ladder, began: float) -> "Costs":
        """Returns the costs of a ladder whose work `began` at this `time.perf_counter`."""
        return cls(ladder.ledger.gradients, time.perf_counter() - began, ladder.ledger.stages)

    def plus(self, later: "Costs") -> "Costs":
        """Returns the costs of this work and of that which followed it."""
        gradients = self.gradient_evaluations + later.gradient_evaluations
        return Costs(gradients, self.seconds + later.seconds, self.stages + later.stages)


def of_rung(
    ladder: Ladder, rung: Rung, effective_size: int, seed: int, costs: Costs
) -> PosteriorRecord:
    """Returns the result that has a rung's draws, judged against this effective size."""
    fit, health, quantities = ladder.fit, rung.health, ladder.quantities
    verdict, message = judge_rung(ladder, rung, effective_size)
    fit_error = None
    if rung.parameters is not None:
        fit_error = worst_error(_parameters_of(fit, ladder.model, seed), rung.parameters)
    if not isinstance(fit.member, Mixture):  # the chains may know its modes better
        count = count_modes(ladder.modes, ladder.unweighed)
        if count != fit.diagnostics.modes or ladder.modes is not fit.modes:
            found = replace(fit.diagnostics, modes=count)
            fit = replace(fit, diagnostics=found, modes=ladder.modes)
    mixing = health.effective_size, health.r_hat, health.divergences, health.stuck_chains
    covered = quantities.names, quantities.focus
    return PosteriorRecord(
        table=rung.table,
        statistics=rung.statistics,
        origin=fit.origin,
        modes=rung.modes,
        method=rung.method,
        fit=fit,
        diagnostics=PosteriorDiagnostics(
            verdict, message, ladder.ending, fit_error, *mixing, *costs, *covered
        ),
        seed=seed,
        misses_a_tail=health.is_walled_in or rung.missed[0] > GOOD,
    )


def judge_rung(ladder: Ladder, rung: Rung, effective_size: int) -> tuple[str, str]:
    """Returns the verdict and its message, by the chains' health and by what lies beyond them."""
    modes, backend, jump = rung.modes, ladder.model.backend, ladder.fit.doubts.jump
    if ladder.unweighed:
        return "unreliable", unweighed_modes(modes, ladder.unweighed)
    word, message = judge_chains(rung.health, effective_size)
    if word != "good" and (ladder.ending in CUT_SHORT or jump):
        cause = " ".join(filter(None, [CUT_SHORT.get(ladder.ending), jump and jumps_in(jump)]))
        message = f"{cause} {message.partition('. ')[0].removesuffix('.')}."
    findings, (error, tail) = [(word, message)], rung.missed
    if tail:
        columns = backend.columns[: backend.parameter_count]
        name = as_declared(backend.coordinates, columns)[tail.coordinate]
        advised = f"{long_tail(name, tail.is_endless)} A firmer prior would shorten it."
        findings.append(("unreliable" if tail.is_endless else word_for(error), advised))
    if len(modes) > 1:
        findings.append((word_for(mass_error(modes)), unsure_masses(modes)))
    word, message = max(findings, key=lambda finding: VERDICTS.index(finding[0]))
    return word, f"{about_modes(modes)} {message} {about_focus(ladder.quantities.focus)}".strip()


def of_fit(
    fit: FitRecord, seed: int, ending: str, costs: Costs, seen_error: float = 0.0
) -> PosteriorRecord:
    """Returns the result that has the fit's own draws.

    The estimate of a fit's error can be far too low once it isn't good. So it is given only as a
    floor, and is raised to any error that was `seen` against chains that were cut short.
    """
    found, resampled = fit.diagnostics, fit.info.resampled
    verdict, message, reason = found.verdict, found.message, fit.doubts.reason
    if verdict == "approximate":
        verdict = word_for(error := max(found.estimated_error, seen_error))
        size_of_error = f"Some marginals may be off by {error:.1f} sd or by a good deal more."
        jump = fit.doubts.jump and jumps_in(fit.doubts.jump)
        sentences = about_modes(fit.modes), jump, size_of_error, about_focus(found.focus)
        reason = " ".join(filter(None, sentences))
    if verdict != "good" and found.ending not in ("runaway", ending):
        message = f"{why_no_chains(ending)} These are the fit's draws. {reason}"
    size = float(min(len(fit.table.values), found.importance_ess if resampled else np.inf))
    covered = found.judged, found.focus
    return PosteriorRecord(
        table=fit.table,
        statistics=fit.statistics,
        origin=fit.origin,
        modes=fit.modes,
        method="resampled" if resampled else "variational",
        fit=fit,
        diagnostics=PosteriorDiagnostics(
            verdict, message, ending, None, size, None, 0, 0, *costs, *covered
        ),
        seed=seed,
    )


def why_no_chains(ending: str) -> str:
    """Returns the sentence that says why a run with this ending has no new chains."""
    return CUT_SHORT.get(ending, "No sampler could start from the fit.")


def glimpsed_error(ladder: Ladder, seed: int) -> float:
    """Returns the fit's worst error against chains that were too short to return, or else zero."""
    if ladder.glimpse is None:
        return 0.0
    both = _parameters_of(ladder.fit, ladder.model, seed), ladder.glimpse
    return worst_error(*map(ladder.quantities.of_parameters, both))


def _parameters_of(fit: FitRecord, model: Loaded, seed: int) -> Array:
    """Returns the fit's draws of the parameters block, or new ones if it has kept too little."""
    rows = len(fit.table.values)
    draws = fit.table.parameter_values(model.backend, rows) if rows >= DIAGNOSTIC_DRAWS else None
    if draws is not None:
        return draws
    with np.errstate(all="ignore"):
        chunks = fit.member.chunks(FEWEST_JUDGED, np.random.default_rng(seed))
        return np.vstack([model.backend.parameters(points) for points, _ in chunks])
