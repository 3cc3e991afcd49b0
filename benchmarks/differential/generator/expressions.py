"""Random expressions of a given shape, whose indices are in range and whose values stay finite."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from random import Random
from typing import TypeVar

from benchmarks.differential.generator.shapes import INT, REAL, Scope, Shape, Signature, Variable

Item = TypeVar("Item")
_DATA_SIZES = {0: "Z", 2: "M", 3: "N"}


class Expressions:
    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.may_draw = True  # once in a statement, since C++ leaves the order of operands open

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def first_of(self, *options: tuple[float, Callable[[], Item | None]]) -> Item:
        """Tries them in a random order, by their weights, until one is possible."""
        waiting = [option for option in options if option[0] > 0]
        while True:
            (option,) = self.rng.choices(waiting, [weight for weight, _ in waiting])
            if (found := option[1]()) is not None:
                return found
            waiting.remove(option)

    def recent(self, items: Sequence[Item]) -> Item | None:
        """The later ones are likelier, so that what is computed gets used."""
        return self.rng.choices(items, range(2, len(items) + 2))[0] if items else None

    def shape(self) -> Shape:
        kind, rank = self.rng.choices(
            [("real", 0), ("int", 0), ("vector", 1), ("row_vector", 1), ("matrix", 2), ("real", 1),
             ("int", 1), ("vector", 2), ("real", 2), ("int", 2), ("matrix", 3), ("row_vector", 2)],
            [10, 5, 6, 2, 3, 2, 2, 2, 1, 1, 1, 0.5],
        )[0]  # fmt: skip
        return Shape(kind, tuple(self.rng.choices([0, 1, 2, 3], [1, 1, 8, 10], k=rank)))

    def size(self, scope: Scope, size: int) -> str:
        names = [f"{'size' if v.shape.outer else 'rows'}({v.name})" for v in scope.variables
                 if v.shape.sizes[:1] == (size,) and v.shape.unsized != "row_vector"]  # fmt: skip
        if names and self.chance(0.3):
            return self.rng.choice(names)
        is_named = size in _DATA_SIZES and not scope.function and self.chance(0.6)
        return _DATA_SIZES[size] if is_named else str(size)

    def of(self, scope: Scope, shape: Shape, depth: int = 2) -> str:
        whole = [v.name for v in scope.variables if v.shape == shape]
        compound = (
            self._integer if shape == INT else self._real if shape == REAL else self._container
        )
        deep = depth > 0
        return self.first_of(
            (3, lambda: self.recent(whole)),
            (4, lambda: self.part(scope, shape, depth)),
            (0.5, lambda: self._built(scope, shape, depth)),
            (6 * deep, lambda: compound(scope, shape, depth - 1)),
            (5 * deep, lambda: self._called(scope, shape, depth - 1)),
            (0.7 * deep, lambda: self._chosen(scope, shape, depth - 1)),
        )

    def condition(self, scope: Scope, depth: int = 1) -> str:
        def compared(shape: Shape, operators: str) -> str:
            operator = self.rng.choice(operators.split())
            right = self._built(scope, shape, 0)
            if self.chance(0.3):  # shifted, since rounding would decide a tie between reals
                right = f"{self.of(scope, shape, 0)} - {right}"
            return f"{self.of(scope, shape, depth)} {operator} {right}"

        def joined() -> str:
            left, operator = self.condition(scope, depth - 1), self.rng.choice(["&&", "||"])
            return f"({left} {operator} {self.condition(scope, depth)})"

        return self.first_of(
            (5, lambda: compared(REAL, "< > <= >=")),
            (4, lambda: compared(INT, "< > <= >= == !=")),
            (1, lambda: self.of(scope, INT, depth)),
            (0.5 * (depth > 0), lambda: f"!({self.condition(scope, depth - 1)})"),
            (1.5 * (depth > 0), joined),
        )

    def call(self, scope: Scope, function: Signature, depth: int) -> str | None:
        if function.name.endswith(("_lp", "_rng")) and not function.name.endswith(
            scope.effects or " "
        ):
            return None
        if function.name.endswith("_rng") and not self._draws():
            return None
        arguments = [self.of(scope, shape, depth) for shape in function.arguments]
        if function.is_recursive:
            is_inner = function == scope.function
            arguments[0] = "depth - 1" if is_inner else self.size(scope, self.rng.choice([1, 2, 3]))
        bar = " | " if function.name.endswith("_lpdf") else ", " * (len(arguments) > 1)
        return f"{function.name}({arguments[0]}{bar}{', '.join(arguments[1:])})"

    def part(
        self, scope: Scope, shape: Shape, depth: int, of: Variable | None = None
    ) -> str | None:
        """Some indices of a variable, or of an expression, that give this shape."""
        if of is None and depth > 0 and self.chance(0.1):
            source = self.shape()
            if self._ways(source, shape):
                of = Variable(f"({self.of(scope, source, depth - 1)})", source)
        of = of or self.recent([v for v in scope.variables if self._ways(v.shape, shape)])
        if of is None:
            return None
        sizes = self.rng.choice(self._ways(of.shape, shape))
        return of.name + self.indices(scope, of.shape, sizes, is_read=True)

    def indices(self, scope: Scope, shape: Shape, sizes: list[int | None], is_read: bool) -> str:
        scope = replace(scope, effects="")
        pairs = list(zip(shape.sizes, sizes, strict=True))
        while len(pairs) > 1 and pairs[-1][0] == pairs[-1][1] and self.chance(0.6):
            pairs.pop()
        text, is_single = "[", True
        for place, (size, kept) in enumerate(pairs):
            if place:
                text += "][" if is_single and self.chance(0.4) else ", "
            text += (
                self.index(scope, size)
                if kept is None
                else self._several(scope, size, kept, place < len(shape.outer))
            )
            is_single &= kept is None
        (size, kept), *rest = pairs
        if is_read and not rest and (kept or 1) <= size and self.chance(0.1):  # a slice of a slice
            return f"[{self._several(scope, size, size)}]{text}]"
        return text + "]"

    def index(self, scope: Scope, size: int, depth: int = 1) -> str:
        fitting = [v for v in scope.variables if v.most and v.most <= size]
        single = [v.name for v in fitting if v.shape == INT and v.name != "on"]
        table = self.recent([v for v in fitting if v.shape.sizes > (0,)] if depth else [])
        is_free = depth and size > 1
        return self.first_of(
            (5, lambda: str(self.rng.randint(1, size))),
            (8, lambda: self.recent(single)),
            (2, lambda: table and f"{table.name}[{self.index(scope, table.shape.sizes[0], 0)}]"),
            (0.5, lambda: f"{size + 1} - {self.recent(single)}" if single else None),
            (8 * bool(scope.long_counter), lambda: f"1 + {scope.long_counter} % {size}"),
            (0.2 * is_free, lambda: f"2 - !({self.condition(scope, 0)})"),
            (0.2 * is_free, lambda: f"1 + abs({self.of(scope, INT, 0)}) % {size}"),
        )

    def _several(self, scope: Scope, size: int, kept: int, in_array: bool = False) -> str:
        """A range or a multiple index, which keeps so many of `size` elements."""
        fits = kept <= size
        last = "" if kept or in_array else size  # only an array may be read from beyond its end
        first = self.rng.randint(1, max(1, size - kept + 1))
        lists = (v for v in scope.variables if v.shape == Shape("int", (kept,)) and v.most)
        tables = [v.name for v in lists if v.most <= size or not kept]

        def listed() -> str:
            return "{" + ", ".join(self.index(scope, size, 0) for _ in range(kept)) + "}"

        return self.first_of(
            (4 * (kept == size), lambda: " : "),
            (3 * fits, lambda: f"{first} : {self.size(scope, first + kept - 1)}"),
            (1 * fits, lambda: f" : {self.size(scope, kept)}"),
            (1 * fits, lambda: f"{size - kept + 1} : {last}"),
            (2, lambda: self.recent(tables)),
            (1.5 * bool(kept), listed),
        )

    def _ways(self, source: Shape, shape: Shape) -> list[list[int | None]]:
        """For each way to index the one so as to get the other, the sizes that stay."""
        ways = []
        for places in combinations(range(len(source.sizes)), len(shape.sizes)):
            sizes = [
                dict(zip(places, shape.sizes, strict=True)).get(k) for k in range(len(source.sizes))
            ]
            is_possible = all(
                size or kept == 0 for size, kept in zip(source.sizes, sizes, strict=True)
            )
            if sizes and is_possible and source.indexed(sizes) == shape:
                ways.append(sizes)
        return ways

    def _draws(self) -> bool:
        allowed, self.may_draw = self.may_draw, False
        return allowed

    def _called(self, scope: Scope, shape: Shape, depth: int) -> str | None:
        function = self.recent([f for f in scope.functions if f.result == shape])
        return function and self.call(scope, function, depth)

    def _chosen(self, scope: Scope, shape: Shape, depth: int) -> str:
        condition = self.condition(scope, depth)
        if scope.function and shape.sizes:  # Stan's C++ can't mix arguments' types in the arms
            usable = [v for v in scope.variables if v.is_mutable or v.shape.kind == "int"]
            scope = replace(scope, variables=usable, functions=())
        return f"({condition} ? {self.of(scope, shape, depth)} : {self.of(scope, shape, depth)})"

    def _built(self, scope: Scope, shape: Shape, depth: int) -> str:
        if not shape.sizes:
            return str(self.rng.randint(0, 3)) if shape == INT else f"{self.rng.uniform(-1, 1):.4f}"
        depth, count = max(depth - 1, 0), shape.sizes[0]
        if not all(shape.sizes) or len(shape.sizes) > 1 or self.chance(0.3):
            sizes = [self.size(scope, size) for size in shape.sizes]
            if shape.outer:
                return f"rep_array({self.of(scope, shape.element, depth)}, {sizes[0]})"
            if not all(shape.sizes) or self.chance(0.5):
                return f"rep_{shape.kind}({self.of(scope, REAL, depth)}, {', '.join(sizes)})"
        items = ", ".join(self.of(scope, shape.element, depth) for _ in range(count))
        return f"{{{items}}}" if shape.outer else f"[{items}]" + "'" * (shape.kind == "vector")

    def _integer(self, scope: Scope, _: Shape, depth: int) -> str:
        def filled(template: str, *shapes: Shape) -> Callable[[], str]:
            return lambda: template.format(*(self.of(scope, shape, depth) for shape in shapes))

        integers = Shape("int", (self.rng.choice([0, 2, 3, 3]),))
        measured = self.recent([v.name for v in scope.variables if v.shape.sizes])
        return self.first_of(
            (4, filled(f"({{}} {self.rng.choice('+-')} {{}})", INT, INT)),
            (2, filled(f"({{}} {self.rng.choice(['*', '%/%', '%'])} 2)", INT)),
            (1, filled(self.rng.choice(["min", "max"]) + "({})", Shape("int", (2,)))),
            (1, filled("sum({})", integers)),
            (1, lambda: measured and f"{self.rng.choice(['size', 'num_elements'])}({measured})"),
            (1, lambda: f"({self.condition(scope, depth)})"),
            (
                4 * (scope.effects == "_rng"),
                lambda: "bernoulli_rng(0.6)" if self._draws() else None,
            ),
        )

    def _real(self, scope: Scope, _: Shape, depth: int) -> str:
        def filled(template: str, *shapes: Shape) -> Callable[[], str]:
            return lambda: template.format(*(self.of(scope, shape, depth) for shape in shapes))

        vector = Shape("vector", (self.rng.choice([0, 2, 3, 3, 3]),))
        summed = self.rng.choice([vector, Shape("real", (2,)), Shape("matrix", (2, 3))])
        return self.first_of(
            (6, filled(f"({{}} {self.rng.choice('+-*')} {{}})", REAL, REAL)),
            (1, filled("({} + 0.5 * {})", REAL, INT)),
            (0.7, filled("{}", INT)),
            (0.5, filled("({} / (1 + square({})))", REAL, REAL)),
            (2, filled(f"{self.rng.choice(['tanh', 'sin', 'inv_logit', '-'])}({{}})", REAL)),
            (2, filled("sum({})", summed)),
            (1, filled("dot_product({}, {})", vector, vector)),
            (0.5, filled("log_sum_exp({})", Shape("vector", (3,)))),
            (0.5, filled("normal_lpdf({} | {}, 2)", vector, REAL)),
            (
                5 * (scope.effects == "_rng"),
                lambda: "uniform_rng(-1, 1)" if self._draws() else None,
            ),
        )

    def _container(self, scope: Scope, shape: Shape, depth: int) -> str | None:
        def filled(template: str, *shapes: Shape) -> Callable[[], str]:
            return lambda: template.format(*(self.of(scope, shape, depth) for shape in shapes))

        size, *inner = shape.sizes
        cut = self.rng.randint(0, size)
        halves = [Shape(shape.kind, (count, *inner)) for count in (cut, size - cut)]
        if shape.outer:
            return self.first_of(
                (1 * (not inner), filled("append_array({}, {})", *halves)),
                (1, filled("reverse({})", shape)),
                (2, lambda: self._built(scope, shape, depth + 1)),
            )
        turned = {"vector": "row_vector", "row_vector": "vector"}.get(shape.kind, shape.kind)
        append = "append_col" if shape.kind == "row_vector" else "append_row"
        is_vector = shape.kind == "vector"
        return self.first_of(
            (4, filled(f"({{}} {self.rng.choice(['+', '-', '.*'])} {{}})", shape, shape)),
            (3, filled(f"({{}} {self.rng.choice('+-*')} {{}})", REAL, shape)),
            (1, filled("tanh({})", shape)),
            (1, filled("({})'", Shape(turned, shape.sizes[::-1]))),
            (1, filled(f"{append}({{}}, {{}})", *halves)),
            (
                1 * (not inner),
                filled(f"{self.rng.choice(['reverse', 'cumulative_sum'])}({{}})", shape),
            ),
            (1 * is_vector, filled("({} * {})", Shape("matrix", (size, 2)), Shape("vector", (2,)))),
            (1 * is_vector, filled("to_vector({})", Shape("real", (size,)))),
            (2, lambda: self._built(scope, shape, depth + 1)),
        )
