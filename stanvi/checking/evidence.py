"""The log marginal likelihood, by importance or bridge sampling with q as the proposal."""

from dataclasses import dataclass, replace

import numpy as np

from stanvi._typing import Array
from stanvi.checking.subject import Subject, doubt_of
from stanvi.checking.verdicts import Checked, worst_of
from stanvi.errors import StanVIError, whole_number
from stanvi.methods.options import Options
from stanvi.methods.refining import EFFECTIVE_SIZE, go_on_from
from stanvi.methods.variational import run_fit
from stanvi.refine.mixing import mixing
from stanvi.results.quantities import points_of
from stanvi.results.records import FitRecord, Record
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.support.weights import psis
from stanvi.support.weights.bridge import Estimate, bridge, log_mean, relative_variance
from stanvi.target import Target
from stanvi.terms.priors import Priors
from stanvi.terms.reading import Terms

_FEWEST_DRAWS, _CHECKED_POINTS = 100, 20
_FINITE_VARIANCE = 0.5  # the Pareto k under which the weights' standard error means something
_NEARLY_EVEN = 0.9  # an effective share of the draws, at which their tail does no harm
# A bridge's standard error rests on the draws where the two overlap. With more than these, they
# are a few dozen, or a handful.
_ROUGH, _LOST = 0.2, 0.5
_SAME, _ROUNDING = 1e-6, 1e-8  # the second is all the error there is where q is exact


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


def run_evidence(subject: Subject, draws: int, progress: bool | None) -> Evidence:
    count, model = whole_number("draws", draws, _FEWEST_DRAWS), subject.model
    options = Options(subject.seed(), progress=progress)
    fit, record = subject.fit, subject.record
    if fit.diagnostics.ending == "handed_over":  # and so is no proposal yet
        fit = run_fit(model, replace(options, draws=1, inits=record))[0]
    points, of_proposal = _proposed(model, fit, count, subject.rng)
    constant, doubts = _constant(model, points)
    smoothed = psis.smooth(of_proposal)
    is_even = smoothed.k < _FINITE_VARIANCE or smoothed.effective_size > _NEARLY_EVEN * count
    if subject.may_sample and not (record.has_chains or is_even):
        further = {"draws": 4000, "effective_size": EFFECTIVE_SIZE, "exact": True}
        kept = replace(options, variables=record.table.parameters)
        record = go_on_from(fit, model, kept, further)[0]
    doubts.append(doubt_of(record))
    if record.has_chains:
        method, (value, se) = "bridge", _bridged(model, fit, record, of_proposal)
        message = "The fit and the posterior overlap so little that the true error may be larger."
        doubts += [("approximate" if se < _LOST else "unreliable", message)] * (not se < _ROUGH)
    else:
        method, value = "importance", log_mean(of_proposal)
        se = float(np.sqrt(relative_variance(of_proposal) / count))
        message = (
            f"The importance weights have a Pareto k of {smoothed.k:.2f}, so the value is likely "
            "too low, and by more than its standard error. Use fit.refine().log_evidence()."
        )
        doubts += [("unreliable" if se > _ROUGH else "approximate", message)] * (not is_even)
    doubts += [("unreliable", "It leaves out modes that were not weighed.")] * bool(fit.unweighed)
    fine = "The priors seem normalised, and the standard error holds."
    fine = fine if model.program else "It is the log of the integral of the function as given."
    return Evidence(value + constant, max(se, _ROUNDING), method, *worst_of(doubts, fine))


def _proposed(
    model: Loaded, fit: FitRecord, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A few draws of q that the model accepts, and log p − log q at many."""
    points, ratios = np.zeros((0, model.dimension)), []
    with session(model.backend, None) as target:
        for theta, log_q in fit.member.chunks(count, rng):
            ratios.append(np.fmax(_log_densities(target, fit, theta) - log_q, -np.inf))
            points = np.vstack(
                [points, theta[ratios[-1] > -np.inf][: _CHECKED_POINTS - len(points)]]
            )
    if not len(points):
        raise StanVIError(
            "the model rejects every draw of the fit, so there is no evidence to find"
        )
    return points, np.concatenate(ratios)


def _bridged(model: Loaded, fit: FitRecord, record: Record, of_proposal: Array) -> Estimate:
    points, rows = points_of(record.table, model), fit.member.chunk_rows
    with session(model.backend, None) as target:
        parts = [points[start : start + rows] for start in range(0, len(points), rows)]
        ratios = np.concatenate(
            [_log_densities(target, fit, p) - fit.member.log_density(p) for p in parts]
        )
    ratios[np.isnan(ratios)] = np.inf  # too far out for q's density to be computed
    size = np.nan_to_num(mixing(ratios[:, None], record.table.chains)[1][0], nan=len(ratios))
    ratios = ratios[ratios > -np.inf]  # the rest are in a mode's copies
    if not len(ratios):
        raise StanVIError("the chains are in none of the fit's modes, so nothing bridges the two")
    return bridge(ratios, of_proposal, min(float(size), len(ratios)))


def _log_densities(target: Target, fit: FitRecord, points: Array) -> Array:
    """The log density, in which each mode also stands for those that only relabel it."""
    log_densities = target.log_density(points)
    if any(mode.copies > 1 for mode in fit.modes):
        log_densities += np.log(
            np.max([m.copies * m.cell.contains(points) for m in fit.modes], axis=0)
        )
    return log_densities


def _constant(model: Loaded, points: Array) -> tuple[float, list[tuple[str, str]]]:
    """What `~` drops from the log density, and what is wrong with the priors."""
    if model.engine == "python":
        return 0.0, []
    if model.program is None:
        raise StanVIError(
            "log_evidence needs the Stan program, to count the constants that ~ drops"
        )
    terms = Terms(model)
    with session(model.backend, 1) as target:
        own = target.log_density(points)
    dropped, faults = terms.values(points)[0] - own, Priors(terms).faults(points)
    if not np.ptp(dropped) < _SAME * (1 + np.abs(own).max()):
        faults.append(
            "The constants that ~ drops differ from draw to draw, so the posterior that was fitted "
            "isn't that of the whole densities. Write them with target +=."
        )
    return float(np.median(dropped)), [("unreliable", fault) for fault in faults]
