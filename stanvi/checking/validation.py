"""K-fold and leave-one-out cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import AnyArray, Array
from stanvi.checking.fold import Refit
from stanvi.checking.predictive import efficiency_of, means, predictive
from stanvi.checking.refits import Refitter
from stanvi.checking.score import Score, Scored
from stanvi.checking.subject import Subject, correction, doubt_of, elements
from stanvi.checking.verdicts import worst_of
from stanvi.errors import StanVIError, listing, whole_number
from stanvi.methods.executing import Interrupted
from stanvi.stan.engines.builds import rewriting_for
from stanvi.support.arrays import TINY
from stanvi.support.weights import psis

_COLUMNS_AT_ONCE = 256
# Pareto k is noisy: one of 0.95 often shows as 0.6, and the density is then a whole unit too high.
# So a lower k fails too, where the log likelihood's variance is beyond WAIC's usual limit.
_HEAVY_K, _INFLUENTIAL = 0.5, 0.4


@rewriting_for("kfold")
def run_kfold(
    subject: Subject, folds: Any, name: str, executor: Any, progress: bool | None
) -> Score:
    (apart,), terms = subject.rng.spawn(1), subject.log_likelihood(name)
    held = _folds(folds, terms.shape[1:], name, apart)
    problem, places = subject.match(name)
    if problem:
        raise StanVIError(f"{problem}. Leaving out its terms would not leave out the observations")
    refitter = Refitter(subject, name, terms.shape[1:], places)
    results = dict(zip(held, refitter.refits(list(held.values()), executor, progress), strict=True))
    finished = {label: refit for label, refit in results.items() if refit}
    made = {label: finished.get(label) or _reweighted(terms[:, held[label]]) for label in held}
    pointwise = np.empty(terms.shape[1:])
    for label, refit in made.items():
        pointwise[held[label]] = refit.found.values
    noise = float(np.linalg.norm([refit.found.noise for refit in made.values()]))
    # Folds are judged by their own fits, but those began in the mode that the draws are from.
    verdict, message = doubt_of(subject.record)
    doubts = [(verdict, message)] * (verdict == "unreliable") + _doubts(finished, "folds")
    doubts += filter(None, [refitter.walls.doubt])
    if undone := [label for label in held if label not in finished]:
        message = (
            f"Only {len(finished)} of {len(held)} folds were refitted, as {refitter.stopped}. The "
            f"rest ({listing(undone)}) are scored by importance sampling, and likely too high."
        )
        doubts.insert(0, ("unreliable", message))
    scored = Scored("kfold", pointwise, noise, _fitted(terms), len(terms), None)
    return Score(scored, _table(made, "fold"), *worst_of(doubts, "Every refit is good."))


@rewriting_for("loo")
def run_loo(
    subject: Subject, name: str, max_refits: Any, executor: Any, progress: bool | None
) -> Score:
    most, terms = whole_number("max_refits", max_refits, 0), subject.log_likelihood(name)
    shape, flat, record = terms.shape[1:], terms.reshape(len(terms), -1), subject.record
    base, doubts = _log_weights(subject), [doubt_of(subject.record)]
    efficiency = efficiency_of(flat, record.table.chains) if record.has_chains else 1.0
    limit = min(1 - 1 / np.log10(len(flat)), psis.RELIABLE_K)
    pointwise, k, influence = _smoothed(flat, base)
    problem, places = subject.match(name)
    refitted: dict[int, Refit] = {}
    if problem:
        doubts.append(("unreliable", f"{problem}. So nothing was refitted."))
    else:
        refitter = Refitter(subject, name, shape, places)
        # No Pareto k shows the mass that the draws never reach, so such observations come first.
        urgency = np.where(refitter.beyond_weights(pointwise), np.inf, k)
        is_influential = flat.var(axis=0) > _INFLUENTIAL
        is_failing = (urgency > limit) | ((urgency > _HEAVY_K) & is_influential)
        chosen = np.flatnonzero(is_failing)[np.argsort(-urgency[is_failing], kind="stable")][:most]
        results = refitter.refits([_only(place, shape) for place in chosen], executor, progress)
        refitted = {p: r for p, r in sorted(zip(chosen.tolist(), results, strict=True)) if r}
        is_failing[list(refitted)] = False
        doubts += _not_refitted(name, is_failing.reshape(shape), urgency, refitter.stopped)
        doubts += filter(None, [refitter.walls.doubt])
    for place, refit in refitted.items():
        pointwise[place] = pointwise[place] if refit.method == "failed" else refit.found.values[0]
    influence -= _smoothed(flat[:, list(refitted)], base)[2]
    noises = [np.linalg.norm(influence) / np.sqrt(efficiency)]
    noise = float(np.linalg.norm(noises + [refit.found.noise for refit in refitted.values()]))
    made = {elements(name, _only(place, shape))[0]: refit for place, refit in refitted.items()}
    doubts += _doubts(made, "refits")
    fine = "The importance weights hold for every observation" + (
        f" but {len(made)}, whose refits are good." if made else "."
    )
    weights_of = k.reshape(shape), limit, list(refitted)
    scored = Scored("loo", pointwise.reshape(shape), noise, _fitted(terms), len(terms), *weights_of)
    return Score(scored, _table(made, "observation"), *worst_of(doubts, fine))


def _not_refitted(
    name: str, is_left: AnyArray, urgency: Array, stopped: Interrupted | None
) -> list[tuple[str, str]]:
    """The doubts about observations that needed a refit, or may have, and got none."""
    if not is_left.any():
        message = f"It was not checked for walls and other modes, as {stopped}."
        return [("approximate", message)] * bool(stopped)
    message = (
        f"The importance weights fail for {is_left.sum()} observations that were not refitted "
        f"({listing(elements(name, is_left), 4)}), so the score is likely too high. "
        + (f"It stopped because {stopped}." if stopped else "Raise max_refits, or use kfold.")
    )
    return [("unreliable" if urgency[is_left.ravel()].max() > 1 else "approximate", message)]


def _log_weights(subject: Subject) -> Array:
    """The logs of the weights that take the subject's draws to the posterior, where they hold."""
    record, fit = subject.record, subject.record.variational
    even = np.zeros(len(record.table.values))
    if fit is None or record.has_chains or fit.info.resampled:
        return even
    smoothed = correction(fit, record.statistics["log_p"] - record.statistics["log_q"])
    return np.log(np.maximum(smoothed.weights, TINY)) if smoothed else even


