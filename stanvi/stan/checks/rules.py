"""What Stan demands of the sizes and the indices in a call, an operation or a statement."""

import operator
import re
from collections.abc import Container, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from stanvi.stan.checks.sizes import ELEMENTWISE, Size, Sum, Value
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds, normalised
from stanvi.stan.language.writing import CONDITIONED

_UNIVARIATE = (
    r"(?:bernoulli(?:_logit)?|beta(?:_binomial|_neg_binomial|_proportion)?|binomial(?:_logit)?"
    r"|cauchy|(?:scaled_)?(?:inv_)?chi_square|(?:skew_)?double_exponential|exp_mod_normal"
    r"|exponential|frechet|(?:inv_)?gamma|gumbel|(?:log)?logistic|(?:log|skew_)?normal"
    r"|neg_binomial(?:_2|_2_log)?|pareto(?:_type_2)?|poisson(?:_log)?|rayleigh|student_t|uniform"
    r"|von_mises|weibull|wiener|discrete_range|yule_simon)"
)
# Stan returns at once if an argument of these is empty. Else it may read past the end of one.
_UNCHECKED = (
    r"(?:exponential|frechet|lognormal|student_t|weibull)_l?c?cdf|double_exponential_cdf"
    r"|gumbel_lccdf|discrete_range_(?:lpmf|l?c?cdf)"
)
_DISCRETE = re.compile(r"bernoulli|categorical|\w*nomial|poisson|ordered|discrete|hypergeo|yule")
_ALIKE = ", ".join(["a b c d"] * 9)
# Each argument's sizes have a letter, and those with the same letter must match. An argument with
# fewer dimensions has the last of its letters, unless they end with dots. Stan checks nothing if a
# size marked `?` is 0. The first entry that fits a name is the one that counts.
_MATCHES = {
    _UNCHECKED: "n?, n?, n?, n?",
    f"{_UNIVARIATE}_(?:lp[dm]f|l?c?cdf|rng)|fma|(?:\\w+_bound|offset_multiplier)_\\w+": _ALIKE,
    "ordered_logistic_lpmf": "n, n; n, n, n? _",
    "ordered_probit_lpmf": "n, n, n _",
    "(?:bernoulli_logit|poisson_log|neg_binomial_2_log|normal_id)_glm_lp.f": "n, n k, n, k, n",
    "binomial_logit_glm_lpmf": "n?, n?, n? k?, n?, k?",
    "ordered_logistic_glm_lpmf": "n, n k, k",
    "categorical_logit_glm_lpmf": "n, n k, c, k c",
    "bernoulli_logit_glm_rng": "n k, n, k",
    "multi_normal(?:_cholesky)?_lpdf": "n k, n k; n? k, n? k, k k",
    "multi_normal_prec_lpdf": "n? k, n? k, k k",
    "multi_student_t(?:_cholesky)?_lpdf": "n _, _, n _; n? k?, _, n? k, k k",
    "multi_normal(?:_prec)?_rng": "_ k, k k",
    "multi_normal_cholesky_rng": "_ k, k _",
    "multi_student_t_rng": "_, _ k, k k",
    "multi_student_t_cholesky_rng": "_, _ k, k _",
    "dirichlet_lpdf|multinomial(?:_logit)?_lpmf|dirichlet_multinomial_lpmf": "_ k, _ k",
    "(?:inv_)?wishart(?:_cholesky)?_lpdf": "k k, _, k k",
    "(?:inv_)?wishart(?:_cholesky)?_rng": "_, k k",
    "lkj_cov_lpdf": "k k, k, k",
    "multi_gp_lpdf": "k n, n n, k",
    "multi_gp_cholesky_lpdf": "k n, n _, k",
    "gaussian_dlm_obs_lpdf": "r _, n r, n n, r r, n n, n, n n",
    "hmm_\\w+": "k _, k k, k",
    "diag_pre_multiply": "n, n _",
    "diag_post_multiply": "_ n, n",
    "quad_form_diag": "n n, n",
    "trace_gen_quad_form": "m m, n n, n m",
    "matrix_power|symmetrize_from_lower_tri|lkj_corr_lpdf": "n n",
}
# The engine stops at these itself, but can't say where.
_NOTICED = {
    ELEMENTWISE.pattern: _ALIKE,
    "(?:columns_|rows_)?dot_product|(?:squared_)?distance": _ALIKE,
    "cholesky_decompose|inverse\\w*|chol2inv|matrix_exp|eigen\\w+|log_determinant\\w*": "n? n?",
    "(?:trace_)?quad_form(?:_sym)?|mdivide_left\\w*|matrix_exp_multiply": "n n, n ...",
    "mdivide_right\\w*": "_ n, n n",
}
# The argument that must not be empty: where the engine would go on, and where it notices.
_NOT_EMPTY = {
    **dict.fromkeys(("mean", "log_softmax", "dirichlet_rng", "dirichlet_multinomial_rng"), 0),
    **dict.fromkeys(("wishart_cholesky_rng", "inv_wishart_cholesky_rng"), 1),
}
_NOTICED_EMPTY = {"sd": 0, "variance": 0, "categorical_lpmf": 1, "ordered_probit_lpmf": 2}
_OF_A_SIZE = re.compile(r"(?:cholesky_factor_co(?:rr|v)|co(?:rr|v)_matrix)_(?:constrain|jacobian)")
# The arguments that give where a part begins and how long it is, for each axis of the first.
_PARTS: dict[str, list[tuple[int | None, int | None]]] = {
    "sub_row": [(1, None), (2, 3)],
    "sub_col": [(1, 3), (2, None)],
    "block": [(1, 3), (2, 4)],
    "segment": [(1, 2)],
    "head": [(None, 1)],
    "tail": [(None, 1)],
    "row": [(1, None)],
    "col": [(None, None), (1, None)],
}
_RELATIONS = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}
_OPERATORS = {
    "+": "add", "-": "subtract", "*": "multiply", "/": "divide", ".*": "elt_multiply",
    "./": "elt_divide", "^": "pow", ".^": "pow", "\\": "mdivide_left", "'": "transpose",
}  # fmt: skip


