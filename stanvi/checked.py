"""The checks that every kind of result has."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy.typing as npt

from stanvi.checking.subject import Subject
from stanvi.checking.verdicts import Checked
from stanvi.errors import warn
from stanvi.methods.executing import check_executor
from stanvi.results.draws import Draws
from stanvi.results.records import Record
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.seeds import generator_for

if TYPE_CHECKING:
    from stanvi.checking.evidence import Evidence
    from stanvi.checking.score import Score

_Record = TypeVar("_Record", bound=Record)
_Checked = TypeVar("_Checked", bound=Checked)


class Result(Draws[_Record]):
    """A check that isn't "good" comes with a `StanVIWarning`. Those of a `Fit` stay variational.
    Those of any other result run chains where a fit won't do."""

    @explaining_lack_of_memory()
    def loo(
        self,
        *,
        seed: int | None = None,
        log_likelihood: str = "log_lik",
        max_refits: int = 100,
        executor: Any = None,
        timeout: float | None = None,
        progress: bool | None = None,
    ) -> "Score":
        """Leave-one-out cross-validation: by PSIS, and by a refit wherever its weights fail.

        Beyond `max_refits`, only the worst are refitted. The other options are those of `kfold`.
        """
        from stanvi.checking.validation import run_loo

        check_executor(executor)
        subject = Subject(self._record, generator_for(seed), timeout)
        return _told("score", run_loo(subject, log_likelihood, max_refits, executor, progress))

    @explaining_lack_of_memory()
    def kfold(
        self,
        folds: int | npt.ArrayLike = 10,
        *,
        seed: int | None = None,
        log_likelihood: str = "log_lik",
        executor: Any = None,
        timeout: float | None = None,
        progress: bool | None = None,
    ) -> "Score":
        """Cross-validation by a refit for each fold, on the program as it is.

        Parameters
        ----------
        folds
            How many to draw at random, or a label for each observation. Those with the same label
            are left out together.
        seed
            The same seed gives two models the same random folds.
        log_likelihood
            The variable that has each observation's term of the likelihood.
        executor
            As for `fit_many`. By default, a process for each core where that pays.
        timeout
            In seconds. Then, as at Ctrl-C, the refits that have finished are kept, and the other
            observations are scored by importance sampling. The verdict says so.
        """
        from stanvi.checking.validation import run_kfold

        check_executor(executor)
        subject = Subject(self._record, generator_for(seed), timeout)
        return _told("score", run_kfold(subject, folds, log_likelihood, executor, progress))

    @explaining_lack_of_memory()
    def log_evidence(
        self, *, seed: int | None = None, draws: int = 10_000, progress: bool | None = None
    ) -> "Evidence":
        """The log marginal likelihood, from so many `draws` of the variational fit.

        It counts the constants that ``~`` drops, and warns of priors that aren't normalised.
        """
        from stanvi.checking.evidence import run_evidence

        subject = Subject(self._record, generator_for(seed))
        return _told("evidence", run_evidence(subject, draws, progress))


def _told(what: str, check: _Checked) -> _Checked:
    if check.verdict != "good":
        warn(f"The {what} is {check.verdict}. {check.message}")
    return check
