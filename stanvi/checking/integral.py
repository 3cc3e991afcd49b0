"""The log of a density's integral, by importance or bridge sampling with q as the proposal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.checking.subject import correction, doubt_of
from stanvi.diagnose.modes.relabellings import Relabellings
from stanvi.errors import StanVIError
from stanvi.family.mixture import members_of
from stanvi.methods.executing import seconds_until, seen_through
from stanvi.methods.exploring import scene_of
from stanvi.methods.options import Options
from stanvi.methods.refining import EFFECTIVE_SIZE, go_on_from
from stanvi.methods.variational import run_fit
from stanvi.optimize.start.search import further_starts
from stanvi.refine.mixing import mixing
from stanvi.results.quantities import points_of
from stanvi.results.records import FitRecord, Record
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.support.weights import psis
from stanvi.support.weights.bridge import Estimate, bridge, log_mean, relative_variance
from stanvi.target import MeteredTarget, Target

_CHECKED_POINTS = 20
_FINITE_VARIANCE = 0.5  # the Pareto k under which the weights' standard error means something
_NEARLY_EVEN = 0.9  # an effective share of the draws, at which their tail does no harm
# A bridge's standard error rests on the draws where the two overlap. With more than these, they
# are a few dozen, or a handful.
_ROUGH, _LOST = 0.2, 0.5


class Integral(NamedTuple):
    estimate: Estimate
    method: str
    doubts: list[tuple[str, str]]
    is_usable: bool  # it has chains, or weights that would do to correct the fit's draws
    points: Array  # a few draws of q that the model accepts


class Effort(NamedTuple):
    draws: int
    may_sample: bool
    options: Options  # of any further fit, or chains
    deadline: float = np.inf

    def now(self) -> Options:
        """The options, with the time that is left."""
        return replace(self.options, timeout=seconds_until(self.deadline))


def integral(
    model: Loaded, fit: FitRecord, record: Record, effort: Effort, rng: np.random.Generator
) -> Integral:
    """The integral over all the modes of a `fit`, with their copies. `record` may have chains."""
    count = effort.draws
    if fit.diagnostics.ending == "handed_over":  # and so is no proposal yet
        fit = seen_through(run_fit, model, replace(effort.now(), draws=1, inits=record))
    if wider := _with_relabellings(model, fit, effort, rng.spawn(1)[0]):
        record = record if record.has_chains and len(wider.modes) <= 1 else wider
        fit = wider
    points, of_proposal = _proposed(model, fit, count, rng)
    smoothed = psis.smooth(of_proposal)
    is_even = smoothed.k < _FINITE_VARIANCE or smoothed.effective_size > _NEARLY_EVEN * count
    is_enough = is_even and doubt_of(record)[0] == "good"
    if effort.may_sample and not (record.has_chains or is_enough or fit.unweighed):
        further = {"draws": 4000, "effective_size": EFFECTIVE_SIZE, "exact": True}
        options = replace(effort.now(), variables=record.table.parameters)
        record = seen_through(go_on_from, fit, model, options, further)
    doubts = [doubt_of(record)]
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
    is_usable = record.has_chains or correction(fit, of_proposal) is not None
    is_usable &= all(verdict != "unreliable" for verdict, _ in doubts)
    return Integral(Estimate(value, se), method, doubts, is_usable, points)


def _with_relabellings(
    model: Loaded, fit: FitRecord, effort: Effort, rng: np.random.Generator
) -> FitRecord | None:
    """A fit that knows of the modes to which a relabelling leads, if this one's search met none.

    They change no summary of the mode that is kept, but each adds to the integral.
    """
    with session(model.backend, 1) as threaded:
        scene = scene_of(model.backend, target := MeteredTarget(threaded), rng)
        relabellings = Relabellings(scene, draws := scene.few_draws(members_of(fit.member)[0]))
        leads = [np.median(image, axis=0) for image in relabellings.neighbours(draws)[:1]]
        if fit.diagnostics.modes == 1:
            leads += list(relabellings.near_copies(draws))
        elif not fit.modes or fit.modes[0].copies >= relabellings.copies(draws):
            return None
        if not leads:
            return None
        points = np.array([np.median(draws, axis=0), *leads])
        known = further_starts(target, [], points, draws.std(axis=0), rng)
    return seen_through(run_fit, model, replace(effort.now(), inits=fit), weighs=True, known=known)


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
