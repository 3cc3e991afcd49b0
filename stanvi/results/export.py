"""Draws for pandas, xarray and ArviZ. ArviZ's own converters differ by version."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stanvi._typing import AnyArray
from stanvi._version import __version__
from stanvi.errors import StanVIError, as_list, listing, warn
from stanvi.results.records import Record
from stanvi.results.statistics import log_densities, table_for
from stanvi.results.table import Table
from stanvi.stan.loaded import Variables

Names = str | Sequence[str] | Mapping[str, str]
_SAMPLE_DIMS = ("chain", "draw")


@dataclass(frozen=True)
class Layout:
    coords: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    log_likelihood: Names | bool | None = None
    moved: Mapping[str, Names | None] = field(default_factory=dict)  # the draws of other groups
    data: Mapping[str, Any] = field(default_factory=dict)  # the groups that have no draws
    quiet: bool = False


def safe_names(rectangles: Mapping[str, AnyArray], dims: Sequence[str] = ()) -> dict[str, str]:
    """xarray would lose a variable that has a dimension's name, so that gets an underscore."""
    reserved = {*_SAMPLE_DIMS, *dims}
    reserved |= {f"{name}_dim_{k}" for name, at in rectangles.items() for k in range(at.ndim)}
    names: dict[str, str] = {}
    for name in rectangles:
        new = name
        while new in reserved or (new != name and (new in rectangles or new in names.values())):
            new += "_"
        names[name] = new
    return names


