"""Draws as Stan CSV: in one file, or in a folder with a file for each chain."""

import os
from pathlib import Path

import numpy as np

from stanvi._typing import AnyArray
from stanvi._version import __version__
from stanvi.errors import StanVIError, listing
from stanvi.results.records import FitRecord, Record
from stanvi.results.saving.chain_files import write_chains
from stanvi.results.saving.files import replacing
from stanvi.support.text import PathLike

SIGNATURE = "Draws from a variational approximation by stanvi"


def write_csv(record: Record, path: PathLike) -> list[Path]:
    place, table = Path(path).expanduser(), record.table
    is_folder = place.is_dir() or str(path).endswith(("/", os.sep))
    if is_folder or not (place.suffix or place.exists()):
        return write_chains(record, path)
    missing = [name for name in table.parameters or () if name not in table.variables]
    if missing and isinstance(record, FitRecord):
        raise StanVIError(
            f"CmdStan needs every parameter, and this fit did not keep {listing(missing)}; "
            "redraw() makes draws of them all"
        )
    write_draws(record, path)
    return [place]


def write_draws(record: Record, path: PathLike) -> None:
    """Whatever variables were kept. Chains follow each other, with their number in a column."""
    table, statistics = record.table, record.statistics
    own: dict[str, AnyArray]
    if record.has_chains:
        comments = [f"Draws from Markov chains by stanvi {__version__}."]
        chain = np.repeat(np.arange(table.chains) + 1, len(table.values) // table.chains)
        own = {"lp__": statistics["lp"], "chain__": chain, "divergent__": statistics["diverging"]}
    else:
        comments = [
            f"{SIGNATURE} {__version__}. Not MCMC.",
            "log_p__ is the model's log density and log_g__ the approximation's, both "
            "unconstrained.",
        ]
        log_p = statistics["log_p"]
        own = {"lp__": log_p, "log_p__": log_p, "log_g__": statistics["log_q"]}
    comments += str(record.account()).splitlines()
    header = ",".join([*own, *table.columns])
    with replacing(path) as stream:
        stream.write("".join([*(f"# {line}\n" for line in comments), header, "\n"]).encode())
        for first, row in zip(np.column_stack(list(own.values())), table.values, strict=True):
            stream.write(f"{','.join(map(repr, first.tolist() + row.tolist()))}\n".encode())
