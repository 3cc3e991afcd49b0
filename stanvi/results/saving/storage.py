"""A result as one netCDF file. docs/saved-fits.md describes the format."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stanvi._version import __version__
from stanvi.diagnose.diagnostics import Diagnostics, Doubts
from stanvi.diagnose.modes.cells import Cell
from stanvi.diagnose.modes.masses import Mode
from stanvi.errors import StanVIError
from stanvi.family.mixture import Distribution, members_of, mixture_of
from stanvi.results.export import Layout, safe_names, table_of, to_groups
from stanvi.results.origin import Origin
from stanvi.results.records import (
    FitInfo,
    FitRecord,
    NutsRecord,
    PosteriorDiagnostics,
    PosteriorRecord,
    Record,
)
from stanvi.results.saving.member_arrays import from_arrays, kinds_of, to_arrays
from stanvi.results.saving.netcdf import read_groups, write_groups
from stanvi.results.saving.older_maps import with_numbered_maps
from stanvi.results.table import Table
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.inputs.values import Values
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import Recipe
from stanvi.support.stages import Stage
from stanvi.support.text import PathLike

FORMAT_VERSION = 8
_TABLE_FIELDS = "columns", "parameters", "integers", "empty"
_Groups = dict[str, xr.Dataset]
_Named = dict[str, Any]


def save(record: Record, path: PathLike) -> None:
    arrays: _Named = {}
    facts = _table_facts(record.table) | _origin_facts(record.origin, "input", arrays)
    if record.predictor:
        facts["predictor"] = _origin_facts(record.predictor, "new_input", arrays)
    if isinstance(record, PosteriorRecord):
        facts["result"] = {
            "method": record.method,
            "seed": record.seed,
            "misses_a_tail": bool(record.misses_a_tail),
            **_table_facts(record.table),
        }
        facts["result"]["diagnostics"] = dataclasses.asdict(record.diagnostics)
        facts["result"] |= _mode_facts(record.modes, "result_mode", arrays)
    if fit := record.variational:
        facts |= _fit_facts(fit)
        arrays["elbo_trace"] = fit.diagnostics.elbo_trace
        facts |= _member_facts(fit.member, arrays) | _mode_facts(fit.modes, "mode", arrays)
        if fit.table is not record.table:  # ArviZ's groups hold the result's own draws
            arrays |= {f"fit_{name}": values for name, values in fit.statistics.items()}
            arrays["fit_draws"] = fit.table.values
    arrays["record"] = np.frombuffer(json.dumps(facts).encode(), dtype=np.uint8)
    own = xr.Dataset(
        {name: ([f"{name}_dim_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()}
    )
    root = xr.Dataset(attrs={"stanvi_format": FORMAT_VERSION, "stanvi_version": __version__})
    write_groups(to_groups(record, Layout(quiet=True)) | {"/": root, "stanvi": own}, path)


def is_ours(groups: _Groups) -> bool:
    """Before format 4, a run of NUTS was saved as ArviZ's groups alone."""
    attributes = groups.get("/posterior", xr.Dataset()).attrs
    is_run = attributes.get("inference_library") == "stanvi" and "sampler" in attributes
    return is_run or isinstance(groups["/"].attrs.get("stanvi_format"), int | np.integer)


def read(path: PathLike, groups: _Groups | None = None) -> Record:
    groups = groups or read_groups(path)
    if not is_ours(groups):
        raise StanVIError(f"{path} is netCDF, but not a fit that stanvi saved")
    if (version := groups["/"].attrs.get("stanvi_format", 0)) > FORMAT_VERSION:
        raise StanVIError(
            f"{path} has format {version}, from stanvi {groups['/'].attrs.get('stanvi_version')}; "
            f"this is stanvi {__version__}, which reads up to format {FORMAT_VERSION}. "
            "Upgrade stanvi to open it."
        )
    try:
        if version:
            return _rebuilt(groups)
        return _run(groups, table=table_of(groups), origin=Origin([], None))
    except (LookupError, ValueError, TypeError, RecursionError) as error:
        raise StanVIError(f"{path} is damaged: {type(error).__name__}: {error}") from None


def _table_facts(table: Table) -> _Named:
    return {field: getattr(table, field) for field in _TABLE_FIELDS}


def _fit_facts(fit: FitRecord) -> _Named:
    diagnostics = dataclasses.asdict(fit.diagnostics)
    del diagnostics["elbo_trace"]
    return _table_facts(fit.table) | {
        "info": dataclasses.asdict(fit.info),
        "diagnostics": diagnostics,
        "doubts": fit.doubts,
    }


def _member_facts(distribution: Distribution, arrays: _Named) -> _Named:
    """Adds its arrays to `arrays`. Those of a mixture's later members have a prefix."""
    members = members_of(distribution)
    for place, member in enumerate(members):
        arrays |= {_prefix(place) + name: array for name, array in to_arrays(member).items()}
    return {"maps": [kinds_of(member) for member in members]}


def _prefix(place: int) -> str:
    return f"member{place}_" * bool(place)


def _mode_facts(modes: Sequence[Mode], prefix: str, arrays: _Named) -> _Named:
    """Adds their cells to `arrays`."""
    for place, mode in enumerate(modes):
        arrays |= {f"{prefix}{place}_{name}": own for name, own in mode.cell._asdict().items()}
    return {"modes": [mode._asdict() | {"cell": None} for mode in modes]}