def to_frame(record: Record, variables: Variables) -> pd.DataFrame:
    draws = np.arange(len(record.table.values))
    chains, iterations = np.divmod(draws, max(len(draws) // record.table.chains, 1))
    first = {"chain__": chains + 1, "iter__": iterations + 1, "draw__": draws + 1}
    if variables is None:
        table, first = record.table, first | {"lp__": log_densities(record)}
    else:
        names = as_list(variables)
        table = table_for(record, [name for name in names if name not in first])
        first = {name: values for name, values in first.items() if name in names}
    frame = pd.DataFrame(table.values, columns=table.labels, copy=True)
    return pd.concat([pd.DataFrame(first), frame], axis=1) if first else frame


def to_dataset(record: Record, variables: Variables) -> xr.Dataset:
    table = record.table if variables is None else table_for(record, variables).select(variables)
    return to_groups(replace(record, table=table, statistics={}), Layout({}, {}, False))[
        "posterior"
    ]


def to_groups(record: Record, layout: Layout) -> dict[str, xr.Dataset]:
    table, rectangles = record.table, record.table.rectangles()
    data = {
        group: _data(given, record, group)
        for group, given in layout.data.items()
        if given is not None
    }
    named_dims = [dim for dims in layout.dims.values() for dim in as_list(dims)]
    names = safe_names(rectangles, named_dims)
    if not layout.quiet and (changed := [f"{a} is {b}" for a, b in names.items() if a != b]):
        warn(f"ArviZ keeps some names for dimensions, so in its data {listing(changed)}")
    likelihood = layout.log_likelihood
    if likelihood is None or isinstance(likelihood, bool):
        wanted = likelihood or (likelihood is None and "log_lik" in rectangles)
        likelihood = ["log_lik"] if wanted else []
    asked = {"log_likelihood": likelihood, **layout.moved}
    members = {group: _renaming(given, names, group) for group, given in asked.items()}
    moved = {old for renaming in members.values() for old in renaming.values()}
    members = {"posterior": {new: old for old, new in names.items() if old not in moved}} | members
    known = {*names, *names.values(), *(n for m in members.values() for n in m)}
    known |= {name for own in data.values() for name in own}
    if unknown := set(layout.dims) - known:
        warn(f"dims names {listing(sorted(unknown))}, which the draws don't have")

    _check_sizes(layout, rectangles)
    shape = (table.chains, len(table.values) // table.chains)
    groups = {}
    for group, renaming in members.items():
        arrays = {}
        for new, old in renaming.items():
            values = table.values[:, rectangles[old]]
            if old in table.integers and np.isfinite(values).all():
                values = values.astype(np.int64)
            values = values.reshape(*shape, *rectangles[old].shape)
            arrays[new] = _labelled(
                values, new, layout.dims.get(new, layout.dims.get(old)), layout, 2
            )
        if arrays or group == "posterior":
            groups[group] = xr.Dataset(arrays)
    groups["sample_stats"] = xr.Dataset(
        {
            name: _labelled(v.reshape(shape), name, None, layout, 2)
            for name, v in record.statistics.items()
        }
    )
    for group in filter(data.get, data):
        own = data[group].items()
        groups[group] = xr.Dataset(
            {n: _labelled(v, n, layout.dims.get(n), layout, 0) for n, v in own}
        )
    library = {"inference_library": "stanvi", "inference_library_version": __version__}
    for group, dataset in groups.items():
        dataset.attrs = {**library, **(record.attributes() if group == "posterior" else {})}
    return groups


def with_log_prior(
    record: Record, layout: Layout, wanted: str | Sequence[str] | bool
) -> dict[str, xr.Dataset]:
    """All the groups. A parameter's log prior is computed, and any other variable is moved."""
    table, parameters = record.table, record.table.parameters or ()
    if wanted is False or wanted is None:
        return to_groups(record, layout)
    names = ["lprior"] * ("lprior" in table.variables) if wanted is True else as_list(wanted)
    moved = {**layout.moved, "log_prior": [name for name in names if name not in parameters]}
    groups = to_groups(record, replace(layout, moved=moved))
    if (own := [name for name in names if name in parameters]) or not names:
        from stanvi.results.log_prior import log_priors

        group = groups.setdefault("log_prior", xr.Dataset(attrs=groups["sample_stats"].attrs))
        for name, values in log_priors(record, own or None).items():
            group[name] = _labelled(values.reshape(table.chains, -1), name, None, layout, 2)
    return groups


def prior_groups(prior: Record, layout: Layout, predictive: Names | None) -> dict[str, xr.Dataset]:
    """Labelled as the posterior's are. Any log likelihood is left out."""
    known = prior.table.variables
    if predictive is None:
        given = layout.moved.get("posterior_predictive") or []
        pairs = given.items() if isinstance(given, Mapping) else ((n, n) for n in as_list(given))
        predictive = {new: old for new, old in pairs if old in known}
    used = {*known, *(predictive if isinstance(predictive, Mapping) else ())}
    dims = {name: own for name, own in layout.dims.items() if name in used}
    groups = to_groups(prior, Layout(layout.coords, dims, None, {"prior_predictive": predictive}))
    names = {"posterior": "prior", "prior_predictive": "prior_predictive"}
    return {new: groups[old] for old, new in names.items() if groups.get(old)}


def table_of(
    groups: Mapping[str, Any], names: Sequence[str] = ("/posterior", "/log_likelihood")
) -> Table:
    """The draws in these of ArviZ's groups, with the names that `safe_names` changed put back."""
    arrays: dict[str, AnyArray] = {}
    for name, variable in (v for n in names if n in groups for v in groups[n].data_vars.items()):
        if not set(_SAMPLE_DIMS) <= set(variable.dims):
            raise StanVIError(f"the posterior's variable {name} has no chain and draw dimensions")
        own = str(name).removesuffix("_")
        own = own if own in _SAMPLE_DIMS and own not in arrays else str(name)
        arrays[own] = variable.transpose(*_SAMPLE_DIMS, ...).values
    if not any(array.size for array in arrays.values()):
        raise StanVIError("the posterior group has no variables")
    columns = [
        ".".join([name, *(str(i + 1) for i in index[::-1])])
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[:1:-1])
    ]
    blocks = [a.reshape(*a.shape[:2], -1, order="F") for a in arrays.values() if a.size]
    values = np.concatenate(blocks, axis=2, dtype=float)
    return Table(
        columns,
        values.reshape(-1, len(columns)),
        len(values),
        integers=[name for name, array in arrays.items() if array.dtype.kind == "i"],
        empty=[name for name, array in arrays.items() if not array.size],
    )


def to_container(groups: dict[str, xr.Dataset]) -> Any:
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _data(given: Any, record: Record, group: str) -> dict[str, AnyArray]:
    """Each value is an array, or the name of one in the model's data."""
    wanted = given if hasattr(given, "keys") else {name: name for name in as_list(given)}
    own, arrays = record.outputs.recipe.data if record.outputs.recipe else {}, {}
    for name, value in wanted.items():
        if isinstance(value, str) and value not in own:
            known = f"its data are {listing(own, 20)}" if own else "give a dict of arrays"
            raise StanVIError(f"{group}: this result has no data called {value!r}; {known}")
        arrays[name] = np.array(own[value] if isinstance(value, str) else value, ndmin=1)
    return arrays


def _check_sizes(layout: Layout, rectangles: Mapping[str, AnyArray]) -> None:
    """xarray would pad the shorter variable with NaNs."""
    sizes: dict[str, int] = {}
    for name in layout.dims.keys() & rectangles.keys():
        for dim, size in zip(as_list(layout.dims[name]), rectangles[name].shape, strict=False):
            if sizes.setdefault(dim, size) != size:
                raise StanVIError(f"the dimension {dim} has two sizes, {sizes[dim]} and {size}")


def _renaming(given: Names | None, names: Mapping[str, str], option: str) -> dict[str, str]:
    """From new names to the table's."""
    if isinstance(given, Mapping):
        renaming = dict(given)
    else:
        renaming = {names.get(name, name): name for name in as_list(given or [])}
    if unknown := [name for name in renaming.values() if name not in names]:
        raise StanVIError(
            f"{option}: there is no variable {listing(unknown)}; there are {listing(names, 20)}"
        )
    return renaming


def _labelled(
    values: AnyArray, name: str, given: Sequence[str] | None, layout: Layout, leading: int
) -> xr.DataArray:
    named, own = as_list(given or []), values.ndim - leading
    if len(named) > own:
        raise StanVIError(f"dims gives {name} {len(named)} dimensions, but it has {own}")
    dims = [*_SAMPLE_DIMS[:leading], *named, *(f"{name}_dim_{k}" for k in range(len(named), own))]
    if len(set(dims)) < len(dims):
        raise StanVIError(f"dims repeats a dimension of {name}; give each its own name")
    coords = {}
    for dim, size in zip(dims, values.shape, strict=True):
        coords[dim] = np.asarray(layout.coords[dim]) if dim in layout.coords else np.arange(size)
        if coords[dim].shape != (size,):
            raise StanVIError(
                f"coords gives {coords[dim].size} labels for {dim}, but {name} has {size} along it"
            )
    return xr.DataArray(values, dims=dims, coords=coords)
