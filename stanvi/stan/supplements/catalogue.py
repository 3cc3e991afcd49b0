"""The functions in this folder's Stan files, each with all the overloads that Stan's own has."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from itertools import product
from typing import NamedTuple

from stanvi.stan.language import tree as t
from stanvi.stan.passes.building import parsed
from stanvi.stan.passes.functions import mentioned_in

PREFIX = "stanvi_"
# The files keep to one layout, so that only what a program needs of them has to be parsed.
_DEFINITION = re.compile(rf"^(\S[^(\n]*) {PREFIX}(\w+)\(([^\n]*)\) \{{$.*?^\}}", re.M | re.S)
_SEQUENCES = "vector", "row_vector", "array[] real"
_OF_ANY_SEQUENCE = re.compile(
    r"add_jacobian|log_mix|quantile|^norm|^prod|distance$|multi_student_t|glm_rng|form_diag"
)


class _Function(NamedTuple):
    result: str
    name: str  # without the prefix
    kinds: tuple[str, ...]  # of its arguments
    text: str


def is_supplied(name: str) -> bool:
    return name in _catalogue()


def definitions(names: Iterable[str]) -> list[t.Function]:
    """Of these, and of all that they call."""
    found, waiting = dict[str, list[t.Function]](), set(names)
    while waiting := waiting - set(found):
        name = min(waiting)
        found[name] = _with_overloads(name)
        called = (
            each.removeprefix(PREFIX) for each in mentioned_in(*found[name]) if PREFIX in each
        )
        waiting |= set(filter(is_supplied, called))
    return [function for own in found.values() for function in own]


@cache
def _catalogue() -> dict[str, list[_Function]]:
    found: dict[str, list[_Function]] = {}
    for file in sorted(files(__package__).iterdir(), key=str):
        code = file.read_text("utf-8") if file.name.endswith(".stan") else ""
        for match in _DEFINITION.finditer(code):
            result, name, arguments = match.groups()
            kinds = tuple(argument.rpartition(" ")[0] for argument in arguments.split(", "))
            found.setdefault(name, []).append(_Function(result, name, kinds, match[0]))
    return found


@cache
def _with_overloads(name: str) -> list[t.Function]:
    return parsed(" ".join(own.text for own in (*_catalogue()[name], *_generated(name))))


def _generated(name: str) -> Iterator[_Function]:
    own = _catalogue()[name]
    if name.startswith("gp_"):
        yield from _simpler_covariances(own[0])
    elif _OF_ANY_SEQUENCE.search(name):
        for function in own:
            yield from _any_sequence(function)
    elif name.endswith("_rng") and {own[0].result, *own[0].kinds} <= {"real", "int"}:
        yield from _vectorised(own[0])


def _overload(base: _Function, kinds: Iterable[str], passed: Iterable[str]) -> _Function:
    """Its arguments are x0, x1 and so on, and it calls `base` with the expressions `passed`."""
    body = f"return {PREFIX}{base.name}({', '.join(passed)});"
    return _defined(base.result, base.name, kinds, body)


def _defined(result: str, name: str, kinds: Iterable[str], body: str) -> _Function:
    own = tuple(kinds)
    arguments = ", ".join(f"{kind} x{k}" for k, kind in enumerate(own))
    return _Function(result, name, own, f"{result} {PREFIX}{name}({arguments}) {{ {body} }}")


def _any_sequence(base: _Function) -> Iterator[_Function]:
    choices = [_SEQUENCES if kind == "vector" else [kind] for kind in base.kinds]
    for kinds in list(product(*choices))[1:]:
        pairs = enumerate(zip(kinds, base.kinds, strict=True))
        yield _overload(
            base, kinds, (f"x{k}" if a == b else f"to_vector(x{k})" for k, (a, b) in pairs)
        )


def _vectorised(base: _Function) -> Iterator[_Function]:
    choices = [
        ("int", "array[] int") if kind == "int" else ("real", *_SEQUENCES) for kind in base.kinds
    ]
    for kinds in list(product(*choices))[1:]:
        passed = [
            f"x{k}" if kind in ("int", "real") else f"x{k}[n]" for k, kind in enumerate(kinds)
        ]
        size, *others = (f"size({each[:-3]})" for each in passed if each.endswith("]"))
        mismatch = f'reject("the arguments of {base.name} must match in size");'
        checks = "".join(f"if ({other} != {size}) {mismatch}" for other in others)
        loop = f"for (n in 1 : {size}) draws[n] = {PREFIX}{base.name}({', '.join(passed)});"
        body = f"array[{size}] {base.result} draws; {checks} {loop} return draws;"
        yield _defined(f"array[] {base.result}", base.name, kinds, body)


def _simpler_covariances(base: _Function) -> Iterator[_Function]:
    for point, sets in product(("array[] vector", "array[] real"), (2, 1)):
        points = [f"x{k}" if "vector" in point else f"{PREFIX}points(x{k})" for k in (0, sets - 1)]
        kinds = (*[point] * sets, *base.kinds[2:])
        passed = [*points, *(f"x{k}" for k in range(sets, len(kinds)))]
        if kinds != base.kinds and ("vector" in point or kinds[-1] == "real"):
            yield _overload(base, kinds, passed)
        if kinds[-1] != "real":
            scales = f"rep_array({passed[-1]}, {'rows(x0[1])' if 'vector' in point else 1})"
            yield _overload(base, (*kinds[:-1], "real"), [*passed[:-1], scales])
