"""One word for a fit, and a sentence on why and what to do next.

The constants are calibrated on measured errors; docs/diagnostics.md has the figures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.masses import SURE, Mode, count_modes
from stanvi.diagnose.reweighted import Reweighted
from stanvi.diagnose.shortfall import Shortfall
from stanvi.diagnose.tails import Tail
from stanvi.errors import listing
from stanvi.support.weights.psis import RELIABLE_K, Smoothed
from stanvi.target import Ending

VERDICTS = "good", "approximate", "unreliable"
GOOD, _UNRELIABLE = 0.14, 0.55  # estimated worst errors, in standard deviations
_NARROWNESS, _SHIFT = 0.7, 0.5  # their weights in the estimate
_BEYOND, _LINEAR_SPREAD, _MOST_SPREAD = 0.15, 1.5, 10  # how it grows with the log weights' sd
_UNSEEN_BY_GRADIENTS = 0.03  # the share of their estimate that weights can't overrule
_UNSEEN_BY_SPREAD = 0.02  # and the same, of the log weights' sd
_MOST_UNSEEN = 3.0  # an estimate beyond this says no more than that the fit may be far off
_MOST_DOUBTED = 12
_MOSTLY_REJECTED = 0.9
_REFINE = "fit.refine()"
_ENDINGS = {
    "max_steps": "It reached max_steps before converging",
    "timeout": "It reached its timeout before converging",
    "interrupted": "It was interrupted before converging",
    "handed_over": "It gave way to chains before converging",
}


class Evidence(NamedTuple):
    ending: Ending
    moving_most: int | None
    modes: Sequence[Mode]  # none, if the posterior has only one
    unweighed: int  # further modes
    rejected_share: float
    shortfall: Shortfall
    names: list[str]  # of the coordinates, as the user declared them
    further: list[str]  # the other quantities that are judged
    restricted: bool  # by the user's choice of rank, drivers or optimiser
    tail: tuple[float, Tail | None]  # the error that the worst makes
    jump: int | None  # a coordinate
    pilot_error: float  # against a pilot run of chains; infinite without one
    smoothed: Smoothed | None = None  # the weights, if every draw has one
    reweighted: Reweighted | None = None

    def of_coordinates(self) -> "Evidence":
        """Returns this without the gradients' word on further quantities, which is rougher."""
        (narrowness, shift, spread), count = self.shortfall, len(self.names)
        shortfall = Shortfall(narrowness[:count], shift[:count], spread)
        return self._replace(shortfall=shortfall, further=[])


class Verdict(NamedTuple):
    word: str
    reason: str
    advice: str
    estimated_error: float
    doubted: list[str]

    @property
    def is_open(self) -> bool:
        """Whether the gradients leave a doubt that importance weights could lift."""
        return self.estimated_error > GOOD


class _Finding(NamedTuple):
    error: float
    name: str | None
    cause: str = ""  # none, for a mere misfit where q has its draws


def judge(evidence: Evidence) -> Verdict:
    """Returns the verdict that the worst finding calls for."""
    errors, names = _estimated_errors(evidence), evidence.names + evidence.further
    ranked = [names[index] for index in np.argsort(-errors, kind="stable")]
    findings = _findings(evidence, _Finding(float(errors.max()), ranked[0]))
    error, worst, cause = max(findings, key=lambda finding: finding.error)
    of_tail, tail = evidence.tail
    # A parameter's tail throws off what is derived from it too, and is the better cause.
    if tail and worst in evidence.further and word_for(of_tail) == word_for(error) != "good":
        worst = evidence.names[tail.coordinate]
        cause = long_tail(worst, tail.is_endless)
    doubted = list(dict.fromkeys([worst or ranked[0], *ranked]))[:_MOST_DOUBTED]
    word, reason, advice = _in_words(evidence, error, worst, cause)
    if evidence.jump is not None and word != "good":
        reason = f"{jumps_in(evidence.names[evidence.jump])} {reason}"
    if not evidence.unweighed:
        reason = f"{about_modes(evidence.modes)} {reason}".strip()
    return Verdict(word, reason, advice, error, doubted)


def about_modes(modes: Sequence[Mode]) -> str:
    """Of those that the draws cover."""
    count, masses = count_modes(modes), [f"{mode.mass:.3g}" for mode in modes]
    copies = "only relabel or flip the signs of"
    if count <= 1:
        return ""
    if len(modes) == 1:
        return f"The posterior has {count} separate modes that {copies} one solution; one is kept."
    sentence = f"The draws cover {len(modes)} separate modes, with masses {listing(masses)}."
    return sentence + f" Others, which {copies} these, are left out." * (count > len(modes))


def unweighed_modes(modes: Sequence[Mode], unweighed: int) -> str:
    count = count_modes(modes, unweighed)
    if len(modes) > 1:
        return (
            f"The posterior has at least {count} separate modes, and only {len(modes)} were "
            "weighed. Firmer priors may remove some."
        )
    return (
        f"The posterior seems to have {count} separate modes, and the draws cover only one. "
        "Given no inits, and time to converge, stanvi.fit weighs them."
    )


def jumps_in(name: str) -> str:
    return (
        f"The density jumps as {name} changes, and gradients can't see that. Smooth the step, or "
        "sum over where it may be."
    )


