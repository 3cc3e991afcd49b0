"""A posterior with its exact draws, which owe nothing to stanvi or to Stan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import stanvi
from stanvi._typing import Array

DRAWS = 40_000
Exact = Mapping[str, Array]  # draws, by their label in a summary
_CELLS = {1: 200_000, 2: 1200, 3: 160}  # along each axis


@dataclass(frozen=True)
class Case:
    name: str
    kind: str  # "tail", "jump", "modes" or "symmetry"
    code: str
    exact: Callable[[], Exact]
    data: Mapping[str, Any] = field(default_factory=dict)
    valleys: tuple[str, list[float]] | None = None  # a label, and its values between the modes

    def model(self) -> stanvi.Model:
        return stanvi.Model(code=self.code, data=self.data)


def generator(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def quadrature(
    log_density: Callable[..., Array], ranges: Mapping[str, tuple[float, float]]
) -> dict[str, Array]:
    """Draws from a fine grid. The density takes an array for each label, and broadcasts."""
    rng, cells = generator(), _CELLS[len(ranges)]
    middles = (np.arange(cells) + 0.5) / cells
    axes = [low + (high - low) * middles for low, high in ranges.values()]
    with np.errstate(all="ignore"):
        logs = np.fmax(log_density(*np.meshgrid(*axes, indexing="ij", sparse=True)), -np.inf)
    below = np.cumsum(np.exp(logs - logs.max()))
    marks = rng.permutation((np.arange(DRAWS) + rng.random(DRAWS)) / DRAWS)
    places = np.unravel_index(np.searchsorted(below, marks * below[-1]), logs.shape)
    return {
        label: axis[place] + (axis[1] - axis[0]) * rng.uniform(-0.5, 0.5, DRAWS)
        for label, axis, place in zip(ranges, axes, places, strict=True)
    }


def normal(x: Any, mean: Any, sd: Any) -> Array:
    """The log density, less its constant."""
    return np.asarray(-(((x - mean) / sd) ** 2) / 2 - np.log(sd))


def student(x: Any, freedom: float, mean: Any, sd: float) -> Array:
    """The log density, less its constant."""
    return np.asarray(-(freedom + 1) / 2 * np.log1p(((x - mean) / sd) ** 2 / freedom))


def binomial_logit(successes: Any, trials: Any, logit: Array) -> Array:
    return np.asarray(successes * logit - trials * np.logaddexp(0, logit))


def normal_mixture(name: str, masses: list[float], means: Any, sds: Any, others: int = 0) -> Case:
    """Of independent normals among so many `others`. Each mode has a row of `means` and `sds`."""
    means = np.array(means, dtype=float).reshape(len(masses), -1)
    sds = np.array(sds, dtype=float).reshape(len(masses), -1) * np.ones_like(means)
    code = """data { int K, D, M; vector[K] w; array[K] vector[D] m, s; }
    parameters { vector[D] x; vector[M] z; }
    model {
      vector[K] terms = log(w);
      for (k in 1:K) terms[k] += normal_lpdf(x | m[k], s[k]);
      target += log_sum_exp(terms);
      z ~ std_normal();
    }"""

    def exact() -> Exact:
        own = np.searchsorted(np.cumsum(masses), (np.arange(DRAWS) + 0.5) / DRAWS)
        draws = generator().normal(means[own], sds[own])
        return {f"x[{d}]": column for d, column in enumerate(draws.T, start=1)}

    data = {"K": len(masses), "D": means.shape[1], "M": others, "w": masses, "m": means, "s": sds}
    first, sd = means[:, 0], sds[:, 0]  # which are in ascending order
    valleys = first[:-1] + np.diff(first) * sd[:-1] / (sd[:-1] + sd[1:])
    return Case(name, "modes", code, exact, data, ("x[1]", valleys.tolist()))


def sparse_dirichlet(name: str, counts: list[int], alpha: float) -> Case:
    code = """data { int K; array[K] int n; real alpha; } parameters { simplex[K] p; }
    model { p ~ dirichlet(rep_vector(alpha, K)); n ~ multinomial(p); }"""

    def exact() -> Exact:
        draws = generator().dirichlet(np.add(counts, alpha), DRAWS)
        return {f"p[{k}]": column for k, column in enumerate(draws.T, start=1)}

    return Case(name, "tail", code, exact, {"K": len(counts), "n": counts, "alpha": alpha})


def change_point(log_evidence: Callable[[int], float], count: int) -> Exact:
    """Of `c`, uniform between 1 and `count`, from the evidence that so many points precede it."""
    logs = np.array([log_evidence(before) for before in range(1, count)])
    return quadrature(lambda c: logs[c.astype(int) - 1], {"c": (1, count)})
