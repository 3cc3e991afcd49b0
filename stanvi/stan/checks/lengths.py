"""Checks the lengths of arguments that must match.

The embedded engine takes a vector of length one for a number. In scaling a matrix, and in some
distribution functions, it takes any length at all. In the `_glm` functions it names neither the
line nor the variables. Where a program may make such a mistake, a copy of it is run in which each
such call compares the lengths.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from stanvi.errors import StanVIError
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.engines.messages import UnsupportedProgramError, declared_shape
from stanvi.stan.engines.printing import captured_prints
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
# Each group has what must match, by the argument's position: its size, or its rows or columns.
_SIZES = tuple((k, "size") for k in range(8))
_OBSERVATIONS = _SIZES[0], (1, "rows")
_GROUPS: dict[str, list[tuple[tuple[int, str], ...]]] = {
    f"{_UNIVARIATE}|fma": [_SIZES],
    "ordered_probit": [_SIZES[:2]],
    "(?:bernoulli_logit|poisson_log|neg_binomial_2_log|normal_id)_glm": [
        (*_OBSERVATIONS, _SIZES[2], _SIZES[4]),
        ((1, "columns"), _SIZES[3]),
    ],
    "binomial_logit_glm": [(*_SIZES[:2], (2, "rows"), _SIZES[3]), ((2, "columns"), _SIZES[4])],
    "ordered_logistic_glm": [_OBSERVATIONS, ((1, "columns"), _SIZES[2])],
    "categorical_logit_glm": [
        _OBSERVATIONS,
        ((1, "columns"), (3, "rows")),
        (_SIZES[2], (3, "columns")),
    ],
    "bernoulli_logit_glm_rng": [((0, "rows"), _SIZES[1]), ((0, "columns"), _SIZES[2])],
    "diag_pre_multiply": [(_SIZES[0], (1, "rows"))],
    "diag_post_multiply": [((0, "columns"), _SIZES[1])],
    "quad_form_diag": [((0, "rows"), (0, "columns"), _SIZES[1])],
}
_TAKES_ANY = re.compile("diag|cdf|binomial_logit_glm|glm_rng")  # lengths, without a clear word
_PLACES = 0.1, 2.0, -2.0  # of every parameter: near the origin, and each side of most conditions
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


def check_lengths(
    program: Program, data: Mapping[str, Any], seed: int, is_suspected: bool = False
) -> None:
    """The function raises an error that names the first two lengths found not to match.

    Unless a mismatch `is_suspected`, it spares the copy where the engine would itself object.
    """
    start_numbering(program.code)
    with t.deep_recursion():
        tree = prepared(program.tree)
    kinds, pairs = Kinds(tree), list[tuple[t.Call, _Length, _Length]]()

    def compared(call: t.Call, stand_in: t.Expression) -> t.Expression | None:
        groups = [group for group in _groups(call, kinds) if len(group) > 1]
        doubtful = [group for group in groups if not _match_as_declared(program, data, group)]
        if not doubtful:
            return None
        for one, other in (pair for group in doubtful for pair in combinations(group, 2)):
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
            case t.Call("bernoulli_logit_glm_rng", (_, alpha, _)):
                if terms := compared(node, b.ZERO):
                    return b.call("rep_array", t.Binary(terms, ">", b.ZERO), b.call("size", alpha))
            case t.Call(name):
                # A log probability's stand-in is negative, since its complement may be taken.
                if terms := compared(
                    node, t.Literal("-0.5") if name.endswith(CONDITIONED) else node
                ):
                    return terms
        return t.with_children(node, visit)

    with t.deep_recursion():
        copy = b.with_functions(visit(tree), b.parsed(_AGREE))
    is_suspected |= any(
        _TAKES_ANY.search(call.name) or len(_as_declared(program, data, pair) - {None}) > 1
        for call, *pair in pairs
    )
    if not (pairs and (is_suspected or _may_be_short(program, data))):
        return
    for said in _objections(program.with_tree(copy), data, seed):
        if found := _FAILED.search(said):  # any other is the copy's own
            call, one, other = pairs[int(found[1])]
            raise StanVIError(
                f"{program.place(call.line)}: in {_family(call.name)}, "
                f"{one.said(found[2])} and {other.said(found[3])}, but they must match in size. "
                "Stan would stop here."
            ) from None


def _objections(copy: Program, data: Mapping[str, Any], seed: int) -> Iterator[str]:
    """The function yields the engine's errors, as it loads the copy and runs it at a few points."""
    try:
        model = build_embedded(copy, data, seed, quiet=True)[0]
    except (RuntimeError, UnsupportedProgramError) as error:
        yield str(error)
        return
    for place in _PLACES:
        point = np.full(model.param_unc_num(), place)
        try:
            with captured_prints():
                model.log_density(point)
                model.param_constrain(point, include_tp=True, include_gq=True, rng=model.new_rng(0))
        except RuntimeError as error:
            yield str(error)


def _family(name: str) -> str:
    return name.rpartition("_")[0] if name.endswith(CONDITIONED) else name


def _groups(call: t.Call, kinds: Kinds) -> list[list[_Length]]:
    """The function returns the groups of lengths that must match.

    A number stands for any length, and so does a row vector for any number of rows, but in a draw.
    """
    name = _family(call.name)
    groups = next((groups for names, groups in _GROUPS.items() if re.fullmatch(names, name)), [])

    def is_measured(position: int, measure: str) -> bool:
        least_rank = 2 if measure == "rows" and not name.endswith("_rng") else 1
        arguments = call.arguments
        return position < len(arguments) and kinds.of(arguments[position]).rank >= least_rank

    return [
        [_Length(call.arguments[k], measure) for k, measure in group if is_measured(k, measure)]
        for group in groups
    ]


def _match_as_declared(program: Program, data: Mapping[str, Any], lengths: list[_Length]) -> bool:
    """The function returns whether the declarations show a match, which spares most the copy."""
    counts = _as_declared(program, data, lengths)
    return len(counts) == 1 and None not in counts


def _as_declared(
    program: Program, data: Mapping[str, Any], lengths: list[_Length]
) -> set[int | None]:
    """The function returns the lengths' values, with None for any that no declaration gives."""
    counts = set[int | None]()
    for each in lengths:
        name = each.of.name if isinstance(each.of, t.Name) else ""
        shape = declared_shape(program, data, name) if name in program.declarations else []
        is_plain = len(shape) == (1 if each.measure == "size" else 2)
        counts.add(shape[-1 if each.measure == "columns" else 0] if is_plain else None)
    return counts


def _may_be_short(program: Program, data: Mapping[str, Any]) -> bool:
    """Whether a variable of length 0 or 1 is used whole, or a slice may have such a length."""
    ones = {"0", "1", *(name for name, value in data.items() if not value.ndim and value in (0, 1))}
    short = {name for name, value in data.items() if min(value.shape, default=2) < 2}
    bases = {indexed.base for indexed in t.found_in(t.Indexed, program.tree)}
    for node in t.walk(program.tree):
        match node:
            case t.Declare(declared, name) if ones.intersection(map(written, sizes_of(declared))):
                short.add(name)
            case t.Indexed(_, indices):
                if any(
                    isinstance(index, t.Range) and index.last and written(index.last) in ones
                    for index in indices
                ):
                    return True
            case t.Name(name) if name in short and node not in bases:
                return True
    return False
