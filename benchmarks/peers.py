"""Other algorithms on the same engine, and CmdStan. This reaches into stanli's C interface."""

import ctypes
import subprocess
import tempfile
from ctypes import c_double, c_int, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import stanli

import stanvi
from benchmarks.harness import timed, timed_children
from stanvi.reference import runs
from stanvi.stan.engines import interpreter
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.model import opened

DRAWS = 4000
Draws = tuple[list[str], np.ndarray, dict[str, Any]]  # labels, values, and facts about the run


class _VariationalOptions(ctypes.Structure):
    _fields_ = (
        ("seed", c_uint32),
        *((name, c_int) for name in ("chain", "algorithm", "steps", "gradients", "elbo_draws")),
        ("eta", c_double),
        *((name, c_int) for name in ("adapt", "adapt_steps")),
        ("tolerance", c_double),
        *((name, c_int) for name in ("elbo_every", "draws")),
        ("rest", c_double * 32),
    )


class _PathfinderOptions(ctypes.Structure):
    _fields_ = (
        ("seed", c_uint32),
        *((name, c_int) for name in ("chain", "paths", "draws")),
        ("rest", c_double * 32),
    )


def advi(model: stanvi.Model, seed: int, full_rank: bool) -> Draws:
    options = _defaults(_VariationalOptions, "variational", seed)
    options.algorithm = int(full_rank)
    return _call(model, "variational", options, lambda values: [None, values, None, None])


def pathfinder(model: stanvi.Model, seed: int) -> Draws:
    options, count = _defaults(_PathfinderOptions, "pathfinder", seed), ctypes.c_int64()
    return _call(
        model, "pathfinder", options, lambda values: [values, None, None, None, ctypes.byref(count)]
    )


def nuts(model: stanvi.Model, seed: int) -> Draws:
    """Four chains of 1,000 + 1,000. Only Stan's own work is timed, with no warm-up saved."""
    sampler = _stanli_model(model)
    result, seconds = timed(lambda: sampler.sample(seed=seed, parallel_chains=1, refresh=0))
    facts = {"seconds": seconds, "gradients": 2 * int(result["n_leapfrog__"].sum())}
    return result.names, result.draws().reshape(DRAWS, -1), facts


def cmdstan_seconds(model: stanvi.Model, seed: int, installation: str) -> float:
    """Four chains at its defaults. Writing their files is timed, and compiling is not."""
    executable = runs.compile_cmdstan(opened(model).program, installation)
    command = [
        executable,
        "sample",
        "num_chains=4",
        "data",
        "file=data.json",
        "random",
        f"seed={seed}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data.json").write_bytes(encode(opened(model).data))
        return timed_children(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )


def nutpie_seconds(model: stanvi.Model, seed: int, low_rank: bool) -> float:
    """Four chains of 1,000 + 1,000, through the library and data that BridgeStan was given."""
    import nutpie
    from nutpie import _lib
    from nutpie.compile_stan import CompiledStanModel

    loaded = opened(model)
    library = _lib.StanLibrary(str(interpreter.library()))
    data = encode(interpreter.with_manifest(loaded.running, loaded.data)).decode()
    inner = _lib.StanModel(library, {}, {}, {}, seed, data, None)
    compiled = CompiledStanModel(
        dims={}, _coords={}, code="", data=None, library=library, model=inner, model_name=model.name
    )
    settings = {"draws": 1000, "tune": 1000, "chains": 4, "cores": 1, "seed": seed}
    settings["low_rank_modified_mass_matrix"] = low_rank
    return timed(
        lambda: nutpie.sample(
            compiled, **settings, progress_bar=False, save_warmup=False, return_raw_trace=True
        )
    )[1]


def _stanli_model(model: stanvi.Model) -> stanli.Model:
    return stanli.Model(
        stan_code=opened(model).running.code, data=encode(opened(model).data).decode()
    )


def _defaults(kind: type[ctypes.Structure], algorithm: str, seed: int) -> Any:
    options = kind()
    getattr(stanli._lib, f"stanli_{algorithm}_opts_init")(ctypes.byref(options))
    if options.draws != 1000:
        raise RuntimeError(f"this stanli lays out its {algorithm} options differently")
    options.seed, options.draws = seed, DRAWS
    return options


def _call(model: stanvi.Model, algorithm: str, options: Any, outputs: Any) -> Draws:
    inner = _stanli_model(model)
    labels = inner._column_names()[0]
    values, error = np.full((DRAWS, len(labels)), np.nan), ctypes.create_string_buffer(1000)
    arguments = [c_void_p(inner._m), ctypes.byref(options), *outputs(c_void_p(values.ctypes.data))]
    arguments += [None] * 5 + [error, ctypes.c_size_t(len(error))]  # no log and no polling
    status, seconds = timed(lambda: getattr(stanli._lib, f"stanli_{algorithm}")(*arguments))
    if status:
        raise RuntimeError(error.value.decode())
    return labels, values, {"seconds": seconds}
