"""Operators, indices, literals and calls.

The operators are those of the grammar, and stanc says which operands each of them takes.
"""

import re
from collections.abc import Iterator
from functools import cache, partial
from itertools import product

from benchmarks.differential import syntax
from benchmarks.differential.generator.shapes import DATA, INT, PARAMETERS, REAL, Shape, inner_rank
from benchmarks.differential.generator.sites import (
    CONTAINER,
    EVERYWHERE,
    NUMBER,
    RUNNING,
    Construct,
    Site,
)
from benchmarks.differential.generator.statements import weighed

_TYPES = (
    *("int", "real", "vector", "row_vector", "matrix"),
    *("array[] int", "array[] real", "array[,] real", "array[] vector"),
)
_DIVIDING = "/", "./", "%", "%/%", "/=", "./="
_OF_MATRICES = "*", "/", "\\", "*=", "/="
_NUMBERS = "12", "1_000", "0", "2.", ".25", "0.1_5", "3e-1", "1.5E+1", "2.e0", ".5e1", "1e0_1"
_RANGES = "{first} : {last}", "{first} : ", " : {last}", " : ", " "


def constructs() -> Iterator[Construct]:
    templates = [f"{{}} {sign} {{}}" for sign in syntax.signs(alias="binary")]
    templates += [f"{sign}{{}}" for sign in syntax.signs(alias="unary")]
    for template in (*templates, "{}'"):
        yield Construct(partial(_operation, template), EVERYWHERE, _forms(template))
    for sign in syntax.signs(rule="assigning"):
        yield Construct(partial(_assignment, sign), RUNNING, _forms(f"{{}} {sign} {{}};"))
    for write in (_conditional, _row, _array, _library_call, _users_call, _density_call):
        yield Construct(write, EVERYWHERE)
    yield Construct(_density_of_one_argument, EVERYWHERE)
    yield Construct(_deep_array, EVERYWHERE, CONTAINER)
    yield Construct(_chain, EVERYWHERE, NUMBER * 2)
    yield Construct(_literals, EVERYWHERE, NUMBER, has_operands=False)
    for is_assigned, places in ((False, EVERYWHERE), (True, RUNNING)):
        yield Construct(partial(_indexing, "single", is_assigned), places)
        for form in ("multiple", *_RANGES):
            yield Construct(partial(_indexing, form, is_assigned), places, CONTAINER)
    yield Construct(_moving_slice, RUNNING, CONTAINER, is_refused=True)
    yield Construct(_imaginary, EVERYWHERE, NUMBER, has_operands=False, is_refused=True)
    yield Construct(_tuples, EVERYWHERE, is_refused=True)


@cache
def _signatures(template: str) -> dict[tuple[str, ...], str]:
    """The function returns the result's type for each choice of operands that stanc accepts."""
    found = {}
    for types in product(_TYPES, repeat=template.count("{}")):
        arguments = ", ".join(f"{kind} x{k}" for k, kind in enumerate(types))
        head = f"functions {{ void f({arguments}) {{"
        if template.endswith(";"):
            local = f"{_shape_of(types[0], [2, 2, 2]).sized()} y; {template.format('y', 'x1')}"
            result = syntax.type_at(f"{head} {local} print(", "y", "); } }")
        else:
            result = syntax.type_at(f"{head} print(", f"({template.format('x0', 'x1')})", "); } }")
        if result:
            found[types] = result
    return found


def _forms(template: str) -> list[bool]:
    """An operator with many choices of containers is written more often."""
    are_containers = [_has_container(types) for types in _signatures(template)]
    return [False] * (not all(are_containers)) + [True] * min(sum(are_containers), 2)


def _has_container(types: tuple[str, ...]) -> bool:
    return not set(types) <= {"int", "real"}


def _shape_of(kind: str, sizes: list[int]) -> Shape:
    commas, name = re.fullmatch(r"(?:array\[(,*)\] )?(\w+)", kind).groups()
    return Shape(
        name, tuple(sizes[: inner_rank(name) + (0 if commas is None else len(commas) + 1)])
    )


