"""How much of its prior a program rejects, though the posterior may never come near that part."""

import re

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.methods.executing import seen_through
from stanvi.methods.options import Options
from stanvi.methods.variational import run_fit
from stanvi.stan.backend import Backend
from stanvi.stan.loaded import load
from stanvi.stan.session import session
from stanvi.support.weights import psis
from stanvi.terms.priors import Rejected
from stanvi.terms.reading import Terms
from stanvi.terms.rejecting import prior_programs, words_of_functions
from stanvi.terms.rewriting import recipe_for

_DRAWS = 4000  # which find the log of a half to within 0.02
_STEPS = 400  # of the prior's fit, whose draws are weighted anyway
_PROBES = 64  # points, among which a scale that may be negative will be
_REACH = 3.0  # their spread on the unconstrained scale, which is too small to overflow
# Stan's words for an argument that is out of its range. An impossible observation has others, and
# so has a value that rounding has made zero, one or infinite.
_OUT_OF_RANGE = r"parameter(\[\d+\])? is -?(?![01],)\d[^,]*, but must be"


def rejected_part(
    terms: Terms, points: Array, rng: np.random.Generator, places: list[int]
) -> Rejected | None:
    """The part of the priors, which are the terms at these places, that the program rejects.

    None if it rejects none. `points` are a few draws of the posterior.
    """
    model = terms.model
    free, checked = prior_programs(terms, places)
    # What the likelihood's own statements throw can be told apart only by its words.
    words = words_of_functions(terms.tree)
    cutting = re.compile("|".join([_OUT_OF_RANGE, *map(re.escape, words)]))
    probes = np.vstack([-points, _REACH * rng.standard_normal((_PROBES, model.dimension))])
    with session(model.backend, 1):
        is_ranged = bool(words) or any(map(cutting.search, _rejections(model.backend, probes)))
    if not (checked or is_ranged):
        return None
    try:
        prior = load(recipe_for(model, free))
        options = Options(int(rng.integers(2**32)), 1, max_steps=_STEPS, threads=1, progress=False)
        member = seen_through(run_fit, prior, options).member
        checker = checked and load(recipe_for(model, checked)).backend
    except StanVIError as error:
        return Rejected(np.nan, np.nan, f"The priors could not be sampled by themselves: {error}")
    log_weights, said = np.zeros(0), list[str]()
    with session(prior.backend, 1) as target:
        for theta, log_q in member.chunks(_DRAWS, rng):
            log_weights = np.append(
                log_weights, np.fmax(target.log_density(theta) - log_q, -np.inf)
            )
            explicit = _rejections(checker, theta) if checker else [""] * len(theta)
            implicit = _rejections(model.backend, theta) if is_ranged else explicit
            said += [
                first or second * bool(cutting.search(second))
                for first, second in zip(explicit, implicit, strict=True)
            ]
    is_rejected = np.array(list(map(bool, said))) & np.isfinite(log_weights)
    if not is_rejected.any():
        return None
    weights = psis.smooth(log_weights).weights
    share = float(weights @ is_rejected)
    se = float(np.linalg.norm(weights * (is_rejected - share)))
    return Rejected(share, se, f"It said: {said[int(is_rejected.argmax())]}")


def _rejections(backend: Backend, points: Array) -> list[str]:
    """The model's words for why it throws at each point, which are empty where it doesn't."""
    heights = backend.log_density(points)
    return [
        "" if np.isfinite(height) else backend.rejection(point) or ""
        for point, height in zip(points, heights, strict=True)
    ]
