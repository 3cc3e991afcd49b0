"""Figures 1 and 2: the best margin for a skew normal, by quadrature, wherever that lies."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

from benchmarks.harness import Journal, markdown
from benchmarks.paper.margins_2020 import Margins2020
from stanvi.family.margins import Margins
from stanvi.family.transforms import YeoJohnson

_UNIT = stats.skewnorm(5.0875)
_PSI = np.linspace(-7, 7, 561)[:, None]
_WEIGHTS = stats.norm.pdf(_PSI[:, 0]) / stats.norm.pdf(_PSI).sum()
FAMILIES = ("this family", "2020 family", "Gaussian")


def target(mean: float, sd: float):
    scale = sd / _UNIT.std()
    return stats.skewnorm(*_UNIT.args, loc=mean - scale * _UNIT.mean(), scale=scale)


def best(family: str, mean: float, sd: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The least KL divergence, and that margin's density on a grid."""
    exact, transform = target(mean, sd), YeoJohnson()

    def curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        median, scale = np.array([mean + sd * values[0]]), np.array([sd * np.exp(values[1])])
        shape = np.array([[0.0 if family == "Gaussian" else np.clip(values[2], -8, 8)]])
        margins = Margins(transform, median, scale, shape)
        if family == "2020 family":  # the same median and slope there, so that one start serves
            center = transform.forward(median, shape)
            slope = np.exp(transform.inverse(center, shape)[1])
            margins = Margins2020(transform, center, scale / slope, shape)
        theta, log_slope = margins.to_theta(_PSI)
        return theta[:, 0], (stats.norm.logpdf(_PSI) - log_slope)[:, 0]

    def divergence(values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            theta, log_density = curve(values)
            return float(np.nan_to_num(_WEIGHTS @ (log_density - exact.logpdf(theta)), nan=np.inf))

    options = {
        "xatol": 1e-4,
        "fatol": 1e-7,
        "initial_simplex": [-0.1, -0.2, -0.3] - 0.2 * np.eye(4, 3),
    }
    found = optimize.minimize(divergence, np.zeros(3), method="Nelder-Mead", options=options)
    theta, log_density = curve(found.x)
    return found.fun, theta, np.exp(log_density)


def run(data: Path, folder: Path, journal: Journal) -> str:
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for axes, mean in zip(panels, (15, 0), strict=True):
        grid = np.linspace(mean - 3, mean + 4, 300)
        axes.fill_between(grid, target(mean, 1).pdf(grid), color="0.8", label="skew normal")
        for family in FAMILIES[:2]:
            divergence, theta, density = best(family, mean, 1)
            axes.plot(theta, density, label=f"{family} (KL {divergence:.3f})")
        axes.set(xlim=(grid[0], grid[-1]), title=f"mean {mean}, sd 1", xlabel="θ")
        axes.legend(frameon=False, fontsize=8)
    figure.savefig(folder / "figure_1.png", dpi=100)

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    means = [0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60]
    for sd in (0.1, 0.5, 1, 5):
        axes.plot(
            means, [best(FAMILIES[1], m, sd)[0] for m in means], label=f"2020 family, sd {sd}"
        )
    for family, style in ((FAMILIES[0], "k-"), (FAMILIES[2], "k--")):
        axes.plot(means, [best(family, mean, 1)[0] for mean in means], style, label=family)
    axes.set(xlabel="the target's mean", ylabel="KL divergence", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    figure.savefig(folder / "figure_2.png", dpi=100)
    rows = [[family, *(best(family, mean, 1)[0] for mean in (0, 15, 60))] for family in FAMILIES]
    return markdown(["KL at sd 1", "mean 0", "mean 15", "mean 60"], rows)