class Term(NamedTuple):
    """A term is one of an operand's sizes, or with no axis the integer that the operand is."""

    position: int
    axis: int | None = None

    def of(self, operands: Sequence[Value]) -> Size:
        operand = operands[self.position]
        return operand.number if self.axis is None else operand.shape[self.axis]


class Rule(NamedTuple):
    """A rule compares a sum of terms, plus an offset, with a size. With no size, it is with 1."""

    terms: tuple[Term, ...]
    relation: str  # "==", "<=" or ">="
    size: Term | None
    offset: int = 0
    only_if: tuple["Rule", ...] = ()

    def sides(self, operands: Sequence[Value]) -> tuple[Size, Size]:
        left, *others = (term.of(operands) for term in self.terms)
        for other in others:
            left = left.plus(other)
        if self.offset:
            left = left.plus(Size.of(abs(self.offset)), 1 if self.offset > 0 else -1)
        return left, self.size.of(operands) if self.size else Size.of(1)

    def excess(self, operands: Sequence[Value]) -> Sum:
        """The method returns the left side less the right."""
        left, right = self.sides(operands)
        return left.value.plus(right.value, -1)

    def allows(self, excess: Any) -> bool:
        """The method returns whether the comparison holds for this excess, or for all of them."""
        return bool(np.all(_RELATIONS[self.relation](excess, 0)))

    def truth(self, operands: Sequence[Value]) -> bool | None:
        """The method returns whether the comparison holds, or None if that isn't known."""
        excess = self.excess(operands).number
        return None if excess is None else self.allows(excess)

    def is_proved(self, operands: Sequence[Value]) -> bool:
        return self.truth(operands) or any(each.truth(operands) is False for each in self.only_if)


