"""The sizes of expressions, as far as they follow from the sizes of their parts."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from typing import NamedTuple, Self

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.passes import building as b

_UNIT = 0  # the symbol whose multiple is a sum's constant
_symbols = count(_UNIT + 1)
ELEMENTWISE = re.compile(
    r"abs|a?(?:cos|sin|tan)h?|atan2|(?:modified_)?bessel_\w+|l?beta|binary_log_loss|cbrt|ceil"
    r"|l?choose|(?:di|tri|l|t|lm)gamma|erfc?|exp(?:2|m1)?|(?:log_)?(?:falling|rising)_factorial"
    r"|fdim|floor|fma|fm(?:ax|in|od)|gamma_[pq]|hypot|inv(?:_Phi|_cloglog|_erfc|_sqrt|_square)?"
    r"|(?:log_|log1m_)?inv_logit|lambert_wm?\d|ldexp|lmultiply|log(?:10|1[mp](?:_exp)?|2|it)?"
    r"|log_(?:diff_exp|inv_logit_diff|modified_bessel_first_kind)|owens_t|Phi(?:_approx)?|pow"
    r"|round|sqrt|square|std_normal_(?:log_)?qf|to_int|trunc|add|subtract|elt_\w+|minus|plus"
)
_LIKE_THE_FIRST = re.compile(
    r"(?:log_)?softmax|cumulative_sum|reverse|sort_\w+|cholesky_decompose|inverse(?:_spd)?|add_diag"
    r"|chol2inv|matrix_(?:exp|power)|symmetrize_from_lower_tri|quad_form_diag|diag_post_multiply"
    r"|eigenvectors_sym|mdivide_right\w*|(?:\w+_bound|offset_multiplier)_\w+|dirichlet_rng"
)
_LIKE_THE_MEAN = re.compile(r"multi_(?:normal|student_t)\w*_rng")
_LIKE_THE_SECOND = re.compile(r"diag_pre_multiply|mdivide_left\w*|matrix_exp_multiply")
_OF_A_LENGTH = re.compile(r"(?:zeros|ones|one_hot|linspaced)_\w+|uniform_simplex")


class Sum(NamedTuple):
    """A sum is an integer in terms of symbols. Equal sums are equal whenever the program runs."""

    terms: tuple[tuple[int, int], ...]  # each symbol, with its multiple

    @classmethod
    def of(cls, number: int) -> Self:
        return cls(((_UNIT, number),) if number else ())

    @classmethod
    def unknown(cls) -> Self:
        return cls(((next(_symbols), 1),))

    @property
    def number(self) -> int | None:
        """The property is None unless the sum is a constant."""
        return None if self.newest else sum(multiple for _, multiple in self.terms)

    @property
    def newest(self) -> int:
        """The property is the last made of the sum's symbols."""
        return self.terms[-1][0] if self.terms else _UNIT

    def plus(self, other: "Sum", times: int = 1) -> "Sum":
        total = Counter(dict(self.terms))
        total.update({symbol: multiple * times for symbol, multiple in other.terms})
        return Sum(tuple(sorted(term for term in total.items() if term[1])))


class Size(NamedTuple):
    """A size, or any other integer, is held both for proofs and as an expression for a guard."""

    value: Sum
    counted: t.Expression | None = None  # which computes no container, and has no effect
    within: tuple[t.Expression, ...] = ()  # sizes of arrays that `counted` needs not to be empty

    @classmethod
    def of(cls, number: int) -> Self:
        return cls(Sum.of(number), t.Literal(str(number)))

    def plus(self, other: "Size", times: int = 1) -> "Size":
        """The method returns the sum, or with `times` of -1 the difference."""
        sign = "+" if times > 0 else "-"
        counted = self.counted and other.counted and t.Binary(self.counted, sign, other.counted)
        return Size(self.value.plus(other.value, times), counted, self.within + other.within)


Shape = tuple[Size, ...]
ZERO, ONE = Size.of(0), Size.of(1)


class Value(NamedTuple):
    """A value is what is known of an expression."""

    shape: Shape = ()
    content: Size | None = None  # of an integer; for an array of them, a symbol that stands for it

    @property
    def number(self) -> Size:
        return self.content or Size(Sum.unknown())


def unknown_shape(rank: int) -> Shape:
    return tuple(Size(Sum.unknown()) for _ in range(rank))


def measured(variable: t.Expression, kind: Kind, values: Sequence[Sum]) -> Shape:
    """The function returns a variable's shape, with expressions that ask Stan for its sizes."""
    sizes = list[t.Expression]()
    shape = list[Size]()
    measures = ["size"] * kind.array_rank + [[], ["size"], ["rows", "cols"]][kind.inner_rank]
    for axis, (measure, value) in enumerate(zip(measures, values, strict=True)):
        depth = min(axis, kind.array_rank)
        sizes.append(b.call(measure, t.Indexed(variable, (b.ONE,) * depth) if depth else variable))
        shape.append(Size(value, sizes[-1], tuple(sizes[:depth])))
    return tuple(shape)


