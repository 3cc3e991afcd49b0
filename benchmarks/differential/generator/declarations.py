"""Declarations of each type in the grammar, with each constraint."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.differential import syntax
from benchmarks.differential.generator.shapes import INT, REAL, Shape, inner_rank
from benchmarks.differential.generator.sites import (
    CHECKING,
    CONTAINER,
    DECLARING,
    EITHER,
    EVERYWHERE,
    RUNNING,
    Construct,
    Site,
    real_part,
)
from benchmarks.differential.generator.statements import weighed


class _Structure(NamedTuple):
    """A type with a constraint of its own."""

    sizes: tuple[str, ...]  # as a parameter may have them; the first are those of the examples
    formula: str  # of a valid value, from a number x and a vector v
    example: list[Any]


_STRUCTURES = {
    "ordered": _Structure(("3", "1", "0"), "cumulative_sum(exp({v})) - 2", [-0.4, 0.3, 1.1]),
    "positive_ordered": _Structure(("3", "1", "0"), "cumulative_sum(exp({v}))", [0.2, 0.3, 1.1]),
    "simplex": _Structure(("3", "1", "4"), "softmax({v})", [0.2, 0.5, 0.3]),
    "unit_vector": _Structure(("3", "2"), "exp({v}) / sqrt(dot_self(exp({v})))", [0.6, 0, -0.8]),
    "sum_to_zero_vector": _Structure(("3", "1", "4"), "{v} - mean({v})", [0.5, -0.75, 0.25]),
    "sum_to_zero_matrix": _Structure(
        ("3, 2", "2, 4", "1, 2"), "({v} - mean({v})) * [1, -1]", [[1, -1], [-3, 3], [2, -2]]
    ),
    "cholesky_factor_corr": _Structure(
        ("2", "1", "4"), "[[1, 0], [sin({x}), cos({x})]]", [[1, 0], [0.6, 0.8]]
    ),
    "cholesky_factor_cov": _Structure(
        ("3, 2", "3", "1"), "[[exp({x}), 0], [{x}, 2], [0.5, 1]]", [[1.5, 0], [-1, 0.8], [3, 2]]
    ),
    "corr_matrix": _Structure(
        ("2", "1", "4"), "[[1, 0.9 * {x}], [0.9 * {x}, 1]]", [[1, 0.3], [0.3, 1]]
    ),
    "cov_matrix": _Structure(("2", "1", "3"), "[[2, {x}], [{x}, 3]]", [[2, 0.3], [0.3, 1]]),
    "row_stochastic_matrix": _Structure(
        ("2, 3",), "[softmax({v})', [0.5, 0.5, 0]]", [[0.2, 0.5, 0.3], [1, 0, 0]]
    ),
    "column_stochastic_matrix": _Structure(
        ("3, 2",), "append_col(softmax({v}), [0.5, 0.5, 0]')", [[0.2, 1], [0.5, 0], [0.3, 0]]
    ),
}
_BOUNDS = "lower", "upper", "lower upper", "upper lower"
_SHIFTS = "offset", "multiplier", "offset multiplier", "multiplier offset"
_CONSTRAINING = *DECLARING, *CHECKING
_REAL_KINDS = "real", "real", "vector", "vector", "row_vector", "matrix"


def constructs() -> Iterator[Construct]:
    for name in syntax.signs(rule="type_name"):
        if name in _STRUCTURES:
            write, is_refused = partial(_structured, name), "stochastic" in name
            yield Construct(write, ("data", *CHECKING), CONTAINER)
            yield Construct(write, ("parameters",), CONTAINER * 2, False, is_refused)
        elif name != "void":
            forms = CONTAINER if inner_rank(name) else EITHER
            yield Construct(partial(_plain, name), EVERYWHERE, forms, True, "complex" in name)
    for names in (*_BOUNDS, *_SHIFTS):
        yield Construct(partial(_constrained, names.split(), "number"), _CONSTRAINING)
        yield Construct(partial(_constrained, names.split(), "container"), _CONSTRAINING, CONTAINER)
    for names in _BOUNDS[:3]:
        yield Construct(partial(_constrained, names.split(), "infinite"), _CONSTRAINING)
    yield Construct(_several, EVERYWHERE)
    yield Construct(_outdated, EVERYWHERE, CONTAINER)
    yield Construct(_moving_size, ("model", "functions"), CONTAINER, is_refused=True)
    yield Construct(_tuple, EVERYWHERE, is_refused=True)
    yield Construct(_unpacking, RUNNING, is_refused=True)


def _example(site: Site, shape: Shape) -> Any:
    """The function returns data from 0.2 to 0.8, or whole numbers from 1 to 3."""
    if shape.kind.startswith("complex"):
        return _example(site, Shape("real", (*shape.sizes, 2)))
    numbers = [site.pick(*range(20, 80)) for _ in range(int(np.prod(shape.sizes)))]
    values = np.reshape(numbers, shape.sizes)
    return (1 + values % 3 if shape.kind == "int" else values / 100).tolist()


def _observation(name: str, shape: Shape) -> str:
    if shape.kind.startswith("complex"):
        real = real_part(shape)
        return f"{{ {real.sized()} part = get_imag({name}); {weighed('part', real)} }}"
    return weighed(name, shape)


def _declared(site: Site, kind: str, shape: Shape, value: str, name: str = "") -> str:
    """The function returns a declaration, which has this value in a block that takes one."""
    name = name or site.name()
    if site.place == "data":
        site.additions.data.setdefault(name, _example(site, shape))
    rest = "" if site.place in DECLARING else f" = {value}"
    text = site.shown(f"{kind} {name}{rest};", _observation(name, shape))
    is_local = shape.kind == "int" and site.place in ("transformed parameters", "functions")
    return f"{{ {text} }}" if is_local else text


def _plain(kind: str, site: Site) -> str | None:
    shape = site.shape(kind)
    if site.place == "parameters" and kind == "int":
        return None
    sizes = [site.writer.size(site.scope, size) for size in shape.sizes if site.place == "model"]
    if site.place == site.source == "parameters":
        if "complex" in kind:
            return None
        kind = shape.sized(sizes, f"<upper={site.operand()}>")
        return _declared(site, kind, shape, "")
    given = shape._replace(kind="int") if kind == "real" and site.chance(0.3) else shape
    return _declared(site, shape.sized(sizes), shape, site.operand(given))


def _structured(kind: str, site: Site) -> str:
    """A few values break the type's constraint, which must then reject the point or the data."""
    structure, name = _STRUCTURES[kind], site.name()
    inner = np.shape(structure.example)
    element = Shape("vector" if len(inner) == 1 else "matrix", inner)
    sizes = structure.sizes[0]
    if site.place == "parameters":
        sizes = site.pick(sizes, *structure.sizes)
        inner = tuple(map(int, (sizes.split(",") * 2)[: len(inner)]))
    outer = site.pick((), (), (2,))
    shape = Shape(element.kind, (*outer, *inner))
    x, v = (f"tanh({site.operand(each)})" for each in (REAL, Shape("vector", (3,))))
    value = structure.formula.format(x=x, v=v)
    if site.place == "data":
        example = np.array(structure.example) - 2 * site.chance(0.03) * np.ones(inner).cumsum(-1)
        site.additions.data[name] = np.broadcast_to(example, shape.sizes).tolist()
    elif site.chance(0.2 if site.source == "parameters" else 0.03):
        value = f"({site.operand()} > 0.5678 ? {site.operand(element)} : {value})"
    value = f"rep_array({value}, 2)" if outer else value
    return _declared(site, "array[2] " * bool(outer) + f"{kind}[{sizes}]", shape, value, name)


