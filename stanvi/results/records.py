"""What a result holds, as plain records. The public classes are thin shells around these."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from stanvi._typing import AnyArray
from stanvi.diagnose.diagnostics import Diagnostics, Doubts
from stanvi.diagnose.modes.masses import Mode, count_modes
from stanvi.diagnose.quantities import LOG_DENSITY
from stanvi.diagnose.verdict import about_modes
from stanvi.errors import listing
from stanvi.family.mixture import Distribution
from stanvi.optimize.settings import Start
from stanvi.refine.health import R_HAT, steps_of
from stanvi.refine.verdict import judge_chains
from stanvi.results.origin import Origin
from stanvi.results.table import Table
from stanvi.stan.language.names import as_declared, bracketed
from stanvi.support.html import Judged
from stanvi.support.stages import Stage

Attributes = dict[str, str | float]
_EFFECTIVE_A_CHAIN = 100
_SOURCES = {
    "variational": "the variational fit",
    "resampled": "the variational fit, by importance resampling",
    "refined": "{chains} Hamiltonian chains",
    "nuts": "{chains} chains of Stan's NUTS",
}
_RECOMPUTED = (
    "The parameters' draws are from the original data. All else was recomputed from them, "
    "for other data or another program."
)


@dataclass(frozen=True)
class FitInfo:
    """What was fitted, with every automatic choice as it was made.

    `rank` is a number of factors or ``"full"``, and `drivers` are the parameters on which q makes
    the others' spreads depend.
    """

    model: str
    engine: str
    optimizer: str
    copula: str
    transform: tuple[str, ...]
    rank: int | str
    drivers: tuple[str, ...]
    seed: int
    resampled: bool = False
    links: int = 0


@dataclass(frozen=True)
class PosteriorDiagnostics(Judged):
    """How far to trust the draws, and what they cost, with the fit's share counted."""

    verdict: str  # "good", "approximate" or "unreliable"
    message: str  # why, and what to do next
    ending: str  # "finished", "timeout" or "interrupted"
    fit_error: float | None  # the fit's worst error against these draws; None if they are its own
    effective_size: float  # the least of anything that is judged, in its bulk or a tail
    r_hat: float | None  # the largest; None without chains
    divergences: int
    stuck_chains: int
    gradient_evaluations: int
    seconds: float = field(compare=False)
    stages: tuple[Stage, ...] = field(default=(), repr=False, compare=False)  # the fit's come first
    judged: tuple[str, ...] = field(default=(), repr=False)  # the variables that are covered
    focus: tuple[str, ...] = field(default=(), repr=False)  # the same, if the user chose them

    @property
    def density_evaluations(self) -> int:
        return sum(stage.densities for stage in self.stages)