def span(first: Size, last: Size) -> Size:
    """The function returns the length of a range, which is 0 if it runs backwards."""
    value, counted, within = last if first == ONE else last.plus(first, -1).plus(ONE)
    value = value if value.number is None else Sum.of(max(value.number, 0))
    return Size(value, counted and b.call("max", counted, b.ZERO), within)


def elementwise(operands: Sequence[Value]) -> Shape:
    """The function returns the shape that the containers share, from the one best known of each."""
    rank = max(len(each.shape) for each in operands)
    shapes = [each.shape for each in operands if len(each.shape) == rank]
    return tuple(
        Size(
            min((size.value for size in sizes), key=lambda value: value.newest),
            *next((size for size in sizes if size.counted), sizes[0])[1:],
        )
        for sizes in zip(*shapes, strict=True)
    )


def result_of(name: str, operands: Sequence[Value], is_row: Callable[[int], bool]) -> Shape | None:
    """The function returns the shape of what a function of Stan's library gives, if it is known.

    `is_row` says whether the argument at a position is a row vector.
    """
    shapes = [each.shape for each in operands]
    if not shapes:
        return ()
    if ELEMENTWISE.fullmatch(name):
        return elementwise(operands)
    if _LIKE_THE_FIRST.fullmatch(name):
        return shapes[0]
    if _LIKE_THE_SECOND.fullmatch(name):
        return shapes[1]
    if _LIKE_THE_MEAN.fullmatch(name):
        return shapes[-2]
    if _OF_A_LENGTH.fullmatch(name):
        return (operands[0].number,)

    numbers = [each.number for each in operands]
    first, second = shapes[0], shapes[min(1, len(shapes) - 1)]

    def as_matrix(position: int) -> Shape:
        shape = shapes[position]
        if len(shape) == 1:
            return (ONE, *shape) if is_row(position) else (*shape, ONE)
        return shape or (ONE, ONE)

    match name:
        case "multiply" | "divide" if not (first and second):
            return first or second
        case "multiply" if len(first) == len(second) == 1:
            return () if is_row(0) else first + second
        case "multiply":
            return first[:-1] + second[1:]
        case "divide":
            return first
        case "transpose":
            return first[::-1]
        case "rep_matrix" if first and not is_row(0):
            return first[0], numbers[1]
        case "rep_vector" | "rep_row_vector" | "rep_matrix" | "rep_array":
            return (*numbers[1:], *first)
        case "to_vector" | "to_row_vector" | "to_array_1d" if 0 < len(first) <= 2:
            return (reduce(product, first),)
        case "to_matrix":
            return (numbers[1], numbers[2]) if len(shapes) > 1 else as_matrix(0)
        case "head" | "tail" | "segment":
            return (numbers[-1], *first[1:])
        case "sub_col" | "sub_row":
            return (numbers[-1],)
        case "block":
            return numbers[3], numbers[4]
        case "col" | "eigenvalues_sym" | "rows_dot_self" | "rows_dot_product" if len(first) == 2:
            return first[:1]
        case "row" | "columns_dot_self" | "columns_dot_product" if len(first) == 2:
            return first[1:]
        case "diagonal" if first[0].value == first[1].value:
            return (Size(first[0].value),)
        case "identity_matrix":
            return numbers[0], numbers[0]
        case "diag_matrix" | "tcrossprod" | "multiply_lower_tri_self_transpose":
            return first[0], first[0]
        case "crossprod" | "quad_form" | "quad_form_sym" if len(second) == 2:
            return second[1], second[1]
        case "csr_matrix_times_vector":
            return (numbers[0],)
        case "append_array":
            return (first[0].plus(second[0]), *(Size(size.value) for size in first[1:]))
        case "append_row" | "append_col":
            is_down = name == "append_row"
            (rows, columns), (below, beside) = as_matrix(0), as_matrix(1)
            shape = (rows.plus(below), columns) if is_down else (rows, columns.plus(beside))
            is_vector = all(
                not each or (len(each) == 1 and is_row(k) != is_down)
                for k, each in enumerate(shapes)
            )
            return (shape[not is_down],) if is_vector else shape
        case _ if name.startswith("gp_"):
            return first[0], (second or first)[0]
    return None


def product(one: Size, other: Size) -> Size:
    """The function returns the product, which is a known sum only if a factor is constant."""
    if (times := one.value.number) is not None:
        value = ZERO.value.plus(other.value, times)
    elif (times := other.value.number) is not None:
        value = ZERO.value.plus(one.value, times)
    else:
        value = Sum.unknown()
    counted = one.counted and other.counted and t.Binary(one.counted, "*", other.counted)
    return Size(value, counted, one.within + other.within)
