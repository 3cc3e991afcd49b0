"""`load`: a saved result, as the kind of result that it was."""

from stanvi.methods.simulating import as_it_was
from stanvi.nuts_fit import NutsFit
from stanvi.posteriors import Fit, Posterior
from stanvi.results.records import FitRecord, NutsRecord, PosteriorRecord
from stanvi.results.saving.storage import read
from stanvi.support.text import PathLike


def load(path: PathLike) -> Fit | Posterior | NutsFit:
    """Opens a saved result of `fit`, `sample` or `nuts`. Nothing in the file is run."""
    record = read(path)
    if isinstance(record, FitRecord):
        return Fit(record)
    if isinstance(record, PosteriorRecord):
        return Posterior(record)
    assert isinstance(record, NutsRecord)
    return NutsFit(as_it_was(record))
