"""The default engine: the interpreter, given only forms of Stan that it is known to get right."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import bridgestan

from stanvi.stan.engines import optimising
from stanvi.stan.engines.interpreter import OutputsError, interpreted
from stanvi.stan.engines.locating import refused_line
from stanvi.stan.engines.messages import (
    MISTAKE,
    TOO_DEEP,
    UnsupportedProgramError,
    missing_feature,
)
from stanvi.stan.engines.vetting import refuse_lacking_types, vetted
from stanvi.stan.language import stanc
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import UnknownKindError
from stanvi.stan.language.program import Program
from stanvi.stan.passes.calls.recursion import branching
from stanvi.stan.passes.flags.pruning import pruned
from stanvi.stan.passes.lowering import Effort, Plan, lowered, prepared
from stanvi.stan.passes.naming import as_written, start_numbering
from stanvi.stan.supplements.rewriting import Lacking, supplemented, with_more_lacking

_Lacking = tuple[tuple[str, frozenset[str]], ...]  # the items of a `Lacking`, as a cache's key

_DEEPEST = 1000  # beyond what the engine reads
_DEPTHS, _MOST_COPIES = (4, 8, 16), 256  # to which a recursion is written out, if it must be
_WHEN_UNROLLED = Effort.NEEDED, Effort.SPARING, Effort.LAST  # since each is slow to load


def build_embedded(
    program: Program,
    data: Mapping[str, Any],
    seed: int,
    quiet: bool = False,
    is_undivided: bool = False,
) -> tuple[bridgestan.StanModel, Program]:
    """With the program as it is run. A RuntimeError blames the data, or an index or a size."""
    if t.depth(program.tree) > _DEEPEST:
        raise UnsupportedProgramError(f"it has an expression or branches more than {_DEEPEST} deep")
    program = program.with_tree(pruned(program.tree, data))
    refuse_lacking_types(program.tree)
    plan = Plan(is_undivided=is_undivided)
    if optimising.is_better_unoptimised(program.tree):
        with suppress(UnsupportedProgramError, RuntimeError):  # the optimised form may yet load
            return _built(program, data, seed, quiet, plan, is_optimised=False)
    try:
        return _built(program, data, seed, quiet, plan)
    except UnsupportedProgramError as refusal:
        width = 0 if TOO_DEEP in str(refusal) else branching(program.tree)
        for depth in (own for own in _DEPTHS if 0 < width**own <= _MOST_COPIES):
            try:
                return _built(program, data, seed, quiet, plan._replace(depth=depth))
            except (UnsupportedProgramError, RuntimeError) as error:
                if TOO_DEEP not in str(error):
                    break
        raise


def _built(
    program: Program,
    data: Mapping[str, Any],
    seed: int,
    quiet: bool,
    plan: Plan,
    is_optimised: bool = True,
) -> tuple[bridgestan.StanModel, Program]:
    """The function returns the model and its program, with no more effort than the engine needs."""
    lacking: Lacking = {}
    efforts, refusals = list(_WHEN_UNROLLED if plan.depth else Effort), list[Exception]()
    efforts = efforts if is_optimised else [Effort.NEEDED]
    while efforts:
        try:
            plan = plan._replace(effort=efforts[0])
            running = _lowered(program, tuple(lacking.items()), plan, is_optimised)
            return interpreted(running, data, seed, quiet), running
        except UnsupportedProgramError as error:
            refusals.append(error)
            if efforts[0] == Effort.NEEDED:  # the fault is not of a later rewrite's making
                break
        except RuntimeError as error:
            said, in_outputs = as_written(str(error)), isinstance(error, OutputsError)
            if more := with_more_lacking(running.tree, lacking, said, in_outputs):
                lacking, refusals = more, []
                continue
            feature = missing_feature(said, in_outputs, program.declared_in("data"))
            if not (feature or MISTAKE.search(said)):  # the engine errs on sizes too
                raise RuntimeError(said) from None
            find_line = partial(refused_line, running, data, str(error))
            refusal = UnsupportedProgramError(feature, in_outputs, find_line) if feature else None
            refusals.append(refusal or RuntimeError(said))
            if feature == TOO_DEEP:
                break
        del efforts[0]
    raise refusals[: Effort.LAST + 1][-1]  # the later efforts have faults of their own


@lru_cache(maxsize=8)
def _lowered(program: Program, lacking: _Lacking, plan: Plan, is_optimised: bool) -> Program:
    """The function returns the program as the engine is to have it."""
    try:
        with t.deep_recursion():
            is_inlined = is_optimised and plan.effort != Effort.APART
            running = _rewritten(program, lacking, plan, is_inlined)
            if is_inlined and not (is_inlined := stanc.is_inlined(running.code)):
                running = _rewritten(program, lacking, plan, is_inlined)
            start_numbering(running.code)
            running = vetted(running, is_inlined)
            if not is_optimised:
                running = running.with_tree(optimising.with_ballast(running.tree))
            stanc.intermediate(running.code)  # so that its objection is taken for a rewrite's fault
            return running
    except (RuntimeError, UnknownKindError) as error:  # the program itself is valid
        said = " ".join(as_written(str(error)).rpartition("--\n")[2].split())
        raise UnsupportedProgramError(
            f"stanvi could not rewrite it for the engine ({said})"
        ) from None


@lru_cache(maxsize=2)
def _rewritten(program: Program, lacking: _Lacking, plan: Plan, is_inlined: bool) -> Program:
    """The function returns the program with its supplements, after all the passes."""
    start_numbering(program.code)
    tree = supplemented(prepared(program.tree), dict(lacking))
    return program.with_tree(lowered(tree, plan, is_inlined))
