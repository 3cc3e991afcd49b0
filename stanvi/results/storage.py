"""A result as one netCDF file. docs/saved-fits.md describes the format."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import stanvi
from stanvi.diagnose.diagnostics import Diagnostics
from stanvi.errors import StanVIError
from stanvi.results.draws import Draws
from stanvi.results.export import Layout, safe_names, to_groups
from stanvi.results.files import replacing
from stanvi.results.fit import Fit, FitInfo, Origin
from stanvi.results.member_arrays import from_arrays, to_arrays
from stanvi.results.posterior import Posterior, PosteriorDiagnostics
from stanvi.results.table import Table
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import Recipe
from stanvi.support.text import PathLike

FORMAT_VERSION = 3
_TABLE_FIELDS = "columns", "parameters", "integers", "empty"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fit, path: PathLike) -> None:
    save_draws(fit, path, _own_groups(fit, {}, {}))


def save_posterior(result: Posterior, path: PathLike) -> None:
    """ArviZ's groups hold the result's draws, so the fit's are kept beside its approximation."""
    fit, arrays = result.fit, {}
    if result._table is not fit._table:
        arrays = {f"fit_{name}": values for name, values in fit._statistics.items()}
        arrays["fit_draws"] = fit._table.values
    record = {"method": result.method, "seed": result.seed, **_table_record(result._table)}
    record["diagnostics"] = dataclasses.asdict(result.diagnostics)
    save_draws(result, path, _own_groups(fit, arrays, {"result": record}))


def _own_groups(fit: Fit, arrays: dict[str, Any], record: dict[str, Any]) -> dict[str, xr.Dataset]:
    arrays = to_arrays(fit._member) | {"elbo_trace": fit.diagnostics.elbo_trace} | arrays
    arrays["record"] = np.frombuffer(json.dumps(_record(fit) | record).encode(), dtype=np.uint8)
    own = xr.Dataset(
        {name: ([f"{name}_dim_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()}
    )
    root = xr.Dataset(attrs={"stanvi_format": FORMAT_VERSION, "stanvi_version": stanvi.__version__})
    return {"/": root, "stanvi": own}


def save_draws(draws: Draws, path: PathLike, extra: dict[str, xr.Dataset] | None = None) -> None:
    groups = to_groups(draws._table, draws._statistics, draws._attributes(), Layout(quiet=True))
    groups |= extra or {}
    for dataset in groups.values():
        for name, variable in dataset.variables.items():
            if variable.size:  # with a checksum, damage can't pass for numbers
                variable.encoding = {"fletcher32": True, "zlib": name == "record"}
    # HDF5 copes badly with a write that fails, so it only ever writes to memory.
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    with replacing(path) as stream:
        stream.write(buffer.getbuffer())


def load(path: PathLike) -> Fit | Posterior:
    """Opens a saved result of `fit` or `sample`. Nothing in the file is run."""
    groups = read_groups(path)
    version = groups["/"].attrs.get("stanvi_format")
    if not isinstance(version, int | np.integer):
        raise StanVIError(f"{path} is netCDF, but not a fit that stanvi saved")
    if version > FORMAT_VERSION:
        raise StanVIError(
            f"{path} has format {version}, from stanvi {groups['/'].attrs.get('stanvi_version')}; "
            f"this is stanvi {stanvi.__version__}, which reads up to format {FORMAT_VERSION}. "
            "Upgrade stanvi to open it."
        )
    try:
        return _rebuild(groups)
    except (LookupError, ValueError, TypeError, RecursionError) as error:
        raise StanVIError(f"{path} is damaged: {type(error).__name__}: {error}") from None


def is_netcdf(path: PathLike) -> bool:
    try:
        with Path(path).expanduser().open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise StanVIError(f"cannot read {path}: {error.strerror}") from None


def read_groups(path: PathLike) -> dict[str, xr.Dataset]:
    if not is_netcdf(path):
        raise StanVIError(f"{path} is not a saved fit: it isn't a netCDF-4 file")
    try:
        with Path(path).expanduser().open("rb") as stream:
            groups = xr.open_groups(stream, engine="h5netcdf", phony_dims="access")
            loaded = {name: dataset.load() for name, dataset in groups.items()}
            for dataset in groups.values():
                dataset.close()
    except Exception as error:  # HDF5 reports damage through exceptions of every kind
        raise StanVIError(f"{path} is truncated or damaged: {error}") from None
    return loaded


def _record(fit: Fit) -> dict[str, Any]:
    recipe = fit._origin.recipe
    diagnostics = dataclasses.asdict(fit.diagnostics)
    del diagnostics["elbo_trace"]
    model: dict[str, Any] | None = None
    if recipe and recipe.program:  # never a library's path: that would be code to load
        program = recipe.program
        model = {"name": program.name, "code": program.code, "data": recipe.data}
        model |= {"engine": recipe.engine, "seed": recipe.seed}
    return {
        "info": dataclasses.asdict(fit.info),
        "diagnostics": diagnostics,
        **_table_record(fit._table),
        "coordinates": fit._origin.coordinates,
        "curved": bool(fit._member.layer and fit._member.layer.curved),
        "model": model,
    }


def _table_record(table: Table) -> dict[str, Any]:
    return {field: getattr(table, field) for field in _TABLE_FIELDS}


def _rebuild(groups: dict[str, xr.Dataset]) -> Fit | Posterior:
    arrays = {str(name): array.values for name, array in groups["/stanvi"].items()}
    record = json.loads(arrays["record"].tobytes())
    table, statistics = _draws(groups, record.get("result", record))
    if "fit_draws" in arrays:
        own = Table(values=arrays["fit_draws"], **{field: record[field] for field in _TABLE_FIELDS})
        fit = _fit(arrays, record, own, {n: arrays[f"fit_{n}"] for n in ("log_p", "log_q")})
    else:
        fit = _fit(arrays, record, table, statistics)
    if (result := record.get("result")) is None:
        return fit
    diagnostics = PosteriorDiagnostics(**result["diagnostics"])
    return Posterior(table, statistics, result["method"], fit, diagnostics, result["seed"])


def _draws(groups: dict[str, xr.Dataset], record: dict[str, Any]) -> tuple[Table, dict[str, Any]]:
    chains, length = (groups["/sample_stats"].sizes[axis] for axis in ("chain", "draw"))
    statistics = {str(n): array.values.ravel() for n, array in groups["/sample_stats"].items()}
    values = np.empty((chains * length, len(record["columns"])))
    table = Table(values=values, chains=chains, **{field: record[field] for field in _TABLE_FIELDS})
    rectangles = table.rectangles()
    for name, stored in safe_names(rectangles).items():
        group = groups["/log_likelihood" if name == "log_lik" else "/posterior"]
        shape = len(values), *rectangles[name].shape
        values[:, rectangles[name]] = group[stored].values.reshape(shape)
    return table, statistics


def _fit(
    arrays: dict[str, Any], record: dict[str, Any], table: Table, statistics: dict[str, Any]
) -> Fit:
    sequences = {key: tuple(record["info"][key]) for key in ("transform", "drivers")}
    info, recipe = FitInfo(**(record["info"] | sequences)), None
    if model := record["model"]:
        program = Program(model["name"], model["code"])
        recipe = Recipe(program, model["engine"], model["seed"], model["data"])
    diagnostics = Diagnostics(**record["diagnostics"], elbo_trace=arrays["elbo_trace"])
    member = from_arrays(arrays, info.copula, info.transform, record["curved"])
    statistics = {name: statistics[name] for name in ("log_p", "log_q")}
    return Fit(table, statistics, member, diagnostics, info, Origin(record["coordinates"], recipe))
