"""A fit's draws as a Stan CSV file."""

import numpy as np

import stanvi
from stanvi.errors import StanVIError, listing
from stanvi.results.files import replacing
from stanvi.results.fit import Fit
from stanvi.support.text import PathLike


def write_csv(fit: Fit, path: PathLike) -> None:
    table = fit._table
    if missing := [name for name in table.parameters or () if name not in table.variables]:
        raise StanVIError(
            f"CmdStan needs every parameter, and this fit did not keep {listing(missing)}; "
            "redraw() makes draws of them all"
        )
    comments = [
        f"Draws from a variational approximation by stanvi {stanvi.__version__}. Not MCMC.",
        "log_p__ is the model's log density and log_g__ the approximation's, both unconstrained.",
        *str(fit).splitlines(),
    ]
    header = ",".join(["lp__", "log_p__", "log_g__", *table.columns])
    log_p, log_q = fit._statistics["log_p"], fit._statistics["log_q"]
    with replacing(path) as stream:
        stream.write("".join([*(f"# {line}\n" for line in comments), header, "\n"]).encode())
        for densities, row in zip(
            np.column_stack([log_p, log_p, log_q]), table.values, strict=True
        ):
            stream.write(f"{','.join(map(repr, densities.tolist() + row.tolist()))}\n".encode())
