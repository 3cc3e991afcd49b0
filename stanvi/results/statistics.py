"""Each draw's statistics, under Stan's names."""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import as_list
from stanvi.results.records import Record
from stanvi.results.table import Table
from stanvi.stan.loaded import Variables

# ArviZ's name, and the value where a method has no such thing: a count is 0, and all else is NaN.
_SAMPLER = {
    "accept_stat__": ("acceptance_rate", np.nan),
    "stepsize__": ("step_size", np.nan),
    "treedepth__": ("tree_depth", 0),
    "n_leapfrog__": ("n_steps", 0),
    "divergent__": ("diverging", 0),
    "energy__": ("energy", np.nan),
}


def log_densities(record: Record) -> AnyArray:
    """Stan's lp__: on the unconstrained scale, with the Jacobian."""
    return record.statistics["lp" if record.has_chains else "log_p"]


def sampler_columns(record: Record) -> dict[str, AnyArray]:
    size = len(record.table.values)
    return {"lp__": log_densities(record)} | {
        name: record.statistics.get(own, np.full(size, absent))
        for name, (own, absent) in _SAMPLER.items()
    }


def table_for(record: Record, variables: Variables) -> Table:
    """Of these variables or elements. Among them may be lp__, and the sampler's other columns."""
    if variables is None:
        return record.table
    names = as_list(variables)
    extra = [name for name in ("lp__", *_SAMPLER) if name in names]
    table = record.table.elements([name for name in names if name not in extra])
    if not extra:
        return table
    statistics = sampler_columns(record)
    values = np.column_stack([*(statistics[name] for name in extra), table.values])
    return replace(table, columns=[*extra, *table.columns], values=values)
