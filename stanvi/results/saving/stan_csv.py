"""A fit's draws as a Stan CSV file."""

import numpy as np

from stanvi._version import __version__
from stanvi.errors import StanVIError, listing
from stanvi.results.records import FitRecord
from stanvi.results.saving.files import replacing
from stanvi.support.text import PathLike

SIGNATURE = "Draws from a variational approximation by stanvi"


def write_csv(fit: FitRecord, path: PathLike) -> None:
    table = fit.table
    if missing := [name for name in table.parameters or () if name not in table.variables]:
        raise StanVIError(
            f"CmdStan needs every parameter, and this fit did not keep {listing(missing)}; "
            "redraw() makes draws of them all"
        )
    comments = [
        f"{SIGNATURE} {__version__}. Not MCMC.",
        "log_p__ is the model's log density and log_g__ the approximation's, both unconstrained.",
        *str(fit.account()).splitlines(),
    ]
    header = ",".join(["lp__", "log_p__", "log_g__", *table.columns])
    log_p, log_q = fit.statistics["log_p"], fit.statistics["log_q"]
    with replacing(path) as stream:
        stream.write("".join([*(f"# {line}\n" for line in comments), header, "\n"]).encode())
        for densities, row in zip(
            np.column_stack([log_p, log_p, log_q]), table.values, strict=True
        ):
            stream.write(f"{','.join(map(repr, densities.tolist() + row.tolist()))}\n".encode())