def _shapes(site: Site, template: str, sign: str) -> list[Shape]:
    """The function returns shapes that fit together: of the operands, and then of the result."""
    signatures = _signatures(template)
    types = site.pick(*(t for t in signatures if _has_container(t) == site.is_container))
    rows, inner, columns = (site.pick(1, 2, 2, 3, 3) for _ in range(3))
    kinds = [*types, signatures[types]]
    if sign == "'":
        shape = _shape_of(kinds[0], [rows, columns])
        return [shape, _shape_of(kinds[1], shape.sizes[::-1])]
    if sign not in _OF_MATRICES or {"int", "real"} & set(types):
        return [_shape_of(kind, [rows, columns]) for kind in kinds]
    rows, columns = inner if sign == "\\" else rows, columns if sign in "*\\" else inner
    inner = 1 if types == ("vector", "row_vector") else inner
    sides = [rows, inner], [inner, columns], [rows, columns]
    return [
        _shape_of(kind, sizes[kind == "row_vector" :])
        for kind, sizes in zip(kinds, sides, strict=True)
    ]


def _operand(site: Site, shape: Shape, sign: str, side: int) -> str:
    """The function returns an operand at which the operator is finite."""
    if shape.kind == "matrix" and (sign, side) in (("\\", 0), ("/", 1), ("/=", 1)):
        return f"add_diag(tanh({site.operand(shape)}), 4)"
    if (sign in _DIVIDING and side) or (sign in ("^", ".^") and not side):
        return site.positive(shape)
    if shape == INT and site.chance(0.4):
        return f"({site.operand(INT)} - {site.pick(1, 2, 7)})"
    return site.operand(shape) if site.source else f"({_bounded(site, shape)})"


def _bounded(site: Site, shape: Shape) -> str:
    return site.positive(shape) if shape.kind == "int" else f"tanh({site.operand(shape)})"


def _operation(template: str, site: Site) -> str:
    sign = template.replace("{}", "").strip()
    *shapes, result = _shapes(site, template, sign)
    sites = site.mixed(len(shapes))
    operands = [_operand(sites[side], shape, sign, side) for side, shape in enumerate(shapes)]
    return site.observed(template.format(*operands), result)


def _assignment(sign: str, site: Site) -> str:
    """The target is a variable or an array's element, and the value may be the target itself."""
    left, right, _ = _shapes(site, f"{{}} {sign} {{}};", sign)
    name, (first, second) = site.name(), site.mixed(2) if sign != "=" else (site, site)
    start, value = _operand(first, left, sign, 0), _operand(second, right, sign, 1)
    declared, target = left, name
    if site.chance(0.4) and not (site.scope.function and left.outer):
        declared, target = Shape(left.kind, (2, *left.sizes)), f"{name}[{site.pick(1, 2)}]"
        start = f"{{{start}, {start}}}"
    again = f"{target} {sign} {target};" * (left == right and sign not in _DIVIDING)
    statements = f"{target} {sign} {value}; {site.pick('', '', again)}"
    return f"{{ {declared.sized()} {name} = {start}; {statements} {weighed(name, declared)} }}"


def _chain(site: Site) -> str:
    """The function returns operators without parentheses, so that their precedence decides."""
    shape = site.pick(REAL, INT)
    signs = [s for s in syntax.signs(alias="binary") if _signatures(f"{{}} {s} {{}}")]
    while True:
        text = site.pick("", "", "-", "+") + site.positive(shape)
        for sign in site.writer.rng.sample(signs, 3):
            prefix = site.pick("", "", "-", "!" if sign in ("+", "*", "&&") else "+")
            number = site.pick("2", "3") if shape == INT else f"1.{site.pick(*range(11, 99))}7"
            text += f" {sign} {prefix}{number}"
        if site.chance(0.3):
            text = f"{site.condition()} ? {text} : {site.condition()} ? 2 : 3 + 1"
        probe = re.sub(r"[A-Za-z]\w*", "x", text)
        is_safe = not re.search(r"[/%] [-+]?\d %/%|\^.*\^", probe)  # from a division by zero
        if is_safe and _is_valid(site, text):
            return site.observed(text, REAL)


