"""Random statements and functions, which nest loops, jumps and recursion."""

import re
from dataclasses import replace

from benchmarks.differential.generator.expressions import Expressions
from benchmarks.differential.generator.shapes import (
    DATA,
    INT,
    REAL,
    Scope,
    Shape,
    Signature,
    Variable,
)

# Few, so that functions and sibling blocks reuse them. Some are also a function's or a global's.
_NAMES = ["a", "b", "i", "j", "k", "x", "gamma", "s", "t", "w", "mu", "y", "N", "beta"]
_OUTPUT_BLOCKS = "transformed parameters", "generated quantities"
_DEEPEST = 3  # levels of nesting, beyond which programs grow too long to compile quickly
_LONG = 40  # steps, which is more than the engine unrolls


class Statements(Expressions):
    def construct(self, scope: Scope) -> str | None:
        """The method returns one of the grammar's constructs, which a subclass knows of."""
        raise NotImplementedError

    def _name(self, scope: Scope) -> str:
        free = [name for name in _NAMES if name not in {v.name for v in scope.variables}]
        return self.rng.choice(free[:8]) if free else f"v{len(scope.variables)}"

    def function(self, outer: Scope, number: int) -> tuple[Signature, str]:
        suffix = self.rng.choices(["", outer.effects, "_lpdf"], [5, 5, outer.has_target])[0]
        is_void = self.chance({"_lp": 0.6, "": 0.05}.get(suffix, 0))
        result = (
            None if is_void else REAL if suffix == "_lpdf" or self.chance(0.3) else self.shape()
        )
        is_recursive = suffix != "_lpdf" and self.chance(0.15)
        shapes = [REAL, *(self.shape() for _ in range(self.rng.randint(1, 2)))]
        names = self.rng.sample(_NAMES, len(shapes))
        variables = [Variable("depth", INT)] * is_recursive + list(map(Variable, names, shapes))
        if all(len(f.arguments) != len(variables) for f in outer.functions) and self.chance(0.3):
            number = 0  # an overload, if the suffixes match
        signature = Signature(
            f"f{number}{suffix}", result, tuple(v.shape for v in variables), is_recursive
        )
        effects = suffix if suffix == outer.effects else ""
        scope = Scope(variables, outer.functions, effects, effects == "_lp", signature, depth=1)
        scope = replace(scope, has_total=result == REAL)
        arguments = ", ".join(f"{v.shape.unsized} {v.name}" for v in variables)
        lines = ["real total = 0;"] * scope.has_total
        lines += [self.declaration(scope) for _ in range(self.rng.randint(0, 2))]
        if is_recursive:
            self.may_draw = True
            lines.append(f"if (depth < 1) {self._return(scope)}")
            self.may_draw = True
            again = self.call(scope, signature, 1)
            lines.append(self.declaration(scope, "", result, again) if result else f"{again};")
        lines += [self.statement(scope) for _ in range(self.rng.randint(0, 2))]
        lines += [self._return(scope) if result else self._density(scope) or self._rejection(scope)]
        return (
            signature,
            f"{result.unsized if result else 'void'} {signature.name}({arguments}) {braced(lines)}",
        )

    def statement(self, scope: Scope) -> str:
        self.may_draw, nests = True, scope.depth < _DEEPEST
        voids = [f for f in scope.functions if not f.result]
        return self.first_of(
            (7, lambda: self._assignment(scope)),
            (4 * scope.has_total, lambda: self.construct(scope)),
            (1.5 * (scope.depth > 0), lambda: self.declaration(scope)),
            (3, lambda: self._density(scope)),
            (2 * bool(voids), lambda: self.void_call(scope, self.rng.choice(voids)) or None),
            (0.1, lambda: self._rejection(scope)),
            (3 * nests, lambda: self._branch(scope)),
            (3 * nests, lambda: self._counted_loop(scope)),
            (1 * (scope.depth < 2 and not scope.in_loop), lambda: self._long_loop(scope)),
            (1 * nests, lambda: self._each_loop(scope)),
            (1.2 * nests, lambda: self._while_loop(scope)),
            (0.5 * nests, lambda: self.body(scope.nested())),
            (
                2.5,
                lambda: (
                    (jump := self._jump(scope)) and f"if ({self._fresh_condition(scope)}) {jump}"
                ),
            ),
        )

    def body(self, scope: Scope, *first: str, may_jump: bool = False) -> str:
        lines = [*first, *(self.statement(scope) for _ in range(self.rng.choice([1, 1, 2, 2, 3])))]
        jump = self._jump(scope) if self.chance(0.3 if may_jump else 0.05) else None
        return braced([*lines, jump or ""])

    def _jump(self, scope: Scope) -> str | None:
        kinds = ["break;", "continue;"] * scope.in_loop + ["return"] * bool(scope.function)
        kind = self.rng.choice(kinds) if kinds else None
        return self._return(scope) if kind == "return" else kind

    def _return(self, scope: Scope) -> str:
        self.may_draw, result = True, scope.function.result
        if not result:
            return "return;"
        value = "total + " * scope.has_total + self.of(scope, result)
        words = re.findall(r"\w+", value)
        given = [v for v in scope.variables if not v.is_mutable and v.shape.kind != "int"]
        if result.outer and result.kind != "int" and any(v.name in words for v in given):
            # Stan's C++ can't return an array whose type comes from only some of the arguments.
            return f"{{ {result.sized()} result = {value}; return result; }}"
        return f"return {value};"

    def _fresh_condition(self, scope: Scope) -> str:
        self.may_draw = True
        return self.condition(scope)

    def declaration(
        self, scope: Scope, block: str = "", shape: Shape | None = None, value: str | None = None
    ) -> str:
        self.may_draw = True
        returning = [f for f in scope.functions if block and shape and f.result == shape]
        function = self.recent(returning)
        shape = shape or self.shape()
        if block == "transformed parameters" and shape.kind == "int":  # which it can't hold
            shape, function = shape._replace(kind="real"), None
        value = value or (function and self.call(scope, function, 1))
        counter = Variable(f"n{len(scope.variables)}", INT, most=max(shape.sizes[:1], default=0))
        by_element = counter.most and not value and self.chance(0.3)
        if by_element:
            value = self.of(scope.nested(counter), shape.element)
        value = value or self.of(scope, shape)
        sizing = replace(scope, variables=list(DATA)) if block in _OUTPUT_BLOCKS else scope
        kind, name = (
            shape.sized([self.size(sizing, size) for size in shape.sizes]),
            self._name(scope),
        )
        scope.variables.append(Variable(name, shape, is_mutable=True))
        if block in _OUTPUT_BLOCKS and self.chance(0.1):
            kind = re.sub(
                rf"\b{shape.kind}\b", f"{shape.kind}<lower=-1{'.1' * (shape.kind != 'int')}>", kind
            )
        if by_element:
            loop = f"for ({counter.name} in 1 : {self.size(sizing, counter.most)})"
            return f"{kind} {name}; {loop} {name}[{counter.name}] = {value};"
        return (
            f"{kind} {name}; {name} = {value};" if self.chance(0.3) else f"{kind} {name} = {value};"
        )

    def _assignment(self, scope: Scope) -> str | None:
        """What it assigns may be made of the same variable."""
        if not (variable := self.recent([v for v in scope.variables if v.is_mutable])):
            return None
        target, shape = variable.name, variable.shape
        if shape.sizes and self.chance(0.75):
            sizes = [self._kept(size) for size in shape.sizes]
            others = replace(scope, variables=[v for v in scope.variables if v != variable])
            target += self.indices(others, shape, sizes, is_read=False)
            shape = shape.indexed(sizes)
        if self.chance(0.25) and self._ways(variable.shape, shape):
            value = self.part(scope, shape, 1, variable)
        else:
            value = self.of(scope, shape)
        if scope.long_counter:  # or it could overflow
            bounded = f"({value}) % 5" if shape == INT else f"tanh({value})"
            operator = self.rng.choice(["=", "+="]) if not shape.outer else "="
            return (
                None if shape.kind == "int" and shape.sizes else f"{target} {operator} {bounded};"
            )
        is_scalar = not shape.sizes
        operators = ["="] * 3 + ["+=", "+=", "-="] * (not shape.outer)
        operators += ["*=" if is_scalar else ".*="] * (not shape.outer and shape.kind != "int")
        return f"{target} {self.rng.choice(operators)} {value};"

    def _kept(self, size: int) -> int | None:
        if size and self.chance(0.6):
            return None
        return self.rng.choices([size, max(size - 1, 0), 0], [10, 6, 1])[0]

    def _density(self, scope: Scope) -> str | None:
        if not scope.has_target:
            return None
        self.may_draw = True
        shape = self.rng.choice([REAL, REAL, Shape("vector", (self.rng.choice([0, 2, 3, 3]),))])
        left, right = self.of(scope, shape, 1), self.of(scope, self.rng.choice([REAL, shape]), 1)
        density = self.recent([f for f in scope.functions if f.name.endswith("_lpdf")])
        rest = density and ", ".join(self.of(scope, each, 1) for each in density.arguments[1:])
        return self.first_of(
            (4, lambda: f"{left} ~ normal({right}, 1.5);"),
            (2, lambda: f"target += normal_lpdf({left} | {right}, 2);"),
            (2, lambda: f"target += {left};"),
            (3, lambda: density and f"{self.of(scope, REAL, 1)} ~ {density.name[:-5]}({rest});"),
        )

    def void_call(self, scope: Scope, function: Signature) -> str:
        call = self.call(scope, function, 1)
        return f"{call};" if call else ""

    def _rejection(self, scope: Scope) -> str:
        self.may_draw = True
        return f'if ({self.of(scope, REAL, 1)} > 1.2345) reject("too large");'

    def _branch(self, scope: Scope) -> str:
        text = f"if ({self._fresh_condition(scope)}) {self.body(scope.nested(), may_jump=True)}"
        return self.first_of(
            (5, lambda: text),
            (4, lambda: f"{text} else {self.body(scope.nested(), may_jump=True)}"),
            (1, lambda: f"{text} else {self._branch(scope.nested())}"),
        )

    def _counted_loop(self, scope: Scope) -> str:
        most, plain = self.rng.choices([0, 1, 2, 3], [1, 1, 6, 8])[0], replace(scope, effects="")
        first = self.index(plain, 3) if self.chance(0.2) else "1"
        last = self.index(plain, most) if most and self.chance(0.2) else self.size(scope, most)
        counter = Variable(self._name(scope), INT, most=most)
        body = self.body(scope.nested(counter, in_loop=True))
        return f"for ({counter.name} in {first} : {last}) {body}"

    def _long_loop(self, scope: Scope) -> str:
        counter = Variable(self._name(scope), INT)
        inner = replace(scope.nested(counter, in_loop=True), long_counter=counter.name)
        return f"for ({counter.name} in 1 : {_LONG}) {self.body(inner)}"

    def _each_loop(self, scope: Scope) -> str | None:
        if not (over := self.recent([v for v in scope.variables if v.shape.sizes])):
            return None
        element = over.shape.element if over.shape.outer else REAL
        each = Variable(self._name(scope), element, most=over.most)
        source = (
            over.name if self.chance(0.7) else self.of(replace(scope, effects=""), over.shape, 1)
        )
        each = each if source == over.name else each._replace(most=None)
        return f"for ({each.name} in {source}) {self.body(scope.nested(each, in_loop=True))}"

    def _while_loop(self, scope: Scope) -> str:
        counter = Variable(self._name(scope), INT)
        scope, name, limit = scope.nested(counter), counter.name, self.size(scope, 3)
        first = [f"{name} += 1;"]
        condition = self.first_of(
            (3, lambda: f"{name} < {limit}"),
            (3, lambda: f"{name} < {limit} && {self._fresh_condition(scope)}"),
            (1, lambda: first.append(f"if ({name} > {limit}) break;") or "1"),
        )
        inner = replace(
            scope, variables=[*scope.variables[:-1], counter._replace(most=3)], in_loop=True
        )
        return braced([f"int {name} = 0;", f"while ({condition}) {self.body(inner, *first)}"])


def weighed(name: str, shape: Shape, sink: str = "total += ") -> str:
    """The function returns a statement that adds up the elements, each with its own weight."""
    counters = [f"n{k}" for k in range(len(shape.sizes))]
    loops = "".join(
        f"for ({n} in 1 : {size}) " for n, size in zip(counters, shape.sizes, strict=True)
    )
    weight = " + ".join(["1", *(f"0.{3**k}1 * {n}" for k, n in enumerate(counters))])
    element = f"{name}[{','.join(counters)}]" if counters else name
    return f"{loops}{sink}({weight}) * {element};" if counters else f"{sink}{name};"


def braced(lines: list[str]) -> str:
    inside = "\n".join(filter(None, lines)).replace("\n", "\n  ")
    return f"{{\n  {inside}\n}}"
