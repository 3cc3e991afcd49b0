"""The default engine: the interpreter, with what it lacks supplied and what it misses checked."""

from collections.abc import Mapping
from typing import Any

import bridgestan

from stanvi.stan.engines.complaints import UnsupportedProgramError, missing_feature
from stanvi.stan.engines.interpreter import OutputsError, compiled, interpreted
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.program import Program
from stanvi.stan.supplements.rewriting import Rewriter


def build_embedded(
    program: Program, data: Mapping[str, Any], seed: int
) -> tuple[bridgestan.StanModel, Program]:
    """With the program as it is run. A RuntimeError blames the data, or an index or a size."""
    compiled(program)
    for name, own in program.declarations.items():
        if own.kind == "tuple" or (own.kind == "complex" and own.block in OUTPUT_BLOCKS):
            in_outputs = own.block == "generated quantities"
            raise UnsupportedProgramError(f"it has a {own.kind} variable, {name}", in_outputs)
    rewriter, first = Rewriter(program), None
    while True:
        running = rewriter.program()
        try:
            return interpreted(running, data, seed, quiet=False), running
        except RuntimeError as error:
            in_outputs = isinstance(error, OutputsError)
            if rewriter.answer(str(error), in_outputs):
                first = error
                continue
            # Stan's parser objects if a supplement lacks the signature that was called.
            said = str(first if first and "Semantic error" in str(error) else error)
            if feature := missing_feature(said, in_outputs):
                raise UnsupportedProgramError(feature, in_outputs) from None
            raise
