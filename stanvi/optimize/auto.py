"""The default optimiser. docs/method.md has the same algorithm, under the same numbers."""

import math
from collections.abc import Iterator

import numpy as np

from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.interpolation.layer import InterpolatedLayer
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.races import finishes_within, is_better
from stanvi.optimize.settings import LARGE, Ending, Halt, Outcome, Settings, Start
from stanvi.optimize.start.search import SMALL, find_starts
from stanvi.optimize.stopping import ROUGH
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.conditioning import WEAKEST_DRIVER, converge_with_conditional_layer
from stanvi.optimize.structure.rank import SLIGHT, grow_rank
from stanvi.optimize.warm.refit import refit
from stanvi.optimize.weights.calibration import calibrated
from stanvi.optimize.weights.recentring import recentred
from stanvi.optimize.weights.widening import widened
from stanvi.target import MeteredTarget

# The spread of the log weights says how far q is from the posterior. Below the first, weights have
# little to correct. Beyond the others: a layer may be the wrong one; it can't become good; and the
# start may be in the wrong place altogether.
_CLOSE, _POOR, _HOPELESS, _LOST = 0.5, 1.7, 4.0, 50.0
# By which a layer's first ELBO may fall short of the plain one.
_LAYER_SLACK, _LAYER_ERRORS = 1.0, 3
_NEAR_DEFICIT = 1.0
_COLD_SCALE, _COLD_GRADIENTS = 0.1, 8000  # a cold start's sds, and each side's share of its race
# Where chains may take over: the gradients for measuring a layer, in a small model and a large one,
# and for all that follows. A model that suits a layer seldom needs them. Each parameter adds one.
_LAYER_GRADIENTS, _ASCENT_GRADIENTS = (20_000, 6000), 20_000
_MOST_CHEAP_DRIVERS = 64