def _is_valid(site: Site, expression: str) -> bool:
    variables = {v.name: v for v in (*DATA, *PARAMETERS, *site.scope.variables)}.values()
    arguments = ", ".join(f"{v.shape.unsized} {v.name}" for v in variables)
    headers = "".join(
        f"{f.result.unsized} {f.name}("
        f"{', '.join(f'{shape.unsized} x{k}' for k, shape in enumerate(f.arguments))});"
        for f in site.scope.functions
        if f.result
    )
    before = f"functions {{ {headers} void probe({arguments}) {{ print("
    return bool(syntax.type_at(before, f"({expression})", "); } }"))


def _conditional(site: Site) -> str:
    shape, (test, then, otherwise) = site.shape(), site.mixed(3)
    other = INT if shape == REAL and site.chance(0.5) else shape  # which is promoted
    arms = site.writer.rng.sample([then.operand(shape), otherwise.operand(other)], 2)
    if not (site.scope.function and shape.sizes):
        return site.observed(f"{test.condition()} ? {arms[0]} : {arms[1]}", shape)
    first, second = site.name(), site.name()  # Stan's C++ can't mix arguments' types in the arms
    chosen = site.observed(f"{test.condition()} ? {first} : {second}", shape)
    return f"{{ {shape.sized()} {first} = {arms[0]}, {second} = {arms[1]}; {chosen} }}"


def _row(site: Site) -> str:
    count, columns = site.pick(1, 2, 3), site.pick(2, 3)
    row = Shape("row_vector", (columns,))
    shapes = [row if site.is_container else site.pick(REAL, REAL, INT) for _ in range(count)]
    items = ", ".join(map(Site.operand, site.mixed(count), shapes))
    shape = Shape("matrix", (count, columns)) if site.is_container else Shape(row.kind, (count,))
    return site.observed(f"[{items}]", shape)


def _array(site: Site) -> str:
    count, shape = site.pick(1, 2, 3), site.shape()
    while site.scope.function and shape.outer:  # Stan's C++ can't mix the types of such arrays
        shape = site.shape()
    promoted = shape._replace(kind="int") if shape.kind == "real" else shape
    shapes = [shape, *(site.pick(shape, promoted) for _ in range(count - 1))]
    items = ", ".join(map(Site.operand, site.mixed(count), site.writer.rng.sample(shapes, count)))
    return site.observed(f"{{{items}}}", Shape(shape.kind, (count, *shape.sizes)))


def _literals(site: Site) -> str:
    whole, decimal, scientific = _NUMBERS[:3], _NUMBERS[3:6], _NUMBERS[6:]
    terms = [f"sin({site.pick(*numbers)})" for numbers in (whole, decimal, scientific)]
    terms += ["sin(1_2)", "7 / 2", "num_elements([])", "sum(append_col([], [.5]))", "pi()"]
    return site.observed(" + ".join(terms), REAL)


def _library_call(site: Site) -> str:
    shape = site.shape("real", "vector", "matrix")
    return site.observed(f"{site.pick('sin', 'square')}(({site.operand(shape)}))", shape)


def _deep_array(site: Site) -> str:
    return _users_call(site, Shape(site.pick("int", "real"), (2, 1, 2)))


def _users_call(site: Site, shape: Shape | None = None) -> str:
    """The function may be declared first, take `data`, be overloaded or promote its argument."""
    shape, name = shape or site.shape(), site.name("g")
    qualifier = "data " * (site.source == "data" and not site.scope.function and site.chance(0.5))
    taken = shape._replace(kind="real") if shape.kind == "int" and site.chance(0.5) else shape
    header = f"real {name}({qualifier}{taken.unsized} {site.name('old')}, real by)"
    argument = re.search(r"old\d+", header)[0]
    definitions = [
        f"{header} {{ real total = by; {weighed(argument, taken)} return total; }}",
        f"real {name}() {{ return 0.25; }}",
    ]
    call = f"{name}({site.operand(shape)}, {name}())"
    if site.chance(0.4):
        caller = header.replace(name, f"{name}_first")
        definitions.insert(0, f"{header}; {caller} {{ return {name}({argument}, 2 * by); }}")
        call = call.replace(name, f"{name}_first", 1)
    site.additions.functions += definitions
    return site.observed(call, REAL)


