"""Initial values, complete or partial, as one unconstrained point."""

from typing import Any

import numpy as np
import stanio

from stanvi._typing import Array
from stanvi.errors import StanVIError, listing
from stanvi.stan.backend import Backend
from stanvi.stan.inputs.values import Values, to_stan
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Loaded

_ATTEMPTS = 100


def initial_point(model: Loaded, values: Values, rng: np.random.Generator) -> Array:
    """Parameters that aren't given are drawn as Stan draws them, until the model accepts."""
    backend = model.backend
    columns = backend.columns[: backend.parameter_count]
    layout = stanio.parse_header(",".join(columns)) if columns else {}
    declared = model.declarations or None
    # A whole draw may be passed back, with its derived quantities; anything else is a mistake.
    known = {*map(variable_of, backend.columns), *(declared or ())}
    if unknown := [
        name for name in values.by_name if name not in known and not name.endswith("__")
    ]:
        raise StanVIError(
            f"{values.source}: the model has no parameter {listing(unknown)}; "
            f"it has {listing(layout)}"
        )
    chosen = Values({n: v for n, v in values.by_name.items() if n in layout}, values.source)
    given = to_stan(chosen, declared)
    if bad := set(chosen.by_name) - set(given):
        raise StanVIError(f"{values.source}: variable {listing(bad)} must hold numbers")
    for name, value in given.items():
        wanted = layout[name].dimensions
        if layout[name].type.name == "SCALAR" and np.shape(value) != wanted:
            if not np.size(value) == layout[name].num_elts() == 1:
                raise StanVIError(
                    f"{values.source}: variable {name} should have shape {wanted}, "
                    f"but has {np.shape(value)}"
                )
            given[name] = np.reshape(value, wanted)
    problem = ""
    for _ in range(1 if len(given) == len(layout) else _ATTEMPTS):
        row = backend.constrain(rng.uniform(-2, 2, (1, backend.dimension)), seed=0)[0][0]
        drawn: dict[str, Any] = {n: _plain(v.extract_reshape(row)) for n, v in layout.items()}
        empty: dict[str, Any] = {
            n: [] for n, d in (declared or {}).items() if d.block == "parameters"
        }
        try:
            point = backend.unconstrain(empty | to_stan(Values(drawn, ""), declared) | given)
        except RuntimeError as error:
            problem = str(error).strip()
            continue
        if not (problem := _objection(backend, point)):
            return point
    raise StanVIError(f"{values.source} can't start the fit: {problem}")


def point_within(model: Loaded, radius: float, rng: np.random.Generator) -> Array:
    """Drawn as Stan draws it, until the model accepts."""
    for _ in range(_ATTEMPTS if radius else 1):
        point = rng.uniform(-radius, radius, model.dimension)
        if not (problem := _objection(model.backend, point)):
            return point
    raise StanVIError(f"inits={radius:g} can't start the fit: {problem}")


def _objection(backend: Backend, point: Array) -> str:
    if edge := [backend.coordinates[i] for i in np.flatnonzero(~np.isfinite(point))]:
        return f"{listing(edge)} is on or beyond its bound"
    density, gradient = backend.log_density_gradient(point[None])
    if np.isfinite(density[0] + gradient.sum()):
        return ""
    return backend.rejection(point) or "the log density or its gradient is not finite there"


def _plain(value: Any) -> Any:
    return value.tolist() if value.dtype == object else value