def operands_of(node: t.Node) -> list[t.Expression]:
    """The function returns the expressions that a rule's positions refer to."""
    match node:
        case t.Call(_, arguments) | t.Tilde(_, arguments):
            return list(arguments)
        case t.Declare(declared, name, value):
            bounds = [constraint.value for constraint in declared.constraints]
            return [t.Name(name), *bounds, *filter(None, [value])]
        case t.Indexed(base, indices):
            parts = (t.children(each) if isinstance(each, t.Range) else [each] for each in indices)
            ends = (end for part in parts for end in part if isinstance(end, t.Expression))
            return [base, *ends]
    return [part for part in t.children(node) if isinstance(part, t.Expression)]


def function_of(node: t.Node, defined: Container[str] = ()) -> str:
    """The function returns the name of what a node applies. `defined` has the program's own."""
    match node:
        case t.Call(name):
            return normalised(name)
        case t.Tilde(name):
            counts = f"{name}_lpmf"
            is_discrete = f"{name}_lpdf" not in defined and (
                counts in defined or _DISCRETE.match(name)
            )
            return counts if is_discrete else f"{name}_lpdf"
        case t.Unary("+" | "-"):
            return "minus"
        case t.Binary(operator=sign) | t.Unary(sign):
            return _OPERATORS.get(sign, sign)
    return ""


def family(name: str) -> str:
    """The function returns a distribution's name without its suffix, and any other as it is."""
    return name.rpartition("_")[0] if name.endswith(CONDITIONED) else name


def is_univariate_draw(name: str) -> bool:
    return bool(re.fullmatch(f"{_UNIVARIATE}_rng", name))


def has_rules(name: str) -> bool:
    """The function returns whether it is the name of a function with rules in Stan's library."""
    is_listed = name in (*_PARTS, *_NOT_EMPTY, *_NOTICED_EMPTY, "lkj_corr_cholesky_lpdf")
    return is_listed or bool(_OF_A_SIZE.fullmatch(name) or _patterns(name, is_thorough=True))


def rules_for(
    node: t.Node, operands: Sequence[Value], kinds: Kinds, is_thorough: bool
) -> Iterator[Rule]:
    """The function yields a node's rules: if `is_thorough`, also those that the engine enforces."""
    ranks = tuple(len(each.shape) for each in operands)
    if not any(ranks):
        return
    match node:
        case t.Declare(declared, _, value):
            yield from _matching(_ALIKE, ranks[: 1 + len(declared.constraints)])
            if value and is_thorough:
                yield from _assigned(ranks[0], len(ranks) - 1, is_whole=True)
        case t.Assign(target, sign):
            if is_thorough and sign not in ("*=", "/=") and ranks[0] == ranks[1]:
                yield from _assigned(ranks[0], 1, isinstance(target, t.Name) and sign == "=")
        case t.Container():
            yield from _matching(_ALIKE, ranks) if is_thorough else ()
        case t.Indexed():
            yield from _indexed(node, ranks, kinds, is_thorough)
        case _:
            name = function_of(node)
            yield from _of_call(name, ranks, is_thorough)
            is_product = name == "multiply" and is_thorough and min(ranks) > 0
            if is_product and (2 in ranks or kinds.of(operands_of(node)[0]).name == "row_vector"):
                yield Rule((Term(0, ranks[0] - 1),), "==", Term(1, 0))