def _origin_facts(origin: Origin, prefix: str, arrays: _Named) -> _Named:
    """Adds the data's arrays to `arrays`. A library's path is never saved: it is code to load."""
    recipe, model = origin.recipe, None
    if recipe and recipe.program:
        large = [
            name for name, v in recipe.data.items() if isinstance(v, np.ndarray) and v.size > 1
        ]
        arrays |= {f"{prefix}{k}": recipe.data[name] for k, name in enumerate(large)}
        rest = json.loads(encode({n: v for n, v in recipe.data.items() if n not in large}))
        model = {"name": recipe.program.name, "code": recipe.program.code, "data": rest}
        model |= {"arrays": large, "engine": recipe.engine, "seed": recipe.seed}
    return {"coordinates": origin.coordinates, "model": model}


def _rebuilt(groups: _Groups) -> Record:
    arrays = {str(name): array.values for name, array in groups["/stanvi"].items()}
    facts = json.loads(arrays["record"].tobytes())
    table, origin = _table(groups, facts.get("result", facts)), _origin(facts, "input", arrays)
    predictor = _origin(facts["predictor"], "new_input", arrays) if "predictor" in facts else None
    shared: _Named = {"table": table, "origin": origin, "predictor": predictor}
    if "info" not in facts:
        return _run(groups, **shared)
    own = shared = shared | {"statistics": _statistics(groups)}
    if "fit_draws" in arrays:
        table = Table(values=arrays["fit_draws"], **{name: facts[name] for name in _TABLE_FIELDS})
        statistics = {name: arrays[f"fit_{name}"] for name in ("log_p", "log_q")}
        own = {"table": table, "statistics": statistics, "origin": origin}
    fit = _fit(arrays, facts, **own)
    if (result := facts.get("result")) is None:
        return fit
    diagnostics = PosteriorDiagnostics(**_diagnostics(result))
    method, modes = result["method"], _modes(result, "result_mode", arrays)
    # Before format 8, only the message told of a tail.
    misses_a_tail = result.get("misses_a_tail", "firmer prior would shorten" in diagnostics.message)
    return PosteriorRecord(
        **shared,
        modes=modes,
        method=method,
        fit=fit,
        diagnostics=diagnostics,
        seed=result["seed"],
        misses_a_tail=misses_a_tail and diagnostics.verdict != "good",
    )


def _origin(facts: _Named, prefix: str, arrays: _Named) -> Origin:
    recipe = None
    if model := facts["model"]:
        large = {name: arrays[f"{prefix}{k}"] for k, name in enumerate(model.get("arrays", ()))}
        recipe = Recipe(Program(model["name"], model["code"]), model["engine"], model["seed"])
        recipe = recipe.with_data(Values(model["data"] | large, "the saved data"))
    return Origin(facts["coordinates"], recipe)


def _statistics(groups: _Groups) -> _Named:
    return {str(name): array.values.ravel() for name, array in groups["/sample_stats"].items()}


def _table(groups: _Groups, facts: _Named) -> Table:
    chains, length = (groups["/sample_stats"].sizes[axis] for axis in ("chain", "draw"))
    values = np.empty((chains * length, len(facts["columns"])))
    table = Table(values=values, chains=chains, **{field: facts[field] for field in _TABLE_FIELDS})
    rectangles = table.rectangles()
    for name, stored in safe_names(rectangles).items():
        group = groups["/log_likelihood" if name == "log_lik" else "/posterior"]
        shape = len(values), *rectangles[name].shape
        values[:, rectangles[name]] = group[stored].values.reshape(shape)
    return table


def _fit(arrays: _Named, facts: _Named, **shared: Any) -> FitRecord:
    sequences = {key: tuple(facts["info"][key]) for key in ("transform", "drivers")}
    info = FitInfo(**(facts["info"] | sequences))
    diagnostics = Diagnostics(**_diagnostics(facts), elbo_trace=arrays["elbo_trace"])
    modes = _modes(facts, "mode", arrays)
    members = [from_arrays(own, info.copula, info.transform, k) for own, k in _parts(arrays, facts)]
    member = mixture_of(members, [mode.mass for mode in modes])
    doubts = Doubts(*facts.get("doubts", (diagnostics.message, [])))
    return FitRecord(
        **shared, modes=modes, member=member, diagnostics=diagnostics, doubts=doubts, info=info
    )


def _parts(arrays: _Named, facts: _Named) -> list[tuple[_Named, list[str]]]:
    """Each member's arrays, and the kinds of its maps."""

    def own(place: int) -> _Named:
        prefix = _prefix(place)
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    if "maps" in facts:
        return [(own(place), kinds) for place, kinds in enumerate(facts["maps"])]
    each_curved = [facts["curved"], *facts.get("others_curved", ())]
    return [with_numbered_maps(own(place), curved) for place, curved in enumerate(each_curved)]


def _diagnostics(facts: _Named) -> _Named:
    """Returns the diagnostics' fields. Before format 8, only the parameters block was judged."""
    found = facts["diagnostics"]
    return found | {
        "stages": tuple(Stage(**stage) for stage in found.get("stages", ())),
        "judged": tuple(found.get("judged", facts["parameters"] or ())),
        "focus": tuple(found.get("focus", ())),
    }


def _modes(facts: _Named, prefix: str, arrays: _Named) -> tuple[Mode, ...]:
    return tuple(
        Mode(**own | {"cell": Cell(*(arrays[f"{prefix}{place}_{name}"] for name in Cell._fields))})
        for place, own in enumerate(facts.get("modes", ()))
    )


def _run(groups: _Groups, **shared: Any) -> NutsRecord:
    facts = groups["/posterior"].attrs
    return NutsRecord(
        **shared,
        statistics=_statistics(groups),
        sampler=str(facts["sampler"]),
        gradient_evaluations=int(facts["gradient_evaluations"]),
        seconds=float(facts["seconds"]),
        seed=int(facts["seed"]),
        ending=str(facts.get("ending", "finished")),
    )
