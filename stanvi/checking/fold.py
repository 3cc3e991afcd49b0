"""One refit without some observations, and those observations' predictive densities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.checking.integral import Effort, Integral, integral
from stanvi.checking.peaks import peaks_of, swayed
from stanvi.checking.predictive import Predictive, efficiency_of, predictive
from stanvi.checking.subject import correction
from stanvi.checking.verdicts import worst_of
from stanvi.checking.walls import PROBES, Walls, walls_near
from stanvi.methods.executing import seconds_until, seen_through
from stanvi.methods.options import Options
from stanvi.methods.redrawing import redrawn
from stanvi.methods.refining import go_on_from
from stanvi.methods.variational import run_fit
from stanvi.optimize.settings import Start
from stanvi.results.quantities import points_of
from stanvi.results.records import FitRecord, Record
from stanvi.results.warming import Warm
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.recipe import Recipe
from stanvi.support.weights.bridge import Estimate
from stanvi.terms.holding_out import HELD, held_terms, subtracted
from stanvi.terms.omitting import Likelihood, Omitting, Reader

_DRAWS, _MOST_DRAWS, _MOST_VALUES = 1000, 16_000, 2**24
_EVIDENCE_DRAWS = 2000  # which leave a good fit's integral an error of about 0.01
_CHAINS = {"draws": 4000, "effective_size": 400, "exact": True}
# A refit's Monte Carlo error in elpd: more draws are made beyond the first, and it is doubted
# beyond the second. Each observation adds to both, as it does to the score's own standard error.
_WANTED_NOISE, _MOST_NOISE, _NOISE_OF_EACH = 0.1, 0.5, 0.02
# An observation whose density has this error rests on some 15 draws. So many get a fit each.
_SURPRISING, _MOST_SURPRISES = 0.25, 3
_ATTEMPTS = 3  # on some seeds an ascent slides through a wall, which gradients don't show
_MENDABLE = 0.35  # a fit's estimated error, beyond which it may miss what weights can't show


class Whole(NamedTuple):
    """What every refit is told of the fit to all the data."""

    likelihood: Likelihood
    subtracting: Recipe  # of the program that holds terms out
    warm: Warm | None
    may_sample: bool
    is_near: bool  # the fit is good, and so a refit may well be
    peaks: Sequence[Start]
    copies: int  # of its heaviest mode
    walls: Walls
    deadline: float


class Job(NamedTuple):
    whole: Whole
    is_held: AnyArray
    seed: int


class Refit(NamedTuple):
    found: Predictive  # in the order of the held observations
    method: str
    verdict: str
    message: str


class _Drawn(NamedTuple):
    """The held observations' terms at a refit's draws."""

    record: Record
    terms: Array
    weights: Array | None
    efficiency: float
    method: str
    verdict: str
    message: str


def refit(job: Job) -> Refit:
    """The scores of the job's observations. It raises `Interrupted` at the deadline."""
    seconds_until(job.whole.deadline)
    walls, doubts = job.whole.walls, list[tuple[str, str]]()
    fold = _Fold(job, omits=walls.open_without(job.is_held))
    if not (fold.omitting or walls.doubt):  # the fold may reach walls that the whole did not
        draws = np.vstack([theta for theta, _ in fold.fit.member.chunks(PROBES, fold.rng)])
        walls = walls_near(fold.model, job.whole.likelihood, job.is_held.shape, draws)
        fold = _Fold(job, omits=True) if walls.open_without(job.is_held) else fold
        doubts += [walls.doubt] if walls.doubt else []
    made = fold.scored()
    verdict, message = worst_of([*doubts, (made.verdict, made.message)], made.message)
    return made._replace(verdict=verdict, message=message)


