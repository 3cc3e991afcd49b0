"""Each draw's log prior density, a parameter at a time, for power-scaling."""

from collections.abc import Sequence

from stanvi._typing import Array
from stanvi.errors import StanVIError, listing
from stanvi.results.quantities import points_of
from stanvi.results.records import Record
from stanvi.terms.priors import Priors
from stanvi.terms.reading import Terms
from stanvi.terms.rewriting import program_of


def log_priors(record: Record, names: Sequence[str] | None) -> dict[str, Array]:
    """Of these parameters, or else of all whose priors depend on no others."""
    model = record.origin.model(variables=())
    program = program_of(model, "log_prior")
    priors = Priors(terms := Terms(model))
    names = priors.outermost() if names is None else names
    if (unseen := [name for name in names if not priors.of.get(name)]) or not names:
        raise StanVIError(
            f"log_prior: {program.label} gives no distribution for "
            f"{listing(unseen) or 'any parameter'} as declared. Compute the log prior in a "
            "variable, and name that"
        )
    values = terms.values(points_of(record.table, model))[1]
    return {name: values[:, priors.of[name]].sum(axis=1) for name in names}
