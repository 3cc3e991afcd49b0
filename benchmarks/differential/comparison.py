"""What compiled Stan and the embedded engine make of one program, and whether it is the same."""

import contextlib
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import stanvi
from benchmarks.differential.compiled import Entry, answers
from stanvi.stan.backend import Backend
from stanvi.stan.loaded import Loaded
from stanvi.stan.model import opened

Values = dict[str, Any]  # for each point, with None where it is rejected; {} if nothing loads
SEED, POINTS = 1, 4
_TOLERANCE = 1e-6
_OTHER_STREAM = re.compile(r"stanvi_\w+_rng")  # a supplement draws in its own way


def points(dimension: int) -> np.ndarray:
    return np.random.default_rng(SEED).uniform(-1, 1, (POINTS, dimension))


def compiled_values(entry: Entry, data: Mapping[str, Any]) -> Values:
    found = answers(entry, data, SEED, points)
    values = {
        "densities": [own.gradient for own in found],
        "outputs": [own.outputs for own in found],
    }
    return values if found else {}


def embedded(code: str, data: Any) -> Backend:
    return _loaded(code, data).backend


def _loaded(code: str, data: Any) -> Loaded:
    with contextlib.redirect_stdout(io.StringIO()):
        return opened(stanvi.Model(code=code, data=data, engine="embedded", seed=SEED))


def outcome(code: str, data: Any, truth: Values) -> tuple[str, str]:
    """ "agrees", "refused" or "differs", and the reason."""
    try:
        model = _loaded(code, data)
    except stanvi.StanVIError as error:
        return ("refused", str(error)) if any(truth.get("densities", ())) else ("agrees", "")
    if not truth:
        return "differs", "it loads, though Stan rejects it"
    with contextlib.redirect_stdout(io.StringIO()):
        found = _density_fault(model.backend, truth["densities"])
        if not (found or _OTHER_STREAM.search(model.running.code)):
            found = _output_fault(model.backend, truth["outputs"])
    return ("differs", found) if found else ("agrees", "")


def _density_fault(backend: Backend, truth: list[list[float] | None]) -> str | None:
    """The log density may differ by a constant, since `~` needn't drop all of them."""
    at = points(backend.dimension)
    exact = np.array([row or [-np.inf] * (1 + backend.dimension) for row in truth], dtype=float)
    if exact.shape[1] != 1 + backend.dimension:
        return "the number of parameters"
    values, gradients = backend.log_density_gradient(at)
    is_finite = np.isfinite(exact[:, 0])
    for ours in (values, backend.log_density(at)):
        if (wrong := np.isfinite(ours) != is_finite).any():
            return f"the points that are rejected: {backend.rejection(at[wrong][0])}"
        shift = (exact[is_finite, 0] - ours[is_finite])[:1]
        if not _is_close(ours[is_finite] + shift, exact[is_finite, 0]):
            return "the log density"
    rows = zip(gradients[is_finite], exact[is_finite, 1:], strict=True)
    is_same = all(_is_close(ours, row) for ours, row in rows if np.isfinite(row).all())
    return None if is_same else "the gradient"


def _output_fault(backend: Backend, truth: list[list[float] | None]) -> str | None:
    for point, exact in zip(points(backend.dimension), truth, strict=True):
        (row,), failures = backend.constrain(point[None], SEED)
        if bool(failures) != (exact is None):
            return f"the outputs that are rejected: {''.join(failures)}"
        if exact is not None and not _is_close(row, np.array(exact, dtype=float)):
            return "the outputs"
    return None


def _is_close(ours: np.ndarray, exact: np.ndarray) -> bool:
    """Rounding errors scale with the largest of the values, where those cancel."""
    floor = 1e-9 * np.abs(exact[np.isfinite(exact)]).max(initial=1)
    return ours.shape == exact.shape and np.allclose(ours, exact, _TOLERANCE, floor, equal_nan=True)
