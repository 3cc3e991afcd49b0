"""Example 2: California and Texas against NUTS, then Table 2 and its figures for all 49."""

import itertools
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stanvi
from benchmarks.examples import example_2, inequality
from benchmarks.harness import Journal, Record, markdown, timed
from stanvi.refine.mixing import mixing
from stanvi.refine.walk import CHAINS
from stanvi.results.measures import marginal_errors

TRANSFORMS, RANKS = ("identity", "igh", "yj", "double_yj"), (0, 5, 10, 15, 20)
_WEST = ("Arizona", "California", "Nevada", "Oregon", "Washington")
_GRID = np.linspace(-0.2, 1, 241)


def two_states(data: Path, folder: Path, journal: Journal) -> str:
    model = example_2(data, ["California", "Texas"])
    with warnings.catch_warnings(action="ignore", category=stanvi.StanVIWarning):
        fit = stanvi.fit(
            model, seed=1, copula="t", transform="double_yj", rank=5, conditional=False
        )
        reference = stanvi.nuts(model, seed=1, draws=10_000, adapt_delta=0.995, sampler="embedded")
        report = stanvi.compare(
            {"paper's family": fit, "default": stanvi.fit(model, seed=1)}, reference
        )
        results = (stanvi.sample(model, seed=seed) for seed in range(1, 11))
        sampled = [
            (r.diagnostics.verdict, stanvi.compare(r, reference).worst_error) for r in results
        ]
    report.plot("pairs").savefig(folder / "figures_5_6.png", dpi=80)
    table = report.table[
        ["mean_error", "sd_ratio", "skew", "reference_skew", "error"]
    ].reset_index()
    tables = (
        markdown(table.columns, table.to_numpy().tolist()),
        markdown(["sample", "error"], sampled),
    )
    return "\n\n".join([*tables, *report.warnings])


def against_exact(data: Path, folder: Path, journal: Journal) -> str:
    """The 1,176 Spearman correlations of the paper's family, against those of exact chains."""
    model, rows, exact = example_2(data), [], None
    for name, run in {
        "sample, effective_size=1500": partial(stanvi.sample, seed=1, effective_size=1500),
        "sample": partial(stanvi.sample, seed=2),
        "YJ, K = 15": partial(stanvi.fit, seed=1, copula="t", rank=15, conditional=False),
    }.items():
        with warnings.catch_warnings(action="ignore", category=stanvi.StanVIWarning):
            result, seconds = timed(partial(run, model, variables="spearman", threads=1))
        matrices = result.stan_variable("spearman")
        draws = matrices[:, *np.triu_indices(matrices.shape[1], 1)]
        exact = draws if exact is None else exact
        found = marginal_errors(draws, exact)
        rows.append({
            "draws": name,
            "CPU s": seconds,
            "verdict": result.diagnostics.verdict,
            "least effective size": mixing(draws, CHAINS)[1].min(),
            "median error": np.median(found["error"]),
            "worst error": found["error"].max(),
            "median gap in means": np.median(found["mean"] - found["reference_mean"]),
            "largest": np.abs(found["mean"] - found["reference_mean"]).max(),
            "median ratio of sds": np.median(found["sd_ratio"]),
        })  # fmt: skip
    return markdown(rows[0], [row.values() for row in rows])


def approximate(model: stanvi.Model, transform: str, rank: int, west: list[int]) -> Record:
    options = {"copula": "t", "transform": transform, "rank": rank, "conditional": False}
    fit, seconds = timed(lambda: stanvi.fit(model, seed=1, variables="spearman", **options))
    spearman, found = fit.stan_variable("spearman"), fit.diagnostics
    pairs = itertools.combinations(west, 2)
    return {
        "parameters": fit.approximation.num_parameters,
        "seconds": seconds,
        "evaluations": found.gradient_evaluations + found.density_evaluations,
        "converged": found.converged,
        "verdict": found.verdict,
        "median": float(
            np.median(fit._record.statistics["log_p"] - fit._record.statistics["log_q"])
        ),
        "trace": np.nan_to_num(found.elbo_trace, nan=-1e9).round(1).tolist(),
        "spearman": spearman.mean(axis=0).round(3).tolist(),
        "west": [stats.gaussian_kde(spearman[:, i, j])(_GRID).round(3).tolist() for i, j in pairs],
    }


def all_states(data: Path, folder: Path, journal: Journal) -> str:
    model, states = example_2(data), list(inequality(data).columns)
    west = [states.index(state) for state in _WEST]
    fits = {
        case: journal.get(f"table 2 {case[0]} {case[1]}", partial(approximate, model, *case, west))
        for case in itertools.product(TRANSFORMS, RANKS)
    }
    _plot(fits, states, folder)
    tables = [
        markdown(
            [key, *(f"K = {k}" for k in RANKS)],
            ([t, *(fits[t, k][key] for k in RANKS)] for t in TRANSFORMS),
        )
        for key in ("parameters", "seconds", "evaluations", "median", "converged", "verdict")
    ]
    return "\n\n".join(tables)


def _plot(fits: dict[tuple[str, int], Record], states: list[str], folder: Path) -> None:
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained", sharey=True)
    for axes, transform in zip(panels, TRANSFORMS, strict=True):
        for rank in RANKS:
            trace = np.array(fits[transform, rank]["trace"])
            blocks = trace[: len(trace) // 20 * 20].reshape(-1, 20)
            axes.plot(
                20 * np.arange(len(blocks)) + 10, np.median(blocks, axis=1), label=f"K = {rank}"
            )
        axes.set(
            title=transform, xlabel="step", ylim=(0, max(f["median"] for f in fits.values()) + 30)
        )
    panels[0].set_ylabel("ELBO of the iterates")
    panels[0].legend(frameon=False, fontsize=8)
    figure.savefig(folder / "elbo_traces.png", dpi=90)

    best = max(fits.values(), key=lambda fit: fit["median"])
    figure, axes = plt.subplots(figsize=(9, 8), layout="constrained")
    figure.colorbar(
        axes.imshow(best["spearman"], cmap="viridis"), label="Spearman correlation", shrink=0.7
    )
    axes.set_xticks(range(len(states)), states, rotation=90, size=7)
    axes.set_yticks(range(len(states)), states, size=7)
    figure.savefig(folder / "spearman.png", dpi=90)

    figure, panels = plt.subplots(2, 5, figsize=(12, 4.5), layout="constrained")
    for place, (axes, pair) in enumerate(
        zip(panels.flat, itertools.combinations(_WEST, 2), strict=True)
    ):
        for case, style in ((("yj", 15), "-"), (("identity", 0), "k--")):
            density = np.array(fits[case]["west"][place])
            axes.plot(
                _GRID[density > 0.005],
                density[density > 0.005],
                style,
                label=f"{case[0]}, K = {case[1]}",
            )
        axes.set_title(", ".join(pair), size=9)
        axes.set_yticks([])
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(folder / "figure_7.png", dpi=90)
