"""One word for a fit, and a sentence on why and what to do next.

The constants are calibrated on measured errors; docs/diagnostics.md has the figures.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.reweighted import Reweighted
from stanvi.diagnose.shortfall import Shortfall
from stanvi.optimize.settings import Ending
from stanvi.optimize.weights.psis import RELIABLE_K, Smoothed

_GOOD, _UNRELIABLE = 0.14, 0.55  # estimated worst errors, in standard deviations
_NARROWNESS, _SHIFT = 0.7, 0.5  # their weights in the estimate
_BEYOND, _LINEAR_SPREAD, _MOST_SPREAD = 0.15, 1.5, 10  # how it grows with the log weights' sd
_UNSEEN, _MOST_UNSEEN = (0.03, 0.02), 3.0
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
    modes: int
    rejected_share: float
    shortfall: Shortfall
    names: list[str]  # of the coordinates, as the user declared them
    restricted: bool  # by the user's choice of rank, drivers or optimiser
    smoothed: Smoothed | None = None  # the weights, if every draw has one
    reweighted: Reweighted | None = None


class Verdict(NamedTuple):
    word: str
    reason: str
    advice: str
    estimated_error: float
    doubted: list[str]

    @property
    def is_open(self) -> bool:
        """Whether the gradients leave a doubt that importance weights could lift."""
        return self.estimated_error > _GOOD


def judge(evidence: Evidence) -> Verdict:
    errors = _estimated_errors(evidence)
    ranked = [evidence.names[index] for index in np.argsort(-errors, kind="stable")]
    error, worst = float(errors.max()), ranked[0]
    if found := evidence.reweighted:
        # Weights can't show a region that the draws never reach, of which there are two hints.
        hints = min(error, _MOST_UNSEEN), evidence.shortfall.weight_spread
        seen = found.error + float(np.dot(_UNSEEN, hints))
        error, worst = min((error, worst), (seen, found.name))
    doubted = list(dict.fromkeys([worst, *ranked]))[:_MOST_DOUBTED]
    if problem := _disqualified(evidence):
        return Verdict("unreliable", *problem, error, doubted)
    if error <= _GOOD:
        reason = "No marginal shows signs of being off by more than about 0.1 sd."
        return Verdict("good", reason, "", error, doubted)
    wider = "leave rank, conditional and optimizer at 'auto', or " if evidence.restricted else ""
    if error <= _UNRELIABLE:
        reason = (
            f"Some marginals are likely too narrow or shifted: {worst} most, by roughly "
            f"{error:.1f} sd. That will do for exploring."
        )
        return Verdict(
            "approximate", reason, f"For final results, {wider}use {_REFINE}.", error, doubted
        )
    reason = (
        f"The approximation can't follow the posterior's shape: {worst} may be off by half a "
        "standard deviation or far more."
    )
    return Verdict("unreliable", reason, f"Don't report it; {wider}use {_REFINE}.", error, doubted)


def several_modes(count: int) -> str:
    return (
        f"The posterior seems to have {count} separate modes, and the fit covers only "
        f"one. Nor can {_REFINE} weigh them. If they are relabellings, order the components; "
        "otherwise fit each with inits."
    )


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
    if evidence.modes > 1:
        return several_modes(evidence.modes), ""
    if evidence.rejected_share > _MOSTLY_REJECTED:
        reason = f"The model rejects {evidence.rejected_share:.0%} of the approximation's draws."
        return reason, f"Declare the constraints as bounds on the parameters, or use {_REFINE}."
    return None
