"""The comparison's figures, after Figures 3 to 6 of the paper."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from stanvi._typing import Array
from stanvi.errors import StanVIError, as_list, listing
from stanvi.reference.sources import Source
from stanvi.stan.language.names import dotted, variable_of

if TYPE_CHECKING:
    from stanvi.reference.comparison import Comparison

NewFigure = Callable[..., Figure]

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_MARKERS = "oXs^Dv"
_REFERENCE = "#444444"
_MOST = {"densities": (12, 48), "pairs": (5, 8)}  # by default, and when asked


def draw_plot(
    comparison: "Comparison", kind: str, variables: str | Sequence[str] | None, new: NewFigure
) -> Figure:
    if kind == "elbo":
        return _elbo(comparison._fits, new)
    columns = _chosen(comparison, variables)
    if kind == "moments":
        return _moments(comparison, columns, new)
    errors = np.nan_to_num(next(iter(comparison._tables.values()))["error"].to_numpy(), nan=-1)
    varying = comparison._tables[comparison._fits[0].label]["reference_sd"].to_numpy() > 0
    columns = [column for column in columns if varying[column]] or columns
    most = _MOST[kind][variables is not None]
    shown = sorted(sorted(columns, key=lambda column: -errors[column])[:most])
    figure = (_densities if kind == "densities" else _pairs)(comparison, shown, new)
    if len(shown) < len(columns):
        figure.suptitle(f"The {len(shown)} largest errors of {len(columns):,} parameters", size=11)
    _legend(figure, comparison._fits, comparison._reference)
    return figure


def _chosen(comparison: "Comparison", variables: str | Sequence[str] | None) -> list[int]:
    columns = comparison._reference.table.columns
    if variables is None:
        return list(range(len(columns)))
    chosen: set[int] = set()
    for name in as_list(variables):
        found = {
            i for i, column in enumerate(columns) if dotted(name) in (column, variable_of(column))
        }
        if not found:
            known = comparison._reference.table.variables
            raise StanVIError(f"{name!r} was not compared; these were: {listing(known, 20)}")
        chosen |= found
    if not chosen:
        raise StanVIError("variables names nothing to plot")
    return sorted(chosen)


def _moments(comparison: "Comparison", columns: list[int], new: NewFigure) -> Figure:
    figure = new(figsize=(12, 4.4), layout="constrained")
    size = float(np.clip(900 / len(columns) ** 0.7, 4, 40))
    style = {"s": size, "alpha": 0.85 if len(columns) < 200 else 0.45, "linewidths": 0}
    for axes, moment in zip(figure.subplots(1, 3), ("mean", "sd", "skew"), strict=True):
        shown = []
        for n, table in enumerate(comparison._tables.values()):
            rows = table.iloc[columns]
            rows = rows[(rows["reference_sd"] > 0) & np.isfinite(rows[moment])]
            x, y = rows[f"reference_{moment}"], rows[moment]
            axes.scatter(
                x,
                y,
                color=_color(n),
                marker=_MARKERS[n % len(_MARKERS)],
                zorder=2 - n / 100,
                **style,
            )
            shown += [x.to_numpy(), y.to_numpy()]
            for rank, name in enumerate(rows["error"].nlargest(3).index if n == 0 else ()):
                right = x[name] > x.median()
                axes.annotate(
                    name,
                    (x[name], y[name]),
                    xytext=(-18 if right else 18, (1 if right else -1) * (8 + 11 * rank)),
                    textcoords="offset points",
                    size=8,
                    ha="right" if right else "left",
                    va="center",
                    arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5},
                )
        _square_scales(axes, moment, np.concatenate(shown))
        axes.set_title(moment)
        axes.set_xlabel(comparison._reference.label, parse_math=False)
    figure.axes[0].set_ylabel("approximation")
    _legend(figure, comparison._fits, None)
    return figure


def _square_scales(axes: Axes, moment: str, values: Array) -> None:
    """The same range both ways, on a log scale where parameters differ by orders of magnitude."""
    sizes = np.abs(values[values != 0])
    if moment == "sd" and len(sizes) and sizes.max() > 20 * sizes.min():
        axes.set(xscale="log", yscale="log")
    elif moment == "mean" and len(sizes) and sizes.max() > 30 * np.median(sizes):
        threshold = 10 ** np.ceil(np.log10(np.median(sizes)))
        axes.set_xscale("symlog", linthresh=threshold)
        axes.set_yscale("symlog", linthresh=threshold)
    axes.margins(0.12)
    limits = [*axes.get_xlim(), *axes.get_ylim(), *((-0.3, 0.3) if moment == "skew" else ())]
    span = (min(limits), max(limits))
    axes.plot(span, span, color="0.7", linewidth=0.8, zorder=0)
    axes.set(xlim=span, ylim=span, box_aspect=1)


def _densities(comparison: "Comparison", columns: list[int], new: NewFigure) -> Figure:
    across = min(len(columns), 3 if len(columns) <= 9 else 4)
    down = -(-len(columns) // across)
    figure = new(figsize=(max(3 * across, 4.5), 2.2 * down + 0.7), layout="constrained")
    for place, column in enumerate(columns, start=1):
        axes = figure.add_subplot(down, across, place)
        _overlay(axes, comparison, column)
        axes.set_title(comparison._reference.table.labels[column], size=10)
    return figure


def _pairs(comparison: "Comparison", columns: list[int], new: NewFigure) -> Figure:
    count, labels = len(columns), comparison._reference.table.labels
    side = max(1.9 * count, 4.5)
    figure = new(figsize=(side, side + 0.6), layout="constrained")
    sources = [
        (comparison._reference, _REFERENCE),
        *((f, _color(n)) for n, f in enumerate(comparison._fits)),
    ]
    for row, vertical in enumerate(columns):
        for place, horizontal in enumerate(columns[: row + 1]):
            axes = figure.add_subplot(count, count, row * count + place + 1)
            if place == row:
                _overlay(axes, comparison, horizontal)
            else:
                ranges = [_range(comparison, horizontal), _range(comparison, vertical)]
                for source, color in sources:
                    points = source.table.values[:, [horizontal, vertical]]
                    _contours(axes, points, ranges, color, filled=color == _REFERENCE)
                axes.set(xlim=ranges[0], ylim=ranges[1])
                axes.locator_params(nbins=3)
            axes.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=place == 0 < row)
            axes.set_xlabel(labels[horizontal] if row == count - 1 else "", size=9)
            axes.set_ylabel(labels[vertical] if place == 0 < row else "", size=9)
    return figure


def _elbo(fits: list[Source], new: NewFigure) -> Figure:
    traces = [(n, f, f.fit.diagnostics.elbo_trace) for n, f in enumerate(fits) if f.fit]
    if not traces:
        raise StanVIError("only stanvi's own fits have an ELBO trace")
    figure = new(figsize=(8, 4), layout="constrained")
    axes, levels = figure.subplots(), []
    for n, _, trace in traces:
        steps = np.flatnonzero(np.isfinite(trace))
        axes.plot(steps + 1, trace[steps], color=_color(n), alpha=0.25, linewidth=0.7)
        blocks = np.array_split(steps, min(60, len(steps) // 4)) if len(steps) >= 4 else []
        medians = [np.median(trace[block]) for block in blocks]
        axes.plot([block.mean() + 1 for block in blocks], medians, color=_color(n))
        levels += (
            list(np.quantile(trace[steps[len(steps) // 10 :]], [0.01, 0.99])) if blocks else []
        )
    if levels and (margin := 0.3 * np.ptp(levels)):  # the first steps would flatten the rest
        axes.set_ylim(min(levels) - 2 * margin, max(levels) + margin)
    axes.set(xlabel="step", ylabel="ELBO")
    axes.ticklabel_format(axis="y", useOffset=False)
    _legend(figure, fits, None, only={n for n, _, _ in traces})
    return figure


def _overlay(axes: Axes, comparison: "Comparison", column: int) -> None:
    span = _range(comparison, column)
    (grid,), density = _smoothed(comparison._reference.table.values[:, [column]], [span], 200)
    axes.fill_between(grid, density, color=_REFERENCE, alpha=0.25, linewidth=0)
    axes.plot(grid, density, color=_REFERENCE, linewidth=0.8)
    for n, fit in enumerate(comparison._fits):
        axes.plot(grid, _smoothed(fit.table.values[:, [column]], [span], 200)[1], color=_color(n))
    axes.set(yticks=[], xlim=span, ylim=(0, min(axes.get_ylim()[1], 3 * density.max()) or 1))
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.spines[["top", "left", "right"]].set_visible(False)


def _contours(
    axes: Axes, points: Array, ranges: list[tuple[float, float]], color: str, filled: bool
) -> None:
    """Around 50% and 90% of the mass."""
    grids, density = _smoothed(points, ranges, 80)
    ordered = np.sort(density.ravel())
    levels = np.unique(
        ordered[np.searchsorted(np.cumsum(ordered), np.array([0.1, 0.5]) * ordered.sum())]
    )
    levels = levels[(levels > 0) & (levels < ordered[-1])]
    if len(levels) and filled:
        axes.contourf(*grids, density.T, [*levels, ordered[-1]], colors=["0.85", "0.68"])
    elif len(levels):
        axes.contour(*grids, density.T, levels, colors=color, linewidths=1.1)


def _smoothed(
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


def _range(comparison: "Comparison", column: int) -> tuple[float, float]:
    """Nearly all of every source, but never so much that the reference shrinks to a line."""
    columns = [s.table.values[:, column] for s in (comparison._reference, *comparison._fits)]
    ends = [np.quantile(c[np.isfinite(c)], [0.002, 0.998]) for c in columns if np.isfinite(c).any()]
    if not ends:
        return 0.0, 1.0
    low, high = ends[0]
    if not high - low > 1e-9 * abs(high):
        return low - max(abs(low), 1), high + max(abs(high), 1)
    reach = 2 * (high - low)
    return float(max(np.min(ends), low - reach)), float(min(np.max(ends), high + reach))


def _legend(
    figure: Figure, fits: list[Source], reference: Source | None, only: set[int] | None = None
) -> None:
    entries = [(fit.label, _color(n)) for n, fit in enumerate(fits) if only is None or n in only]
    entries += [(reference.label, _REFERENCE)] if reference else []
    handles = [Line2D([], [], color=color, linewidth=3) for _, color in entries]
    labels = [label for label, _ in entries]
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]
