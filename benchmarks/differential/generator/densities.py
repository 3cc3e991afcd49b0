"""Statements that add to the target or read it: `~` with each truncation, `+=` and `target()`."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from benchmarks.differential import syntax
from benchmarks.differential.generator.shapes import INT, REAL, Shape
from benchmarks.differential.generator.sites import NUMBER, WITH_TARGET, Construct, Site


class _Distribution(NamedTuple):
    name: str
    variate: str  # "real", "positive" or "count"
    arguments: tuple[str, ...] = ()  # the same words, "chance" or "trials"


_CONTINUOUS = (
    *[_Distribution("normal", "real", ("real", "positive"))] * 3,
    _Distribution("std_normal", "real"),
    _Distribution("student_t", "real", ("positive", "real", "positive")),
    _Distribution("cauchy", "real", ("real", "positive")),
    _Distribution("logistic", "real", ("real", "positive")),
    _Distribution("lognormal", "positive", ("real", "positive")),
    _Distribution("exponential", "positive", ("positive",)),
    _Distribution("weibull", "positive", ("positive", "positive")),
    _Distribution("gamma", "positive", ("positive", "positive")),
)
_DISCRETE = (
    *[_Distribution("poisson", "count", ("positive",))] * 2,
    _Distribution("binomial", "count", ("trials", "chance")),
    _Distribution("neg_binomial_2", "count", ("positive", "positive")),
)
_USERS = (
    _Distribution("gaussian", "real", ("real", "positive")),
    _Distribution("counted", "count", ("positive",)),
)


def constructs() -> Iterator[Construct]:
    truncations = [each for each in syntax.productions() if each.rule == "truncation"]
    sides = [
        (each.symbols[2] == "expression", each.symbols[-2] == "expression") for each in truncations
    ]
    for family in (_CONTINUOUS, _CONTINUOUS, _DISCRETE, _DISCRETE, _USERS):
        for bounded in (None, *sides):
            yield Construct(partial(_tilde, family, bounded), WITH_TARGET)
    yield Construct(partial(_increment, "target"), WITH_TARGET)
    yield Construct(partial(_increment, "jacobian"), ("transformed parameters", "_jacobian"))
    yield Construct(_unnormalised, WITH_TARGET[:1])
    yield Construct(_target, (*WITH_TARGET, "transformed parameters"), NUMBER, has_operands=False)


def _repeated_in_a_branch(site: Site, statement: str) -> str:
    """A term of data is a constant, which shows only if it is added at some points and not all."""
    is_repeated = site.source == "data" or (site.source and site.chance(0.2))
    return f"{statement} if (mu > 0) {statement}" if is_repeated else statement


def _argument(site: Site, role: str, shape: Shape) -> str:
    if role in ("count", "trials"):
        shape = shape._replace(kind="int")
        if role == "trials":
            return site.listed(shape, lambda: site.pick("7", "9"))
    if role == "chance":
        return f"inv_logit({site.operand(shape)})"
    if role == "real":
        return site.operand(shape) if site.source else f"tanh({site.operand(shape)})"
    return site.positive(shape)


def _limit(site: Site, role: str, is_upper: bool) -> str:
    """The function returns a bound that the variate keeps, but for a few that it may break."""
    if site.chance(0.06):
        return site.positive(INT if role == "count" else REAL)
    if role == "count":
        plain = site.pick("3", "5") if is_upper else site.pick("0", "1")
        varied = f"{site.positive(INT)} + 2" if is_upper else f"{site.positive(INT)} > 1"
        return varied if site.chance(0.3) else plain
    if site.chance(0.25) and site.source != "parameters":
        infinity = "positive_infinity()" if is_upper else "negative_infinity()"
        least = "0" if role == "positive" else site.pick("-3", "-2.9", infinity)
        return site.pick("3", "3.5", infinity) if is_upper else least
    if is_upper:
        return f"2.75 + 0.2 * {site.positive()}"
    return f"0.1 * {site.positive()}" if role == "positive" else f"-1.5 - {site.positive()}"


def _tilde(family: tuple[_Distribution, ...], bounded: tuple[bool, bool] | None, site: Site) -> str:
    """Any of the variate, the arguments and the bounds may be what has parameters."""
    distribution = site.pick(*family)
    roles = distribution.variate, *distribution.arguments
    size, are_containers = site.pick(3, 3, 3, 3, 2, 2, 1), [False] * len(roles)
    while any(are_containers) != site.is_container:
        are_containers = [site.chance(0.5 if place else 0.8) for place in range(len(roles))]
    shapes = [
        Shape(site.pick("vector", "vector", "row_vector", "real"), (size,))
        if is_container
        else REAL
        for is_container in are_containers
    ]
    *sites, lower, upper = site.mixed(len(roles) + 2)
    varying = [k for k, role in enumerate(roles) if role not in ("count", "trials")]
    if distribution.variate == "count" or not (bounded and all(bounded)):
        sites[site.pick(*varying)] = site
    if distribution.variate == "count" and site.chance(0.85):
        sites[0], lower, upper = [site.of_data] * 3
    variate, *arguments = map(_argument, sites, roles, shapes)
    name = _defined(site, distribution, shapes) if family is _USERS else distribution.name
    truncation = ""
    if bounded:
        least = _limit(lower, roles[0], is_upper=False) if bounded[0] else ""
        most = _limit(upper, roles[0], is_upper=True) if bounded[1] else ""
        truncation = f" T[{least}, {most}]"
    return _repeated_in_a_branch(site, f"{variate} ~ {name}({', '.join(arguments)}){truncation};")


def _defined(site: Site, distribution: _Distribution, shapes: list[Shape]) -> str:
    """The function defines a distribution and its tails for these shapes, and returns its name."""
    name, is_count = site.name(distribution.name), distribution.variate == "count"
    number = INT if is_count else REAL
    variate = shapes[0]._replace(kind="int") if is_count else shapes[0]
    declared = ", ".join(f"{shape.unsized} x{k}" for k, shape in enumerate(shapes[1:]))
    given = ", ".join(f"x{k}" for k in range(len(shapes) - 1))
    library, density = ("poisson", "lpmf") if is_count else ("normal", "lpdf")
    inner = site.pick(density, density.replace("lp", "lup"))
    numbers = ", ".join(f"real x{k}" for k in range(len(shapes) - 1))
    forms = [(density, inner, variate, declared)]
    for arguments in dict.fromkeys([declared, numbers]):  # stanc asks for one, and calls the other
        forms += [(tail, tail, number, arguments) for tail in ("lcdf", "lccdf")]
    site.additions.functions += [
        f"real {name}_{suffix}({shape.unsized} x, {arguments}) "
        f"{{ return {library}_{called}(x | {given}); }}"
        for suffix, called, shape, arguments in forms
    ]
    return name


def _increment(sink: str, site: Site) -> str:
    return _repeated_in_a_branch(site, f"{sink} += {site.operand(site.shape())};")


def _unnormalised(site: Site) -> str:
    shape = Shape("vector", (3,)) if site.is_container else REAL
    variate, location, scale = site.mixed(3)
    arguments = f"{variate.operand(shape)} | {location.operand()}, {scale.positive()}"
    return _repeated_in_a_branch(site, f"target += normal_lupdf({arguments});")


def _target(site: Site) -> str:
    return "total += 0.1 * target();"
