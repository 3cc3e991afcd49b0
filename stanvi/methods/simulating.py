"""A program with no parameters, run as a simulator."""

import time
from dataclasses import dataclass, fields, replace

import numpy as np

from stanvi.errors import StanVIError
from stanvi.results.drawing.constraining import Constrainer, plan_table
from stanvi.results.origin import Origin
from stanvi.results.records import Account, NutsRecord, PosteriorDiagnostics
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.session import session
from stanvi.support.memory import explaining_lack_of_memory

SAMPLER = "fixed_param"  # Stan's name for it
_INDEPENDENT = "The program has no parameters, so these are independent simulations."


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(NutsRecord):
    """It is saved as a run of Stan's sampler is."""

    @property
    def diagnostics(self) -> PosteriorDiagnostics:
        size = float(len(self.table.values))
        return PosteriorDiagnostics(
            "good", _INDEPENDENT, "finished", None, size, None, 0, 0, 0, self.seconds
        )

    def _account(self) -> Account:
        name = self.origin.recipe.name if self.origin.recipe else "model"
        return Account([f"{name}: {len(self.table.values)} draws"], "good", _INDEPENDENT)


@explaining_lack_of_memory()
def simulated(
    whole: Loaded, seed: int, chains: int, draws: int, variables: Variables, threads: int | None
) -> tuple[Simulation, list[str]]:
    """So many `draws` in each chain, and what went wrong with them."""
    began, model, size = time.perf_counter(), whole.keeping(variables), chains * draws
    if not model.backend.columns:
        raise StanVIError(f"{model.name} has no parameters and no generated quantities to draw")
    table = plan_table(model, size, variables)
    with session(model.backend, threads) as target:
        constrainer = Constrainer(model.backend, target, table, np.random.default_rng(seed))
        table = replace(constrainer.table(np.zeros((size, 0))), chains=chains)
    record = Simulation(
        table=table,
        statistics={"lp": np.zeros(size), "diverging": np.zeros(size, dtype=bool)},
        origin=Origin.of(whole),
        sampler=SAMPLER,
        gradient_evaluations=0,
        seconds=time.perf_counter() - began,
        seed=seed,
    )
    return record, constrainer.notes(size)


def as_it_was(saved: NutsRecord) -> NutsRecord:
    own = {field.name: getattr(saved, field.name) for field in fields(saved)}
    return Simulation(**own) if saved.sampler == SAMPLER else saved
