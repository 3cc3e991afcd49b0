"""Making a reference, from exact draws, published ones or a run of NUTS."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import stanvi
from benchmarks.harness import Record, isolated
from benchmarks.problems import Problem
from benchmarks.references import quantities
from benchmarks.references.margins import Margins, varying
from benchmarks.references.reference import Reference, Soundness, file_of, fingerprint, stored
from stanvi.refine.mixing import mixing

_CHAINS = 4
_TAILS = (0.05, 0.95)  # the quantiles whose effective size is the tails', as in Stan


class Settings(NamedTuple):
    """The options of a run of NUTS. Its lengths are for each chain."""

    draws: int = 2500
    warmup: int = 1000
    adapt_delta: float = 0.95


class Chains(NamedTuple):
    """Draws whose chains follow each other down the rows."""

    labels: Sequence[str]
    values: np.ndarray
    count: int
    divergences: int
    method: str


def available(problem: Problem) -> Reference | None:
    """Returns the reference that costs no sampling: from exact draws, or the repository's."""
    if not problem.exact:
        return stored(problem)
    draws = problem.exact()
    values = np.column_stack(list(draws.values()))
    soundness = Soundness("exact draws", 1.0, len(values), len(values), 0.0)
    return Reference(Margins.of(list(draws), values), soundness, fingerprint(problem))


def available_or_made(problem: Problem, results: Path, limit: float) -> Reference | None:
    """Returns the `available` reference, or else one that is made once and kept under `results`.

    It returns None if making it fails or takes over `limit` seconds, and doesn't try again.
    """
    folder = results / "references"
    failure_file = file_of(problem, folder).with_suffix(".failed")
    if (reference := available(problem) or stored(problem, folder)) or failure_file.exists():
        return reference
    if failure := isolated(partial(make, problem, Settings(), folder), limit).get("failure"):
        failure_file.parent.mkdir(parents=True, exist_ok=True)
        failure_file.write_text(failure)
    return stored(problem, folder)


def make(problem: Problem, settings: Settings, folder: Path) -> Record:
    """Saves a new reference in a folder, and returns an empty record for `isolated`."""
    chains = _published(problem) if problem.published else _sampled(problem, settings)
    summarised(problem, chains).save(file_of(problem, folder))
    return {}


def summarised(problem: Problem, chains: Chains) -> Reference:
    """Returns the reference that these chains give, with their soundness."""
    labels, values = quantities.determined(problem.model(), chains.labels, chains.values)
    is_kept = varying(values)
    labels, values = np.array(labels)[is_kept].tolist(), values[:, is_kept]
    r_hats, bulk_sizes = mixing(values, chains.count)[:2]
    tail_sizes = [
        mixing((values <= point).astype("f4"), chains.count)[1]
        for point in np.quantile(values, _TAILS, axis=0)
    ]
    soundness = Soundness(
        chains.method,
        r_hat=float(np.nanmax(r_hats)),
        bulk_size=float(np.nanmin(bulk_sizes)),
        tail_size=float(np.nanmin(tail_sizes)),
        divergent=chains.divergences / len(values),
    )
    return Reference(Margins.of(labels, values), soundness, fingerprint(problem))


def described(problem: Problem, settings: Settings) -> str:
    """Returns the words that record how NUTS was run for a problem."""
    form = f", on {problem.reference_file.name}" if problem.reference_file else ""
    lengths = f"{_CHAINS} × ({settings.warmup:,} + {settings.draws:,})"
    return f"NUTS, {lengths} at {settings.adapt_delta:g}{form}"


def _sampled(problem: Problem, settings: Settings) -> Chains:
    """Returns the chains of a run of NUTS, in whichever form of the posterior suits it."""
    easier = problem.reference_file
    model = stanvi.Model(easier, problem.inputs[1]) if easier else problem.model()
    run = stanvi.nuts(
        model, seed=1, chains=_CHAINS, sampler="embedded", threads=1, **settings._asdict()
    )
    labels, values = run._record.table.labels, run._record.table.values
    if not easier:  # whose log density is of other coordinates
        labels = [*labels, quantities.LOG_DENSITY]
        values = np.column_stack([values, run.sample_stats["lp"].ravel()])
    return Chains(labels, values, _CHAINS, run.divergences, described(problem, settings))


def _published(problem: Problem) -> Chains:
    draws, divergences = problem.published.reference_draws(), problem.published.divergences()
    values = np.column_stack(list(draws.values()))
    return Chains(list(draws), values, len(divergences), sum(divergences), "posteriordb's draws")
