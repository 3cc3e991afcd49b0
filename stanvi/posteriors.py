"""The results of `fit` and of `sample`."""

from typing import Any

from stanvi._typing import AnyArray
from stanvi.checked import Result
from stanvi.diagnose.diagnostics import Diagnostics
from stanvi.errors import StanVIError, warn, whole_number
from stanvi.family.approximation import Approximation
from stanvi.methods.options import options_from
from stanvi.methods.redrawing import redrawn, resampled
from stanvi.methods.refining import SAMPLE_DEFAULTS, go_on_from, variables_needed
from stanvi.results.draws import Names, by_chain, record_of
from stanvi.results.records import FitInfo, FitRecord, PosteriorDiagnostics, PosteriorRecord
from stanvi.stan.loaded import Loaded
from stanvi.stan.model import Model, opened
from stanvi.support.seeds import generator_for


class Fit(Result[FitRecord]):
    """Independent draws from a fitted approximation. Made by `stanvi.fit` and `stanvi.load`.

    Attributes
    ----------
    diagnostics
        The verdict, and the `Diagnostics` behind it.
    approximation
        The fitted distribution, on the unconstrained scale.
    info
        What was fitted: ``model``, ``engine``, ``optimizer``, ``copula``, ``transform``, ``rank``,
        ``links``, ``drivers``, ``seed`` and ``resampled``.
    """

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record)
        self.approximation = Approximation(record.member)
        self.diagnostics: Diagnostics = record.diagnostics
        self.info: FitInfo = record.info

    def redraw(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        variables: Names | None = None,
        model: Model | None = None,
    ) -> "Fit":
        """The same fit, with new draws. `model` is needed only if it had no Stan source."""
        count, rng = whole_number("draws", draws, 1), generator_for(seed)
        return _noted(*redrawn(self._record, self._loaded(model, variables), count, variables, rng))

    def resample(self, draws: int | None = None, *, seed: int | None = None) -> "Fit":
        """The fit with its draws chosen by Pareto-smoothed importance resampling.

        Where the weights can't be trusted, it warns and chooses among the draws evenly instead.
        """
        count = len(self._record.table.values) if draws is None else whole_number("draws", draws, 1)
        return _noted(*resampled(self._record, count, generator_for(seed)))

    def refine(self, *, model: Model | None = None, **options: Any) -> "Posterior":
        """Goes on from this fit as `stanvi.sample` would, and takes its options.

        `model` is needed only if the fit had no Stan source.
        """
        further = {name: options.pop(name, usual) for name, usual in SAMPLE_DEFAULTS.items()}
        data, engine = options.pop("data", None), options.pop("engine", None)
        chosen = options_from(options if data is None else {"inits": self, **options})
        loaded = opened(self._loaded(model, variables_needed(self._record, chosen)), data, engine)
        return posterior_from(*go_on_from(self._record, loaded, chosen, further), self)

    def create_inits(
        self, seed: int | None = None, chains: int = 4
    ) -> list[dict[str, Any]] | dict[str, Any]:
        """Draws of the parameters for CmdStanPy's ``inits=``: a dict for each chain, or for one."""
        count, table = whole_number("chains", chains, 1), self._record.table
        names = table.parameters or ()
        if count > len(table.values) or not set(names) <= set(table.variables):
            table = record_of(self.redraw(count, seed=seed, variables=names)).table
        rows = generator_for(seed).choice(len(table.values), count, replace=False)
        values = {name: table.variable(name) for name in names}
        inits = [{name: draws[row] for name, draws in values.items()} for row in rows]
        return inits[0] if count == 1 else inits

    def _loaded(self, given: Model | None, variables: Names | None) -> Loaded:
        if not (given is None or isinstance(given, Model)):
            raise StanVIError(f"model must be a stanvi.Model, not {type(given).__name__}")
        return self._record.origin.model(opened(given) if given else None, variables)


class Posterior(Result[PosteriorRecord]):
    """Draws by the cheapest method that could vouch for them. Made by `stanvi.sample`.

    Attributes
    ----------
    method
        ``"variational"``, ``"resampled"``, ``"refined"`` or ``"nuts"``.
    fit
        The variational `Fit` that it began with.
    diagnostics
        The ``verdict`` on these draws and its ``message``; ``effective_size``, ``r_hat``,
        ``divergences`` and ``stuck_chains``; what was ``judged``, and the ``focus``; the
        ``fit_error``; and the ``ending``,
        ``gradient_evaluations``, ``density_evaluations``, ``seconds`` and ``stages`` of the whole.
    seed
        That of the chains.
    """

    def __init__(self, record: PosteriorRecord, fit: Fit | None = None) -> None:
        super().__init__(record)
        self.fit = fit if fit and record_of(fit) is record.fit else Fit(record.fit)
        self.diagnostics: PosteriorDiagnostics = record.diagnostics
        self.method, self.seed = record.method, record.seed

    @property
    def sample_stats(self) -> dict[str, AnyArray]:
        """Each draw's statistics under ArviZ's names, with shape (chains, draws)."""
        return by_chain(self._record)


def fit_behind(result: Any) -> Fit | None:
    """From which a fit to other data can begin."""
    if isinstance(result, Posterior):
        return result.fit if result.fit.diagnostics.converged else None
    return result if isinstance(result, Fit) else None


def posterior_from(record: PosteriorRecord, notes: list[str], fit: Fit | None = None) -> Posterior:
    for note in notes:
        warn(note)
    return Posterior(record, fit)


def _noted(record: FitRecord, notes: list[str]) -> Fit:
    for note in notes:
        warn(note)
    return Fit(record)
