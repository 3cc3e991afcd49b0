"""The functions in this folder's Stan files, each with all the overloads that Stan's own has."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from itertools import product
from typing import NamedTuple

from stanvi.stan.language.syntax import blank_comments, blocks

PREFIX = "stanvi_"
_WRITTEN, _PLAIN = f"{PREFIX}written_", f"{PREFIX}plain_"
_SEQUENCES = "vector", "row_vector", "array[] real"
_OF_ANY_SEQUENCE = re.compile(
    r"add_jacobian|log_mix|quantile|^norm|^prod|distance$|multi_student_t|glm_rng"
)


class Function(NamedTuple):
    result: str
    name: str  # without the prefix
    kinds: tuple[str, ...]  # of its arguments
    text: str


def is_supplied(name: str) -> bool:
    return name in _catalogue()


def signature(name: str) -> Function:
    return _catalogue()[name][0]


def definitions(names: Iterable[str]) -> str:
    """Of these, and of all that they call."""
    texts, waiting = dict[str, str](), set(names)
    while waiting := waiting - set(texts):
        name = min(waiting)
        texts[name] = _with_overloads(name)
        waiting |= set(filter(is_supplied, re.findall(rf"\b{PREFIX}(\w+)", texts[name])))
    return "\n".join(texts.values())


@cache
def _catalogue() -> dict[str, list[Function]]:
    found: dict[str, list[Function]] = {}
    for file in sorted(files(__package__).iterdir(), key=str):
        code = file.read_text("utf-8") if file.name.endswith(".stan") else ""
        for header, body in blocks(blank_comments(code)).items():
            result, name, arguments = re.findall(rf"(.*) {PREFIX}(\w+)\((.*)\)", header)[0]
            kinds = tuple(argument.rpartition(" ")[0] for argument in arguments.split(", "))
            text = f"{header} {{{code[body]}}}"
            found.setdefault(name, []).append(Function(result, name, kinds, text))
    return found


def _with_overloads(name: str) -> str:
    """Stan takes a call from one overload to another for recursion, which the engine can't run.
    So the generated ones call copies of those that are written, and these copies of the plain."""
    own, texts = f"{PREFIX}{name}(", [function.text for function in _generated(name)]
    is_called, is_nested = bool(texts), any(f.text.count(own) > 1 for f in _catalogue()[name])
    for function in _catalogue()[name]:
        result, _, rest = function.text.partition(own)
        prefixes = [PREFIX, *[_WRITTEN] * is_called, *[_PLAIN] * (is_nested and own not in rest)]
        rest = rest.replace(own, f"{_PLAIN}{name}(")
        texts += [f"{result}{prefix}{name}({rest}" for prefix in prefixes]
    return "\n".join(texts)


def _generated(name: str) -> Iterator[Function]:
    own = _catalogue()[name]
    if name.startswith("gp_"):
        yield from _simpler_covariances(own[0])
    elif _OF_ANY_SEQUENCE.search(name):
        for function in own:
            yield from _any_sequence(function)
    elif name.endswith("_rng") and {own[0].result, *own[0].kinds} <= {"real", "int"}:
        yield from _vectorised(own[0])


def _overload(base: Function, kinds: Iterable[str], passed: Iterable[str]) -> Function:
    """Its arguments are x0, x1 and so on, and it calls `base` with the expressions `passed`."""
    body = f"return {_WRITTEN}{base.name}({', '.join(passed)});"
    return _defined(base.result, base.name, kinds, body)


def _defined(result: str, name: str, kinds: Iterable[str], body: str) -> Function:
    own = tuple(kinds)
    arguments = ", ".join(f"{kind} x{k}" for k, kind in enumerate(own))
    return Function(result, name, own, f"{result} {PREFIX}{name}({arguments}) {{ {body} }}")


def _any_sequence(base: Function) -> Iterator[Function]:
    choices = [_SEQUENCES if kind == "vector" else [kind] for kind in base.kinds]
    for kinds in list(product(*choices))[1:]:
        pairs = enumerate(zip(kinds, base.kinds, strict=True))
        yield _overload(
            base, kinds, (f"x{k}" if a == b else f"to_vector(x{k})" for k, (a, b) in pairs)
        )


def _vectorised(base: Function) -> Iterator[Function]:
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
        loop = f"for (n in 1 : {size}) draws[n] = {_WRITTEN}{base.name}({', '.join(passed)});"
        body = f"array[{size}] {base.result} draws; {checks} {loop} return draws;"
        yield _defined(f"array[] {base.result}", base.name, kinds, body)


def _simpler_covariances(base: Function) -> Iterator[Function]:
    for point, sets in product(("array[] vector", "array[] real"), (2, 1)):
        points = [f"x{k}" if "vector" in point else f"{PREFIX}points(x{k})" for k in (0, sets - 1)]
        kinds = (*[point] * sets, *base.kinds[2:])
        passed = [*points, *(f"x{k}" for k in range(sets, len(kinds)))]
        if kinds != base.kinds and ("vector" in point or kinds[-1] == "real"):
            yield _overload(base, kinds, passed)
        if kinds[-1] != "real":
            scales = f"rep_array({passed[-1]}, {'rows(x0[1])' if 'vector' in point else 1})"
            yield _overload(base, (*kinds[:-1], "real"), [*passed[:-1], scales])
