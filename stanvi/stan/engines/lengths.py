"""Checks the lengths of a distribution's arguments.

The embedded engine takes a vector of length one for a number, which in Stan is a mistake. Where a
program may pass one, a copy of it is run in which each such call only compares the lengths.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from stanvi.errors import StanVIError
from stanvi.stan.engines.complaints import declared_shape
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.language.program import Program
from stanvi.stan.language.syntax import NAME, arguments, line_of, simple_statements

_UNIVARIATE = (
    r"\b(bernoulli(?:_logit)?|beta(?:_binomial|_neg_binomial|_proportion)?|binomial(?:_logit)?"
    r"|cauchy|(?:scaled_)?(?:inv_)?chi_square|(?:skew_)?double_exponential|exp_mod_normal"
    r"|exponential|frechet|(?:inv_)?gamma|gumbel|(?:log)?logistic|(?:log|skew_)?normal"
    r"|neg_binomial(?:_2|_2_log)?|pareto(?:_type_2)?|poisson(?:_log)?|rayleigh|student_t|uniform"
    r"|von_mises|weibull|wiener)"
)
_CALL = re.compile(rf"{_UNIVARIATE}_(?:lu?p[dm]f|l?cdf|lccdf)\s*\(")
_TILDE = re.compile(rf"~\s*{_UNIVARIATE}\s*\(")
_CONTAINERS = "vector", "row_vector", "array[] real"
_CHECKS = (
    "".join(f"int stanvi_length({kind} x) {{ return size(x); }}" for kind in _CONTAINERS)
    + """
int stanvi_length(real x) { return -1; }
real stanvi_agree(int call, int a, int b) {
  if (a >= 0 && b >= 0 && a != b) reject("stanvi_lengths ", call, " ", a, " ", b);
  return -0.5;
}"""
)


def check_lengths(program: Program, data: Mapping[str, Any], seed: int) -> None:
    scalars = {name for name, own in program.declarations.items() if not own.rank}
    calls, edits = list[tuple[Any, ...]](), list[tuple[slice, str]]()
    for whole, name, parts, form in sorted(_calls(program), key=lambda call: call[0].start):
        texts = [" ".join(program.bare[part].split()) for part in parts]
        texts = [text for text in texts if "[" in text or set(NAME.findall(text)) - scalars]
        if len(texts) < 2 or (edits and whole.start < edits[-1][0].stop):
            continue
        terms = []
        for pair in ((one, other) for k, one in enumerate(texts) for other in texts[k + 1 :]):
            terms.append(
                "stanvi_agree({}, stanvi_length({}), stanvi_length({}))".format(len(calls), *pair)
            )
            calls.append((line_of(program.bare, whole.stop), name, *pair))
        edits.append((whole, form.format(" + ".join(terms))))
    if not (edits and _may_have_length_one(program, data)):
        return
    try:
        model = interpreted(program.edited(edits, _CHECKS), data, seed)
        point = np.full(model.param_unc_num(), 0.1)
        model.log_density(point)
        model.param_constrain(point, include_tp=True, include_gq=True, rng=model.new_rng(0))
    except RuntimeError as error:  # any other is the copy's own, and says nothing of the lengths
        if found := re.search(r"stanvi_lengths (\d+) (\d+) (\d+)", str(error)):
            line, name, one, other = calls[int(found[1])]
            raise StanVIError(
                f"{program.place(line)}: in {name}, {one} has size {found[2]} and {other} has size "
                f"{found[3]}, but they must match in size. Stan would stop here."
            ) from None


def _calls(program: Program) -> Iterator[tuple[slice, str, list[slice], str]]:
    """Each with its distribution, its arguments, and the form in which a number replaces it."""
    bare = program.bare
    for match in _CALL.finditer(bare):
        parts = arguments(bare, match.end() - 1)
        yield slice(match.start(), parts[-1].stop + 1), match[1], parts, "({})"
    bodies = [program.blocks.get("model", slice(0, 0))]
    for header in re.compile(r"_lp\s*\([^(){};]*\)\s*\{").finditer(bare):
        bodies.append(arguments(bare, header.end() - 1)[0])
    for statement in (each for body in bodies for each in simple_statements(bare, body)):
        if tilde := _TILDE.search(bare, statement.start, statement.stop):
            start = statement.stop - len(bare[statement].lstrip())
            parts = [slice(start, tilde.start()), *arguments(bare, tilde.end() - 1)]
            yield slice(start, statement.stop), tilde[1], parts, "target += {}"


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
