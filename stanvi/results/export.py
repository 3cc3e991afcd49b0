"""Draws in ArviZ's layout, built with xarray: ArviZ's own converters differ by version."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

import stanvi
from stanvi._typing import AnyArray
from stanvi.errors import StanVIError, as_list, listing, warn
from stanvi.results.draws import Names
from stanvi.results.table import Table

_SAMPLE_DIMS = ("chain", "draw")


@dataclass(frozen=True)
class Layout:
    coords: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    log_likelihood: Names | bool | None = None
    posterior_predictive: Names | None = None
    observed_data: Mapping[str, Any] | None = None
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


def to_groups(
    table: Table,
    statistics: Mapping[str, AnyArray],
    attributes: Mapping[str, str | float],
    layout: Layout,
) -> dict[str, xr.Dataset]:
    rectangles = table.rectangles()
    named_dims = [dim for dims in layout.dims.values() for dim in as_list(dims)]
    names = safe_names(rectangles, named_dims)
    if not layout.quiet and (changed := [f"{a} is {b}" for a, b in names.items() if a != b]):
        warn(f"ArviZ keeps some names for dimensions, so in its data {listing(changed)}")
    likelihood = layout.log_likelihood
    if likelihood is None or isinstance(likelihood, bool):
        wanted = likelihood or (likelihood is None and "log_lik" in rectangles)
        likelihood = ["log_lik"] if wanted else []
    members = {
        "log_likelihood": _renaming(likelihood, names, "log_likelihood"),
        "posterior_predictive": _renaming(
            layout.posterior_predictive, names, "posterior_predictive"
        ),
    }
    moved = {old for renaming in members.values() for old in renaming.values()}
    members = {"posterior": {new: old for old, new in names.items() if old not in moved}} | members
    known = {*names, *names.values(), *(n for m in members.values() for n in m)}
    if unknown := set(layout.dims) - known - set(layout.observed_data or ()):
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
        {name: _labelled(v.reshape(shape), name, None, layout, 2) for name, v in statistics.items()}
    )
    if layout.observed_data:
        groups["observed_data"] = xr.Dataset(
            {
                name: _labelled(np.atleast_1d(values), name, layout.dims.get(name), layout, 0)
                for name, values in layout.observed_data.items()
            }
        )
    library = {"inference_library": "stanvi", "inference_library_version": stanvi.__version__}
    for group, dataset in groups.items():
        dataset.attrs = {**library, **(attributes if group == "posterior" else {})}
    return groups


def to_container(groups: dict[str, xr.Dataset]) -> Any:
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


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
