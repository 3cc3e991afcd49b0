"""Draws as Stan's sampler writes them: a CSV file for each chain."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError
from stanvi.results.records import FitRecord, Record
from stanvi.results.saving.cmdstan_output import FIRST_WORDS, Output, config_of
from stanvi.results.saving.files import made_folder
from stanvi.results.statistics import sampler_columns
from stanvi.support.text import PathLike

_USUAL_DEPTH = 10
_INDEPENDENT = (
    "These are independent draws from an approximation, and not a Markov chain. "
    "R-hat and effective sizes say nothing of their accuracy."
)
_NOT_KEPT = (
    "No warm-up or metric is kept: those settings are placeholders, which readers need. "
    "The time is this file's share of the whole."
)


def write_chains(record: Record, path: PathLike) -> list[Path]:
    """In place of any that stanvi wrote there for a model of this name."""
    outputs, folder = chain_outputs(record), made_folder(path)
    name, digits = outputs[0].model, len(str(len(outputs)))
    paths = [folder / f"{name}_{output.chain:0{digits}}.csv" for output in outputs]
    present = [p for p in folder.iterdir() if re.fullmatch(rf"{name}_\d+\.csv", p.name)]
    if foreign := [file for file in present if not _is_ours(file)]:
        raise StanVIError(
            f"cannot write to {path}: it has {foreign[0].name}, which stanvi did not write and "
            "which would be taken for one of the chains"
        )
    for output, file in zip(outputs, paths, strict=True):
        output.write(file)
    for stale in set(present) - set(paths):  # readers take all that a folder has
        stale.unlink()
        config_of(stale).unlink(missing_ok=True)
    return paths


def chain_outputs(record: Record, shape: tuple[int, int] | None = None) -> list[Output]:
    """`shape` asks for so many files of so many rows, whatever chains there were."""
    table, statistics = record.table, sampler_columns(record)
    own = table.chains, len(table.values) // table.chains
    chains, length = shape or own
    notes = [*notes_on(record), _NOT_KEPT, *[_INDEPENDENT] * (not record.has_chains)]
    if chains != table.chains:
        notes.append(f"Its {table.chains} chains are laid end to end, and cut into {chains} files.")
    facts = record.attributes()
    seconds = record.diagnostics.seconds if isinstance(record, FitRecord) else facts["seconds"]
    return [
        Output(
            model=name_of(record),
            method="sample",
            settings=sampler_settings(length) | _algorithm(record, statistics),
            notes=notes,
            statistics={name: values[rows] for name, values in statistics.items()},
            columns=table.columns,
            values=table.values[rows],
            seed=int(facts["seed"]),
            chain=chain + 1,
            adaptation=_adaptation(statistics["stepsize__"][rows]),
            seconds=float(seconds) / chains,
        )
        for chain in range(chains)
        for rows in [slice(chain * length, (chain + 1) * length)]
    ]


def sampler_settings(length: int) -> dict[str, Any]:
    """CmdStanPy 1.3 refuses any file whose warm-up is 0."""
    return {"num_samples": length, "num_warmup": 1, "save_warmup": False, "thin": 1}


def notes_on(record: Record) -> list[str]:
    """Where the draws came from and their verdict: in words, and for programs."""
    account = record.account()
    return [
        *str(account).splitlines(),
        f"stanvi_method = {record.attributes()['method']}",
        f"stanvi_verdict = {account.verdict or 'none'}",
    ]


def name_of(record: Record) -> str:
    """The model's, as a file can have it."""
    fit, recipe = record.variational, record.origin.recipe
    return re.sub(r"\W", "_", fit.info.model if fit else recipe.name if recipe else "model")


def _algorithm(record: Record, statistics: Mapping[str, AnyArray]) -> dict[str, Any]:
    """Readers insist on a metric and a limit to the depth, even where no tree was built.

    A result doesn't hold its limit, so that is Stan's usual one unless a deeper tree was seen.
    """
    engine = "nuts" if "tree_depth" in record.statistics else "static"
    return {
        "algorithm": "hmc" if record.has_chains else "variational",
        "engine": engine if record.has_chains else "stanvi",
        "max_depth": int(statistics["treedepth__"].max(initial=_USUAL_DEPTH)),
        "metric": "diag_e",
    }


def _adaptation(step_sizes: AnyArray) -> list[str]:
    distinct = np.unique(step_sizes)
    return [
        "Adaptation terminated",
        f"Step size = {distinct[0] if len(distinct) == 1 else np.nan}",
        "Diagonal elements of inverse mass matrix:",
        "nan",
    ]


def _is_ours(file: Path) -> bool:
    try:
        with file.open("rb") as stream:
            return stream.read(len(FIRST_WORDS)) == FIRST_WORDS.encode()
    except OSError:
        return False