@cache
def _of_call(name: str, ranks: tuple[int, ...], is_thorough: bool) -> list[Rule]:
    rules = [rule for pattern in _patterns(name, is_thorough) for rule in _matching(pattern, ranks)]
    if name in _PARTS and (is_thorough or name == "sub_row"):
        rules += _within(_PARTS[name])
    if (
        filled := (_NOT_EMPTY | _NOTICED_EMPTY if is_thorough else _NOT_EMPTY).get(name)
    ) is not None:
        rules += (is_positive(Term(filled, axis)) for axis in range(ranks[filled]))
    if _OF_A_SIZE.fullmatch(name):  # the engine makes an empty matrix of any vector
        has_values = is_positive(Term(0, ranks[0] - 1))
        rules.append(Rule((Term(len(ranks) - 1),), ">=", None, only_if=(has_values,)))
    if name == "lkj_corr_cholesky_lpdf":
        rules.append(Rule((Term(0, 1),), "<=", Term(0, 0)))
    return rules


def _patterns(name: str, is_thorough: bool) -> list[str]:
    table = _MATCHES | _NOTICED if is_thorough else _MATCHES
    return next(
        (text.split("; ") for names, text in table.items() if re.fullmatch(names, name)), []
    )


@cache
def _matching(pattern: str, ranks: tuple[int, ...]) -> list[Rule]:
    groups, needed = dict[str, list[Term]](), list[Rule]()
    for position, (letters, rank) in enumerate(zip(pattern.split(", "), ranks, strict=False)):
        named = letters.split()[:-1] if letters.endswith("...") else letters.split()[-rank:]
        axes = range(rank) if letters.endswith("...") else range(rank)[-len(named) :]
        for axis, letter in zip(axes, named, strict=False):
            groups.setdefault(letter[0], []).append(Term(position, axis))
            needed += [is_positive(Term(position, axis))] * letter.endswith("?")
    groups.pop("_", None)
    return [
        Rule((one,), "==", other, only_if=tuple(needed))
        for group in groups.values()
        for one, other in combinations(sorted(group), 2)
    ]


def is_positive(term: Term) -> Rule:
    return Rule((term,), ">=", None)


def _assigned(rank: int, position: int, is_whole: bool) -> Iterator[Rule]:
    """A variable that is empty takes any sizes."""
    needed = tuple(is_positive(Term(0, axis)) for axis in range(rank * is_whole))
    for axis in range(rank):
        yield Rule((Term(0, axis),), "==", Term(position, axis), only_if=needed)


def _within(parts: Sequence[tuple[int | None, int | None]]) -> Iterator[Rule]:
    for axis, (first, length) in enumerate(parts):
        size = Term(0, axis)
        if first and length:
            needed = (is_positive(Term(length)),)
            yield Rule((Term(length),), ">=", None, offset=1)
            yield Rule((Term(first),), ">=", None, only_if=needed)
            yield Rule((Term(first), Term(length)), "<=", size, -1, needed)
        elif position := first or length:
            yield from [is_positive(Term(position))] if first else ()
            yield Rule((Term(position),), "<=", size)


def _indexed(
    node: t.Indexed, ranks: Sequence[int], kinds: Kinds, is_thorough: bool
) -> Iterator[Rule]:
    position = 1
    for axis, index in enumerate(node.indices):
        size, here = Term(0, axis), Term(position)
        match index:
            case t.Range(t.Expression(), None):  # an array's may begin just past its end
                is_array = axis < kinds.of(node.base).array_rank
                yield Rule((here,), "<=", size, -is_array)
                yield from [is_positive(here)] * is_thorough
            case _ if not is_thorough:
                pass
            case t.Range(None, t.Expression()):
                yield Rule((here,), "<=", size)
            case t.Range(t.Expression(), t.Expression()):
                needed = (Rule((here,), "<=", Term(position + 1)),)
                yield Rule((here,), ">=", None, only_if=needed)
                yield Rule((Term(position + 1),), "<=", size, only_if=needed)
            case t.Range():
                pass
            case _:
                has_any = (is_positive(Term(position, 0)),) * ranks[position]
                yield Rule((here,), ">=", None, only_if=has_any)
                yield Rule((here,), "<=", size, only_if=has_any)
        position += len(t.children(index)) if isinstance(index, t.Range) else 1
