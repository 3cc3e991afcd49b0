"""A comparison's figures, after Figures 3 to 6 of the paper."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, SymmetricalLogLocator

from stanvi._typing import Array
from stanvi.errors import StanVIError, as_list, listing
from stanvi.reference.measured import Measured
from stanvi.results.display.figures import (
    REFERENCE,
    add_legend,
    color,
    draw_densities,
    draw_traces,
    new_figure,
    smoothed,
    span_of,
)
from stanvi.stan.language.names import dotted, variable_of
from stanvi.stan.loaded import Variables

MOMENTS = {"mean": "Mean", "sd": "Standard deviation", "skew": "Skew"}
_MARKERS = "oXs^Dv"
_MOST = {"densities": (12, 48), "pairs": (5, 8)}  # by default, and when asked
_MOST_TICKS = 5
_POINTER = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.5, "relpos": (1, 0.5)}


def draw_plot(measured: Measured, kind: str, variables: Variables) -> Figure:
    columns, entries = _chosen(measured, variables), legend_entries(measured)
    if kind == "elbo":
        figure = new_figure(8, 4)
        entries = draw_elbo(figure.subplots(), measured)
    elif kind == "moments":
        figure, entries = new_figure(11, 4.4), entries[:-1]
        for axes, moment in zip(figure.subplots(1, 3), MOMENTS, strict=True):
            draw_moment(axes, measured, moment, columns)
    else:
        shown = sorted(measured.telling(columns, _MOST[kind][variables is not None]))
        figure = (_densities if kind == "densities" else _pairs)(measured, shown)
        if len(shown) < len(columns):
            title = (
                f"{len(shown)} of {len(columns):,} parameters: the main ones, and any that are off"
            )
            figure.suptitle(title, size=11)
    add_legend(figure, entries)
    return figure


def legend_entries(measured: Measured) -> list[tuple[str, str]]:
    fits = [(fit.label, color(n)) for n, fit in enumerate(measured.fits)]
    return [*fits, (measured.reference.label, REFERENCE)]


def draw_moment(axes: Axes, measured: Measured, moment: str, columns: list[int]) -> None:
    size = float(np.clip(900 / len(columns) ** 0.7, 4, 40))
    style: dict[str, Any] = {
        "s": size,
        "alpha": 0.85 if len(columns) < 200 else 0.45,
        "linewidths": 0,
    }
    shown, named = [], []
    for n, table in enumerate(measured.tables.values()):
        rows = table.iloc[columns]
        rows = rows[(rows["reference_sd"] > 0) & np.isfinite(rows[moment])]
        x, y = rows[f"reference_{moment}"], rows[moment]
        axes.scatter(
            x, y, color=color(n), marker=_MARKERS[n % len(_MARKERS)], zorder=2 - n / 100, **style
        )
        shown += [x.to_numpy(), y.to_numpy()]
        named += [(name, x[name], y[name]) for name in rows["error"].nlargest(3).index if n == 0]
    _square_scales(axes, moment, np.concatenate(shown))
    # Points lie along the diagonal, so the upper left corner is free for their names.
    for place, (name, *point) in enumerate(sorted(named, key=lambda each: -each[1])):
        axes.annotate(
            name, tuple(point), (0.04, 0.95 - 0.08 * place), textcoords="axes fraction", size=9,
            va="center", arrowprops=_POINTER,
        )  # fmt: skip
    axes.set_title(MOMENTS[moment])
    axes.set_xlabel(measured.reference.label, parse_math=False)
    axes.set_ylabel(measured.fits[0].label if len(measured.fits) == 1 else "fits", parse_math=False)


def draw_marginal(axes: Axes, measured: Measured, column: int) -> None:
    lines = [(fit.table.values[:, column], color(n)) for n, fit in enumerate(measured.fits)]
    draw_densities(axes, measured.reference.table.values[:, column], lines)


def draw_pair(axes: Axes, measured: Measured, horizontal: int, vertical: int) -> None:
    sources = [
        source.table.values[:, [horizontal, vertical]]
        for source in (measured.reference, *measured.fits)
    ]
    ranges = [span_of([points[:, axis] for points in sources]) for axis in (0, 1)]
    for n, points in enumerate(sources):
        _contours(axes, points, ranges, color(n - 1), filled=n == 0)
    axes.set(xlim=ranges[0], ylim=ranges[1])
    axes.locator_params(nbins=3)


def draw_elbo(axes: Axes, measured: Measured) -> list[tuple[str, str]]:
    """It returns the entries for a legend."""
    own = [(each.label, each.fit, color(n)) for n, each in enumerate(measured.fits) if each.fit]
    if not own:
        raise StanVIError("only stanvi's own fits have an ELBO trace")
    draw_traces(axes, [(fit.diagnostics.elbo_trace, shade) for _, fit, shade in own])
    return [(label, shade) for label, _, shade in own]


def _chosen(measured: Measured, variables: Variables) -> list[int]:
    columns = measured.reference.table.columns
    if variables is None:
        return list(range(len(columns)))
    chosen: set[int] = set()
    for name in as_list(variables):
        found = {
            i for i, column in enumerate(columns) if dotted(name) in (column, variable_of(column))
        }
        if not found:
            known = measured.reference.table.variables
            raise StanVIError(f"{name!r} was not compared; these were: {listing(known, 20)}")
        chosen |= found
    if not chosen:
        raise StanVIError("variables names nothing to plot")
    return sorted(chosen)


def _square_scales(axes: Axes, moment: str, values: Array) -> None:
    """The same range both ways, on a log scale where parameters differ by orders of magnitude."""
    sizes = np.abs(values[values != 0])
    is_log = moment == "sd" and len(sizes) and sizes.max() > 20 * sizes.min()
    is_symlog = moment == "mean" and len(sizes) and sizes.max() > 30 * np.median(sizes)
    threshold = 10 ** np.ceil(np.log10(np.median(sizes))) if is_symlog else 1
    if is_log:
        axes.set(xscale="log", yscale="log")
    elif is_symlog:
        axes.set_xscale("symlog", linthresh=threshold)
        axes.set_yscale("symlog", linthresh=threshold)
    axes.margins(0.12)
    limits = [*axes.get_xlim(), *axes.get_ylim(), *((-0.3, 0.3) if moment == "skew" else ())]
    span = (min(limits), max(limits))
    axes.plot(span, span, color="0.7", linewidth=0.8, zorder=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
        if is_symlog:
            ticks = np.array(SymmetricalLogLocator(base=10, linthresh=threshold).tick_values(*span))
            ticks = ticks[(span[0] <= ticks) & (ticks <= span[1])]
            axis.set_ticks(ticks[:: -(-len(ticks) // _MOST_TICKS) or 1])
        elif not is_log:
            axis.set_major_locator(MaxNLocator(_MOST_TICKS - 1))
    axes.set(xlim=span, ylim=span)


def _densities(measured: Measured, columns: list[int]) -> Figure:
    across = min(len(columns), 3 if len(columns) <= 9 else 4)
    down = -(-len(columns) // across)
    figure = new_figure(max(3 * across, 4.5), 2.2 * down + 0.7)
    for place, column in enumerate(columns, start=1):
        axes = figure.add_subplot(down, across, place)
        draw_marginal(axes, measured, column)
        axes.set_title(measured.reference.table.labels[column], size=10)
    return figure


def _pairs(measured: Measured, columns: list[int]) -> Figure:
    count, labels = len(columns), measured.reference.table.labels
    side = max(1.9 * count, 4.5)
    figure = new_figure(side, side + 0.6)
    for row, vertical in enumerate(columns):
        for place, horizontal in enumerate(columns[: row + 1]):
            axes = figure.add_subplot(count, count, row * count + place + 1)
            if place == row:
                draw_marginal(axes, measured, horizontal)
            else:
                draw_pair(axes, measured, horizontal, vertical)
            axes.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=place == 0 < row)
            axes.set_xlabel(labels[horizontal] if row == count - 1 else "", size=9)
            axes.set_ylabel(labels[vertical] if place == 0 < row else "", size=9)
    return figure


def _contours(
    axes: Axes, points: Array, ranges: list[tuple[float, float]], shade: str, filled: bool
) -> None:
    """Around 50% and 90% of the mass."""
    grids, density = smoothed(points, ranges, 80)
    ordered = np.sort(density.ravel())
    levels = np.unique(
        ordered[np.searchsorted(np.cumsum(ordered), np.array([0.1, 0.5]) * ordered.sum())]
    )
    levels = levels[(levels > 0) & (levels < ordered[-1])]
    if len(levels) and filled:
        axes.contourf(*grids, density.T, [*levels, ordered[-1]], colors=["0.85", "0.68"])
    elif len(levels):
        axes.contour(*grids, density.T, levels, colors=shade, linewidths=1.1)
