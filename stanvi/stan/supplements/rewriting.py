"""A program with supplements in place of what the engine lacks. The engine's own always wins."""

import re
from collections.abc import Iterator
from functools import cache

import numpy as np

from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.language.program import Program
from stanvi.stan.language.syntax import NAME, arguments
from stanvi.stan.supplements.catalogue import PREFIX, definitions, is_supplied, signature

FATAL = "fatal_error: "  # begins the message of a rejection that stands for one
_CALL = re.compile(r"\b([A-Za-z]\w*)\s*\(")
_WITH_SCALES = re.compile(r"\b(gp_(?:exp_quad|exponential|matern32|matern52)_cov)\s*\(")
_UPPER_TAIL = re.compile(r"\bstudent_t_lccdf\s*\(")
_ARRAYS = re.compile(
    r"\barray\s*\[[^;{]*?\]\s*(?:real|int)\b(?:\s*<[^;]*?>)?((?:\s*\w+\s*,)*\s*\w+)"
)
_STATEMENTS = {"JacobianPE": "add_jacobian", "FnFatalError": "fatal_error"}
_EXAMPLES = {"int": "2", "real": "0.5", "vector": "[0.4, 0.6]'", "matrix": "[[1, 0], [0, 1]]"}


class Rewriter:
    def __init__(self, program: Program) -> None:
        self._program, self._everywhere = program, set(program.blocks)
        functions = program.bare[program.blocks.get("functions", slice(0))]
        self._own = set(re.findall(r"(\w+)\s*\([^(){};]*\)\s*\{", functions))
        self._called = {_supplement(name) for name in _CALL.findall(program.bare)} - self._own
        # The engine would come upon a missing one in a rare branch only while drawing.
        random = (name for name in self._called if name.endswith("_rng") and is_supplied(name))
        self._blocks = {name: self._everywhere for name in random if _is_lacking(name)}
        self._misread = {
            call.start(): call[1]
            for call in _WITH_SCALES.finditer(program.bare)
            if call[1] not in self._own and not _is_simplest(program, call) and _is_misread(call[1])
        }

    def answer(self, complaint: str, in_outputs: bool) -> bool:
        """Whether there is anything more to try. A function is first replaced only in the block
        that lacks it, since the engine may have a quicker one for the density."""
        names = {_STATEMENTS.get(word) or _supplement(word) for word in NAME.findall(complaint)}
        is_missing = re.search("unsupported|runtime-control|op holds|needs a nonempty", complaint)
        for name in sorted(names) if is_missing else ():
            is_known = name in _STATEMENTS.values() or (name in self._called and is_supplied(name))
            if not is_known or self._blocks.get(name) == self._everywhere:
                continue
            is_first = name not in self._blocks and (in_outputs or "prepare_data" in complaint)
            block = "generated quantities" if in_outputs else "transformed data"
            self._blocks[name] = {"functions", block} if is_first else self._everywhere
            return True
        return False

    def program(self) -> Program:
        names = {*self._blocks, *self._misread.values()}
        tails = () if "student_t_lccdf" in self._own else _mirrored_tails(self._program.bare)
        if not (edits := [*tails, *self._edits()]):
            return self._program
        return self._program.edited(edits, definitions(filter(is_supplied, names)))

    def _edits(self) -> Iterator[tuple[slice, str]]:
        bare = self._program.bare
        for title, block in self._program.blocks.items():
            for call in _CALL.finditer(bare, block.start, block.stop):
                is_missing = title in self._blocks.get(_supplement(call[1]), ())
                if not (is_missing or call.start() in self._misread):
                    continue
                if call[1] == "fatal_error":
                    yield slice(*call.span()), f'reject("{FATAL}", '
                else:
                    yield slice(call.start(), call.start()), PREFIX
        for added in (
            re.finditer(r"\bjacobian\s*\+=", bare) if "add_jacobian" in self._blocks else ()
        ):
            yield slice(*added.span()), f"{{ real {PREFIX}unused = {PREFIX}add_jacobian("
            yield slice(end := bare.index(";", added.end()), end + 1), "); }"


def _supplement(called: str) -> str:
    """A density is also called without its suffix, or as unnormalised."""
    density = f"{re.sub(r'_lu?pdf$', '', called)}_lpdf"
    return density if is_supplied(density) else called


@cache
def _is_lacking(name: str) -> bool:
    call = f"{name}({', '.join(_EXAMPLES[kind] for kind in signature(name).kinds)})"
    code = f"parameters {{ real x; }} generated quantities {{ real y = x; print({call}); }}"
    try:
        interpreted(Program("probe", code), {})
    except RuntimeError as error:
        return "unsupported" in str(error)
    return False


def _is_simplest(program: Program, call: re.Match[str]) -> bool:
    """Whether a covariance is of one set of points, with a scale that mentions no array."""
    given = arguments(program.bare, call.end() - 1)
    last, arrays = program.bare[given[-1]], NAME.findall(" ".join(_ARRAYS.findall(program.bare)))
    is_array = re.search(r"\{|array", last) or set(NAME.findall(last)) & set(arrays)
    return len(given) == 3 and not is_array


@cache
def _is_misread(name: str) -> bool:
    """The engine may take any other form for the simplest, and give a wrong matrix in silence."""
    points = "{[0, 0]', [0.5, 1]'}"
    forms = f"({points}, 2.0, {{x, 3}})", f"({points}, {{[1, 2]'}}, 2.0, x)"
    gaps = " + ".join(f"abs(sum({name}{form}) - sum({PREFIX}{name}{form}))" for form in forms)
    code = f"parameters {{ real<lower=0> x; }} transformed parameters {{ real gap = {gaps}; }}"
    try:
        model = interpreted(Program("probe", code).edited([], definitions([name])), {})
        return not model.param_constrain(np.ones(1), include_tp=True)[1] < 1e-9
    except RuntimeError:
        return True


def _mirrored_tails(bare: str) -> Iterator[tuple[slice, str]]:
    """While it loads, the engine may take Student's upper tail of the first element alone."""
    for call in _UPPER_TAIL.finditer(bare):
        given = arguments(bare, call.end() - 1)
        if re.search(r"[A-Za-z\[{]", bare[call.end() : given[-1].stop]) and _is_tail_misread():
            yield slice(*call.span()), "student_t_lcdf("
            for part in given[::2]:
                yield slice(part.start, part.start), "-("
                yield slice(part.stop, part.stop), ")"


@cache
def _is_tail_misread() -> bool:
    gap = "student_t_lccdf([1, 2] | 3, 0, 1) - student_t_lcdf([-1, -2] | 3, 0, 1)"
    code = f"transformed data {{ real gap = {gap}; }} parameters {{ real x; }}"
    model = interpreted(Program("probe", f"{code} model {{ target += gap; }}"), {})
    return bool(abs(model.log_density(np.zeros(1))) > 1e-9)
