"""A result's own plot: the ELBO's trace, and the marginals that are most in doubt."""

import numpy as np
from matplotlib.figure import Figure

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError
from stanvi.refine.mixing import mixing
from stanvi.results.display import figures
from stanvi.results.display.modes import mark_modes, masses_in_words
from stanvi.results.records import Record
from stanvi.results.table import Table
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Variables
from stanvi.support.arrays import varying_columns
from stanvi.support.weights.psis import smooth

_USUAL, _MOST, _ACROSS = 6, 24, 3
_FEWEST_EFFECTIVE = 50  # with fewer, the weighted density is only noise


def overview(record: Record, variables: Variables) -> Figure:
    table, fit = record.table, record.variational
    if len(table.values) < 2:
        raise StanVIError("there are too few draws to plot")
    labels = _doubted(record) if variables is None else table.elements(variables).labels[:_MOST]
    rows, top = -(-len(labels) // _ACROSS), int(fit is not None)
    figure = figures.new_figure(8, 2 * (rows + top) + 0.9)
    grid = figure.add_gridspec(max(rows + top, 1), _ACROSS)
    if fit:
        trace = fit.diagnostics.elbo_trace, figures.color(0)
        figures.draw_traces(figure.add_subplot(grid[0, :]), [trace])
    others = _others(record)
    for place, label in enumerate(labels):
        axes, lines = figure.add_subplot(grid[top + place // _ACROSS, place % _ACROSS]), []
        for n, (own, chosen) in enumerate(others.values()):
            lines += (
                [(_column(own, label)[chosen], figures.color(n + 1))] if label in own.labels else []
            )
        figures.draw_densities(axes, _column(table, label), lines)
        mark_modes(axes, record, label)
        axes.set_title(label, size=10)
    entries = [(name, figures.color(n + 1)) for n, name in enumerate(others)]
    figures.add_legend(figure, [("the draws", figures.REFERENCE), *entries])
    verdict, which = record.account().verdict, "The marginals most in doubt" * (variables is None)
    title = ". ".join(filter(None, [verdict and f"Verdict: {verdict}", which]))
    figure.suptitle(f"{title}\n{masses_in_words(record)}".strip(), size=11)
    return figure


def _doubted(record: Record) -> list[str]:
    """Of chains, the parameters that mix worst. Those that tell the modes apart come first."""
    table, fit = record.table.only_parameters(), record.variational
    varying = varying_columns(table.values)
    if record.has_chains:
        varying = varying[np.argsort(mixing(table.values[:, varying], table.chains)[1])]
    labels = [table.labels[column] for column in varying]
    first_of = {variable_of(label): label for label in reversed(labels)} | {x: x for x in labels}
    names = [*fit.doubts.names, *fit.declared_drivers()] if fit and not record.has_chains else []
    if len(record.modes) > 1:
        names = [*list(record.modes[0].center)[:_ACROSS], *names]
    return list(dict.fromkeys([*filter(None, map(first_of.get, names)), *labels]))[:_USUAL]


def _others(record: Record) -> dict[str, tuple[Table, AnyArray]]:
    """What to draw over the draws' own densities: a table and its rows, by name."""
    table, fit = record.table, record.variational
    if fit and record.has_chains:
        return {"the variational fit": (fit.table, np.arange(len(fit.table.values)))}
    if record.has_chains:
        chains = np.split(np.arange(len(table.values)), table.chains)
        return {f"chain {n}": (table, rows) for n, rows in enumerate(chains, start=1)}
    smoothed = smooth(record.statistics["log_p"] - record.statistics["log_q"])
    if smoothed.effective_size < _FEWEST_EFFECTIVE or (fit and fit.info.resampled):
        return {}
    marks = (np.arange(len(table.values)) + 0.5) / len(table.values)
    return {"with importance weights": (table, np.searchsorted(np.cumsum(smoothed.weights), marks))}


def _column(table: Table, label: str) -> Array:
    return table.values[:, table.labels.index(label)]
