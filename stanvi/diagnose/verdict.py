"""One word for a fit, and a sentence on why and what to do next.

The constants are calibrated on measured errors; docs/diagnostics.md has the figures.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.reweighted import Reweighted
from stanvi.diagnose.shortfall import Shortfall
from stanvi.optimize.settings import Ending
from stanvi.optimize.weights.psis import RELIABLE_K, Smoothed

_GOOD, _UNRELIABLE = 0.14, 0.55  # estimated worst errors, in standard deviations
_UNSEEN, _MOST_UNSEEN = (0.03, 0.02), 3.0
_MOSTLY_REJECTED = 0.9
_REFINE = "fit.refine()"
_ENDINGS = {
    "max_steps": "It reached max_steps before converging",
    "timeout": "It reached its timeout before converging",
    "interrupted": "It was interrupted before converging",
}


class Evidence(NamedTuple):
    ending: Ending
    restless: int | None
    modes: int
    rejected_share: float
    smoothed: Smoothed
    shortfall: Shortfall
    names: list[str]  # of the coordinates, as the user declared them
    reweighted: Callable[[], Reweighted | None]  # called only where the gradients leave a doubt
    restricted: bool  # by the user's choice of rank, drivers or optimiser


class Verdict(NamedTuple):
    word: str
    message: str
    estimated_error: float


def judge(evidence: Evidence) -> Verdict:
    errors = _estimated_errors(evidence)
    error, worst = float(errors.max()), evidence.names[errors.argmax()]
    if error > _GOOD and (found := evidence.reweighted()):
        # Weights can't show a region that the draws never reach, of which there are two hints.
        hints = min(error, _MOST_UNSEEN), evidence.shortfall.weight_spread
        seen = found.error + float(np.dot(_UNSEEN, hints))
        error, worst = min((error, worst), (seen, found.name))
    if problem := _disqualified(evidence):
        return Verdict("unreliable", problem, error)
    if error <= _GOOD:
        return Verdict(
            "good", "No marginal shows signs of being off by more than about 0.1 sd.", error
        )
    wider = "leave rank, conditional and optimizer at 'auto', or " if evidence.restricted else ""
    if error <= _UNRELIABLE:
        message = (
            f"Some marginals are likely too narrow or shifted: {worst} most, by roughly "
            f"{error:.1f} sd. That will do for exploring. For final results, {wider}use {_REFINE}."
        )
        return Verdict("approximate", message, error)
    message = (
        f"The approximation can't follow the posterior's shape: {worst} may be off by half a "
        f"standard deviation or far more. Don't report it; {wider}use {_REFINE}."
    )
    return Verdict("unreliable", message, error)


def several_modes(count: int) -> str:
    return (
        f"Different starts found what look like {count} separate modes, and the fit covers only "
        f"one. Nor can {_REFINE} weigh them. If they are relabellings, order the components; "
        "otherwise fit each with inits."
    )


def without_advice(message: str) -> str:
    """For a result that has already been refined as far as it could be."""
    sentences = re.split(r"(?<=\.) ", message)
    return " ".join(sentence for sentence in sentences if f"use {_REFINE}" not in sentence)


def _estimated_errors(evidence: Evidence) -> Array:
    narrowness, shift, spread = evidence.shortfall
    # Both are expansions in the log weights, which leave out more as those spread further.
    beyond = 1 + 0.15 * np.clip(spread - 1.5, 0, 10)
    errors = np.nan_to_num((0.7 * narrowness + 0.5 * shift) * beyond, nan=np.inf)
    weights = evidence.smoothed.weights
    # No expectation moves by more sds than the weights' own sd, if the draws have seen them all.
    if len(weights) and evidence.smoothed.k < RELIABLE_K:
        errors = np.minimum(errors, 2 * len(weights) * weights.std())
    return errors


def _disqualified(evidence: Evidence) -> str | None:
    ending = evidence.ending
    restless = None if evidence.restless is None else evidence.names[evidence.restless]
    where = f", with {restless} moving most" if restless else ""
    if ending == "runaway":
        return (
            f"{restless} runs away without limit, so the posterior is probably improper. "
            "Give it a proper prior."
        )
    if ending == "unstable":
        return (
            f"The optimiser kept diverging{where}. Check that the posterior is proper and its "
            f"density smooth, or use {_REFINE}."
        )
    if ending != "converged":
        return f"{_ENDINGS[ending]}{where}. stanvi.fit(fit) goes on from here, or use {_REFINE}."
    if evidence.modes > 1:
        return several_modes(evidence.modes)
    if evidence.rejected_share > _MOSTLY_REJECTED:
        return (
            f"The model rejects {evidence.rejected_share:.0%} of the approximation's draws. "
            f"Declare the constraints as bounds on the parameters, or use {_REFINE}."
        )
    return None
