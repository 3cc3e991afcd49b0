"""Checks the lengths of arguments that must match.

The embedded engine takes a vector of length one for a number. In scaling a matrix, and in some
distribution functions, it takes any length at all. Where a program may make such a mistake, a copy
of it is run in which each such call compares the lengths.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from stanvi.errors import StanVIError
from stanvi.stan.engines.complaints import declared_shape
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.language.program import Program
from stanvi.stan.language.syntax import NAME, arguments, line_of, simple_statements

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
_DENSITY = re.compile(rf"\b({'|'.join(_DISTRIBUTIONS)})_(?:lu?p[dm]f|l?cdf|lccdf)\s*\(")
_TILDE = re.compile(rf"~\s*({'|'.join(_DISTRIBUTIONS)})\s*\(")
_FUNCTION = re.compile(rf"\b({'|'.join(_SCALINGS)}|fma)\s*\(")
_CONTAINERS = "vector", "row_vector", "array[] real", "matrix"
_CHECKS = (
    "".join(f"int stanvi_size({kind} x) {{ return size(x); }}" for kind in _CONTAINERS)
    + """
int stanvi_size(real x) { return -1; }
int stanvi_rows(row_vector x) { return -1; }
int stanvi_rows(matrix x) { return rows(x); }
int stanvi_columns(matrix x) { return cols(x); }
real stanvi_agree(int pair, int a, int b) {
  if (a >= 0 && b >= 0 && a != b) reject("stanvi_lengths ", pair, " ", a, " ", b);
  return 0;
}"""
)


class _Length(NamedTuple):
    of: str  # an expression
    measure: str

    def said(self, count: str) -> str:
        if self.measure == "size":
            return f"{self.of} has size {count}"
        return f"{self.of} has {count} {self.measure[: -1 if count == '1' else None]}"


class _Call(NamedTuple):
    place: slice
    name: str
    arguments: list[slice]
    stand_in: str  # in the copy, where the comparisons are added to it
    takes_any_length: bool = False


def check_lengths(program: Program, data: Mapping[str, Any], seed: int) -> None:
    pairs, edits = list[tuple[_Call, _Length, _Length]](), list[tuple[slice, str]]()
    for call in sorted(_calls(program), key=lambda call: call.place.start):
        lengths = _lengths(program, call)
        if len(lengths) < 2 or (edits and call.place.start < edits[-1][0].stop):
            continue
        if _match_as_declared(program, data, call, lengths):
            continue
        terms = [call.stand_in]
        for pair in combinations(lengths, 2):
            counts = ", ".join(f"stanvi_{each.measure}({each.of})" for each in pair)
            terms.append(f"stanvi_agree({len(pairs)}, {counts})")
            pairs.append((call, *pair))
        total = " + ".join(terms)
        edits.append((call.place, total if total.startswith("target +=") else f"({total})"))
    is_unchecked = any(call.takes_any_length for call, _, _ in pairs)
    if not (is_unchecked or (edits and _may_have_length_one(program, data))):
        return
    try:
        model = interpreted(program.edited(edits, _CHECKS), data, seed)
        point = np.full(model.param_unc_num(), 0.1)
        model.log_density(point)
        model.param_constrain(point, include_tp=True, include_gq=True, rng=model.new_rng(0))
    except RuntimeError as error:  # any other is the copy's own, and says nothing of the lengths
        if found := re.search(r"stanvi_lengths (\d+) (\d+) (\d+)", str(error)):
            call, one, other = pairs[int(found[1])]
            raise StanVIError(
                f"{program.place(line_of(program.bare, call.place.stop))}: in {call.name}, "
                f"{one.said(found[2])} and {other.said(found[3])}, but they must match in size. "
                "Stan would stop here."
            ) from None


def _calls(program: Program) -> Iterator[_Call]:
    """A log probability's stand-in is negative, since the program may take its complement."""
    bare = program.bare
    for match in (*_DENSITY.finditer(bare), *_FUNCTION.finditer(bare)):
        parts = arguments(bare, match.end() - 1)
        place = slice(match.start(), parts[-1].stop + 1)
        stand_in = "-0.5" if match.re is _DENSITY else " ".join(bare[place].split())
        yield _Call(place, match[1], parts, stand_in, match[1] in _SCALINGS or "cdf" in match[0])
    bodies = [program.blocks.get("model", slice(0, 0))]
    for header in re.compile(r"_lp\s*\([^(){};]*\)\s*\{").finditer(bare):
        bodies.append(arguments(bare, header.end() - 1)[0])
    for statement in (each for body in bodies for each in simple_statements(bare, body)):
        if tilde := _TILDE.search(bare, statement.start, statement.stop):
            start = statement.stop - len(bare[statement].lstrip())
            parts = [slice(start, tilde.start()), *arguments(bare, tilde.end() - 1)]
            yield _Call(slice(start, statement.stop), tilde[1], parts, "target += 0")


def _lengths(program: Program, call: _Call) -> list[_Length]:
    """Of those arguments that aren't plainly numbers."""
    scalars = {name for name, own in program.declarations.items() if not own.rank}
    texts = [" ".join(program.bare[part].split()) for part in call.arguments]
    measures = next(own for names, own in _MEASURES.items() if re.fullmatch(names, call.name))
    lengths = (_Length(texts[k], measure) for k, measure in measures if k < len(texts))
    return [
        each for each in lengths if set(re.findall(rf"{NAME.pattern}|[\[{{]", each.of)) - scalars
    ]


def _match_as_declared(
    program: Program, data: Mapping[str, Any], call: _Call, lengths: list[_Length]
) -> bool:
    """Which spares most programs the copy. A function's arguments may reuse any name."""
    is_global = call.place.start > program.blocks.get("functions", slice(0, 0)).stop
    if not (is_global and all(each.of in program.declarations for each in lengths)):
        return False
    counts = {
        declared_shape(program, data, each.of)[-1 if each.measure == "columns" else 0]
        for each in lengths
    }
    return len(counts) == 1 and None not in counts


def _may_have_length_one(program: Program, data: Mapping[str, Any]) -> bool:
    """Whether a variable of that length is used whole, or a local one is declared so."""
    ones = ["1", *(name for name, value in data.items() if not value.ndim and value == 1)]
    rest = program.bare[program.blocks.get("data", slice(0, 0)).stop :]
    if re.search(rf"(vector|array)\[\s*({'|'.join(ones)})\s*\]|:\s*({'|'.join(ones)})\s*\]", rest):
        return True
    for name in program.declarations:
        shape = data[name].shape if name in data else declared_shape(program, data, name)
        uses = re.findall(rf"\b{name}\b(?!\s*[\[;])|[*/|(,+-]\s*{name}\s*;", rest)
        if 1 in shape and uses:
            return True
    return False
