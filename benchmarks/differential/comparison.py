"""What compiled Stan and the embedded engine make of one program, and whether it is the same."""

import contextlib
import io
import re
import warnings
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
_REDRAWS = 200  # an output that is the same for so many is taken not to be random
_BEYOND = "the embedded engine can't run"


def points(dimension: int) -> np.ndarray:
    return np.random.default_rng(SEED).uniform(-1, 1, (POINTS, dimension))


def compiled_values(entry: Entry, data: Mapping[str, Any]) -> Values:
    # Only an array is encoded with its infinities.
    arrays = {name: np.array(v) for name, v in data.items() if isinstance(v, list | float)}
    found = answers(entry, {**data, **arrays}, SEED, points)
    values = {
        "densities": [answer.gradient for answer in found],
        "outputs": [answer.outputs for answer in found],
    }
    return values if found else {}


def embedded(code: str, data: Any) -> Backend:
    return _loaded(code, data).backend


def _loaded(code: str, data: Any) -> Loaded:
    with contextlib.redirect_stdout(io.StringIO()):
        return opened(stanvi.Model(code=code, data=data, engine="embedded", seed=SEED))


def outcome(code: str, data: Any, truth: Values, outdated: str | None = None) -> tuple[str, str]:
    """The function returns how the engine's answers stand to compiled Stan's, and the reason.

    It "agrees", "differs" in silence, is "refused" as beyond the engine, "blames" a program or data
    that Stan runs, or "crashes" with an error that is not stanvi's own. The engine is given the
    `outdated` form of the code, if there is one.
    """
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has syntax that Stan 2.33 removed")
            return _outcome(outdated or code, data, truth)
    except Exception as error:
        return "crashes", f"{type(error).__name__}: {error}"


def is_informative(truth: Values) -> bool:
    """The function returns whether Stan has a gradient and outputs with no NaN at some point."""
    pairs = zip(truth.get("densities", ()), truth.get("outputs", ()), strict=True)
    return any(None not in pair and np.isfinite(np.concatenate(pair)).all() for pair in pairs)


def _outcome(code: str, data: Any, truth: Values) -> tuple[str, str]:
    try:
        model = _loaded(code, data)
    except stanvi.StanVIError as error:
        if _BEYOND in str(error):
            return "refused", str(error)
        return ("blames", str(error)) if any(truth.get("densities", ())) else ("agrees", "")
    if not truth:
        return "differs", "it loads, though Stan rejects it"
    has_other_stream = bool(_OTHER_STREAM.search(model.running.code))
    found = _density_fault(model.backend, truth["densities"])
    found = found or _output_fault(model.backend, truth["outputs"], has_other_stream)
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
    is_same = all(_is_close(ours[np.isfinite(row)], row[np.isfinite(row)]) for ours, row in rows)
    return None if is_same else "the gradient"


def _output_fault(
    backend: Backend, truth: list[list[float] | None], has_other_stream: bool
) -> str | None:
    """Where the random numbers are not Stan's, the outputs that they don't reach are compared."""
    for point, exact in zip(points(backend.dimension), truth, strict=True):
        (row,), failures = backend.constrain(point[None], SEED)
        if bool(failures) != (exact is None):
            return f"the outputs that are rejected: {''.join(failures)}"
        if exact is None:
            continue
        if len(exact) != len(row):
            return "the number of outputs"
        repeats, _ = backend.constrain(np.tile(point, (_REDRAWS * has_other_stream, 1)), SEED)
        is_fixed = np.isclose(repeats, row, 0, 0, equal_nan=True).all(axis=0)
        if not _is_close(row[is_fixed], np.array(exact, dtype=float)[is_fixed]):
            return "the outputs"
    return None


def _is_close(ours: np.ndarray, exact: np.ndarray) -> bool:
    """Rounding errors scale with the largest of the values, where those cancel."""
    floor = 1e-9 * np.abs(exact[np.isfinite(exact)]).max(initial=1)
    return ours.shape == exact.shape and np.allclose(ours, exact, _TOLERANCE, floor, equal_nan=True)
