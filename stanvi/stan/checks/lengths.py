"""Checks the lengths of arguments that must match.

The embedded engine takes a vector of length one for a number. In scaling a matrix, and in some
distribution functions, it takes any length at all. Where a program may make such a mistake, a copy
of it is run in which each such call compares the lengths.
"""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from stanvi.errors import StanVIError
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.engines.messages import UnsupportedProgramError, declared_shape
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.language.program import Program
from stanvi.stan.language.writing import CONDITIONED, written
from stanvi.stan.passes import building as b
from stanvi.stan.passes.lowering import prepared
from stanvi.stan.passes.naming import as_written, start_numbering

_UNIVARIATE = (
    r"bernoulli(?:_logit)?|beta(?:_binomial|_neg_binomial|_proportion)?|binomial(?:_logit)?"
    r"|cauchy|(?:scaled_)?(?:inv_)?chi_square|(?:skew_)?double_exponential|exp_mod_normal"
    r"|exponential|frechet|(?:inv_)?gamma|gumbel|(?:log)?logistic|(?:log|skew_)?normal"
    r"|neg_binomial(?:_2|_2_log)?|pareto(?:_type_2)?|poisson(?:_log)?|rayleigh|student_t|uniform"
    r"|von_mises|weibull|wiener"
)
# What must match, by the argument's position: its size, or its rows or columns.
_SIZES = tuple((k, "size") for k in range(8))
_DISTRIBUTIONS = {
    _UNIVARIATE: _SIZES,
    "ordered_probit": _SIZES[:2],
    "binomial_logit_glm": (*_SIZES[:2], (2, "rows"), _SIZES[3]),
    "(?:bernoulli_logit|poisson_log|neg_binomial_2_log|normal_id)_glm": (
        (_SIZES[0], (1, "rows"), _SIZES[2], _SIZES[4])
    ),
}
_SCALINGS = {
    "diag_pre_multiply": ((0, "size"), (1, "rows")),
    "diag_post_multiply": ((0, "columns"), (1, "size")),
    "quad_form_diag": ((0, "rows"), (0, "columns"), (1, "size")),
}
_MEASURES = _DISTRIBUTIONS | _SCALINGS | {"fma": _SIZES}
_FAILED = re.compile(r"stanvi_lengths (\d+) (\d+) (\d+)")
_AGREE = """real stanvi_agree(int pair, int a, int b) {
  if (a != b) reject("stanvi_lengths ", pair, " ", a, " ", b);
  return 0;
}"""


class _Length(NamedTuple):
    of: t.Expression
    measure: str

    def counted(self) -> t.Call:
        return b.call({"columns": "cols"}.get(self.measure, self.measure), self.of)

    def said(self, count: str) -> str:
        name = as_written(written(self.of))
        if self.measure == "size":
            return f"{name} has size {count}"
        return f"{name} has {count} {self.measure[: -1 if count == '1' else None]}"


def check_lengths(program: Program, data: Mapping[str, Any], seed: int) -> None:
    start_numbering(program.code)
    with t.deep_recursion():
        tree = prepared(program.tree)
    kinds, pairs = Kinds(tree), list[tuple[t.Call, _Length, _Length]]()

    def compared(call: t.Call, stand_in: t.Expression) -> t.Expression | None:
        lengths = _lengths(call, kinds)
        if len(lengths) < 2 or _match_as_declared(program, data, lengths):
            return None
        for one, other in combinations(lengths, 2):
            check = b.call(
                "stanvi_agree", t.Literal(str(len(pairs))), one.counted(), other.counted()
            )
            stand_in = t.Binary(stand_in, "+", check)
            pairs.append((call, one, other))
        return stand_in

    def visit(node: t.Node) -> Any:
        match node:
            case t.Tilde(name, arguments):
                terms = compared(t.Call(name, arguments, line=node.line), b.ZERO)
                return t.Assign(t.Name("target"), "+=", terms) if terms else node
            case t.Call(name):
                # A log probability's stand-in is negative, since its complement may be taken.
                if terms := compared(
                    node, t.Literal("-0.5") if name.endswith(CONDITIONED) else node
                ):
                    return terms
        return t.with_children(node, visit)

    with t.deep_recursion():
        copy = b.with_functions(visit(tree), b.parsed(_AGREE))
    takes_any = any(call.name in _SCALINGS or "cdf" in call.name for call, _, _ in pairs)
    if not (takes_any or (pairs and _may_be_short(program, data))):
        return
    try:
        model = build_embedded(program.with_tree(copy), data, seed, quiet=True)[0]
        point = np.full(model.param_unc_num(), 0.1)
        model.log_density(point)
        model.param_constrain(point, include_tp=True, include_gq=True, rng=model.new_rng(0))
    except (RuntimeError, UnsupportedProgramError) as error:
        if found := _FAILED.search(str(error)):  # any other is the copy's own
            call, one, other = pairs[int(found[1])]
            raise StanVIError(
                f"{program.place(call.line)}: in {_family(call.name)}, "
                f"{one.said(found[2])} and {other.said(found[3])}, but they must match in size. "
                "Stan would stop here."
            ) from None


def _family(name: str) -> str:
    return name.rpartition("_")[0] if name.endswith(CONDITIONED) else name


def _lengths(call: t.Call, kinds: Kinds) -> list[_Length]:
    """Of those arguments that aren't numbers, or one row that stands for all."""
    name = _family(call.name)
    measures = next((own for names, own in _MEASURES.items() if re.fullmatch(names, name)), ())
    lengths = (
        _Length(call.arguments[k], measure) for k, measure in measures if k < len(call.arguments)
    )
    return [each for each in lengths if kinds.of(each.of).rank > (each.measure != "size")]


def _match_as_declared(program: Program, data: Mapping[str, Any], lengths: list[_Length]) -> bool:
    """Which spares most programs the copy."""
    counts = set[int | None]()
    for each in lengths:
        name = each.of.name if isinstance(each.of, t.Name) else ""
        shape = declared_shape(program, data, name) if name in program.declarations else [None]
        is_plain = each.measure != "size" or len(shape) == 1
        counts.add(shape[-1 if each.measure == "columns" else 0] if is_plain else None)
    return len(counts) == 1 and None not in counts


def _may_be_short(program: Program, data: Mapping[str, Any]) -> bool:
    """Whether a variable of length 0 or 1 is used whole, or a slice may have such a length."""
    ones = {"0", "1", *(name for name, value in data.items() if not value.ndim and value in (0, 1))}
    short = {name for name, value in data.items() if min(value.shape, default=2) < 2}
    bases = {own.base for own in t.found_in(t.Indexed, program.tree)}
    for node in t.walk(program.tree):
        match node:
            case t.Declare(declared, name) if ones.intersection(map(written, sizes_of(declared))):
                short.add(name)
            case t.Indexed(_, indices):
                if any(
                    isinstance(own, t.Range) and own.last and written(own.last) in ones
                    for own in indices
                ):
                    return True
            case t.Name(name) if name in short and node not in bases:
                return True
    return False
