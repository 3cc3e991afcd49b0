"""Variational inference for any Stan program."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from stanvi._version import __version__ as __version__
from stanvi.errors import StanVIError, StanVIWarning

if _TYPE_CHECKING:
    from stanvi import examples
    from stanvi.applications.correlation import CorrelationFit, fit_correlation
    from stanvi.checking.evidence import Evidence
    from stanvi.checking.score import Score
    from stanvi.diagnose.diagnostics import Diagnostics
    from stanvi.family.approximation import Approximation
    from stanvi.fitting import fit
    from stanvi.many import fit_many
    from stanvi.nuts_fit import NutsFit, nuts
    from stanvi.posteriors import Fit, Posterior
    from stanvi.reference.comparison import Comparison, compare
    from stanvi.sampling import sample
    from stanvi.saved import load
    from stanvi.stan.model import Model

__all__ = [
    "Approximation",
    "Comparison",
    "CorrelationFit",
    "Diagnostics",
    "Evidence",
    "Fit",
    "Model",
    "NutsFit",
    "Posterior",
    "Score",
    "StanVIError",
    "StanVIWarning",
    "compare",
    "examples",
    "fit",
    "fit_correlation",
    "fit_many",
    "load",
    "nuts",
    "sample",
]

# Each is imported on first use, so that `import stanvi` and `stanvi --help` are instant.
_HOMES = {
    "Approximation": "family.approximation",
    "Comparison": "reference.comparison",
    "CorrelationFit": "applications.correlation",
    "Diagnostics": "diagnose.diagnostics",
    "Evidence": "checking.evidence",
    "Fit": "posteriors",
    "Model": "stan.model",
    "NutsFit": "nuts_fit",
    "Posterior": "posteriors",
    "Score": "checking.score",
    "compare": "reference.comparison",
    "fit": "fitting",
    "fit_correlation": "applications.correlation",
    "fit_many": "many",
    "load": "saved",
    "nuts": "nuts_fit",
    "sample": "sampling",
}


def __getattr__(name: str) -> object:
    if name == "examples":
        return _import_module("stanvi.examples")
    if name not in _HOMES:
        raise AttributeError(f"module 'stanvi' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(f"stanvi.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