class Account(NamedTuple):
    """A result in words."""

    lines: list[str]
    verdict: str = ""
    message: str = ""

    def __str__(self) -> str:
        last = [f"Verdict: {self.verdict}. {self.message}"] if self.verdict else []
        return "\n".join([*self.lines, *last])


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    table: Table
    statistics: Mapping[str, AnyArray]  # one for each draw
    origin: Origin  # the model whose posterior the parameters' draws are from
    predictor: Origin | None = None  # the model of all other variables, if that is another
    modes: tuple[Mode, ...] = ()  # that the draws cover; none, if no second one is known

    @property
    def variational(self) -> "FitRecord | None":
        """The fit that it is, or began with."""
        return None

    @property
    def has_chains(self) -> bool:
        return True

    @property
    def may_lack_modes(self) -> bool:
        """Whether there are signs of modes that it has not weighed."""
        return bool(self.variational and self.variational.unweighed)

    @property
    def outputs(self) -> Origin:
        return self.predictor or self.origin

    def account(self) -> Account:
        lines, verdict, message = self._account()
        if self.predictor is None:
            return Account(lines, verdict, message)
        earlier = [f"For the original data, they were judged {verdict}. {message}"] * bool(verdict)
        return Account([_RECOMPUTED, *lines, *earlier])

    def warnings(self) -> list[str]:
        _, verdict, message = self._account()
        what = "fit" if self.variational is self else "result"
        if verdict not in ("good", ""):
            return [f"The {what} is {verdict}. {message}"]
        return [about_modes(self.modes)] if any(mode.copies > 1 for mode in self.modes) else []

    def attributes(self) -> Attributes:
        """For ArviZ."""
        raise NotImplementedError

    def _account(self) -> Account:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord(Record):
    member: Distribution
    diagnostics: Diagnostics
    doubts: Doubts
    info: FitInfo
    starts: Sequence[Start] = ()  # kept, though not saved, while chains may overrule its modes

    @property
    def variational(self) -> "FitRecord":
        return self

    @property
    def has_chains(self) -> bool:
        return False

    @property
    def unweighed(self) -> int:
        """How many modes were found that it leaves out, but for copies of its own."""
        return self.diagnostics.modes - count_modes(self.modes)

    def attributes(self) -> Attributes:
        found = dataclasses.asdict(self.info) | dataclasses.asdict(self.diagnostics)
        found["drivers"] = ", ".join(self.info.drivers)
        found["transform"] = "+".join(self.info.transform)
        found |= {"method": "variational", "seed": str(self.info.seed)}
        found["judged"] = ", ".join(self.diagnostics.judged)
        del found["elbo_trace"], found["seconds"], found["stages"], found["focus"]
        return {
            key: int(value) if isinstance(value, bool) else value for key, value in found.items()
        }

    def declared_drivers(self) -> list[str]:
        coordinates = self.origin.coordinates
        declared = as_declared(coordinates, self.table.columns) if self.info.drivers else []
        names = dict(zip(map(bracketed, coordinates), declared, strict=False))
        return list(dict.fromkeys(names[driver] for driver in self.info.drivers))

    def _account(self) -> Account:
        info, found = self.info, self.diagnostics
        rank = f"{info.rank} and {info.links:,} links" if info.links else info.rank
        ending = "converged" if found.converged else "not converged"
        form = f"{info.copula} copula"
        form = f"mixture of {len(self.modes)} {form}s" if len(self.modes) > 1 else form
        lines = [
            f"{info.model}: {len(self.table.values)} {'resampled ' * info.resampled}draws from a "
            f"{form} with {'+'.join(info.transform)} margins, rank {rank}",
            f"Drivers: {listing(self.declared_drivers()) or 'none'}",
            f"ELBO {found.elbo:.2f} +/- {found.elbo_se:.2f}, "
            f"{ending} after {found.gradient_evaluations:,} gradients and "
            f"{found.density_evaluations:,} densities",
            f"Judged: {listing(found.judged)}",
        ]
        return Account(lines, found.verdict, found.message)


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorRecord(Record):
    method: str
    fit: FitRecord
    diagnostics: PosteriorDiagnostics
    seed: int
    misses_a_tail: bool = False  # its chains are known to, so more draws can't simply be added

    @property
    def variational(self) -> FitRecord:
        return self.fit

    @property
    def has_chains(self) -> bool:
        return self.diagnostics.r_hat is not None

    def attributes(self) -> Attributes:
        found = {k: v for k, v in dataclasses.asdict(self.diagnostics).items() if v is not None}
        found["judged"] = ", ".join(self.diagnostics.judged)
        del found["stages"], found["focus"]
        return found | {"model": self.fit.info.model, "method": self.method, "seed": str(self.seed)}

    def _account(self) -> Account:
        found, source = self.diagnostics, _SOURCES[self.method].format(chains=self.table.chains)
        of_the_fit = self.fit.diagnostics.density_evaluations  # all that a file without stages has
        densities = max(found.density_evaluations, of_the_fit)
        lines = [
            f"{self.fit.info.model}: {len(self.table.values)} draws from {source}, "
            f"after {found.gradient_evaluations:,} gradients and {densities:,} densities in all"
        ]
        if found.r_hat is not None:
            lines.append(
                f"Effective size at least {found.effective_size:,.0f}, R-hat at most "
                f"{found.r_hat:.3f}, {found.divergences} divergent"
            )
        # A fit that was abandoned early says nothing of how near a finished one would be.
        if found.fit_error is not None and self.fit.diagnostics.converged:
            lines.append(f"The variational fit was up to {found.fit_error:.2f} sd from these draws")
        lines.append(f"Judged: {listing(found.judged)}")
        return Account(lines, found.verdict, found.message)


@dataclass(frozen=True, eq=False, kw_only=True)
class NutsRecord(Record):
    sampler: str
    gradient_evaluations: int
    seconds: float
    seed: int
    ending: str = "finished"  # or "timeout" or "interrupted", if draws are missing for that
    notes: tuple[str, ...] = ()  # warnings about its outputs

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def may_lack_modes(self) -> bool:
        return (self.diagnostics.r_hat or 1) > R_HAT[1]

    @cached_property
    def diagnostics(self) -> PosteriorDiagnostics:
        """By the rules for any chains, with Stan's own bar for the effective size."""
        table, log_densities = self.table, self.statistics["lp"][:, None]
        health = steps_of(table.only_parameters().values, self.statistics, table.chains)
        health = health.covering(table.values, table.labels, table.chains)
        health = health.covering(log_densities, [LOG_DENSITY], table.chains).settled()
        word, message = judge_chains(health, _EFFECTIVE_A_CHAIN * table.chains)
        if self.ending != "finished":
            word, message = _of_part(word, message, self.ending)
        mixing = health.effective_size, health.r_hat, health.divergences, health.stuck_chains
        costs, judged = (self.gradient_evaluations, self.seconds), (*table.variables, LOG_DENSITY)
        return PosteriorDiagnostics(word, message, self.ending, None, *mixing, *costs, (), judged)

    def attributes(self) -> Attributes:
        costs = {"gradient_evaluations": self.gradient_evaluations, "seconds": self.seconds}
        run = {"sampler": self.sampler, "seed": str(self.seed), "ending": self.ending}
        return {"method": "nuts", **run, **costs}

    def _account(self) -> Account:
        chains = self.table.chains
        line = (
            f"NUTS ({self.sampler}): {chains} chains of {len(self.table.values) // chains} draws, "
            f"{self.divergences} divergent, {self.gradient_evaluations:,} gradients"
        )
        return Account([line], self.diagnostics.verdict, self.diagnostics.message)


def _of_part(word: str, message: str, ending: str) -> tuple[str, str]:
    """The function returns the verdict on a run of NUTS that was cut short, which is never good."""
    cause = "It reached its timeout" if ending == "timeout" else "It was interrupted"
    cut = f"{cause}, so these are only the draws made by then."
    if word == "good":
        return "approximate", f"{cut} They mix well, but the slowest chains may be left out."
    return word, f"{cut} {message}"
