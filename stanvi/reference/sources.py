"""Draws from anywhere that a comparison may take them, in one form."""

import glob
import io
import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.reference.csv_files import holds_draws, is_by_stanvi, read_stan_csv, total_seconds
from stanvi.results.draws import Draws, record_of
from stanvi.results.export import table_of
from stanvi.results.records import FitRecord, NutsRecord, PosteriorRecord, Record
from stanvi.results.saving import netcdf, storage
from stanvi.results.table import Table
from stanvi.stan.language.names import dotted, from_cmdstanpy
from stanvi.support.text import MAX_FILE_BYTES, decode, read_bytes, read_text

_METHODS = {
    "CmdStanMCMC": "NUTS",
    "CmdStanVB": "ADVI",
    "CmdStanPathfinder": "Pathfinder",
    "CmdStanLaplace": "Laplace",
    "sample": "NUTS",
    "variational": "ADVI",
    "pathfinder": "Pathfinder",
    "laplace": "Laplace",
}


@dataclass(frozen=True, eq=False)
class Source:
    label: str
    table: Table
    divergences: int = 0
    gradient_evaluations: float = np.nan
    seconds: float = np.nan
    own: Record | None = None

    @property
    def fit(self) -> FitRecord | None:
        return self.own.variational if self.own else None

    @property
    def density_evaluations(self) -> float:
        """Those without a gradient, of which NUTS makes none."""
        if isinstance(self.own, FitRecord | PosteriorRecord):
            return self.own.diagnostics.density_evaluations
        return 0 * self.gradient_evaluations

    @property
    def verdict(self) -> str:
        return self.own.account().verdict if self.own else ""


def as_source(given: Any) -> Source:
    given = record_of(given) if isinstance(given, Draws) else given
    if isinstance(given, Source):
        return given
    if isinstance(given, FitRecord):
        found = given.diagnostics
        return Source("stanvi", given.table, 0, found.gradient_evaluations, found.seconds, given)
    if isinstance(given, PosteriorRecord):
        whole = given.diagnostics
        costs = whole.gradient_evaluations, whole.seconds
        return Source(f"stanvi ({given.method})", given.table, whole.divergences, *costs, given)
    if isinstance(given, NutsRecord):
        costs = given.gradient_evaluations, given.seconds
        return Source("NUTS", given.table, given.divergences, *costs)
    if label := next(
        (_METHODS[c.__name__] for c in type(given).__mro__ if c.__name__ in _METHODS), None
    ):
        return _from_cmdstanpy(given, label)
    if hasattr(given, "posterior"):
        return _from_arviz(given.posterior, getattr(given, "sample_stats", {}))
    paths = [given] if isinstance(given, str | os.PathLike) else given
    if (
        isinstance(paths, Sequence)
        and paths
        and all(isinstance(p, str | os.PathLike) for p in paths)
    ):
        return _from_files([file for path in paths for file in _expanded(Path(path).expanduser())])
    raise StanVIError(
        f"cannot compare a {type(given).__name__}: expected a result of stanvi or CmdStanPy, "
        "ArviZ data with a posterior, or the path of Stan CSV, netCDF or posteriordb draws"
    )


def _expanded(path: Path) -> list[Path]:
    if path.is_dir():
        files = sorted(path.glob("*.csv"))
        if not files:
            raise StanVIError(f"the folder {path} has no CSV files")
    else:
        files = [] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    return [file for file in files if holds_draws(file)] or files or [path]


