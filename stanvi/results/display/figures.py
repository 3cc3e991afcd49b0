"""What all plots share: colours, legends, smoothed densities and the ELBO's trace."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from stanvi._typing import Array

REFERENCE = "#444444"
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_GRID = 200


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and after that every figure that is still open."""

    def _ipython_display_(self) -> None:
        import matplotlib.pyplot as plt
        from IPython.display import display

        image = io.BytesIO()
        self.savefig(image, format="png")
        bundle: Any = {"image/png": image.getvalue(), "text/plain": repr(self)}
        display(bundle, raw=True)  # type: ignore[no-untyped-call,unused-ignore]
        if "inline" in matplotlib.get_backend():
            plt.close(self)


def new_figure(width: float, height: float) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]


def add_legend(figure: Figure, entries: Sequence[tuple[str, str]]) -> None:
    """Each entry is a label and its colour."""
    handles = [Line2D([], [], color=own, linewidth=3) for _, own in entries]
    labels = [label for label, _ in entries]
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 4), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_traces(axes: Axes, traces: Sequence[tuple[Array, str]]) -> None:
    """Each step's ELBO, and its running median."""
    levels = []
    for trace, own in traces:
        steps = np.flatnonzero(np.isfinite(trace))
        axes.plot(steps + 1, trace[steps], color=own, alpha=0.25, linewidth=0.7)
        if len(steps) >= 4:
            blocks = np.array_split(steps, min(60, len(steps) // 4))
            medians = [np.median(trace[block]) for block in blocks]
            axes.plot([block.mean() + 1 for block in blocks], medians, color=own)
            levels += list(np.quantile(trace[steps[len(steps) // 10 :]], [0.01, 0.99]))
    if levels and (margin := 0.3 * np.ptp(levels)):  # the first steps would flatten the rest
        axes.set_ylim(min(levels) - 2 * margin, max(levels) + margin)
    axes.set(xlabel="step", ylabel="ELBO")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)


def draw_densities(axes: Axes, filled: Array, lines: Sequence[tuple[Array, str]]) -> None:
    """Of one parameter: some draws in grey, and others over them in their colours."""
    span = span_of([filled, *(draws for draws, _ in lines)])
    (grid,), density = smoothed(filled[:, None], [span], _GRID)
    axes.fill_between(grid, density, color=REFERENCE, alpha=0.25, linewidth=0)
    axes.plot(grid, density, color=REFERENCE, linewidth=0.8)
    for draws, own in lines:
        axes.plot(grid, smoothed(draws[:, None], [span], _GRID)[1], color=own)
    axes.set(yticks=[], xlim=span, ylim=(0, min(axes.get_ylim()[1], 3 * density.max()) or 1))
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.spines[["top", "left", "right"]].set_visible(False)


def smoothed(
    points: Array, ranges: list[tuple[float, float]], bins: int
) -> tuple[list[Array], Array]:
    """A kernel estimate on a grid, by blurring a histogram. The edges reflect, as bounds do."""
    points = points[np.isfinite(points).all(axis=1)]
    counts, edges = np.histogramdd(points, bins, ranges)
    widths = np.array([edge[1] - edge[0] for edge in edges])
    grids = [edge[:-1] + width / 2 for edge, width in zip(edges, widths, strict=True)]
    if len(points) < 2:
        return grids, counts
    spread = np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0) / 1.35
    blur = np.clip(spread * len(points) ** (-1 / (4 + len(ranges))) / widths, 0.8, bins / 4)
    return grids, gaussian_filter(counts, blur) / (len(points) * widths.prod())


def span_of(columns: Sequence[Array]) -> tuple[float, float]:
    """Nearly all of each, but never so much that the first shrinks to a line."""
    ends = [np.quantile(c[np.isfinite(c)], [0.002, 0.998]) for c in columns if np.isfinite(c).any()]
    if not ends:
        return 0.0, 1.0
    low, high = ends[0]
    if not high - low > 1e-9 * abs(high):
        return low - max(abs(low), 1), high + max(abs(high), 1)
    reach = 2 * (high - low)
    return float(max(np.min(ends), low - reach)), float(min(np.max(ends), high + reach))
