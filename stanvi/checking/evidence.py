"""The log marginal likelihood, with every constant of the densities."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stanvi._typing import Array
from stanvi.checking.integral import Effort, integral
from stanvi.checking.prior_mass import rejected_part
from stanvi.checking.subject import Subject
from stanvi.checking.verdicts import Checked, worst_of
from stanvi.errors import StanVIError, whole_number
from stanvi.methods.options import Options
from stanvi.stan.engines.builds import rewriting_for
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.terms.priors import Priors
from stanvi.terms.reading import Terms

_FEWEST_DRAWS = 100
_SAME = 1e-6  # of a log density's size
_ROUNDING = 1e-8  # all the error there is where q is exact


@dataclass(frozen=True, repr=False)
class Evidence(Checked):
    """The log marginal likelihood. Made by a result's `log_evidence`.

    Attributes
    ----------
    value, se
        With every constant of the densities, and its Monte Carlo standard error.
    method
        ``"importance"`` or ``"bridge"`` sampling.
    verdict, message
        As for a fit. They cover the priors as well as the estimate.
    """

    value: float
    se: float
    method: str
    verdict: str
    message: str

    def _lines(self) -> list[str]:
        return [f"Log evidence {self.value:.3f} +/- {self.se:.3f}, by {self.method} sampling"]


@rewriting_for("log_evidence")
def run_evidence(subject: Subject, draws: int, progress: bool | None) -> Evidence:
    count, model = whole_number("draws", draws, _FEWEST_DRAWS), subject.model
    if model.engine != "python" and model.program is None:
        raise StanVIError(
            "log_evidence needs the Stan program, to count the constants that ~ drops"
        )
    effort = Effort(count, subject.may_sample, Options(subject.seed(), progress=progress))
    found = integral(model, subject.fit, subject.record, effort, subject.rng)
    constant, faults = _constant(model, found.points, subject.rng) if model.program else (0, [])
    doubts = [("unreliable", fault) for fault in faults] + found.doubts
    fine = "The priors seem normalised, and the standard error holds."
    fine = fine if model.program else "It is the log of the integral of the function as given."
    value, se = found.estimate
    return Evidence(value + constant, max(se, _ROUNDING), found.method, *worst_of(doubts, fine))


def _constant(model: Loaded, points: Array, rng: np.random.Generator) -> tuple[float, list[str]]:
    """What `~` drops from the log density, and what is wrong with the priors."""
    terms = Terms(model)
    with session(model.backend, 1) as target:
        fitted = target.log_density(points)
    dropped = terms.values(points)[0] - fitted
    faults = Priors(terms).faults(points, partial(rejected_part, terms, points, rng))
    if not np.ptp(dropped) < _SAME * (1 + np.abs(fitted).max()):
        faults.append(
            "The constants that ~ drops differ from draw to draw, so the posterior that was fitted "
            "isn't that of the whole densities. Write them with target +=."
        )
    return float(np.median(dropped)), faults