def _from_files(files: list[Path]) -> Source:
    if len(files) == 1 and netcdf.is_netcdf(files[0]):
        groups = netcdf.read_groups(files[0])
        if "stanvi_format" in groups["/"].attrs:
            return as_source(storage.read(files[0], groups))
        if "/posterior" not in groups:
            raise StanVIError(f"{files[0]} is netCDF, but has no posterior group")
        return _from_arviz(groups["/posterior"], groups.get("/sample_stats", {}))
    if len(files) == 1 and files[0].suffix.lower() in (".zip", ".json"):
        return _from_posteriordb(files[0])
    chains = [read_stan_csv(file) for file in files]
    for file, chain in zip(files, chains, strict=True):
        if (chain.columns, len(chain.values)) != (chains[0].columns, len(chains[0].values)):
            raise StanVIError(
                f"{file} and {files[0]} differ in their columns or their number of draws "
                f"({len(chain.values)} and {len(chains[0].values)}), so aren't chains of one run"
            )
    label = _METHODS.get(chains[0].method, chains[0].method)
    source = _from_columns(label, chains[0].columns, np.array([chain.values for chain in chains]))
    if label == "stanvi":  # whose files count no gradients of the fit
        source = replace(source, gradient_evaluations=np.nan)
    return replace(source, seconds=sum(chain.seconds for chain in chains))


def _from_columns(label: str, names: Sequence[str], values: Array) -> Source:
    """`values` runs over chains, draws and columns, with the sampler's own among them."""
    columns, rows = [dotted(name) for name in names], values.reshape(-1, len(names))
    kept = [position for position, name in enumerate(columns) if not name.endswith("__")]
    table = Table([columns[position] for position in kept], rows[:, kept], len(values))
    totals = {name: rows[:, i].sum() for i, name in enumerate(columns) if name.endswith("__")}
    return Source(
        label, table, int(totals.get("divergent__", 0)), totals.get("n_leapfrog__", np.nan)
    )


def _from_cmdstanpy(fit: Any, label: str) -> Source:
    values = np.asarray(fit.variational_sample if label == "ADVI" else fit.draws(), dtype=float)
    by_chain = np.swapaxes(values, 0, 1) if values.ndim == 3 else values[None]
    source = _from_columns(label, list(map(from_cmdstanpy, fit.column_names)), by_chain)
    holder = getattr(fit, "runset", fit)
    paths = getattr(holder, "csv_files", None) or [getattr(holder, "csv_file", "")]
    times = []
    for text in (read_text(path) for path in paths if Path(path).is_file()):
        times.append(total_seconds(text))
        if is_by_stanvi(text):
            source = replace(source, label="stanvi", gradient_evaluations=np.nan)
    return replace(source, seconds=sum(times or [np.nan]))


def _from_arviz(posterior: Any, statistics: Any) -> Source:
    attributes = posterior.attrs
    label = "stanvi" if attributes.get("method") == "variational" else "MCMC"
    totals = {n: float(statistics[n].sum()) for n in ("diverging", "n_steps") if n in statistics}
    table = table_of({"/posterior": posterior})
    return Source(
        label,
        table.select([name for name in table.variables if not name.endswith("__")]),
        divergences=int(totals.get("diverging", 0)),
        gradient_evaluations=attributes.get("gradient_evaluations", totals.get("n_steps", np.nan)),
        seconds=attributes.get("seconds", attributes.get("sampling_time", np.nan)),
    )


def _from_posteriordb(file: Path) -> Source:
    """A list of chains, each of which maps names such as `beta[1]` to draws."""
    content = read_bytes(file)
    try:
        if file.suffix.lower() == ".zip":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                entry = next(e for e in archive.infolist() if e.filename.endswith(".json"))
                if entry.file_size > MAX_FILE_BYTES:
                    raise StanVIError(
                        f"{file} unpacks to more than {MAX_FILE_BYTES // 2**20:,} MiB"
                    )
                content = archive.read(entry)
        chains = json.loads(decode(content, str(file)))
        if not (isinstance(chains, list) and isinstance(chains[0], Mapping)):
            raise TypeError("expected a list of chains")
        values = np.array([[chain[name] for name in chains[0]] for chain in chains], dtype=float)
        return _from_columns("posteriordb", list(chains[0]), np.swapaxes(values, 1, 2))
    except (
        zipfile.BadZipFile,
        StopIteration,
        ValueError,
        TypeError,
        LookupError,
        RecursionError,
    ) as error:
        raise StanVIError(f"{file} does not hold posteriordb's reference draws: {error}") from None
