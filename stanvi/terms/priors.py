"""Which of the target's terms are priors, and whether they integrate to one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError, listing
from stanvi.stan.language import tree as t
from stanvi.stan.language.names import variable_of
from stanvi.stan.language.writing import written
from stanvi.stan.passes import building as b
from stanvi.terms.reading import Term, Terms
from stanvi.terms.rewriting import program_of

_POSITIVE = (
    "lognormal chi_square inv_chi_square scaled_inv_chi_square exponential gamma inv_gamma weibull "
    "frechet rayleigh loglogistic"
)
_SUPPORTS = dict.fromkeys(_POSITIVE.split(), ("0", None)) | {
    "beta": ("0", "1"),
    "beta_proportion": ("0", "1"),
}
# The distributions that are on the same set as each constrained type.
_ON_THE_TYPE = {
    "simplex": ("dirichlet",),
    "corr_matrix": ("lkj_corr",),
    "cholesky_factor_corr": ("lkj_corr_cholesky",),
    "cov_matrix": ("wishart", "inv_wishart"),
    "cholesky_factor_cov": ("wishart_cholesky", "inv_wishart_cholesky"),
}
_PLAIN, _ORDERED = ("real", "vector", "row_vector", "matrix"), ("ordered", "positive_ordered")
_SLIGHT = 0.005  # in the log evidence
_SURE = 3.0  # standard errors, within which a constant is taken to make up for a rejected share


class Rejected(NamedTuple):
    """The part of its priors that a program rejects. The numbers are NaN if they are unknown."""

    share: float
    se: float
    said: str


class Priors:
    def __init__(self, terms: Terms) -> None:
        self._terms, backend = terms, terms.model.backend
        self._place = program_of(terms.model, "this").place
        names = [variable_of(column) for column in backend.columns[: backend.parameter_count]]
        self._sizes = dict(zip(*np.unique(names, return_counts=True), strict=True))
        declared = (own for own in terms.tree.block("parameters") if isinstance(own, t.Declare))
        self._types = {own.name: own.type for own in declared if own.name in self._sizes}
        # For each parameter, the places of the terms that are densities of it or of its parts.
        self.of: dict[str, list[int]] = {name: [] for name in self._types}
        for place, term in enumerate(terms.terms):
            if (name := term.variable) in self.of:
                self.of[name].append(place)

    def outermost(self) -> list[str]:
        """The parameters whose priors depend on no others."""
        given = {
            name: [own for place in places for own in self._density(place).arguments[1:]]
            for name, places in self.of.items()
            if places
        }
        return [name for name, own in given.items() if not any(map(self._terms.may_vary, own))]

    def faults(
        self, points: Array, rejected_of: Callable[[list[int]], Rejected | None]
    ) -> list[str]:
        """Why the priors may not integrate to one. `points` are a few draws of the posterior.

        `rejected_of` samples the terms at some places, and so is asked only of proper priors.
        """
        places = [place for each in self.of.values() for place in each]
        sizes = dict(zip(places, self._terms.sizes(points[0])[places], strict=True))
        missing = list(self._missing(sizes))
        rejected = None if missing else rejected_of(places)
        return [*missing, *self._cut_off(points, sizes, rejected), *self._of_functions()]

    def _density(self, place: int) -> t.Call:
        return self._terms.terms[place].densities[0]

    def _type_at(self, place: int, name: str) -> t.Type:
        """The method returns the declared type of what a prior is of, which may be in a tuple."""
        declared = self._types[name]
        parts = t.found_in(t.Projection, self._density(place).arguments[0])
        for part in reversed([part for part in parts if t.variable_in(part) == name]):
            declared = declared.members[int(part.member.lstrip(".")) - 1]
        return declared

    def _missing(self, sizes: dict[int, float]) -> Iterator[str]:
        flat, unclear = list[str](), list[str]()
        counts = {name: round(sum(map(sizes.__getitem__, at))) for name, at in self.of.items()}
        terms, functions = self._terms.terms, {own.name for own in self._terms.tree.functions}
        calls = t.found_in(t.Call, self._terms.tree)
        hidden = t.names_in(*(own for own in calls if own.name in functions and "_lp" in own.name))
        for term in terms:
            hidden |= set() if term.variable else self._terms.sources(*term.subjects) or set()
        for name, size in self._sizes.items():
            if counts[name] > size:
                yield f"{name} has more than one prior, and their product isn't normalised."
            elif counts[name] < size and not self._is_uniform(name):
                own = name if not counts[name] else f"part of {name}"
                (unclear if name in hidden else flat).append(own)
        if flat:
            yield (
                f"There is no prior on {listing(flat)}. A flat prior is improper or isn't "
                "normalised, so the evidence has an arbitrary constant in it."
            )
        if unclear:
            yield (
                f"No distribution is given for {listing(unclear)} as declared. The evidence holds "
                "only if what the program adds instead is a normalised prior, with its Jacobian."
            )

    def _is_uniform(self, name: str) -> bool:
        """Whether a flat prior on it has a mass of one."""
        lower, upper = _texts(_bounds(self._types[name]))
        with suppress(ValueError, TypeError):
            return float(upper or "") - float(lower or "") == 1
        return False

    def _cut_off(
        self, points: Array, sizes: dict[int, float], rejected: Rejected | None
    ) -> Iterator[str]:
        cut = {p: name for name, places in self.of.items() for p in places if self._is_cut(p, name)}
        cut = {place: name for place, name in cut.items() if sizes[place]}  # and so is reached
        if not (cut or rejected):
            return
        share, error, said = rejected or Rejected(0.0, 0.0, "")
        amount, logs = "", self._log_masses(cut, points)
        if logs is not None and share < 1:
            lost = logs.sum(axis=1) + np.log1p(-share)
            families = {_family(self._density(place)) for place in (sizes if rejected else cut)}
            mends = [self._may_mend(term, families) for term in self._terms.terms]
            left = lost + self._terms.values(points)[1][:, mends].sum(axis=1)
            noise = _SURE * error / (1 - share)
            if np.abs(lost).max() < _SLIGHT or np.abs(left).max() < _SLIGHT + noise < -lost.min():
                return
            matters = np.abs(logs).max(axis=0, initial=0) * len(cut) > _SLIGHT
            cut = {place: cut[place] for place in compress(cut, matters)}
            if np.ptp(left) < _SLIGHT:
                size = f"about {abs(left[0]):.2g}" if rejected else f"{abs(left[0]):.2f}"
                side = "low" if left[0] < 0 else "high"
                amount = f", which leaves the log evidence {size} too {side}"
        if cut:
            yield (
                f"The prior on {listing(dict.fromkeys(cut.values()))} is cut off by the declared "
                f"constraints and isn't normalised{amount}. For a bound, add a truncation such as "
                "T[0, ]."
            )
        if rejected and not (cut and share < _SLIGHT):
            part = f"rejects about {share:.0%}" if share >= 0 else "may reject a part"
            yield (
                f"The model {part} of the prior, which is cut off there and isn't "
                f"normalised{amount * (not cut)}. Subtract the log of the share that is left from "
                f"the target. {said}"
            )

    def _log_masses(self, cut: dict[int, str], points: Array) -> Array | None:
        """A column for each of these priors, with its log mass within the declared constraints.
        None unless all are known."""
        if not cut:
            return np.zeros((len(points), 0))
        masses = {place: self._log_mass(place, name) for place, name in cut.items()}
        if len(known := {place: mass for place, mass in masses.items() if mass}) == len(cut):
            with suppress(StanVIError):
                return Terms(self._terms.model, known).values(points)[1][:, list(cut)]
        return None

    def _may_mend(self, term: Term, families: set[str]) -> bool:
        """Whether it may be there to normalise a prior: a number, or a tail of such a prior."""
        calls = {own.name for own in t.found_in(t.Call, term.expression)}
        tails = {f"{family}_{end}" for family in families for end in ("lcdf", "lccdf", "cdf")}
        if term.densities or calls & tails:
            return not (term.densities or term.is_of_data)
        return not term.varies and self._terms.sources(term.expression) is not None

    def _is_cut(self, place: int, name: str) -> bool:
        declared, density = self._type_at(place, name), self._density(place)
        family, truncation = _family(density), self._terms.terms[place].truncation
        if any(own.name == density.name for own in self._terms.tree.functions):
            return False  # the user's own density is taken at its word
        if declared.name not in _PLAIN:
            return family not in _ON_THE_TYPE.get(declared.name, ())
        support: Sequence[str | None] = _SUPPORTS.get(family, (None, None))
        if family == "uniform":
            support = _texts(density.arguments[1:])
        elif family.startswith("pareto"):
            support = _texts([density.arguments[1], None])
        ends = _texts([truncation.first, truncation.last] if truncation else [None, None])
        triples = zip(_texts(_bounds(declared)), support, ends, strict=True)
        return any(bound not in (None, natural, end) for bound, natural, end in triples)

    def _log_mass(self, place: int, name: str) -> t.Expression | None:
        """Of the prior within the constraints, summed over its elements, where that is simple."""
        declared, density = self._type_at(place, name), self._density(place)
        (variate, *given), (lower, upper) = density.arguments, _bounds(declared)
        kinds, size = self._terms.kinds, self._terms.size_of(density.arguments[0])
        is_alike = not any(kinds.of(own).rank for own in given)
        ends = filter(None, (lower, upper))
        if self._terms.terms[place].truncation or any(kinds.of(own).rank for own in ends):
            return None

        def tail(end: str, at: t.Expression) -> t.Expression:
            return b.call(f"{_family(density)}_{end}", at, *given)

        if declared.name in _ORDERED and is_alike and isinstance(variate, t.Name):
            orders = t.Unary("-", b.call("lgamma", t.Binary(size, "+", b.ONE)))
            if declared.name == "ordered" or _family(density) in _SUPPORTS:
                return orders
            return t.Binary(orders, "+", t.Binary(size, "*", tail("lccdf", b.ZERO)))
        if declared.name not in _PLAIN:
            return None
        if lower and upper:
            mass: t.Expression = b.call("log_diff_exp", tail("lcdf", upper), tail("lcdf", lower))
            return t.Binary(size, "*", mass) if is_alike else None
        mass = tail("lccdf", lower) if lower else tail("lcdf", upper or b.ZERO)
        return t.Binary(size, "*", mass) if is_alike else mass

    def _of_functions(self) -> Iterator[str]:
        """As a soft constraint on a sum is."""
        for term in self._terms.terms:
            if term.densities and not term.variable:
                sources = self._terms.sources(*term.subjects)
                if sources and sources <= {name for name, own in self.of.items() if own}:
                    yield (
                        f"The density at {self._place(term.line)} is of a function of "
                        f"{listing(sorted(sources))}. If it is a second prior, the product of the "
                        "two isn't normalised."
                    )


def _family(density: t.Call) -> str:
    return density.name.rpartition("_")[0]


def _bounds(declared: t.Type) -> list[t.Expression | None]:
    given = {own.name: own.value for own in declared.constraints}
    return [given.get("lower"), given.get("upper")]


def _texts(ends: Sequence[t.Expression | None]) -> list[str | None]:
    return [written(own).removesuffix(".0") if own else None for own in ends]
