"""Figures 3 and 4: Example 1's 509 marginals against NUTS, in this family and the 2020 one."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import stanvi
from benchmarks.examples import example_1
from benchmarks.harness import Journal, Record, markdown
from benchmarks.paper.margins_2020 import fit_2020
from stanvi.optimize.settings import Settings
from stanvi.results.display.summary import moments
from stanvi.target import MeteredTarget

_TRANSFORMS = ("yj", "igh", "double_yj")
_GLOBALS, _DRAWS = 9, 20_000
_GRID = np.linspace(-12, 12, 481)


def _moments(draws: np.ndarray) -> Record:
    return dict(
        zip(("mean", "sd", "skew"), (part.tolist() for part in moments(draws)), strict=True)
    )


def reference(model: stanvi.Model) -> Record:
    run = stanvi.nuts(model, seed=1, draws=_DRAWS // 4, sampler="embedded", threads=1)
    record = _moments(run._record.table.values)
    order = _GLOBALS + np.argsort(record["skew"][_GLOBALS:])
    shown = [int(order[place]) for place in (0, len(order) // 4, -1)]
    densities = [stats.gaussian_kde(run._record.table.values[:, i])(_GRID).tolist() for i in shown]
    return record | {"shown": shown, "densities": densities}


def approximate(model: stanvi.Model, family: str, transform: str, shown: list[int]) -> Record:
    if family == "2020":
        settings, rng = Settings(transform=(transform,), rank=5), np.random.default_rng(1)
        approximation = fit_2020(MeteredTarget(model._loaded.backend), settings, rng)
    elif family == "default":
        approximation = stanvi.fit(model, seed=1).approximation
    else:
        options = {"copula": "t", "transform": transform, "rank": 5, "conditional": False}
        approximation = stanvi.fit(model, seed=1, **options).approximation
    draws = approximation.sample(_DRAWS, seed=2)
    weights = model._loaded.backend.log_density(draws[:4000]) - approximation.log_density(
        draws[:4000]
    )
    densities = [np.exp(approximation.marginal_log_density(i, _GRID)).tolist() for i in shown]
    nu = getattr(approximation._member.copula.generator, "nu", None)
    return _moments(draws) | {"elbo": float(weights.mean()), "nu": nu, "densities": densities}


def run(data: Path, folder: Path, journal: Journal) -> str:
    model = example_1(data)
    truth = journal.get("example 1 nuts", partial(reference, model))
    cases = [
        ("this", "identity"),
        *((family, t) for family in ("this", "2020") for t in _TRANSFORMS),
        ("default", "yj"),
    ]
    fits = {
        case: journal.get(
            f"example 1 {' '.join(case)}", partial(approximate, model, *case, truth["shown"])
        )
        for case in cases
    }
    _plot(truth, fits, model.unconstrained_names, folder)
    file = data / "polypharm_mcmc_summary.csv"
    theirs = (
        pd.read_csv(file)
        if file.exists()
        else {k: np.array(truth[k][:_GLOBALS]) for k in ("mean", "sd")}
    )
    rows = [
        [
            *case,
            f"{fit['elbo']:.1f}",
            fit["nu"],
            np.corrcoef(fit["skew"][_GLOBALS:], truth["skew"][_GLOBALS:])[0, 1]
            if case[1] != "identity"
            else None,
            np.polyfit(truth["skew"][_GLOBALS:], fit["skew"][_GLOBALS:], 1)[0],
            np.max(np.abs(fit["mean"][:_GLOBALS] - theirs["mean"]) / theirs["sd"]),
            fit["sd"][_GLOBALS - 1],
        ]
        for case, fit in fits.items()
    ]
    source = "the authors' MCMC" if file.exists() else "NUTS"
    header = ["family", "transform", "ELBO", "ν", "skews: correlation with NUTS", "slope"]
    table = markdown(
        [*header, f"largest error of a global mean, in sds of {source}", "sd of ζ"], rows
    )
    return f"{table}\n\nNUTS: ζ has mean {truth['mean'][8]:.4f} and sd {truth['sd'][8]:.4f}."


def _plot(
    truth: Record, fits: dict[tuple[str, str], Record], names: list[str], folder: Path
) -> None:
    figure, panels = plt.subplots(
        2, 3, figsize=(10, 6.5), layout="constrained", sharex="col", sharey="col"
    )
    for row, family in zip(panels, ("this", "2020"), strict=True):
        for axes, moment in zip(row, ("mean", "sd", "skew"), strict=True):
            for transform, marker in zip(_TRANSFORMS, "ox+", strict=True):
                values = fits[family, transform][moment]
                axes.plot(truth[moment], values, marker, markersize=3, alpha=0.5, label=transform)
            axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
            axes.set(title=f"{family} family: {moment}", xlabel="NUTS")
    panels[0, 0].legend(frameon=False)
    figure.savefig(folder / "figure_3.png", dpi=90)

    figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for place, (axes, index) in enumerate(zip(panels, truth["shown"], strict=True)):
        axes.fill_between(_GRID, truth["densities"][place], color="0.8", label="NUTS")
        for family in ("this", "2020"):
            axes.plot(_GRID, fits[family, "igh"]["densities"][place], label=f"{family} family, iGH")
        middle, reach = truth["mean"][index], 4.5 * truth["sd"][index]
        axes.set(title=names[index], xlim=(middle - reach, middle + reach), yticks=[])
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(folder / "figure_4.png", dpi=100)