class _Fold:
    def __init__(self, job: Job, omits: bool) -> None:
        """One that `omits` the held terms is rid of their walls. Subtracting them is quicker."""
        self._whole, self._is_held, self._seed = job
        likelihood, self.rng = self._whole.likelihood, np.random.default_rng(job.seed)
        self.omitting = Omitting(load(likelihood.recipe), likelihood) if omits else None
        self.model = self._without(job.is_held)
        # Where peaks aren't regular, a cold search would cost more than the rest of the refit.
        is_regular = any(peak.root is not None for peak in self._whole.peaks)
        self._peaks = self._peaks_of(self.model, self._whole.peaks, is_cold=is_regular)
        self.fit = self._fitted(self.model, self._peaks, job.seed, is_rough=True)
        self._ratios = dict[int, Estimate | None]()  # for the observations that have their own fit
        self._doubts = list[tuple[str, str]]()

    def scored(self) -> Refit:
        """The held observations' densities, by as much work as they need."""
        whole, count = self._whole, int(self._is_held.sum())
        wanted, most = np.hypot([_WANTED_NOISE, _MOST_NOISE], _NOISE_OF_EACH * np.sqrt(count))
        drawn = self._weighted(wanted)  # a rough fit will mostly do, as its draws are weighted
        if drawn.verdict != "good" and whole.warm and (whole.is_near or not whole.may_sample):
            self.fit = self._fitted(self.model, self._peaks, self._seed, is_rough=False)
            drawn = self._weighted(wanted)
        if drawn.verdict != "good" and whole.may_sample:
            drawn = self._from_chains() or drawn
        if drawn.verdict != "unreliable":
            self._find_ratios(self._beyond_draws(drawn, most), drawn.record, is_needed=True)
        found = self._predictive(drawn.terms, drawn.weights, drawn.efficiency)
        doubts = [(drawn.verdict, drawn.message), *dict.fromkeys(self._doubts)]
        if drawn.verdict == "good" and not found.noise <= most:
            message = (
                "Few of its draws can predict what was held out, which leaves a Monte Carlo error "
                f"of at least {np.fmax(found.noise, most):.1f}. Its score is likely too low."
            )
            doubts.append(("approximate", message))
        return Refit(found, drawn.method, *worst_of(doubts, drawn.message))

    def _weighted(self, wanted: float) -> _Drawn:
        """Importance weights make it exact where they hold. Elsewhere the fit's verdict stands."""
        fit, verdict = self.fit, self.fit.diagnostics.verdict
        terms, log_weights = self._terms_of(fit), _log_weights(fit)
        most, self._ratios = min(_MOST_DRAWS, _MOST_VALUES // terms.shape[1]), {}
        while True:
            smoothed = correction(fit, log_weights) if verdict != "unreliable" else None
            weights = smoothed.weights if smoothed else None
            if smoothed and fit.diagnostics.ending != "handed_over":
                surprises = [
                    p for p in _surprises(predictive(terms, weights)) if p not in self._ratios
                ]
                self._find_ratios(surprises[: _MOST_SURPRISES - len(self._ratios)], fit)
            noise = self._predictive(terms, weights).noise
            more = min(np.nan_to_num((noise / wanted) ** 2) * len(terms), most) - len(terms)
            if not (smoothed or verdict == "good") or more < len(terms) / 2:
                break
            seconds_until(self._whole.deadline)
            again = redrawn(fit, self.model, int(more), list(fit.table.variables), self.rng)[0]
            terms = np.vstack([terms, self._terms_of(again)])
            log_weights = np.append(log_weights, _log_weights(again))
        method, message = "weighted" if smoothed else "variational", fit.doubts.reason
        if smoothed and not fit.diagnostics.estimated_error > _MENDABLE:
            size = smoothed.effective_size
            verdict, message = (
                "good",
                f"Its draws were weighted, to an effective size of {size:,.0f}.",
            )
        return _Drawn(fit, terms, weights, 1.0, method, verdict, message)

    def _from_chains(self) -> _Drawn | None:
        """The draws of chains that go on from the fit; None if none could start."""
        options = self._effort(self._seed).now()
        result = seen_through(go_on_from, self.fit, self.model, options, _CHAINS)
        if not result.has_chains:
            return None
        terms, found, self._ratios = self._terms_of(result), result.diagnostics, {}
        efficiency = efficiency_of(terms, result.table.chains)
        return _Drawn(result, terms, None, efficiency, result.method, found.verdict, found.message)

    def _beyond_draws(self, drawn: _Drawn, most_noise: float) -> list[int]:
        """The observations whose densities come from where the draws have seldom or never been."""
        found = self._predictive(drawn.terms, drawn.weights, drawn.efficiency)
        is_beyond = swayed(self._peaks, self._terms_at, found.values, self.rng)
        is_beyond |= ~np.isfinite(found.values)
        # Of copies that only the held observations tell apart, the draws cover one.
        is_beyond |= any(mode.copies > self._whole.copies for mode in drawn.record.modes)
        if not found.noise <= most_noise and self._whole.may_sample:
            is_beyond[_surprises(found)[:_MOST_SURPRISES]] = True
        return [
            place for place in np.flatnonzero(is_beyond).tolist() if not self._ratios.get(place)
        ]

    def _find_ratios(self, places: Sequence[int], record: Record, is_needed: bool = False) -> None:
        """Finds each one's density as the ratio of the evidence with it to that without.

        One that `is_needed` may take chains, and is used however doubtful.
        """
        if not places:
            return
        without = self._integral(self.model, self.fit, record, self._seed, is_needed)
        for place in places:
            self._ratios[place] = None
            if not (is_needed or without.is_usable):
                continue
            is_held, seed = self._is_held.copy(), self._seed + 1 + place
            is_held.flat[np.flatnonzero(is_held)[place]] = False
            model = self._without(is_held)
            fit = self._fitted(model, self._peaks_of(model, self._peaks), seed, not is_needed)
            if not is_needed and fit.diagnostics.verdict == "unreliable":
                continue
            if (within := self._integral(model, fit, fit, seed, is_needed)).is_usable or is_needed:
                (value, se), (base, base_se) = within.estimate, without.estimate
                self._ratios[place] = Estimate(value - base, float(np.hypot(se, base_se)))
                self._doubts += [
                    (verdict, f"An observation that its draws can't predict was refitted. {words}")
                    for verdict, words in (without.doubts + within.doubts) * is_needed
                ]

    def _integral(
        self, model: Loaded, fit: FitRecord, record: Record, seed: int, is_needed: bool
    ) -> Integral:
        effort = self._effort(seed)._replace(may_sample=is_needed and self._whole.may_sample)
        return integral(model, fit, record, effort, self.rng)

    def _predictive(self, terms: Array, weights: Array | None, efficiency: float = 1) -> Predictive:
        known = {place: ratio for place, ratio in self._ratios.items() if ratio}
        return predictive(terms, weights, efficiency, known)

    def _without(self, is_held: AnyArray) -> Loaded:
        if self.omitting:
            model = self.omitting.model(is_held, is_unseen=self._is_held)
            assert model  # or no wall would have been offered
            return model
        return subtracted(self._whole.subtracting, is_held)

    def _peaks_of(
        self, model: Loaded, leads: Sequence[Start], is_cold: bool = False
    ) -> list[Start]:
        """The model's peaks, or none if there is no sign of a second."""
        if not (is_cold or len(leads) > 1):
            return []
        peaks = peaks_of(model, leads, self.rng, self._whole.deadline, is_cold)
        return peaks if len(peaks) > 1 else []

    def _effort(self, seed: int) -> Effort:
        assert self.model.program
        kept = [*self.model.program.declared_in("parameters"), *[HELD] * (not self.omitting)]
        options = Options(seed, _DRAWS, variables=kept, threads=1, progress=False)
        return Effort(_EVIDENCE_DRAWS, self._whole.may_sample, options, self._whole.deadline)

    def _fitted(self, model: Loaded, peaks: list[Start], seed: int, is_rough: bool) -> FitRecord:
        warm = self._whole.warm and replace(self._whole.warm, is_rough=is_rough)
        # Only a fit that is seen through can weigh several modes.
        hands_over = self._whole.may_sample and not peaks
        for _ in range(_ATTEMPTS):
            options = replace(self._effort(seed).now(), inits=warm)
            fit = seen_through(
                run_fit, model, options, hands_over=hands_over, weighs=True, known=peaks
            )
            if fit.diagnostics.ending != "unstable":
                break
            seed = int(self.rng.integers(2**32))
        return fit

    @cached_property
    def _reader(self) -> Reader | None:
        return self.omitting.reader(self._is_held, self._is_held) if self.omitting else None

    def _terms_at(self, points: Array) -> Array:
        return self._reader.terms(points) if self._reader else held_terms(self.model, points)

    def _terms_of(self, record: Record) -> Array:
        if self._reader:
            return self._reader.terms(points_of(record.table, self.model))
        return record.table.variable(HELD)


def _surprises(found: Predictive) -> list[int]:
    """The observations that few draws predict, with the worst first."""
    errors = np.nan_to_num(found.errors, nan=np.inf)
    return list(np.argsort(-errors)[: (errors > _SURPRISING).sum()].tolist())


def _log_weights(fit: FitRecord) -> Array:
    return fit.statistics["log_p"] - fit.statistics["log_q"]
