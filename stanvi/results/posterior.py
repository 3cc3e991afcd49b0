"""The result of `stanvi.sample` and of `Fit.refine`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from stanvi._typing import AnyArray
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit
from stanvi.results.table import Table
from stanvi.support.text import PathLike

if TYPE_CHECKING:
    import pandas as pd

_SOURCES = {
    "variational": "the variational fit",
    "resampled": "the variational fit, by importance resampling",
    "refined": "{chains} short Hamiltonian chains",
    "nuts": "{chains} chains of Stan's NUTS",
}


@dataclass(frozen=True)
class PosteriorDiagnostics:
    """How far to trust the draws, and what they cost, with the fit's share counted."""

    verdict: str  # "good", "approximate" or "unreliable"
    message: str  # why, and what to do next
    ending: str  # "finished", "timeout" or "interrupted"
    fit_error: float | None  # the fit's worst error against these draws; None if they are its own
    effective_size: float  # of the slowest parameter
    r_hat: float | None  # the largest; None without chains
    divergences: int
    stuck_chains: int
    gradient_evaluations: int
    seconds: float = field(compare=False)


class Posterior(Draws):
    """Draws from the posterior, by the cheapest method that could vouch for them.

    Attributes
    ----------
    method
        ``"variational"``, ``"resampled"``, ``"refined"`` or ``"nuts"``.
    fit
        The variational fit that it began with.
    diagnostics
        The verdict on these draws, and the cost of the whole.
    sample_stats
        Each draw's statistics under ArviZ's names, with shape (chains, draws).
    seed
        That of the chains.
    """

    def __init__(
        self,
        table: Table,
        statistics: Mapping[str, AnyArray],
        method: str,
        fit: Fit,
        diagnostics: PosteriorDiagnostics,
        seed: int,
    ) -> None:
        super().__init__(table, statistics)
        self.method, self.fit, self.diagnostics, self.seed = method, fit, diagnostics, seed
        self.sample_stats = {k: v.reshape(table.chains, -1) for k, v in statistics.items()}

    def summary(self, variables: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """As for a fit, with R-hat and the bulk effective size if the draws are from chains."""
        return self._summary(variables, with_mixing=self.diagnostics.r_hat is not None)

    def save(self, path: PathLike) -> None:
        """Writes netCDF that `stanvi.load` and ArviZ both open. It holds the fit too."""
        from stanvi.results.storage import save_posterior

        save_posterior(self, path)

    def __repr__(self) -> str:
        found, source = self.diagnostics, _SOURCES[self.method].format(chains=self._table.chains)
        lines = [
            f"{self.fit.info.model}: {len(self._table.values)} draws from {source}, "
            f"after {found.gradient_evaluations:,} gradients in all"
        ]
        if found.r_hat is not None:
            lines.append(
                f"Effective size at least {found.effective_size:,.0f}, R-hat at most "
                f"{found.r_hat:.3f}, {found.divergences} divergent"
            )
        if found.fit_error is not None:
            lines.append(f"The variational fit was up to {found.fit_error:.2f} sd from these draws")
        return "\n".join([*lines, f"Verdict: {found.verdict}. {found.message}"])

    def _attributes(self) -> dict[str, str | float]:
        found = {k: v for k, v in dataclasses.asdict(self.diagnostics).items() if v is not None}
        return found | {"model": self.fit.info.model, "method": self.method, "seed": str(self.seed)}