def long_tail(name: str, is_endless: bool) -> str:
    if is_endless:
        return f"The density of {name} never falls off on one side, so it may be improper."
    return f"{name} has a long tail that the draws miss."


def word_for(error: float) -> str:
    return VERDICTS[0 if error <= GOOD else 1 if error <= _UNRELIABLE else 2]


def mass_error(modes: Sequence[Mode]) -> float:
    """On the scale of the other errors, so that only masses that are sure can be good."""
    return GOOD * 2 * max((mode.mass_se for mode in modes), default=0) / SURE


def unsure_masses(modes: Sequence[Mode]) -> str:
    return f"The masses may be off by {2 * max(mode.mass_se for mode in modes):.2f}."


def _findings(evidence: Evidence, misfit: _Finding) -> list[_Finding]:
    found, has_jump = evidence.reweighted, evidence.jump is not None
    if has_jump:  # only weights can tell
        misfit = _Finding(max(misfit.error, _MOST_UNSEEN), evidence.names[evidence.jump or 0])
    if found:
        # Weights can't show a region that the draws never reach, so its largest sign is added.
        signs = _UNSEEN_BY_GRADIENTS * min(misfit.error, _MOST_UNSEEN), found.tip, evidence.tail[0]
        unseen = max(signs) + _UNSEEN_BY_SPREAD * evidence.shortfall.weight_spread
        by_weights = _Finding(found.error + unseen, found.name)
        if (tail := evidence.tail[1]) and evidence.tail[0] >= max(*signs, found.error):
            name = evidence.names[tail.coordinate]
            by_weights = _Finding(by_weights.error, name, long_tail(name, tail.is_endless))
        misfit = min(misfit, by_weights, key=lambda finding: finding.error)
    if not has_jump:
        misfit = misfit._replace(error=min(misfit.error, evidence.pilot_error))
    findings = [misfit, *([_Finding(found.least_error, found.surest)] if found else [])]
    if tail := evidence.tail[1]:
        name = evidence.names[tail.coordinate]
        error = max(evidence.tail[0], _MOST_UNSEEN * tail.is_endless)
        # A fit that is too narrow throughout misses its tails too, but those aren't the cause.
        is_cause = tail.is_endless or word_for(error) != word_for(misfit.error)
        findings.append(_Finding(error, name, long_tail(name, tail.is_endless) * is_cause))
    if len(evidence.modes) > 1:
        findings.append(_Finding(mass_error(evidence.modes), None, unsure_masses(evidence.modes)))
    return findings


def _in_words(
    evidence: Evidence, error: float, worst: str | None, cause: str
) -> tuple[str, str, str]:
    """The verdict, the reason and the advice."""
    if problem := _disqualified(evidence):
        return "unreliable", *problem
    if (word := word_for(error)) == "good":
        return word, "No marginal shows signs of being off by more than about 0.1 sd.", ""
    wider = "leave rank, conditional and optimizer at 'auto', or " if evidence.restricted else ""
    if word == "approximate":
        cause = cause or (
            f"Some marginals are likely too narrow or shifted: {worst} most, by roughly "
            f"{error:.1f} sd."
        )
        advice = f"For final results, {wider}use {_REFINE}."
        return word, f"{cause} That will do for exploring.", advice
    cause = cause or (
        f"The approximation can't follow the posterior's shape: {worst} may be off by half a "
        "standard deviation or far more."
    )
    return word, cause, f"Don't report it; {wider}use {_REFINE}."


def _estimated_errors(evidence: Evidence) -> Array:
    (narrowness, shift, spread), smoothed = evidence.shortfall, evidence.smoothed
    # Both are expansions in the log weights, which leave out more as those spread further.
    beyond = 1 + _BEYOND * np.clip(spread - _LINEAR_SPREAD, 0, _MOST_SPREAD)
    errors = np.nan_to_num((_NARROWNESS * narrowness + _SHIFT * shift) * beyond, nan=np.inf)
    # No expectation moves by more sds than the weights' own sd, if the draws have seen them all.
    if smoothed and smoothed.k < RELIABLE_K:
        errors *= min(
            1, 2 * len(smoothed.weights) * smoothed.weights.std() / (errors.max() + 1e-300)
        )
    return errors


def _disqualified(evidence: Evidence) -> tuple[str, str] | None:
    """The reason, and advice that is of no use once the fit has been refined."""
    ending = evidence.ending
    moving_most = None if evidence.moving_most is None else evidence.names[evidence.moving_most]
    where = f", with {moving_most} moving most" if moving_most else ""
    if ending == "runaway":
        reason = f"{moving_most} runs away without limit, so the posterior is probably improper."
        return f"{reason} Give it a proper prior.", ""
    if ending == "unstable":
        advice = f"Check that the posterior is proper and its density smooth, or use {_REFINE}."
        return f"The optimiser kept diverging{where}.", advice
    if ending != "converged":
        return (
            f"{_ENDINGS[ending]}{where}.",
            f"stanvi.fit(fit) goes on from here, or use {_REFINE}.",
        )
    if evidence.unweighed:
        return unweighed_modes(evidence.modes, evidence.unweighed), ""
    if evidence.rejected_share > _MOSTLY_REJECTED:
        reason = f"The model rejects {evidence.rejected_share:.0%} of the approximation's draws."
        return reason, f"Declare the constraints as bounds on the parameters, or use {_REFINE}."
    return None