def _density_call(site: Site) -> str:
    shape = Shape(site.pick("vector", "row_vector", "real"), (3,)) if site.is_container else REAL
    variate, location, scale = site.mixed(3)
    name = site.pick("normal", "logistic") + site.pick("_lpdf", "_lpdf", "_cdf", "_lcdf", "_lccdf")
    arguments = location.operand(site.pick(REAL, shape)), scale.positive(site.pick(REAL, shape))
    return site.observed(f"{name}(tanh({variate.operand(shape)}) | {', '.join(arguments)})", REAL)


def _density_of_one_argument(site: Site) -> str:
    shape = Shape("vector", (3,)) if site.is_container else REAL
    operand = site.operand(shape)
    return site.observed(f"std_normal_lpdf({operand} | ) - 2 * std_normal_lpdf({operand})", REAL)


def _indexing(form: str, is_assigned: bool, site: Site) -> str:
    """One dimension has an index of this form. For a single one, parameters may choose it."""
    kind = site.pick("real", "int", "vector", "vector", "row_vector", "matrix", "matrix")
    rank = max(inner_rank(kind), 1) + site.chance(0.3) + (form == "single" and site.is_container)
    shape = Shape(kind, tuple(site.pick(2, 3, 3) for _ in range(min(rank, 3))))
    chosen = site.pick(*range(len(shape.sizes) - (form == "single" and site.is_container)))
    indices, kept = [], []
    for place, size in enumerate(shape.sizes):
        other = site.pick("single", "single", "multiple", *_RANGES)
        if form == "single" and place == len(shape.sizes) - 1:
            other = " : "
        spelling = form if place == chosen else other if site.is_container else "single"
        index, count = _index(site, spelling, size)
        indices.append(index)
        kept.append(count)
    while len(indices) > chosen + 1 and indices[-1].strip() in ("", ":") and site.chance(0.7):
        indices.pop()
    text, result = f"[{', '.join(indices)}]", shape.indexed(kept)
    if not is_assigned:
        return site.observed(re.sub(r"^(.*\W)$", r"(\1)", site.operand(shape)) + text, result)
    name = site.name()
    start = f"{shape.sized()} {name} = {site.operand(shape)};"
    sign = "=" if result.outer else site.pick("=", "=", "+=")
    return f"{{ {start} {name}{text} {sign} {site.operand(result)}; {weighed(name, shape)} }}"


def _index(site: Site, form: str, size: int) -> tuple[str, int | None]:
    """The function returns an index, and how many elements it keeps unless it is single."""

    def single() -> str:
        if site.source == "parameters" and site.chance(0.2):
            return f"1 + ({site.condition()})"
        return named(site.pick(*range(1, size + 1)))

    def named(number: int) -> str:
        return site.pick(str(number), ("on", "M", "N")[number - 1]) if site.source else str(number)

    if form == "single":
        return single(), None
    if form == "multiple":
        if site.source and site.chance(0.5):
            return ("pick", 2) if size == 3 else ("group", 3)
        count = site.pick(1, 2, 3)
        return site.listed(Shape("int", (count,)), single), count
    first = site.pick(*range(1, size + 1)) if "first" in form else 1
    last = site.pick(*range(first, size + 1)) if "last" in form else size
    return form.format(first=named(first), last=named(last)), last - first + 1


def _moving_slice(site: Site) -> str:
    vector, end = site.operand(Shape("vector", (3,))), site.positive(INT)
    form = site.pick(*_RANGES[:3]).format(first=end, last=end)
    return site.observed(f"sum(({vector})[{form}])", REAL)


def _imaginary(site: Site) -> str:
    return site.observed(f"(1 + 2i) * {site.pick('.5i', '1e-1i', '3.i')}", Shape("complex"))


def _tuples(site: Site) -> str:
    shape, name = site.shape(), site.name("g")
    members = f"tuple({shape.unsized}, real, int)"
    site.additions.functions.append(
        f"tuple({shape.unsized},) {name}({members} x) "
        f"{{ tuple({shape.sized()},) first; first.1 = x.1; return first; }}"
    )
    alone = f"({site.operand(shape)},).1"
    return site.observed(f"{name}(({alone}, {site.operand()}, 2)).1", shape)