def _constrained(names: list[str], bounds: str, site: Site) -> str:
    takes_integers = names[0] in _BOUNDS and bounds != "infinite"
    takes_integers &= not site.place.endswith("parameters")
    shape = site.shape(*_REAL_KINDS, *["int"] * takes_integers)
    number = INT if shape.kind == "int" else REAL
    texts = {}
    for place, (name, each) in enumerate(zip(names, site.mixed(len(names)), strict=True)):
        is_whole = bounds == "container" and (not place or site.chance(0.6))
        texts[name] = _bound(each, name, shape if is_whole else number)
    if bounds == "infinite":
        for name in site.pick(names, [site.pick(*names)]):
            texts[name] = _infinite(site, name, shape)
    value = site.positive(shape) if number == INT else f"inv_logit({site.operand(shape)})"
    if bounds == "container" and names[0] in _BOUNDS and site.chance(0.2):
        value = texts[names[0]]  # a value on its bound is valid
    listed = ", ".join(f"{name}={text}" for name, text in texts.items())
    return _declared(site, shape.sized(constraints=f"<{listed}>"), shape, value)


def _bound(site: Site, name: str, shape: Shape) -> str:
    """The function returns a bound that the values keep, but for a few that they may break."""
    if shape.kind == "int":
        sign, offset = ("-", 2) if name == "lower" else ("+", 2)
        return site.listed(shape, lambda: f"{offset} {sign} {site.positive(INT)}")
    if name == "multiplier":
        return site.positive(shape)
    operand = site.operand(shape)
    is_tight = site.chance(0.2 if site.source == "parameters" else 0.03)
    if name == "offset" or is_tight or (site.place == "parameters" and name == "lower"):
        return operand
    if site.place == "parameters":
        return f"exp(cosh({operand}))"
    return f"{'log_inv_logit' if name == 'lower' else 'cosh'}({operand})"