def _reweighted(terms: Array) -> Refit:
    """The scores of a fold that has no refit, from its terms at the whole posterior's draws."""
    smoothed = psis.smooth(-terms.sum(axis=1))
    message = f"It was not refitted. Its importance weights have a Pareto k of {smoothed.k:.2f}."
    return Refit(predictive(terms, smoothed.weights), "importance", "unreliable", message)


def _only(place: int, shape: tuple[int, ...]) -> AnyArray:
    """A mask of the one observation that has this place."""
    return np.asarray(np.arange(np.prod(shape)) == place).reshape(shape)


def _smoothed(terms: Array, base: Array) -> tuple[Array, Array, Array]:
    """By PSIS: each observation's density and Pareto k, and each draw's influence on the sum."""
    values, k, influence = np.empty(terms.shape[1]), np.empty(terms.shape[1]), np.zeros(len(terms))
    for start in range(0, len(k), _COLUMNS_AT_ONCE):
        own = slice(start, start + _COLUMNS_AT_ONCE)
        each = [psis.smooth(base - column) for column in terms[:, own].T]
        found = means(terms[:, own], np.transpose([one.weights for one in each]))
        values[own], k[own] = found.values, [one.k for one in each]
        influence += found.influence.sum(axis=1)
    return values, k, influence


def _fitted(terms: Array) -> float:
    """The log predictive density of the data that were fitted."""
    return float((np.logaddexp.reduce(terms, axis=0) - np.log(len(terms))).sum())


def _folds(
    folds: Any, shape: tuple[int, ...], name: str, rng: np.random.Generator
) -> dict[Any, AnyArray]:
    """Each fold's label, and a mask of the observations in it."""
    size = int(np.prod(shape))
    if not np.ndim(folds):
        folds = rng.permutation(size).reshape(shape) % whole_number("folds", folds, 2, size) + 1
    labels = np.asarray(folds)
    if labels.shape != shape[: labels.ndim]:
        raise StanVIError(
            f"folds needs a label for each observation: it has shape {labels.shape}, "
            f"and {name} has {shape}"
        )
    codes, names = pd.factorize(labels.ravel(), sort=labels.dtype != object)
    if (codes < 0).any():
        raise StanVIError(f"folds has no label at position {int(codes.argmin())}")
    if len(names) < 2:
        raise StanVIError("folds has only one label, which would leave no data to fit")
    codes = np.broadcast_to(codes.reshape(labels.shape + (1,) * (len(shape) - labels.ndim)), shape)
    return {label: codes == code for code, label in enumerate(names.tolist())}


def _table(made: Mapping[Any, Refit], title: str) -> pd.DataFrame:
    rows = [
        (len(found.values), found.values.sum(), found.noise, *words)
        for found, *words in made.values()
    ]
    columns = ["held_out", "elpd", "mcse", "method", "verdict", "message"]
    return pd.DataFrame(rows, pd.Index(list(made), name=title), columns)


def _doubts(made: Mapping[Any, Refit], what: str) -> list[tuple[str, str]]:
    doubts = []
    for verdict in ("unreliable", "approximate"):
        if own := {label: refit for label, refit in made.items() if refit.verdict == verdict}:
            first = next(iter(own.values()))
            message = (
                f"{len(own)} of {len(made)} {what} {'is' if len(own) == 1 else 'are'} {verdict}: "
                f"{listing(own)}. The first: {first.message}"
            )
            doubts.append((verdict, message))
    return doubts
