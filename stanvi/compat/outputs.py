"""What each of CmdStan's methods would write, but for its sampler."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from stanvi._typing import Array
from stanvi.compat.maximum import hessian_at, maximize
from stanvi.errors import StanVIError, warn
from stanvi.results.drawing.constraining import Constrainer, plan_table
from stanvi.results.origin import Origin
from stanvi.results.quantities import recomputed
from stanvi.results.records import FitRecord, Record
from stanvi.results.saving.chain_files import name_of, notes_on, sampler_settings
from stanvi.results.saving.cmdstan_output import Output
from stanvi.results.table import Table
from stanvi.stan.evaluating.jacobian import density_of
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.support.memory import check_memory
from stanvi.support.text import is_comment, read_text

_HESSIAN_COPIES = 6


def variational_output(fit: FitRecord) -> Output:
    """The first row is the mean, which is not a draw and has no density."""
    log_p, log_q = (np.append(np.nan, fit.statistics[name]) for name in ("log_p", "log_q"))
    return _of_fit(
        fit,
        method="variational",
        settings={"algorithm": "stanvi", "output_samples": len(fit.table.values)},
        statistics={"lp__": log_p, "log_p__": log_p, "log_g__": log_q},
        values=_after_mean(fit.table.values),
        adaptation=["Stepsize adaptation complete.", "eta = nan"],
    )


def pathfinder_output(fit: FitRecord, paths: int) -> Output:
    size, densities = len(fit.table.values), fit.statistics
    settings = {"num_draws": size, "num_paths": paths, "psis_resample": fit.info.resampled}
    statistics = {"lp_approx__": densities["log_q"], "lp__": densities["log_p"]}
    return _of_fit(
        fit,
        method="pathfinder",
        settings=settings | {"calculate_lp": True},
        statistics=statistics | {"path__": np.ones(size)},
        values=fit.table.values,
    )


def optimize_output(
    model: Loaded, start: Array, jacobian: bool, whole_path: bool, timeout: float | None, seed: int
) -> tuple[Output, bool]:
    """With whether it converged."""
    density, rng = density_of(model, jacobian), np.random.default_rng(seed)
    with session(model.backend, None):
        path, converged = maximize(density, model.backend, start, timeout, rng)
        points = path if whole_path else path[-1:]
        log_densities = density.log_density(points)
    output = _at(model, points, rng, seed)(
        method="optimize",
        settings={"algorithm": "bfgs", "jacobian": jacobian, "save_iterations": whole_path},
        notes=["The last row is a maximum." if converged else "No maximum was reached."],
        statistics={"lp__": log_densities},
    )
    return output, converged


def laplace_output(
    model: Loaded, mode: Path, jacobian: bool, draws: int, seed: int
) -> tuple[Output, Array]:
    """With the Hessian."""
    size, backend, rng = model.dimension, model.backend, np.random.default_rng(seed)
    check_memory(
        8 * _HESSIAN_COPIES * size**2, f"the Hessian of {size:,} parameters", "Use variational."
    )
    names, found = backend.columns[: backend.parameter_count], _table_in(mode)
    best = dict(zip(found.columns, found.values[-1], strict=True))
    if not set(names) <= set(best):
        raise StanVIError("the mode is of a model with other parameters")
    density, noise = density_of(model, jacobian), rng.standard_normal((draws, size))
    with session(backend, None):
        center = backend.points_of(np.array([[best[name] for name in names]]))[0]
        hessian = hessian_at(density, center)
        try:
            points = center + linalg.solve_triangular(linalg.cholesky(-hessian), noise.T).T
        except ValueError:
            raise StanVIError(
                "the Hessian at the mode is not negative definite, so there is no Laplace "
                "approximation"
            ) from None
        log_densities = density.log_density(points)
    output = _at(model, points, rng, seed)(
        method="laplace",
        settings={"mode": str(mode), "draws": draws, "jacobian": jacobian},
        notes=["Draws from a Laplace approximation. Nothing has checked their accuracy."],
        statistics={"log_p__": log_densities, "log_q__": -0.5 * np.sum(noise**2, axis=1)},
    )
    return output, hessian


def fixed_outputs(model: Loaded, starts: Sequence[Array], length: int, seed: int) -> list[Output]:
    rng = np.random.default_rng(seed)
    return [
        _at(model, np.tile(start, (length, 1)), rng, seed)(
            method="sample",
            settings=sampler_settings(length) | {"algorithm": "fixed_param"},
            notes=["The parameters keep their initial values."],
            statistics={
                "lp__": np.repeat(model.backend.log_density(start[None]), length),
                "accept_stat__": np.full(length, np.nan),
            },
            seconds=0.0,
        )
        for start in starts
    ]


def quantities_outputs(
    model: Loaded, files: Sequence[Path], has_mean: bool, seed: int
) -> list[Output]:
    """A row for each of theirs. A mean may break a constraint, so it gets the quantities' mean."""
    assert model.program
    if not (names := list(model.program.declared_in("generated quantities"))):
        raise StanVIError(f"{model.name} has no generated quantities")
    rng, outputs = np.random.default_rng(seed), []
    for file in files:
        given = _table_in(file)
        given = replace(given, values=given.values[int(has_mean) :])
        record = Record(table=given, statistics={}, origin=Origin.of(model))
        record, notes = recomputed(record, model, names, rng)
        for note in notes:
            warn(note)
        output = Output(
            model=model.name,
            method="generate_quantities",
            settings={"fitted_params": str(file)},
            notes=[],
            statistics={},
            columns=record.table.columns,
            values=_after_mean(record.table.values) if has_mean else record.table.values,
            seed=seed,
        )
        outputs.append(output)
    return outputs


def _of_fit(fit: FitRecord, **rest: Any) -> Output:
    columns, seed = fit.table.columns, fit.info.seed
    return Output(model=name_of(fit), notes=notes_on(fit), columns=columns, seed=seed, **rest)


def _at(model: Loaded, points: Array, rng: np.random.Generator, seed: int) -> partial[Output]:
    """An output with the program's values at these unconstrained points."""
    with session(model.backend, None) as target:
        constrainer = Constrainer(model.backend, target, plan_table(model, len(points), None), rng)
        table = constrainer.table(points)
    for note in constrainer.notes(len(points)):
        warn(note)
    return partial(Output, model=model.name, columns=table.columns, values=table.values, seed=seed)


def _after_mean(values: Array) -> Array:
    return np.vstack([values.mean(axis=0), values])


def _table_in(file: Path) -> Table:
    """Every row: CmdStanPy expects quantities for a saved warm-up too."""
    lines = [line for line in read_text(file).splitlines() if line and not is_comment(line)]
    return Table(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",", ndmin=2))