def _infinite(site: Site, name: str, shape: Shape) -> str:
    """The function returns a call, data or a choice that is infinite in all or some elements."""
    sign, word = (-1, "negative") if name == "lower" else (1, "positive")
    call = f"{word}_infinity()"
    if site.source == "parameters":
        return f"({site.condition()} ? {call} : {sign * 3.5})"
    if site.chance(0.3):
        return call
    shape = site.pick(shape, shape, REAL)
    values = np.resize([np.inf, 3.5], shape.sizes) * sign
    return site.datum(shape, values.tolist())


def _several(site: Site) -> str:
    """The function returns three names in one declaration. A later value uses an earlier one."""
    shape, names = site.shape(*_REAL_KINDS), [site.name() for _ in range(3)]
    observations = " ".join(weighed(name, shape) for name in names)
    if site.place in DECLARING:
        if site.place == "data":
            site.additions.data.update({name: _example(site, shape) for name in names})
        kind = shape.sized(constraints=f"<lower={_bound(site, 'lower', REAL)}>")
        return site.shown(f"{kind} {', '.join(names)};", observations)
    first, second, third = names
    listed = f"{first} = {site.operand(shape)}, {second}, {third} = sin({first})"
    return site.shown(f"{shape.sized()} {listed}; {second} = square({third});", observations)


def _outdated(site: Site) -> str:
    """The function returns arrays whose names ask for the syntax from before Stan 2.33."""
    kind, first, second = site.pick(*_REAL_KINDS), site.name("old"), site.name("old")
    shape = Shape(kind, (2, 3, 2)[: min(3, inner_rank(kind) + site.pick(1, 2))])
    bound = f"<upper={site.positive()} + 30>" * (site.place in _CONSTRAINING)
    text = _declared(site, shape.sized(constraints=bound), shape, site.operand(shape), first)
    if site.place in DECLARING:
        return text
    kind = shape.sized(constraints=bound)
    return f"{text} {kind} {second}; {second} = sin({first}); {weighed(second, shape)}"


def _moving_size(site: Site) -> str:
    size, name = site.name(), site.name("old")
    declarations = f"int {size} = {site.positive(INT)}; array[{size}] real {name};"
    return (
        f"{{ {declarations} {name} = rep_array({site.operand()}, {size}); total += sum({name}); }}"
    )


def _tuple(site: Site) -> str:
    shape, name = site.shape(*_REAL_KINDS), site.name()
    bound = f"<lower={_bound(site, 'lower', REAL)}>" * (site.place in _CONSTRAINING)
    kind = f"tuple({shape.sized()}, real{bound}, tuple(real,))"
    value = f"({site.operand(shape)}, {site.positive()}, (0.5,))"
    if site.place == "data":
        site.additions.data[name] = {"1": _example(site, shape), "2": 0.5, "3": {"1": 0.25}}
    rest = "" if site.place in DECLARING else f" = {value}"
    return site.shown(f"{kind} {name}{rest};", f"{weighed(f'{name}.1', shape)} total += {name}.2;")


def _unpacking(site: Site) -> str:
    shape, first, second = site.shape(*_REAL_KINDS), site.name(), site.name()
    assignment = f"({first}, {second}) = ({site.operand(shape)}, {site.operand()});"
    observations = f"{weighed(first, shape)} total += {second};"
    return f"{{ {shape.sized()} {first}; real {second}; {assignment} {observations} }}"
