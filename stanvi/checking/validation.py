"""K-fold and leave-one-out cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import AnyArray, Array
from stanvi.checking.fold import Refit
from stanvi.checking.predictive import efficiency_of, means
from stanvi.checking.refits import refits
from stanvi.checking.score import Score, Scored
from stanvi.checking.subject import Subject, correction, doubt_of, elements
from stanvi.checking.verdicts import worst_of
from stanvi.errors import StanVIError, listing, whole_number
from stanvi.support.arrays import TINY
from stanvi.support.weights import psis

_COLUMNS_AT_ONCE = 256
# Pareto k is noisy: one of 0.95 often shows as 0.6, and the density is then a whole unit too high.
# So a lower k fails too, where the log likelihood's variance is beyond WAIC's usual limit.
_HEAVY_K, _INFLUENTIAL = 0.5, 0.4


def run_kfold(
    subject: Subject, folds: Any, name: str, executor: Any, progress: bool | None
) -> Score:
    (apart,), terms = subject.rng.spawn(1), subject.log_likelihood(name)
    held = _folds(folds, terms.shape[1:], name, apart)
    if problem := subject.mismatch(name):
        raise StanVIError(f"{problem}. Leaving out its terms would not leave out the observations")
    results = refits(subject, name, list(held.values()), executor, progress)
    made = dict(zip(held, results, strict=True))
    pointwise = np.empty(terms.shape[1:])
    for label, refit in made.items():
        pointwise[held[label]] = refit.found.values
    noise = float(np.linalg.norm([refit.found.noise for refit in made.values()]))
    # Folds are judged by their own fits, but those began in the mode that the draws are from.
    verdict, message = doubt_of(subject.record)
    doubts = [(verdict, message)] * (verdict == "unreliable") + _doubts(made, "folds")
    scored = Scored("kfold", pointwise, noise, _fitted(terms), len(terms), None)
    return Score(scored, _table(made, "fold"), *worst_of(doubts, "Every refit is good."))


def run_loo(
    subject: Subject, name: str, max_refits: Any, executor: Any, progress: bool | None
) -> Score:
    most, terms = whole_number("max_refits", max_refits, 0), subject.log_likelihood(name)
    shape, flat, record = terms.shape[1:], terms.reshape(len(terms), -1), subject.record
    base, doubts = np.zeros(len(flat)), [doubt_of(subject.record)]
    own, is_weighed = record.statistics, not (record.has_chains or subject.fit.info.resampled)
    if is_weighed and (weights := correction(subject.fit, own["log_p"] - own["log_q"])):
        base = np.log(np.maximum(weights.weights, TINY))
    efficiency = efficiency_of(flat, record.table.chains) if record.has_chains else 1.0
    limit = min(1 - 1 / np.log10(len(flat)), psis.RELIABLE_K)
    pointwise, k, influence = _smoothed(flat, base)
    is_failing = (k > limit) | ((k > _HEAVY_K) & (flat.var(axis=0) > _INFLUENTIAL))
    failing = np.flatnonzero(is_failing)[np.argsort(-k[is_failing])]
    if problem := subject.mismatch(name):
        doubts.append(("unreliable", f"{problem}. So nothing was refitted."))
    chosen = np.sort(failing[: 0 if problem else most])
    held = [(np.arange(len(k)) == place).reshape(shape) for place in chosen]
    results = refits(subject, name, held, executor, progress) if held else []
    made = {elements(name, own)[0]: refit for own, refit in zip(held, results, strict=True)}
    for place, refit in zip(chosen, results, strict=True):
        pointwise[place] = pointwise[place] if refit.method == "failed" else refit.found.values[0]
    influence -= _smoothed(flat[:, chosen], base)[2]
    noises = [np.linalg.norm(influence) / np.sqrt(efficiency)]
    noise = float(np.linalg.norm(noises + [refit.found.noise for refit in results]))
    doubts += _doubts(made, "refits")
    if len(left := np.setdiff1d(failing, chosen)) and not problem:
        names = listing(elements(name, np.isin(np.arange(len(k)), left).reshape(shape)), 4)
        message = (
            f"The importance weights fail for {len(left)} observations that were not refitted "
            f"({names}), so the score is likely too high. Raise max_refits, or use kfold."
        )
        doubts.append(("unreliable" if k[left].max() > 1 else "approximate", message))
    fine = "The importance weights hold for every observation" + (
        f" but {len(made)}, whose refits are good." if made else "."
    )
    weights_of = k.reshape(shape), limit, chosen.tolist()
    scored = Scored("loo", pointwise.reshape(shape), noise, _fitted(terms), len(terms), *weights_of)
    return Score(scored, _table(made, "observation"), *worst_of(doubts, fine))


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
