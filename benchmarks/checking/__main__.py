"""Measures cross-validation, the evidence and warm refits: python -m benchmarks.checking PART...

`linear` is against closed forms. `scores` is against refits by NUTS, and `evidence` against R's
bridgesampling, which it needs. `warm` and `folds` are against the time of a cold start.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import stanvi
from benchmarks import harness
from benchmarks.applied.tuned import PROBLEMS
from benchmarks.checking import references
from benchmarks.checking.linear import MODELS
from benchmarks.checking.problems import earlier, with_log_lik
from stanvi.results.draws import record_of
from stanvi.results.measures import worst_error

_AGREEMENT = "sleepstudy", "seizures", "herds", "crime_horseshoe", "ozone_splines"
_REFERENCE_FOLDS, _REFERENCE_POINTS, _SOUND = 5, 3, 0.25


def linear(name, seed, results):
    """Each error in its own standard errors."""
    truth = MODELS[name]()
    model, rows, record = stanvi.Model(code=truth.code, data=truth.data), np.arange(40), {}
    labels = {"kfold": rows % 10, "groups": truth.data["g"], "loo": rows}
    exact = {check: truth.pointwise(own).sum() for check, own in labels.items()}
    for method in (stanvi.fit, stanvi.sample, references.nuts):
        result = method(model, seed=seed)
        for check, own in labels.items():
            score = result.loo(seed=seed) if check == "loo" else result.kfold(own, seed=seed)
            record[f"{check} {method.__name__}"] = (score.elpd - exact[check]) / score.mcse
        evidence = result.log_evidence(seed=seed)
        record[f"evidence {method.__name__}"] = (evidence.value - truth.evidence) / evidence.se
    return record


def scores(name, seed, results):
    """`loo` is checked at the observations with the highest Pareto k."""
    (path, _), (code, data) = PROBLEMS[name](), with_log_lik(name)
    result, rows = (
        stanvi.sample(stanvi.Model(code=code, data=data), seed=seed),
        np.arange(data["N"]),
    )
    labels = np.random.default_rng(seed).permutation(rows) % _REFERENCE_FOLDS
    kfold, loo = result.kfold(labels, seed=seed), result.loo(seed=seed)
    folds = [references.held_out(path, code, data, labels == k) for k in range(_REFERENCE_FOLDS)]
    hardest = np.argsort(-loo.pareto_k)[:_REFERENCE_POINTS]
    points = [references.held_out(path, code, data, rows == row) for row in hardest]
    masks = [labels == k for k in range(_REFERENCE_FOLDS)]
    record = {"verdicts": f"{kfold.verdict}, {loo.verdict}", "loo refits": len(loo.refits)}
    record |= _gaps("kfold", [kfold.pointwise[own] for own in masks], folds, kfold.mcse)
    return record | _gaps("loo", loo.pointwise[hardest, None], points, 0.0)


def _gaps(check, ours, theirs, noise):
    """In all, and without the outliers for which NUTS has too few draws that predict them."""
    gaps = np.concatenate([own - values for own, (values, _) in zip(ours, theirs, strict=True)])
    sound = np.concatenate([np.linalg.norm(own, axis=0) < _SOUND for _, own in theirs])
    shares = np.concatenate([own.sum(axis=1) for _, own in theirs])
    return {
        f"{check} gap": gaps.sum(),
        f"{check} noise": np.hypot(noise, np.linalg.norm(shares)),
        f"{check} outliers": int((~sound).sum()),
        f"{check} gap without": gaps[sound].sum(),
    }


def evidence(name, seed, results):
    path, data = PROBLEMS[name]()
    ours = stanvi.sample(path, data, seed=seed).log_evidence(seed=seed)
    theirs = references.bridgesampling(path, data, seed)
    return {"stanvi": f"{ours.value:.3f}", "R": f"{theirs:.3f}", "se": ours.se, "by": ours.method}


def warm(name, seed, results):
    """With the new rows from anywhere, and from the end, where they may bring new groups."""
    path, data = PROBLEMS[name]()
    model, file = stanvi.Model(path, data), results / f"checking-{name}.nc"
    if not file.exists():
        stanvi.sample(model, seed=0, exact=True, effective_size=4000, threads=1).save(file)
    exact = stanvi.load(file)
    names = record_of(exact).table.parameters

    def error(fit):
        return worst_error(*(record_of(own).table.select(names).values for own in (fit, exact)))

    stanvi.fit(model, seed=0, threads=1)  # so that neither side pays for first calls
    cold, seconds = harness.timed(partial(stanvi.fit, model, data, seed=seed, threads=1))
    record = {"cold error": error(cold), "drawing time": harness.timed(cold.redraw)[1] / seconds}
    for kind, last in (("anywhere", False), ("last", True)):
        old = stanvi.fit(model, earlier(path, data, last), seed=seed + 100, threads=1)
        new, spent = harness.timed(partial(stanvi.fit, old, data, seed=seed, threads=1))
        share = new.diagnostics.gradient_evaluations / cold.diagnostics.gradient_evaluations
        record |= {f"{kind} time": spent / seconds, f"{kind} gradients": share}
        record[f"{kind} error"] = error(new)
    return record


def folds(name, seed, results):
    """In one thread, so that CPU time counts it all."""
    code, data = with_log_lik(name)
    model = stanvi.Model(code=code, data=data)
    stanvi.fit(model, seed=0, threads=1).loo(max_refits=0)
    result, seconds = harness.timed(partial(stanvi.sample, model, data, seed=seed, threads=1))
    with ThreadPoolExecutor(1) as pool:
        score, spent = harness.timed(partial(result.kfold, 10, seed=seed, executor=pool))
    chains = int(score.refits["method"].isin(["refined", "nuts"]).sum())
    return {"time": spent / seconds, "mcse": score.mcse, "chains": chains, "verdict": score.verdict}


def main():
    parts = {linear: MODELS, scores: _AGREEMENT, evidence: _AGREEMENT, warm: PROBLEMS}
    parts[folds] = [name for name in PROBLEMS if with_log_lik(name)]
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=[part.__name__ for part in parts])
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    options = parser.parse_args()
    journal = harness.Journal(options.results / "checking.jsonl")
    harness.import_everything()
    for part in (part for part in parts if part.__name__ in options.parts):
        rows = {
            f"{name} {seed}": journal.get(
                f"{part.__name__} {name} {seed}", partial(part, name, seed, options.results)
            )
            for name in parts[part]
            for seed in options.seeds
            if name in (options.only or [name])
        }
        table = pd.DataFrame.from_dict(rows, orient="index")
        table.loc["median"] = table.median(numeric_only=True)
        print(harness.markdown([part.__name__, *table], table.itertuples()))
    print(harness.machine())


if __name__ == "__main__":
    main()
