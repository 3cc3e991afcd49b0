"""A posterior's peaks, however slight, and the observations whose scores they may sway.

A mode with next to no mass can still be the only one that predicts a held-out observation, or be
the largest once that observation is out.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.modes.atlas import slack_of
from stanvi.diagnose.modes.footholds import footholds
from stanvi.diagnose.modes.valleys import is_divided
from stanvi.methods.executing import seconds_until, stop_if_cut_short
from stanvi.methods.exploring import scene_of
from stanvi.optimize.settings import Start
from stanvi.optimize.start.search import NoValidStartError, find_starts, further_starts
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.support.weights.bridge import log_mean
from stanvi.target import MeteredTarget

_MOST_PEAKS = 12  # as many as a fit can weigh
_DRAWS = 64  # from each, which show its terms to within a unit or so
_SHARE = np.log(0.003)  # of a density, that is too little to matter beside its Monte Carlo error
_GAIN = 3.0  # in log density; a mode that does no better than this has draws enough, or no say


def peaks_of(
    model: Loaded,
    leads: Sequence[Start],
    rng: np.random.Generator,
    deadline: float,
    is_cold: bool = False,
    draws: Array | None = None,
) -> list[Start]:
    """The peaks that valleys divide, with the heaviest first.

    Climbs begin at the `leads`; where a fit's would, if it `is_cold`; and around any `draws`.
    """
    with session(model.backend, 1) as threaded:
        target = MeteredTarget(threaded, seconds_until(deadline), probe=model.probe)
        scene, starts = scene_of(model.backend, target, rng), list[Start]()
        with suppress(NoValidStartError):
            starts = find_starts(target, rng) if is_cold else []
        points = np.reshape([lead.location for lead in leads], (-1, model.dimension))
        with target.probing(points[:1]):
            if draws is not None:
                points = np.vstack([points, *footholds(scene, draws, [])])
            if len(points):
                starts += further_starts(target, starts, points, leads[0].scale, rng)
            drivers, peaks = scene.layout.hyperparameters().tolist(), list[Start]()
            for start in sorted(starts, key=lambda start: -start.elbo):
                if len(peaks) < _MOST_PEAKS and np.isfinite(start.elbo):
                    # A peak's own spread shows any funnel, but a rough start's doesn't.
                    held = drivers if start.root is None else []
                    if all(is_divided(target, p.location, p.scale, held, start) for p in peaks):
                        peaks.append(start)
        stop_if_cut_short(target.expiry)
    return peaks


def swayed(
    peaks: Sequence[Start],
    terms_at: Callable[[Array], Array],
    log_means: Array,
    rng: np.random.Generator,
) -> AnyArray:
    """Whether a slight peak may add much to each of these posterior means of exp(terms)."""
    is_swayed = np.zeros(len(log_means), dtype=bool)
    for peak in peaks if len(peaks) > 1 else ():
        normals = rng.standard_normal((_DRAWS, len(peak.scale)))
        normals = normals if peak.root is None else normals @ peak.root.T
        terms = terms_at(peak.location + peak.scale * normals)
        terms = np.where(np.isfinite(terms), terms, -np.inf)
        with np.errstate(invalid="ignore"):
            gains = np.array(list(map(log_mean, terms.T))) - log_means
        is_swayed |= (gains > _GAIN) & (gains + peak.elbo + slack_of(peak) - peaks[0].elbo > _SHARE)
    return is_swayed