def optimize(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome:
    is_warm = settings.earlier and not settings.start
    if is_warm:
        outcome = refit(target, settings, rng, _complete, _calibrated)
        target.note("Went on from the earlier fit" if outcome else "Gave up on the earlier fit")
        if outcome:
            return outcome
    # 1. Start.
    starts = [settings.start] if settings.start else []
    if not (starts or settings.resume):
        starts = find_starts(target, rng, settings.inits)
        target.note("Climbed to a start")
    is_full = settings.rank == "full" or (settings.rank == "auto" and target.dimension <= SMALL)
    member = settings.resume or growth.from_start(starts[0], settings, is_full)
    ascent = Ascent(target, member, settings, rng)
    ending: Ending = "converged"
    try:
        for leader in _ascents(ascent, starts[0] if starts else None):
            ascent = leader
    except Halt as halt:
        ending = halt.ending
    except KeyboardInterrupt:
        ending = "interrupted"
    except np.linalg.LinAlgError:  # a correlation too near one to grow the structure on
        ending = "unstable"
    target.allowance = math.inf
    # 7. Calibrate.
    if ending == "converged":
        member = _calibrated(ascent)
    else:
        member = _padded(ascent.result, settings)
        target.note(f"Stopped the ascent: {ending.replace('_', ' ')}")
    return Outcome(member, ending, np.array(ascent.trace), ascent.moving_most, starts)


def _ascents(plain: Ascent, start: Start | None) -> Iterator[Ascent]:
    """Each as it takes the lead, so that a fit that is cut short can return the best so far."""
    # 2. Take a first window of steps.
    plain.advance()
    # 3. Add a Gaussian layer if the posterior has drivers, and complete q beneath it.
    try:
        has_drivers = _has_drivers(plain, start)
        plain.target.note(f"Took the first steps, which show {'' if has_drivers else 'no '}drivers")
        layered = _with_gaussian_layer(plain) if has_drivers else None
        _allow(plain, _ASCENT_GRADIENTS)
        if layered:
            if plain.settings.hands_over and _is_poor(layered, _HOPELESS):
                # Draws are cheaper without the layer, so it stays only for a fit that was lost.
                yield layered if plain.window.spread > max(_LOST, layered.window.spread) else plain
                raise Halt("handed_over")
            yield layered
            _complete(layered)
            # 6. Race a poor layer against q without it.
            if not _loses_to(plain, layered):
                return
    except Halt as halt:
        if halt.ending not in ("unstable", "runaway"):
            raise
        plain.target.note(f"Dropped the attempt at a Gaussian layer: {halt.ending}")
    except np.linalg.LinAlgError:
        plain.target.note("Dropped the attempt at a Gaussian layer: a matrix was singular")
    # 4. Without a layer, race a start that is far off against a cold one.
    yield plain
    if start and plain.settings.inits is None and plain.window.spread > _LOST:
        yield (plain := _better_of(plain, _cold(plain)))
    _complete(plain)


def _complete(ascent: Ascent) -> None:
    """5. Grow the rank, add the conditional layer if it gains, and converge."""
    if _is_large_and_near(ascent):
        ascent.converge()  # what the layer leaves is spread too thinly for factors to hold
    else:
        grow_rank(ascent)
        converge_with_conditional_layer(ascent)
    ascent.target.note(f"Converged, where the log weights have an sd of {ascent.window.spread:.2g}")


def _has_drivers(plain: Ascent, start: Start | None) -> bool:
    settings, member = plain.settings, plain.result
    if member.drivers or settings.drivers == () or isinstance(settings.rank, int):
        return False
    is_laplace = start is not None and start.root is not None  # and so is nearly right already
    misfit = (plain.approach(ROUGH, windows=2) if is_laplace else plain.window).misfit
    is_bent = bool(settings.drivers) or len(misfit.drivers(1, WEAKEST_DRIVER)) > 0
    return is_bent or (not is_laplace and misfit.missing_correlation() > SLIGHT)


def _with_gaussian_layer(plain: Ascent) -> Ascent | None:
    """With the first kind that can be measured, and whose ELBO isn't clearly lower."""
    # SciPy is slow to import.
    from stanvi.optimize.structure.layering import candidate_drivers, layered_members

    target, settings, rough = plain.target, plain.settings, plain.best
    _allow(plain, _LAYER_GRADIENTS[target.dimension > LARGE])
    drivers = candidate_drivers(target, rough, settings, plain.rng)
    target.note(f"Looked for drivers, and found {len(drivers)}")
    is_bent = settings.hands_over and len(drivers) > 0 and plain.window.spread > _POOR
    if is_bent and len(drivers) > _MOST_CHEAP_DRIVERS:
        raise Halt("handed_over")
    for member in layered_members(target, rough, drivers, settings, plain.rng):
        _allow(plain, _ASCENT_GRADIENTS)
        window = (layered := plain.another(member)).advance()
        gain, wider = window.elbo - plain.window.elbo, window.spread - plain.window.spread
        is_kept = gain > max(wider, 0) - _LAYER_SLACK - _LAYER_ERRORS * min(window.error, 1)
        target.note(f"{'Kept' if is_kept else 'Dropped'} it: the ELBO changed by {gain:+.3g}")
        if is_kept:
            return layered
        if is_bent:
            break
    if is_bent and target.dimension > SMALL:
        raise Halt("handed_over")
    return None


def _allow(ascent: Ascent, gradients: int) -> None:
    if ascent.settings.hands_over:
        target = ascent.target
        if ending := target.expiry:
            raise Halt(ending)
        target.allowance = target.gradient_evaluations + gradients + target.dimension


def _is_poor(layered: Ascent, spread: float) -> bool:
    return layered.window.spread > spread and not _is_large_and_near(layered)


def _loses_to(plain: Ascent, layered: Ascent) -> bool:
    """The simpler family gets as many gradients again, and wins a tie."""
    target = plain.target
    if plain.settings.drivers or not _is_poor(layered, _POOR):
        return False
    finishes_within(target.gradient_evaluations, plain, _complete)
    loses = not (target.expiry or is_better(target, layered.result, plain.result, plain.rng))
    target.note(
        f"Raced the layer against a fit without it, and {'dropped' if loses else 'kept'} it"
    )
    return loses


def _cold(plain: Ascent) -> Ascent:
    """Narrow and at zero. Where the density has plateaus, every climb may end on one."""
    size = plain.target.dimension
    start = Start(np.zeros(size), np.full(size, _COLD_SCALE), 0.0)
    is_full = not isinstance(plain.best.copula.correlation, FactorCorrelation)
    return plain.another(growth.from_start(start, plain.settings, is_full))


def _better_of(warm: Ascent, cold: Ascent) -> Ascent:
    for ascent in (warm, cold):
        finishes_within(_COLD_GRADIENTS, ascent, Ascent.converge)
    is_cold = is_better(warm.target, cold.result, warm.result, warm.rng)
    warm.target.note(f"Raced the start against one at zero, which {'won' if is_cold else 'lost'}")
    return cold if is_cold else warm


def _calibrated(ascent: Ascent) -> Member:
    member, is_far = ascent.result, ascent.window.spread > _CLOSE
    if _is_large_and_near(ascent):  # whose draws are dear, and whose weights are uneven
        correct, is_due = recentred, is_far
    elif member.curvature:
        correct, is_due = calibrated, True
    else:
        correct, is_due = widened, is_far and bool(member.layer)
    if is_due:
        member = correct(ascent.target, member, ascent.rng)
        ascent.target.note("Corrected the fit by importance weights")
    return member


def _is_large_and_near(ascent: Ascent) -> bool:
    """Its log weights spread by the sum of thousands of slight misfits, and so say little."""
    is_large = isinstance(ascent.curvature, InterpolatedLayer) and ascent.target.dimension > LARGE
    return is_large and ascent.window.misfit.variance_deficit().max() < _NEAR_DEFICIT


def _padded(member: Member, settings: Settings) -> Member:
    """A fit that was cut short still has the rank that was asked for."""
    correlation = member.copula.correlation
    if not (isinstance(correlation, FactorCorrelation) and isinstance(settings.rank, int)):
        return member
    return growth.with_factors(member, np.arange(correlation.rank, settings.rank))
